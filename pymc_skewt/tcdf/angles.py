"""The t-CDF for q = 4 and 5, as integrals of angles along the edges of a cone.

Whitened, hold the variables of a set F at their limits, so that three are left. Their region meets
the sphere of radius u about F's foot in a share A(u) of its area. Let B = 2 d(u A) / du. The
formulas of `bivariate` and `trivariate`, whose F leaves one variable, hold with B in place of the
number of points at distance u on an edge. In their notation, with h and k from `subsets`, [S] for
"the foot of S is in the region", and integrals over u > 0 with the factor 1 / (2 pi),

    q = 4:  T = [0] - sum_i Int h_i S(rho^2) / rho^2  B_i du,
            dT/dh_i = Int S(rho^2) / (1 + e rho^2)  B_i du,
    q = 5:  T = [0] - sum_i [i] sign(h_i) T_1(-|h_i|)
                + sum_{i != j} Int h_i T_1(-rho) / rho  k_ij / (k_ij^2 + u^2)  B_ij du,
            dT/dh_i = [i] t_1(h_i) - sum_j Int t_1(rho) k_ij / (k_ij^2 + u^2)  B_ij du,
            dT/dr_ij = Int t_1(rho) B_ij du / sqrt(1 - r_ij^2).

For q = 4, dT/dr_ij is the bivariate formula on the plane of i and j. By the theorems of Gauss and
Bonnet and of Schlaefli, B is the Euler characteristic of the sphere's part, less its exterior
angles over 2 pi. It is continuous except at the feet of the region's three faces, so

    B(u) = 2 [F] - sum_a [F + a] sign(c(a | F)) [u > |c(a | F)|] - sum_edges turn / (2 pi).

On the edge of a and b, which have the partial correlation C, the angle at distance t from the foot
is atan2(sqrt(1 - C^2) t u, C t^2 - c(a | F + b) c(b | F + a)). Its turn is counted from the foot
or the vertex, wherever the sphere first meets that stretch of the edge.

So every term is an integral along a half line from a point of the region, as `edges` needs, and
all the sets F within one subset share that subset's nodes. Each lane holds one node.
"""

import math

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    add_to,
    aligned,
    broadcast,
    lane_sum,
    load,
    maximum,
    minimum,
    sqrt,
    store,
)

from . import edges
from .block import BLOCK, Block
from .edges import FINE, MOST_NODES, NEGLIGIBLE, NODES, WEIGHTS, Nearest, Point
from .elementary import atan2, expm1
from .student import RECORD, Student, make_student
from .subsets import (
    FIRST,
    MAX_QUADRATURE_DIM,
    SIZE,
    Subsets,
    angle,
    limit,
    make_subsets,
    place_feet,
    regress,
)

_LARGEST_SQUARE = 1e110  # beyond it, the fourth power of a node can overflow
# What the sets F share at each node: t, t^2 - t0^2, and the weighted factors that depend on rho.
_FIELDS = 6
_T, _EXCESS, _VALUE, _SLOPE, _DENSITY, _SURVIVAL = range(_FIELDS)
# A row's sums, lane by lane. The derivative for h_i or r_ij is at _GRADIENT + its subset.
_TERMS, _SIZE, _D_M, _GRADIENT = range(4)
_SUMS = _GRADIENT + (1 << MAX_QUADRATURE_DIM)


@inlined
def _lay_nodes(
    student: Student,
    scratch: np.ndarray,
    nodes: np.ndarray,
    q: int,
    rule: int,
    line: tuple[float, float, float, float],
    origin: Point,
) -> int:
    """Fill in `nodes` for (start, width, extent, rho^2 at t = 0); return how many vectors."""
    start, width, extent, square = line
    scale, count = edges.place_nodes(student, rule, extent, start, width, origin.spread)
    first = rule * (MOST_NODES // LANES)
    vectors = int(maximum(count - 1.0, 0.0) / LANES) + 1
    for v in range(vectors):
        edges.begin_node(student, scratch, v, scale * load(NODES, first + v), start, origin)
    for v in range(vectors):
        edges.weigh_node(scratch, v, load(WEIGHTS, first + v) * (scale * origin.survival))
    for v in range(vectors):
        step = scale * load(NODES, first + v)
        t, at = edges.node(student, scratch, v, step, start, origin)
        if q == 4:
            value = at.survival / (square + t * t)
            density = at.survival * (1.0 / at.spread)
            slope = value * at.slope
        else:
            rho = sqrt(square + t * t)
            tail, tail_slope, density = edges.univariate_tail(student, rho, at)
            value, slope = tail * (1.0 / rho), tail_slope * (1.0 / rho)
        store(nodes, v * _FIELDS + _T, t)
        store(nodes, v * _FIELDS + _EXCESS, step * (t + start))
        store(nodes, v * _FIELDS + _VALUE, value)
        store(nodes, v * _FIELDS + _SLOPE, slope)
        store(nodes, v * _FIELDS + _DENSITY, density)
        store(nodes, v * _FIELDS + _SURVIVAL, at.survival)
    # For q = 5 the integrand of dT/dr falls one power more slowly than the rule allows for.
    # What lies beyond the last vector of nodes is a geometric series.
    last = (vectors - 1) * _FIELDS + _DENSITY
    store(nodes, last, load(nodes, last) / -expm1(-LANES * edges.STEPS[rule] * student.m))
    return vectors


@inlined
def _weigh_set(
    table: np.ndarray,
    nodes: np.ndarray,
    scratch: np.ndarray,
    vectors: int,
    held: int,
    rest: int,
    start: float,
    count: float,
) -> None:
    """Write u^2, and this half line's part of B du/dt, at each node, for F = `held`."""
    a = FIRST[rest]
    b = FIRST[rest & (rest - 1)]
    distance = limit(table, a, held) if rest else 0.0
    if SIZE[rest] < 2:
        step = -math.copysign(1.0, distance) if rest else 2.0
        for v in range(vectors):
            t = load(nodes, v * _FIELDS + _T)
            store(scratch, 2 * v, distance * distance + t * t)
            store(scratch, 2 * v + 1, step * t / sqrt(load(scratch, 2 * v)))
        return
    cosine, sine = angle(table, a, b, held)
    along_b = limit(table, b, held | 1 << a)
    product = along_b * limit(table, a, held | 1 << b)
    square = distance**2 + along_b**2
    first_square = square + start * start
    first_tu = start * sqrt(first_square)
    first_x = cosine * start * start - product
    inverse = 1.0 / sqrt(first_x * first_x + (sine * first_tu) ** 2)
    first_cosine = first_x * inverse
    first_sine = sine * first_tu * inverse
    for v in range(vectors):
        t = load(nodes, v * _FIELDS + _T)
        store(scratch, 2 * v + 1, sqrt(square + t * t))
    for v in range(vectors):
        t, u = load(nodes, v * _FIELDS + _T), load(scratch, 2 * v + 1)
        # The cross and dot products of the angle's direction with its first one, both times
        # t u + t0 u0. Written so, the first loses no digits however small the turn.
        both = t * u + first_tu
        cross = sine * first_cosine * (t * t + first_square) - cosine * first_sine * both
        dot = ((cosine * (t * t) - product) * first_cosine + sine * first_sine * (t * u)) * both
        turn = atan2(cross * load(nodes, v * _FIELDS + _EXCESS), dot)
        store(scratch, 2 * v, square + t * t)
        store(scratch, 2 * v + 1, turn * (t / u * (count / (-2.0 * math.pi))))


@inlined
def _add_term(sums: np.ndarray, value: Real, slope: Real) -> None:
    add_to(sums, _TERMS, value)
    add_to(sums, _SIZE, absolute(value))
    add_to(sums, _D_M, slope)


@inlined
def _add_face(
    sums: np.ndarray, nodes: np.ndarray, scratch: np.ndarray, vectors: int, i: int, h: float
) -> None:
    """Add the integrals of q = 4 for F = {i}."""
    value = slope = density = broadcast(0.0)
    for v in range(vectors):
        weight = load(scratch, 2 * v + 1)
        value += weight * load(nodes, v * _FIELDS + _VALUE)
        slope += weight * load(nodes, v * _FIELDS + _SLOPE)
        density += weight * load(nodes, v * _FIELDS + _DENSITY)
    _add_term(sums, value * -h, slope * -h)
    add_to(sums, _GRADIENT + (1 << i), density)


@inlined
def _add_ridge(
    sums: np.ndarray,
    nodes: np.ndarray,
    scratch: np.ndarray,
    vectors: int,
    i: int,
    j: int,
    table: np.ndarray,
) -> None:
    """Add the integrals of q = 5 for F = {i, j}."""
    k_ij, k_ji = limit(table, j, 1 << i), limit(table, i, 1 << j)
    h_i, h_j = limit(table, i, 0), limit(table, j, 0)
    value_i = value_j = slope = density_i = density_j = density = broadcast(0.0)
    for v in range(vectors):
        square = load(scratch, 2 * v)
        weight = load(scratch, 2 * v + 1)
        at = v * _FIELDS
        near_i, near_j = k_ij * k_ij + square, k_ji * k_ji + square
        inverse = weight / (near_i * near_j)
        share_i, share_j = k_ij * (near_j * inverse), k_ji * (near_i * inverse)
        value_i += share_i * load(nodes, at + _VALUE)
        value_j += share_j * load(nodes, at + _VALUE)
        slope += (h_i * share_i + h_j * share_j) * load(nodes, at + _SLOPE)
        density_i -= share_i * load(nodes, at + _DENSITY)
        density_j -= share_j * load(nodes, at + _DENSITY)
        density += weight * load(nodes, at + _DENSITY)
    _add_term(sums, value_i * h_i, slope)
    _add_term(sums, value_j * h_j, broadcast(0.0))
    add_to(sums, _GRADIENT + (1 << i), density_i)
    add_to(sums, _GRADIENT + (1 << j), density_j)
    add_to(sums, _GRADIENT + (1 << i | 1 << j), density)


@inlined
def _add_half_line(
    sums: np.ndarray,
    table: np.ndarray,
    nodes: np.ndarray,
    scratch: np.ndarray,
    vectors: int,
    q: int,
    subset: int,
    start: float,
    count: float,
) -> None:
    """Add the integrals of every set F within `subset`."""
    left = subset
    while left:
        i = FIRST[left]
        left = left & (left - 1)
        partners = left if q == 5 else 1 << i
        while partners:
            j = FIRST[partners]
            partners = partners & (partners - 1)
            held = 1 << i | 1 << j
            _weigh_set(table, nodes, scratch, vectors, held, subset ^ held, start, count)
            if q == 5:
                _add_ridge(sums, nodes, scratch, vectors, i, j, table)
            else:
                _add_face(sums, nodes, scratch, vectors, i, limit(table, i, 0))
        if q == 4 and SIZE[subset] == 3:  # the edge bounds the plane of the other two
            plane = subset ^ 1 << i
            total = broadcast(0.0)
            k = limit(table, i, plane)
            for v in range(vectors):
                t = load(nodes, v * _FIELDS + _T)
                total += load(nodes, v * _FIELDS + _SURVIVAL) / (k * k + t * t)
            add_to(sums, _GRADIENT + plane, total * (count * k / (-2.0 * math.pi)))


@inlined
def _add_foot(
    student: Student, sums: np.ndarray, table: np.ndarray, q: int, subset: int, foot: Point
) -> None:
    """Add the closed forms at a foot that is in the region."""
    if SIZE[subset] == 1:
        h = limit(table, FIRST[subset], 0)
        tail, tail_slope, density = edges.univariate_tail(student, abs(h), foot)
        sums[_TERMS * LANES] -= math.copysign(1.0, h) * tail
        sums[_SIZE * LANES] += tail
        sums[_D_M * LANES] -= math.copysign(1.0, h) * tail_slope
        sums[(_GRADIENT + subset) * LANES] += density
    elif q == 4 and SIZE[subset] == 2:
        sums[(_GRADIENT + subset) * LANES] += foot.survival / (2.0 * math.pi)


@inlined
def _add_up(
    student: Student,
    subsets: Subsets,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    q: int,
    rule: int,
    nearest: Nearest,
) -> None:
    """Fill in a row's sums."""
    sums, nodes, scratch = work
    table = subsets.vectors
    whole = (1 << q) - 1
    extent = edges.reach(student, rule)
    vertex = edges.make_point(student, nearest, subsets.square[whole], 0.0)
    for k in range(_SUMS):
        store(sums, k, broadcast(0.0))
    for subset in range(1, whole):
        passes = subsets.margin[subset] > 0.0
        square = subsets.square[subset]
        if not passes and SIZE[subset] < q - 1:
            continue
        foot = vertex
        if passes:
            foot = edges.make_point(student, nearest, square, subsets.deficit[subset])
            _add_foot(student, sums, table, q, subset, foot)
        if SIZE[subset] == 1:
            continue
        width, left = math.inf, subset
        while left:
            a = FIRST[left]
            left = left & (left - 1)
            width = minimum(abs(limit(table, a, subset ^ 1 << a)), width)
        # An edge that passes its own foot is twice the half from the foot, less the part beyond
        # the vertex. The other subsets have only the half from the foot.
        for half in range(SIZE[subset] < q - 1, 1 + passes):
            start, origin = (0.0, foot) if half else (abs(subsets.margin[subset]), vertex)
            if not origin.survival > NEGLIGIBLE:
                continue
            if square + start * start > _LARGEST_SQUARE:
                sums[_TERMS * LANES] = math.nan
                return
            line = (start, width, extent, square)
            count = 2.0 if half else -1.0 if passes else 1.0
            vectors = _lay_nodes(student, scratch, nodes, q, rule, line, origin)
            _add_half_line(sums, table, nodes, scratch, vectors, q, subset, start, count)


@inlined
def _nearest(student: Student, subsets: Subsets, q: int) -> Nearest:
    whole = (1 << q) - 1
    square = subsets.square[whole]
    deficit = 0.0
    for subset in range(whole):
        if subsets.margin[subset] > 0.0:
            foot = subsets.square[subset], subsets.deficit[subset]
            square, deficit = edges.nearer(square, deficit, *foot)
    return edges.make_nearest(student, square, deficit)


@separate(BLOCK, types.int64)
def by_angles(block: Block, first_rule: int) -> None:
    """Fill in a block with q = 4 or 5."""
    n, q = block.limits.shape
    subsets = make_subsets()
    records = np.empty(RECORD)
    sums = aligned(_SUMS * LANES)
    valid = False
    work = sums, aligned(MOST_NODES * _FIELDS), edges.make_scratch()
    for row in range(n):
        g = block.group[row]
        if row == 0 or g != block.group[row - 1]:
            valid = regress(subsets.vectors, block.correlation[g])
        if not valid:
            block.value[row] = math.nan
            continue
        student = make_student(records, block.m[g])
        place_feet(subsets, block.limits, row)
        nearest = _nearest(student, subsets, q)
        inside = 1.0 if subsets.margin[0] > 0.0 else 0.0
        terms = size = 0.0
        for rule in (first_rule, FINE):
            _add_up(student, subsets, work, q, rule, nearest)
            terms = lane_sum(load(sums, _TERMS))
            size = lane_sum(load(sums, _SIZE)) + inside
            if edges.margin(terms + inside, size) > 0.0:
                break
        block.value[row] = edges.log_total(terms, size, inside, nearest)
        if block.derivatives:
            inverse = 1.0 / (terms + inside)
            block.d_m[row] = lane_sum(load(sums, _D_M)) * inverse
            for i in range(q):
                block.d_limits[row, i] = lane_sum(load(sums, _GRADIENT + (1 << i))) * inverse
                for j in range(i):
                    total = lane_sum(load(sums, _GRADIENT + (1 << i | 1 << j))) * inverse
                    block.d_correlation[row, i, j] = total / angle(subsets.vectors, i, j, 0)[1]
