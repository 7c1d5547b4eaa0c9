"""The Op for the quantiles of a standard univariate skew-t, with their derivatives.

With Omega = 1 and a skewness d in (-1, 1), F(z) = 2 T_2((z, 0); [[1, -d], [-d, 1]], nu). Newton's
method solves log(-log F) = log(-log p) in asinh(z), where normal and power tails are both nearly
straight. An upper quantile is minus a lower one of -d, so no probability is ever near 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import stdtrit

from pymc_skewt import tcdf
from pymc_skewt.ops.base import Array, Directional, KernelOp, is_connected, or_zeros
from pymc_skewt.ops.differences import SMOOTH_STEP, largest, relative_change

_WIDEST = float(np.arcsinh(np.finfo(float).max)) - 1e-9  # its sinh is still a double
_MOST_SKEW = 1 - np.finfo(float).eps
# Newton's method doubles the digits, so the step after one of this size is below rounding.
_LAST_STEP = 1e-9
# Bisection alone would narrow the whole range to rounding in fewer.
_MOST_ITERATIONS = 100


class SkewTQuantile(KernelOp):
    """The quantile z for vectors of p, d and nu, and its derivative in each of the three."""

    __props__ = ()
    gufunc_signature = "(s),(s),(s)->(s),(s),(s),(s)"
    n_moving = 3

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        p, skew, nu = arrays
        side = np.where(p > 0.5, -1.0, 1.0)
        tail = np.minimum(p, 1 - p)
        results = np.zeros((4, len(p)))
        results[0] = np.where(tail == 0, -np.inf, np.nan)
        inside = (tail > 0) & (nu > 0) & (np.abs(skew) <= 1)
        with np.errstate(all="ignore"):
            results[:, inside] = _lower_quantile(tail[inside], (side * skew)[inside], nu[inside])
        z, d_p, d_skew, d_nu = results
        return side * z, d_p, d_skew, side * d_nu

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        p, skew, nu = inputs
        rooms = np.minimum(p, 1 - p), 1 - np.abs(skew), nu
        return largest(*map(relative_change, rooms, tangents)) / SMOOTH_STEP

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        weight, *others = or_zeros(cotangents, outputs)
        gradients = [weight * slope for slope in outputs[1:]]
        if any(map(is_connected, cotangents[1:])):
            return list(map(pt.add, gradients, Directional(self)(*inputs, *others)[1:]))
        return gradients


def _lower_quantile(p: Array, skew: Array, nu: Array) -> Array:
    """Return z and its three derivatives, for 0 < p <= 1/2."""
    pairs = np.column_stack([np.clip(skew, -_MOST_SKEW, _MOST_SKEW), nu])
    distinct, group = np.unique(pairs, axis=0, return_inverse=True)
    scale = np.eye(2) - distinct[:, :1, None] * (1 - np.eye(2))

    def log_cdf(z: Array, rows: Any) -> tuple[Array, ...]:
        x = np.column_stack([z, np.zeros_like(z)])
        value, d_x, d_scale, d_nu = tcdf.logcdf_rows(
            x, scale, distinct[:, 1], group.ravel()[rows], tcdf.EXACT, 0, True
        )
        return value + np.log(2), d_x[:, 0], -2 * d_scale[:, 0, 1], d_nu

    # No median is above that of the half-t, and F is well below 1 at the t's 0.8 quantile.
    low, high = np.full(len(p), -_WIDEST), np.fmin(np.arcsinh(stdtrit(nu, 0.8)), _WIDEST)
    u = np.clip(np.nan_to_num(np.arcsinh(stdtrit(nu, p))), low, high)
    last_step, rows = high - low, np.arange(len(p))
    for _ in range(_MOST_ITERATIONS):
        if not len(rows):
            break
        at = u[rows]
        value, slope, *_ = log_cdf(np.sinh(at), rows)
        excess = np.log(value / np.log(p[rows]))
        low[rows] = np.where(excess > 0, at, low[rows])
        high[rows] = np.where(excess > 0, high[rows], at)
        step = -excess * value / (slope * np.cosh(at))
        safe = (low[rows] <= at + step) & (at + step <= high[rows])
        safe &= np.abs(step) <= np.abs(last_step[rows]) / 2
        step = np.where(safe, step, (low[rows] + high[rows]) / 2 - at)
        u[rows], last_step[rows] = at + step, step
        rows = rows[~(safe & (np.abs(excess) < _LAST_STEP)) & (u[rows] != at)]
    z = np.sinh(u)
    _, slope, d_skew, d_nu = log_cdf(z, slice(None))
    overflowed = np.where(np.abs(u) > _WIDEST - _LAST_STEP, z * np.inf, z)
    return np.array([overflowed, 1 / (p * slope), -d_skew / slope, -d_nu / slope])
