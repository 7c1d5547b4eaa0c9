"""Find wild cells: sentinels such as -999, and slips that lie far beyond all other values.

Each column's distinct values are walked outward from their median. Those beyond a wide gap are wild
if they are few or tied, unless they look like a cluster.
"""

from functools import partial

import numpy as np
from scipy.stats import median_abs_deviation

from pymc_skewt.data.sources import Chunk, Source
from pymc_skewt.data.survey import PASS_ROWS, Bounds, take_sample, take_survey

# A gap is wide if the next value is this many times as far out as the last. A t with 4 degrees of
# freedom leaves one in one tail of six hundred.
_LEAP = 5.0
_NEAR = 2.0  # robust standard deviations: the last value counts as at least this far out
_FEW_ROWS, _FEW_SHARE = 3, 0.05
# Sentinels are tied, and may be far more common, if they are this many standard deviations out.
_SENTINEL_SHARE, _SENTINEL_DISTANCE, _SENTINEL_VALUES = 0.5, 30.0, 3
# A cluster has this many distinct values, and is at most this many times as wide as the rest.
_CLUSTER_VALUES, _CLUSTER_WIDTH = 5, 5.0
_FEWEST_VALUES = 5  # with fewer, a column has no spread to judge by


def _fence(values: np.ndarray, counts: np.ndarray, highest: float, complete: bool) -> float:
    """Return the value from which on cells are wild, given the sorted distinct values."""
    center, spread = np.median(values), median_abs_deviation(values, scale="normal")
    distances, beyond = np.maximum((values - center) / spread, _NEAR), counts[::-1].cumsum()[::-1]
    for i in 1 + np.flatnonzero(distances[1:] > _LEAP * distances[:-1]):
        group, share = values[i:], beyond[i] / beyond[0]
        few = beyond[i] <= _FEW_ROWS or share <= _FEW_SHARE
        tied = len(group) <= min(_SENTINEL_VALUES, beyond[i] / 2)
        tied &= share < _SENTINEL_SHARE and distances[i] > _SENTINEL_DISTANCE
        narrow = median_abs_deviation(group, scale="normal") < _CLUSTER_WIDTH * spread
        if tied or (few and not (narrow and len(group) >= _CLUSTER_VALUES)):
            return center + _LEAP * distances[i - 1] * spread
    fence = center + _LEAP * distances[-1] * spread  # for cells too rare to be in the sample
    return fence if highest > fence and not complete else np.inf


def find_wild(source: Source, seed: int, limits: Bounds | None) -> Bounds | None:
    """Return the bounds at or beyond which cells are wild, or None if none is."""
    survey = take_survey(source, limits)
    sample = take_sample(source, survey, seed, limits)
    complete = sample.counted.sum() >= survey.total_weight * (1 - 1e-9)
    weights = sample.counted * max(1.0, len(sample.values) / (sample.counted.sum() or 1.0))
    ends = np.array([-survey.lowest, survey.highest])  # mirrored, so that both sides are upper ones
    fences = np.full(ends.shape, np.inf)
    unlimited = np.isinf(fences if limits is None else limits)
    for side, j in np.argwhere(unlimited):
        column = sample.values[:, j] * (2 * side - 1)
        values, level = np.unique(column[~np.isnan(column)], return_inverse=True)
        if len(values) >= _FEWEST_VALUES:
            counts = np.bincount(level, weights[~np.isnan(column)])
            with np.errstate(over="ignore", invalid="ignore"):
                fences[side, j] = _fence(values, counts, ends[side, j], complete)
    for side in range(2):  # a sentinel of one column is one in the others, if it is their extreme
        same = np.isin(ends[side], ends[side, np.isfinite(fences[side])]) & unlimited[side]
        fences[side, same] = np.minimum(fences[side], ends[side])[same]
    return (-fences[0], fences[1]) if np.isfinite(fences).any() else None


def set_aside(wild: Bounds | None, values: np.ndarray) -> np.ndarray:
    """Return the rows with NaN for each wild cell."""
    if wild is None:
        return values
    return np.where((values <= wild[0]) | (values >= wild[1]), np.nan, values)


def _count(wild: Bounds, chunk: Chunk) -> np.ndarray:
    return ((chunk.values <= wild[0]) | (chunk.values >= wild[1]))[chunk.counted > 0].sum(0)


def count_wild(source: Source, wild: Bounds) -> np.ndarray:
    """Return the number of wild cells in each column."""
    return np.sum(list(source.map(partial(_count, wild), PASS_ROWS)), 0)
