"""The E-step on one task: a piece of rows, or complete rows whose pairs are pruned."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_skewt import tcdf
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.units import Units
from pymc_skewt.density import NEGLIGIBLE, OBSERVED, Components, Limits, classify
from pymc_skewt.density.context import Effects, PackedContext, gather, place, unpack_context
from pymc_skewt.density.evaluation import TERMS_ONLY, evaluate, label_rows
from pymc_skewt.density.pieces import Piece, cut
from pymc_skewt.density.pruning import Pruner, pruned_rows, pruned_totals
from pymc_skewt.density.sums import Sums, accumulate, evaluate_and_accumulate, no_totals, unpack
from pymc_skewt.em.approximations import add_monte_carlo_moments, add_sequential_moments
from pymc_skewt.tcdf.block import SEQUENTIAL

METHODS = ("exact", "sequential", "monte_carlo")


@dataclass(frozen=True)
class EStep:
    """How the E-step gets its moments."""

    method: str = "exact"
    n_points: int = 0
    draws: int = 0
    seed: tuple[int, ...] = ()
    #: The exact method may ignore a component with less than this times a row's largest share.
    negligible: float = NEGLIGIBLE
    #: From this dimension on, the exact method takes the sequential approximation of the t-CDF,
    #: and that approximation's own derivatives. It is for screening starts.
    rough_from: int = tcdf.MAX_DIM + 1
    #: Each component's class, or -1 for none. A labelled row is shared among its class's
    #: components. By default a label names one component.
    class_of: tuple[int, ...] | None = None


class Table(NamedTuple):
    """Standardised rows that count, with the codes of their cells."""

    rows: Chunk
    codes: np.ndarray | None


class PieceTask(NamedTuple):
    """A piece, its rows' weights, and a number that no other piece of the source has."""

    piece: Piece
    weights: np.ndarray
    number: int
    context: PackedContext | None = None


#: A `Chunk` holds complete rows, for a pruner.
Task = PieceTask | Chunk


def make_table(chunk: Chunk, units: Units, limits: Limits | None) -> Table:
    """Classify and standardise a chunk. Empty rows, and rows of no weight, are dropped."""
    values, codes = classify(chunk.values, limits)
    chunk = chunk._replace(values=units.standardise(values))
    weights = chunk.weights if codes is None else chunk.counted
    if weights is None or weights.all():
        return Table(chunk, codes)
    kept = weights > 0
    return Table(chunk.take(kept, chunk.start), None if codes is None else codes[kept])


def _row_weights(rows: Chunk) -> np.ndarray:
    return np.ones(len(rows.values)) if rows.weights is None else rows.weights


def piece_tasks(
    table: Table, most_rows: int, shape: tuple[int, ...], n_points: int
) -> Iterator[Task]:
    """Cut a table into pieces, for components whose Deltas are stacked in `shape`."""
    rows, codes = table
    weights = _row_weights(rows)
    number = rows.start
    for piece in cut(rows.values, codes, shape, n_points, most_rows):
        lane_weights = piece.spread(weights, 0.0)
        context = rows.context and PackedContext.of(piece, rows.context)
        yield PieceTask(label_rows(piece, rows.labels), lane_weights, number, context)
        number += int(np.count_nonzero(lane_weights))


def pruned_tasks(
    table: Table, most_rows: int, shape: tuple[int, ...], n_points: int
) -> Iterator[Task]:
    """Yield a table's complete rows in chunks of equal size, and its other rows in pieces."""
    rows, codes = table
    if codes is not None:
        complete = (codes == OBSERVED).all(axis=1)
        others = Table(rows.take(~complete, rows.start), codes[~complete])
        yield from piece_tasks(others, most_rows, shape, n_points)
        rows = rows.take(complete)
    n = len(rows.values)
    count = math.ceil(n / pruned_rows(shape))
    for index in range(count):
        yield rows.take(slice(n * index // count, n * (index + 1) // count))


def add_up(parts: Iterable[np.ndarray | None]) -> np.ndarray | None:
    """Add in the order given, so that the result does not depend on who computed what."""
    total = None
    for part in parts:
        if part is None:
            continue
        if total is None:
            total = part.copy()
        else:
            total += part
    return total


class Model(NamedTuple):
    """What a task is evaluated under."""

    components: Components
    effects: Effects | None
    pruner: Pruner | None

    def unpack(self, totals: np.ndarray) -> Sums:
        """Name the parts of what `task_totals` returns, or of a sum of its results."""
        if self.effects is None:
            return unpack(totals, self.components)
        layout = no_totals(self.components)
        sums = unpack(totals[: layout.size].reshape(layout.shape), self.components)
        context = unpack_context(totals[layout.size :], self.components, self.effects)
        return sums._replace(context=context)


def task_totals(model: Model, options: EStep, task: Task) -> np.ndarray:
    """Return a task's totals."""
    if isinstance(task, PieceTask):
        return _piece_totals(model, options, task)
    components, _, pruner = model
    assert pruner is not None
    weights = _row_weights(task)
    return pruned_totals(task.values, weights, task.labels, components, pruner, options.negligible)


def _piece_totals(model: Model, options: EStep, task: PieceTask) -> np.ndarray:
    piece, weights, _, context = task
    components, effects, _ = model
    dimension = piece.n_censored + components.delta.shape[2]
    sequential = options.method == "sequential" and dimension > 1
    monte_carlo = options.method == "monte_carlo" and dimension > 0
    method = SEQUENTIAL if dimension >= options.rough_from else tcdf.PATHWISE
    if sequential or monte_carlo:
        method = TERMS_ONLY
    settings = method, options.n_points, options.negligible
    if method != TERMS_ONLY and effects is None:
        return evaluate_and_accumulate(piece, weights, components, *settings, options.class_of)

    by_row = context and effects and place(context, components, effects, derivatives=True)
    found = evaluate(piece, components, *settings, True, options.class_of, by_row)
    if sequential:
        add_sequential_moments(piece, found)
    elif monte_carlo:
        rng = np.random.default_rng([*options.seed, task.number])
        add_monte_carlo_moments(piece, found, options.n_points, options.draws, rng)
    totals = accumulate(piece, weights, components, found)
    if context is None or effects is None:
        return totals
    return np.concatenate([totals.ravel(), gather(context, weights, components, effects, found)])
