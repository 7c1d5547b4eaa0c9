"""A `Source` over a Dask array or data frame. Only sums and a bounded sample leave the blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory, Result
from pymc_skewt.data.tables import read_table
from pymc_skewt.data.workers import Workers


def _read_block(block: Any, n_features: int) -> np.ndarray:
    return read_table(block).values if len(block) else np.empty((0, n_features))


def _read_weights(block: Any) -> np.ndarray:
    weights = np.asarray(block, dtype=float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative. Use 0 to leave a row out.")
    return weights


def _map_block(
    function: Callable[[Chunk], Result],
    size: int,
    offset: int,
    values: np.ndarray,
    weights: np.ndarray | None,
) -> list[Result]:
    return list(InMemory(Chunk(values, weights, None, offset), Workers(1)).map(function, size))


def _rowwise_block(
    function: Callable[..., np.ndarray], size: int, values: np.ndarray
) -> np.ndarray:
    return InMemory(Chunk(values), Workers(1)).rowwise(function, size)


def _as_array(collection: Any) -> Any:
    """Return a Dask array with known chunks."""
    if hasattr(collection, "to_dask_array"):
        return collection.to_dask_array(lengths=True)
    array = da.asarray(collection)
    return array.copy().compute_chunk_sizes() if np.isnan(array.size) else array


def _has_cluster() -> bool:
    try:
        from distributed import default_client

        default_client()
    except (ImportError, ValueError):
        return False
    return True


class OnDask:
    """Blocks of rows, wherever the scheduler keeps them.

    With `reused`, the converted blocks stay on the workers of a distributed cluster, which
    recomputes those of a worker that dies.
    """

    def __init__(self, X: Any, sample_weight: Any = None, reused: bool = False) -> None:
        self.names: tuple[str, ...] | None = None
        if isinstance(X, da.Array):
            if X.ndim != 2:
                raise ValueError(f"X must have shape (rows, columns), got {X.shape}. Reshape it.")
            X = _as_array(X).rechunk({1: -1})
            blocks, lengths = X.to_delayed().ravel(), X.chunks[0]
        else:
            X = X.to_frame() if X.ndim == 1 else X
            self.names = read_table(X._meta.astype(float).reindex([0])).names
            blocks = X.to_delayed()
            lengths = dask.compute(*map(dask.delayed(len), blocks))
        self.n_rows, self.n_features = int(sum(lengths)), int(X.shape[1])
        if self.n_rows == 0 or self.n_features == 0:
            raise ValueError(f"X is empty, with shape {(self.n_rows, self.n_features)}.")
        self._lengths = [int(length) for length in lengths]
        self._blocks = [dask.delayed(_read_block)(block, self.n_features) for block in blocks]
        self._weights: list[Any] = [None] * len(lengths)
        if sample_weight is not None:
            weights = _as_array(sample_weight)
            if weights.shape not in ((), (self.n_rows,)):
                raise ValueError(
                    f"sample_weight has shape {weights.shape}, expected {(self.n_rows,)}: give "
                    "one weight for each row of X."
                )
            weights = da.broadcast_to(weights, (self.n_rows,))
            ends = np.cumsum(self._lengths).tolist()
            self._weights = [
                dask.delayed(_read_weights)(weights[end - length : end])
                for end, length in zip(ends, self._lengths, strict=True)
            ]
        if reused and _has_cluster():
            self._blocks, self._weights = dask.persist(self._blocks, self._weights)

    def _tasks(self, function: Callable[[Chunk], Result], size: int) -> list[Any]:
        offsets = np.cumsum([0, *self._lengths[:-1]]).tolist()
        return [
            dask.delayed(partial(_map_block, function, size, offset), name="skewt-map")(*block)
            for offset, *block in zip(offsets, self._blocks, self._weights, strict=True)
        ]

    def map(self, function: Callable[[Chunk], Result], size: int) -> list[Result]:
        """Apply a function to chunks of at most `size` rows, in order."""
        return [result for block in dask.compute(*self._tasks(function, size)) for result in block]

    def reduce(self, function: Callable[[Chunk], Result], add_up: Any, size: int) -> Result:
        """Add up what `map` would return."""
        return add_up(dask.compute(*map(dask.delayed(add_up), self._tasks(function, size))))

    def rowwise(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
        """Return a lazy Dask array of a function's results for each row."""
        empty = function(np.empty((0, self.n_features)))
        task = dask.delayed(partial(_rowwise_block, function, size))
        parts = [
            da.from_delayed(task(block), (length, *empty.shape[1:]), empty.dtype)
            for block, length in zip(self._blocks, self._lengths, strict=True)
        ]
        return da.concatenate(parts)
