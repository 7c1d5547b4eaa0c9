"""Data in chunks, so that working memory is bounded and any number of threads agree."""

from collections.abc import Callable, Iterable, Sequence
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

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        """Return the rows of several chunks of one source, in one."""
        parts = zip(*(chunk[:3] for chunk in chunks), strict=True)
        values, weights, labels = (None if p[0] is None else np.concatenate(p) for p in parts)
        return Chunk(np.asarray(values), weights, labels)

    @property
    def counted(self) -> np.ndarray:
        """Each row's weight, or zero for a row with no observed cell."""
        observed = ~np.isnan(np.ascontiguousarray(self.values.T)).all(0)
        return observed * (1.0 if self.weights is None else self.weights)


class Source(Protocol):
    """Rows in the data's units, wherever they are held."""

    n_features: int
    names: tuple[str, ...] | None

    @property
    def n_rows(self) -> int:
        """The number of rows."""

    def transformed(self, function: Callable[[np.ndarray], np.ndarray]) -> "Source":
        """Return the same rows with a function applied to their values."""

    def map(self, function: Callable[[Chunk], Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        """Combine what `map` would return. `combine` must accept its own results."""

    def rowwise(
        self, function: Callable[[np.ndarray], np.ndarray], size: int, cells: bool = False
    ) -> Any:
        """Return a function's results for each row. With `cells`, they have X's columns."""


class InMemory:
    """A `Source` over an array."""

    def __init__(self, rows: Chunk, workers: Workers, names: tuple[str, ...] | None = None) -> None:
        self.rows, self.workers, self.names = rows, workers, names
        self.n_rows, self.n_features = rows.values.shape

    def transformed(self, function: Callable[[np.ndarray], np.ndarray]) -> "InMemory":
        """Return the same rows with a function applied to their values."""
        rows = self.rows._replace(values=function(self.rows.values))
        return InMemory(rows, self.workers, self.names)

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

    def rowwise(
        self, function: Callable[[np.ndarray], np.ndarray], size: int, cells: bool = False
    ) -> np.ndarray:
        """Return an array of a function's results for each row."""
        empty = function(self.rows.values[:0])
        result = np.empty((self.n_rows, *empty.shape[1:]), empty.dtype)
        for start, part in self.map(lambda chunk: (chunk.start, function(chunk.values)), size):
            result[start : start + len(part)] = part
        return result
