"""The skew-t mixture as a PyMC model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_skewt import tcdf
from pymc_skewt.bayes.context.effects import Effects, RowContexts
from pymc_skewt.bayes.dimensions import COVARIATE, GROUP, WEIGHT_COVARIATE
from pymc_skewt.bayes.fits import (
    SIMULATED_ROWS,
    Labels,
    Prior,
    check_prior,
    choose_prior,
    fitted_limits,
    fitted_mixture,
    move_to_mode,
    prior_of,
    read_fit,
    read_rows,
)
from pymc_skewt.bayes.likelihood import OBS, ROWS, Observations
from pymc_skewt.bayes.parameters import FEATURE, Unknowns, coordinates
from pymc_skewt.bayes.starts import parameters_of, rough_start, structure_of
from pymc_skewt.data.intake import check_paired
from pymc_skewt.data.labels import read_labels
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import check_columns, read_table
from pymc_skewt.data.units import snap_to_limits
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import classify
from pymc_skewt.distributions.mixture import is_reordering
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.knowns import read_limits
from pymc_skewt.model.preparation import prepare
from pymc_skewt.model.prior import ResolvedPrior

_SHARED = ("n_components", "family", "q", "nu", "scale_type", "n_points", "lower", "upper", "fixed")


class _TableModel(pm.Model):
    """A model whose ``set_data`` checks a table's column names, which PyMC's would drop."""

    def set_data(self, name: str, values: Any, coords: Any = None) -> None:
        if name == ROWS:
            table = read_table(values)
            features: Any = self.coords[FEATURE]
            if table.names is not None and isinstance(features[0], str):
                check_columns(table, len(features), features, "the model")
            if np.isnan(table.values).any():
                raise ValueError(
                    "set_data takes only complete rows. Build a model of rows with gaps anew, "
                    "with model_from_fit or mixture_model."
                )
            values = table.values
        super().set_data(name, values, coords)


@dataclass(frozen=True)
class Specification:
    """Checked arguments, from which a model is built."""

    unknowns: Unknowns
    rows: Observations
    coords: dict[str, Any]

    def build(self, batch_size: int | None = None) -> pm.Model:
        """Return the model that users see."""
        with _TableModel(coords=self.coords, model=None) as model:
            parameters = self.unknowns.add_to_model()
            if batch_size is None:
                self.rows.add_to_model(parameters, replaceable=True)
            else:
                self.rows.add_minibatch_to_model(parameters, batch_size)
        return model

    def build_for_sampler(self, total_scale: bool, negligible: float) -> pm.Model:
        """Return a model with the same posterior that is quicker to sample, and fit for no more."""
        with pm.Model(coords=self.coords, model=None) as model:
            parameters = self.unknowns.add_to_model(total_scale)
            self.rows.add_to_model(parameters, replaceable=False, negligible=negligible)
        return model


def mixture_model(
    X: Any,
    n_components: int = 2,
    family: str = "cfust",
    prior: Prior = None,
    *,
    q: int | None = None,
    nu: str | float = "free",
    scale_type: str = "full",
    method: str = "exact",
    n_points: int | None = None,
    batch_size: int | None = None,
    lower: Any = None,
    upper: Any = None,
    labels: Any = None,
    fixed: Any = None,
) -> pm.Model:
    """Build a mixture of skew-t components as a plain PyMC model.

    The model has the variables ``weights``, ``mu``, ``scale``, ``delta`` and ``nu``, in the shapes
    and units of `SkewTMixture`'s attributes, each component's ``mean``, and the observed
    ``y``. Its density in those variables, without a Jacobian, is what a MAP fit maximises.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        A row with NaN contributes the exact marginal density of its other cells. Wholly empty rows
        are left out, and the ``obs`` coordinate numbers the rows that remain. Complete data with
        no limits or labels are held in a ``pm.Data`` named ``X``.
    n_components, family, q, nu, scale_type, lower, upper, fixed
        As for `SkewTMixture`.
    prior : MixturePrior or "auto", optional
        By default ``MixturePrior()``. "auto" first fits X, for the adaptive prior's numbers.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's reference on posteriors gives sizes.
    n_points : int, optional
        Lattice points for the t-CDF in many dimensions.
    batch_size : int, optional
        Observe a ``pm.Minibatch`` of this many rows, for ``pm.fit``. Not for MCMC, nor for
        ``pm.compute_log_likelihood``, which would score a random batch in each draw: give that a
        model without ``batch_size``.
    labels : array of shape (n,), optional
        As for `SkewTMixture.fit`: the component of each row for which it is known.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> model = st.mixture_model(X, 2, family="restricted")
    >>> sorted(variable.name for variable in model.free_RVs)
    ['delta', 'mu', 'nu', 'scale', 'weights']
    """
    specification = _specify_by_options(
        X,
        n_components=n_components,
        family=family,
        prior=prior,
        q=q,
        nu=nu,
        scale_type=scale_type,
        method=method,
        n_points=n_points,
        lower=lower,
        upper=upper,
        labels=labels,
        fixed=fixed,
    )
    return specification.build(batch_size)


def _specify_by_options(
    X: Any,
    *,
    prior: Prior,
    labels: Any,
    method: str = "exact",
    class_of: Any = None,
    stand_in: SkewTMixture | None = None,
    **structure: Any,
) -> Specification:
    """Read the arguments of `mixture_model`, with labels that may name clusters."""
    unknown = sorted(structure.keys() - set(_SHARED))
    if unknown:
        raise TypeError(f"mixture_model has no arguments {unknown}.")
    mixture = SkewTMixture(**structure, prior=check_prior(prior), random_state=0)
    tcdf.check_options(method, mixture.n_points)
    if isinstance(prior, str):
        mixture.fit(X, labels=labels if class_of is None else None)
    return specify(mixture, X, labels, method, class_of, stand_in)


def specify(
    mixture: SkewTMixture,
    X: Any,
    labels: Any,
    method: str,
    class_of: Any = None,
    stand_in: SkewTMixture | None = None,
) -> Specification:
    """Read a mixture's options. One that is fitted also gives its prior, and the model's start.

    Otherwise those come from X, or from rows that `stand_in` simulates if X could not be fitted.
    """
    check_paired(X, labels=labels)
    table, contexts = read_rows(mixture, X)
    n, p = table.values.shape
    structure, held = structure_of(mixture, p)
    is_fitted = hasattr(mixture, "weights_")
    given = fitted_limits(mixture) if is_fitted else mixture.get_params()
    limits = read_limits(given["lower"], given["upper"], p, table.names)
    known = None if labels is None else read_labels(labels, n, structure.n_components)[0]
    source = InMemory(Chunk(table.values, labels=known), Workers(), table.names)
    kept = np.flatnonzero(source.rows.counted)
    values = table.values[kept]
    if limits is not None:
        values = np.clip(snap_to_limits(limits, values), limits.lower, limits.upper)
    if known is not None:
        known = known[kept]
    if contexts is not None:
        contexts = contexts.take(kept)
    prior: Any
    if is_fitted:
        prior = mixture.prior_
        start = parameters_of(mixture)
    else:
        typical = values
        components = known if class_of is None else None
        try:
            prior = prepare(source, structure, mixture.prior, limits=limits, held=held).prior
        except ValueError:
            if stand_in is None:
                raise
            typical = _simulated_rows(stand_in)
            components = None
            source = InMemory(Chunk(typical), Workers(), table.names)
            prior = prepare(source, structure, mixture.prior, limits=limits, held=held).prior
        cells, _ = classify(typical, limits)
        start = rough_start(cells, structure, prior, labels=components)
    unknowns = Unknowns(structure, prior, held, start, Effects.of(mixture), contexts)
    return Specification(
        unknowns=unknowns,
        rows=Observations(
            values=values,
            limits=limits,
            labels=known,
            method=method,
            n_points=mixture.n_points,
            class_of=class_of,
            contexts=contexts,
        ),
        coords=_coordinates(unknowns, table.names) | {OBS: kept},
    )


def _coordinates(unknowns: Unknowns, names: Any) -> dict[str, Any]:
    coords = coordinates(unknowns.structure, names)
    return coords if unknowns.effects is None else coords | unknowns.effects.coords


def _prior_given_context(fit: Any, X: Any, labels: Labels, prior: Prior) -> ResolvedPrior:
    """Return the numbers of the prior of a fit with covariates or groups. "auto" may fit X."""
    chosen: Any = choose_prior(fit, prior)
    if isinstance(chosen, str):
        chosen = move_to_mode(fit, X, labels, prior).prior_
    mu = fitted_mixture(fit).mu_
    return chosen.resolve(mu, len(mu))


def _simulated_rows(mixture: SkewTMixture) -> np.ndarray:
    """Return rows like those that a fit saw, which it does not keep."""
    rows, _ = mixture.sample(SIMULATED_ROWS, random_state=0)
    return np.asarray(rows)


def model_from_fit(fit: SkewTMixture, X: Any, **options: Any) -> pm.Model:
    """Build the model whose posterior `sample_posterior` gives, for predictions and the like.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        Gives the structure, limits and fixed values, and the prior if it is a MAP fit.
    X : array or data frame of shape (n, p)
        Any number of rows. If they are too few or too alike to be fitted, the model's start and any
        numbers that its prior takes from the data come from rows that the fit simulates.
    **options
        Arguments of `mixture_model` that replace the fit's. ``method`` is ``"exact"``
        unless given here. A fit does not keep its ``labels``, so give them again, as to
        `sample_posterior`. A fit with covariates or groups takes only ``labels``, ``prior`` and
        ``method``, and its model has the context of X's rows.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", prior="auto", n_init=1, random_state=0).fit(X)
    >>> st.bayes.model_from_fit(fit, X).named_vars_to_dims["y"]
    ('obs', 'feature')
    """
    mixture, X, known = read_fit(fit, X, options.pop("labels", None))
    if mixture._coding() is not None:
        return _specify_given_context(fit, X, known, **options).build()
    from_fit: dict[str, Any] = {name: getattr(mixture, name) for name in _SHARED}
    from_fit["prior"] = prior_of(fit)
    options = from_fit | fitted_limits(mixture) | options
    # The fit's clusters say nothing of another number of components.
    class_of = known.class_of if options["n_components"] == mixture.n_components else None
    batch_size = options.pop("batch_size", None)
    specification = _specify_by_options(
        X, labels=known.numbers, class_of=class_of, stand_in=mixture, **options
    )
    return specification.build(batch_size)


def _specify_given_context(
    fit: Any, X: Any, known: Labels, prior: Prior = None, method: str = "exact", **others: Any
) -> Specification:
    if others:
        raise TypeError(
            f"For a fit with covariates or groups, model_from_fit cannot take {sorted(others)}. "
            "Fit the model that you want, and pass that fit."
        )
    mixture = fitted_mixture(fit)
    tcdf.check_options(method, mixture.n_points)
    specification = specify(mixture, X, known.numbers, method, known.class_of)
    unknowns = replace(specification.unknowns, prior=_prior_given_context(fit, X, known, prior))
    return replace(specification, unknowns=unknowns)


def component_priors(
    fit: SkewTMixture, *, X: Any = None, prior: Prior = None, weights: bool = True
) -> dict[str, TensorVariable]:
    """Add a fit's parameters to the current model, with the fit's structure and prior.

    The variables have the names and dimensions that `sample_posterior` gives them: ``weights``,
    ``mu``, ``scale``, ``delta``, ``nu`` and ``mean``, and those of any covariates and groups. It
    starts them at the fit.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
    X : table, optional
        The rows that the model will observe, which a fit with covariates or groups needs. ``w``
        and ``mu`` then have the shapes (n, g) and (n, g, p). Other fits make no use of it.
    prior : MixturePrior or "auto", optional
        By default the fit's prior, or ``MixturePrior()`` if it has none. A fit keeps no rows, so
        numbers that such a prior takes from the data come from rows that the fit simulates.
    weights : bool, default True
        False leaves out the weights, for a model that has its own.

    Returns
    -------
    dict of tensors
        ``w``, ``nu``, ``mu``, ``scale`` and ``delta``, for `CFUSTMixture`. The fit's limits are
        not among them: give those to it as ``lower`` and ``upper``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat", "Ht"]]
    >>> fit = st.SkewTMixture(2, family="restricted", prior="auto", covariates=["Ht"], n_init=1)
    >>> with pm.Model() as model:
    ...     prior = st.bayes.component_priors(fit.fit(X), X=X)
    ...     y = st.CFUSTMixture("y", **prior, observed=X[["BMI", "Bfat"]])
    >>> idata = st.sample_posterior(fit, X, model=model)  # doctest: +SKIP
    """
    model = pm.modelcontext(None)
    mixture = fitted_mixture(fit)
    p, names = mixture._header()
    resolved: Any = prior_of(fit)
    contexts = None
    if (coding := fit._coding()) is not None:
        if X is None:
            raise ValueError(
                f"The fit is conditioned on {coding.given}, so component_priors needs their "
                "values: pass X=, with the table whose rows the model observes."
            )
        contexts = RowContexts(coding, coding.context_at(X))
        fitted = unwrap(fit, X)[1] if isinstance(prior, str) else None
        resolved = _prior_given_context(fit, fitted, Labels(), prior)
    elif prior is not None or resolved is None:
        rows: Any = _simulated_rows(mixture)
        rows = rows if names is None else pd.DataFrame(rows, columns=names)
        mixture = move_to_mode(fit, rows, labels=Labels(), prior=prior)
        resolved = mixture.prior_
    structure, held = structure_of(mixture, p)
    start = parameters_of(mixture)
    unknowns = Unknowns(structure, resolved, held, start, Effects.of(mixture), contexts)
    for dim, values in _coordinates(unknowns, names).items():
        _add_dimension(model, dim, values)
    return unknowns.add_to_model() if weights else unknowns.add_components()


def mixture_priors(
    X: Any,
    n_components: int = 2,
    family: str = "cfust",
    prior: Prior = None,
    *,
    q: int | None = None,
    nu: str | float = "free",
    scale_type: str = "full",
    lower: Any = None,
    upper: Any = None,
    fixed: Any = None,
    weights: bool = True,
) -> dict[str, TensorVariable]:
    """Add a mixture's parameters to the current model, with priors on the scale of X and no fit.

    The variables are those of `mixture_model`. They start at a rough split of the rows, so chains
    may number the components differently, or find different modes: call `relabel` on the result
    before you read R-hat.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        It gives the columns' names, the prior's default numbers and the start, and is not observed.
    n_components, family, prior, q, nu, scale_type, fixed
        As for `mixture_model`.
    lower, upper : optional
        Detection limits, so that censored cells do not distort the prior's scale. Give them to
        `CFUSTMixture` too.
    weights : bool, default True
        False leaves out the weights, for a model that has its own.

    Returns
    -------
    dict of tensors
        ``w``, ``nu``, ``mu``, ``scale`` and ``delta``, as from `component_priors`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> Y = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> with pm.Model() as model:
    ...     prior = st.bayes.mixture_priors(Y, 2, family="restricted")
    ...     y = st.CFUSTMixture("y", **prior, observed=Y)
    >>> sorted(prior)
    ['delta', 'mu', 'nu', 'scale', 'w']
    """
    model = pm.modelcontext(None)
    specification = _specify_by_options(
        X,
        n_components=n_components,
        family=family,
        prior=prior,
        q=q,
        nu=nu,
        scale_type=scale_type,
        lower=lower,
        upper=upper,
        labels=None,
        fixed=fixed,
    )
    for dim, values in specification.coords.items():
        if dim != OBS:
            _add_dimension(model, dim, values)
    unknowns = specification.unknowns
    return unknowns.add_to_model() if weights else unknowns.add_components()


def _add_dimension(model: pm.Model, dim: str, values: Any) -> None:
    """Add a dimension, unless the model has it already, under labels of the user's."""
    if dim not in model.dim_lengths:
        model.add_coord(dim, values)
        return
    own = model.coords.get(dim)
    if own is None:
        return
    has_other_labels = list(map(str, own)) != list(map(str, values))
    if dim in (COVARIATE, WEIGHT_COVARIATE, GROUP) and has_other_labels:
        raise ValueError(
            f"The model's dimension {dim!r} must have the fit's labels, in the order {values}. "
            "Leave it out of coords, or give the model's own dimension another name."
        )
    if is_reordering(own, values):
        raise ValueError(
            f"The model's dimension {dim!r} has the fit's columns in another order. Give it, and "
            f"the observed rows, the order {list(values)}."
        )
    if len(own) != len(values):
        raise ValueError(
            f"The model's dimension {dim!r} has length {len(own)}, but the fit needs "
            f"{len(values)}. Give the model's own dimension another name."
        )
