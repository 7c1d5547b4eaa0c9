"""Variable order and minimax tilting for the lattice rule (Botev and L'Ecuyer 2015).

Write X = L Y / r with Y standard normal and m r^2 chi-squared. With C = L / diag(L) by rows and
u = h / diag(L), the region is C Y <= r u. The sampler draws Y_i from a normal with mean mu_i,
truncated at mu_i + a_i. At the saddle point of its log weight, with lam = phi(a) / Phi(a),

    a + lam - C C' lam = r u,      m (1 - r^2) + r u . lam = 0,      mu = lam - C' lam.

Newton's method solves these. Any r and mu leave the rule unbiased, so they need not be precise.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined

from .cholesky import SMALLEST_PIVOT
from .normal import truncated_moments

_MAX_STEPS = 200
# Far in a tail the equations are piecewise linear, and Newton's method can cycle among the
# pieces. After this many steps it takes care, as an interior-point method does: a limit starts
# and ceases to bind gradually, and r waits until the other equations are solved.
_FREE_STEPS = 10
_TOLERANCE = 1e-2  # relative size of the last step, whose square is the error left


class Proposal(NamedTuple):
    """The sampler for one row. Its arrays are reused from row to row."""

    order: np.ndarray  # variable i is column order[i]
    factor: np.ndarray  # L
    unit: np.ndarray  # C
    limits: np.ndarray  # u
    tilt: np.ndarray  # mu at the saddle point's r
    tilt_slope: np.ndarray  # d mu / dr
    slack: np.ndarray  # for each column, its mean distance below its limit there
    vectors: np.ndarray  # scratch
    matrices: np.ndarray


# Rows of the scratch arrays.
_A, _HAZARD, _VARIANCE, _ROOT, _RESIDUAL, _STEP, _RESPONSE, _WORK = range(8)
_GRAM, _SYSTEM = range(2)


@compiled
def make_proposal(q: int) -> Proposal:
    """Allocate a proposal."""
    return Proposal(
        np.arange(q),
        np.zeros((q, q)),
        np.zeros((q, q)),
        np.zeros(q),
        np.zeros(q),
        np.zeros(q),
        np.zeros(q),
        np.zeros((8, q)),
        np.zeros((2, q, q)),
    )


@inlined
def _choose_order(
    p: Proposal, h: np.ndarray, correlation: np.ndarray, radius: float, by_slack: bool
) -> None:
    """Factorise, taking next the variable that is least likely to meet its limit (Genz).

    That greedy choice can put late, with a tiny pivot, a limit that binds only once others do.
    `by_slack` takes the one that the last fit left nearest to its limit, given the earlier ones.
    """
    q, factor, v = h.size, p.factor, p.vectors
    for i in range(q):
        p.order[i], v[_WORK, i], v[_VARIANCE, i] = i, p.slack[i] if by_slack else radius * h[i], 1.0
    for j in range(q):
        best, lowest = j, math.inf
        for i in range(j, q):
            v[_VARIANCE, i] = max(v[_VARIANCE, i], SMALLEST_PIVOT)
            a = v[_WORK, i] / math.sqrt(v[_VARIANCE, i])
            if a < lowest:
                best, lowest = i, a
        p.order[j], p.order[best] = p.order[best], p.order[j]
        for row in (_WORK, _VARIANCE):
            v[row, j], v[row, best] = v[row, best], v[row, j]
        for k in range(j):
            factor[j, k], factor[best, k] = factor[best, k], factor[j, k]
        factor[j, j] = math.sqrt(v[_VARIANCE, j])
        inverse = 1.0 / factor[j, j]
        # Either way, Newton's method starts from each variable at its truncated mean.
        v[_A, j], p.limits[j] = radius * h[p.order[j]], h[p.order[j]] * inverse
        for k in range(j):
            v[_A, j] += factor[j, k] * v[_HAZARD, k]
        v[_A, j] *= inverse
        for k in range(j + 1):
            p.unit[j, k] = factor[j, k] * inverse
        v[_HAZARD, j] = truncated_moments(v[_A, j])[0]
        for i in range(j + 1, q):
            total = correlation[p.order[i], p.order[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            bound = math.sqrt(v[_VARIANCE, i])
            factor[i, j] = max(-bound, min(bound, total * inverse))
            v[_VARIANCE, i] -= factor[i, j] ** 2
            v[_WORK, i] += 0.0 if by_slack else factor[i, j] * v[_HAZARD, j]


@inlined
def _linearise(p: Proposal, radius: float) -> None:
    """Compute the residual at a, and factorise diag(Var) + W C C' W, where W^2 = -d lam / da."""
    q, v, m = p.limits.size, p.vectors, p.matrices
    for i in range(q):
        v[_HAZARD, i], gap, v[_VARIANCE, i] = truncated_moments(v[_A, i])
        v[_ROOT, i] = math.sqrt(v[_HAZARD, i] * gap)
        v[_RESIDUAL, i] = radius * p.limits[i] - gap
    for i in range(q):
        for j in range(q):
            v[_RESIDUAL, i] += m[_GRAM, i, j] * v[_HAZARD, j]
        for j in range(i + 1):
            total = v[_ROOT, i] * m[_GRAM, i, j] * v[_ROOT, j]
            for k in range(j):
                total -= m[_SYSTEM, i, k] * m[_SYSTEM, j, k]
            if j < i:
                m[_SYSTEM, i, j] = total * m[_SYSTEM, j, j]
            else:  # C has a unit diagonal, so no true pivot is below Var + W^2 = 1
                m[_SYSTEM, i, i] = 1.0 / math.sqrt(max(1.0, total + v[_VARIANCE, i]))


@compiled
def _solve(v: np.ndarray, m: np.ndarray, right: np.ndarray, out: int) -> None:
    """Solve (diag(Var) + C C' W^2) x = right into row `out` of the scratch vectors."""
    q = right.size
    for i in range(q):
        total = v[_ROOT, i] * right[i]
        for k in range(i):
            total -= m[_SYSTEM, i, k] * v[_WORK, k]
        v[_WORK, i] = total * m[_SYSTEM, i, i]
    for i in range(q - 1, -1, -1):
        total = v[_WORK, i]
        for k in range(i + 1, q):
            total -= m[_SYSTEM, k, i] * v[_WORK, k]
        v[_WORK, i] = total * m[_SYSTEM, i, i]
    for i in range(q):  # the solution is W x; divide by whichever of W and Var is safe
        if v[_VARIANCE, i] < 0.99:
            v[out, i] = v[_WORK, i] / v[_ROOT, i]
        else:
            total = right[i]
            for k in range(q):
                total -= m[_GRAM, i, k] * v[_ROOT, k] * v[_WORK, k]
            v[out, i] = total / v[_VARIANCE, i]


@compiled
def fit_proposal(
    p: Proposal, h: np.ndarray, correlation: np.ndarray, e: float, by_slack: bool
) -> tuple[float, float]:
    """Fit the proposal to limits h and e = 1/m.

    Returns r at the saddle point, and the curvature there in log r, divided by m.
    """
    q, v = h.size, p.vectors
    lowest = 0.0
    for i in range(q):
        lowest = min(lowest, h[i])
    radius = 1.0 / math.sqrt(1.0 + e * lowest * lowest)
    _choose_order(p, h, correlation, radius, by_slack)
    for i in range(q):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += p.unit[i, k] * p.unit[j, k]
            p.matrices[_GRAM, i, j] = p.matrices[_GRAM, j, i] = total

    bend = 1.0
    for count in range(_MAX_STEPS):
        _linearise(p, radius)
        _solve(v, p.matrices, v[_RESIDUAL], _STEP)
        _solve(v, p.matrices, p.limits, _RESPONSE)
        # With lam linear in r, the equation for r is bend r^2 - pull r - 1 = 0.
        pull, bend = 0.0, 1.0
        for i in range(q):
            slope = v[_ROOT, i] ** 2
            pull += e * p.limits[i] * (v[_HAZARD, i] - slope * v[_STEP, i])
            bend += e * p.limits[i] * slope * v[_RESPONSE, i]
        bend = max(1.0, bend)
        pull += (bend - 1.0) * radius
        root = math.sqrt(pull * pull + 4.0 * bend)
        moved = (pull + root) / (2.0 * bend) if pull > 0.0 else 2.0 / (root - pull)
        careful = count >= _FREE_STEPS
        change = moved - radius
        size = abs(change) / moved
        length = 1.0
        for i in range(q):
            if careful and abs(v[_STEP, i]) > _TOLERANCE * (1.0 + abs(v[_A, i])):
                moved, change = radius, 0.0
        radius = moved
        for i in range(q):
            a = v[_A, i]
            step = v[_STEP, i] = v[_STEP, i] + change * v[_RESPONSE, i]
            size = max(size, abs(step) / (1.0 + abs(a + step)))
            if careful and change == 0.0 and a < 1.0 and step > 0.0:
                length = min(length, (2.0 - 0.9 * a) / step)
        for i in range(q):
            a = v[_A, i]
            v[_A, i] += length * v[_STEP, i]
            if careful and a > 0.0:
                v[_A, i] = max(v[_A, i], -1.0)
        if size < _TOLERANCE:
            break

    for i in range(q):
        v[_HAZARD, i], gap, _ = truncated_moments(v[_A, i])
        p.slack[p.order[i]] = gap * p.factor[i, i]
    for j in range(q):
        p.tilt[j] = p.tilt_slope[j] = 0.0
        for i in range(j + 1, q):
            p.tilt[j] -= p.unit[i, j] * v[_HAZARD, i]
            p.tilt_slope[j] += p.unit[i, j] * v[_ROOT, i] ** 2 * v[_RESPONSE, i]
    return radius, 1.0 + bend * radius * radius
