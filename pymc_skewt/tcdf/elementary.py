"""Elementary and special functions for floats and vectors, with no call into libm's exp or log."""

import math

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.simd import (
    Real,
    absolute,
    exponent_to_low_bits,
    floor,
    low_bits_to_exponent,
    maximum,
    minimum,
    polynomial,
    where,
)

LOG_2PI = math.log(2 * math.pi)

_EXPONENT_OFFSET = 2.0**52 + 1023
# log 2 in two parts; the first is short enough that its product with any exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_SQRT2 = math.sqrt(2)
_EXP_RANGE = 708.0  # exp stays a normal double within it
# Taylor series, cut where the next term is under 2e-16 on the reduced range.
_EXPM1_OVER_X = tuple(1 / math.factorial(k + 1) for k in range(13))
_TWO_ATANH_OVER_X = tuple(2 / (2 * k + 1) for k in range(10))
_QUICK_EXPM1_OVER_X, _QUICK_TWO_ATANH_OVER_X = _EXPM1_OVER_X[:7], _TWO_ATANH_OVER_X[:5]
_TAN_EIGHTH = math.tan(math.pi / 8)
# atan(x) / x up to that tangent, as a polynomial in x^2: its Taylor series, economised to 1e-17.
_ATAN_OVER_X = tuple(
    np.polynomial.Polynomial([(-1) ** k / (2 * k + 1) for k in range(24)])
    .convert([0, _TAN_EIGHTH**2], np.polynomial.Chebyshev)
    .truncate(12)
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
# B_2k / (2k (2k - 1)): Stirling's series, good to 1e-16 from _STIRLING_FROM on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_SLOPE = tuple(-(2 * k + 1) * term for k, term in enumerate(_STIRLING))
_STIRLING_FROM = 10.0


@inlined
def _exp_parts(x: Real, series: tuple[float, ...]) -> tuple[Real, Real]:
    """Return (a, b) with exp(x) = a (1 + b) and a a power of two."""
    x = minimum(_EXP_RANGE, maximum(-_EXP_RANGE, x))
    k = floor(x * _LOG2_E + 0.5)
    rest = x - k * _LOG2_HIGH - k * _LOG2_LOW
    return low_bits_to_exponent(k + _EXPONENT_OFFSET), rest * polynomial(series, rest)


@inlined
def exp(x: Real) -> Real:
    """Return exp(x): 0 below -708, and exp(708) above 708."""
    power, rest = _exp_parts(x, _EXPM1_OVER_X)
    return where(x < -_EXP_RANGE, 0.0, power * rest + power)


@inlined
def quick_exp(x: Real) -> Real:
    """Return exp(x) to 1e-8, with x clipped to [-708, 708]."""
    power, rest = _exp_parts(x, _QUICK_EXPM1_OVER_X)
    return power * rest + power


@inlined
def expm1(x: Real) -> Real:
    """Return exp(x) - 1."""
    power, rest = _exp_parts(x, _EXPM1_OVER_X)
    return power * rest + (power - 1.0)


@inlined
def _log(x: Real, x_minus_one: Real, series: tuple[float, ...]) -> Real:
    k = exponent_to_low_bits(x * _SQRT2) - _EXPONENT_OFFSET
    fraction = x * low_bits_to_exponent(_EXPONENT_OFFSET - k)
    s = where(absolute(k) < 0.5, x_minus_one, fraction - 1.0) / (fraction + 1.0)
    return k * _LOG2_HIGH + (s * polynomial(series, s * s) + k * _LOG2_LOW)


@inlined
def log(x: Real) -> Real:
    """Return log(x), for x from 1e-307 to 1e307."""
    return _log(x, x - 1.0, _TWO_ATANH_OVER_X)


@inlined
def quick_log(x: Real) -> Real:
    """Return `log` to 1e-9."""
    return _log(x, x - 1.0, _QUICK_TWO_ATANH_OVER_X)


@inlined
def log1p(x: Real) -> Real:
    """Return log(1 + x), for x above -1 and up to 1e307."""
    return _log(1.0 + x, x, _TWO_ATANH_OVER_X)


@inlined
def atan2(y: Real, x: Real) -> Real:
    """Return the angle of the point (x, y), which is not the origin."""
    small = minimum(absolute(x), absolute(y))
    large = maximum(absolute(x), absolute(y))
    turned = small > _TAN_EIGHTH * large
    z = where(turned, small - large, small) / where(turned, small + large, large)
    angle = z * polynomial(_ATAN_OVER_X, z * z) + where(turned, 0.25 * math.pi, 0.0)
    angle = where(absolute(y) > absolute(x), 0.5 * math.pi - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)


@compiled
def stirling_remainder(x: float) -> tuple[float, float]:
    """Return R(x) = lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2 and R'(x).

    Ratios of gamma functions written with R lose no digits when x is large.
    """
    value = slope = 0.0
    while 0.0 < x < _STIRLING_FROM:
        step = log1p(1.0 / x)
        value += (x + 0.5) * step - 1.0
        slope += step - (x + 0.5) / (x * (x + 1.0))
        x += 1.0
    inverse = 1.0 / x
    square = inverse * inverse
    return (
        value + inverse * polynomial(_STIRLING, square),
        slope + square * polynomial(_STIRLING_SLOPE, square),
    )


@compiled
def log_constant(nu: float, p: int) -> tuple[float, float]:
    """Return the log density of a standard p-variate t at zero, and its derivative in nu."""
    if nu == math.inf:
        return -0.5 * p * LOG_2PI, 0.0
    m = nu + p
    growth = log1p(p / nu)
    upper, lower = stirling_remainder(0.5 * m), stirling_remainder(0.5 * nu)
    return (
        0.5 * ((m - 1.0) * growth - p * (1.0 + LOG_2PI)) + upper[0] - lower[0],
        0.5 * (growth - (m - 1.0) / m * p / nu + upper[1] - lower[1]),
    )
