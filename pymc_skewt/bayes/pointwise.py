"""What posterior draws say of each row: its likelihood, its membership and its predictions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_skewt import density, tcdf
from pymc_skewt.bayes.likelihood import OBS, Observations
from pymc_skewt.bayes.model import number_labels
from pymc_skewt.bayes.parameters import COMPONENT, DIMS, FEATURE
from pymc_skewt.compat import get_group, with_group
from pymc_skewt.data.tables import check_columns, read_table
from pymc_skewt.mixture.knowns import read_limits


def membership(
    idata: Any,
    X: Any,
    *,
    n_points: int | None = None,
    lower: Any = None,
    upper: Any = None,
    labels: Any = None,
) -> xr.DataArray:
    """Return the posterior probability that each row belongs to each component.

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

    Returns
    -------
    xarray.DataArray with dimensions ``obs`` and ``component``
    """
    posterior = get_group(idata, "posterior")
    for name, dims in DIMS.items():
        if name not in posterior or posterior[name].ndim != 2 + len(dims):
            raise ValueError(
                "The posterior needs weights (g,), mu (g, p), scale (g, p, p), delta (g, p, q) and "
                f"nu (g,) in each draw; {name} is missing or has another shape."
            )
    tcdf.check_options("exact", n_points)
    table, (g, p) = read_table(X), posterior["mu"].shape[-2:]
    features = posterior[FEATURE].to_numpy().tolist() if FEATURE in posterior.coords else [None]
    names = tuple(map(str, features)) if isinstance(features[0], str) else None
    check_columns(table, p, names)

    constants = get_group(idata, "constant_data") if hasattr(idata, "constant_data") else {}
    recorded = {name: np.asarray(value) for name, value in constants.items()}
    lower = recorded.get("lower") if lower is None else lower
    upper = recorded.get("upper") if upper is None else upper
    known = number_labels(labels, len(table.values), g, recorded.get("label_names"))
    rows = Observations(table.values, read_limits(lower, upper, p, names), known, "exact", n_points)

    total = np.zeros((g, len(table.values)))
    for joint in _log_joint(posterior, rows):
        total += np.exp(joint - np.logaddexp.reduce(joint))
    components = posterior[posterior["weights"].dims[-1]].to_numpy()
    return xr.DataArray(
        total.T / (posterior.sizes["chain"] * posterior.sizes["draw"]),
        coords={OBS: np.arange(len(table.values)), COMPONENT: components},
        dims=(OBS, COMPONENT),
        name="membership",
    )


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
    """
    observed = get_group(idata, "observed_data")
    if dim not in observed.dims:
        raise ValueError(
            f"The observed data have no dimension {dim!r}, only {list(observed.dims)}."
        )
    if feature not in (features := observed[dim].to_numpy().tolist()):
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
    """Return what ``pm.compute_log_likelihood`` would, without compiling the model again."""
    result = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(obs)))
    for draw, joint in zip(result.reshape(-1, len(obs)), _log_joint(posterior, rows), strict=True):
        np.logaddexp.reduce(joint, out=draw)
    return xr.Dataset(
        {"y": (("chain", "draw", OBS), result)},
        coords={"chain": posterior["chain"], "draw": posterior["draw"], OBS: obs},
    )


def _log_joint(posterior: xr.Dataset, rows: Observations) -> Iterator[NDArray[np.float64]]:
    """Yield log(weight * likelihood) of shape (components, rows) for each draw, chain by chain."""
    arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in DIMS}
    # A column of zeros adds nothing but a dimension to the t-CDF.
    arrays["delta"] = arrays["delta"][..., arrays["delta"].any(axis=(0, 1, 2, 3))]
    values, codes = density.classify(rows.values, rows.limits)
    for draw in np.ndindex(arrays["nu"].shape[:2]):
        components = density.Components.of(*(array[draw] for array in arrays.values()))
        yield density.log_joint(
            values, codes, components, rows.method, rows.n_points, density.NEGLIGIBLE, rows.labels
        )
