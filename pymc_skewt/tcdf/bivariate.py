"""The bivariate t-CDF, as a sum over the two edges of a wedge (Owen's decomposition).

With S(rho^2) = (1 + rho^2 / m)^(-m/2), the probability of lying farther than rho from the origin,

    T(h) = [h > 0] - sum_i 1/(2 pi) Int_{-k_i}^inf S(h_i^2 + t^2) h_i / (h_i^2 + t^2) dt,
    k_i = (h_j - r h_i) / sqrt(1 - r^2).

Over the whole line the integral is a univariate tail. The derivative in h_i is the density
integrated along the same edge, and that in r is S at the vertex over 2 pi sqrt(1 - r^2).
"""

import math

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
    lane_max,
    minimum,
    scatter,
    sqrt,
    take,
    where,
)

from . import edges
from .block import BLOCK, Block
from .edges import FINE, NEGLIGIBLE, NODES, WEIGHTS, Nearest, Point
from .student import RECORDS, Student, make_students


@inlined
def _edge(
    student: Student,
    scratch: np.ndarray,
    rule: int,
    extent: Real,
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


@separate(BLOCK)
def bivariate(block: Block) -> None:
    """Fill in a block with q = 2, LANES rows at a time."""
    n, derivatives = block.group.size, block.derivatives
    records, scratch = aligned(RECORDS), edges.make_scratch()
    for first in range(0, n, LANES):
        student = make_students(records, 0, take(block.m, 0, 1, block.group, first), first == 0)
        last, r = n - 1 - first, take(block.correlation, 2, 4, block.group, first)
        cosecant = 1.0 / sqrt((1.0 - r) * (1.0 + r))
        a = gather(block.limits, 2 * first, 2, last)
        b = gather(block.limits, 2 * first + 1, 2, last)
        da, db = edges.nudge(a, 0), edges.nudge(b, 1)
        h = a + da, b + db
        k = (fma(-r, a, b) + (db - r * da)) * cosecant, (fma(-r, b, a) + (da - r * db)) * cosecant
        inside = where(minimum(h[0], h[1]) > 0.0, 1.0, 0.0)
        nearest, vertex = _nearest(student, h, k, inside)
        waiting = broadcast(1.0)  # 1 for the rows that need this rule
        value = d_a = d_b = d_r = d_m = waiting
        for rule in range(FINE + 1):
            terms, size, slope = broadcast(0.0), inside, broadcast(0.0)
            d_first = d_second = broadcast(0.0)
            extent = edges.reach(student, rule)
            for i in range(2):
                edge = _edge(
                    student, scratch, rule, extent, h[i], k[i], nearest, vertex, derivatives
                )
                terms, size, slope = terms + edge[0], size + edge[1], slope + edge[2]
                d_first, d_second = d_second, edge[3]
            inverse, due = 1.0 / (terms + inside), waiting > 0.0
            value = where(due, edges.log_total(terms, size, inside, nearest), value)
            d_a, d_b = where(due, d_first * inverse, d_a), where(due, d_second * inverse, d_b)
            d_r = where(due, vertex.survival * inverse * (cosecant / (2.0 * math.pi)), d_r)
            d_m = where(due, slope * inverse, d_m)
            waiting = where(edges.margin(terms + inside, size) > 0.0, 0.0, 1.0)
            if lane_max(waiting) == 0.0:
                break
        scatter(block.value, first, 1, last, value)
        if derivatives:
            scatter(block.d_limits, 2 * first, 2, last, d_a)
            scatter(block.d_limits, 2 * first + 1, 2, last, d_b)
            scatter(block.d_correlation, 4 * first + 2, 4, last, d_r)
            scatter(block.d_m, first, 1, last, d_m)
