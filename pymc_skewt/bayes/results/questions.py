"""Questions to a posterior: any function of the mixture, and the density of new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from pymc_skewt import tcdf
from pymc_skewt.bayes.likelihood import OBS
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.bayes.results.draws import distributions_by_draw, pair_with_draws
from pymc_skewt.bayes.results.sizes import warn_if_large
from pymc_skewt.compat import get_group

_DERIVED = "derived"


def derive(
    idata: Any,
    function: Callable[[Any], Any],
    *,
    model: pm.Model | None = None,
    row: int | None = None,
    at: Any = None,
) -> xr.DataArray:
    """Apply a function to the mixture of each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        As from `sample_posterior` or `laplace`. Thin it first if the function is slow.
    function : callable
        Takes a frozen distribution like that of ``fit.distribution()``: over all the table's
        columns, and of the values behind any detection limits. It returns a number, an array, a
        Series or a DataArray, of the same shape each time.
    model : pm.Model, optional
        Your own model, with one observed `CFUSTMixture`, which then gives the mixture.
    row : int, optional
        If that model's weights or locations differ by row, the row whose mixture is wanted.
    at : dict or one row of a table, optional
        For a fit with covariates or groups, the context, as for ``fit.distribution``.

    Returns
    -------
    xarray.DataArray with dimensions ``chain`` and ``draw``, and then those of the function's value

    Examples
    --------
    >>> import pymc_skewt as st
    >>> idata = st.sample_posterior(fit, returns)  # doctest: +SKIP
    >>> risk = st.bayes.derive(idata, lambda law: -law.affine(w).ppf(0.01))  # doctest: +SKIP
    >>> risk.quantile([0.05, 0.95])  # doctest: +SKIP
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}.")
    posterior = get_group(idata, "posterior")
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    values = map(function, distributions_by_draw(idata, model, row, at))
    first = _labelled(next(values))
    warn_if_large(
        "The result",
        (*size, *first.shape),
        "Thin idata first, as in idata.isel(draw=slice(None, None, 10)).",
    )
    result = np.empty((size[0] * size[1], *first.shape))
    result[0] = first
    for place, value in enumerate(values, start=1):
        if np.shape(value) != first.shape:
            raise ValueError(
                f"function must return one shape, but gave {first.shape} and {np.shape(value)}."
            )
        result[place] = value
    coords = {dim: posterior[dim].to_numpy() for dim in SAMPLE_DIMS}
    return xr.DataArray(
        result.reshape(*size, *first.shape),
        coords=coords | {dim: first[dim].to_numpy() for dim in first.dims},
        dims=(*SAMPLE_DIMS, *first.dims),
        name=_DERIVED,
    )


def _labelled(value: Any) -> xr.DataArray:
    """Name the axes of a function's value, and keep any labels that it has."""
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"function must return numbers, got {type(value).__name__}.")
    if isinstance(value, xr.DataArray):
        return value
    dims = [f"{_DERIVED}_dim_{axis}" for axis in range(np.ndim(value))]
    labels = value.axes if isinstance(value, pd.Series | pd.DataFrame) else None
    return xr.DataArray(np.asarray(value), labels and list(map(np.asarray, labels)), dims)


def score_samples(
    idata: Any,
    X: Any,
    *,
    n_points: int | None = None,
    lower: Any = None,
    upper: Any = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Return each row's log posterior predictive density: the log of its mean over the draws.

    It is ``fit.score_samples`` with the doubt about the parameters included. A missing cell is
    integrated out, and a censored one contributes its probability.

    Parameters
    ----------
    idata, X, n_points, lower, upper, model
        As for `membership`. The rows should be new: for the sampled ones, use ``az.loo``.

    Returns
    -------
    xarray.DataArray with the dimension ``obs``

    Examples
    --------
    >>> import pymc_skewt as st
    >>> idata = st.sample_posterior(fit, X[:150])  # doctest: +SKIP
    >>> st.bayes.score_samples(idata, X[150:]).mean()  # doctest: +SKIP
    """
    tcdf.check_options("exact", n_points)
    posterior = get_group(idata, "posterior")
    paired = pair_with_draws(idata, X, lower, upper, None, model, for_density=True)
    log_total = np.full(len(paired.values), -np.inf)
    for draw in paired.draws:
        log_total = np.logaddexp(log_total, logsumexp(draw.log_joint(n_points), axis=1))
    return xr.DataArray(
        log_total - np.log(posterior.sizes["chain"] * posterior.sizes["draw"]),
        coords={OBS: np.arange(len(log_total))},
        dims=OBS,
        name="log_density",
    )
