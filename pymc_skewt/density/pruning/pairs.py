"""The density and the sums of complete rows, over the pairs that `bound` leaves standing.

Each component has a list of rows. They are packed in batches, and go through the same `evaluation`
and `sums` as any others, as a mixture of that one component. What stands depends on the row alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt import tcdf
from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, entry_point, inlined, separate
from pymc_skewt.compilation.products import CHAINS, products
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    aligned,
    broadcast,
    lane_flags,
    load,
    minimum,
    store,
    take,
    take_square,
    where,
)
from pymc_skewt.density.cells import OBSERVED
from pymc_skewt.density.evaluation import (
    COMPONENTS,
    Components,
    Evaluated,
    alike_rows,
    allows,
    complete_into,
)
from pymc_skewt.density.pieces import MOST_ROWS, PIECE_SECONDS, UNLABELLED, Packed, pair_seconds
from pymc_skewt.density.pullback import count_fields
from pymc_skewt.density.sums import LOG_LIKELIHOOD, accumulate_into, no_totals
from pymc_skewt.density.terms import Terms
from pymc_skewt.tcdf.elementary import exp, log, log1p

from .bound import Pruner

_BATCH_CELLS = 1 << 15  # a batch and its residuals stay in the processor's cache
_LARGEST_SQUARE = 1e280  # lowering a distance to this loosens the bound, and keeps it finite
# If every pair stood, a piece could take this many times as long as one of `pieces`.
_PATIENCE = 5
_IN_ORDER = np.arange(LANES)


class Pairs(NamedTuple):
    """For each of g components, a list of some of the n rows."""

    counts: np.ndarray  # (g,)
    rows: np.ndarray  # (g, n)
    log_joint: np.ndarray  # (g, n)


class Batch(NamedTuple):
    """Some rows under one component."""

    rows: Packed
    component: Components
    found: Evaluated


_INTEGERS, _MATRIX = types.int64[::1], types.float64[:, ::1]
_PRUNER = numba_type(Pruner, 2, 2, 1, 3, 2, 3, 3, 1, _INTEGERS)
_PAIRS = numba_type(Pairs, _INTEGERS, types.int64[:, ::1], 2)


@inlined
def _batch_rows(p: int) -> int:
    return max(_BATCH_CELLS // (p * LANES), CHAINS) * LANES


@inlined
def _pack(values: np.ndarray, rows: np.ndarray, first: int, cells: np.ndarray, at: int) -> None:
    """Copy LANES of `rows` to the p vectors from number `at` on. It needs p >= LANES."""
    p = values.shape[1]
    for block in range(0, p, LANES):
        column = min(block, p - LANES)
        take_square(values, column, p, rows, first, cells, at + column)


@compiled
def _evaluate_batch(
    values: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    components: Components,
    pruner: Pruner,
    k: int,
    derivatives: bool,
) -> Batch:
    """Pack these rows, and evaluate them under component k."""
    _, p, q = components.delta.shape
    vectors = (len(rows) + LANES - 1) // LANES
    own = slice(k, k + 1)
    packed = Packed(
        np.empty((vectors, p, LANES)),
        np.empty((vectors, LANES)),
        np.empty((1, p)),
        np.empty(2, np.int64),
    )
    packed.starts[0], packed.starts[1] = 0, vectors
    for i in range(p):
        packed.codes[0, i] = OBSERVED
    for v in range(vectors):
        store(packed.labels, v, take(labels, 0, 1, rows, v * LANES))
        _pack(values, rows, v * LANES, packed.values, v * p)

    weights, mu, scale, delta, nu = components
    component = Components(weights[own], mu[own], scale[own], delta[own], nu[own])
    terms = Terms(
        pruner.transform[own],
        pruner.conditional[own],
        np.empty(1),
        np.empty((vectors, p, LANES)),
        np.empty((vectors, q, LANES)),
        np.empty((vectors, LANES)),
        np.empty((vectors, LANES)),
    )
    slopes = np.empty((vectors * derivatives, count_fields(q), LANES))
    log_joint = np.empty((vectors, LANES))
    found = Evaluated(terms, log_joint, slopes, pruner.constants[own], alike_rows())
    complete_into(packed, component, pruner.classes[own], tcdf.PATHWISE, 0, 0.0, found)
    return Batch(packed, component, found)


@inlined
def _append(pairs: Pairs, k: int, row: int) -> None:
    pairs.rows[k, pairs.counts[k]] = row
    pairs.counts[k] += 1


@inlined
def _guess(
    values: np.ndarray, labels: np.ndarray, pruner: Pruner, cells: np.ndarray, pairs: Pairs
) -> None:
    """List each row under the component that it most likely belongs to, of those that it may."""
    n, p = values.shape
    g = len(pairs.counts)
    for first in range(0, n, LANES):
        rows = _IN_ORDER[: n - first]
        _pack(values[first:], rows, 0, cells, 0)
        label = take(labels, first, 1, rows, 0)
        highest = broadcast(-math.inf)
        best = broadcast(0.0)
        for block in range(0, g, CHAINS):
            scores = products(pruner.discriminants, block, g, cells, 0, 1, p)
            for chain in range(CHAINS):
                k = min(block + chain, g - 1)
                score = scores[chain] + pruner.intercepts[k]
                score = where(allows(label, pruner.classes[k]), score, -math.inf)
                best = where(score > highest, k, best)
                highest = where(score > highest, score, highest)
        store(cells, 0, best)
        for row in range(first, min(first + LANES, n)):
            _append(pairs, int(cells[row - first]), row)


@inlined
def _upper_bound(pruner: Pruner, nu: float, k: int, length: Real) -> Real:
    """Bound log(weight * density) for rows whose Mahalanobis distances are at least `length`."""
    square = minimum(_LARGEST_SQUARE, length * length)
    if nu == math.inf:
        return pruner.constants[k] - 0.5 * square
    p = pruner.centers.shape[1]
    return pruner.constants[k] - 0.5 * (nu + p) * log1p(square * (1.0 / nu))


@inlined
def _add_rivals(
    batch: Batch,
    rows: np.ndarray,
    pruner: Pruner,
    nu: np.ndarray,
    j: int,
    margin: float,
    pairs: Pairs,
) -> None:
    """List rows that were guessed to be j's under each other component that passes the bound."""
    cells = batch.rows.values
    g, p = pruner.centers.shape
    directions = pruner.directions[j]
    for v in range(len(cells)):
        floor = load(batch.found.log_joint, v) - margin
        label = load(batch.rows.labels, v)
        filled = (1 << min(LANES, len(rows) - v * LANES)) - 1
        for i in range(p):
            store(cells, v * p + i, load(cells, v * p + i) - pruner.centers[j, i])
        for block in range(0, g, CHAINS):
            shifts = products(directions, block, g, cells, v * p, 1, p)
            for k in range(block, min(block + CHAINS, g)):
                bound = _upper_bound(pruner, nu[k], k, pruner.separations[j, k] + shifts[k - block])
                allowed = filled & lane_flags(allows(label, pruner.classes[k]))
                standing = allowed & ~lane_flags(bound < floor)
                if standing and k != j:
                    for lane in range(LANES):
                        if standing >> lane & 1:
                            _append(pairs, k, rows[v * LANES + lane])


@separate(_MATRIX, types.float64[::1], COMPONENTS, _PRUNER, types.float64, _PAIRS)
def _find_pairs(
    values: np.ndarray,
    labels: np.ndarray,
    components: Components,
    pruner: Pruner,
    negligible: float,
    pairs: Pairs,
) -> None:
    """List and evaluate every pair that may have `negligible` times its row's best likelihood."""
    g, p = pruner.centers.shape
    margin = -math.log(negligible)
    size = _batch_rows(p)
    done, due = np.empty(g, np.int64), np.empty(g, np.int64)
    for k in range(g):
        pairs.counts[k] = due[k] = 0
    _guess(values, labels, pruner, aligned(p * LANES), pairs)
    for turn in range(2):  # the guesses, and then their rivals
        for k in range(g):
            done[k], due[k] = due[k], pairs.counts[k]
        for k in range(g):
            for first in range(done[k], due[k], size):
                rows = pairs.rows[k][first : min(first + size, due[k])]
                batch = _evaluate_batch(
                    values, labels, rows, components, pruner, k, np.bool_(False)
                )
                for at in range(len(rows)):
                    pairs.log_joint[k, first + at] = batch.found.log_joint[at // LANES, at % LANES]
                if turn == 0:
                    _add_rivals(batch, rows, pruner, components.nu, k, margin, pairs)


@compiled
def _make_pairs(g: int, n: int) -> Pairs:
    """Allocate for every pair. Only the memory of those that stand is ever touched."""
    return Pairs(np.empty(g, np.int64), np.empty((g, n), np.int64), np.empty((g, n)))


@inlined
def _weigh_pairs(
    pairs: Pairs, weights: np.ndarray, negligible: float, highest: np.ndarray, total: np.ndarray
) -> float:
    """Replace `log_joint` by weight times responsibility, and return the log-likelihood.

    Pairs that turn out to be negligible are dropped from the lists.
    """
    counts, rows, entries = pairs
    for row in range(len(weights)):
        highest[row] = -math.inf
        total[row] = 0.0
    for k in range(len(counts)):
        for at in range(counts[k]):
            highest[rows[k, at]] = max(highest[rows[k, at]], entries[k, at])
    for k in range(len(counts)):
        kept = 0
        for at in range(counts[k]):
            row = rows[k, at]
            share = exp(entries[k, at] - highest[row])
            total[row] += share
            rows[k, kept], entries[k, kept] = row, share
            kept += share >= negligible
        counts[k] = kept
    for k in range(len(counts)):
        for at in range(counts[k]):
            entries[k, at] *= weights[rows[k, at]] / total[rows[k, at]]
    log_likelihood = 0.0
    for row in range(len(weights)):
        log_density = highest[row] + log(total[row]) if total[row] > 0.0 else -math.inf
        log_likelihood += weights[row] * log_density
    return log_likelihood


@entry_point
def _accumulate(
    data: tuple, parameters: tuple, bound: tuple, negligible: float, totals: np.ndarray
) -> None:
    values, labels, weights = data
    components = Components(*parameters)
    pruner = Pruner(*bound)
    n, p = values.shape
    pairs = _make_pairs(len(totals), n)
    size = _batch_rows(p)
    _find_pairs(values, labels, components, pruner, negligible, pairs)
    log_likelihood = _weigh_pairs(pairs, weights, negligible, np.empty(n), np.empty(n))
    for k in range(len(totals)):
        for first in range(0, pairs.counts[k], size):
            rows = pairs.rows[k][first : min(first + size, pairs.counts[k])]
            batch = _evaluate_batch(values, labels, rows, components, pruner, k, np.bool_(True))
            masses = np.empty(batch.rows.labels.shape)
            for at in range(masses.size):
                mass = pairs.log_joint[k, first + at] if at < len(rows) else 0.0
                masses[at // LANES, at % LANES] = mass
            nu, own = batch.component.nu, totals[k : k + 1]
            accumulate_into(batch.rows, masses, nu, batch.found, own, np.empty(masses.shape))
        totals[k, LOG_LIKELIHOOD] = 0.0  # it was that of the one component
    totals[0, LOG_LIKELIHOOD] = log_likelihood


@entry_point
def _write_log_joint(
    data: tuple, parameters: tuple, bound: tuple, negligible: float, result: np.ndarray
) -> None:
    values, labels, places = data
    pairs = _make_pairs(len(result), len(values))
    _find_pairs(values, labels, Components(*parameters), Pruner(*bound), negligible, pairs)
    for k in range(len(result)):
        for at in range(pairs.counts[k]):
            result[k, places[pairs.rows[k, at]]] = pairs.log_joint[k, at]


def pruned_rows(shape: tuple[int, ...]) -> int:
    """Return the most rows to prune in one call, for Deltas stacked in `shape` (g, p, q)."""
    g, p, q = shape
    return min(MOST_ROWS, math.ceil(_PATIENCE * PIECE_SECONDS / (g * pair_seconds(p, q))))


def _as_labels(labels: np.ndarray | None, n: int) -> np.ndarray:
    if labels is None:
        return np.full(n, UNLABELLED, float)
    return np.maximum(labels, UNLABELLED, dtype=float)


def pruned_totals(
    values: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray | None,
    components: Components,
    pruner: Pruner,
    negligible: float,
) -> np.ndarray:
    """Return the totals of complete rows with positive weights, for `sums.unpack`."""
    totals = no_totals(components)
    labels = _as_labels(labels, len(values))
    data = tcdf.as_doubles(values), labels, tcdf.as_doubles(weights)
    _accumulate(data, components[:], pruner[:], float(negligible), totals)
    return totals


def write_pruned(
    values: np.ndarray,
    labels: np.ndarray | None,
    components: Components,
    pruner: Pruner,
    negligible: float,
    result: np.ndarray,
    places: np.ndarray,
) -> None:
    """Write log(weight * density) of the pairs that stand to result[component, places[row]]."""
    labels = _as_labels(labels, len(values))
    size = pruned_rows(components.delta.shape)
    for first in range(0, len(values), size):
        rows = slice(first, first + size)
        data = tcdf.as_doubles(values[rows]), labels[rows], places[rows]
        _write_log_joint(data, components[:], pruner[:], float(negligible), result)
