"""What is known about each cell of a row."""

from typing import NamedTuple

import numpy as np

#: A cell is unknown, equal to its value, or known only to lie below or above its value.
MISSING, OBSERVED, BELOW, ABOVE = range(4)


class Limits(NamedTuple):
    """A cell at or beyond its column's limit is censored there. An infinite limit is none."""

    lower: np.ndarray  # (p,)
    upper: np.ndarray  # (p,)


def classify(values: np.ndarray, limits: Limits | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Return rows with their censored cells moved to the limits, and the code of every cell.

    NaN is missing. The codes are None if all cells are observed.
    """
    missing = np.isnan(values)
    if limits is not None:
        below = values <= limits.lower
        above = values >= limits.upper
        if below.any() or above.any():
            codes = (~missing).astype(np.int8)
            codes[below], codes[above] = BELOW, ABOVE
            return np.clip(values, limits.lower, limits.upper), codes
    if not missing.any():
        return values, None
    return values, (~missing).view(np.int8)
