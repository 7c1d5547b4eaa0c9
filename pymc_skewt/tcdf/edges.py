"""Integration along the edges of the region, shared by the kernels for q = 2 and q = 3.

After whitening, the t distribution is spherical and the region {X <= x} is a wedge or a cone.
Its probability is then a signed sum of integrals along its edges. Each integrand involves only
points of the region, so no term is exponentially larger than the sum, however far in a tail.

An edge is integrated from a point t0 >= 0 (measured from the foot of the perpendicular from the
origin) to infinity, by the trapezoid rule in v for t = t0 + s exp(v - exp(-v)). Nodes spread
geometrically, so one table serves every scale, and only the number of nodes varies.

Terms are held relative to S(rho^2) = (1 + e rho^2)^(-m/2), e = 1/m, at the region's nearest point.
"""

import math
from typing import NamedTuple

import numpy as np

from .elementary import exp, expm1, log, log1p
from .jit import compiled, inlined
from .simd import LANES, Real, load, sqrt, store
from .univariate import Student, log_survival, tail_factor

# Two rules: errors of about 1e-12, and of rounding alone. Each has a step in v and the logarithm
# of the factor by which the integrand must have fallen at the last node.
STANDARD, FINE = 0, 1
_STEPS = np.array([1 / 6, 1 / 9])
_DECAYS = np.array([27.0, 36.0])
_FIRST_V = np.array([-3.15, -3.5])
_BLOCKS = 128  # reaches 1e47 s, which spans the smallest nudge and the heaviest tail
_V = _FIRST_V[:, None] + _STEPS[:, None] * np.arange(_BLOCKS * LANES)
_NODES = np.exp(_V - np.exp(-_V))
_WEIGHTS = _NODES * (1 + np.exp(-_V)) * _STEPS[:, None] / (2 * np.pi)

# A sum this much smaller than its terms is done again with the fine rule.
_REFINE_BELOW = 1e-2
# Smaller still, it has fewer digits than the lattice rule, which takes over.
_GIVE_UP_BELOW = 1e-12

#: An edge on which S is this far below its largest value adds nothing.
NEGLIGIBLE = 1e-30

# Which terms appear depends on the signs of distances, so none may be exactly zero. Each limit
# is moved by far less than its rounding error, in a direction that no symmetry is likely to share.
_NUDGES = (1.0e-22, 0.7390851332151607e-22, 0.5671432904097838e-22)


@inlined
def nudge(limit: float, index: int) -> float:
    """Return the amount that is added, in extra precision, to limit number `index`."""
    return _NUDGES[index] * (abs(limit) + 0.01) * (1.0 if limit >= 0 else -1.0)


@compiled
def reach(student: Student, rule: int) -> float:
    """Return the growth of t^2, in units of 1 + e rho^2, beyond which integrands are negligible."""
    if student.m == math.inf:
        return 2.0 * _DECAYS[rule]
    return student.m * expm1(2.0 * _DECAYS[rule] / (student.m + 1.0))


@inlined
def place_nodes(
    student: Student, rule: int, extent: float, start: float, width: float, spread: float
) -> tuple[float, int, int]:
    """Return the scale s, and the range of vectors of _NODES to use.

    `width` is the distance of the nearest pole from the real line, `spread` is 1 + e rho^2 at
    the start, and `extent` is `reach(student, rule)`.
    """
    variance = spread / (1.0 + student.e)
    decay_length = variance / (start + math.sqrt(variance))
    scale = 0.5 * min(math.sqrt(width * width + start * start), decay_length)
    growth = extent * spread
    length = growth / (start + math.sqrt(start * start + growth))
    count = (log(length / scale) + 0.25 - _FIRST_V[rule]) / _STEPS[rule]
    return scale, rule * _BLOCKS, rule * _BLOCKS + int(min(_BLOCKS - 1.0, count / LANES)) + 1


class Point(NamedTuple):
    """S at a point of the region."""

    survival: Real  # relative to the nearest point
    slope: Real  # d log S / dm
    spread: Real  # 1 + e rho^2


class Nearest(NamedTuple):
    """The point of the region that is nearest to the origin."""

    square: float  # rho^2
    deficit: float  # how much less that is than at the vertex
    log_survival: float
    logarithm: float  # log(1 + e rho^2)


@inlined
def nearer(
    square: float, deficit: float, other: float, other_deficit: float
) -> tuple[float, float]:
    """Return the squared distance and deficit of the nearer of two points."""
    first = deficit > other_deficit if deficit < square else square < other
    return (square, deficit) if first else (other, other_deficit)


@inlined
def make_nearest(student: Student, square: float, deficit: float) -> Nearest:
    """Evaluate S at the nearest point."""
    log_s, logarithm = log_survival(student.m, student.e * square, square)
    return Nearest(square, deficit, log_s, logarithm)


@inlined
def make_point(student: Student, nearest: Nearest, square: float, deficit: float) -> Point:
    """Evaluate S at a point, taking whichever difference of squares cancels less."""
    by_deficit = nearest.deficit < nearest.square
    excess = max(0.0, nearest.deficit - deficit if by_deficit else square - nearest.square)
    ratio = student.e * excess / (1.0 + student.e * nearest.square)
    log_s, logarithm = log_survival(student.m, ratio, excess)
    spread = 1.0 + student.e * square
    slope = 0.5 * (student.e * square / spread - logarithm - nearest.logarithm)
    return Point(exp(log_s), slope, spread)


@compiled
def make_scratch() -> np.ndarray:
    """Allocate what `evaluate_nodes` fills."""
    return np.empty((_NODES.size // LANES, 2, LANES))


@inlined
def evaluate_nodes(
    student: Student, scratch: np.ndarray, nodes: tuple[float, int, int], start: float, at: Point
) -> None:
    """Compute S at the nodes of an edge from `start`, where it is `at`, for `node` to read.

    The processor overlaps the turns of these short loops, as it cannot those of one long one.
    """
    scale, first, last = nodes
    for k in range(first, last):
        step = scale * load(_NODES, k)
        excess = step * (start + step + start)
        log_s, logarithm = log_survival(student.m, excess * (student.e / at.spread), excess)
        store(scratch, 2 * k, log_s)
        store(scratch, 2 * k + 1, logarithm)
    for k in range(first, last):
        survival = exp(load(scratch, 2 * k)) * load(_WEIGHTS, k) * (scale * at.survival)
        store(scratch, 2 * k, survival)


@inlined
def node(
    student: Student, scratch: np.ndarray, k: int, scale: float, start: float, at: Point
) -> tuple[Real, Point]:
    """Return vector k of the nodes t, and S there times the rule's weight and 1 / (2 pi)."""
    step = scale * load(_NODES, k)
    t = start + step
    ratio = step * (t + start) * (student.e / at.spread)
    spread = at.spread * (1.0 + ratio)
    slope = at.slope + 0.5 * (ratio * (1.0 / spread) - load(scratch, 2 * k + 1))
    return t, Point(load(scratch, 2 * k), slope, spread)


@inlined
def univariate_tail(student: Student, distance: Real, at: Point) -> tuple[Real, Real, Real]:
    """Return T_1(-distance), its derivative in m, and the density, where S is `at`."""
    factor, factor_slope = tail_factor(student, distance, at.spread)
    return (
        at.survival * factor,
        at.survival * (factor * at.slope + factor_slope),
        at.survival * student.peak * sqrt(at.spread) * (1.0 / at.spread),
    )


@inlined
def needs_refining(total: float, size: float) -> bool:
    """Tell whether terms of this size cancel too much in `total` for the standard rule."""
    return not total > _REFINE_BELOW * size


@inlined
def log_total(terms: float, size: float, inside: bool, nearest: Nearest) -> float:
    """Return log T from the sum of the terms, or NaN if too few of its digits are left."""
    if not terms + inside > _GIVE_UP_BELOW * size:
        return math.nan
    return min(0.0, log1p(terms) if inside else log(terms) + nearest.log_survival)
