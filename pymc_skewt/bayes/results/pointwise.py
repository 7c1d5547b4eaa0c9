"""What posterior draws say of each row: its likelihood, its membership and its unknown cells."""

from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_skewt import density, tcdf
from pymc_skewt.bayes.likelihood import OBS, Observations
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results.clusters import sum_by_cluster
from pymc_skewt.bayes.results.draws import (
    Array,
    Draw,
    components_by_draw,
    labels_along,
    pair_with_draws,
)
from pymc_skewt.bayes.results.record import Record
from pymc_skewt.bayes.results.sizes import warn_if_large
from pymc_skewt.bayes.results.totals import KnownTotals
from pymc_skewt.compat import get_group, with_group
from pymc_skewt.density import Components
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.structure import check_choice
from pymc_skewt.stats.draws import complete_rows, draw_labels

# Posterior draws whose rows are completed in one call, which spreads its cost in Python.
_DRAWS_AT_ONCE = 200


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
        The sampled rows or new ones, with any covariates and groups that the fit has. Other cells
        may be missing.
    n_points : int, optional
        Lattice points for the t-CDF in many dimensions.
    lower, upper : optional
        Detection limits. By default the fit's, which `sample_posterior` and `laplace` record.
    labels : array of shape (n,), optional
        A row whose component is known belongs to it for certain. For an automatic fit, labels name
        clusters, as in `sample_posterior`.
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
    paired = pair_with_draws(idata, X, lower, upper, labels, model)
    total: Any = sum(_probabilities(draw, paired.totals, n_points) for draw in paired.draws)
    n, g = total.shape
    dim = posterior["weights"].dims[-1] if model is None else COMPONENT
    result = xr.DataArray(
        total / (posterior.sizes["chain"] * posterior.sizes["draw"]),
        coords={OBS: np.arange(n), COMPONENT: labels_along(posterior, dim, g)},
        dims=(OBS, COMPONENT),
        name="membership",
    )
    if by == "component":
        return result
    cluster_of = Record.read(idata).cluster_of
    return sum_by_cluster(result, np.arange(g) if cluster_of is None else cluster_of)


def _probabilities(draw: Draw, totals: KnownTotals | None, n_points: int | None) -> Array:
    result = draw.probabilities(n_points)
    if totals is not None:
        result[totals.rows] = totals.probabilities(draw.components, n_points)
    return result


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
    A column that an automatic fit set aside, such as a total, informs the draws of its parts.

    Parameters
    ----------
    idata, X, n_points, lower, upper, labels, model
        As for `membership`. The result takes 8 bytes a cell and draw, so thin ``idata`` first for a
        long table.
    random_seed : int, RandomState or Generator, optional

    Returns
    -------
    xarray.DataArray with dimensions ``chain``, ``draw``, ``obs`` and ``feature``
        Of the modelled columns. Observed cells are as in X, and a censored one is beyond its limit.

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
    paired = pair_with_draws(idata, X, lower, upper, labels, model)
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    warn_if_large(
        "The completed tables",
        (*size, *paired.values.shape),
        "Thin idata first, as in idata.isel(draw=slice(None, None, 50)), or pass as X only the "
        "rows with gaps.",
    )
    tables = np.tile(paired.values, (size[0] * size[1], 1, 1))
    step = 1 if paired.by_row else _DRAWS_AT_ONCE
    totals = paired.totals
    for first in range(0, len(tables), step):
        draws = list(islice(paired.draws, step))
        _complete(draws, n_points, rng, tables[first : first + step])
        if totals is not None:
            completed = [totals.completed(draw.components, n_points, rng) for draw in draws]
            tables[first : first + step, totals.rows] = completed
    coords = {dim: posterior[dim].to_numpy() for dim in SAMPLE_DIMS}
    return xr.DataArray(
        tables.reshape(*size, *paired.values.shape),
        coords=coords | {OBS: np.arange(len(paired.values)), FEATURE: paired.features},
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
    result = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(obs)))
    by_draw = rows.log_likelihoods(components_by_draw(posterior, rows.contexts))
    for at, line in zip(np.ndindex(result.shape[:2]), by_draw, strict=True):
        result[at] = line
    return xr.Dataset(
        {"y": ((*SAMPLE_DIMS, OBS), result)},
        coords={"chain": posterior["chain"], "draw": posterior["draw"], OBS: obs},
    )
