"""Recognise other libraries' containers without importing those libraries."""

import sys
from typing import Any

#: The kinds of NumPy dtype that hold real numbers: booleans, integers and floats.
NUMBER_KINDS = "biuf"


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
    return hasattr(type(value), "var_names") and hasattr(type(value), "X")
