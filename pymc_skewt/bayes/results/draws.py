"""Pair a table's rows with each posterior draw, of the built-in model or of a user's own."""

import warnings
from collections.abc import Iterator, Mapping
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_skewt import density
from pymc_skewt.bayes.context.effects import WEIGHTS_AT_MEAN, RowContexts
from pymc_skewt.bayes.fits import number_labels
from pymc_skewt.bayes.parameters import DIMS, FEATURE
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results import own_model
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.bayes.results.totals import KnownTotals, warn_of_unused_totals
from pymc_skewt.compat import get_group
from pymc_skewt.data.units import snap_to_limits
from pymc_skewt.density import Components, Limits
from pymc_skewt.distributions.mixture import MixtureArguments
from pymc_skewt.mixture.knowns import read_limits
from pymc_skewt.mixture.predictive import distribution_of
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.scorer import Scorer

#: The posterior's attribute that is 1 if its variables alone do not give a row's distribution.
OWN_MODEL = "needs_model"

Array = NDArray[np.float64]


class Draw(NamedTuple):
    """One draw's mixture and what is known of the rows. Weights and mu may have an axis of rows."""

    components: Components
    values: Array
    codes: NDArray | None
    labels: NDArray | None
    class_of: NDArray  # the label that allows each component

    def select(self, rows: NDArray[np.bool_]) -> "Draw":
        """Keep some of the rows."""
        weights, mu = self.components[:2]
        components = self.components._replace(
            weights=weights[rows] if weights.ndim > 1 else weights,
            mu=mu[rows] if mu.ndim > 2 else mu,
        )
        return self._replace(
            components=components,
            values=self.values[rows],
            codes=None if self.codes is None else self.codes[rows],
            labels=None if self.labels is None else self.labels[rows],
        )

    def probabilities(self, n_points: int | None) -> Array:
        """Return each row's probability of each component, as (n, g)."""
        return softmax(self.log_joint(n_points), axis=1)

    def log_joint(self, n_points: int | None) -> Array:
        """Return the log of each component's weight times its density at each row, as (n, g)."""
        weights, mu, scale, delta, nu = self.components
        delta = delta[..., delta.any(axis=(0, 1))]  # a column of zeros only widens the t-CDF
        if weights.ndim == 1 and mu.ndim == 2:
            components = Components.of(weights, mu, scale, delta, nu)
            options = "exact", n_points, density.NEGLIGIBLE, self.labels, self.class_of
            return density.log_joint(self.values, self.codes, components, *options).T
        origin = np.zeros(mu.shape[-1])
        densities = [
            density.logpdf(
                self.values - mu[..., k, :], origin, scale[k], delta[k], nu[k], "exact", n_points,
                self.codes,
            )
            for k in range(len(nu))
        ]  # fmt: skip
        if self.labels is not None:
            labels = self.labels[:, None]
            weights = weights * ((labels < 0) | (labels == self.class_of))
        with np.errstate(divide="ignore"):
            return np.transpose(densities) + np.log(weights)


class RowsAndDraws(NamedTuple):
    """Rows, and the draws under which they are to be judged."""

    values: Array  # of the fitted columns
    draws: Iterator[Draw]
    features: Any
    totals: KnownTotals | None = None
    by_row: bool = False  # whether the draws may give each row its own locations or limits


def labels_along(posterior: xr.Dataset, dim: Any, length: int) -> NDArray:
    """Return a dimension's labels, or else their positions."""
    known = dim in posterior.coords and posterior.sizes[dim] == length
    return posterior[dim].to_numpy() if known else np.arange(length)


def feature_names(posterior: xr.Dataset, p: int) -> tuple[str, ...] | None:
    """Return the names of the fitted columns, if they have any."""
    features = labels_along(posterior, FEATURE, p)
    return tuple(map(str, features)) if isinstance(features[0], str) else None


def pair_with_draws(
    idata: Any, X: Any, lower: Any, upper: Any, labels: Any, model: Any, for_density: bool = False
) -> RowsAndDraws:
    """Read the rows, and pair them with the draws.

    As in a fit, a density takes wild cells as they stand, and makes no use of a redundant cell.
    """
    posterior = get_group(idata, "posterior")
    record = Record.read(idata)
    if model is None:
        _check_variables(posterior)
        g, p = posterior["mu"].shape[-2:]
    else:
        if any(given is not None for given in (lower, upper, labels)):
            raise TypeError("With model=, the limits and labels are those of its CFUSTMixture.")
        arguments = own_model.draws_of_arguments(posterior, model)
        first = next(arguments)
        g, p = first.mu.shape[-2:]
    features = labels_along(posterior, FEATURE, p)
    names = feature_names(posterior, p)
    X, contexts = record.split(X)
    whole, values = record.read_rows(X, p, names, keep_wild=for_density)
    by_row = model is not None or contexts is not None
    if by_row and not for_density:
        warn_of_unused_totals(record.screen(None), whole)
    if model is not None:
        own_model.check_contexts(model, contexts)
        given = own_model.mixtures_in(model)[0].owner.op.options.class_of
        class_of = np.arange(g) if given is None else np.array(given)
        draws = (_own_draw(each, values, class_of) for each in chain([first], arguments))
        return RowsAndDraws(values=values, draws=draws, features=features, by_row=True)

    lower = record.lower if lower is None else lower
    upper = record.upper if upper is None else upper
    limits = read_limits(lower, upper, p, names)
    cells, codes = density.classify(snap_to_limits(limits, values), limits)
    known = number_labels(labels, len(values), g, record.label_names, record.cluster_of)
    class_of = np.arange(g) if known.class_of is None else known.class_of
    draws = (
        Draw(components=each, values=cells, codes=codes, labels=known.numbers, class_of=class_of)
        for each in components_by_draw(posterior, contexts)
    )
    if by_row:
        return RowsAndDraws(values=values, draws=draws, features=features, by_row=True)
    totals = KnownTotals.find(whole, record.screen(limits), limits, known.numbers, class_of)
    return RowsAndDraws(values=values, draws=draws, features=features, totals=totals)


def distributions_by_draw(idata: Any, model: Any, row: int | None, at: Any) -> Iterator[Any]:
    """Yield each draw's mixture as a frozen distribution over the whole table, chain by chain."""
    posterior = get_group(idata, "posterior")
    record = Record.read(idata)
    if model is not None:
        if at is not None:
            raise TypeError("With model=, the context is that of one of its rows: pass row=.")
        arguments = own_model.draws_of_arguments(posterior, model)
        draws: Iterator[Components] = (_mixture_of_row(each, row) for each in arguments)
    elif row is not None:
        raise TypeError("row picks a row of your own model, so it needs model=.")
    else:
        _check_variables(posterior)
        contexts = _one_context(record, at)
        draws = components_by_draw(posterior, contexts)
        if contexts is not None:
            draws = (each._replace(weights=each.weights[0], mu=each.mu[0]) for each in draws)
    first = next(draws)
    screen = record.screen(limits=None)
    fitted_names = feature_names(posterior, first.mu.shape[-1])
    names = fitted_names if screen.redundancy is None else record.whole_names(fitted_names)
    for draw in chain([first], draws):
        draw = draw._replace(weights=draw.weights / draw.weights.sum())  # they may be float32
        yield distribution_of(Scorer(Parameters(*draw), screen=screen), names)


def _one_context(record: Record, at: Any) -> RowContexts | None:
    """Read `at` as ``fit.distribution`` does."""
    coding = record.coding
    if coding is None and at is not None:
        raise ValueError("at gives a context, but the fit has no covariates and no groups.")
    if coding is None or (at is None and not coding.has_covariates):
        return None
    if at is None:
        raise ValueError(
            f"The fit is conditioned on {coding.given}, so derive needs their values: pass at=, "
            "with one row of a table or a dict."
        )
    context = coding.context_at(at)
    if len(context.groups) != 1:
        raise ValueError(f"at must be one row, got {len(context.groups)}.")
    return RowContexts(coding, context)


def _mixture_of_row(given: MixtureArguments, row: int | None) -> Components:
    """Return one row's mixture, from one draw of the arguments of a user's `CFUSTMixture`."""
    weights = given.w.reshape(-1, given.w.shape[-1])
    mu = given.mu.reshape(-1, *given.mu.shape[-2:])
    n = max(len(weights), len(mu))
    if n > 1 and not (isinstance(row, Integral) and -n <= row < n):
        raise ValueError(
            f"The model's mixture differs among its {n} rows, so row must be the number of one of "
            f"them, got {row!r}."
        )
    own_weights, own_mu = (array[row if len(array) > 1 else 0] for array in (weights, mu))
    return Components.of(own_weights, own_mu, given.scale, given.delta, given.nu)


def _check_variables(posterior: xr.Dataset) -> None:
    for name, dims in DIMS.items():
        if name not in posterior or posterior[name].ndim != 2 + len(dims):
            raise ValueError(
                "The posterior needs weights (g,), mu (g, p), scale (g, p, p), delta (g, p, q) and "
                f"nu (g,) in each draw; {name} is missing or has another shape. For a model of "
                "your own, pass model=."
            )
    if posterior.attrs.get(OWN_MODEL):
        warnings.warn(
            "These draws come from your own model, whose covariates, weights and limits for each "
            "row are ignored here. Pass model= to use them.",
            UserWarning,
            stacklevel=4,
        )


def _own_draw(given: MixtureArguments, values: Array, class_of: NDArray) -> Draw:
    """Pair rows with one draw of the arguments of a user's `CFUSTMixture`."""
    n = len(values)

    def by_row(array: NDArray, core: int) -> NDArray:
        if array.shape[: array.ndim - core] not in ((), (1,), (n,)):
            raise ValueError(
                f"X has {n} rows, but the model describes {len(array)}. Give the model the new "
                "rows' covariates with pm.set_data."
            )
        return np.broadcast_to(array, (n, *array.shape[array.ndim - core :]))

    limits = Limits(by_row(given.lower, 1), by_row(given.upper, 1))
    weights = by_row(given.w, 1)
    mu = by_row(given.mu, 2)
    components = Components.of(weights, mu, given.scale, given.delta, given.nu)
    cells, codes = density.classify(snap_to_limits(limits, values), limits)
    labels = by_row(given.labels, 0)
    return Draw(components=components, values=cells, codes=codes, labels=labels, class_of=class_of)


def components_by_draw(posterior: xr.Dataset, contexts: RowContexts | None) -> Iterator[Components]:
    """Yield each draw's parameters, chain by chain: for each row, if the rows have contexts."""
    names = list(DIMS)
    if contexts is not None:
        names += contexts.needed
        if "weight_coef" in names and "weight_coef" in posterior and posterior["weight_coef"].any():
            names.append(WEIGHTS_AT_MEAN)
    if absent := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The fit has covariates or groups, but the posterior lacks {absent}. Sample without "
            "var_names, or for a model of your own pass model=."
        )
    arrays = {}
    for name in names:
        array = posterior[name].transpose(*SAMPLE_DIMS, ...).to_numpy()
        arrays[name] = array.reshape(-1, *array.shape[2:])
    return mixtures_of_draws(arrays, contexts)


def mixtures_of_draws(
    arrays: Mapping[str, Array], contexts: RowContexts | None
) -> Iterator[Components]:
    """Do `components_by_draw` for variables whose first axis runs over the draws."""
    for place in range(len(arrays["weights"])):
        draw = {name: array[place] for name, array in arrays.items()}
        components = Components.of(*(draw[name] for name in DIMS))
        yield components if contexts is None else contexts.mixtures(components, draw)
