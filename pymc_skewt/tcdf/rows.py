"""The t-CDF of many rows, for compiled callers and for Python."""

from collections.abc import Callable

import numpy as np

from pymc_skewt.compilation.arrays import as_doubles, as_plain, borrowed
from pymc_skewt.compilation.caching import sources_digest
from pymc_skewt.compilation.jit import compiled, entry_point, require_compiler

from .driver import evaluate
from .points import MAX_DIM

Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_TOO_WIDE = f"q is above the limit of {MAX_DIM} dimensions of the t-CDF; use a smaller q"


@compiled
def call_into(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    tol: float,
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
    value, d_x, d_scale, d_nu = outputs
    evaluate(
        borrowed(x), borrowed(scale), borrowed(nu), borrowed(group),
        method, n_points, tol, derivatives,
        borrowed(value), borrowed(d_x), borrowed(d_scale), borrowed(d_nu),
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
    tol: float,
    derivatives: bool,
) -> Rows:
    """`logcdf_rows` for compiled callers, whose arrays are C-contiguous float64 and int64."""
    outputs = _outputs(x.shape[0], x.shape[1], derivatives)
    call_into(x, scale, nu, group, method, n_points, tol, derivatives, outputs)
    return outputs


@compiled
def _call_any_layout(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    tol: float,
    derivatives: bool,
) -> Rows:
    arrays = np.ascontiguousarray(x), np.ascontiguousarray(scale), np.ascontiguousarray(nu)
    return call(*arrays, np.ascontiguousarray(group), method, n_points, tol, derivatives)


# A caller that keeps a cache of its own keys it on this name.
_call_any_layout.__name__ = f"logcdf_rows_{sources_digest('tcdf')}"


@entry_point
def _call_from_python(
    arrays: Rows, method: int, n_points: int, tol: float, derivatives: bool, outputs: Rows
) -> None:
    call_into(*arrays, method, n_points, tol, derivatives, outputs)


def jitted_logcdf_rows() -> Callable[..., Rows]:
    """Return `call` for use inside Numba code, with float64 and int64 arrays of any layout."""
    require_compiler()
    return _call_any_layout


def logcdf_rows(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
    tol: float = 0.0,
) -> Rows:
    """Return log T_q(x[i]; scale[group[i]], nu[group[i]]), and its derivatives in x, scale and nu.

    Neighbouring rows of one group share their set-up. Without `derivatives`, the last three results
    have no rows. NaN, nu <= 0 or a scale that is not positive definite gives NaN. `n_points` and
    `tol` are 0 if not given.
    """
    arrays = as_doubles(x), as_doubles(scale), as_doubles(nu), as_plain(group, np.int64)
    outputs = _outputs(*arrays[0].shape, derivatives)
    _call_from_python(arrays, int(method), int(n_points), float(tol), bool(derivatives), outputs)
    return outputs
