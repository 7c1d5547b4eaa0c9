"""Let a known redundant cell, such as a total, stand in for a missing one.

The fit describes k columns, of which the whole table is an affine function. Any k independent
columns of the table serve as well, and a skew-t mixture in those is again one. So each row is
imputed in a basis of k columns that holds as many of its known cells as it can.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_skewt import density
from pymc_skewt.data.redundancy import Redundancy
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.stats.singular import independent_rows


class Basis(NamedTuple):
    """k columns of the table, which are ``matrix @ fitted + shift`` in the fitted columns."""

    columns: np.ndarray
    matrix: np.ndarray | None = None  # None if they are the fitted columns
    shift: np.ndarray | None = None

    def express(self, at: Parameters) -> Parameters:
        """Return the mixture of these columns, given that of the fitted ones."""
        if self.matrix is None:
            return at
        assert self.shift is not None
        return at.mapped(self.matrix, self.shift)

    def to_fitted(self, cells: np.ndarray) -> np.ndarray:
        """Return the fitted columns, given rows (..., k) of these."""
        if self.matrix is None:
            return cells
        return (cells - self.shift) @ np.linalg.inv(self.matrix).T


def whole_table_map(redundancy: Redundancy) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix (p, k) and the shift (p,) that give all columns from the fitted ones."""
    k = len(redundancy.kept)
    p = k + len(redundancy.dropped)
    matrix = np.zeros((p, k))
    matrix[redundancy.kept] = np.eye(k)
    matrix[redundancy.dropped] = redundancy.slopes
    shift = np.zeros(p)
    shift[redundancy.dropped] = redundancy.intercepts
    return matrix, shift


def bases_of(
    redundancy: Redundancy | None, codes: np.ndarray, wanted: int | None = None
) -> list[tuple[Basis, np.ndarray]]:
    """Return the bases for whole rows whose cells have these codes, each with its rows.

    The missing column `wanted` is in a row's basis, unless the known cells determine it.
    """
    n, p = codes.shape
    if redundancy is None:
        return [(Basis(np.arange(p)), np.arange(n))]
    matrix, shift = whole_table_map(redundancy)
    in_a_formula = redundancy.slopes.any(axis=0)
    involved = np.r_[redundancy.kept[in_a_formula], redundancy.dropped]
    _, first, pattern_of = np.unique(
        codes[:, involved], axis=0, return_index=True, return_inverse=True
    )
    patterns = defaultdict(list)
    for pattern, row in enumerate(first):
        patterns[_choose_columns(redundancy, matrix, codes[row], wanted)].append(pattern)

    found = []
    for chosen, own in patterns.items():
        columns = np.array(chosen)
        if np.array_equal(columns, redundancy.kept):
            basis = Basis(columns)
        else:
            basis = Basis(columns, matrix=matrix[columns], shift=shift[columns])
        found.append((basis, np.flatnonzero(np.isin(pattern_of, own))))
    return found


def _choose_columns(
    redundancy: Redundancy, matrix: np.ndarray, codes: np.ndarray, wanted: int | None
) -> tuple[int, ...]:
    """Return the columns of one row's basis, in rising order."""
    kept = redundancy.kept
    dropped = redundancy.dropped
    gaps = (codes[kept] == density.MISSING) & redundancy.slopes.any(axis=0)
    # A total beside a censored part may be that of the true value or of the limit.
    ambiguous = redundancy.slopes[:, codes[kept] > density.OBSERVED].any(axis=1)
    observed = dropped[(codes[dropped] == density.OBSERVED) & ~ambiguous]
    censored = dropped[(codes[dropped] > density.OBSERVED) & ~ambiguous]
    preferred = [] if wanted is None else [wanted]
    candidates = np.array([*observed, *censored, *preferred, *kept[gaps]], int)
    chosen = independent_rows(matrix[np.ix_(candidates, gaps)], redundancy.spreads[gaps])
    return tuple(sorted([*kept[~gaps], *candidates[chosen]]))
