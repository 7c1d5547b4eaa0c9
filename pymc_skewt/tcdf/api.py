"""Option checks and broadcasting around the kernels."""

import math
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .block import EXACT, SEQUENTIAL
from .points import FEWEST_POINTS, MAX_DIM, MOST_POINTS
from .rows import logcdf_rows

_CODES = {"exact": EXACT, "sequential": SEQUENTIAL}
METHODS = tuple(_CODES)


class LogCDF(NamedTuple):
    """log T and its derivatives. `d_scale` is symmetric: d log T = tr(d_scale dScale)."""

    value: np.ndarray
    d_x: np.ndarray
    d_scale: np.ndarray
    d_nu: np.ndarray


def check_options(method: str, n_points: int | None) -> tuple[int, int]:
    """Return the kernels' code for `method`, and `n_points` rounded up to a power of two."""
    if not isinstance(method, str) or method not in _CODES:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}.")
    if n_points is None:
        return _CODES[method], 0
    if not isinstance(n_points, Integral) or not FEWEST_POINTS <= int(n_points) <= MOST_POINTS:
        raise ValueError(
            f"n_points must be None or an integer from {FEWEST_POINTS} to {MOST_POINTS}, "
            f"got {n_points!r}."
        )
    return _CODES[method], 1 << (int(n_points) - 1).bit_length()


def check_tol(tol: float | None, method: str, n_points: int | None) -> float:
    """Return the error asked of log T as the kernels take it, which is 0 if none is."""
    if tol is None:
        return 0.0
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise ValueError(f"tol must be None or a positive number, got {tol!r}.")
    if method != "exact":
        raise ValueError(f"tol needs method='exact': the error of method={method!r} is not known.")
    if n_points is not None:
        raise ValueError("Give tol or n_points, not both: tol chooses each row's points.")
    return float(tol)


def check_dimension(q: int) -> None:
    """Refuse more skewing dimensions than the kernels handle."""
    if q > MAX_DIM:
        raise ValueError(
            f"q = {q} is above the limit of {MAX_DIM} dimensions of the t-CDF. Use a smaller q "
            "(fewer columns of delta), or the restricted family, which has q = 1 for any p."
        )


def logcdf(
    x: ArrayLike,
    scale: ArrayLike,
    nu: ArrayLike,
    method: str = "exact",
    n_points: int | None = None,
    derivatives: bool = False,
    tol: float | None = None,
) -> LogCDF:
    """Evaluate log T_q, broadcasting x (..., q), scale (..., q, q) and nu (...).

    Without `derivatives`, the last three results are empty.
    """
    code, points = check_options(method, n_points)
    error = check_tol(tol, method, n_points)
    x, scale, nu = (np.asarray(array, dtype=float) for array in (x, scale, nu))
    if x.ndim < 1 or scale.shape[-2:] != x.shape[-1:] * 2:
        raise ValueError(
            f"x must have shape (..., q) and scale (..., q, q), got {x.shape} and {scale.shape}."
        )
    q = x.shape[-1]
    check_dimension(q)
    groups = np.broadcast_shapes(scale.shape[:-2], nu.shape)
    batch = np.broadcast_shapes(x.shape[:-1], groups)
    n_groups, n = int(np.prod(groups)), int(np.prod(batch))
    results = logcdf_rows(
        _spread(x, (*batch, q)).reshape(n, q),
        _spread(scale, (*groups, q, q)).reshape(n_groups, q, q),
        _spread(nu, groups).reshape(n_groups),
        _spread(np.arange(n_groups).reshape(groups), batch).reshape(n),
        code,
        points,
        derivatives,
        error,
    )
    if not derivatives:
        return LogCDF(results[0].reshape(batch), *results[1:])
    return LogCDF(*(array.reshape(batch + array.shape[1:]) for array in results))


def _spread(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return array if array.shape == shape else np.broadcast_to(array, shape)
