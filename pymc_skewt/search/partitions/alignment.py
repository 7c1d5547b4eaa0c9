"""Guess each group's shift before there is a model.

A group's mean is a poor guess where the groups hold the clusters in different shares. So one group
also serves as a template. Each group tries to put its own fragments on the template's, and keeps
the shift under which its rows lie nearest to them. Of the two guesses, the one that leaves the
pooled rows in tighter fragments wins.
"""

import numpy as np
import pandas as pd

from pymc_skewt.search.partitions.fragments import Points, cut, pooled_spread
from pymc_skewt.search.tuning import TUNING

_ROWS_A_GROUP = 100  # show every cluster that is large enough to align by
_ROWS_AT_ZERO = 2.0  # hold the mean of a small group near the others'
_TEMPLATE_FRAGMENTS = 16  # a few for each of a group's larger clusters
_ANCHORS = 3  # fragments of a group: some may be of a cluster that the template lacks
_REFINEMENTS = 3


def _even_few(group_of: np.ndarray) -> np.ndarray:
    """Return the numbers of some rows of each group, evenly spaced."""
    groups = pd.Series(group_of).groupby(group_of)
    strides = 1 + groups.transform("size") // _ROWS_A_GROUP
    return np.flatnonzero(groups.cumcount() % strides == 0)


def _fragment_centers(points: Points, most: int) -> np.ndarray:
    count = np.clip(len(points.weights) // TUNING.rows_per_fragment, 1, most)
    return points.centers(cut(points, int(count)))


def _template(groups: list[Points]) -> Points:
    """Return the widest of the larger groups, which is the likeliest to hold every cluster."""
    sizes = np.array([len(group.weights) for group in groups])
    widths = np.array([np.log1p(group.total_spread() ** 2).sum() for group in groups])
    return groups[np.where(2 * sizes >= np.median(sizes), widths, -np.inf).argmax()]


def _misses(rows: np.ndarray, shifts: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Return each row less the centre that is nearest to it, under each shift."""
    shifted = rows - shifts[:, None]
    flat = shifted.reshape(-1, rows.shape[1])
    nearest = Points(flat, np.ones(len(flat))).nearest(centers)
    return np.nan_to_num(flat - centers[nearest]).reshape(shifted.shape)


def _best_shift(group: Points, centers: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the shift that lays a group on these centres. `spread` is that of usual shifts."""
    p = len(spread)
    shifts = (_fragment_centers(group, _ANCHORS)[:, None] - centers).reshape(-1, p)
    for _ in range(_REFINEMENTS):
        misses = _misses(group.values, shifts, centers)
        distances = (misses**2).mean(2)
        # As under heavy tails, the rows of a cluster that the template lacks have little say.
        say = group.weights / (1 + distances)
        shifts += np.einsum("sn,snp->sp", say, misses) / say.sum(1, keepdims=True)
    misfit = p * np.average(np.log1p(distances), axis=1, weights=group.weights)
    # A group of one cluster fits on any other about as well, so the smaller shift is preferred.
    oddness = ((shifts / spread) ** 2).sum(1)
    return shifts[np.argmin(TUNING.rows_per_fragment * misfit + oddness)]


def _by_template(points: Points, group_of: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return shifts about zero, for centred points whose unit is the spread within clusters."""
    groups = [points.take(group_of == number) for number in range(len(means))]
    template = _template(groups)
    centers = _fragment_centers(template, _TEMPLATE_FRAGMENTS) - template.mean()
    spread = np.sqrt(1 + means.var(0))
    shifts = np.array([_best_shift(group, centers, spread) for group in groups])
    return shifts - shifts.mean(0)


def _looseness(points: Points, shifts_by_row: np.ndarray) -> float:
    """Return how far the shifted points lie from the centres of their fragments."""
    shifted = Points(points.values - shifts_by_row, points.weights)
    residuals = shifted.residuals(cut(shifted, _TEMPLATE_FRAGMENTS))
    return points.weights @ np.log1p((residuals**2).mean(1))


def guess_shifts(points: Points, group_of: np.ndarray, n_groups: int) -> np.ndarray:
    """Return shifts about zero, (s, p). A group without rows gets none."""
    present, group_of = np.unique(group_of, return_inverse=True)
    points = Points(points.values - points.mean(), points.weights)
    sizes = np.bincount(group_of, points.weights)[:, None]
    means = points.centers(group_of) * sizes / (sizes + _ROWS_AT_ZERO)

    few = _even_few(group_of)
    points, group_of = points.take(few), group_of[few]
    unit = pooled_spread(Points(points.values - means[group_of], points.weights))
    unit = np.where(unit > 0, unit, 1)
    points, means = points.divided_by(unit), means / unit
    guesses = means, _by_template(points, group_of, means)
    best = min(guesses, key=lambda guess: _looseness(points, guess[group_of]))

    shifts = np.zeros((n_groups, len(unit)))
    shifts[present] = best * unit
    return shifts
