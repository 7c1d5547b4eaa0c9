"""Look for rare populations that a fit to the sample has missed.

A sample of 10,000 rows holds ten of a population of 0.1%. Such rows either lie far out in some
component's tail, or share a small component with another population. So the rows that the fit
explains worst, with a few of each component's, are cut and joined on their own.
"""

import numpy as np

from pymc_skewt.data.sources import Chunk
from pymc_skewt.model import clusters, costs, likelihood
from pymc_skewt.model.conditional import common, less_offsets
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.search import evidence
from pymc_skewt.search.automatic.moves import Moves
from pymc_skewt.search.partitions import fragments
from pymc_skewt.search.stages import Attempt, Candidate
from pymc_skewt.search.tuning import TUNING

_BLOCK_ROWS = 8192  # scored at once
_ROWS_A_COMPONENT = 100  # enough to show whether it spans two populations


def _explain(rows: Chunk, at: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log density under its most probable component, and that component."""
    densities, labels = [], []
    for first in range(0, len(rows.values), _BLOCK_ROWS):
        block = rows.take(slice(first, first + _BLOCK_ROWS))
        density, label = likelihood.explain(at, costs.COARSE_POINTS, block)
        densities.append(density)
        labels.append(label)
    return np.concatenate(densities), np.concatenate(labels)


def _rows_to_examine(values: np.ndarray, densities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the rows with the least density for each cell, and an even few of each component."""
    per_cell = densities / (~np.isnan(values)).sum(1)
    worst = np.argsort(per_cell, kind="stable")[: int(TUNING.worst_share * len(values))]
    members = [np.flatnonzero(labels == k) for k in np.unique(labels)]
    even = [rows[:: max(1, len(rows) // _ROWS_A_COMPONENT)] for rows in members]
    return np.unique(np.concatenate([worst, *even]))


def _is_new(
    component: Parameters,
    at: Parameters,
    rows: np.ndarray,
    weights: np.ndarray,
    before: np.ndarray,
    n: float,
) -> bool:
    """Tell whether a component lies apart from all of a fit's, and pays its way on its rows."""
    p = rows.shape[1]
    distances = clusters.squared_distances(at.center - component.center, component.covariance)
    by_chance = 2 * p / len(rows)
    if distances.min() < TUNING.apart * (1 + by_chance):
        return False
    after = likelihood.log_joint(rows, component, costs.COARSE_POINTS)[:, 0]
    # Each row also pays for the weight that the other components give up.
    gain = weights @ (after - before - 1)
    return bool(gain > evidence.price(n) * (p + 1))


def missed_components(moves: Moves, fit: Candidate | Attempt, budget: float) -> Parameters | None:
    """Return components for the groups of rows that deserve their own, largest first."""
    at = fit.parameters
    context = moves.rows.context
    densities, labels = _explain(Chunk(moves.rows.values, context=context), at)
    values = less_offsets(moves.rows.values, at, context, labels)
    examined = _rows_to_examine(values, densities, labels)
    within = np.sqrt(at.shares @ at.covariance.diagonal(0, 1, 2))
    points = fragments.Points.compressed(values[examined], moves.weights[examined])
    hierarchy = fragments.find_groups(points.divided_by(within), len(at.weights), budget)
    group_of = hierarchy.labels(hierarchy.best)
    groups = sorted((examined[group_of == k] for k in range(hierarchy.best)), key=len, reverse=True)
    # Distinct rows count here, whatever their weights: a few tied values are no population.
    groups = [rows for rows in groups if len(rows) >= clusters.FEWEST_ROWS]
    if not groups:
        return None
    proposed = moves.components_for(moves.rows.under(at, labels), groups, at, "inherited")
    new = [
        k
        for k, rows in enumerate(groups)
        if _is_new(
            common(proposed.reorder(np.array([k]))),
            at,
            values[rows],
            moves.weights[rows],
            densities[rows],
            n=moves.weights.sum(),
        )
    ]
    return proposed.reorder(np.array(new)) if new else None
