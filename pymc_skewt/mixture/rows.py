"""Data in chunks, so that working memory is bounded and any number of threads agree."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from .estep import Recipe, add_up, e_step, make_pieces
from .parameters import Parameters, Units
from .sums import Sums
from .workers import Workers

Result = TypeVar("Result")
#: Takes a chunk's values, its sample weights or None, and the index of its first row.
ChunkFunction = Callable[[np.ndarray, np.ndarray | None, int], Result]

# Data up to this many cells are standardised once. Larger data are standardised chunk by chunk
# on every pass, and never copied.
_MOST_CELLS_KEPT = 1 << 22


class Source(Protocol):
    """Rows in the data's units, wherever they are held."""

    n_rows: int
    n_features: int
    names: tuple[str, ...] | None

    def map(self, function: ChunkFunction[Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

    def add_up(self, function: ChunkFunction[Sums | None], size: int) -> Sums | None:
        """Add up what `map` would return."""

    def rowwise(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
        """Return an array of a function's results for each row."""


class InMemory:
    """A `Source` over an array."""

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray | None,
        names: tuple[str, ...] | None,
        workers: Workers,
    ) -> None:
        self.values, self.weights, self.names, self.workers = values, weights, names, workers
        self.n_rows, self.n_features = values.shape

    def map(self, function: ChunkFunction[Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

        def task(start: int) -> Result:
            rows = slice(start, start + size)
            weights = None if self.weights is None else self.weights[rows]
            return function(self.values[rows], weights, start)

        return self.workers.map(task, range(0, self.n_rows, size))

    def add_up(self, function: ChunkFunction[Sums | None], size: int) -> Sums | None:
        """Add up what `map` would return."""
        return add_up(self.map(function, size))

    def rowwise(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
        """Return an array of a function's results for each row."""
        empty = function(self.values[:0])
        result = np.empty((self.n_rows, *empty.shape[1:]), empty.dtype)
        for start, part in self.map(lambda values, _, start: (start, function(values)), size):
            result[start : start + len(part)] = part
        return result


def _chunk_sums(
    units: Units,
    parameters: Parameters,
    recipe: Recipe,
    values: np.ndarray,
    weights: np.ndarray | None,
    start: int,
) -> Sums | None:
    return e_step(make_pieces(values, weights, units), start, parameters, recipe)


@dataclass
class Standardised:
    """A source as the E-step sees it."""

    source: Source
    units: Units
    chunk_rows: int
    total_weight: float

    def __post_init__(self) -> None:
        self._kept, source = None, self.source
        if isinstance(source, InMemory) and source.values.size <= _MOST_CELLS_KEPT:
            self._workers = source.workers
            self._kept = list(
                source.map(
                    lambda values, weights, start: (
                        make_pieces(values, weights, self.units),
                        start,
                    ),
                    self.chunk_rows,
                )
            )

    def sums(self, parameters: Parameters, recipe: Recipe) -> Sums:
        """Run the E-step over all rows."""
        if self._kept is None:
            function = partial(_chunk_sums, self.units, parameters, recipe)
            total = self.source.add_up(function, self.chunk_rows)
        else:
            total = add_up(
                self._workers.gather(lambda c: e_step(c[0], c[1], parameters, recipe), self._kept)
            )
        assert total is not None  # the data were checked to have rows
        return total
