"""Each row's likelihood and membership under posterior draws, by the compiled density."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_skewt import density, tcdf
from pymc_skewt.bayes.missing import rows_by_pattern
from pymc_skewt.bayes.model import OBS
from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.compat import get_group
from pymc_skewt.data.tables import check_columns, read_table

# The dimensions that each parameter has besides chain and draw.
_RANKS = {"weights": 1, "mu": 2, "scale": 3, "delta": 3, "nu": 1}


def membership(idata: Any, X: Any, *, n_points: int | None = None) -> xr.DataArray:
    """Return the posterior probability that each row belongs to each component.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Relabelled draws of ``weights``, ``mu``, ``scale``, ``delta`` and ``nu``, in the shapes
        that `sample_posterior` gives. Thin it first to save time on many rows.
    X : array or data frame of shape (n, p)
        The sampled rows or new ones. Cells may be missing.
    n_points : int, optional
        Lattice points for ``q >= 4``.

    Returns
    -------
    xarray.DataArray with dimensions ``obs`` and ``component``
    """
    posterior = get_group(idata, "posterior")
    for name, rank in _RANKS.items():
        if name not in posterior or posterior[name].ndim != 2 + rank:
            raise ValueError(
                "The posterior needs weights (g,), mu (g, p), scale (g, p, p), delta (g, p, q) and "
                f"nu (g,) in each draw; {name} is missing or has another shape."
            )
    tcdf.check_options("exact", n_points)
    table = read_table(X)
    features = posterior[FEATURE].to_numpy().tolist() if FEATURE in posterior.coords else [None]
    names = tuple(map(str, features)) if isinstance(features[0], str) else None
    check_columns(table, posterior["mu"].shape[-1], names)

    total = np.zeros((len(table.values), posterior["weights"].shape[-1]))
    for joint in _log_joint(posterior, table.values, "exact", n_points):
        total += np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
    components = posterior[posterior["weights"].dims[-1]].to_numpy()
    return xr.DataArray(
        total / (posterior.sizes["chain"] * posterior.sizes["draw"]),
        coords={OBS: np.arange(len(total)), COMPONENT: components},
        dims=(OBS, COMPONENT),
        name="membership",
    )


def log_likelihood(
    posterior: xr.Dataset, observed: xr.DataArray, method: str, n_points: int | None
) -> xr.Dataset:
    """Return what ``pm.compute_log_likelihood`` would, without compiling the model again."""
    result = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(observed)))
    joints = _log_joint(posterior, observed.to_numpy().astype(float), method, n_points)
    for draw, joint in zip(result.reshape(-1, len(observed)), joints, strict=True):
        np.logaddexp.reduce(joint, axis=1, out=draw)
    return xr.Dataset(
        {"y": (("chain", "draw", OBS), result)},
        coords={"chain": posterior["chain"], "draw": posterior["draw"], OBS: observed[OBS]},
    )


def _log_joint(
    posterior: xr.Dataset, values: NDArray[np.float64], method: str, n_points: int | None
) -> Iterator[NDArray[np.float64]]:
    """Yield log(weight * density) of shape (rows, components) for each draw, chain by chain."""
    observed = ~np.isnan(values)
    patterns = [(rows, np.flatnonzero(observed[rows[0]])) for rows in rows_by_pattern(observed)]
    blocks = [(rows, kept, values[np.ix_(rows, kept)]) for rows, kept in patterns if len(kept)]
    arrays = [posterior[name].transpose("chain", "draw", ...).to_numpy() for name in _RANKS]
    for draw in np.ndindex(arrays[0].shape[:2]):
        weights, mu, scale, delta, nu = (array[draw].astype(float) for array in arrays)
        joint = np.tile(np.log(weights), (len(values), 1))
        for rows, kept, block in blocks:
            for k in range(len(weights)):
                marginal = mu[k, kept], scale[k][np.ix_(kept, kept)], delta[k, kept], nu[k]
                joint[rows, k] += density.logpdf(block, *marginal, method, n_points)
        yield joint
