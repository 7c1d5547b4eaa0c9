"""Find wild cells: sentinels such as -999, and slips that lie far beyond all other values.

Each end of each column is judged on that column's own values. At most three distinct values can be
wild there: more are a population, however far out. They must lie beyond a gap that the column's
own tail does not explain, and be rare, unless they are tied as a sentinel is.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from pymc_skewt.data.sources import Chunk, Source
from pymc_skewt.data.survey import PASS_ROWS, Bounds, Surveyed

_MOST_VALUES = 3  # distinct wild values at one end of a column
_NEAR = 2.0  # robust standard deviations: a value counts as at least this far out
_TAIL_VALUES = 10  # by which a tail's weight is judged
# Cells are rare if they are no more than this many rows, or this share of the column.
_FEW_ROWS = 3
_FEW_SHARE = 0.05
# A tied value may be a sentinel in up to this share of the column.
_SENTINEL_SHARE = 0.5
# With fewer other values than this, as in a column of 0 and 1, only rare cells can be wild,
# and only this many standard deviations out.
_FEWEST_VALUES = 4
_FAR = 30.0
_APART_STEPS = 10  # a value stands apart from a tail if it is this many of the tail's steps away
_KEPT_VALUES = _MOST_VALUES + _TAIL_VALUES + 1


class _Gap(NamedTuple):
    """How wide a gap must be, as the ratio of the distances of the values on its two sides."""

    least_leap: float
    chance: float  # in a heavy tail, the gap must be so wide that it has no more than this chance


# A slipped decimal point moves a value ten times as far out. Leaps of 5 to 10 are mostly real.
_BEFORE_A_SLIP = _Gap(least_leap=10.0, chance=1e-3)
# A tail seldom repeats a far value, so a tie is evidence in itself.
_BEFORE_A_TIE = _Gap(least_leap=5.0, chance=1e-2)
# Designs often step by a factor of ten, with many rows at each level.
_BEFORE_A_PILE = _Gap(least_leap=15.0, chance=1e-2)


class _End(NamedTuple):
    """One end of a column. The lower end is mirrored, so that outward is always upward."""

    column: int
    sign: int
    center: float
    spread: float
    start: float  # the values from here on are enough to judge the end


class _Tail(NamedTuple):
    """An end's outermost distinct values, in rising order, and the weight of each."""

    values: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray) -> "_Tail":
        distinct, which = np.unique(values, return_inverse=True)
        totals = np.bincount(which, weights, len(distinct))
        return _Tail(values=distinct[-_KEPT_VALUES:], weights=totals[-_KEPT_VALUES:])


def _distances(end: _End, values: np.ndarray) -> np.ndarray:
    return np.maximum((values - end.center) / end.spread, _NEAR)


def _suspect_ends(table: Surveyed) -> list[_End]:
    """Return the ends whose outermost value may be wild, by what the sample shows."""
    ends = []
    for column, cells in enumerate(table.sample.values.T):
        distinct = np.unique(cells[~np.isnan(cells)])
        if len(distinct) < 2:
            continue
        center = np.median(distinct)
        spread = median_abs_deviation(distinct, scale="normal")
        for side, sign in enumerate((-1, 1)):
            if table.limits is not None and np.isfinite(table.limits[side][column]):
                continue  # a cell beyond a limit is censored, however far beyond
            outermost = sign * (table.survey.lowest, table.survey.highest)[side][column]
            values = np.sort(sign * distinct)[-_KEPT_VALUES:]
            end = _End(column, sign, center=sign * center, spread=spread, start=values[0])
            surely_tame = values[-_MOST_VALUES - 1 :][0]
            far = _distances(end, outermost) > _BEFORE_A_TIE.least_leap * _distances(
                end, surely_tame
            )
            if far or surely_tame <= 0 < outermost:
                ends.append(end)
    return ends


def _chunk_tails(ends: Sequence[_End], chunk: Chunk) -> list[_Tail]:
    weights = chunk.counted
    tails = []
    for end in ends:
        values = end.sign * chunk.values[:, end.column]
        outer = (values >= end.start) & (weights > 0)
        tails.append(_Tail.of(values[outer], weights[outer]))
    return tails


def _read_tails(source: Source, ends: Sequence[_End]) -> list[_Tail]:
    """Take the tails from all rows, since a sample would show a rare population as a few slips."""
    chunks = source.map(partial(_chunk_tails, ends), PASS_ROWS)
    tails = []
    for parts in zip(*chunks, strict=True):
        values = np.concatenate([part.values for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        tails.append(_Tail.of(values, weights))
    return tails


def _needed_leap(gap: _Gap, distances: np.ndarray) -> float:
    """Return the leap beyond these distances that their own tail does not explain.

    In a Pareto tail the largest value exceeds the next by the ratio r with probability
    r^(-1 / index). The index is Hill's estimate from the outermost distances, less their widest
    spacing, which may be that before a small population.
    """
    logs = np.log(distances[-_TAIL_VALUES - 1 :])
    ranks = np.arange(len(logs) - 1, 0, -1)
    spacings = ranks * np.diff(logs)  # exponential, with the index as their mean
    if len(spacings) < 2:
        return gap.least_leap
    expected_widest = (1 / ranks).sum()
    index = (spacings.sum() - spacings.max()) / (len(spacings) - expected_widest)
    return max(gap.least_leap, gap.chance**-index)


def _fence_before(end: _End, tail: _Tail, first: int, column_weight: float) -> float:
    """Return the fence if the tail's values from `first` on are wild, or else infinity."""
    inner = tail.values[:first]
    outer = tail.values[first:]
    distances = _distances(end, tail.values)
    weight = tail.weights[first:].sum()
    rare = weight <= max(_FEW_ROWS, _FEW_SHARE * column_weight)
    tied = weight >= 2 * len(outer)
    far = distances[first] > _FAR
    if weight >= _SENTINEL_SHARE * column_weight:
        return np.inf
    if len(inner) < _FEWEST_VALUES and not (rare and far):
        return np.inf
    if rare:
        gap = _BEFORE_A_TIE if tied else _BEFORE_A_SLIP
    elif tied and outer.all():  # a common zero means "none" more often than "unknown"
        gap = _BEFORE_A_PILE
    else:
        return np.inf
    leap = _needed_leap(gap, distances[:first])
    if distances[first] > leap * distances[first - 1]:
        return end.center + leap * distances[first - 1] * end.spread
    # -999 need not be far from weights in grams, but it is tied, apart, and alone in its sign.
    alone_in_sign = len(outer) == 1 and inner[-1] <= 0 < outer[0]
    apart = outer[0] - inner[-1] > min(end.spread, _APART_STEPS * np.median(np.diff(inner)))
    return outer[0] if tied and rare and alone_in_sign and apart else np.inf


def _fence(end: _End, tail: _Tail, column_weight: float) -> float:
    """Return the value from which on cells are wild."""
    count = len(tail.values)
    firsts = range(max(2, count - _MOST_VALUES), count)
    return min((_fence_before(end, tail, i, column_weight) for i in firsts), default=np.inf)


def _class_balance(wild: Bounds, n_classes: int, chunk: Chunk) -> np.ndarray:
    """Count each class's cells beyond each fence, less its other cells: (2, classes, p)."""
    assert chunk.labels is not None
    balance = np.zeros((2, n_classes, chunk.values.shape[1]))
    labelled = chunk.labels >= 0
    labels = chunk.labels[labelled]
    weights = chunk.counted[labelled]
    for side, column in np.argwhere(np.isfinite(wild)):
        cells = chunk.values[labelled, column]
        beyond = cells >= wild[1][column] if side else cells <= wild[0][column]
        votes = np.where(beyond, weights, -weights) * ~np.isnan(cells)
        balance[side, :, column] = np.bincount(labels, votes, n_classes)
    return balance


def _class_count(chunk: Chunk) -> int:
    assert chunk.labels is not None
    return int(chunk.labels.max(initial=0)) + 1


def _marks_a_class(source: Source, wild: Bounds) -> np.ndarray:
    """Tell which fences have most of some class beyond them. Such cells are what marks it."""
    n_classes = max(source.map(_class_count, PASS_ROWS))
    balance = np.sum(list(source.map(partial(_class_balance, wild, n_classes), PASS_ROWS)), 0)
    return (balance > 0).any(1)


def find_wild(table: Surveyed) -> Bounds | None:
    """Return the bounds at or beyond which cells are wild, or None if none is."""
    survey = table.survey
    fences = np.full((2, table.source.n_features), np.inf)  # outward, at the lower and upper ends
    # Weights that were normalised to a small sum still stand for a row each.
    rows_per_weight = max(1.0, survey.n_rows / survey.total_weight)
    with np.errstate(over="ignore", invalid="ignore"):
        ends = _suspect_ends(table)
        tails = _read_tails(table.source, ends) if ends else []
        for end, tail in zip(ends, tails, strict=True):
            in_rows = tail._replace(weights=tail.weights * rows_per_weight)
            column_weight = survey.observed_weight[end.column] * rows_per_weight
            fences[int(end.sign > 0), end.column] = _fence(end, in_rows, column_weight)
    if table.sample.labels is not None and np.isfinite(fences).any():
        fences[_marks_a_class(table.source, (-fences[0], fences[1]))] = np.inf
    return (-fences[0], fences[1]) if np.isfinite(fences).any() else None


def is_beyond(bounds: Bounds | None, values: np.ndarray) -> np.ndarray:
    """Tell which cells lie at or beyond their column's bounds."""
    if bounds is None:
        return np.zeros(values.shape, bool)
    return (values <= bounds[0]) | (values >= bounds[1])


def set_aside(bounds: Bounds | None, values: np.ndarray) -> np.ndarray:
    """Return the rows with NaN for each cell at or beyond the bounds. Others are not copied."""
    if bounds is None:
        return values
    beyond = is_beyond(bounds, values)
    return np.where(beyond, np.nan, values) if beyond.any() else values
