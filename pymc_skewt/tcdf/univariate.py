"""The univariate t-CDF, as one polynomial for each number m of degrees of freedom.

With e = 1/m, S(x^2) = (1 + e x^2)^(-m/2) and z = x / sqrt(1 + e x^2), the tail is

    T(-x) = c S(x^2) N(z),      (1 - e z^2) N' - z N = -1,      0 <= z <= sqrt(m),

where c is the density at zero. N is the one solution without a pole at z = sqrt(m), and Mills'
ratio at e = 0. (z + K) N is nearly a polynomial in z / (z + K), so collocation of the equation
gives its coefficients, with no special function. The derivative of N in e at fixed x is z/2 + F:

    (1 - e z^2) F' - z F = -(1 - e z^2) (z^2 N' + 1/2),

which has the same matrix. T(0) = 1/2 gives c.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from .block import Block
from .elementary import exp, log, log1p
from .jit import compiled, inlined
from .simd import LANES, Real, absolute, add_to, like, load, polynomial, sqrt, store, where

# 24 terms with the pole at z = -5 give 2e-15 for every m from 0.1 to infinity.
_TERMS = 3 * LANES
_POLE = 5.0
_NODES = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_POWERS = np.polynomial.polynomial.polyvander(_NODES, _TERMS - 1).copy()
_POWER_SLOPES = np.roll(_POWERS, 1, axis=1) * np.arange(_TERMS)


class Student(NamedTuple):
    """What the univariate t with m degrees of freedom needs, made once for a block of rows."""

    m: float
    e: float
    stretch: float  # maps z / (z + K) to [0, 2]
    peak: float  # c
    peak_slope: float  # d log c / dm
    tail: tuple[float, ...]  # c (z + K) N
    tail_slope: tuple[float, ...]  # c (z + K) F


@compiled
def _factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate in place with row pivoting; return the pivot rows and the multipliers."""
    order, multipliers = np.arange(_TERMS), np.empty((_TERMS, _TERMS))
    width = _TERMS // LANES
    for k in range(_TERMS):
        best = k
        for i in range(k + 1, _TERMS):
            if abs(matrix[order[i], k]) > abs(matrix[order[best], k]):
                best = i
        order[k], order[best] = order[best], order[k]
        pivot = order[k]
        inverse = 1.0 / matrix[pivot, k]
        for i in range(k + 1, _TERMS):
            row = order[i]
            factor = multipliers[row, k] = matrix[row, k] * inverse
            for part in range(k // LANES, width):
                add_to(matrix, row * width + part, load(matrix, pivot * width + part) * -factor)
    return order, multipliers


@compiled
def _solve(
    matrix: np.ndarray, order: np.ndarray, multipliers: np.ndarray, right: np.ndarray
) -> np.ndarray:
    solution = np.empty(_TERMS)
    for i in range(_TERMS):
        total = right[order[i]]
        for k in range(i):
            total -= multipliers[order[i], k] * solution[k]
        solution[i] = total
    for i in range(_TERMS - 1, -1, -1):
        total = solution[i]
        for k in range(_TERMS - 1, i, -1):
            total -= matrix[order[i], k] * solution[k]
        solution[i] = total / matrix[order[i], i]
    return solution


@compiled
def make_student(m: float) -> Student:
    """Fit the tail's polynomials."""
    e = 1.0 / m
    a = 1.0 + _POLE * math.sqrt(e)
    matrix, right = np.empty((_TERMS, _TERMS)), np.empty(_TERMS)
    for j in range(_TERMS):
        w = (a - 0.5 - 0.5 * _NODES[j]) / (a * _POLE)  # 1 / (z + K)
        z = 0.5 * (1.0 + _NODES[j]) / (a * w)
        lead = (1.0 - e * z * z) * w * w
        for k in range(_TERMS):
            matrix[j, k] = 2 * a * _POLE * w * lead * _POWER_SLOPES[j, k]
            matrix[j, k] -= (lead + z * w) * _POWERS[j, k]
        right[j] = -1.0
    order, multipliers = _factor(matrix)
    tail = _solve(matrix, order, multipliers, right)
    for j in range(_TERMS):
        w = (a - 0.5 - 0.5 * _NODES[j]) / (a * _POLE)
        z = 0.5 * (1.0 + _NODES[j]) / (a * w)
        slope = 0.0  # N' / w^2
        for k in range(_TERMS):
            slope += (2 * a * _POLE * w * _POWER_SLOPES[j, k] - _POWERS[j, k]) * tail[k]
        right[j] = -(1.0 - e * z * z) * (z * w * z * w * slope + 0.5)
    tail_slope = _solve(matrix, order, multipliers, right)
    peak = 0.5 * _POLE / polynomial(to_fixed_tuple(tail, _TERMS), -1.0)
    for k in range(_TERMS):
        tail[k] *= peak
        tail_slope[k] *= peak
    slopes = to_fixed_tuple(tail_slope, _TERMS)
    peak_slope = 2.0 * e * e * polynomial(slopes, -1.0) / _POLE
    return Student(m, e, 2.0 * a, peak, peak_slope, to_fixed_tuple(tail, _TERMS), slopes)


@inlined
def log_survival(m: float, ratio: Real, square: Real) -> tuple[Real, Real]:
    """Return log S(square) and log(1 + ratio), where ratio = square / m."""
    if m == math.inf:
        return square * -0.5, like(square, 0.0)
    logarithm = log1p(ratio)
    return logarithm * (-0.5 * m), logarithm


@inlined
def tail_factor(student: Student, x: Real, spread: Real) -> tuple[Real, Real]:
    """Return T(-x) / S(x^2) and its derivative in m, for x >= 0 and spread = 1 + e x^2."""
    root = sqrt(spread)
    inverse = 1.0 / (x + _POLE * root)
    node, w = student.stretch * x * inverse - 1.0, root * inverse
    factor = w * polynomial(student.tail, node)
    in_e = w * polynomial(student.tail_slope, node) + (0.5 * student.peak) * x * root * (
        1.0 / spread
    )
    return factor, student.peak_slope * factor - student.e * student.e * in_e


@inlined
def student_logcdf(student: Student, x: Real) -> tuple[Real, Real, Real, Real]:
    """Return log T(x), its derivatives in x and in m, and the log density's derivative in m."""
    square = x * x
    ratio = student.e * square
    spread = 1.0 + ratio
    inverse_root = sqrt(spread) * (1.0 / spread)
    log_s, logarithm = log_survival(student.m, ratio, square)
    shrunk = ratio * (1.0 / spread)
    log_s_slope = 0.5 * (shrunk - logarithm)
    factor, factor_slope = tail_factor(student, absolute(x), spread)
    s = exp(log_s)
    left = x < 0.0
    # Left of zero T = S factor, and S cancels from the ratios. Right of it T = 1 - S factor.
    rest = where(left, factor, 1.0 - s * factor)
    inverse = 1.0 / rest
    # The second term restores the digits that 1 - S factor rounds away.
    value = log(rest) + where(left, log_s, ((1.0 - rest) - s * factor) * inverse)
    weight = where(left, 1.0, s) * inverse
    d_m = (factor * log_s_slope + factor_slope) * weight
    density_slope = student.peak_slope + log_s_slope + 0.5 * student.e * shrunk
    return value, student.peak * inverse_root * weight, where(left, d_m, -d_m), density_slope


@compiled
def univariate(block: Block) -> None:
    """Fill in a block with q = 1, LANES rows at a time."""
    student = make_student(block.m)
    rows, lanes = block.rows, np.zeros((4, LANES))
    for start in range(0, rows.size, LANES):
        count = min(LANES, rows.size - start)
        for lane in range(count):
            lanes[0, lane] = block.limits[rows[start + lane], 0]
        if block.derivatives:
            value, d_x, d_m, _ = student_logcdf(student, load(lanes, 0))
            store(lanes, 2, d_x)
            store(lanes, 3, d_m)
            for lane in range(count):
                block.d_limits[rows[start + lane], 0] = lanes[2, lane]
                block.d_m[rows[start + lane]] = lanes[3, lane]
        else:
            value = student_logcdf(student, load(lanes, 0))[0]
        store(lanes, 1, value)
        for lane in range(count):
            block.value[rows[start + lane]] = lanes[1, lane]
