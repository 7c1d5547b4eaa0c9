"""The floor under Sigma in columns whose cells pile up.

A marker that most cells lack reads zero, or nearly. Components gain more likelihood by splitting
such a pile from its tail than by finding a population, and without limit if the cells are tied. So
in that column no component may be much narrower than the rows are within small pieces.

A column of very few values is all piles. The prior widens them by the rounding, but it is held
while a run climbs, and a small component that swallows rows would escape it. So rounding sets a
floor too.
"""

import numpy as np

from pymc_skewt.data.sources import Chunk
from pymc_skewt.search.tuning import TUNING

FLOOR = 1e-12  # where there is no pile: the prior keeps Sigma far above it
_BESIDE_PILES = 1e-6  # of the variance within pieces: a more uneven floor would cost digits


def _end_width(column: np.ndarray, weights: np.ndarray) -> float:
    """Return the span of the lowest cells or of the highest, whichever is narrower."""
    seen = ~np.isnan(column)
    if TUNING.pile_share * weights[seen].sum() < TUNING.fewest_pile_rows:
        return np.inf
    levels = [0, TUNING.pile_share, 1 - TUNING.pile_share, 1]
    ends = np.quantile(column[seen], levels, weights=weights[seen], method="inverted_cdf")
    return min(ends[1] - ends[0], ends[3] - ends[2])


def _steps(rounding: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.pi * rounding)


def pile_variances(rows: Chunk, within: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return the variance within pieces of each column that has a pile, and 0 for the others.

    `within` is each column's spread within pieces, and `rounding` its variance of rounding.
    Censored cells must be NaN: their pile is no part of a density.
    """
    widths = [_end_width(column, rows.counted) for column in rows.values.T]
    piled = np.maximum(widths, _steps(rounding)) < TUNING.pile_width * within
    return np.where(piled, within**2, 0)


def choose_floor(
    of_piles: np.ndarray, within: np.ndarray, rounding: np.ndarray
) -> float | np.ndarray:
    """Return the floor, given the `pile_variances` and their arguments."""
    coarse = _steps(rounding) > TUNING.coarse_step * within
    floor = TUNING.pile_floor * of_piles + np.where(coarse, TUNING.rounding_floor * rounding, 0)
    return np.maximum(floor, _BESIDE_PILES * within**2 + FLOOR) if floor.any() else FLOOR
