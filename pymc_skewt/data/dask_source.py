"""A `Source` over a Dask array or data frame. Only sums and a bounded sample leave the blocks.

A shuffle (`set_index`, `sort_values`, `merge`) puts a partition's rows in another order each time
that it is computed. So whatever belongs to those rows must go through the same shuffle as they do.
"""

import re
import uuid
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.highlevelgraph import HighLevelGraph

from pymc_skewt.data.context import Coding
from pymc_skewt.data.labels import read_labels, read_weights
from pymc_skewt.data.sources import Chunk, InMemory, Result, Rowwise
from pymc_skewt.data.tables import Header, read_table
from pymc_skewt.data.workers import Workers

# The tasks of the shuffles whose order depends on timing.
_SHUFFLE_TASK = re.compile("zpartd|shuffle-transfer|hash-join-transfer")
# Each call is its own task, whatever `delayed_pure` says: the functions hold changing parameters.
_task = partial(dask.delayed, pure=False)


def _is_frame(value: Any) -> bool:
    return dask.is_dask_collection(value) and hasattr(value, "map_partitions")


def _is_series(value: Any) -> bool:
    return _is_frame(value) and value.ndim == 1


def _is_scalar(value: Any) -> bool:
    return not dask.is_dask_collection(value) and np.ndim(value) == 0


def shuffles_of(value: Any) -> set[str]:
    """Return the tasks behind a collection that order its rows anew each time."""
    if not dask.is_dask_collection(value):
        return set()
    keys = (value.optimize() if _is_frame(value) else value).__dask_graph__()
    return {name for name in map(str, keys) if _SHUFFLE_TASK.search(name)}


class _Reader(NamedTuple):
    """Converts the blocks of a collection that has these columns."""

    columns: list[Any]
    coding: Coding | None

    def in_order(self, block: Any) -> Any:
        if not isinstance(block, pd.DataFrame) or list(block.columns) == self.columns:
            return block
        if len(block.columns) != len(self.columns) or set(block.columns) != set(self.columns):
            raise ValueError(
                f"A partition of X has the columns {list(block.columns)}, but X has "
                f"{self.columns}. Give all of its files the same header."
            )
        return block[self.columns]

    def read(self, block: Any) -> Chunk:
        block = (
            self.in_order(block) if len(block) else pd.DataFrame(columns=self.columns, dtype=float)
        )
        context = None
        if self.coding is not None:
            block, context = self.coding.split(block)
        values = read_table(block).values if len(block) else np.empty(block.shape)
        return Chunk(values, context=context)


def _read_chunk(block: Any, reader: _Reader, start: int, g: int, extras: dict) -> Chunk:
    """Convert a block. An extra that is a string names the column that holds it."""
    joined = {name: value for name, value in extras.items() if isinstance(value, str)}
    if joined:
        extras = {name: block[column] for name, column in joined.items()}
        block = block.drop(columns=list(joined.values()))
    rows = reader.read(block)
    values = rows.values
    weights = None
    labels = None
    if len(values) and "sample_weight" in extras:
        weights = read_weights(extras["sample_weight"], len(values), whole=False)
    if len(values) and "labels" in extras:
        labels, _ = read_labels(extras["labels"], len(values), g, names=False)
    return rows._replace(weights=weights, labels=labels, start=start)


def _map_block(function: Callable[[Chunk], Result], size: int, rows: Chunk) -> list[Result]:
    return list(InMemory(rows, Workers(1)).map(function, size))


def _rowwise_block(function: Rowwise, size: int, reader: _Reader, cells: bool, block: Any) -> Any:
    result = InMemory(reader.read(block), Workers(1)).rowwise(function, size)
    if not cells or reader.coding is None:
        return result
    return reader.coding.with_modelled(reader.in_order(block), result)


def _rowwise_partition(rowwise: Callable, columns: Any, block: pd.DataFrame) -> Any:
    result = rowwise(block)
    if isinstance(result, pd.DataFrame):
        return result
    if result.ndim == 1:
        return pd.Series(result, block.index)
    return pd.DataFrame(result, block.index, columns)


def _as_array(collection: Any) -> Any:
    """Return a Dask array with known chunks."""
    if _is_frame(collection):
        return collection.to_dask_array(lengths=True)
    array = da.asarray(collection)
    return array.copy().compute_chunk_sizes() if np.isnan(array.size) else array


def _stack(parts: list[Any], lengths: list[int], empty: np.ndarray) -> da.Array:
    """Return delayed blocks of rows as one array. `da.concatenate` would drop the empty ones."""
    name = f"skewt-rows-{uuid.uuid4().hex}"
    other_axes = empty.shape[1:]
    layer: dict[Any, Any] = {
        (name, i, *[0] * len(other_axes)): part.key for i, part in enumerate(parts)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=parts)
    chunks = (tuple(lengths), *((length,) for length in other_axes))
    return da.Array(graph, name, chunks, meta=empty)


def _has_cluster() -> bool:
    try:
        from distributed import default_client

        default_client()
    except (ImportError, ValueError):
        return False
    return True


class OnDask:
    """Blocks of rows, wherever the scheduler keeps them.

    `extras` holds sample_weight and labels, if they are given; labels are below `g`. With `reused`,
    the converted blocks stay on the workers of a distributed cluster, which recomputes those of a
    worker that dies.
    """

    def __init__(
        self, X: Any, extras: dict[str, Any], g: int, reused: bool, coding: Coding | None = None
    ) -> None:
        self.names: tuple[str, ...] | None = None
        if _is_frame(X):
            X = X.to_frame() if X.ndim == 1 else X
            self._columns = list(X.columns)
            self.names = read_table(pd.DataFrame(0.0, [0], X.columns)).names
        elif X.ndim == 2:
            X = _as_array(X).rechunk({1: -1})
            self._columns = list(range(X.shape[1]))
        else:
            raise ValueError(f"X must have shape (rows, columns), got {X.shape}. Reshape it.")
        self.n_features = len(self._columns)
        self._reader = _Reader(self._columns, coding)
        if coding is not None:
            whole = coding.names_of(Header(self.n_features, self.names))
            self.names = tuple(name for name in whole if name not in coding.given)
            self.n_features = len(self.names)
        self._X = X
        self._g = g
        self._reused = reused
        self._shuffles = shuffles_of(X)
        self._extras = extras
        self._joined = self._join()

    def _join(self) -> Any:
        """Return X, with the extras as columns if that is what keeps them on their rows.

        Such an extra is replaced in `_extras` by its column's name.
        """
        joined = self._X
        for name, value in self._extras.items():
            shuffles = shuffles_of(value)
            if not (shuffles or self._shuffles):
                continue  # the rows of both keep their order
            if not _is_frame(joined):
                matched = _is_scalar(value) or (shuffles == self._shuffles and not _is_frame(value))
            elif _is_scalar(value) or _is_series(value):
                column = f"{name} (pymc-skewt)"
                joined = joined.assign(**{column: value})
                self._extras[name] = column
                # If the two come from one shuffled frame, joining them adds no shuffle to either.
                same_shuffles = len(shuffles_of(joined)) == len(self._shuffles) == len(shuffles)
                matched = _is_scalar(value) or same_shuffles
            else:
                matched = False
            if not matched:
                raise ValueError(
                    f"X's rows cannot be matched with {name}: a Dask shuffle (set_index, "
                    "sort_values, merge) orders them anew each time. Take both from the columns "
                    "of one shuffled frame, or call persist() on that frame first."
                )
        return joined

    @cached_property
    def _parts(self) -> tuple[list[Any], list[int]]:
        """The blocks as they are given, and their lengths."""
        X = self._joined
        if self._shuffles and _is_frame(X) and _has_cluster():
            X = X.persist()  # a cluster cannot run one shuffle twice in quick succession
        if _is_frame(X):
            blocks = list(X.to_delayed())
            lengths = dask.compute(*map(_task(len), blocks))
        else:
            blocks = list(X.to_delayed().ravel())
            lengths = X.chunks[0]
        if sum(lengths) == 0 or self.n_features == 0:
            raise ValueError(f"X is empty, with shape {(sum(lengths), self.n_features)}.")
        return blocks, [int(length) for length in lengths]

    @property
    def n_rows(self) -> int:
        """The number of rows, which a frame must be read to find."""
        _, lengths = self._parts
        return sum(lengths)

    def _for_each_row(self, name: str, value: Any) -> Any:
        """Return an extra as a Dask array with an entry for each row, unless it names a column."""
        if isinstance(value, str):
            return value
        array = _as_array(value)
        if array.shape not in ((), (self.n_rows,)):
            raise ValueError(
                f"{name} has shape {array.shape}, expected {(self.n_rows,)}: give one for each "
                "row of X."
            )
        return da.broadcast_to(array, (self.n_rows,))

    @cached_property
    def _chunks(self) -> list[Any]:
        blocks, lengths = self._parts
        extras = {name: self._for_each_row(name, value) for name, value in self._extras.items()}
        chunks = []
        start = 0
        for block, length in zip(blocks, lengths, strict=True):
            rows = slice(start, start + length)
            own = {name: v if isinstance(v, str) else v[rows] for name, v in extras.items()}
            chunks.append(_task(_read_chunk)(block, self._reader, start, self._g, own))
            start += length
        return list(dask.persist(*chunks)) if self._reused and _has_cluster() else chunks

    def _tasks(self, function: Callable[[Chunk], Result], size: int) -> list[Any]:
        return list(map(_task(partial(_map_block, function, size)), self._chunks))

    def map(self, function: Callable[[Chunk], Result], size: int) -> list[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""
        return [result for block in dask.compute(*self._tasks(function, size)) for result in block]

    def reduce(
        self,
        function: Callable[[Chunk], Result],
        combine: Callable[[Iterable[Result]], Result],
        size: int,
    ) -> Result:
        """Combine what `map` would return, first within each block."""
        return combine(dask.compute(*map(_task(combine), self._tasks(function, size))))

    def rowwise(self, function: Rowwise, size: int, cells: bool = False) -> Any:
        """Return a function's results for each row, lazily and in X's partitions.

        They are an array, unless X is a frame and they are its `cells`, or its order is not
        repeatable. Then they are a Series or a frame, which `assign` matches with the rows.
        """
        apply = partial(_rowwise_block, function, size, self._reader, cells)
        if _is_frame(self._X) and (cells or self._shuffles):
            import dask.dataframe as dd  # it needs pyarrow, which arrays do not

            task = partial(_rowwise_partition, apply, self._columns if cells else None)
            meta = task(dd.utils.make_meta(self._X))
            return self._X.map_partitions(task, meta=meta, enforce_metadata=False)
        blocks, lengths = self._parts
        empty = apply(np.empty((0, len(self._columns))))
        return _stack(list(map(_task(apply), blocks)), lengths, empty)
