"""Data in chunks, so that working memory is bounded and any number of threads agree."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_skewt.data.workers import Workers

Result = TypeVar("Result")


class Chunk(NamedTuple):
    """Consecutive rows, with NaN in their missing cells."""

    values: np.ndarray
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None  # a number from 0 for each row, or -1 where it is unknown
    start: int = 0  # the index of the first row

    def take(self, rows: slice | np.ndarray, start: int = 0) -> "Chunk":
        """Return some of the rows."""
        values, weights, labels = (None if part is None else part[rows] for part in self[:3])
        return Chunk(np.asarray(values), weights, labels, start)

    @property
    def counted(self) -> np.ndarray:
        """Each row's weight, or zero for a row with no observed cell."""
        observed = ~np.isnan(np.ascontiguousarray(self.values.T)).all(0)
        return observed * (1.0 if self.weights is None else self.weights)


class Source(Protocol):
    """Rows in the data's units, wherever they are held."""

    n_rows: int
    n_features: int
    names: tuple[str, ...] | None

    def map(self, function: Callable[[Chunk], Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        """Combine what `map` would return. `combine` must accept its own results."""

    def rowwise(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
        """Return an array of a function's results for each row."""


class InMemory:
    """A `Source` over an array."""

    def __init__(self, rows: Chunk, workers: Workers, names: tuple[str, ...] | None = None) -> None:
        self.rows, self.workers, self.names = rows, workers, names
        self.n_rows, self.n_features = rows.values.shape

    def map(self, function: Callable[[Chunk], Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

        def task(at: int) -> Result:
            return function(self.rows.take(slice(at, at + size), self.rows.start + at))

        return self.workers.map(task, range(0, self.n_rows, size))

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        """Combine what `map` would return."""
        return combine(self.map(function, size))

    def rowwise(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
        """Return an array of a function's results for each row."""
        empty = function(self.rows.values[:0])
        result = np.empty((self.n_rows, *empty.shape[1:]), empty.dtype)
        for start, part in self.map(lambda chunk: (chunk.start, function(chunk.values)), size):
            result[start : start + len(part)] = part
        return result
