"""Choose the kind of `Source` that suits the user's data."""

from typing import Any

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.tables import read_labels, read_table, read_weights
from pymc_skewt.data.workers import Workers


def is_lazy(value: Any) -> bool:
    """Tell whether this is a Dask collection, without importing Dask."""
    return type(value).__module__.split(".")[0] in ("dask", "dask_expr")


def open_source(
    X: Any,
    sample_weight: Any = None,
    workers: Workers | None = None,
    reused: bool = False,
    labels: Any = None,
    n_labels: int = 0,
) -> Source:
    """Wrap data without copying it. `reused` says that there will be many passes over it."""
    if is_lazy(X):
        from pymc_skewt.data.dask_source import OnDask

        if labels is not None and not is_lazy(labels):
            labels = read_labels(labels, None, n_labels)[0]
        if isinstance(sample_weight, str):
            read_weights(sample_weight, 1)  # refuses it
        given = {"sample_weight": sample_weight, "labels": labels}
        extras = {name: value for name, value in given.items() if value is not None}
        return OnDask(X, extras, n_labels, reused)
    table = read_table(X)
    n = len(table.values)
    known = None if labels is None else read_labels(labels, n, n_labels)[0]
    rows = Chunk(table.values, read_weights(sample_weight, n), known)
    return InMemory(rows, workers or Workers(), table.names)
