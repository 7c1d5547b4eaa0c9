"""The t-CDF for any q, by separation of variables on a fixed rank-1 lattice.

Coordinate 0 of a point gives s = log r, and coordinate i + 1 gives Y_i, from the proposal of
`tilting`. T is the mean of the importance weights. The derivatives are the weighted means of each
log weight's own derivatives, by reverse-mode differentiation at fixed tilt. Unlike the moments of
the points, they need no inverse of the matrix, which would magnify the noise when it is
nearly singular. Each lane holds one point, and so sums a coarser lattice of its own.

A variable that the earlier ones nearly determine has a small pivot. Its probability is then almost
a step, whose derivative is a spike that few points hit. Such rows are reported, for `faces`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    add_to,
    aligned,
    broadcast,
    lane_max,
    lane_sum,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)

from .block import DOUBTS, MISSES, PATHWISE, Block, Job, spend
from .cholesky import pull_back
from .elementary import LOG_2PI, exp, expm1, log, quick_exp, quick_log, stirling_remainder
from .normal import DEEP_TAIL, DENSITY_AT_ZERO, quantile, scaled_tail
from .points import coordinate
from .tilting import Proposal, fit_proposal, make_proposal

#: Grades of a row's derivatives. Rough ones in the limits make those in the correlations rough too.
SMOOTH, ROUGH_CORRELATIONS, ROUGH_LIMITS = range(3)

# s is drawn from a skewed logistic. In units of its standard deviation at the saddle point, the
# logistic's scale is _WIDTH, and its left half is wider by _SKEW / sqrt(m): the density of s falls
# only as exp(m s) there. Both make the weights vanish at the ends, which the lattice needs.
_WIDTH = 0.75
_SKEW = 1.5
_LARGEST_S = 12.0  # a point beyond it has no weight for any m above 1e-7, and could overflow
_FASTEST_FADING = 4.0  # in units of 1 / r; a tilt that falls faster is about to change its sign
#: A lattice of up to this many points is taken as it comes: no other order, and no faces.
BASE_POINTS = 2**9
# A row's roughness is the standard error that its lanes' sums suggest. The true error is commonly
# a fifth of it, and above twice it in about one row of a hundred.
_ERROR_PER_ROUGHNESS = 2.0
#: The roughness that a row aims at by default, and that of a face, which only a gradient needs.
DEFAULT_AIM, FACE_AIM = 1.2e-3, 1e-2
_ROUGH = 5e-3  # no row's own value aims above this
# A row begins with the first number of points (a face, with BASE_POINTS), and goes on up to the
# second. If it is still above _ROUGH it goes on to the third, and for a `tol`, to the fourth.
_FIRST_POINTS, _USUAL_POINTS, _ROUGH_POINTS, _TOL_POINTS = 2**10, 2**15, 2**17, 2**22
_CONVERGENCE = 1.2  # roughness falls about as this power of the points
_MOST_GROWTH = 8  # of the points in one step, so that the lattice before is a check on it
_WORTH_REORDERING = 4.0  # times the aim: a row this rough tries another order first
# A row that ends above this is reported: with points of its own choosing, or with a fixed number.
_UNSURE, _UNSURE_IF_FIXED = 2e-2, 0.1
_UNSURE_DERIVATIVES = 4e-2  # the same for the noise of derivatives that no faces will redo
_LEAST_ERROR = 1e-6  # the polynomials of `normal` leave about this much
# An error that is this share of log T is not worth more points, or a report. The second is for
# PATHWISE: a row that far in a component's tail has no part in its moments.
_RELATIVE, _RELATIVE_PATHWISE = 1e-10, 1e-4
# The same for the derivatives, relative to their norm, by default and at BASE_POINTS when more are
# asked for; the largest errors that pass are about as large. One point on a spike adds about
# _SPIKE / pivot to the sum for a limit, and _SPIKE / pivot^2 to that for a correlation.
_ROUGH_BY_DEFAULT, _ROUGH_DERIVATIVES, _SPIKE = 1.5e-2, 1e-2, 1.0
# Faces divide other probabilities by T. Below this log T that ratio can be wild, while the
# lattice's own derivatives remain weighted means.
_FAR_TAIL = -1e4
# Vectors of points in one batch. A point's variables depend on each other in a long chain, so
# each variable is done for a whole batch, whose vectors the processor can overlap.
_BATCH = 8
_POINT_COST = 10.0  # nanoseconds for each variable
_RESCALE_ABOVE = 100.0  # a log weight this far above the reference becomes the reference
# What a batch keeps for each variable, and for each point.
_FIELDS = 5
_Y, _HAZARD, _RESPONSE, _TILT, _D_LIMIT = range(_FIELDS)
_POINT_FIELDS = 12
_RADIUS, _EXPONENT, _FACTOR, _SLOPE, _SCORE, _SHIFT, _A, _P, _BELL, _U, _Z, _LOG = range(12)


class Noise(NamedTuple):
    """The size of a row's derivatives, and their standard error over the lanes."""

    norm: float
    error: float
    limits_norm: float  # the same for the derivatives in the limits alone
    limits_error: float


class Estimate(NamedTuple):
    """What one lattice says of a row. The constant of the radius's density is left out."""

    value: float
    roughness: float
    total: Real  # the lanes' sums of weights
    d_m: float
    score: float  # d_m with the points held still


@inlined
def _at(i: int, field: int, vector: int) -> int:
    return (i * _FIELDS + field) * _BATCH + vector


@inlined
def _draw_radius(
    point: np.ndarray, first: int, n_points: int, m: float, radius: float, curvature: float
) -> None:
    """Start a batch: draw r, and set the weights to its density over the proposal's."""
    deviation = 1.0 / math.sqrt(m * curvature)
    right = _WIDTH * deviation
    left = max(right * (1.0 + _SKEW / math.sqrt(m)), 1.0 / m)
    center = log(radius) + right * math.log(2.0) * _SKEW / math.sqrt(m)
    for b in range(_BATCH):
        u = coordinate(0, first + b, n_points)
        store(point, _U * _BATCH + b, u)
        store(point, _FACTOR * _BATCH + b, (left + (right - left) * u) / (u * (1.0 - u)))
    for b in range(_BATCH):
        u = load(point, _U * _BATCH + b)
        s = center + left * quick_log(u) - right * quick_log(1.0 - u)
        store(point, _LOG * _BATCH + b, minimum(s, _LARGEST_S))
    for b in range(_BATCH):
        store(point, _RADIUS * _BATCH + b, quick_exp(load(point, _LOG * _BATCH + b)))
    for b in range(_BATCH):
        s = load(point, _LOG * _BATCH + b)
        growth = expm1(2.0 * s)
        store(point, _EXPONENT * _BATCH + b, (growth - 2.0 * s) * (-0.5 * m))
        # For d/dm the points move with the density, whose width is about 1 / sqrt(m).
        shift = (s - log(radius)) * (0.5 / m)
        store(point, _SHIFT * _BATCH + b, shift)
        store(point, _SCORE * _BATCH + b, -0.5 * (growth - 2.0 * s))
        store(point, _SLOPE * _BATCH + b, shift * m * growth - 0.5 * (growth - 2.0 * s))


@inlined
def _meet_limit(
    p: Proposal, variable: np.ndarray, point: np.ndarray, i: int, radius: float, derivatives: bool
) -> float:
    """Find Phi(a), the probability of limit i under the tilt. Returns the lowest a."""
    lowest = broadcast(0.0)
    tilt = p.tilt[i]
    slope = p.tilt_slope[i]
    # Across a thin slab, whose width grows with r, the tilt fades as 1 / r and keeps its sign.
    fading = minimum(-slope / tilt, _FASTEST_FADING / radius) if slope * tilt < 0.0 else 0.0
    for b in range(_BATCH):
        r = load(point, _RADIUS * _BATCH + b)
        change = slope * (r - radius)
        if fading:
            change /= 1.0 + fading * maximum(r - radius, 0.0)
        store(variable, _at(i, _TILT, b), tilt + change)
        store(variable, _at(i, _Y, b), r * p.limits[i])
    for j in range(i):
        slope = -p.unit[i, j]
        for b in range(_BATCH):
            add_to(variable, _at(i, _Y, b), slope * load(variable, _at(j, _Y, b)))
    for b in range(_BATCH):
        a = load(variable, _at(i, _Y, b)) - load(variable, _at(i, _TILT, b))
        lowest = minimum(a, lowest)
        store(point, _A * _BATCH + b, a)
        store(point, _BELL * _BATCH + b, quick_exp(-0.5 * a * a))
    for b in range(_BATCH):
        a, bell = load(point, _A * _BATCH + b), load(point, _BELL * _BATCH + b)
        tail = scaled_tail(absolute(a))
        # Phi(a) = factor * exp(exponent), with the exponent -a^2 / 2 kept apart when a < 0.
        store(point, _P * _BATCH + b, where(a < 0.0, tail, 1.0 - bell * tail))
    for b in range(_BATCH if derivatives else 0):
        a, bell = load(point, _A * _BATCH + b), load(point, _BELL * _BATCH + b)
        hazard = DENSITY_AT_ZERO * where(a < 0.0, 1.0, bell) / load(point, _P * _BATCH + b)
        store(variable, _at(i, _HAZARD, b), hazard)
    return -lane_max(-lowest)


@inlined
def _weigh(point: np.ndarray, b: int, factor: Real, exponent: Real) -> None:
    add_to(point, _EXPONENT * _BATCH + b, exponent)
    store(point, _FACTOR * _BATCH + b, load(point, _FACTOR * _BATCH + b) * factor)


@inlined
def _draw_variable(
    variable: np.ndarray,
    point: np.ndarray,
    i: int,
    first: int,
    n_points: int,
    any_deep: bool,
    derivatives: bool,
) -> None:
    """Draw Y_i below its limit, and multiply the weights by its density over the proposal's."""
    for b in range(_BATCH):
        a = load(point, _A * _BATCH + b)
        u = coordinate(i + 1, first + b, n_points)
        level = u * load(point, _P * _BATCH + b)
        level *= where(a < 0.0, load(point, _BELL * _BATCH + b), 1.0)
        store(point, _U * _BATCH + b, u)
        store(point, _Z * _BATCH + b, level)
        store(point, _LOG * _BATCH + b, where(a < DEEP_TAIL, u, 4.0 * level * (1.0 - level)))
    for b in range(_BATCH):
        store(point, _LOG * _BATCH + b, minimum(quick_log(load(point, _LOG * _BATCH + b)), 0.0))
    for b in range(_BATCH):
        z = quantile(load(point, _Z * _BATCH + b), load(point, _LOG * _BATCH + b))
        store(point, _Z * _BATCH + b, z)
    for b in range(_BATCH if derivatives else 0):
        a, z = load(point, _A * _BATCH + b), load(point, _Z * _BATCH + b)
        response = load(point, _U * _BATCH + b) * quick_exp(0.5 * (z - a) * (z + a))  # dz/da
        store(variable, _at(i, _RESPONSE, b), response)
    for b in range(_BATCH):
        a, z = load(point, _A * _BATCH + b), load(point, _Z * _BATCH + b)
        tilt = load(variable, _at(i, _TILT, b))
        factor = load(point, _P * _BATCH + b)
        y = tilt + z
        exponent = where(a < 0.0, -0.5 * a * a, 0.0) - tilt * (0.5 * tilt + z)
        if any_deep:
            # There z is drawn from the Rayleigh tail, whose inverse is explicit.
            deep = a < DEEP_TAIL
            logarithm = load(point, _LOG * _BATCH + b)
            size = sqrt(a * a - 2.0 * logarithm)
            y = where(deep, load(variable, _at(i, _Y, b)) + 2.0 * logarithm / (size - a), y)
            exponent = where(deep, -logarithm - 0.5 * y * y - log(size), exponent)
            factor = where(deep, DENSITY_AT_ZERO, factor)
            response = where(deep, -a / size, load(variable, _at(i, _RESPONSE, b)))
            store(variable, _at(i, _RESPONSE, b), response)
        store(variable, _at(i, _Y, b), y)
        _weigh(point, b, factor, exponent)


@inlined
def _add_derivatives(
    p: Proposal, variable: np.ndarray, point: np.ndarray, d_unit: np.ndarray
) -> Real:
    """Add a batch's weighted derivatives in C to `d_unit`, with those in u on its diagonal.

    The weights are in the _FACTOR field. Returns the weighted derivatives in m.
    """
    q = p.limits.size
    d_m = broadcast(0.0)
    for i in range(q - 1, -1, -1):
        d_u = broadcast(0.0)
        limit = p.limits[i]
        for b in range(_BATCH):  # the derivative in Y_i
            d_y = -load(point, _FACTOR * _BATCH + b) * load(variable, _at(i, _TILT, b))
            store(point, _Z * _BATCH + b, d_y)
        for k in range(i + 1, q):
            slope = -p.unit[k, i]
            for b in range(_BATCH):
                add_to(point, _Z * _BATCH + b, slope * load(variable, _at(k, _D_LIMIT, b)))
        for b in range(_BATCH):
            weight = load(point, _FACTOR * _BATCH + b)
            d_limit = weight * load(variable, _at(i, _HAZARD, b))
            if i < q - 1:
                d_limit += load(point, _Z * _BATCH + b) * load(variable, _at(i, _RESPONSE, b))
            else:
                d_m += weight * load(point, _SLOPE * _BATCH + b)
            store(variable, _at(i, _D_LIMIT, b), d_limit)
            scaled = d_limit * load(point, _RADIUS * _BATCH + b)
            d_u += scaled
            d_m -= scaled * limit * load(point, _SHIFT * _BATCH + b)
        add_to(d_unit, i * q + i, d_u)
        for j in range(i):
            total = broadcast(0.0)
            for b in range(_BATCH):
                total -= load(variable, _at(i, _D_LIMIT, b)) * load(variable, _at(j, _Y, b))
            add_to(d_unit, i * q + j, total)
    return d_m


@inlined
def _write_derivatives(
    block: Block, row: int, p: Proposal, gradient: np.ndarray, factor: np.ndarray, total: Real
) -> Noise:
    """Carry the derivatives in C and u back to the limits and the correlations."""
    q = p.limits.size
    inverse = 1.0 / lane_sum(total)
    share = total * inverse
    square = 0.0
    scatter = broadcast(0.0)
    for i in range(q):
        scale = inverse / p.factor[i, i]
        d_u = load(gradient, i * q + i) * scale
        mean = block.d_limits[row, p.order[i]] = lane_sum(d_u)
        square += mean * mean
        scatter += (d_u - share * mean) * (d_u - share * mean)
        diagonal = -d_u * p.limits[i]
        for j in range(i):
            entry = load(gradient, i * q + j) * scale
            diagonal -= entry * p.unit[i, j]
            store(gradient, i * q + j, entry)
        store(gradient, i * q + i, diagonal)
        for j in range(i + 1):
            store(factor, i * q + j, broadcast(p.factor[i, j]))
    limits_norm = math.sqrt(square)
    limits_error = math.sqrt(lane_sum(scatter))
    pull_back(factor, gradient)
    for i in range(q):
        for j in range(i):
            a = p.order[i]
            b = p.order[j]
            d_r = load(gradient, i * q + j)
            mean = block.d_correlation[row, max(a, b), min(a, b)] = lane_sum(d_r)
            square += mean * mean
            scatter += (d_r - share * mean) * (d_r - share * mean)
    return Noise(math.sqrt(square), math.sqrt(lane_sum(scatter)), limits_norm, limits_error)


@inlined
def _integrate(
    p: Proposal,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_points: int,
    m: float,
    saddle: tuple[float, float],
    derivatives: bool,
) -> tuple[float, Real, Real, Real]:
    """Return a reference log weight, and the lanes' sums of weights and of derivatives in m.

    The second of those holds the points still. It is noisier for a large m, but has no spikes.
    """
    variable, point, gradient = work
    q = p.limits.size
    reference = -math.inf
    total = broadcast(0.0)
    d_m = broadcast(0.0)
    score = broadcast(0.0)
    for k in range(q * q):
        store(gradient, k, broadcast(0.0))
    for first in range(0, n_points // LANES, _BATCH):
        if m == math.inf:
            for b in range(_BATCH):
                store(point, _RADIUS * _BATCH + b, broadcast(1.0))
                store(point, _FACTOR * _BATCH + b, broadcast(1.0))
                for field in (_EXPONENT, _SLOPE, _SCORE, _SHIFT):
                    store(point, field * _BATCH + b, broadcast(0.0))
        else:
            _draw_radius(point, first, n_points, m, *saddle)
        for i in range(q):
            any_deep = _meet_limit(p, variable, point, i, saddle[0], derivatives) < DEEP_TAIL
            if i < q - 1:
                _draw_variable(variable, point, i, first, n_points, any_deep, derivatives)
        for b in range(_BATCH):  # the last variable need not be drawn
            a = load(point, _A * _BATCH + b)
            _weigh(point, b, load(point, _P * _BATCH + b), where(a < 0.0, -0.5 * a * a, 0.0))
        highest = load(point, _EXPONENT * _BATCH)
        for b in range(1, _BATCH):
            highest = maximum(highest, load(point, _EXPONENT * _BATCH + b))
        if lane_max(highest) - reference > _RESCALE_ABOVE:
            shrink = exp(reference - lane_max(highest))
            reference = lane_max(highest)
            total, d_m, score = total * shrink, d_m * shrink, score * shrink
            for k in range(q * q):
                store(gradient, k, load(gradient, k) * shrink)
        for b in range(_BATCH):
            weight = quick_exp(load(point, _EXPONENT * _BATCH + b) - reference)
            weight *= load(point, _FACTOR * _BATCH + b)
            store(point, _FACTOR * _BATCH + b, weight)
            total += weight
            score += weight * load(point, _SCORE * _BATCH + b)
        if derivatives:
            d_m += _add_derivatives(p, variable, point, gradient)
    return reference, total, d_m, score


@inlined
def _grade(p: Proposal, noise: Noise, n_points: int, allowed: float) -> int:
    """Tell where the lanes disagree on the derivatives, or a spike may lie between the points."""
    pivot = 1.0
    for i in range(p.limits.size):
        pivot = min(pivot, p.factor[i, i])
    steepness = math.sqrt(max(0.0, 1.0 - pivot * pivot)) / pivot
    if not max(noise.error, _SPIKE * steepness**2 / n_points) > allowed * noise.norm:
        return SMOOTH
    # An error in the limits' derivatives reaches the scale's diagonal too, times the limits.
    if max(noise.limits_error, _SPIKE * steepness / n_points) > 0.4 * allowed * noise.limits_norm:
        return ROUGH_LIMITS
    return ROUGH_CORRELATIONS


@compiled
def _estimate(
    p: Proposal,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    job: Job,
    n_points: int,
    m: float,
    saddle: tuple[float, float],
    derivatives: bool,
) -> Estimate:
    reference, total, d_m, score = _integrate(p, work, n_points, m, saddle, derivatives)
    spend(job, _POINT_COST * n_points * p.limits.size)
    mass = lane_sum(total)
    deviation = total / mass - 1.0 / LANES
    value = reference + log(mass / n_points)
    relative = _RELATIVE_PATHWISE if job.method == PATHWISE else _RELATIVE
    roughness = math.sqrt(lane_sum(deviation * deviation)) + relative * min(value, 0.0)
    return Estimate(value, roughness, total, lane_sum(d_m) / mass, lane_sum(score) / mass)


@inlined
def aim_for(tol: float) -> float:
    """Return the roughness at which a row's error is below `tol`, or the default if that is 0."""
    if tol == 0.0:
        return DEFAULT_AIM
    return min(max(tol, _LEAST_ERROR) / _ERROR_PER_ROUGHNESS, _ROUGH)


@inlined
def _more_points(count: int, roughness: float, job: Job) -> int:
    """Return the size of a row's next lattice, or `count` if this one is its last."""
    if job.n_points:
        return job.n_points
    most = _TOL_POINTS if job.tol else _ROUGH_POINTS if roughness > _ROUGH else _USUAL_POINTS
    more = count
    while roughness > job.aim and more < min(most, _MOST_GROWTH * count):
        more *= 2
        roughness *= 0.5**_CONVERGENCE
    return more


@compiled
def _refine(
    p: Proposal, work: tuple[np.ndarray, np.ndarray, np.ndarray], block: Block, row: int, job: Job
) -> tuple[Estimate, int]:
    """Integrate a row, as well as it needs. Returns the last estimate and its number of points."""
    h = block.limits[row]
    m = block.m[block.group[row]]
    correlation = block.correlation[block.group[row]]
    count = _FIRST_POINTS if job.aim <= _ROUGH else BASE_POINTS
    worth_reordering = _WORTH_REORDERING * job.aim
    if job.n_points:
        count = min(job.n_points, BASE_POINTS)
        if job.n_points < _MOST_GROWTH * count:  # a second trial would be much of the work
            worth_reordering = _UNSURE
    saddle = fit_proposal(p, h, correlation, 1.0 / m, False)
    found = _estimate(p, work, job, count, m, saddle, block.derivatives and job.n_points <= count)
    more = _more_points(count, found.roughness, job)
    if more > count and found.roughness > worth_reordering:
        saddle = fit_proposal(p, h, correlation, 1.0 / m, True)
        other = _estimate(p, work, job, count, m, saddle, False)
        if other.roughness < found.roughness:
            more = max(_more_points(count, other.roughness, job), 2 * count)
            found = other
        else:
            saddle = fit_proposal(p, h, correlation, 1.0 / m, False)
    while more > count:
        new = _estimate(p, work, job, more, m, saddle, block.derivatives)
        roughness = new.roughness
        if roughness > 0.0 and not job.n_points:
            # The lanes can all share one error, which then shows only against another lattice.
            roughness = max(roughness, abs(new.value - found.value) * math.sqrt(count / more) / 2)
        found = Estimate(new.value, roughness, new.total, new.d_m, new.score)
        count = more
        more = _more_points(more, roughness, job)
    return found, count


@compiled
def lattice(block: Block, job: Job) -> np.ndarray:
    """Fill in a block with any q, and return the grades of the rows that `faces` should redo."""
    n, q = block.limits.shape
    p = make_proposal(q)
    grades = np.zeros(n, np.intp)
    gradient, factor = np.empty((q, q, LANES)), np.empty((q, q, LANES))
    work = aligned(q * _FIELDS * _BATCH * LANES), aligned(_POINT_FIELDS * _BATCH * LANES), gradient
    screen = job.method != PATHWISE
    affordable = q > 3 and not 0 < job.n_points <= BASE_POINTS

    for row in range(n):
        m = block.m[block.group[row]]
        remainder, remainder_slope = stirling_remainder(0.5 * m)
        constant = 0.0 if m == math.inf else 0.5 * (log(2.0 * m) - LOG_2PI) - remainder
        found, count = _refine(p, work, block, row, job)
        block.value[row] = min(0.0, found.value + constant)
        unsure = found.roughness > (_UNSURE_IF_FIXED if job.n_points else _UNSURE)
        if job.tol:
            error = max(_ERROR_PER_ROUGHNESS * found.roughness, _LEAST_ERROR)
            job.tally[MISSES] += error > job.tol or _RELATIVE * abs(found.value) > job.tol
        if block.derivatives:
            noise = _write_derivatives(block, row, p, gradient, factor, found.total)
            if screen and affordable and found.value > _FAR_TAIL and not unsure:
                allowed = _ROUGH_DERIVATIVES * math.sqrt(BASE_POINTS / count)
                grades[row] = _grade(
                    p, noise, count, allowed if job.n_points else _ROUGH_BY_DEFAULT
                )
            elif screen:
                unsure |= _grade(p, noise, count, _UNSURE_DERIVATIVES) != SMOOTH
            d_m = found.score + 0.5 / m if grades[row] == ROUGH_LIMITS else found.d_m
            block.d_m[row] = d_m - 0.5 * remainder_slope
        job.tally[DOUBTS] += unsure and (screen or not job.n_points)
    return grades
