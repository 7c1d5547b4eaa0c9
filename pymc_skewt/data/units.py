"""The shift and scale that the fitter takes out of each column."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

# The spread is that between these quantiles. Wider than the quartiles, so that it sees a small
# second cluster and survives a large pile of ties; narrow enough to ignore outliers.
_TAIL = 0.1
_NORMAL_SPREAD = -2 * ndtri(_TAIL)


class Units(NamedTuple):
    """The fitter works on (y - shift) / spread."""

    shift: np.ndarray
    spread: np.ndarray

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Return a C-contiguous copy of rows, in the fitter's units."""
        values = np.subtract(values, self.shift, order="C")
        values /= self.spread
        return values


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weighted quantiles that mirror when the values do, and treat weights as repeats."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    slack = 1e-12 * cumulative[-1]
    below = np.searchsorted(cumulative, levels * cumulative[-1] - slack)
    above = np.searchsorted(cumulative, levels * cumulative[-1] + slack)
    return 0.5 * values[order[below]] + 0.5 * values[order[above]]


def _column_scale(cells: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    low, median, high = _quantiles(cells, weights, np.array([_TAIL, 0.5, 1 - _TAIL]))
    if high > low:
        return median, (high - low) / _NORMAL_SPREAD
    apart = cells != median
    if not apart.any():
        return median, 1.0
    # Mostly one value: take the typical distance of the others.
    distances = np.abs(cells[apart] - median)
    return median, _quantiles(distances, weights[apart], np.array([0.5]))[0]


def robust_scale(
    values: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's median, and a spread that equals the sd of normal data.

    NaN cells are skipped. A column with no variation gets a spread of 1.
    """
    weights = np.ones(len(values)) if weights is None else weights
    centers = np.zeros(values.shape[1])
    spreads = np.ones(values.shape[1])
    for j, column in enumerate(values.T):
        seen = ~np.isnan(column) & (weights > 0)
        if seen.any():
            centers[j], spreads[j] = _column_scale(column[seen], weights[seen])
    return centers, spreads
