"""The bivariate t-CDF, as a sum over the two edges of a wedge (Owen's decomposition).

With S(rho^2) = (1 + rho^2 / m)^(-m/2), the probability of lying farther than rho from the origin,

    T(h) = [h > 0] - sum_i 1/(2 pi) Int_{-k_i}^inf S(h_i^2 + t^2) h_i / (h_i^2 + t^2) dt,
    k_i = (h_j - r h_i) / sqrt(1 - r^2).

Over the whole line the integral is a univariate tail. The derivative in h_i is the density
integrated along the same edge, and that in r is S at the vertex over 2 pi sqrt(1 - r^2). An edge
that passes its own foot, k_i > 0, is the whole line less the part beyond the vertex. So every
integral leaves the vertex, and `radial` has the rules for that.

The geometry is done for LANES rows at once, and the integrals for LANES nodes of one row.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    aligned,
    broadcast,
    fma,
    gather,
    lane_sum,
    load,
    minimum,
    scatter,
    sqrt,
    store,
    take,
    where,
)

from . import edges
from .block import BLOCK, Block
from .edges import NEGLIGIBLE, Nearest, Point
from .radial import Rules, Vertex, choose_rule, make_rules, read_node, slope_at
from .student import RECORDS, Student, make_students

# What the two stages hand each other: a line for each of these, and a lane for each row.
_H, _K, _D_H = 0, 2, 4  # two lines each
_TERMS, _SIZE, _SLOPE, _VERTEX = range(6, 10)
_LINES = _VERTEX + len(Vertex._fields)


class Wedge(NamedTuple):
    """What the two edges beyond a wedge's vertex add to T and to its derivatives."""

    terms: float
    size: float  # the sum of the terms' absolute values
    slope: float  # in m
    d_h: tuple[float, float]


@inlined
def integrate_wedge(
    rules: Rules,
    m: float,
    h: tuple[float, float],
    k: tuple[float, float],
    vertex: Vertex,
    finest: bool,
) -> Wedge:
    """Integrate both edges outwards from the vertex."""
    h_a, h_b = h[0] * vertex.shrink, h[1] * vertex.shrink
    start_a, start_b = (k[0] * vertex.shrink) ** 2, (k[1] * vertex.shrink) ** 2
    corner = h_a * h_a + start_a
    sign_a, sign_b = math.copysign(1.0, k[0]), math.copysign(1.0, k[1])
    terms = size = slope = density_a = density_b = broadcast(0.0)
    first, stop = choose_rule(rules, m, min(start_a, start_b), finest)
    for at in range(first, stop):
        node = read_node(rules, at)
        t_a, t_b = sqrt(start_a + node.u), sqrt(start_b + node.u)
        square = corner + node.u
        common = node.weight / (t_a * t_b * square)  # one division serves both edges
        along_a, along_b = common * t_b, common * t_a
        term = node.growth * (along_a * (sign_a * h_a) + along_b * (sign_b * h_b))
        terms += term
        size += node.growth * (along_a * abs(h_a) + along_b * abs(h_b))
        slope += term * slope_at(node, vertex)
        density_a += along_a * square
        density_b += along_b * square
    to_density = -vertex.survival * vertex.shrink
    return Wedge(
        vertex.survival * lane_sum(terms),
        vertex.survival * lane_sum(size),
        vertex.survival * lane_sum(slope),
        (to_density * sign_a * lane_sum(density_a), to_density * sign_b * lane_sum(density_b)),
    )


@inlined
def write_vertex(lines: np.ndarray, first: int, point: Point) -> None:
    """Store each lane's `Vertex`, from line `first` on."""
    store(lines, first, point.survival)
    store(lines, first + 1, point.slope)
    store(lines, first + 2, 1.0 / sqrt(point.spread))


@inlined
def read_vertex(lines: np.ndarray, first: int, lane: int) -> Vertex:
    """Return one lane of what `write_vertex` stored."""
    return Vertex(lines[first, lane], lines[first + 1, lane], lines[first + 2, lane])


@inlined
def _nearest(
    student: Student, h: tuple[Real, Real], k: tuple[Real, Real], inside: Real
) -> tuple[Nearest, Point]:
    """Return the wedge's nearest point to the origin, and S at its vertex."""
    corner = h[0] * h[0] + k[0] * k[0]
    square, deficit = where(inside > 0.0, 0.0, corner), where(inside > 0.0, corner, 0.0)
    for i in range(2):
        foot = edges.nearer(square, deficit, h[i] * h[i], k[i] * k[i])
        square, deficit = where(k[i] > 0.0, foot[0], square), where(k[i] > 0.0, foot[1], deficit)
    nearest = edges.make_nearest(student, square, deficit)
    return nearest, edges.make_point(student, nearest, corner, broadcast(0.0))


@inlined
def _start_sums(student: Student, lines: np.ndarray, nearest: Nearest, inside: Real) -> None:
    """Set the sums to the whole lines of the edges that pass their feet."""
    terms = broadcast(0.0)
    size = inside
    slope = broadcast(0.0)
    for i in range(2):
        h, k = load(lines, _H + i), load(lines, _K + i)
        foot = edges.make_point(student, nearest, h * h, k * k)
        tail, tail_slope, density = edges.univariate_tail(student, absolute(h), foot)
        passes = k > 0.0
        sign = where(h < 0.0, 1.0, -1.0)
        terms += where(passes, sign * tail, 0.0)
        size += where(passes, tail, 0.0)
        slope += where(passes, sign * tail_slope, 0.0)
        store(lines, _D_H + i, where(passes, density, 0.0))
    store(lines, _TERMS, terms)
    store(lines, _SIZE, size)
    store(lines, _SLOPE, slope)


@inlined
def _add_wedge(rules: Rules, lines: np.ndarray, lane: int, m: float, inside: float) -> None:
    """Add one row's integrals to its sums, by the finest rule if they would cancel."""
    vertex = read_vertex(lines, _VERTEX, lane)
    if not vertex.survival > NEGLIGIBLE:
        return
    h = lines[_H, lane], lines[_H + 1, lane]
    k = lines[_K, lane], lines[_K + 1, lane]
    for attempt in range(2):
        wedge = integrate_wedge(rules, m, h, k, vertex, attempt > 0)
        terms = lines[_TERMS, lane] + wedge.terms
        size = lines[_SIZE, lane] + wedge.size
        if edges.margin(terms + inside, size) > 0.0:
            break
    lines[_TERMS, lane] = terms
    lines[_SIZE, lane] = size
    lines[_SLOPE, lane] += wedge.slope
    lines[_D_H, lane] += wedge.d_h[0]
    lines[_D_H + 1, lane] += wedge.d_h[1]


@separate(BLOCK)
def bivariate(block: Block) -> None:
    """Fill in a block with q = 2, LANES rows at a time."""
    n = block.group.size
    records = aligned(RECORDS)
    rules = make_rules()
    lines = np.empty((_LINES, LANES))
    for first in range(0, n, LANES):
        last = n - 1 - first
        student = make_students(records, 0, take(block.m, 0, 1, block.group, first), first == 0)
        r = take(block.correlation, 2, 4, block.group, first)
        cosecant = 1.0 / sqrt((1.0 - r) * (1.0 + r))
        a = gather(block.limits, 2 * first, 2, last)
        b = gather(block.limits, 2 * first + 1, 2, last)
        da, db = edges.nudge(a, 0), edges.nudge(b, 1)
        h = a + da, b + db
        k = (fma(-r, a, b) + (db - r * da)) * cosecant, (fma(-r, b, a) + (da - r * db)) * cosecant
        inside = where(minimum(h[0], h[1]) > 0.0, 1.0, 0.0)
        nearest, vertex = _nearest(student, h, k, inside)

        for i in range(2):
            store(lines, _H + i, h[i])
            store(lines, _K + i, k[i])
        write_vertex(lines, _VERTEX, vertex)
        _start_sums(student, lines, nearest, inside)
        for lane in range(min(LANES, last + 1)):
            holds_origin = min(lines[_H, lane], lines[_H + 1, lane]) > 0.0
            _add_wedge(rules, lines, lane, block.m[block.group[first + lane]], 1.0 * holds_origin)

        terms = load(lines, _TERMS)
        value = edges.log_total(terms, load(lines, _SIZE), inside, nearest)
        scatter(block.value, first, 1, last, value)
        if block.derivatives:
            inverse = 1.0 / (terms + inside)
            d_r = vertex.survival * inverse * (cosecant / (2.0 * math.pi))
            scatter(block.d_limits, 2 * first, 2, last, load(lines, _D_H) * inverse)
            scatter(block.d_limits, 2 * first + 1, 2, last, load(lines, _D_H + 1) * inverse)
            scatter(block.d_correlation, 4 * first + 2, 4, last, d_r)
            scatter(block.d_m, first, 1, last, load(lines, _SLOPE) * inverse)
