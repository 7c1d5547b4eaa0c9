"""The bivariate t-CDF, as a sum over the two edges of a wedge (Owen's decomposition).

With S(rho^2) = (1 + rho^2 / m)^(-m/2), the probability of lying farther than rho from the origin,

    T(h) = [h > 0] - sum_i 1/(2 pi) Int_{-k_i}^inf S(h_i^2 + t^2) h_i / (h_i^2 + t^2) dt,
    k_i = (h_j - r h_i) / sqrt(1 - r^2).

Over the whole line the integral is a univariate tail. The derivative in h_i is the density
integrated along the same edge, and that in r is S at the vertex over 2 pi sqrt(1 - r^2).
"""

import math

import numpy as np

from . import edges
from .block import Block
from .edges import FINE, NEGLIGIBLE, NODES, STANDARD, WEIGHTS, Nearest, Point
from .jit import compiled, inlined
from .simd import LANES, Real, absolute, broadcast, fma, lane_max, load, minimum, store, where
from .univariate import Student, make_student

# Rows of the array through which vectors are read from a block and written to it.
_FIRST, _SECOND, _VALUE, _D_CORRELATION, _D_M = range(5)


@inlined
def _edge(
    student: Student,
    scratch: np.ndarray,
    rule: int,
    extent: float,
    h: Real,
    k: Real,
    nearest: Nearest,
    vertex: Point,
    derivatives: bool,
) -> tuple[Real, Real, Real, Real]:
    """Return an edge's term, the size of its parts, its derivative in m, and dT/dh."""
    value = density = slope = broadcast(0.0)
    start = absolute(k)
    scale, count = edges.place_nodes(student, rule, extent, start, absolute(h), vertex.spread)
    count = where(vertex.survival > NEGLIGIBLE, count, 0.0)
    # A row that has had all its nodes gets a scale of zero, so the other rows cannot change it.
    nodes = math.ceil(lane_max(count))
    for n in range(nodes):
        step = where(count > n, scale, 0.0) * NODES[rule, n]
        edges.begin_node(student, scratch, n, step, start, vertex)
    for n in range(nodes):
        weight = where(count > n, scale * vertex.survival, 0.0) * WEIGHTS[rule, n]
        edges.weigh_node(scratch, n, weight)
    for n in range(nodes):
        step = where(count > n, scale, 0.0) * NODES[rule, n]
        t, at = edges.node(student, scratch, n, step, start, vertex)
        term = at.survival * (h / (h * h + t * t))
        value += term
        if derivatives:
            slope += term * at.slope
            density += at.survival * (1.0 / at.spread)
    # An edge that passes its own foot is the whole line, less the part beyond the vertex.
    foot = edges.make_point(student, nearest, h * h, k * k)
    line, line_slope, line_density = edges.univariate_tail(student, absolute(h), foot)
    short, sign = k < 0.0, where(h < 0.0, -1.0, 1.0)
    return (
        where(short, -value, value - sign * line),
        where(short, absolute(value), line),
        where(short, -slope, slope - sign * line_slope),
        where(short, density, line_density - density),
    )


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


@compiled
def bivariate(block: Block) -> None:
    """Fill in a block with q = 2, LANES rows at a time."""
    student, scratch, derivatives = make_student(block.m), edges.make_scratch(), block.derivatives
    extents = edges.reach(student, STANDARD), edges.reach(student, FINE)
    rows, lanes, r = block.rows, np.zeros((5, LANES)), block.correlation[1, 0]
    cosecant = 1.0 / math.sqrt((1.0 - r) * (1.0 + r))
    for first in range(0, rows.size, LANES):
        for lane in range(LANES):
            row = rows[min(first + lane, rows.size - 1)]
            lanes[_FIRST, lane], lanes[_SECOND, lane] = block.limits[row, 0], block.limits[row, 1]
        a, b = load(lanes, _FIRST), load(lanes, _SECOND)
        da, db = edges.nudge(a, 0), edges.nudge(b, 1)
        h = a + da, b + db
        k = (fma(-r, a, b) + (db - r * da)) * cosecant, (fma(-r, b, a) + (da - r * db)) * cosecant
        inside = where(minimum(h[0], h[1]) > 0.0, 1.0, 0.0)
        nearest, vertex = _nearest(student, h, k, inside)
        waiting = broadcast(1.0)  # 1 for the rows that need this rule
        for rule in range(FINE + 1):
            terms, size, slope = broadcast(0.0), inside, broadcast(0.0)
            d_first = d_second = broadcast(0.0)
            for i in range(2):
                edge = _edge(
                    student, scratch, rule, extents[rule], h[i], k[i], nearest, vertex, derivatives
                )
                terms, size, slope = terms + edge[0], size + edge[1], slope + edge[2]
                d_first, d_second = d_second, edge[3]
            inverse = 1.0 / (terms + inside)
            results = (
                d_first * inverse,
                d_second * inverse,
                edges.log_total(terms, size, inside, nearest),
                vertex.survival * inverse * (cosecant / (2.0 * math.pi)),
                slope * inverse,
            )
            for field in range(len(results)):
                store(lanes, field, where(waiting > 0.0, results[field], load(lanes, field)))
            waiting = where(edges.margin(terms + inside, size) > 0.0, 0.0, 1.0)
            if lane_max(waiting) == 0.0:
                break
        for lane in range(min(LANES, rows.size - first)):
            row = rows[first + lane]
            block.value[row] = lanes[_VALUE, lane]
            if derivatives:
                block.d_limits[row, 0] = lanes[_FIRST, lane]
                block.d_limits[row, 1] = lanes[_SECOND, lane]
                block.d_correlation[row, 1, 0] = lanes[_D_CORRELATION, lane]
                block.d_m[row] = lanes[_D_M, lane]
