"""The t-CDF of many rows, for compiled callers and for Python."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from .caching import sources_digest
from .driver import evaluate
from .jit import compiled, entry_point
from .points import MAX_DIM

Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_TOO_WIDE = f"q is above the limit of {MAX_DIM} dimensions of the t-CDF; use a smaller q"


@intrinsic
def _lent(_context: Any, array: Any) -> Any:
    """Return a view that holds no reference. Numba leaks those that an exception passes."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        return view._getvalue()

    return array(array), codegen


@compiled
def call_into(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
    outputs: Rows,
) -> None:
    """`call`, writing to `outputs`, which have the shapes of its results."""
    n, q = x.shape
    if q > MAX_DIM:
        raise ValueError(_TOO_WIDE)
    if scale.shape[0] != nu.size or scale.shape[1] != q or scale.shape[2] != q or group.size != n:
        raise ValueError("the shapes of x, scale and nu do not match")
    known = True
    for row in range(n):
        known &= (group[row] >= 0) & (group[row] < nu.size)
    if not known:
        raise ValueError("a row refers to a scale matrix that does not exist")
    evaluate(
        _lent(x), _lent(scale), _lent(nu), _lent(group), method, n_points, derivatives,
        _lent(outputs[0]), _lent(outputs[1]), _lent(outputs[2]), _lent(outputs[3]),
    )  # fmt: skip


@compiled
def _outputs(n: int, q: int, derivatives: bool) -> Rows:
    kept = n if derivatives else 0
    return np.empty(n), np.empty((kept, q)), np.empty((kept, q, q)), np.empty(kept)


@compiled
def call(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
) -> Rows:
    """`logcdf_rows` for compiled callers, whose arrays are C-contiguous float64 and int64."""
    outputs = _outputs(x.shape[0], x.shape[1], derivatives)
    call_into(x, scale, nu, group, method, n_points, derivatives, outputs)
    return outputs


@compiled
def _call_any_layout(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
) -> Rows:
    arrays = np.ascontiguousarray(x), np.ascontiguousarray(scale), np.ascontiguousarray(nu)
    return call(*arrays, np.ascontiguousarray(group), method, n_points, derivatives)


# A caller that keeps a cache of its own keys it on this name.
_call_any_layout.__name__ = f"logcdf_rows_{sources_digest(True)}"


@entry_point
def _call_from_python(
    arrays: Rows, method: int, n_points: int, derivatives: bool, outputs: Rows
) -> None:
    call_into(*arrays, method, n_points, derivatives, outputs)


def _plain(array: np.ndarray, dtype: type) -> np.ndarray:
    array = np.asarray(array, dtype)
    return array if array.flags.carray else np.array(array, order="C")


def as_doubles(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, writable float64 array: Numba compiles anew for any other kind."""
    return _plain(array, np.float64)


def jitted_logcdf_rows() -> Callable[..., Rows]:
    """Return `logcdf_rows` for use inside Numba code, with float64 and int64 arrays."""
    return _call_any_layout


def logcdf_rows(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
) -> Rows:
    """Return log T_q(x[i]; scale[group[i]], nu[group[i]]), and its derivatives in x, scale and nu.

    Neighbouring rows of one group share their set-up. Without `derivatives`, the last three results
    have no rows. NaN, nu <= 0 or a scale that is not positive definite gives NaN.
    """
    arrays = as_doubles(x), as_doubles(scale), as_doubles(nu), _plain(group, np.int64)
    outputs = _outputs(*arrays[0].shape, derivatives)
    _call_from_python(arrays, int(method), int(n_points), bool(derivatives), outputs)
    return outputs
