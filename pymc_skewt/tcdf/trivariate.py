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

Edge c below is the one opposite face c: it joins faces c + 1 and c + 2 (mod 3).
"""

import math

import numpy as np

from pymc_skewt.compilation.jit import inlined, separate, unfused
from pymc_skewt.compilation.simd import LANES, broadcast, fma, lane_sum, load, sqrt

from . import edges
from .block import BLOCK, Block
from .edges import FINE, MOST_NODES, NEGLIGIBLE, NODES, STANDARD, WEIGHTS, Point
from .student import RECORD, Student, make_student

_NEXT = (1, 2, 0)
_LAST = (2, 0, 1)


@unfused
def _add_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """Add a * b to the unevaluated sum high + low, keeping every rounding error."""
    product = a * b
    total = high + product
    taken = total - high
    return total, low + (fma(a, b, -product) + ((high - (total - taken)) + (product - taken)))


@unfused
def _adjugate_dot(adjugate: np.ndarray, row: int, vector: tuple[float, float, float]) -> float:
    high = low = 0.0
    for i in range(3):
        high, low = _add_product(high, low, adjugate[row, i, 0], vector[i])
        low += adjugate[row, i, 1] * vector[i]
    return high + low


@inlined
def _adjugate(correlation: np.ndarray, adjugate: np.ndarray) -> None:
    """Find the adjugate in twice the precision: a thin cone magnifies its errors."""
    for a in range(3):
        for b in range(3):
            first, second = correlation[_NEXT[a]], correlation[_LAST[a]]
            high, low = _add_product(0.0, 0.0, first[_NEXT[b]], second[_LAST[b]])
            high, low = _add_product(high, low, -first[_LAST[b]], second[_NEXT[b]])
            adjugate[a, b, 0], adjugate[a, b, 1] = high, low


@inlined
def _half_edge(
    student: Student,
    scratch: np.ndarray,
    rule: int,
    extent: float,
    h: tuple[float, float],
    k: tuple[float, float],
    start: float,
    origin: Point,
    derivatives: bool,
) -> tuple[float, float, float, float, float]:
    """Integrate from `start` on: the two faces' terms, their sum's derivative in m, and the
    faces' parts of dT/dh.
    """
    value_a = value_b = slope = density_a = density_b = broadcast(0.0)
    width = min(abs(k[0]), abs(k[1]))
    scale, count = edges.place_nodes(student, rule, extent, start, width, origin.spread)
    first, vectors = rule * (MOST_NODES // LANES), int((count - 1.0) / LANES) + 1
    for v in range(vectors):
        edges.begin_node(student, scratch, v, scale * load(NODES, first + v), start, origin)
    for v in range(vectors):
        edges.weigh_node(scratch, v, load(WEIGHTS, first + v) * (scale * origin.survival))
    for v in range(vectors):
        t, at = edges.node(student, scratch, v, scale * load(NODES, first + v), start, origin)
        along = t * t
        rho = sqrt(h[0] * h[0] + k[0] * k[0] + along)
        tail, tail_slope, density = edges.univariate_tail(student, rho, at)
        angle_a, angle_b = k[0] / (k[0] * k[0] + along), k[1] / (k[1] * k[1] + along)
        inverse = 1.0 / rho
        solid_a, solid_b = h[0] * inverse * angle_a, h[1] * inverse * angle_b
        value_a += tail * solid_a
        value_b += tail * solid_b
        if derivatives:
            slope += tail_slope * (solid_a + solid_b)
            density_a += density * angle_a
            density_b += density * angle_b
    return (
        lane_sum(value_a),
        lane_sum(value_b),
        lane_sum(slope),
        lane_sum(density_a),
        lane_sum(density_b),
    )


@separate(BLOCK)
def trivariate(block: Block) -> None:
    """Fill in a block with q = 3."""
    scratch, records, adjugate = edges.make_scratch(), np.empty(RECORD), np.empty((3, 3, 2))
    cosecant, h, w, d_h = np.empty(3), np.empty(3), np.empty(3), np.empty(3)
    k, derivatives, determinant = np.empty((3, 3)), block.derivatives, 0.0

    for row in range(block.group.size):
        g = block.group[row]
        r, student = block.correlation[g], make_student(records, block.m[g])
        extents = edges.reach(student, STANDARD), edges.reach(student, FINE)
        if row == 0 or g != block.group[row - 1]:
            _adjugate(r, adjugate)
            determinant = _adjugate_dot(adjugate, 0, (r[0, 0], r[0, 1], r[0, 2]))
            for c in range(3):
                cosecant[c] = 1.0 / math.sqrt(adjugate[c, c, 0] + adjugate[c, c, 1])
        if not determinant > 0.0:
            block.value[row] = math.nan
            continue
        x = block.limits[row, 0], block.limits[row, 1], block.limits[row, 2]
        dx = edges.nudge(x[0], 0), edges.nudge(x[1], 1), edges.nudge(x[2], 2)
        for c in range(3):
            i, j = _NEXT[c], _LAST[c]
            h[c] = x[c] + dx[c]
            k[i, j] = (fma(-r[i, j], x[i], x[j]) + (dx[j] - r[i, j] * dx[i])) * cosecant[c]
            k[j, i] = (fma(-r[i, j], x[j], x[i]) + (dx[i] - r[i, j] * dx[j])) * cosecant[c]
            w[c] = _adjugate_dot(adjugate, c, x) + _adjugate_dot(adjugate, c, dx)
            w[c] *= cosecant[c] / math.sqrt(determinant)

        inside = min(h[0], h[1], h[2]) > 0.0
        corner = h[0] ** 2 + k[0, 1] ** 2 + w[2] ** 2
        square, deficit = (0.0, corner) if inside else (corner, 0.0)
        for c in range(3):
            i, j = _NEXT[c], _LAST[c]
            if w[c] > 0.0:
                square, deficit = edges.nearer(square, deficit, h[i] ** 2 + k[i, j] ** 2, w[c] ** 2)
            if k[c, i] > 0.0 and k[c, j] > 0.0:
                square, deficit = edges.nearer(square, deficit, h[c] ** 2, k[c, i] ** 2 + w[j] ** 2)
        nearest = edges.make_nearest(student, square, deficit)
        vertex = edges.make_point(student, nearest, corner, 0.0)

        for rule in range(FINE + 1):
            terms, size, slope = 0.0, 1.0 * inside, 0.0
            d_h[0] = d_h[1] = d_h[2] = 0.0
            for c in range(3):
                i, j = _NEXT[c], _LAST[c]
                if k[c, i] > 0.0 and k[c, j] > 0.0:
                    foot = edges.make_point(student, nearest, h[c] ** 2, k[c, i] ** 2 + w[j] ** 2)
                    tail, tail_slope, density = edges.univariate_tail(student, abs(h[c]), foot)
                    terms -= math.copysign(1.0, h[c]) * tail
                    slope -= math.copysign(1.0, h[c]) * tail_slope
                    size += tail
                    d_h[c] += density
                # An edge that passes its own foot is twice the half from the foot, less the
                # part beyond the vertex.
                line = h[i] ** 2 + k[i, j] ** 2
                passes = w[c] > 0.0
                foot = edges.make_point(student, nearest, line, w[c] ** 2) if passes else vertex
                for half in range(1 + passes):
                    start, origin = (0.0, foot) if half else (abs(w[c]), vertex)
                    if origin.survival > NEGLIGIBLE:
                        count = 2.0 if half else -1.0 if passes else 1.0
                        faces, offsets = (h[i], h[j]), (k[i, j], k[j, i])
                        part = _half_edge(
                            student, scratch, rule, extents[rule], faces, offsets, start, origin,
                            derivatives,
                        )  # fmt: skip
                        terms += count * (part[0] + part[1])
                        size += abs(count) * (abs(part[0]) + abs(part[1]))
                        slope += count * part[2]
                        d_h[i] -= count * part[3]
                        d_h[j] -= count * part[4]
                if derivatives:
                    spread = 1.0 + student.e * line
                    at = Point(vertex.survival, 0.0, vertex.spread / spread)
                    tail = edges.univariate_tail(student, abs(w[c]) / math.sqrt(spread), at)[0]
                    along = foot.survival - tail if passes else tail
                    block.d_correlation[row, max(i, j), min(i, j)] = along * cosecant[c]
            if edges.margin(terms + inside, size) > 0.0:
                break

        block.value[row] = edges.log_total(terms, size, 1.0 * inside, nearest)
        if derivatives:
            inverse = 1.0 / (terms + inside)
            block.d_m[row] = slope * inverse
            for i in range(3):
                block.d_limits[row, i] = d_h[i] * inverse
                for j in range(i):
                    block.d_correlation[row, i, j] *= inverse / (2.0 * math.pi)
