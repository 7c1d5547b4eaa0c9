"""The trivariate t-CDF, as a sum over the three edges of a cone.

Whitened, face i of the region lies at signed distance h_i from the origin, and its edge with
face j at signed distance k_ij = (h_j - r_ij h_i) / sqrt(1 - r_ij^2) from the origin's foot on the
face. The mass in the shadow of a face has a closed form in the radial direction, which leaves

    T(h) = [h > 0] - sum_i sign(h_i) [k_ij > 0, k_ic > 0] T_1(-|h_i|)
           + sum_{i != j} 1/(2 pi) Int_{-w_ij}^inf h_i T_1(-rho) / rho  k_ij / (k_ij^2 + t^2) dt,

where rho^2 = h_i^2 + k_ij^2 + t^2 and w_ij is the whitened limit of the third variable c. Unlike
Plackett's integrals, these stay smooth as the matrix becomes singular. On the same nodes,

    dT/dh_i  = [k_ij > 0, k_ic > 0] t_1(h_i) - sum_j 1/(2 pi) Int t_1(rho) k_ij / (k_ij^2 + t^2) dt,
    dT/dr_ij = S(D^2) T_1(w_ij / sqrt(1 + D^2 / m)) / (2 pi sqrt(1 - r_ij^2)), D^2 = h_i^2 + k_ij^2.

An edge that passes its own foot, w_ij > 0, is the whole line less the part beyond the vertex. The
whole line's terms are those of the wedge that its two faces form, which `bivariate` integrates. The
three parts beyond the vertex share their nodes, and so the costly T_1(-rho).

The geometry is done for LANES rows at once, and the integrals for LANES nodes of one row. Edge c
below is the one opposite face c: it joins faces i = c + 1 and j = c + 2 (mod 3).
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
from .bivariate import integrate_wedge, read_vertex, write_vertex
from .block import BLOCK, Block
from .edges import NEGLIGIBLE, Nearest, Point
from .radial import Rules, Vertex, choose_rule, make_rules, read_node, slope_at
from .student import RECORD, RECORDS, Student, make_student, make_students, tail_factor

_NEXT = (1, 2, 0)
_LAST = (2, 0, 1)
_PLACES = (7, 6, 3)  # where edge c's correlation is in a flat 3 x 3 matrix, below the diagonal

# What the stages hand each other: lines with a lane for each row. These are three lines each, by
# face or by edge. _K_NEXT is k_ij and _K_LAST is k_ji.
_X, _R, _H, _K_NEXT, _K_LAST, _W, _COSECANT, _D_R = range(0, 24, 3)
# The sums, which begin with the faces' terms, and then their results.
_TERMS, _SIZE, _SLOPE, _D_H = range(24, 28)
_SUMS = 6
_RESULTS = _TERMS + _SUMS
# Three lines for each edge's foot, and three for the cone's vertex.
_FEET = _RESULTS + _SUMS
_VERTEX = _FEET + 9
_LINES = _VERTEX + 3


class Double(NamedTuple):
    """The unevaluated sum of two numbers, for twice the precision."""

    high: Real
    low: Real


@inlined
def _add_product(start: Double, a: Real, b: Real) -> Double:
    """Add a * b, keeping every rounding error."""
    product = fma(a, b, 0.0)  # a plain product could be fused into the next line
    total = start.high + product
    taken = total - start.high
    error = (start.high - (total - taken)) + (product - taken)
    return Double(total, start.low + (fma(a, b, -product) + error))


@inlined
def _precise_dot(row: tuple[Double, Double, Double], vector: tuple[Real, Real, Real]) -> Real:
    total = Double(broadcast(0.0), broadcast(0.0))
    for i in range(3):
        total = _add_product(total, row[i].high, vector[i])
        total = Double(total.high, total.low + row[i].low * vector[i])
    return total.high + total.low


@inlined
def _whiten(lines: np.ndarray) -> Real:
    """Find h, k and w from the limits and the correlations. Returns the determinant."""
    zero, one = broadcast(0.0), broadcast(1.0)
    determinant = one
    for c in range(3):
        i, j = _NEXT[c], _LAST[c]
        r_ij, r_cj, r_ci = load(lines, _R + c), load(lines, _R + i), load(lines, _R + j)
        x = load(lines, _X + c), load(lines, _X + i), load(lines, _X + j)
        dx = edges.nudge(x[0], c), edges.nudge(x[1], i), edges.nudge(x[2], j)
        # Row c of the adjugate, in twice the precision: a thin cone magnifies its errors.
        adjugate = (
            _add_product(Double(one, zero), -r_ij, r_ij),
            _add_product(Double(-r_ci, zero), r_ij, r_cj),
            _add_product(Double(-r_cj, zero), r_ij, r_ci),
        )
        if c == 0:
            determinant = _precise_dot(adjugate, (one, r_ci, r_cj))
        cosecant = 1.0 / sqrt(adjugate[0].high + adjugate[0].low)
        w = _precise_dot(adjugate, x) + _precise_dot(adjugate, dx)
        store(lines, _H + c, x[0] + dx[0])
        store(lines, _K_NEXT + c, (fma(-r_ij, x[1], x[2]) + (dx[2] - r_ij * dx[1])) * cosecant)
        store(lines, _K_LAST + c, (fma(-r_ij, x[2], x[1]) + (dx[1] - r_ij * dx[2])) * cosecant)
        store(lines, _W + c, w * (cosecant / sqrt(determinant)))
        store(lines, _COSECANT + c, cosecant)
    return determinant


class Foot(NamedTuple):
    """The point of a face's plane, or of an edge's line, that is nearest to the origin."""

    square: Real  # rho^2
    deficit: Real  # how much less that is than at the vertex
    within: Real  # positive if it belongs to the region


@inlined
def _face_foot(lines: np.ndarray, c: int) -> Foot:
    i, j = _NEXT[c], _LAST[c]
    h, w = load(lines, _H + c), load(lines, _W + j)
    k_ci, k_cj = load(lines, _K_NEXT + j), load(lines, _K_LAST + i)
    return Foot(h * h, k_ci * k_ci + w * w, minimum(k_ci, k_cj))


@inlined
def _edge_foot(lines: np.ndarray, c: int) -> Foot:
    h = load(lines, _H + _NEXT[c])
    k = load(lines, _K_NEXT + c)
    w = load(lines, _W + c)
    return Foot(h * h + k * k, w * w, w)


@inlined
def _nearest(student: Student, lines: np.ndarray, inside: Real) -> tuple[Nearest, Point]:
    """Return the cone's nearest point to the origin, and S at its vertex."""
    foot = _edge_foot(lines, 2)
    corner = foot.square + foot.deficit
    square, deficit = where(inside > 0.0, 0.0, corner), where(inside > 0.0, corner, 0.0)
    for c in range(3):
        for foot in (_edge_foot(lines, c), _face_foot(lines, c)):
            nearer = edges.nearer(square, deficit, foot.square, foot.deficit)
            square = where(foot.within > 0.0, nearer[0], square)
            deficit = where(foot.within > 0.0, nearer[1], deficit)
    nearest = edges.make_nearest(student, square, deficit)
    return nearest, edges.make_point(student, nearest, corner, broadcast(0.0))


@inlined
def _start_sums(student: Student, lines: np.ndarray, nearest: Nearest, inside: Real) -> None:
    """Set the sums to the terms of the faces that hold their own feet."""
    terms = broadcast(0.0)
    size = inside
    slope = broadcast(0.0)
    for c in range(3):
        h = load(lines, _H + c)
        foot = _face_foot(lines, c)
        point = edges.make_point(student, nearest, foot.square, foot.deficit)
        tail, tail_slope, density = edges.univariate_tail(student, absolute(h), point)
        holds = foot.within > 0.0
        sign = where(h < 0.0, 1.0, -1.0)
        terms += where(holds, sign * tail, 0.0)
        size += where(holds, tail, 0.0)
        slope += where(holds, sign * tail_slope, 0.0)
        store(lines, _D_H + c, where(holds, density, 0.0))
    store(lines, _TERMS, terms)
    store(lines, _SIZE, size)
    store(lines, _SLOPE, slope)


@inlined
def _meet_edges(
    student: Student, lines: np.ndarray, nearest: Nearest, vertex: Point, derivatives: bool
) -> None:
    """Find S at each edge's foot, or 0 if that is outside, and dT/dr."""
    for c in range(3):
        foot = _edge_foot(lines, c)
        passes = foot.within > 0.0
        point = edges.make_point(student, nearest, foot.square, foot.deficit)
        survival = where(passes, point.survival, 0.0)
        write_vertex(lines, _FEET + 3 * c, Point(survival, point.slope, point.spread))
        if derivatives:
            start = absolute(foot.within) * load(lines, _FEET + 3 * c + 2)
            at = Point(vertex.survival, vertex.slope, vertex.spread / point.spread)
            tail = edges.univariate_tail(student, start, at)[0]
            along = where(passes, survival - tail, tail)
            store(lines, _D_R + c, along * load(lines, _COSECANT + c) * (0.5 / math.pi))


@inlined
def _scaled(lines: np.ndarray, first: int, lane: int, factor: float) -> tuple[float, float, float]:
    return (
        lines[first, lane] * factor,
        lines[first + 1, lane] * factor,
        lines[first + 2, lane] * factor,
    )


@inlined
def _face_angles(
    lines: np.ndarray, lane: int, c: int, shrink: float, along: tuple[Real, Real, Real]
) -> tuple[Real, Real]:
    """Return the sum of k_ci / t over the two edges of face c, with their signs and without."""
    i, j = _NEXT[c], _LAST[c]
    k_ci, k_cj = lines[_K_NEXT + j, lane] * shrink, lines[_K_LAST + i, lane] * shrink
    sign_j = -math.copysign(1.0, lines[_W + j, lane])
    sign_i = -math.copysign(1.0, lines[_W + i, lane])
    signed = along[j] * (sign_j * k_ci) + along[i] * (sign_i * k_cj)
    return signed, along[j] * abs(k_ci) + along[i] * abs(k_cj)


@inlined
def _add_cone(
    student: Student, rules: Rules, lines: np.ndarray, lane: int, vertex: Vertex, finest: bool
) -> None:
    """Add the integrals of the three edges beyond the vertex to one row's results."""
    h, w = _scaled(lines, _H, lane, vertex.shrink), _scaled(lines, _W, lane, vertex.shrink)
    k = _scaled(lines, _K_NEXT, lane, vertex.shrink)
    starts = w[0] * w[0], w[1] * w[1], w[2] * w[2]
    # Each face's k^2 + t^2 at the vertex, which is the same for both its edges.
    faces = k[2] * k[2] + starts[2], k[0] * k[0] + starts[0], k[1] * k[1] + starts[1]
    corner = h[0] * h[0] + faces[0]
    terms = size = slope = density_0 = density_1 = density_2 = broadcast(0.0)
    first, stop = choose_rule(rules, student.m, min(starts[0], starts[1], starts[2]), finest)
    for at in range(first, stop):
        node = read_node(rules, at)
        rho = sqrt(corner + node.u)
        tail, tail_slope = tail_factor(student, rho * node.inverse_root, 1.0)

        # Division is slow, so two of them give all seven reciprocals.
        t = sqrt(starts[0] + node.u), sqrt(starts[1] + node.u), sqrt(starts[2] + node.u)
        common = node.weight * node.growth / (t[0] * t[1] * t[2] * rho)
        along = common * (t[1] * t[2]), common * (t[0] * t[2]), common * (t[0] * t[1])
        f = faces[0] + node.u, faces[1] + node.u, faces[2] + node.u
        common = 1.0 / (f[0] * f[1] * f[2])
        across = common * (f[1] * f[2]), common * (f[0] * f[2]), common * (f[0] * f[1])

        angle_0, size_0 = _face_angles(lines, lane, 0, vertex.shrink, along)
        angle_1, size_1 = _face_angles(lines, lane, 1, vertex.shrink, along)
        angle_2, size_2 = _face_angles(lines, lane, 2, vertex.shrink, along)
        angles = angle_0 * across[0], angle_1 * across[1], angle_2 * across[2]
        solid = angles[0] * h[0] + angles[1] * h[1] + angles[2] * h[2]
        sizes = size_0 * across[0], size_1 * across[1], size_2 * across[2]
        terms += tail * solid
        size += tail * (sizes[0] * abs(h[0]) + sizes[1] * abs(h[1]) + sizes[2] * abs(h[2]))
        slope += (tail * slope_at(node, vertex) + tail_slope) * solid
        density = rho * node.inverse_root
        density_0 += density * angles[0]
        density_1 += density * angles[1]
        density_2 += density * angles[2]

    results = _RESULTS - _TERMS
    lines[results + _TERMS, lane] += vertex.survival * lane_sum(terms)
    lines[results + _SIZE, lane] += vertex.survival * lane_sum(size)
    lines[results + _SLOPE, lane] += vertex.survival * lane_sum(slope)
    to_density = vertex.survival * vertex.shrink * student.peak
    lines[results + _D_H, lane] -= to_density * lane_sum(density_0)
    lines[results + _D_H + 1, lane] -= to_density * lane_sum(density_1)
    lines[results + _D_H + 2, lane] -= to_density * lane_sum(density_2)


@inlined
def _integrate(student: Student, rules: Rules, lines: np.ndarray, lane: int, finest: bool) -> None:
    """Add all of one row's integrals to its results."""
    results = _RESULTS - _TERMS
    for c in range(3):
        i, j = _NEXT[c], _LAST[c]
        foot = read_vertex(lines, _FEET + 3 * c, lane)
        if foot.survival > NEGLIGIBLE:
            h = lines[_H + i, lane], lines[_H + j, lane]
            k = lines[_K_NEXT + c, lane], lines[_K_LAST + c, lane]
            wedge = integrate_wedge(rules, student.m, h, k, foot, finest)
            lines[results + _TERMS, lane] += wedge.terms
            lines[results + _SIZE, lane] += wedge.size
            lines[results + _SLOPE, lane] += wedge.slope
            lines[results + _D_H + i, lane] += wedge.d_h[0]
            lines[results + _D_H + j, lane] += wedge.d_h[1]
    vertex = read_vertex(lines, _VERTEX, lane)
    if vertex.survival > NEGLIGIBLE:
        _add_cone(student, rules, lines, lane, vertex, finest)


@separate(BLOCK)
def trivariate(block: Block) -> None:
    """Fill in a block with q = 3, LANES rows at a time."""
    n = block.group.size
    results = _RESULTS - _TERMS
    records, record = aligned(RECORDS), aligned(RECORD)
    rules = make_rules()
    lines = np.empty((_LINES, LANES))
    student = make_student(record, 1.0)
    for first in range(0, n, LANES):
        last = n - 1 - first
        students = make_students(records, 0, take(block.m, 0, 1, block.group, first), first == 0)
        for c in range(3):
            store(lines, _X + c, gather(block.limits, 3 * first + c, 3, last))
            store(lines, _R + c, take(block.correlation, _PLACES[c], 9, block.group, first))
        determinant = _whiten(lines)
        lowest = minimum(load(lines, _H), minimum(load(lines, _H + 1), load(lines, _H + 2)))
        inside = where(lowest > 0.0, 1.0, 0.0)
        nearest, vertex = _nearest(students, lines, inside)
        write_vertex(lines, _VERTEX, vertex)
        _start_sums(students, lines, nearest, inside)
        _meet_edges(students, lines, nearest, vertex, block.derivatives)

        for lane in range(min(LANES, last + 1)):
            m = block.m[block.group[first + lane]]
            if m != student.m:
                student = make_student(record, m)
            holds_origin = min(_scaled(lines, _H, lane, 1.0)) > 0.0
            for attempt in range(2):  # the second is by the finest rule
                for line in range(_TERMS, _RESULTS):
                    lines[results + line, lane] = lines[line, lane]
                _integrate(student, rules, lines, lane, attempt > 0)
                total = lines[results + _TERMS, lane] + holds_origin
                if edges.margin(total, lines[results + _SIZE, lane]) > 0.0:
                    break

        terms = load(lines, results + _TERMS)
        value = edges.log_total(terms, load(lines, results + _SIZE), inside, nearest)
        scatter(block.value, first, 1, last, where(determinant > 0.0, value, math.nan))
        if block.derivatives:
            inverse = 1.0 / (terms + inside)
            scatter(block.d_m, first, 1, last, load(lines, results + _SLOPE) * inverse)
            for c in range(3):
                d_h = load(lines, results + _D_H + c)
                d_r = load(lines, _D_R + c)
                scatter(block.d_limits, 3 * first + c, 3, last, d_h * inverse)
                scatter(block.d_correlation, 9 * first + _PLACES[c], 9, last, d_r * inverse)
