"""Integration along the edges of the region, shared by the kernels for q from 2 to 5.

After whitening, the t distribution is spherical and the region {X <= x} is a wedge or a cone.
Its probability is then a signed sum of integrals along its edges. Each integrand involves only
points of the region, so no term is exponentially larger than the sum, however far in a tail.

An edge is integrated from a point t0 >= 0 (measured from the foot of the perpendicular from the
origin) to infinity. `radial` has the rules for q = 2 and 3. Those here are for q = 4 and 5: the
trapezoid rule in v for t = t0 + s exp(v - exp(-v)). Nodes spread geometrically, so one table serves
every scale, and only the number of nodes varies.

Terms are held relative to S(rho^2) = (1 + e rho^2)^(-m/2), e = 1/m, at the region's nearest point.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    aligned,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)

from .elementary import exp, expm1, log, log1p
from .student import Student, tail_factor
from .univariate import log_survival

# Three rules: errors of about 1e-12, of rounding alone, and of 1e-5. Each has a step in v and the
# logarithm of the factor by which the integrand must have fallen at the last node.
STANDARD, FINE, COARSE = range(3)
STEPS = np.array([1 / 6, 1 / 9, 0.4])
_DECAYS = np.array([27.0, 36.0, 11.0])
_FIRST_V = np.array([-3.15, -3.5, -2.2])
MOST_NODES = 1024  # reaches 1e47 s, which spans the smallest nudge and the heaviest tail
_V = _FIRST_V[:, None] + STEPS[:, None] * np.arange(MOST_NODES)
#: For each rule, in units of s. The weights include the integrals' factor 1 / (2 pi).
NODES = np.exp(_V - np.exp(-_V))
WEIGHTS = NODES * (1 + np.exp(-_V)) * STEPS[:, None] / (2 * np.pi)

# A sum this much smaller than its terms is done again with the fine rule.
_REFINE_BELOW = 1e-2
# Smaller still, it has fewer digits than the lattice rule, which takes over.
_GIVE_UP_BELOW = 1e-12

#: An edge on which S is this far below its largest value adds nothing.
NEGLIGIBLE = 1e-30

# Which terms appear depends on the signs of distances, so none may be exactly zero. Each limit
# is moved by far less than its rounding error, in a direction that no symmetry is likely to share.
_NUDGES = 1e-22 * np.array([1.0, 0.7390851332151607, 0.5671432904097838, 0.915965594, 0.662743419])


@inlined
def nudge(limit: Real, index: int) -> Real:
    """Return the amount that is added, in extra precision, to limit number `index`."""
    return _NUDGES[index] * (absolute(limit) + 0.01) * where(limit < 0.0, -1.0, 1.0)


@inlined
def reach(student: Student, rule: int) -> Real:
    """Return the growth of t^2, in units of 1 + e rho^2, beyond which integrands are negligible."""
    heavy = student.m * expm1(2.0 * _DECAYS[rule] / (student.m + 1.0))
    return where(student.e > 0.0, heavy, 2.0 * _DECAYS[rule])


@inlined
def place_nodes(
    student: Student, rule: int, extent: Real, start: Real, width: Real, spread: Real
) -> tuple[Real, Real]:
    """Return the scale s, and a number that the indices of the nodes to use are below.

    `width` is the distance of the nearest pole from the real line, `spread` is 1 + e rho^2 at
    the start, and `extent` is `reach(student, rule)`.
    """
    variance = spread / (1.0 + student.e)
    decay_length = variance / (start + sqrt(variance))
    scale = 0.5 * minimum(sqrt(width * width + start * start), decay_length)
    growth = extent * spread
    length = growth / (start + sqrt(start * start + growth))
    count = (log(length / scale) + 0.25 - _FIRST_V[rule]) / STEPS[rule] + 1.0
    return scale, minimum(count, MOST_NODES - 1.0)


class Point(NamedTuple):
    """S at a point of the region."""

    survival: Real  # relative to the nearest point
    slope: Real  # d log S / dm
    spread: Real  # 1 + e rho^2


class Nearest(NamedTuple):
    """The point of the region that is nearest to the origin."""

    square: Real  # rho^2
    deficit: Real  # how much less that is than at the vertex
    log_survival: Real
    logarithm: Real  # log(1 + e rho^2)


@inlined
def nearer(square: Real, deficit: Real, other: Real, other_deficit: Real) -> tuple[Real, Real]:
    """Return the squared distance and deficit of the nearer of two points."""
    first = where(deficit < square, deficit - other_deficit, other - square) > 0.0
    return where(first, square, other), where(first, deficit, other_deficit)


@inlined
def make_nearest(student: Student, square: Real, deficit: Real) -> Nearest:
    """Evaluate S at the nearest point."""
    log_s, logarithm = log_survival(student, student.e * square, square)
    return Nearest(square, deficit, log_s, logarithm)


@inlined
def make_point(student: Student, nearest: Nearest, square: Real, deficit: Real) -> Point:
    """Evaluate S at a point, taking whichever difference of squares cancels less."""
    by_deficit = nearest.deficit < nearest.square
    excess = maximum(where(by_deficit, nearest.deficit - deficit, square - nearest.square), 0.0)
    ratio = student.e * excess / (1.0 + student.e * nearest.square)
    log_s, logarithm = log_survival(student, ratio, excess)
    spread = 1.0 + student.e * square
    slope = 0.5 * (student.e * square / spread - logarithm - nearest.logarithm)
    return Point(exp(log_s), slope, spread)


# A node is computed in three stages, each in a loop of its own over the nodes: the processor
# overlaps the turns of short loops, as it cannot those of one long one. Its place on an edge that
# begins at `start`, where S is `at`, is t = start + step.


@compiled
def make_scratch() -> np.ndarray:
    """Allocate what the stages hand on, for each node or vector of nodes k."""
    return aligned(MOST_NODES * 2 * LANES)


@inlined
def begin_node(
    student: Student, scratch: np.ndarray, k: int, step: Real, start: Real, at: Point
) -> None:
    """Take the logarithm of S."""
    excess = step * (start + step + start)
    log_s, logarithm = log_survival(student, excess * (student.e / at.spread), excess)
    store(scratch, 2 * k, log_s)
    store(scratch, 2 * k + 1, logarithm)


@inlined
def weigh_node(scratch: np.ndarray, k: int, weight: Real) -> None:
    """Take S itself, times `weight`."""
    store(scratch, 2 * k, exp(load(scratch, 2 * k)) * weight)


@inlined
def node(
    student: Student, scratch: np.ndarray, k: int, step: Real, start: Real, at: Point
) -> tuple[Real, Point]:
    """Return t, and the weighted S there."""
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
def margin(total: Real, size: Real) -> Real:
    """Return a number that is positive if the standard rule can bear the terms' cancellation."""
    return total - _REFINE_BELOW * size


@inlined
def log_total(terms: Real, size: Real, inside: Real, nearest: Nearest) -> Real:
    """Return log T from the sum of the terms, or NaN if too few of its digits are left.

    `inside` is 1 if the region holds the origin, and 0 if not.
    """
    logarithm = where(inside > 0.0, log1p(terms), log(terms) + nearest.log_survival)
    return where(terms + inside > _GIVE_UP_BELOW * size, minimum(logarithm, 0.0), math.nan)
