"""Whether the rows thin out between two groups.

The rows of both are projected on the groups' discriminant, and smoothed. The *valley ratio* is the
lowest density between the groups over the lower of their two peaks: 0 for groups with a gap between
them, and 1 where there is no dip at all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

#: Two groups whose valley ratio is below this are separate modes.
VALLEY = 0.5
# This share of each column's variance within the groups is added to their covariance. Without it,
# the discriminant finds the thin direction in which any two halves of a curved group part.
_RIDGE = 0.3
_BANDWIDTH = 0.12  # of the distance between the groups' medians
# In median absolute deviations of the narrower group. Two normals that lie nearer have no dip, and
# so short a stretch would show only noise.
_LEAST_DISTANCE = 3.0
_TINY = 1e-30  # keeps a group of equal rows from dividing by zero
_BINS = 50  # between those medians, and as many beyond each
_ERROR_OF_A_PEAK = 0.28  # 1 / (2 sqrt(pi)): the integral of the square of a normal kernel


@dataclass(frozen=True)
class Members:
    """The complete rows of one group, with their weights."""

    values: np.ndarray
    weights: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean row."""
        return self.weights @ self.values / self.weights.sum()

    @cached_property
    def residuals(self) -> np.ndarray:
        """The rows less their mean."""
        return self.values - self.mean

    @cached_property
    def covariance(self) -> np.ndarray:
        """The rows' covariance."""
        return self.residuals.T * self.weights @ self.residuals / self.weights.sum()


class Valley(NamedTuple):
    """A valley ratio, and the standard error of its logarithm."""

    ratio: float
    error: float


def _advance(
    own: Members, other: Members, crossed: np.ndarray | None, precision: np.ndarray
) -> np.ndarray:
    """Return how far each row lies along the discriminant, from 0 at its mean to 1 at the other.

    In many columns a row pulls the discriminant toward itself, and any cut would look like a gap.
    So each row is projected on the discriminant of the other rows.
    """
    between = other.mean - own.mean + (0 if crossed is None else own.values - crossed)
    whitened = own.residuals @ precision
    own_pull = np.einsum("ij,ij->i", whitened, own.residuals) / max(own.weights.sum() - 1, 1)
    squared_distance = np.sum(between @ precision * between, axis=-1)
    along = whitened @ between if crossed is None else np.sum(whitened * between, axis=1)
    return (along + own_pull) / (squared_distance + _TINY)


def _precision(first: Members, second: Members) -> np.ndarray:
    p = first.values.shape[1]
    fewer = min(first.weights.sum(), second.weights.sum())
    covariance = 0.5 * (first.covariance + second.covariance)
    variances = covariance.diagonal() + _TINY
    return np.linalg.inv(covariance + np.diag((_RIDGE + p / fewer) * variances))


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, below[-1] / 2)]]


def _error(rows: float) -> float:
    """Return the standard error of the logarithm of a count. Under one row, it says nothing."""
    return float(1 / np.sqrt(max(rows, 1.0)))


def _log_density(members: Members, points: np.ndarray) -> np.ndarray:
    """Return the log density of a normal that is fitted to whitened rows, up to a constant."""
    k = points.shape[1]
    covariance = members.covariance + np.eye(k) / (1 + members.weights.sum())
    offsets = points - members.mean
    distances = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1)
    return -0.5 * (distances + np.linalg.slogdet(covariance)[1])


def side_by_side(
    first: Members, second: Members, first_covariates: np.ndarray, second_covariates: np.ndarray
) -> tuple[Members, Members]:
    """Weigh each row by how far the other group also has rows at its covariates.

    Two lines that follow one curve end to end lie far apart, but only where one of them is empty.
    """
    if not (first_covariates.size and second_covariates.size):
        return first, second
    places = Members(first_covariates, first.weights), Members(second_covariates, second.weights)

    def weighed(group: Members, own: Members, other: Members) -> Members:
        log_odds = _log_density(other, own.values) - _log_density(own, own.values)
        return Members(group.values, group.weights * (2 * expit(log_odds)).clip(_TINY, 1))

    return weighed(first, *places), weighed(second, *places[::-1])


def valley_between(
    first: Members,
    second: Members,
    first_crossed: np.ndarray | None = None,
    second_crossed: np.ndarray | None = None,
) -> Valley:
    """Measure the valley between two groups. One without rows has none.

    Where each row has its own context, so has the way between the groups. The *crossed* rows are
    then each group's, moved to the average context as if they were of the other group.
    """
    if not (len(first.weights) and len(second.weights)):
        return Valley(ratio=1.0, error=0.0)
    precision = _precision(first, second)
    left = _advance(first, second, first_crossed, precision)
    right = 1 - _advance(second, first, second_crossed, precision)
    start = _median(left, first.weights)
    end = _median(right, second.weights)
    distance = end - start
    narrower = min(
        _median(np.abs(left - start), first.weights), _median(np.abs(right - end), second.weights)
    )
    weights = np.r_[first.weights, second.weights]
    if not distance > _LEAST_DISTANCE * narrower:
        return Valley(ratio=1.0, error=_error(weights.sum()))
    positions = (np.r_[left, right] - start) / distance
    counts, _ = np.histogram(positions, 3 * _BINS, (-1, 2), weights=weights)
    density = gaussian_filter1d(counts, _BANDWIDTH * _BINS, mode="constant")
    # At each point between the medians, the lower of the highest densities on its two sides.
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    between = slice(_BINS, 2 * _BINS)
    ratios = density[between] / peaks[between]
    lowest = ratios.argmin()
    rows_in_a_window = peaks[between][lowest] * _BANDWIDTH * _BINS / _ERROR_OF_A_PEAK
    return Valley(ratio=float(ratios[lowest]), error=_error(rows_in_a_window / 2))
