"""The E-step on one piece of rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_skewt import tcdf
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.units import Units
from pymc_skewt.density import NEGLIGIBLE, Components, Limits, classify
from pymc_skewt.density.evaluation import TERMS_ONLY, evaluate, label_rows
from pymc_skewt.density.pieces import Piece, cut
from pymc_skewt.density.sums import accumulate, evaluate_and_accumulate
from pymc_skewt.em.approximations import add_monte_carlo_moments, add_sequential_moments
from pymc_skewt.tcdf.block import SEQUENTIAL

METHODS = ("exact", "sequential", "monte_carlo")


@dataclass(frozen=True)
class Recipe:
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


class Table(NamedTuple):
    """Standardised rows that count, with the codes of their cells."""

    rows: Chunk
    codes: np.ndarray | None


class Task(NamedTuple):
    """A piece, its rows' weights, and a number that no other piece of the source has."""

    piece: Piece
    weights: np.ndarray
    number: int


def make_table(chunk: Chunk, units: Units, limits: Limits | None) -> Table:
    """Classify and standardise a chunk. Empty rows, and rows of no weight, are dropped."""
    values, codes = classify(chunk.values, limits)
    chunk = chunk._replace(values=units.standardise(values))
    weights = chunk.weights if codes is None else chunk.counted
    if weights is not None and not weights.all():
        kept = weights > 0
        chunk, codes = chunk.take(kept, chunk.start), None if codes is None else codes[kept]
    return Table(chunk, codes)


def make_tasks(
    table: Table, most_rows: int, shape: tuple[int, ...], n_points: int
) -> Iterator[Task]:
    """Cut a table into pieces, for components whose Deltas are stacked in `shape`."""
    values, weights, labels, index = table.rows
    weights = np.ones(len(values)) if weights is None else weights
    for piece in cut(values, table.codes, shape, n_points, most_rows):
        spread = piece.spread(weights, 0.0)
        yield Task(label_rows(piece, labels), spread, index)
        index += int(np.count_nonzero(spread))


def add_up(parts: Iterable[np.ndarray | None]) -> np.ndarray | None:
    """Add in the order given, so that the result does not depend on who computed what."""
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total + part
    return total


def e_step(components: Components, recipe: Recipe, task: Task) -> np.ndarray:
    """Return a task's totals, for `sums.unpack`."""
    piece, dimension = task.piece, task.piece.n_censored + components.delta.shape[2]
    if recipe.method == "sequential" and dimension > 1:
        found = evaluate(piece, components, TERMS_ONLY, 0, derivatives=True)
        add_sequential_moments(piece, found)
    elif recipe.method == "monte_carlo" and dimension > 0:
        found = evaluate(piece, components, TERMS_ONLY, 0, derivatives=True)
        rng = np.random.default_rng([*recipe.seed, task.number])
        add_monte_carlo_moments(piece, found, recipe.n_points, recipe.draws, rng)
    else:
        method = SEQUENTIAL if dimension >= recipe.rough_from else tcdf.PATHWISE
        options = method, recipe.n_points, recipe.negligible
        return evaluate_and_accumulate(piece, task.weights, components, *options)
    return accumulate(piece, task.weights, components, found)
