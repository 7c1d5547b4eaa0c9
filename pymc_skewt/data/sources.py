"""Data in chunks, so that working memory is bounded and any number of threads agree."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_skewt.data.workers import Workers

Result = TypeVar("Result")
Transform = Callable[[np.ndarray], np.ndarray]
#: Gives a result for each of some rows, from their values and their context.
Rowwise = Callable[[np.ndarray, "Context | None"], np.ndarray]

# A transformed table is copied up to this many cells, 32 MiB, and if it is no longer than a sample.
_MOST_CELLS_COPIED = 1 << 22
#: Starts are compared on at most this many rows, which are all that is ever taken from Dask.
SAMPLE_ROWS = 10_000


class Context(NamedTuple):
    """What some rows are conditioned on. The covariates are centred and whitened."""

    covariates: np.ndarray  # (n, k)
    weight_covariates: np.ndarray  # (n, m)
    groups: np.ndarray  # a number from 0 for each row, or -1 for a group that is not known

    def take(self, rows: slice | np.ndarray) -> "Context":
        """Return the context of some of the rows."""
        return Context(*(array[rows] for array in self))


class Chunk(NamedTuple):
    """Consecutive rows, with NaN in their missing cells."""

    values: np.ndarray
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None  # a number from 0 for each row, or -1 where it is unknown
    start: int = 0  # the index of the first row
    context: Context | None = None

    def take(self, rows: slice | np.ndarray, start: int = 0) -> "Chunk":
        """Return some of the rows."""
        return Chunk(
            values=np.asarray(self.values[rows]),
            weights=None if self.weights is None else self.weights[rows],
            labels=None if self.labels is None else self.labels[rows],
            start=start,
            context=self.context and self.context.take(rows),
        )

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        """Return the rows of several chunks of one source, in one."""

        def joined(parts: list[Any]) -> np.ndarray | None:
            return None if parts[0] is None else np.concatenate(parts)

        contexts = [chunk.context for chunk in chunks if chunk.context]
        fields = [np.concatenate(parts) for parts in zip(*contexts, strict=True)]
        return Chunk(
            values=np.concatenate([chunk.values for chunk in chunks]),
            weights=joined([chunk.weights for chunk in chunks]),
            labels=joined([chunk.labels for chunk in chunks]),
            context=Context(*fields) if fields else None,
        )

    @property
    def keys(self) -> np.ndarray:
        """All that tells rows apart, as one matrix to sort them by."""
        known = [*(self.context or ()), *([] if self.labels is None else [self.labels])]
        return np.column_stack([np.where(np.isnan(self.values), np.inf, self.values), *known])

    @property
    def counted(self) -> np.ndarray:
        """Each row's weight, or zero for a row with no observed cell."""
        observed = ~np.isnan(self.values[:, 0])
        doubtful = np.flatnonzero(~observed)  # only these rows need a look at their other cells
        observed[doubtful] = ~np.isnan(self.values[doubtful]).all(1)
        return observed * (1.0 if self.weights is None else self.weights)


class Source(Protocol):
    """Rows in the data's units, wherever they are held."""

    n_features: int
    names: tuple[str, ...] | None

    @property
    def n_rows(self) -> int:
        """The number of rows."""

    def map(self, function: Callable[[Chunk], Result], size: int) -> Iterable[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        """Combine what `map` would return. `combine` must accept its own results."""

    def rowwise(self, function: Rowwise, size: int, cells: bool = False) -> Any:
        """Return a function's results for each row. With `cells`, they have X's columns."""


class InMemory:
    """A `Source` over an array."""

    def __init__(self, rows: Chunk, workers: Workers, names: tuple[str, ...] | None = None) -> None:
        self.rows = rows
        self.workers = workers
        self.names = names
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

    def rowwise(self, function: Rowwise, size: int, cells: bool = False) -> np.ndarray:
        """Return an array of a function's results for each row."""

        def apply(chunk: Chunk) -> tuple[int, np.ndarray]:
            return chunk.start - self.rows.start, function(chunk.values, chunk.context)

        _, empty = apply(self.rows.take(slice(0)))
        result = np.empty((self.n_rows, *empty.shape[1:]), empty.dtype)
        for start, part in self.map(apply, size):
            result[start : start + len(part)] = part
        return result


def _on_transformed(
    transform: Rowwise, labelled: bool, function: Callable[[Chunk], Result], rows: Chunk
) -> Result:
    labels = rows.labels if labelled else None
    return function(rows._replace(values=transform(rows.values, rows.context), labels=labels))


def _composed(
    transform: Rowwise, function: Rowwise, values: np.ndarray, context: Context | None
) -> np.ndarray:
    return function(transform(values, context), context)


def _of_values(transform: Transform, values: np.ndarray, context: Context | None) -> np.ndarray:
    return transform(values)


def _covariates(columns: list[int], values: np.ndarray, context: Context | None) -> np.ndarray:
    assert context is not None
    return np.hstack([context.covariates, context.weight_covariates])[:, columns]


class _Transformed:
    """A `Source` that applies a function to each chunk of another, as the chunk is used."""

    def __init__(
        self,
        source: Source,
        transform: Rowwise,
        n_features: int,
        names: tuple[str, ...] | None,
        labelled: bool = True,
    ) -> None:
        self._source = source
        self._transform = transform
        self._on_chunk = partial(_on_transformed, transform, labelled)
        self.names = names
        self.n_features = n_features

    @property
    def n_rows(self) -> int:
        return self._source.n_rows

    def map(self, function: Callable[[Chunk], Result], size: int) -> Iterable[Result]:
        return self._source.map(partial(self._on_chunk, function), size)

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        return self._source.reduce(partial(self._on_chunk, function), combine, size)

    def rowwise(self, function: Rowwise, size: int, cells: bool = False) -> Any:
        return self._source.rowwise(partial(_composed, self._transform, function), size, cells)


def transformed(source: Source, transform: Transform, names: tuple[str, ...] | None) -> Source:
    """Return the same rows with a function applied to their values. No large table is copied."""
    if isinstance(source, InMemory) and (
        source.n_rows <= SAMPLE_ROWS or source.rows.values.size <= _MOST_CELLS_COPIED
    ):
        rows = source.rows._replace(values=transform(source.rows.values))
        return InMemory(rows, source.workers, names)
    n_features = transform(np.empty((0, source.n_features))).shape[1]
    return _Transformed(source, partial(_of_values, transform), n_features, names)


def without_labels(source: Source) -> Source:
    """Return the same rows as if none had a label."""
    if isinstance(source, InMemory):
        return InMemory(source.rows._replace(labels=None), source.workers, source.names)
    unchanged = partial(_of_values, np.asarray)
    return _Transformed(source, unchanged, source.n_features, source.names, labelled=False)


def covariates_of(source: Source, columns: dict[str, int]) -> Source:
    """Return some covariates as a table. Those of the weights are numbered after the others."""
    chosen = partial(_covariates, list(columns.values()))
    return _Transformed(source, chosen, len(columns), tuple(columns))
