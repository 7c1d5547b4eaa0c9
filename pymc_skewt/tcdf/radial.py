"""Quadrature rules for the edges that leave one vertex, for q = 2 and 3.

All those edges begin at one distance rho_0 from the origin, so they can share their nodes' radii.
With S and e = 1/m as in `edges`, and spread = 1 + e rho_0^2, the variable is the fall of log S:

    S = S_0 exp(-s),      rho^2 = rho_0^2 + spread u,      u = m r,      r = exp(2 s / m) - 1.

Measure lengths in units of sqrt(spread). An edge that begins at t_0 then has t^2 = t_0^2 + u and
dt = (1 + r) ds / t. So exp(-s) is in the weights, u depends on m alone, and a node needs no
logarithm or exponential.

The integrands are analytic for Re s > -t_0^2 / 2. Gauss rules in log(s + d), with d about that
distance, need 16 nodes for t_0 = 0.7 and eight more each time that t_0 falls fivefold. The
trapezoid rule in v, for s = d exp(v - exp(-v)), does the rest: a tiny t_0, very heavy tails, and
sums that need every digit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.simd import LANES, Real, aligned, load, minimum, sqrt, store

from .elementary import exp, expm1, log

#: For each Gauss rule: its nodes, its d, and the least t_0^2 for which its error is below 1e-12.
GAUSS_RULES = (
    (16, 2e-1, 5e-1),
    (24, 4e-3, 8e-3),
    (32, 1.2e-4, 2.4e-4),
    (40, 5e-6, 1e-5),
    (48, 2e-7, 4e-7),
)
# Below this m, copies of the singularity at s = +-i pi m spoil those rules.
_LIGHT_TAILS = 3.0

_STEP, _FIRST_V = 0.22, -3.6  # the trapezoid rule's, for errors of rounding alone
_LAST_S = 40.0  # exp(-s) is lost in rounding there
_MOST_NODES = 1024
_SMALLEST_D = 1e-90  # from which that many nodes still reach the last s
_LARGEST_LOG_RATIO = 100.0  # of 1 + r. Integrands fall as r^(-1/2), and their squares stay finite


def _trapezoid_rule(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights on the positive numbers, for d = 1."""
    v = _FIRST_V + step * np.arange(_MOST_NODES)
    nodes = np.exp(v - np.exp(-v))
    return nodes, nodes * (1 + np.exp(-v)) * step


def _gauss_rule(count: int, d: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes s and weights for exp(-s), exact for polynomials in log(s + d) over sqrt(s + d).

    Lanczos's process on a fine rule gives the Jacobi matrix, as in Golub and Welsch's method.
    """
    s, mass = (d * part for part in _trapezoid_rule(step=0.1))
    reached = s < 2 * _LAST_S
    s = s[reached]
    mass = mass[reached] * np.exp(-s) / np.sqrt(s + d)
    variable = np.log1p(s / d)

    basis = np.zeros((count + 1, len(s)))
    basis[0] = np.sqrt(mass / mass.sum())
    diagonal, beside = np.empty(count), np.empty(count)
    for k in range(count):
        rest = variable * basis[k]
        diagonal[k] = rest @ basis[k]
        for _ in range(2):  # the second pass removes the first one's rounding
            rest -= basis @ rest @ basis
        beside[k] = np.linalg.norm(rest)
        basis[k + 1] = rest / beside[k]

    roots, vectors = linalg.eigh_tridiagonal(diagonal, beside[:-1])
    nodes = d * np.expm1(roots)
    return nodes, vectors[0] ** 2 * mass.sum() * np.sqrt(nodes + d)


_GAUSS_NODES, _GAUSS_WEIGHTS = np.hstack([_gauss_rule(count, d) for count, d, _ in GAUSS_RULES])
_TRAPEZOID_NODES, _TRAPEZOID_WEIGHTS = _trapezoid_rule(_STEP)
_LEAST_SQUARES = tuple(least for _, _, least in GAUSS_RULES)
_TRAPEZOID = len(GAUSS_RULES)  # that rule's number
# Each rule's first vector of nodes.
_FIRSTS = np.cumsum([0] + [count // LANES for count, _, _ in GAUSS_RULES])


class Node(NamedTuple):
    """LANES nodes."""

    u: Real
    weight: Real  # of ds, with the factor exp(-s) / (2 pi)
    growth: Real  # 1 + r
    inverse_root: Real  # (1 + r)^(-1/2)
    share: Real  # r / (1 + r)
    logarithm: Real  # log(1 + r)


_FIELDS = len(Node._fields)
_VECTORS = int(_FIRSTS[-1]) + _MOST_NODES // LANES


class Rules(NamedTuple):
    """The nodes of every rule. A Gauss rule's are kept for as long as m stays the same."""

    nodes: np.ndarray
    m: np.ndarray  # for which each Gauss rule was last made


@compiled
def make_rules() -> Rules:
    """Allocate the rules."""
    m = np.empty(_TRAPEZOID)
    for rule in range(_TRAPEZOID):
        m[rule] = math.nan
    return Rules(aligned(_VECTORS * _FIELDS * LANES), m)


@inlined
def _make_rule(nodes: np.ndarray, rule: int, m: float, square: float) -> int:
    """Write a rule's nodes, and return the number of the vector after its last."""
    first = _FIRSTS[rule]
    e = 1.0 / m
    d = max(min(0.5 * square, 1.0), _SMALLEST_D)
    if rule == _TRAPEZOID:
        stop = first + 1 + int((log(_LAST_S / d) - _FIRST_V) / (_STEP * LANES) + 0.25)
    else:
        stop = _FIRSTS[rule + 1]
    for at in range(first, stop):
        if rule == _TRAPEZOID:
            s = d * load(_TRAPEZOID_NODES, at - first)
            weight = d * load(_TRAPEZOID_WEIGHTS, at - first) * exp(-s)
        else:
            s, weight = load(_GAUSS_NODES, at), load(_GAUSS_WEIGHTS, at)
        logarithm = minimum(2.0 * e * s, _LARGEST_LOG_RATIO)
        r = expm1(logarithm)
        inverse = 1.0 / (1.0 + r)
        store(nodes, at * _FIELDS, m * r if e > 0.0 else 2.0 * s)
        store(nodes, at * _FIELDS + 1, weight * (0.5 / math.pi))
        store(nodes, at * _FIELDS + 2, 1.0 + r)
        store(nodes, at * _FIELDS + 3, sqrt(inverse))
        store(nodes, at * _FIELDS + 4, r * inverse)
        store(nodes, at * _FIELDS + 5, logarithm)
    return stop


@inlined
def choose_rule(rules: Rules, m: float, square: float, finest: bool) -> tuple[int, int]:
    """Return the range of the vectors of nodes for edges whose least t_0^2 is `square`."""
    rule = 0
    for least in _LEAST_SQUARES:
        rule += square < least
    if finest or m < _LIGHT_TAILS:
        rule = _TRAPEZOID
    if rule < _TRAPEZOID:
        if rules.m[rule] == m:
            return _FIRSTS[rule], _FIRSTS[rule + 1]
        rules.m[rule] = m
    return _FIRSTS[rule], _make_rule(rules.nodes, rule, m, square)


@inlined
def read_node(rules: Rules, at: int) -> Node:
    """Return vector number `at` of the nodes."""
    nodes = rules.nodes
    first = at * _FIELDS
    return Node(
        load(nodes, first),
        load(nodes, first + 1),
        load(nodes, first + 2),
        load(nodes, first + 3),
        load(nodes, first + 4),
        load(nodes, first + 5),
    )


class Vertex(NamedTuple):
    """S where some edges begin."""

    survival: float  # relative to the region's nearest point
    slope: float  # d log S / dm
    shrink: float  # 1 / sqrt(spread), which converts lengths


@inlined
def slope_at(node: Node, vertex: Vertex) -> Real:
    """Return d log S / dm at the nodes."""
    return vertex.slope + 0.5 * (node.share * (vertex.shrink * vertex.shrink) - node.logarithm)
