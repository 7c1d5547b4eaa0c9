"""What posterior draws say of each row: its likelihood, its membership and its unknown cells."""

import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_skewt import density, tcdf
from pymc_skewt.bayes.likelihood import OBS, Observations
from pymc_skewt.bayes.model import number_clusters, number_labels
from pymc_skewt.bayes.parameters import COMPONENT, DIMS, FEATURE
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results import own_model
from pymc_skewt.bayes.results.clusters import sum_by_cluster
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.compat import get_group, with_group
from pymc_skewt.density import Components, Limits
from pymc_skewt.distributions.mixture import MixtureArguments
from pymc_skewt.mixture.knowns import read_limits
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.structure import check_choice
from pymc_skewt.ops.mixture_kernels import mixture_into
from pymc_skewt.stats.draws import complete_rows, draw_labels

#: The posterior's attribute that is 1 if its variables alone do not give a row's distribution.
OWN_MODEL = "needs_model"
# Posterior draws whose rows are completed in one call, which spreads its cost in Python.
_DRAWS_AT_ONCE = 200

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
        weights, mu, scale, delta, nu = self.components
        delta = delta[..., delta.any(axis=(0, 1))]  # a column of zeros only widens the t-CDF
        if weights.ndim == 1 and mu.ndim == 2:
            components = Components.of(weights, mu, scale, delta, nu)
            options = "exact", n_points, density.NEGLIGIBLE, self.labels, self.class_of
            return softmax(density.log_joint(self.values, self.codes, components, *options).T, 1)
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
            return softmax(np.transpose(densities) + np.log(weights), axis=1)


class Question(NamedTuple):
    """Rows, and the draws under which they are to be judged."""

    values: Array
    draws: Iterator[Draw]
    features: Any


def membership(
    idata: Any,
    X: Any,
    *,
    n_points: int | None = None,
    lower: Any = None,
    upper: Any = None,
    labels: Any = None,
    by: str = "component",
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Return the posterior probability that each row belongs to each component, or cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Relabelled draws of ``weights``, ``mu``, ``scale``, ``delta`` and ``nu``, in the shapes
        that `sample_posterior` gives. Thin it first to save time on many rows.
    X : array or data frame of shape (n, p)
        The sampled rows or new ones. Cells may be missing.
    n_points : int, optional
        Lattice points for the t-CDF in many dimensions.
    lower, upper : optional
        Detection limits. By default the fit's, which `sample_posterior` and `laplace` record.
    labels : array of shape (n,), optional
        A row whose component is known belongs to it for certain.
    by : {"component", "cluster"}
        Clusters are those of an automatic fit. In any other, each component is a cluster.
    model : pm.Model, optional
        Your own model, with one observed `CFUSTMixture`. That then gives each row's weights,
        locations, limits and label, so X must have the rows that its covariates describe.

    Returns
    -------
    xarray.DataArray with dimensions ``obs`` and ``component`` or ``cluster``

    Examples
    --------
    >>> import pymc_skewt as st
    >>> idata = st.sample_posterior(fit, X)  # doctest: +SKIP
    >>> st.bayes.membership(idata, X, by="cluster").dims  # doctest: +SKIP
    ('obs', 'cluster')
    """
    check_choice("by", by, ("component", "cluster"))
    tcdf.check_options("exact", n_points)
    posterior = get_group(idata, "posterior")
    question = _ask(idata, X, lower, upper, labels, model)
    total: Any = sum(draw.probabilities(n_points) for draw in question.draws)
    n, g = total.shape
    dim = posterior["weights"].dims[-1] if model is None else COMPONENT
    result = xr.DataArray(
        total / (posterior.sizes["chain"] * posterior.sizes["draw"]),
        coords={OBS: np.arange(n), COMPONENT: _labels_along(posterior, dim, g)},
        dims=(OBS, COMPONENT),
        name="membership",
    )
    if by == "component":
        return result
    cluster_of = Record.read(idata).cluster_of
    return sum_by_cluster(result, np.arange(g) if cluster_of is None else cluster_of)


def impute(
    idata: Any,
    X: Any,
    random_seed: Any = None,
    *,
    n_points: int | None = None,
    lower: Any = None,
    upper: Any = None,
    labels: Any = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Draw each missing or censored cell, given the rest of its row, once for each posterior draw.

    Each completed table carries the doubt about the parameters too, as multiple imputation needs.

    Parameters
    ----------
    idata, X, n_points, lower, upper, labels, model
        As for `membership`. The result takes 8 bytes a cell and draw, so thin ``idata`` first for a
        long table.
    random_seed : int, RandomState or Generator, optional

    Returns
    -------
    xarray.DataArray with dimensions ``chain``, ``draw``, ``obs`` and ``feature``
        Observed cells are as in X, and a censored cell lies beyond its limit.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> idata = st.sample_posterior(fit, X)  # doctest: +SKIP
    >>> completed = st.bayes.impute(idata, X, random_seed=0)  # doctest: +SKIP
    >>> completed.quantile([0.05, 0.95], dim=("chain", "draw"))  # doctest: +SKIP
    """
    tcdf.check_options("exact", n_points)
    rng = np.random.default_rng(read_seed(random_seed))
    posterior = get_group(idata, "posterior")
    question = _ask(idata, X, lower, upper, labels, model)
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    tables = np.tile(question.values, (size[0] * size[1], 1, 1))
    # A user's model may move each row's locations and limits from draw to draw.
    step = _DRAWS_AT_ONCE if model is None else 1
    for first in range(0, len(tables), step):
        _complete(list(islice(question.draws, step)), n_points, rng, tables[first : first + step])
    coords = {dim: posterior[dim].to_numpy() for dim in SAMPLE_DIMS}
    return xr.DataArray(
        tables.reshape(*size, *question.values.shape),
        coords=coords | {OBS: np.arange(len(question.values)), FEATURE: question.features},
        dims=(*SAMPLE_DIMS, OBS, FEATURE),
        name="imputed",
    )


def _complete(
    draws: list[Draw], n_points: int | None, rng: np.random.Generator, tables: Array
) -> None:
    """Fill in a table for each draw. Several draws must agree on what is known of the rows."""
    if draws[0].codes is None:
        return
    unknown = draws[0].codes != density.OBSERVED
    rows = unknown.any(axis=1)
    draws = [draw.select(rows) for draw in draws]
    labels = np.concatenate([draw_labels(draw.probabilities(n_points), 1, rng) for draw in draws])
    first = draws[0]
    if first.components.mu.ndim > 2:
        mu = first.components.mu[np.arange(rows.sum()), labels[0]]
        centered = first.components._replace(mu=np.zeros(first.components.mu.shape[1:]))
        completed = mu + complete_rows(first.values - mu, first.codes, centered, labels, rng)
    else:
        parts = zip(*(draw.components[1:] for draw in draws), strict=True)
        mu, scale, delta, nu = map(np.concatenate, parts)
        stack = Components(weights=np.ones(len(nu)), mu=mu, scale=scale, delta=delta, nu=nu)
        labels += len(first.components.nu) * np.arange(len(draws))[:, None]
        completed = complete_rows(first.values, first.codes, stack, labels, rng)
    tables[:, unknown] = completed[:, unknown[rows]]


def _labels_along(posterior: xr.Dataset, dim: Any, length: int) -> NDArray:
    known = dim in posterior.coords and posterior.sizes[dim] == length
    return posterior[dim].to_numpy() if known else np.arange(length)


def _ask(idata: Any, X: Any, lower: Any, upper: Any, labels: Any, model: Any) -> Question:
    """Read the rows, and pair them with the draws."""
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
    features = _labels_along(posterior, FEATURE, p)
    names = tuple(map(str, features)) if isinstance(features[0], str) else None
    values = record.read_rows(X, p, names)
    if model is not None:
        given = own_model.mixtures_in(model)[0].owner.op.options.class_of
        class_of = np.arange(g) if given is None else np.array(given)
        draws = (_own_draw(each, values, class_of) for each in chain([first], arguments))
        return Question(values=values, draws=draws, features=features)

    lower = record.lower if lower is None else lower
    upper = record.upper if upper is None else upper
    cells, codes = density.classify(values, read_limits(lower, upper, p, names))
    if record.label_names is not None and record.cluster_of is not None:
        class_of = record.cluster_of
        known = number_clusters(labels, len(values), record.label_names)
    else:
        class_of = np.arange(g)
        known = number_labels(labels, len(values), g, record.label_names)
    draws = (Draw(each, cells, codes, known, class_of) for each in _components(posterior))
    return Question(values=values, draws=draws, features=features)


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
    weights, mu = by_row(given.w, 1), by_row(given.mu, 2)
    components = Components.of(weights, mu, given.scale, given.delta, given.nu)
    return Draw(components, *density.classify(values, limits), by_row(given.labels, 0), class_of)


def _components(posterior: xr.Dataset) -> Iterator[Components]:
    """Yield each draw's parameters, chain by chain."""
    arrays = [posterior[name].transpose(*SAMPLE_DIMS, ...).to_numpy() for name in DIMS]
    for draw in np.ndindex(arrays[0].shape[:2]):
        yield Components.of(*(array[draw] for array in arrays))


def select_feature(idata: Any, feature: Any, *, dim: str = FEATURE) -> Any:
    """Keep one column of the observed and predicted rows, for ArviZ's checks of single numbers.

    ``az.loo_pit`` and the like need one observed number for each log-likelihood, where a row has
    several. With the result they check that column, still leaving out whole rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is not changed. Add its ``posterior_predictive`` group first.
    feature : str or int
        The column's name, or its number if the data had no names.
    dim : str, default "feature"
        The columns' dimension.

    Returns
    -------
    InferenceData or DataTree
        Without the rows in which that column is missing.

    Examples
    --------
    >>> import arviz as az
    >>> import pymc_skewt as st
    >>> body_fat = st.bayes.select_feature(idata, "Bfat")  # doctest: +SKIP
    >>> az.loo_pit(body_fat)  # doctest: +SKIP
    """
    observed = get_group(idata, "observed_data")
    if dim not in observed.dims:
        raise ValueError(
            f"The observed data have no dimension {dim!r}, only {list(observed.dims)}."
        )
    features = observed[dim].to_numpy().tolist()
    if feature not in features:
        raise ValueError(f"feature must be one of {features}, got {feature!r}.")
    chosen: dict[Any, Any] = {dim: features.index(feature)}
    for column in observed.isel(chosen).values():
        if column.ndim == 1 and column.isnull().any():
            chosen[column.dims[0]] = np.flatnonzero(column.notnull())
    for name in ("observed_data", "posterior_predictive", "prior_predictive", "log_likelihood"):
        if hasattr(idata, name):
            group = get_group(idata, name).isel(chosen, drop=True, missing_dims="ignore")
            idata = with_group(idata, name, group)
    return idata


def log_likelihood(posterior: xr.Dataset, rows: Observations, obs: Any) -> xr.Dataset:
    """Return what ``pm.compute_log_likelihood`` would, without building the model."""
    values, known = rows.for_kernel(posterior["nu"].shape[-1])
    if not posterior["delta"].any():  # zeros only widen the t-CDF
        posterior = posterior.isel({posterior["delta"].dims[-1]: slice(0)})
    result = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(obs)))
    for line, draw in zip(result.reshape(-1, len(obs)), _components(posterior), strict=True):
        mixture_into(draw.weights[None], draw.mu[None], *draw[2:], values, *known, line)
    return xr.Dataset(
        {"y": ((*SAMPLE_DIMS, OBS), result)},
        coords={"chain": posterior["chain"], "draw": posterior["draw"], OBS: obs},
    )
