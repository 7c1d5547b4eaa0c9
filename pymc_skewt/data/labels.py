"""Read what comes with each row, its label and its weight, from any container.

Each container has its own missing value: None, NaN, NaT, ``pd.NA``, a null or a mask. `read_cells`
is the one place that knows them.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_skewt.data.containers import NUMBER_KINDS, is_arrow, is_lazy, is_polars, refuse_unknown

#: The code of a row whose label is not known.
UNKNOWN = -1

_LONGEST_SHOWN_LABEL = 40  # characters


class Cells(NamedTuple):
    """The values of a container that are not missing, and where they stand."""

    present: np.ndarray  # one-dimensional
    known: np.ndarray  # of bool, in the container's shape


class Classes(NamedTuple):
    """The distinct labels in sorted order, and each row's index among them, or `UNKNOWN`."""

    names: np.ndarray
    codes: np.ndarray

    @property
    def names_as_objects(self) -> np.ndarray:
        """The names in an array of objects, in which dates stay dates."""
        if self.names.dtype.kind in "mM":  # `astype` would turn nanoseconds into integers
            return np.array(list(self.names), dtype=object)
        return self.names.astype(object)

    def among(self, rows: np.ndarray) -> "Classes":
        """Forget the labels outside a mask of rows, and the classes that only those rows have."""
        labelled = rows & (self.codes != UNKNOWN)
        used, numbers = np.unique(self.codes[labelled], return_inverse=True)
        codes = np.full(len(self.codes), UNKNOWN)
        codes[labelled] = numbers
        return Classes(names=self.names[used], codes=codes)


def read_cells(container: Any, argument: str = "labels") -> Cells:
    """Separate a container's values from its gaps, so that a gap does not change their type."""
    if is_lazy(container):
        container = container.compute()
    if is_polars(container, "DataFrame") or is_arrow(container, "Table", "RecordBatch"):
        columns = [read_cells(column) for column in _columns_of(container)]
        known = np.column_stack([column.known for column in columns])
        return Cells(present=columns[0].present, known=known)  # callers refuse a second column
    if isinstance(container, pd.Series | pd.Index):
        container = container.array
    if isinstance(container, pd.arrays.ArrowExtensionArray):
        container = container.__arrow_array__()
    if not isinstance(container, list | tuple):  # whose labels may be objects of any kind
        refuse_unknown(container, argument)
    cells = _split_at_nulls(container)
    if not cells.present.dtype.isnative:  # as from a FITS or FCS file; pandas cannot hash those
        cells = cells._replace(present=cells.present.astype(cells.present.dtype.newbyteorder()))
    gaps = pd.isna(cells.present)  # NaN and NaT, which are values to a mask or to Arrow
    if not gaps.any():
        return cells
    known = cells.known.copy()
    known[cells.known] = ~gaps
    return Cells(present=cells.present[~gaps], known=known)


def _columns_of(frame: Any) -> list[Any]:
    return frame.get_columns() if is_polars(frame, "DataFrame") else frame.columns


def _split_at_nulls(container: Any) -> Cells:
    """Take out the cells that a container marks as missing apart from their values."""
    if is_arrow(container, "Array", "ChunkedArray"):
        if hasattr(container.type, "index_type"):  # a dictionary, whose values may be null too
            container = container.cast(container.type.value_type)
        return Cells(np.asarray(container.drop_null()), np.asarray(container.is_valid()))
    if is_polars(container, "Series"):
        return Cells(container.drop_nulls().to_numpy(), container.is_not_null().to_numpy())
    if isinstance(container, pd.api.extensions.ExtensionArray):
        known = ~np.asarray(container.isna())
        return Cells(np.asarray(container[known]), known)
    if np.ma.isMaskedArray(container):
        return Cells(container.compressed(), ~np.ma.getmaskarray(container))
    if isinstance(container, list | tuple):
        # As objects, or one string would make text of every number and of NaN.
        unmasked = [None if cell is np.ma.masked else cell for cell in container]
        container = np.array(unmasked, dtype=object)
    array = np.asarray(container)
    if array.dtype.kind == "T":  # NumPy's strings of any length, whose gaps pandas cannot see
        array = array.astype(object)
    return Cells(array.reshape(-1), np.ones(array.shape, bool))


def _with_own_dtype(values: np.ndarray) -> np.ndarray:
    """Give objects that are all numbers, all text or all NumPy dates the dtype for those."""
    if values.dtype == object:
        for kind in (Real | np.bool_, str, np.datetime64, np.timedelta64):
            if all(isinstance(value, kind) for value in values):
                return np.array(values.tolist())
    return values


def _is_marker(name: Any, marker: Any) -> bool:
    if isinstance(name, str) and isinstance(marker, Real):
        return name == str(marker)  # what an array of text has made of the number
    if isinstance(name, np.timedelta64) and type(marker) is int:
        return False  # NumPy would take the number for a duration
    return bool(name == marker)


def read_classes(
    labels: Any, n_rows: int | None, unlabelled: Any = None, argument: str = "labels"
) -> Classes:
    """Read a label of any type for each row, in any number of classes.

    Parameters
    ----------
    labels : any container of shape (n_rows,), or what `read_cells` made of one
    n_rows : int or None
        None accepts any length.
    unlabelled : optional
        A value that marks a row as unlabelled, as the container's own missing values do.
    argument : str
        The user's name for `labels`, for messages.
    """
    present, known = labels if isinstance(labels, Cells) else read_cells(labels, argument)
    if known.ndim != 1 or n_rows not in (None, len(known)):
        raise ValueError(
            f"{argument} has shape {known.shape}, expected ({n_rows or 'rows'},): give one label "
            "for each row of X, and None or NaN where it is unknown."
        )
    numbers, distinct = pd.factorize(present)
    if not pd.isna(unlabelled):
        is_class = [not _is_marker(name, unlabelled) for name in distinct]
    else:
        is_class = [True] * len(distinct)
    places = np.flatnonzero(is_class)
    names = _with_own_dtype(distinct[places])
    try:
        order = np.argsort(names, kind="stable")
    except TypeError:
        kinds = " and ".join(sorted({type(name).__name__ for name in names}))
        raise ValueError(
            f"{argument} mixes labels of the types {kinds}. Give them one type, and None or NaN "
            "where a label is unknown."
        ) from None
    code_of_number = np.full(len(distinct), UNKNOWN)
    code_of_number[places[order]] = np.arange(len(order))
    codes = np.full(len(known), UNKNOWN)
    codes[known] = code_of_number[numbers]
    return Classes(names=names[order], codes=codes)


def read_labels(
    labels: Any, n: int | None, count: int, names: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read the number of one of `count` components for each row, with -1 where it is unknown.

    With `names`, labels that are not numbers count in sorted order, and are returned too.
    """
    classes = read_classes(labels, n, unlabelled=UNKNOWN)
    numeric = classes.names.dtype.kind in NUMBER_KINDS
    if names and not numeric and len(classes.names):
        if len(classes.names) > count:
            shown = [repr(str(name)[:_LONGEST_SHOWN_LABEL]) for name in classes.names[: count + 2]]
            raise ValueError(
                f"labels has {len(classes.names)} names, but there are {count} components. They "
                f"include {', '.join(shown)}: correct a misspelt one, or use more components."
            )
        return classes.codes, classes.names_as_objects
    for label in classes.names:
        if not numeric or label not in range(count):
            raise ValueError(
                f"labels holds {label!s:.{_LONGEST_SHOWN_LABEL}}, which is not a component's "
                f"number: use 0 to {count - 1}, and None, NaN or -1 where it is unknown"
                + (", or only names." if names else ".")
            )
    number_of_code = np.array([*map(int, classes.names), UNKNOWN])
    return number_of_code[classes.codes], None


def _as_floats(sample_weight: Any) -> np.ndarray:
    """Return weights as float64, with NaN for the missing ones."""
    present, known = read_cells(sample_weight, "it")
    present = _with_own_dtype(present)
    if present.dtype.kind not in NUMBER_KINDS + "O":
        raise TypeError(f"got dtype {present.dtype}")
    if present.size == known.size and known.all():
        return present.astype(np.float64, copy=False).reshape(known.shape)
    weights = np.full(known.shape, np.nan)
    weights[known] = present
    return weights


def read_weights(sample_weight: Any, n: int, whole: bool = True) -> np.ndarray | None:
    """Read one finite, non-negative weight for each of `n` rows, or one number for all.

    None stays None. A float64 array is not copied, so the result is never written to. Only
    a part that is not the `whole` may be all zero.
    """
    if sample_weight is None:
        return None
    try:
        weights = _as_floats(sample_weight)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold real numbers: {error}.") from None
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, expected {(n,)}: give one weight for each "
            "row of X."
        )
    highest = weights.max()
    if not (weights.min() >= 0 and highest < np.inf):
        row = np.flatnonzero(~np.isfinite(weights) | (weights < 0))[0]
        raise ValueError(
            f"sample_weight must be finite, and neither missing nor negative, but row {row} has "
            f"{weights[row]}. Use 0 to leave a row out."
        )
    if highest == 0 and whole:
        raise ValueError("sample_weight is zero for every row: at least one must be positive.")
    return weights
