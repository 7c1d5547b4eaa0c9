"""Choose a few weighted rows whose log-likelihood stays close to that of many.

Optima of a mixture often differ by a thousandth a row, which the noise of a uniform subsample
hides. So the rows are lined up with neighbours side by side, and taken at even steps along that
line. The steps are short where rows are sparse, because the tails decide skewness and nu. Each row
is weighted by one over its chance of being taken, so the sum is unbiased.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from pymc_skewt.data.sources import Chunk

_LEAF_ROWS = 2  # of the tree that lines the rows up
_NEIGHBOURS = 9  # along the line, over which the sparsity is averaged
_EVEN_SHARE = 0.3  # of the chances is spread evenly, so that no row stands for very many
_FARTHEST = 10.0  # robust standard deviations; beyond them a cell counts as no sparser


def _capped_chances(importance: np.ndarray, n: int) -> np.ndarray:
    """Return chances that sum to n, in proportion to the importance as far as 1 allows."""
    descending = np.sort(importance)[::-1]
    rest = np.cumsum(descending[::-1])[::-1][:n]
    # With the first k rows certain, this factor spreads the other n - k chances over the rest.
    factors = (n - np.arange(n)) / rest
    certain = np.argmax(factors * descending[:n] <= 1)
    return np.minimum(factors[certain] * importance, 1.0)


def _importance(points: np.ndarray, rows: Chunk) -> np.ndarray:
    """Return how much each of some lined-up rows matters. Labelled ones get half the total."""
    gaps = np.linalg.norm(np.diff(points, axis=0, append=points[-1:]), axis=1)
    sparsity = uniform_filter1d(gaps, _NEIGHBOURS)
    sparsity /= sparsity.mean() or 1.0
    importance = rows.counted * (_EVEN_SHARE + (1 - _EVEN_SHARE) * sparsity)
    if rows.labels is not None and (labelled := rows.labels >= 0).any():
        even_share = importance[~labelled].sum() / labelled.sum()
        importance[labelled] = np.maximum(importance[labelled], even_share)
    return importance


def subsample(sample: Chunk, n: int, seed: int) -> Chunk:
    """Return n rows of a standardised sample, which weigh as much as n of its rows."""
    if n >= len(sample.values):
        return sample
    points = np.nan_to_num(sample.values).clip(-_FARTHEST, _FARTHEST)
    line = KDTree(points, _LEAF_ROWS, balanced_tree=False).indices
    rows = sample.take(line)
    chances = _capped_chances(_importance(points[line], rows), n)
    marks = np.random.default_rng(seed).random() + np.arange(n)
    chosen = np.unique(np.searchsorted(chances.cumsum()[:-1], marks))
    weights = rows.counted[chosen] / chances[chosen]
    weights *= n * sample.counted.mean() / weights.sum()
    return rows.take(chosen)._replace(weights=weights)
