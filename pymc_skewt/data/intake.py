"""Choose the kind of `Source` that suits the user's data."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_skewt.data.containers import is_lazy
from pymc_skewt.data.context import Coding, Roles, learn_coding, whitened
from pymc_skewt.data.labels import read_labels, read_weights
from pymc_skewt.data.screening import describe_wild_covariates
from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.tables import Header, read_table
from pymc_skewt.data.workers import Workers


def check_paired(X: Any, **others: Any) -> None:
    """Before X and values for its rows are gathered one by one, make sure that they line up."""
    given = {name: value for name, value in others.items() if value is not None}
    if given and any(map(is_lazy, (X, *given.values()))):
        from pymc_skewt.data.dask_source import shuffles_of

        if any(map(shuffles_of, (X, *given.values()))):
            raise ValueError(
                f"X's rows cannot be matched with {' and '.join(given)}: a Dask shuffle "
                "(set_index, sort_values, merge) orders them anew each time. Call compute() on "
                "the whole frame first."
            )


def _weights_beside_dask(sample_weight: Any) -> Any:
    """Check weights that are held in memory, before the number of X's rows is known."""
    shape = np.shape(sample_weight)
    weights = read_weights(sample_weight, shape[0] if shape else 1)
    assert weights is not None
    return weights if shape else weights[0]


def open_source(
    X: Any,
    sample_weight: Any = None,
    workers: Workers | None = None,
    reused: bool = False,
    labels: Any = None,
    n_labels: int = 0,
    check: Callable[[Header], None] | None = None,
    coding: Coding | None = None,
) -> Source:
    """Wrap data without copying it. `reused` says that there will be many passes over it.

    `check` is shown the columns before any cell is read. With a `coding`, the source has the
    modelled columns, and the others are its rows' context.
    """
    if is_lazy(X):
        from pymc_skewt.data.dask_source import OnDask

        if labels is not None and not is_lazy(labels):
            labels = read_labels(labels, None, n_labels)[0]
        if sample_weight is not None and not is_lazy(sample_weight):
            sample_weight = _weights_beside_dask(sample_weight)
        given = {"sample_weight": sample_weight, "labels": labels}
        extras = {name: value for name, value in given.items() if value is not None}
        source = OnDask(X, extras, g=n_labels, reused=reused, coding=coding)
        if check is not None:
            check(Header(n_features=source.n_features, names=source.names))
        return source
    check_paired(X, sample_weight=sample_weight, labels=labels)
    modelled, context = (X, None) if coding is None else coding.split(X)
    table = read_table(modelled, check=check)
    n_rows = len(table.values)
    rows = Chunk(
        values=table.values,
        weights=read_weights(sample_weight, n_rows),
        labels=None if labels is None else read_labels(labels, n_rows, n_labels)[0],
        context=context,
    )
    return InMemory(rows, workers or Workers(), table.names)


def open_for_fit(
    X: Any,
    roles: Roles,
    sample_weight: Any,
    workers: Workers,
    labels: Any = None,
    n_labels: int = 0,
    warn_of_wild: bool = True,
) -> tuple[Source, Coding | None]:
    """Wrap the data of a fit, and learn the coding of the columns that have a role."""
    coding = learn_coding(X, roles)
    if coding is not None:
        as_given = open_source(X, sample_weight, workers, coding=coding)
        coding = whitened(coding, as_given)
        if warn_of_wild and (message := describe_wild_covariates(as_given, coding)):
            warnings.warn(message, UserWarning, stacklevel=3)
    source = open_source(
        X, sample_weight, workers, reused=True, labels=labels, n_labels=n_labels, coding=coding
    )
    return source, coding
