"""Choose the kind of `Source` that suits the user's data."""

from typing import Any

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.tables import read_table, read_weights
from pymc_skewt.data.workers import Workers


def open_source(X: Any, sample_weight: Any, workers: Workers, reused: bool = False) -> Source:
    """Wrap data without copying it. `reused` says that there will be many passes over it."""
    if type(X).__module__.split(".")[0] in ("dask", "dask_expr"):
        from pymc_skewt.data.dask_source import OnDask

        return OnDask(X, sample_weight, reused)
    table = read_table(X)
    weights = read_weights(sample_weight, len(table.values))
    return InMemory(Chunk(table.values, weights), workers, table.names)
