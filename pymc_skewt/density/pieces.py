"""Rows sorted by their pattern of codes, and cut into pieces for the compiled code.

A piece's rows all have the same number of censored cells, and so need t-CDFs of one dimension.
It takes a small part of a second, because Python answers a signal only between compiled calls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_skewt import tcdf
from pymc_skewt.compilation.jit import entry_point
from pymc_skewt.compilation.simd import LANES

from .cells import OBSERVED

#: Labels of a row that may belong to any component, and of a lane that holds no row.
UNLABELLED, PADDING = -1, -2

PIECE_SECONDS = 0.1
MOST_ROWS = 8192  # bounds a piece's working memory

# Rough costs for one component. They come from a formula, so that pieces are repeatable.
_SECONDS_BY_DIMENSION = (0.0, 3e-8, 2e-7, 6e-7)  # of one t-CDF
_SECONDS_PER_POINT = 1.5e-8  # above those, for each dimension of each lattice point
_TYPICAL_POINTS = 1024
_SECONDS_PER_ROW, _SECONDS_PER_ENTRY = 1e-8, 2e-10  # the second for each of p^2
_SECONDS_PER_PATTERN, _SECONDS_PER_CUBE = 1e-6, 1e-9  # the second for each of p^3


class Packed(NamedTuple):
    """P patterns of rows in V vectors. Each pattern begins a new vector."""

    values: np.ndarray  # (V, p, LANES)
    labels: np.ndarray  # (V, LANES): a component, UNLABELLED or PADDING
    codes: np.ndarray  # (P, p), as floats
    starts: np.ndarray  # (P + 1,): each pattern's first vector


class Piece(NamedTuple):
    """Some rows of a table."""

    packed: Packed
    rows: np.ndarray | slice  # which they are
    lanes: np.ndarray | slice  # where they lie among the V * LANES
    n_censored: int

    def spread(self, by_row: np.ndarray, padding: float) -> np.ndarray:
        """Lay out a number for each of the table's rows as (V, LANES)."""
        result = np.full(self.packed.labels.size, padding, float)
        result[self.lanes] = by_row[self.rows]
        return result.reshape(-1, LANES)

    def pack(self, by_row: np.ndarray) -> np.ndarray:
        """Lay out f numbers for each of the table's rows as (V, f, LANES), padded with zeros."""
        vectors = len(self.packed.labels)
        result = np.zeros((vectors * LANES, by_row.shape[1]))
        result[self.lanes] = by_row[self.rows]
        return np.ascontiguousarray(result.reshape(vectors, LANES, by_row.shape[1]).mT)

    def collect(self, fields: np.ndarray) -> np.ndarray:
        """Turn (g V, f, LANES) into (g, n, f), for the piece's n rows."""
        vectors = len(self.packed.labels)
        cells, width, _ = fields.shape
        return fields.mT.reshape(cells // vectors, vectors * LANES, width)[:, self.lanes]

    def groups(self, g: int) -> np.ndarray:
        """Return the number of each component's and row's pair of component and pattern, (g, n)."""
        count = len(self.packed.codes)
        patterns = np.repeat(np.arange(count), np.diff(self.packed.starts) * LANES)
        return count * np.arange(g)[:, None] + patterns[self.lanes]


def pair_seconds(p: int, dimension: int, n_points: int | None = None) -> float:
    """Estimate the time for one row and component, given its t-CDF's dimension k + q."""
    cdf = _SECONDS_PER_POINT * dimension * (n_points or _TYPICAL_POINTS)
    if dimension < len(_SECONDS_BY_DIMENSION):
        cdf = _SECONDS_BY_DIMENSION[dimension]
    return cdf + _SECONDS_PER_ROW + _SECONDS_PER_ENTRY * p * p


def pattern_seconds(p: int) -> float:
    """Estimate the time for one pattern and component, whatever its rows."""
    return _SECONDS_PER_PATTERN + _SECONDS_PER_CUBE * p**3


def check_censored(n_censored: int, q: int) -> None:
    """Refuse a row whose t-CDF would have more dimensions than the kernels handle."""
    tcdf.check_dimension(q)
    if n_censored + q > tcdf.MAX_DIM:
        raise ValueError(
            f"A row has {n_censored} censored cells, which with q = {q} need a t-CDF in "
            f"{n_censored + q} dimensions; the limit is {tcdf.MAX_DIM}. Set limits on fewer "
            "columns, use a smaller q, or drop such rows."
        )


@entry_point
def _pack(values: np.ndarray, source: np.ndarray, packed: np.ndarray, labels: np.ndarray) -> None:
    """Copy row `source[i]` to lane i. A negative source is padding, and repeats the last row."""
    row = 0
    for v in range(len(packed)):
        for lane in range(LANES):
            real = source[v * LANES + lane] >= 0
            row = source[v * LANES + lane] if real else row
            labels[v, lane] = UNLABELLED if real else PADDING
            for i in range(values.shape[1]):
                packed[v, i, lane] = values[row, i]


def _pack_rows(
    values: np.ndarray, source: np.ndarray, codes: np.ndarray, starts: np.ndarray
) -> Packed:
    vectors = len(source) // LANES
    packed = np.empty((vectors, values.shape[1], LANES))
    labels = np.empty((vectors, LANES))
    _pack(tcdf.as_doubles(values), source, packed, labels)
    return Packed(packed, labels, codes, starts)


def _complete_pieces(values: np.ndarray, size: int) -> Iterator[Piece]:
    codes = np.full((1, values.shape[1]), float(OBSERVED))
    for at in range(0, len(values), size):
        n = min(size, len(values) - at)
        source = np.arange(math.ceil(n / LANES) * LANES)
        source[n:] = -1
        starts = np.array([0, len(source) // LANES])
        packed = _pack_rows(values[at : at + n], source, codes, starts)
        yield Piece(packed, rows=slice(at, at + n), lanes=slice(n), n_censored=0)


def _mixed_piece(values: np.ndarray, codes: np.ndarray, rows: np.ndarray, new: np.ndarray) -> Piece:
    """Pack sorted `rows`, of which those marked `new` differ in pattern from the one before."""
    first = np.r_[0, np.flatnonzero(new[1:]) + 1]
    sizes = np.diff(first, append=len(rows))
    starts = np.r_[0, np.cumsum((sizes + LANES - 1) // LANES)]
    lanes = np.arange(len(rows)) + np.repeat(starts[:-1] * LANES - first, sizes)
    source = np.full(starts[-1] * LANES, -1)
    source[lanes] = np.arange(len(rows))
    patterns = np.ascontiguousarray(codes[rows[first]], float)
    packed = _pack_rows(values[rows], source, patterns, starts)
    return Piece(packed, rows, lanes, n_censored=int((patterns[0] > OBSERVED).sum()))


def _sort_by_pattern(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sort rows by their number of censored cells, then of observed cells, and then by pattern.

    Returns the order, and in that order the two numbers and whether a row begins a new pattern.
    """
    columns = np.ascontiguousarray(codes.T)
    observed = (columns == OBSERVED).sum(0, np.uint16)
    censored = (columns > OBSERVED).sum(0, np.uint16)
    order = np.lexsort((*columns, observed, censored))
    columns = columns.take(order, 1)
    new = np.r_[True, (columns[:, 1:] != columns[:, :-1]).any(0)]
    return order, observed[order].astype(int), censored[order].astype(int), new


def cut(
    values: np.ndarray,
    codes: np.ndarray | None,
    shape: tuple[int, ...],
    n_points: int,
    most_rows: int = MOST_ROWS,
    same_observed: bool = False,
) -> Iterator[Piece]:
    """Yield all rows in pieces, for components whose Deltas are stacked in `shape` (g, p, q).

    With `same_observed`, a piece's rows have the same number of observed cells too.
    """
    g, p, q = shape
    n = len(values)
    budget = PIECE_SECONDS / g
    if codes is None or not n:
        size = min(most_rows, math.ceil(budget / pair_seconds(p, q, n_points)))
        yield from _complete_pieces(values, size)
        return
    order, observed, censored, new = _sort_by_pattern(codes)
    check_censored(censored[-1], q)
    by_censored = np.array([pair_seconds(p, k + q, n_points) for k in range(censored[-1] + 1)])
    elapsed = np.cumsum(by_censored[censored] + pattern_seconds(p) * new)
    kinds = censored * (p + 1) + observed * same_observed  # a piece's rows are all of one kind
    at = 0
    while at < n:
        end_of_time = int(np.searchsorted(elapsed, elapsed[at] + budget, "right"))
        end_of_kind = int(np.searchsorted(kinds, kinds[at], "right"))
        stop = min(at + most_rows, end_of_time, end_of_kind)
        yield _mixed_piece(values, codes, order[at:stop], new[at:stop])
        at = stop
