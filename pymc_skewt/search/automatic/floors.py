"""The floor under Sigma in columns whose cells crowd at one end.

A marker that most cells lack reads zero, or nearly. Components gain more likelihood by splitting
those cells from their tail than by finding a population, and without limit if the cells are tied.
So in that column no component may be much narrower than the rows are within small fragments.

The prior widens components by a column's rounding, but it is held during a run, and a small
component that swallows rows would escape it. So rounding sets a floor too.
"""

import numpy as np

from pymc_skewt.data.sources import Chunk
from pymc_skewt.search.tuning import TUNING

FLOOR = 1e-12  # where there is no other: the prior keeps Sigma far above it
_BESIDE_OTHERS = 1e-6  # of the variance within fragments: a more uneven floor would cost digits


def _end_width(column: np.ndarray, weights: np.ndarray) -> float:
    """Return the span of the lowest cells or of the highest, whichever is narrower."""
    seen = ~np.isnan(column)
    if not seen.any():
        return np.inf
    # Among fewer cells than two fragments have, a narrow span may be chance.
    share = max(TUNING.crowded_share, 2 * TUNING.rows_per_fragment / weights[seen].sum())
    shares = np.clip([0, share, 1 - share, 1], 0, 1)
    ends = np.quantile(column[seen], shares, weights=weights[seen], method="inverted_cdf")
    return min(ends[1] - ends[0], ends[3] - ends[2])


def crowded_variances(rows: Chunk, within: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return the variance within fragments of each column with a crowded end, and 0 for the others.

    `within` is each column's spread within fragments, and `rounding` its variance of rounding.
    Censored cells must be NaN: their crowd is no part of a density.
    """
    widths = [_end_width(column, rows.counted) for column in rows.values.T]
    steps = np.sqrt(2 * np.pi * rounding)
    return np.where(np.maximum(widths, steps) < TUNING.crowded_share * within, within**2, 0.0)


def choose_floor(
    crowded: np.ndarray, within: np.ndarray, rounding: np.ndarray
) -> float | np.ndarray:
    """Return the floor, given the `crowded_variances` and their arguments."""
    floor = np.maximum(TUNING.crowded_floor * crowded, rounding)
    return np.maximum(floor, _BESIDE_OTHERS * within**2 + FLOOR) if floor.any() else FLOOR
