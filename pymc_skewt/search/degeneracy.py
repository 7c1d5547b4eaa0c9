"""The floor under Sigma, and telling a collapsed component from one that is merely on a boundary.

A singular Sigma is often the true optimum, and the density stays bounded while Delta spans the
missing directions. It is when Omega = Sigma + Delta Delta' is singular too that a component has
become a spike on a few rows, or on tied values, with a likelihood as large as the floor allows.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt.data.sources import Chunk
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.search.starts import kmeans_labels, make_clusters

_FLOOR = 1e-6  # as a share of each column's squared spread
# Clusters with less variance than this in some direction get a floor that is lower in proportion.
_NARROW = 1e-2
_LOWEST_FLOOR = 1e-12
_SPIKE_FLOORS = 4.0  # an eigenvalue of Omega within this many floors marks a spike
_RESCUE_SHARE = 1e-2  # of a cluster's variance: too wide for a spike, too narrow to distort much


class Floors(NamedTuple):
    """Lower limits on Sigma's eigenvalues, in the fitter's units."""

    usual: float
    rescue: float  # for a second try when every start collapses


def choose_floors(sample: Chunk, g: int, given: float | None) -> Floors:
    """Set the floors from a rough clustering of standardised rows."""
    rows = sample.values, sample.counted
    labels = kmeans_labels(*rows, g, np.random.default_rng(0))
    clusters = make_clusters(*rows, labels, g, _LOWEST_FLOOR / 10)
    sizes = [cluster.size for cluster in clusters]
    pooled = np.average([cluster.covariance for cluster in clusters], 0, sizes)
    narrowest, floor = np.linalg.eigvalsh(pooled)[0], _FLOOR
    if _LOWEST_FLOOR < narrowest < _NARROW:  # an exact zero is ties, not a narrow cluster
        floor = max(_LOWEST_FLOOR, _FLOOR * 10 ** np.floor(np.log10(narrowest / _NARROW)))
    floor = float(given or floor)
    typical = min(1.0, np.median(pooled.diagonal()))
    return Floors(floor, float(f"{max(_RESCUE_SHARE * typical, 100 * floor):.0e}"))


def rows_held(problem: Problem, parameters: Parameters) -> np.ndarray:
    """Return the number of rows in each component, however the sample weights are scaled."""
    return parameters.weights * max(problem.rows.total_weight, problem.rows.source.n_rows)


def spikes(parameters: Parameters, floor: float) -> np.ndarray:
    """Tell which components have collapsed."""
    return np.linalg.eigvalsh(parameters.omega)[:, 0] < _SPIKE_FLOORS * floor


def too_small(problem: Problem, parameters: Parameters) -> np.ndarray:
    """Tell which components hold too few rows to support their parameters.

    The likelihood has spurious maxima where a handful of rows lie close to a line or a plane.
    """
    structure = problem.structure
    needed = 2 * (structure.n_features + structure.q) + 2
    return (rows_held(problem, parameters) < needed) & (structure.n_components > 1)


def describe(best: Run, collapsed: list[Run], rescued: bool, wide: bool) -> list[str]:
    """Return what a user should be told about the collapses behind a fit."""
    problem, parameters, messages = best.problem, best.state.parameters, []
    raised = f"Sigma was kept above {problem.floor:g} of each column's variance (scale_floor)."
    if wide:
        return [
            "X has too few rows: no more distinct ones than columns, so every component collapses "
            f"and the likelihood has no maximum. {raised} Pass prior=MixturePrior(), or use fewer "
            "columns."
        ]
    cure = (
        "Try fewer components, or prior=MixturePrior(). If a cluster is truly that narrow, "
        "lower scale_floor."
    )
    if rescued:
        messages.append(
            "In every start a component collapsed onto tied values or a few rows. The fit was "
            f"restarted, and {raised} Its likelihood depends on that floor. {cure}"
        )
    elif any(
        (
            spikes(run.state.parameters, problem.floor)
            & ~too_small(run.problem, run.state.parameters)
        ).any()
        for run in collapsed
    ):
        messages.append(
            "In some starts a component collapsed onto tied values. Those were discarded, and the "
            f"best of the others was kept. {cure}"
        )
    if too_small(problem, parameters).any():
        messages.append(
            f"A component collapsed to {rows_held(problem, parameters).min():.1f} rows, too few "
            "to estimate it. Try fewer components."
        )
    return messages
