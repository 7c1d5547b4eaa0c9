"""The compiled kernels as one C function, under a symbol that other compiled code can call.

Numba would otherwise copy the kernels into every caller and optimise them again, once for each
PyMC model. A named symbol, unlike an address, also lets callers be cached on disk.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types

from .driver import evaluate
from .jit import c_function, compiled, entry_point
from .points import MAX_DIM

Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_SYMBOL = "pymc_skewt_logcdf"
_SIGNATURE = types.intp(*[types.intp] * 6, *[types.voidptr] * 8)
_external = types.ExternalFunction(_SYMBOL, _SIGNATURE)
_TOO_WIDE = f"q is above the limit of {MAX_DIM} dimensions of the t-CDF; use a smaller q"
_lock = threading.Lock()
_loaded: list[Any] = []


def _kernel(n: int, groups: int, q: int, method: int, n_points: int, derivatives: int,
            x: Any, scale: Any, nu: Any, group: Any,
            value: Any, d_x: Any, d_scale: Any, d_nu: Any) -> int:  # fmt: skip
    kept = n * derivatives
    evaluate(
        numba.carray(x, (n, q), np.float64),
        numba.carray(scale, (groups, q, q), np.float64),
        numba.carray(nu, groups, np.float64),
        numba.carray(group, n, np.int64),
        method,
        n_points,
        derivatives != 0,
        (
            numba.carray(value, n, np.float64),
            numba.carray(d_x, (kept, q), np.float64),
            numba.carray(d_scale, (kept, q, q), np.float64),
            numba.carray(d_nu, kept, np.float64),
        ),
    )
    return 1  # a C function that fails, for want of memory, returns 0


def load() -> None:
    """Compile the kernels or read them from the cache. Callers of `call` need this first."""
    with _lock:
        if not _loaded:
            _loaded.append(c_function(_SIGNATURE, _kernel))
            binding.add_symbol(_SYMBOL, _loaded[0].address)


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
    n, q = x.shape
    if q > MAX_DIM:
        raise ValueError(_TOO_WIDE)
    if scale.shape != (nu.size, q, q) or group.size != n:
        raise ValueError("the shapes of x, scale and nu do not match")
    for g in group:
        if not 0 <= g < nu.size:
            raise ValueError("a row refers to a scale matrix that does not exist")
    kept = n if derivatives else 0
    value, d_x, d_scale, d_nu = (
        np.empty(n),
        np.empty((kept, q)),
        np.empty((kept, q, q)),
        np.empty(kept),
    )
    done = _external(
        n, nu.size, q, method, n_points, int(derivatives),
        x.ctypes, scale.ctypes, nu.ctypes, group.ctypes,
        value.ctypes, d_x.ctypes, d_scale.ctypes, d_nu.ctypes,
    )  # fmt: skip
    if not done:
        raise MemoryError("the t-CDF could not allocate its workspace")
    return value, d_x, d_scale, d_nu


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


@entry_point
def _call_from_python(arrays: Rows, method: int, n_points: int, derivatives: bool) -> Rows:
    return call(*arrays, method, n_points, derivatives)


def _plain(array: np.ndarray, dtype: type) -> np.ndarray:
    array = np.asarray(array, dtype)
    return array if array.flags.carray else np.array(array, order="C")


def as_doubles(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, writable float64 array: Numba compiles anew for any other kind."""
    return _plain(array, np.float64)


def jitted_logcdf_rows() -> Callable[..., Rows]:
    """Return `logcdf_rows` for use inside Numba code, with float64 and int64 arrays."""
    load()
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

    Set-up is done once for each group. Without `derivatives`, the last three have no rows.
    NaN, nu <= 0 or a scale that is not positive definite gives NaN.
    """
    load()
    arrays = as_doubles(x), as_doubles(scale), as_doubles(nu), _plain(group, np.int64)
    return _call_from_python(arrays, int(method), int(n_points), bool(derivatives))
