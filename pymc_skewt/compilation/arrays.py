"""Arrays on their way into compiled code."""

from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic


def as_plain(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return a contiguous, writable array: Numba compiles anew for any other kind."""
    array = np.asarray(array, dtype)
    return array if array.flags.carray else np.array(array, order="C")


def as_doubles(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, writable float64 array."""
    return as_plain(array, np.float64)


def numba_type(kind: type, *fields: Any) -> Any:
    """Return the type of a named tuple. A number stands for a float64 array of that rank."""
    kinds = [types.Array(types.float64, f, "C") if isinstance(f, int) else f for f in fields]
    return types.NamedTuple(kinds, kind)


@intrinsic
def borrowed(_context: Any, array: Any) -> Any:
    """Return a view that holds no reference. Numba leaks those that an exception passes."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        return view._getvalue()

    return array(array), codegen
