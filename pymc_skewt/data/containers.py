"""Recognise other libraries' containers without importing those libraries."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

#: The kinds of NumPy dtype that hold real numbers: booleans, integers and floats.
NUMBER_KINDS = "biuf"
_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__", "__buffer__")


def _is_from(library: str, value: Any, kinds: tuple[str, ...]) -> bool:
    # Nobody can hold a library's object unless the library has been imported.
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in kinds))


def is_lazy(value: Any) -> bool:
    """Tell whether this is a Dask collection."""
    return type(value).__module__.split(".")[0] in ("dask", "dask_expr")


def is_polars(value: Any, *kinds: str) -> bool:
    """Tell whether this is an instance of one of the named classes of polars."""
    return _is_from("polars", value, kinds)


def is_arrow(value: Any, *kinds: str) -> bool:
    """Tell whether this is an instance of one of the named classes of pyarrow."""
    return _is_from("pyarrow", value, kinds)


def is_annotated(value: Any) -> bool:
    """Tell whether this is an AnnData, or its `raw`: a matrix `X` with `var_names`."""
    holds_several = hasattr(type(value), "mod")  # a MuData, whose X is always None
    return hasattr(type(value), "var_names") and hasattr(type(value), "X") and not holds_several


def has_columns(value: Any) -> bool:
    """Tell whether this is a frame of any library, a structured array or an AnnData."""
    return (
        isinstance(value, pd.DataFrame)
        or is_polars(value, "DataFrame")
        or is_arrow(value, "Table", "RecordBatch")
        or is_annotated(value)
        or (is_lazy(value) and hasattr(value, "columns"))
        or (isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.names is not None)
    )


def refuse_unknown(value: Any, argument: str) -> None:
    """Refuse a container that NumPy would index cell by cell, which can go on for hours."""
    verb = "is"
    if isinstance(value, list | tuple) and value:
        value = value[0]
        verb = "holds"
    kind = type(value)
    converts = any(hasattr(kind, name) for name in _ARRAY_PROTOCOLS) and not is_annotated(value)
    if hasattr(kind, "__getitem__") and not (converts or isinstance(value, Sequence)):
        cure = "one modality, as mdata['rna']" if hasattr(kind, "mod") else "an array or a frame"
        raise TypeError(
            f"{argument} {verb} an object of type {kind.__name__}, which cannot be read. "
            f"Pass {cure}."
        )
