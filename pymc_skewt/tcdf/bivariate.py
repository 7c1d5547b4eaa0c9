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
from .edges import FINE, NEGLIGIBLE, STANDARD, Nearest, Point
from .jit import compiled, inlined
from .simd import broadcast, fma, lane_sum
from .univariate import Student, make_student


@inlined
def _edge(
    student: Student,
    scratch: np.ndarray,
    rule: int,
    extent: float,
    h: float,
    k: float,
    nearest: Nearest,
    vertex: Point,
    derivatives: bool,
) -> tuple[float, float, float, float]:
    """Return an edge's term, the size of its parts, its derivative in m, and dT/dh."""
    values = densities = slopes = broadcast(0.0)
    if vertex.survival > NEGLIGIBLE:
        scale, first, last = edges.place_nodes(student, rule, extent, abs(k), abs(h), vertex.spread)
        edges.evaluate_nodes(student, scratch, (scale, first, last), abs(k), vertex)
        for index in range(first, last):
            t, at = edges.node(student, scratch, index, scale, abs(k), vertex)
            term = at.survival * (h / (h * h + t * t))
            values += term
            if derivatives:
                slopes += term * at.slope
                densities += at.survival * (1.0 / at.spread)
    value, slope, density = lane_sum(values), lane_sum(slopes), lane_sum(densities)
    if k < 0.0:
        return -value, abs(value), -slope, density
    foot = edges.make_point(student, nearest, h * h, k * k)
    line, line_slope, line_density = edges.univariate_tail(student, abs(h), foot)
    sign = math.copysign(1.0, h)
    return value - sign * line, line, slope - sign * line_slope, line_density - density


@compiled
def bivariate(block: Block) -> None:
    """Fill in a block with q = 2."""
    student, scratch, derivatives = make_student(block.m), edges.make_scratch(), block.derivatives
    extents = edges.reach(student, STANDARD), edges.reach(student, FINE)
    r = block.correlation[1, 0]
    cosecant = 1.0 / math.sqrt((1.0 - r) * (1.0 + r))
    for row in block.rows:
        a, b = block.limits[row, 0], block.limits[row, 1]
        da, db = edges.nudge(a, 0), edges.nudge(b, 1)
        h = a + da, b + db
        k = (fma(-r, a, b) + (db - r * da)) * cosecant, (fma(-r, b, a) + (da - r * db)) * cosecant
        inside = min(h) > 0.0
        corner = h[0] * h[0] + k[0] * k[0]
        square, deficit = (0.0, corner) if inside else (corner, 0.0)
        for i in range(2):
            if k[i] > 0.0:
                square, deficit = edges.nearer(square, deficit, h[i] * h[i], k[i] * k[i])
        nearest = edges.make_nearest(student, square, deficit)
        vertex = edges.make_point(student, nearest, corner, 0.0)
        for rule in range(FINE + 1):
            terms, size, slope = 0.0, 1.0 * inside, 0.0
            for i in range(2):
                edge = _edge(
                    student, scratch, rule, extents[rule], h[i], k[i], nearest, vertex, derivatives
                )
                terms, size, slope = terms + edge[0], size + edge[1], slope + edge[2]
                if derivatives:
                    block.d_limits[row, i] = edge[3]
            if not edges.needs_refining(terms + inside, size):
                break
        block.value[row] = edges.log_total(terms, size, inside, nearest)
        if derivatives:
            inverse = 1.0 / (terms + inside)
            block.d_limits[row, 0] *= inverse
            block.d_limits[row, 1] *= inverse
            block.d_correlation[row, 1, 0] = vertex.survival * cosecant * inverse / (2.0 * math.pi)
            block.d_m[row] = slope * inverse
