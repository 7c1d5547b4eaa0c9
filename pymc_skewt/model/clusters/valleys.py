"""Whether the rows thin out between two groups.

The rows of both are projected on the groups' discriminant, and smoothed. The *valley ratio* is the
lowest density between the groups over the lower of their two peaks: 0 for groups with a gap between
them, and 1 where there is no dip at all.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

#: Two groups whose valley ratio is below this are separate modes.
VALLEY = 0.5
# This share of each column's variance within the groups is added to their covariance. Without it,
# the discriminant finds the thin direction in which any two halves of a curved group part.
_RIDGE = 0.3
_BANDWIDTH = 0.12  # of the distance between the groups' medians
_BINS = 50  # between those medians, and as many beyond each
_ERROR_OF_A_PEAK = 0.28  # 1 / (2 sqrt(pi)): the integral of the square of a normal kernel


class Members(NamedTuple):
    """The complete rows of one group, with their weights."""

    values: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The mean row."""
        return self.weights @ self.values / self.weights.sum()

    @property
    def covariance(self) -> np.ndarray:
        """The rows' covariance."""
        residuals = self.values - self.mean
        return residuals.T * self.weights @ residuals / self.weights.sum()


class Valley(NamedTuple):
    """A valley ratio, and the standard error of its logarithm."""

    ratio: float
    error: float


def _projections(first: Members, second: Members) -> tuple[np.ndarray, np.ndarray]:
    """Project each row on the discriminant of the other rows.

    In many columns a row pulls the discriminant toward itself, and any cut would look like a gap.
    """
    p = first.values.shape[1]
    sizes = first.weights.sum(), second.weights.sum()
    covariance = 0.5 * (first.covariance + second.covariance)
    between = second.mean - first.mean
    variances = covariance.diagonal() + np.finfo(float).eps * between**2 + np.finfo(float).tiny
    precision = np.linalg.inv(covariance + np.diag((_RIDGE + p / min(sizes)) * variances))

    def project(group: Members, size: float, sign: int) -> np.ndarray:
        residuals = group.values - group.mean
        own_pull = ((residuals @ precision) * residuals).sum(1) / max(size - 1, 1)
        return group.values @ (precision @ between) - sign * own_pull

    return project(first, sizes[0], sign=-1), project(second, sizes[1], sign=1)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")


def valley_between(first: Members, second: Members) -> Valley:
    """Measure the valley between two groups. One without rows has none."""
    if not (len(first.weights) and len(second.weights)):
        return Valley(ratio=1.0, error=0.0)
    left, right = _projections(first, second)
    start = _median(left, first.weights)
    distance = _median(right, second.weights) - start
    weights = np.r_[first.weights, second.weights]
    if not distance > 0:
        return Valley(ratio=1.0, error=1 / np.sqrt(weights.sum()))
    positions = (np.r_[left, right] - start) / distance
    counts, _ = np.histogram(positions, 3 * _BINS, (-1, 2), weights=weights)
    density = gaussian_filter1d(counts, _BANDWIDTH * _BINS, mode="constant")
    # At each point between the medians, the lower of the highest densities on its two sides.
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    between = slice(_BINS, 2 * _BINS)
    ratios = density[between] / peaks[between]
    lowest = ratios.argmin()
    rows_in_a_window = peaks[between][lowest] * _BANDWIDTH * _BINS / _ERROR_OF_A_PEAK
    return Valley(ratio=float(ratios[lowest]), error=float(np.sqrt(2 / rows_in_a_window)))
