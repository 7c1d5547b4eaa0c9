"""The steps to which columns were rounded, and the variance that each row adds for them.

A normal whose variance is step^2 / (2 pi) peaks at one over the step, so a component that is this
wide gains nothing by sitting on one rounded value. Transformed counts have wide steps near zero and
narrow ones far from it, so the step is read where a component lies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from pymc_skewt.data.sources import Chunk

_FEWEST_HEAPS = 5  # fewer common values than this do not show a step
_STEP_QUANTILE = 0.25  # of the gaps between values: wider ones have skipped a step
# A column with no more distinct values than this share of its cells is rounded.
_ROUNDED_SHARE = 0.8
_NEARBY_GAPS = 5  # their median is the step at a place: one wide gap lies between clusters
# But a gap is a step too if it is under this many times that median. The first step of logged
# counts is 1.7 times the next, and a gap of twice the step has skipped a value.
_MOST_GROWTH = 1.9


class _Steps(NamedTuple):
    """One column's step: the least anywhere, and that at some places."""

    least: float
    places: np.ndarray
    local: np.ndarray


def _steps(column: np.ndarray, weights: np.ndarray) -> _Steps:
    seen = ~np.isnan(column)
    values, value_of = np.unique(column[seen], return_inverse=True)
    counts = np.bincount(value_of, weights[seen])
    if not 1 < len(values) <= _ROUNDED_SHARE * counts.sum():
        return _Steps(least=0.0, places=np.zeros(1), local=np.zeros(1))
    # Where most cells are heaped on round values, it is their step that counts.
    ranked = np.sort(counts)
    typical_count = ranked[np.searchsorted(ranked.cumsum(), counts.sum() / 2)]
    common = values[counts >= typical_count / 2]
    gaps = np.diff(common if len(common) >= _FEWEST_HEAPS else values)
    least = np.quantile(gaps, _STEP_QUANTILE, method="lower")
    between_heaps = np.minimum(counts[1:], counts[:-1]) >= _FEWEST_HEAPS
    gaps = np.diff(values) * between_heaps
    local = median_filter(gaps, _NEARBY_GAPS, mode="mirror")
    local = np.where(gaps < _MOST_GROWTH * local, np.maximum(gaps, local), local)
    places = 0.5 * (values[1:] + values[:-1])
    return _Steps(least=least, places=places, local=np.maximum(local, least))


@dataclass(frozen=True)
class Rounding:
    """The steps of each column of a table. A continuous column has steps of zero."""

    columns: tuple[_Steps, ...]

    @classmethod
    def of(cls, rows: Chunk) -> "Rounding":
        """Read the steps from some rows."""
        weights = rows.counted
        return cls(tuple(_steps(column, weights) for column in rows.values.T))

    @property
    def variances(self) -> np.ndarray:
        """The least variance of rounding in each column."""
        return np.square([column.least for column in self.columns]) / (2 * np.pi)

    def steps_at(self, points: np.ndarray) -> np.ndarray:
        """Return the step at each cell of some points (n, p)."""
        pairs = zip(points.T, self.columns, strict=True)
        return np.transpose([np.interp(cells, each.places, each.local) for cells, each in pairs])

    def variances_at(self, points: np.ndarray) -> np.ndarray:
        """Return the variance of rounding at each cell of some points (n, p)."""
        return self.steps_at(points) ** 2 / (2 * np.pi)
