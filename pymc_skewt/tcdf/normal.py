"""The normal tail and quantile for the lattice rule: quick, and good to about 1e-7."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pymc_skewt.compilation.jit import inlined
from pymc_skewt.compilation.simd import Real, polynomial, sqrt

from .elementary import LOG_2PI, exp

#: Below this limit, asymptotic forms replace the polynomials.
DEEP_TAIL = -20.0
DENSITY_AT_ZERO = math.exp(-0.5 * LOG_2PI)

_MILLS_POLE = 4.0
# The quantile over (2p - 1) s is a polynomial in 1/s, where s^2 = _OFFSET - log 4p(1-p), down to
# p = Phi(DEEP_TAIL) / 1e12.
_OFFSET = 6.0
_LOW, _HIGH = 1 / math.sqrt(_OFFSET + 240), 1 / math.sqrt(_OFFSET)
_STRETCH, _MIDDLE = 2 / (_HIGH - _LOW), (_HIGH + _LOW) / (_HIGH - _LOW)


def _fit(function: Callable[..., Any], degree: int) -> tuple[float, ...]:
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist())


def _scaled_mills(node: np.ndarray) -> np.ndarray:
    x = _MILLS_POLE * (1 + node) / (1 - node)
    return (x + _MILLS_POLE) * 0.5 * special.erfcx(x / math.sqrt(2))


def _scaled_quantile(node: np.ndarray) -> np.ndarray:
    s = _STRETCH / (node + _MIDDLE)
    gap = np.sqrt(-np.expm1(_OFFSET - s * s))  # 1 - 2p
    return -special.ndtri(0.5 * np.exp(_OFFSET - s * s) / (1 + gap)) / (gap * s)


_MILLS = _fit(_scaled_mills, 14)
_QUANTILE = _fit(_scaled_quantile, 19)


@inlined
def scaled_tail(x: Real) -> Real:
    """Return Phi(-x) exp(x^2 / 2) for x >= 0."""
    w = 1.0 / (x + _MILLS_POLE)
    return w * polynomial(_MILLS, (x - _MILLS_POLE) * w)


@inlined
def quantile(p: Real, log_product: Real) -> Real:
    """Return the inverse of Phi at p, given log(4 p (1 - p)) <= 0."""
    s = sqrt(_OFFSET - log_product)
    return (2.0 * p - 1.0) * s * polynomial(_QUANTILE, _STRETCH / s - _MIDDLE)


@inlined
def truncated_moments(a: float) -> tuple[float, float, float]:
    """For a standard normal given Z <= a, return -E[Z], E[a - Z] and Var[Z]."""
    if a < DEEP_TAIL:
        s = 1.0 / (a * a)
        gap = (s * (2.0 + s * (74.0 * s - 10.0)) - 1.0) / a
        return gap - a, gap, s * (1.0 + s * (50.0 * s - 6.0))
    tail = scaled_tail(abs(a))
    if a < 0.0:
        hazard = DENSITY_AT_ZERO / tail
    else:
        bell = exp(-0.5 * a * a)
        hazard = DENSITY_AT_ZERO * bell / (1.0 - bell * tail)
    return hazard, a + hazard, 1.0 - hazard * (a + hazard)
