"""A column's numbers: the shift and scale that the fitter takes out, and how they were rounded."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

# The spread is that between these quantiles. Wider than the quartiles, so that it sees a small
# second cluster and survives a large pile of ties; narrow enough to ignore outliers.
_TAIL = 0.1
_NORMAL_SPREAD = -2 * ndtri(_TAIL)
_REACH = 4.0  # cells are pulled in from about this many spreads on

# Exact data often hold numbers of this many digits, and every whole float16 is one.
_PLAIN_DIGITS = 5
_WHOLE_WITHIN = 1e-9  # above what float64 arithmetic leaves in a number of that size


class Units(NamedTuple):
    """The fitter works on (y - shift) / spread."""

    shift: np.ndarray
    spread: np.ndarray

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Return a C-contiguous copy of rows, in the fitter's units."""
        values = np.subtract(values, self.shift, order="C")
        values /= self.spread
        return values


def pull_in(standardised: np.ndarray) -> np.ndarray:
    """Bring far cells closer, so that none outweighs the rest. They keep their order."""
    return _REACH * np.arcsinh(standardised / _REACH)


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


def _is_plain(number: Any, xp: Any) -> Any:
    """Tell whether a number can be written in `_PLAIN_DIGITS` significant digits."""
    last_digit = xp.floor(xp.log10(xp.abs(number))) + 1 - _PLAIN_DIGITS
    steps = number / 10.0**last_digit
    return xp.abs(steps - xp.round(steps)) < _WHOLE_WITHIN


def stored_forms(limit: Any, xp: Any = np) -> list[Any]:
    """Return what a limit becomes in a float32 and in a float16, or NaN if that proves nothing.

    A cell that was clipped at 0.3 and stored as a float32 holds 0.30000001192..., which lies inside
    the limit. No measurement has just those digits, so the value shows that the cell is censored,
    whatever its dtype has become since. A plain value shows nothing: a float16 makes 1 of 0.9999,
    but a cell of 1 may well be exact.

    `xp` is NumPy or `pytensor.tensor`. The latter has no float16, so the rounding is spelt out.
    """
    forms = []
    for kind in (np.finfo(np.float32), np.finfo(np.float16)):
        with np.errstate(all="ignore"):  # a limit of zero or infinity needs no other form
            exponent = xp.maximum(xp.floor(xp.log2(xp.abs(limit))), kind.minexp)
            spacing = 2.0 ** (exponent - kind.nmant)
            stored = xp.round(limit / spacing) * spacing
            telling = ~_is_plain(stored, xp) & (xp.abs(stored) > 0)
            forms.append(xp.where(telling & (xp.abs(stored) <= float(kind.max)), stored, np.nan))
    return forms


def snap_to_limits(limits: tuple[np.ndarray, np.ndarray] | None, values: np.ndarray) -> np.ndarray:
    """Put each cell that holds one of a limit's `stored_forms` on that limit.

    The rows are copied only if there is such a cell.
    """
    if limits is None:
        return values
    lower, upper = limits
    for limit in limits:
        for stored in stored_forms(limit):
            inside = (lower < stored) & (stored < upper)
            if inside.any() and (found := inside & (values == stored)).any():
                values = np.where(found, limit, values)
    return values


def as_written(limit: Any) -> Any:
    """Return a float32 limit as the decimals that it prints as, so that float64 cells reach it."""
    if getattr(limit, "dtype", None) == np.float32 and not np.ma.isMaskedArray(limit):
        return np.asarray(limit).astype(str).astype(np.float64)
    return limit
