"""The univariate t's tail, as a polynomial whose coefficients depend on the degrees of freedom m.

With e = 1/m, S(x^2) = (1 + e x^2)^(-m/2) and z = x / sqrt(1 + e x^2), the tail is

    T(-x) = c S(x^2) N(z),      (1 - e z^2) N' - z N = -1,      0 <= z <= sqrt(m),

where c is the density at zero. N is the one solution without a pole at z = sqrt(m), and Mills'
ratio at e = 0. (z + K) N is nearly a polynomial in z / (z + K), so collocation of the equation
gives its coefficients, with no special function. The derivative of N in e at fixed x is z/2 + F:

    (1 - e z^2) F' - z F = -(1 - e z^2) (z^2 N' + 1/2),

which has the same matrix. T(0) = 1/2 gives c. From m = 0 to infinity all of these are smooth in
v = sqrt(m) / (sqrt(m) + 2), so they are found once, on import, and interpolated in v.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_skewt.compilation.jit import inlined
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    constant_vectors,
    floor,
    lane_max,
    load,
    minimum,
    pointer,
    sqrt,
    store,
    stored_polynomial,
    transpose,
)

# 24 terms with the pole at z = -5 give 2e-15 for every m from 0.1 to infinity.
_TERMS = 3 * LANES
_POLE = 5.0
# Polynomials of this order, on so many equal pieces of v, add no error to that.
_PIECES, _ORDER = 32, 8
_MIDDLE = 2.0  # the square root of the m at v = 1/2
# A record holds c (z + K) N, c (z + K) F, c, and d log c / dm, padded to whole vectors.
_PEAK, _PEAK_SLOPE, _VECTORS = 2 * _TERMS, 2 * _TERMS + 1, 2 * _TERMS // LANES + 1
#: The number of doubles that `make_student` fills, and the number that `make_students` does.
RECORD = _VECTORS * LANES
RECORDS = (2 * RECORD + 1) * LANES


def _chebyshev_nodes(count: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _collocate(v: np.ndarray) -> np.ndarray:
    """Return the record for each v, with c over v and F over v^2, as they vanish with m."""
    e = ((1 - v) / (_MIDDLE * v))[:, None, None] ** 2
    nodes = _chebyshev_nodes(_TERMS)[:, None]
    powers = nodes ** np.arange(_TERMS)
    a = 1 + _POLE * np.sqrt(e)
    w = (a - 0.5 - 0.5 * nodes) / (a * _POLE)  # 1 / (z + K)
    z = 0.5 * (1 + nodes) / (a * w)
    slopes = w * w * (2 * a * _POLE * w * np.roll(powers, 1, 1) * np.arange(_TERMS) - powers)
    matrix = (1 - e * z * z) * slopes - z * w * powers
    tail = np.linalg.solve(matrix, -np.ones_like(z))
    tail_slope = np.linalg.solve(matrix, -(1 - e * z * z) * (z * z * (slopes @ tail) + 0.5))
    at_zero = (-1.0) ** np.arange(_TERMS)
    m = 1 / e[:, 0, 0]
    peak = 0.5 * _POLE / (at_zero @ tail)[:, 0]
    records = np.zeros((len(v), RECORD))
    records[:, :_TERMS] = tail[..., 0] * peak[:, None]
    records[:, _TERMS:_PEAK] = tail_slope[..., 0] * (peak / v**2)[:, None]
    # As m vanishes the matrix becomes singular, and loses the digits of c but not those of c N.
    records[:, _PEAK] = np.where(m < 1, special.poch(m / 2, 0.5) / np.sqrt(np.pi * m), peak) / v
    records[:, _PEAK_SLOPE] = records[:, _TERMS:_PEAK] @ at_zero * (2 / _POLE)
    return records


def _tabulate() -> np.ndarray:
    """Return each piece's coefficients, by power of the place in it, from -1 to 1."""
    nodes = _chebyshev_nodes(_ORDER)
    v = (np.arange(_PIECES)[:, None] + 0.5 + 0.5 * nodes) / _PIECES
    records = _collocate(v.ravel()).reshape(_PIECES, _ORDER, RECORD)
    return np.linalg.solve(np.vander(nodes, increasing=True), records)


_load_table = constant_vectors("student_table", _tabulate())
_polynomial = stored_polynomial(_TERMS)


class Student(NamedTuple):
    """What the univariate t needs, for one m or for one in each lane."""

    m: Real
    e: Real
    normal: bool  # every m is infinite
    stretch: Real  # maps z / (z + K) to [0, 2]
    peak: Real  # c
    peak_slope: Real  # d log c / dm
    record: Any  # points into the array that it was made in, which must outlive it


@inlined
def _interpolate(records: np.ndarray, at: int, v: float) -> None:
    """Write the record for v, from vector number `at` on."""
    piece = minimum(floor(v * _PIECES), _PIECES - 1.0)
    place = 2.0 * (v * _PIECES - piece) - 1.0
    first = int(piece) * _ORDER * _VECTORS
    for k in range(_VECTORS):
        total = _load_table(first + (_ORDER - 1) * _VECTORS + k)
        for power in range(_ORDER - 2, -1, -1):
            total = total * place + _load_table(first + power * _VECTORS + k)
        store(records, at + k, total * (v * v if _TERMS <= k * LANES < _PEAK else 1.0))


@inlined
def make_student(records: np.ndarray, m: float) -> Student:
    """Make the Student for one m, in an array of RECORD doubles."""
    e = 1.0 / m
    v = 1.0 / (1.0 + _MIDDLE * sqrt(e))
    _interpolate(records, 0, v)
    peak = records[_PEAK] * v
    slope = records[_PEAK_SLOPE] * (v * e) * (v * e)
    return Student(
        m, e, m == math.inf, 2.0 + 2.0 * _POLE * sqrt(e), peak, slope, pointer(records, 0)
    )


@inlined
def make_students(records: np.ndarray, first: int, m: Real, fresh: bool) -> Student:
    """Make the Student for an m in each lane, in RECORDS doubles from vector number `first` on.

    Unless the space is `fresh`, it holds an earlier Student, whose work is kept if m is the same.
    """
    e = 1.0 / m
    root = sqrt(e)
    last = first + 2 * RECORD
    v = 1.0 / (1.0 + _MIDDLE * root)
    if fresh or lane_max(absolute(v - load(records, last))) > 0.0:
        store(records, last, v)
        for lane in range(LANES):
            _interpolate(records, first + RECORD + lane * _VECTORS, records[last * LANES + lane])
        for k in range(_VECTORS):
            transpose(records, first + RECORD + k, _VECTORS, first + k * LANES)
    peak = load(records, first + _PEAK) * v
    slope = load(records, first + _PEAK_SLOPE) * (v * e) * (v * e)
    stretch = 2.0 + 2.0 * _POLE * root
    record = pointer(records, first)
    return Student(m, e, lane_max(e) == 0.0, stretch, peak, slope, record)


@inlined
def tail_factor(student: Student, x: Real, spread: Real) -> tuple[Real, Real]:
    """Return T(-x) / S(x^2) and its derivative in m, for x >= 0 and spread = 1 + e x^2."""
    root = sqrt(spread)
    inverse = 1.0 / (x + _POLE * root)
    node = student.stretch * x * inverse - 1.0
    w = root * inverse
    factor = w * _polynomial(student.record, student.m, 0, node)
    in_e = w * _polynomial(student.record, student.m, _TERMS, node)
    in_e += (0.5 * student.peak) * x * root * (1.0 / spread)
    return factor, student.peak_slope * factor - student.e * student.e * in_e
