"""The posterior's components as means, and as clusters."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import poch

from pymc_skewt.bayes.parameters import COMPONENT, FEATURE
from pymc_skewt.bayes.relabelling import SAMPLE_DIMS
from pymc_skewt.density import HALF_NORMAL_MEAN, Components
from pymc_skewt.model.parameters import Parameters

CLUSTER = "cluster"
CLUSTER_VARIABLES = ("cluster_weights", "cluster_mean")


def component_means(at: Parameters) -> NDArray[np.float64]:
    """Return each component's mean, or NaN for nu <= 1. The parameters may have leading axes."""
    nu = np.where(at.nu > 1, at.nu, np.nan)
    with np.errstate(invalid="ignore"):
        half_t_mean = np.sqrt(nu / np.pi) / poch((nu - 1) / 2, 0.5)
    half_t_mean = np.where(np.isinf(nu), HALF_NORMAL_MEAN, half_t_mean)
    return at.mu + half_t_mean[..., None] * at.delta.sum(axis=-1)


def sum_by_cluster(values: xr.DataArray, cluster_of: NDArray) -> xr.DataArray:
    """Add up the components of each cluster, and put that dimension in the place of theirs."""
    clusters = np.arange(cluster_of.max() + 1)
    sums = [
        values.isel({COMPONENT: cluster_of == cluster}).sum(COMPONENT, skipna=False)
        for cluster in clusters
    ]
    dims = [CLUSTER if dim == COMPONENT else dim for dim in values.dims]
    return xr.concat(sums, CLUSTER).assign_coords({CLUSTER: clusters}).transpose(*dims)


def with_clusters(posterior: xr.Dataset, cluster_of: NDArray) -> xr.Dataset:
    """Add each cluster's share and mean, which are identified where its components' are not."""
    weights = sum_by_cluster(posterior["weights"], cluster_of)
    if "mean" not in posterior:
        return posterior.assign(cluster_weights=weights)
    totals = sum_by_cluster(posterior["weights"] * posterior["mean"], cluster_of)
    return posterior.assign(cluster_weights=weights, cluster_mean=totals / weights)


def with_clusters_by_row(
    posterior: xr.Dataset, cluster_of: NDArray, draws: Iterable[Components]
) -> xr.Dataset:
    """Add each cluster's share and mean over rows that have weights and locations of their own."""
    shares = []
    means = []
    for weights, mu, scale, delta, nu in draws:
        g, p, _ = delta.shape
        weights, mu = np.broadcast_arrays(weights.reshape(-1, g, 1), mu.reshape(-1, g, p))
        totals = np.maximum(np.einsum("nk->k", weights[..., 0]), np.finfo(weights.dtype).tiny)
        average = np.einsum("nkp,nkp->kp", weights, mu) / totals[:, None]
        shares.append(totals / totals.sum())
        means.append(component_means(Parameters(shares[-1], average, scale, delta, nu)))
    size = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    averages = xr.Dataset(
        {
            "weights": ((*SAMPLE_DIMS, COMPONENT), np.reshape(shares, (*size, g))),
            "mean": ((*SAMPLE_DIMS, COMPONENT, FEATURE), np.reshape(means, (*size, g, p))),
        }
    )
    clusters = with_clusters(averages, cluster_of)
    return posterior.assign({name: clusters[name] for name in CLUSTER_VARIABLES})
