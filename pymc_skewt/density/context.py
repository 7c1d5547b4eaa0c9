"""Rows whose weights and locations are their own, by their covariates and their group.

    location      mu + coef x + shift[group]
    log weight    log w + weight_coef z + logit[group], less what makes a row's weights sum to 1

`place` writes these for the one evaluation, and `gather` sums what its pull-back leaves by row.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pymc_skewt.compilation.jit import compiled, entry_point, inlined
from pymc_skewt.compilation.simd import LANES, add_to, aligned, broadcast, lane_sum, load, store
from pymc_skewt.tcdf.elementary import exp

from .evaluation import ByRow, Components, Evaluated, make_by_row
from .pieces import Piece
from .pullback import SHARE
from .sums import ContextSums, normalise


class Context(Protocol):
    """What n rows are conditioned on."""

    @property
    def covariates(self) -> np.ndarray:
        """x, (n, k)."""

    @property
    def weight_covariates(self) -> np.ndarray:
        """z, (n, m)."""

    @property
    def groups(self) -> np.ndarray:
        """Each row's group from 0, or -1 for none."""


class PackedContext(NamedTuple):
    """The context of a piece's rows."""

    covariates: np.ndarray  # (V, k, LANES)
    weight_covariates: np.ndarray  # (V, m, LANES)
    groups: np.ndarray  # (V, LANES)

    @classmethod
    def of(cls, piece: Piece, context: Context) -> "PackedContext":
        """Take a piece's rows from the context of its table."""
        return cls(
            covariates=piece.pack(context.covariates),
            weight_covariates=piece.pack(context.weight_covariates),
            groups=piece.spread(context.groups, padding=-1).astype(np.int64),
        )


class Effects(NamedTuple):
    """What the context does to g components, as contiguous float64 arrays.

    There is one group more than the fit has. It has no effect, and is that of the rows in none.
    """

    coef: np.ndarray  # (g, p, k)
    weight_coef: np.ndarray  # (g, m)
    shifts: np.ndarray  # (s + 1, g, p)
    logits: np.ndarray  # (s + 1, g)

    @property
    def move_weights(self) -> bool:
        """Whether rows may differ in their weights."""
        return self.weight_coef.size > 0 or len(self.logits) > 1


@inlined
def _write_offsets(context: PackedContext, effects: Effects, offsets: np.ndarray) -> None:
    g, p, n_covariates = effects.coef.shape
    vectors = len(context.groups)
    for k in range(g):
        for v in range(vectors):
            at = k * vectors + v
            for i in range(p):
                offset = broadcast(0.0)
                for j in range(n_covariates):
                    offset += effects.coef[k, i, j] * load(context.covariates, v * n_covariates + j)
                store(offsets, at * p + i, offset)
            for lane in range(LANES if len(effects.shifts) > 1 else 0):
                shift = effects.shifts[context.groups[v, lane], k]
                for i in range(p):
                    offsets[at, i, lane] += shift[i]


@compiled
def _write_log_weights(
    context: PackedContext, effects: Effects, weights: np.ndarray, log_weights: np.ndarray
) -> None:
    """Write each row's log weights, less those of the components."""
    g, m = effects.weight_coef.shape
    vectors = len(context.groups)
    odds = np.empty((g * vectors, LANES))
    for k in range(g):
        common = np.log(weights[k])
        for v in range(vectors):
            at = k * vectors + v
            for lane in range(LANES):
                log_weights[at, lane] = effects.logits[context.groups[v, lane], k]
            for j in range(m):
                covariate = load(context.weight_covariates, v * m + j)
                add_to(log_weights, at, effects.weight_coef[k, j] * covariate)
            store(odds, at, load(log_weights, at) + common)
    log_totals = np.empty((vectors, LANES))
    normalise(odds, log_totals)
    for k in range(g):
        for v in range(vectors):
            add_to(log_weights, k * vectors + v, -1.0 * load(log_totals, v))


@compiled
def place_into(
    context: PackedContext, effects: Effects, weights: np.ndarray, by_row: ByRow
) -> None:
    """`place` for compiled callers."""
    _write_offsets(context, effects, by_row.offsets)
    if len(by_row.log_weights):
        _write_log_weights(context, effects, weights, by_row.log_weights)


@compiled
def _sum_by_covariate(
    covariates: np.ndarray, lines: np.ndarray, first: int, p: int, sums: np.ndarray
) -> None:
    """Add one component's lines times x to `sums`. Its vectors begin at number `first`."""
    vectors, n_covariates, _ = covariates.shape
    size = lines.shape[1]
    partial = aligned(sums.size * LANES)
    for at in range(sums.size):
        store(partial, at, broadcast(0.0))
    for v in range(vectors):
        start = (first + v) * size
        for j in range(n_covariates):
            x = load(covariates, v * n_covariates + j)
            for i in range(size):
                add_to(partial, i * n_covariates + j, load(lines, start + i) * x)
            weighted = load(lines, start + p) * x
            for i in range(n_covariates):
                other = load(covariates, v * n_covariates + i)
                add_to(partial, (size + i) * n_covariates + j, weighted * other)
    for i in range(len(sums)):
        for j in range(n_covariates):
            sums[i, j] += lane_sum(load(partial, i * n_covariates + j))


@inlined
def _sum_by_group(
    context: PackedContext, lines: np.ndarray, k: int, p: int, sums: np.ndarray
) -> None:
    """Add component k's lines to those of their rows' groups."""
    vectors, n_covariates, _ = context.covariates.shape
    size = lines.shape[1]
    for v in range(vectors):
        line = lines[k * vectors + v]
        for lane in range(LANES):
            own = sums[context.groups[v, lane], k]
            for i in range(size):
                own[i] += line[i, lane]
            for j in range(n_covariates):
                own[size + j] += line[p, lane] * context.covariates[v, j, lane]


@compiled
def _sum_weights(
    context: PackedContext,
    row_weights: np.ndarray,
    slopes: np.ndarray,
    log_weights: np.ndarray,
    k: int,
    log_weight: float,
    sums: ContextSums,
) -> None:
    """Add up component k's responsibilities, beside the weights that foretold them."""
    vectors, m, _ = context.weight_covariates.shape
    foretold = np.empty((vectors, LANES))
    for v in range(vectors):
        at = k * vectors + v
        store(foretold, v, exp(load(log_weights, at) + log_weight) * load(row_weights, v))
        for lane in range(LANES):
            group = context.groups[v, lane]
            sums.counts[group, k] += slopes[at, SHARE, lane]
            sums.expected[group, k] += foretold[v, lane]
    for j in range(m):
        score = broadcast(0.0)
        for v in range(vectors):
            share = load(slopes, (k * vectors + v) * slopes.shape[1] + SHARE)
            score += (share - load(foretold, v)) * load(context.weight_covariates, v * m + j)
        sums.d_weight_coef[k, j] += lane_sum(score)


@compiled
def gather_into(
    context: PackedContext,
    row_weights: np.ndarray,
    components: Components,
    slopes: np.ndarray,
    by_row: ByRow,
    sums: ContextSums,
) -> None:
    """`gather` for compiled callers. It adds to `sums`."""
    g, p = components.mu.shape
    for k in range(g):
        first = k * len(row_weights)
        _sum_by_covariate(context.covariates, by_row.lines, first, p, sums.by_covariate[k])
        if len(sums.lines) > 1:
            _sum_by_group(context, by_row.lines, k, p, sums.lines)
        if len(by_row.log_weights):
            log_weight = np.log(components.weights[k])
            _sum_weights(context, row_weights, slopes, by_row.log_weights, k, log_weight, sums)


@entry_point
def _place(context: tuple, effects: tuple, weights: np.ndarray, by_row: tuple) -> None:
    place_into(PackedContext(*context), Effects(*effects), weights, ByRow(*by_row))


@entry_point
def _gather(arrays: tuple, row_weights: np.ndarray, slopes: np.ndarray, sums: tuple) -> None:
    context, components, by_row = arrays
    gather_into(
        PackedContext(*context),
        row_weights,
        Components(*components),
        slopes,
        ByRow(*by_row),
        ContextSums(*sums),
    )


def place(
    context: PackedContext, components: Components, effects: Effects, derivatives: bool
) -> ByRow:
    """Return the offsets and log weights of a piece's rows."""
    g, p, q = components.delta.shape
    vectors = g * len(context.groups)
    by_row = make_by_row(vectors, p, q, True, effects.move_weights, derivatives)
    _place(context[:], effects[:], components.weights, by_row[:])
    return by_row


def _shapes_of_sums(components: Components, effects: Effects) -> list[tuple[int, ...]]:
    g, p, q = components.delta.shape
    k = effects.coef.shape[2]
    size = p + 1 + q + k
    by_group = effects.logits.shape
    return [(g, size, k), effects.weight_coef.shape, (*by_group, size), by_group, by_group]


def unpack_context(totals: np.ndarray, components: Components, effects: Effects) -> ContextSums:
    """Name the parts of what `gather` returns, or of a sum of its results. They are views."""
    parts = []
    start = 0
    for shape in _shapes_of_sums(components, effects):
        end = start + math.prod(shape)
        parts.append(totals[start:end].reshape(shape))
        start = end
    return ContextSums(*parts)


def gather(
    context: PackedContext,
    row_weights: np.ndarray,
    components: Components,
    effects: Effects,
    found: Evaluated,
) -> np.ndarray:
    """Return the totals of the context, as one flat array, for a piece that was accumulated."""
    totals = np.zeros(sum(map(math.prod, _shapes_of_sums(components, effects))))
    sums = unpack_context(totals, components, effects)
    _gather((context[:], components[:], found.by_row[:]), row_weights, found.slopes, sums[:])
    return totals
