"""The floor under Sigma, and telling a collapsed component from one that is merely on a boundary.

A singular Sigma is often the true optimum, and the density stays bounded while Delta spans the
missing directions. It is when Omega = Sigma + Delta Delta' is singular too that a component has
become a spike on a few rows, or on tied values, with a likelihood as large as the floor allows.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt.em.objective import Objective
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.rows import StartRows
from pymc_skewt.search.starts import kmeans_labels

_FLOOR = 1e-6  # as a share of each column's squared spread
# Clusters with less variance than this in some direction get a floor that is lower in proportion.
_NARROW = 1e-2
_LOWEST_FLOOR = 1e-12  # a lower one would be lost to rounding beside a variance of 1
_SPIKE_FLOORS = 4.0  # an eigenvalue of Omega within this many floors marks a spike
_RESCUE_SHARE = 1e-2  # of a cluster's variance: too wide for a spike, too narrow to distort much
_LEAST_RESCUE_FLOORS = 100  # a second try is futile unless its floor is far above the first's


class Floors(NamedTuple):
    """Lower limits on Sigma's eigenvalues, in the fitter's units."""

    usual: float
    rescue: float  # for a second try when every start collapses


def _pooled_covariance(prepared: PreparedTable) -> np.ndarray:
    """Return the covariance within clusters, from a rough clustering of standardised rows."""
    g = prepared.structure.n_components
    rows = StartRows.of(prepared.sample, prepared.sample_limits, prepared.structure.design)
    labels = kmeans_labels(rows.residuals, rows.weights, g, np.random.default_rng(0))
    clusters = rows.clusters([labels == k for k in range(g)], _LOWEST_FLOOR / 10, "own")
    sizes = [cluster.size for cluster in clusters]
    return np.average([cluster.covariance for cluster in clusters], axis=0, weights=sizes)


def _default_floor(pooled: np.ndarray) -> float:
    """Return the usual floor, lowered by whole powers of ten where the clusters are narrow."""
    narrowest = np.linalg.eigvalsh(pooled)[0]
    if not _LOWEST_FLOOR < narrowest < _NARROW:  # an exact zero is ties, not a narrow cluster
        return _FLOOR
    decades = np.floor(np.log10(narrowest / _NARROW))
    return max(_LOWEST_FLOOR, _FLOOR * 10**decades)


def choose_floors(prepared: PreparedTable, given: float | None) -> Floors:
    """Set the floors from the clusters' widths. `given` is the user's own floor."""
    pooled = _pooled_covariance(prepared)
    usual = float(given or _default_floor(pooled))
    typical_variance = min(1.0, np.median(pooled.diagonal()))
    rescue = max(_RESCUE_SHARE * typical_variance, _LEAST_RESCUE_FLOORS * usual)
    return Floors(usual=usual, rescue=float(f"{rescue:.0e}"))  # one digit: a warning quotes it


def rows_held(objective: Objective, parameters: Parameters) -> np.ndarray:
    """Return the number of rows in each component, however the sample weights are scaled."""
    return parameters.shares * max(objective.rows.total_weight, objective.rows.source.n_rows)


def spikes(objective: Objective, parameters: Parameters, floor: float) -> np.ndarray:
    """Tell which components have collapsed."""
    narrow = np.linalg.eigvalsh(parameters.omega)[:, 0] < _SPIKE_FLOORS * floor
    return narrow & objective.structure.free["scale"]


def too_small(objective: Objective, parameters: Parameters) -> np.ndarray:
    """Tell which components hold too few rows to support their parameters.

    The likelihood has spurious maxima where a handful of rows lie close to a line or a plane.
    """
    structure = objective.structure
    design = structure.design
    n_slopes = design.n_covariates if design is not None and design.slopes == "own" else 0
    fewest_rows = 2 * (structure.n_features + structure.q + 1 + n_slopes)
    return rows_held(objective, parameters) < fewest_rows
