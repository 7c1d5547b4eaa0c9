"""Turn the data that users bring into float64 arrays, or say which column is at fault."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, time, timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_skewt.data.containers import (
    NUMBER_KINDS,
    has_columns,
    is_annotated,
    is_arrow,
    is_polars,
    refuse_unknown,
)
from pymc_skewt.data.containers import is_lazy as is_lazy
from pymc_skewt.data.labels import read_labels as read_labels
from pymc_skewt.data.labels import read_weights as read_weights
from pymc_skewt.data.workers import available_memory

# Cells are converted and checked this many at a time, so temporaries stay near a megabyte.
_CHUNK_CELLS = 1 << 17
# Messages list no more column names than this, as scikit-learn's do.
_MAX_LISTED_NAMES = 5
# A wider table is not made dense. One scale matrix would take 200 MB, and a fit would take days.
_MOST_DENSE_COLUMNS = 5000
_BYTES_PER_CELL = 8
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


class Table(NamedTuple):
    """Numeric data and the names of its columns.

    Attributes
    ----------
    values : ndarray of float64, shape (n, p)
        NaN marks a missing cell. This may be the caller's own memory, read-only and in any
        layout, so it is never written to.
    names : tuple of str, or None
        None if the columns have no names, or only their positions.
    """

    values: np.ndarray
    names: tuple[str, ...] | None

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return self.values.shape[1]


class Header(NamedTuple):
    """What is known of a table's columns before its cells are read."""

    n_features: int
    names: tuple[str, ...] | None


def column_name(label: Any) -> str:
    """Return a column's label as text. The levels of ``("FL1", "CD3")`` give ``"FL1_CD3"``."""
    if isinstance(label, tuple):
        return "_".join(filter(None, map(str, label)))
    return str(label)


def column_names(labels: Iterable[Any]) -> tuple[str, ...] | None:
    """Return labels as text, or None if they are only the positions 0, 1, 2 and so on."""
    labels = list(labels)
    if all(isinstance(label, Integral) and label == j for j, label in enumerate(labels)):
        return None
    return tuple(map(column_name, labels))


def by_column_name(values: Any, names: Sequence[str] | None) -> dict[Any, Any] | None:
    """Return a dict, or a Series that is labelled as the columns are, with their names as keys.

    Anything else goes by position, and gives None.
    """
    if isinstance(values, Mapping):
        return {key if names is None else column_name(key): each for key, each in values.items()}
    if not isinstance(values, pd.Series) or names is None:
        return None
    labels = column_names(values.index) or ()
    if values.index.inferred_type == "string" or set(labels) & set(names):
        return dict(zip(labels, values.to_numpy(), strict=True))
    return None


def column_label(names: Sequence[str] | None, index: int) -> str:
    """Name a column for a message: ``column 'Ht'``, or ``column 0`` where there are no names."""
    return f"column {index}" if names is None else f"column {names[index]!r}"


def read_table(
    X: Any, *, check: Callable[[Header], None] | None = None, strict: bool = True
) -> Table:
    """Read rows of numbers. A float64 array is not copied.

    Parameters
    ----------
    X : array-like of shape (n, p), data frame or Series
        An array (also masked or structured), nested lists, a pandas or polars frame, an Arrow
        table, an AnnData, or a Series for p = 1. NaN, None, ``pd.NA``, nulls and masked cells
        are missing.
    check : callable, optional
        Is shown the columns before any cell is converted, and raises if they will not do.
    strict : bool, default True
        Whether the rows are for an estimator. The points of a density may be infinite or none at
        all, and their columns may have any labels.

    Returns
    -------
    Table

    Raises
    ------
    ValueError, TypeError
        For text, dates, complex or infinite values, sparse or empty input, a wrong shape, an
        unknown container, or a table that is too large to make dense.
    """
    _refuse_non_tables(X)
    if is_annotated(X):
        cells = _matrix_of(X)
        labels = X.var_names
    else:
        cells = _with_two_axes(_in_memory(X))
        labels = labels_of(cells)
    names = _read_names(labels) if strict else column_names(labels)
    shape = (cells.shape[0], len(labels))
    if strict:
        _refuse_empty(shape)
    if check is not None:
        check(Header(n_features=shape[1], names=names))
    values = _as_dense(cells, shape, names) if all(shape) else np.empty(shape)
    if strict:
        _refuse_infinite(values, names)
        _warn_of_misread_file(names or ())
    return Table(values, names)


def as_frame(X: Any) -> tuple[pd.DataFrame, tuple[str, ...] | None]:
    """Return a table's columns as they are, text included, and their names. X is no AnnData."""
    _refuse_non_tables(X)
    cells = _with_two_axes(_in_memory(X))
    names = _read_names(labels_of(cells))
    if is_polars(cells, "DataFrame"):
        cells = {column.name: column.to_numpy() for column in cells.get_columns()}
    return pd.DataFrame(cells, copy=False), names


def _in_memory(X: Any) -> Any:
    """Return a lazy table, an Arrow table or a Series as an array or a frame."""
    if is_lazy(X):
        X = X.compute()
    if hasattr(X, "column_names") and hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, pd.Series) or is_polars(X, "Series"):
        X = X.to_frame() if X.name != "" else np.asarray(X)[:, None]
    return X


def _matrix_of(data: Any) -> Any:
    """Return an AnnData's matrix: dense or sparse, and in memory, on disk, lazy or a view."""
    matrix = data.X
    if matrix is None:
        raise ValueError("X is an AnnData without a matrix X. Pass a layer, as X.to_df(layer).")
    return matrix


def _with_two_axes(X: Any) -> Any:
    """Return a frame or a structured array as it is, and anything else as a matrix."""
    return X if has_columns(X) else _as_matrix(X)


def labels_of(X: Any) -> Sequence[Any]:
    """Return the labels of a table's columns, without reading a cell."""
    if is_annotated(X):
        return X.var_names
    if isinstance(X, np.ndarray):
        return X.dtype.names or range(X.shape[1])
    return X.column_names if is_arrow(X, "Table", "RecordBatch") else X.columns


def _as_dense(X: Any, shape: tuple[int, int], names: Sequence[str] | None) -> np.ndarray:
    """Convert a frame, an array or an AnnData's matrix to float64, if it is not too large."""
    if isinstance(X, pd.DataFrame):
        if all(dtype == np.float64 for dtype in X.dtypes):
            return np.asarray(X)
        _refuse_huge(shape, dense=not any(isinstance(each, pd.SparseDtype) for each in X.dtypes))
        return _gather([column.array for _, column in X.items()], shape, names)
    if isinstance(X, np.ndarray) and X.dtype == np.float64 and not np.ma.is_masked(X):
        return np.asarray(X)
    _refuse_huge(shape, dense=isinstance(X, np.ndarray) or has_columns(X))
    if is_polars(X, "DataFrame"):
        return _gather(X.get_columns(), shape, names)
    if isinstance(X, np.ndarray):
        return _convert_array(X, shape, names)
    return _read_stored(X, names)


def _convert_array(
    X: np.ndarray, shape: tuple[int, int], names: Sequence[str] | None
) -> np.ndarray:
    if X.dtype.kind in NUMBER_KINDS and not np.ma.is_masked(X):
        return np.asarray(X, np.float64)
    columns = [X[name] for name in X.dtype.names] if X.dtype.names else list(X.T)
    return _gather(columns, shape, names)


def _read_stored(matrix: Any, names: Sequence[str] | None) -> np.ndarray:
    """Read a matrix that is sparse, lazy or on disk, a run of rows at a time."""
    matrix = _in_memory(matrix)
    if getattr(matrix, "format", "csr") != "csr":  # each run of rows would read the whole matrix
        matrix = (matrix if sparse.issparse(matrix) else matrix.to_memory()).tocsr()
    values = np.empty(matrix.shape)
    for rows in _row_chunks(*matrix.shape):
        part = matrix[rows]
        part = part.toarray() if sparse.issparse(part) else _as_matrix(part)
        values[rows] = _convert_array(part, part.shape, names)
    return values


def _refuse_huge(shape: tuple[int, int], dense: bool) -> None:
    """Refuse a copy that memory cannot hold, or to expand a table that is far too wide to fit."""
    n, p = shape
    needed = _BYTES_PER_CELL * n * p
    cure = "Select columns, or reduce them with PCA"
    if not dense and p > _MOST_DENSE_COLUMNS:
        raise ValueError(
            f"X has {p:,} columns, far too many for components that each have a {p:,} x {p:,} "
            f"matrix. {cure}: for an AnnData, pass adata[:, genes] or adata.obsm['X_pca']."
        )
    if n * p > _CHUNK_CELLS and needed > (available := available_memory()):
        raise ValueError(
            f"X has {n:,} rows of {p:,} columns, which need {needed / 1e9:,.1f} GB as dense "
            f"numbers, and {available / 1e9:,.1f} GB is available. {cure}, or pass a Dask array."
        )


def _refuse_empty(shape: tuple[int, int]) -> None:
    for size, unit in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(f"X has 0 {unit} (shape={shape}) while a minimum of 1 is required.")


def check_columns(
    table: Any, n_features: int, names: Iterable[str] | None, owner: str = "SkewTMixture"
) -> None:
    """Check that a table or source has the columns of the fitted data, in scikit-learn's words.

    Different names, or a different order or number of columns, raise ValueError. Names on only
    one side give a UserWarning.
    """
    fitted = None if names is None else tuple(names)
    if fitted is not None and table.names is not None and fitted != table.names:
        raise ValueError(_describe_mismatch(fitted, table.names))
    if table.n_features != n_features:
        raise ValueError(
            f"X has {table.n_features} features, but {owner} is expecting "
            f"{n_features} features as input."
        )
    if fitted is None and table.names is not None:
        message = f"X has feature names, but {owner} was fitted without feature names"
    elif fitted is not None and table.names is None:
        message = f"X does not have valid feature names, but {owner} was fitted with feature names"
    else:
        return
    warnings.warn(message, UserWarning, stacklevel=3)


def like(X: Any, values: Any) -> Any:
    """Return an array of X's shape as the kind of frame that X is, if it is one. AnnData is too."""
    if is_annotated(X):
        return pd.DataFrame(values, X.obs_names, X.var_names)
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(values, X.index, X.columns)
    if isinstance(X, pd.Series):
        return pd.Series(values[:, 0], X.index, name=X.name)
    if is_polars(X, "DataFrame"):
        return type(X)(dict(zip(X.columns, values.T, strict=True)))
    return values


def _refuse_non_tables(X: Any) -> None:
    if sparse.issparse(X):
        raise TypeError("X is sparse, and sparse input is not supported. Pass X.toarray().")
    if isinstance(X, str | bytes | os.PathLike):
        raise TypeError("X must be data, not text or a path. Read the file with pandas.read_csv.")
    if isinstance(X, Mapping) and not hasattr(X, "mod"):  # a MuData is named below
        raise TypeError("X must be a table, not a mapping. Pass pandas.DataFrame(X).")
    if is_polars(X, "LazyFrame"):
        raise TypeError("X is a polars LazyFrame. Pass X.collect().")
    if not (has_columns(X) or is_lazy(X) or hasattr(X, "to_pandas")):
        refuse_unknown(X, "X")


def _read_names(labels: Iterable[Any]) -> tuple[str, ...] | None:
    labels = list(labels)
    others = [label for label in labels if not isinstance(label, str)]
    names = column_names(labels)
    if len(others) == len(labels):
        # Numbers repeat where frames without names were joined, and then name nothing.
        repeated_numbers = len(set(labels)) < len(labels) and not isinstance(labels[0], tuple)
        if names is None or repeated_numbers:
            return None
    elif others:
        raise TypeError(
            "Feature names are only supported if all input features have string names, but X has "
            f"a column named {others[0]!r}. Use X.columns = X.columns.astype(str)."
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"X has {count} columns named {name!r}. Rename or drop all but one.")
    return names


def _as_matrix(X: Any) -> np.ndarray:
    try:
        array = X if np.ma.isMaskedArray(X) else np.asarray(X)
    except ValueError:
        raise ValueError(
            "The rows of X differ in length. Give each row one number for each column, with NaN "
            "where it is missing."
        ) from None
    if array.dtype.kind in "SU" and isinstance(X, list | tuple):
        # One text cell makes NumPy turn the numbers of every column into text as well.
        array = np.asarray(X, dtype=object)
    if array.ndim == 1:
        raise ValueError(
            f"X must have shape (rows, columns), but is 1-D with shape {array.shape}. Reshape your "
            "data with np.reshape(X, (-1, 1)) if it is one column, or np.reshape(X, (1, -1)) if "
            "it is one row."
        )
    if array.ndim != 2:
        raise ValueError(
            f"X must be a table of shape (rows, columns), but got {type(X).__name__} with shape "
            f"{array.shape}. Reshape your data to two dimensions."
        )
    return array


def _row_chunks(n: int, width: int) -> Iterator[slice]:
    step = max(1, _CHUNK_CELLS // width)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def _gather(columns: list[Any], shape: tuple[int, int], names: Sequence[str] | None) -> np.ndarray:
    values = np.empty(shape)
    for index, column in enumerate(columns):
        label = f"X's {column_label(names, index)}"
        for rows in _row_chunks(len(values), 1):
            values[rows, index] = _as_numbers(column[rows], label, rows.start)
    return values


def _as_numbers(part: Any, label: str, first_row: int) -> np.ndarray:
    """Convert a run of one column's cells, with NaN for the missing ones."""
    if np.ma.isMaskedArray(part):
        dtype = "float64" if part.dtype.kind in NUMBER_KINDS else "object"
        cells = np.ma.filled(part.astype(dtype), np.nan)
    else:
        cells = part.to_numpy() if is_polars(part, "Series") else np.asarray(part)
    if cells.ndim != 1:
        raise ValueError(f"{label} holds several values in a cell. Give each its own column.")
    if cells.dtype.kind in NUMBER_KINDS:
        return cells

    if cells.dtype.kind == "O":
        cells = np.where(pd.isna(cells), np.nan, cells)
    types = set(map(type, cells))
    if any(issubclass(kind, complex | np.complexfloating) for kind in types):
        raise ValueError(
            f"Complex data not supported: {label} is complex. Pass its real and imaginary parts "
            "as two columns."
        )
    if any(issubclass(kind, str | bytes) for kind in types):
        raise ValueError(_describe_text(cells, label, first_row))
    times = date | time | timedelta | np.datetime64 | np.timedelta64 | pd.Period
    if any(issubclass(kind, times) for kind in types):
        raise ValueError(
            f"{label} holds dates or times. Drop it, or convert it to numbers, such as days since "
            "a start date."
        )
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"{label} holds a value that is not a float64 number ({error}). Drop or convert it."
        ) from None


def _describe_text(cells: np.ndarray, label: str, first_row: int) -> str:
    """Point at the cell that most likely made a column text, and give the cure for it."""
    texts = {
        row: cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        for row, cell in enumerate(cells)
        if isinstance(cell, str | bytes)
    }
    unreadable = (row for row, text in texts.items() if not _reads_as_number(text))
    row = next(unreadable, next(iter(texts)))
    text = texts[row]
    if _reads_as_number(text):
        cure = "Convert the column to numbers, as with pandas.to_numeric."
    elif _DECIMAL_COMMA.fullmatch(text):
        cure = (
            "If the comma is a decimal mark, read the file with decimal=','; if it groups "
            "thousands, with thousands=','."
        )
    elif separator := re.search(r"(?<=\d)[;\t|](?=[-+.\d])", text):
        cure = f"If these are several columns, read the file with sep={separator.group()!r}."
    else:
        cure = (
            "Drop the column if it is not a measurement. Otherwise correct the cell, or read the "
            "file with na_values= if it marks a gap, or skiprows= if its row is a title or units."
        )
    return f"{label} holds text, such as {text!r} in row {first_row + row}. {cure}"


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _refuse_infinite(values: np.ndarray, names: Sequence[str] | None) -> None:
    for rows in _row_chunks(*values.shape):
        infinite = np.isinf(values[rows])
        if infinite.any():
            row, index = np.argwhere(infinite)[0]
            raise ValueError(
                f"X's {column_label(names, index)} is infinite in row {rows.start + row}. Drop "
                "the row, or replace the value with NaN to treat it as missing."
            )


def _warn_of_misread_file(names: Sequence[str]) -> None:
    """Point out the two common misreadings of a CSV file that still give numbers."""
    if len(names) == 1 and (separator := re.search("[;\t]", names[0])):
        message = (
            f"X has one column, named {names[0]!r}. If these are several, read the file with "
            f"sep={separator.group()!r}, and with decimal=',' if that is its decimal mark."
        )
    elif len(names) > 1 and names[0] == "Unnamed: 0":
        message = (
            "X's column 'Unnamed: 0' looks like row numbers, and is modelled like the others. To "
            "leave it out, read the file with index_col=0."
        )
    else:
        return
    warnings.warn(message, UserWarning, stacklevel=3)


def _describe_mismatch(fitted: Sequence[str], given: Sequence[str]) -> str:
    lines = ["The feature names should match those that were passed during fit."]
    for heading, names in (
        ("Feature names unseen at fit time:", sorted(set(given) - set(fitted))),
        ("Feature names seen at fit time, yet now missing:", sorted(set(fitted) - set(given))),
    ):
        if names:
            shown = names[:_MAX_LISTED_NAMES] + ["..."] * (len(names) > _MAX_LISTED_NAMES)
            lines += [heading, *(f"- {name}" for name in shown)]
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join([*lines, "Select the fitted columns with X[list(fit.feature_names_in_)]."])
