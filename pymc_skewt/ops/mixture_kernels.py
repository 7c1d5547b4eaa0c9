"""A mixture's log likelihood for each row of `density.pieces`, and its reverse-mode derivative.

All arguments are float64. After the components' parameters come the pieces, joined end to end: the
four arrays of `Packed`, each piece's first pattern, and the method, points and negligible share.
"""

import math

import numpy as np

from pymc_skewt.compilation.jit import compiled, entry_point, inlined
from pymc_skewt.compilation.signals import check_signals
from pymc_skewt.compilation.simd import LANES, broadcast, load, maximum, store, where
from pymc_skewt.density import OBSERVED, Components
from pymc_skewt.density.evaluation import LOWEST, Evaluated, evaluate_into, make_evaluated
from pymc_skewt.density.pieces import Packed
from pymc_skewt.density.sums import COUNT, MATRIX, NU_SKEW, NU_SYMMETRIC, accumulate_into
from pymc_skewt.tcdf.elementary import exp, log

Array = np.ndarray


@inlined
def _add_components(log_joint: Array, rows: Array) -> None:
    """Write each row's log likelihood, which is -inf where a parameter is invalid."""
    for v in range(len(rows)):
        highest, total = broadcast(LOWEST), broadcast(0.0)
        for at in range(v, len(log_joint), len(rows)):
            highest = maximum(load(log_joint, at), highest)
        for at in range(v, len(log_joint), len(rows)):
            gap = load(log_joint, at) - highest
            total += where(gap < math.inf, exp(gap), math.nan)
        store(rows, v, where(total > 0.0, highest + log(total), -math.inf))


@compiled
def _evaluate_piece(
    components: Components, data: tuple, piece: int, derivatives: bool, rows: Array
) -> tuple[Packed, Evaluated]:
    """Fill in one piece's part of `rows`."""
    values, labels, codes, starts, pieces, options = data
    if piece:
        check_signals()
    first, last = int(pieces[piece]), int(pieces[piece + 1])
    begin, end, own = int(starts[first]), int(starts[last]), np.empty(last - first + 1, np.intp)
    for pattern in range(len(own)):
        own[pattern] = int(starts[first + pattern]) - begin
    n_censored = 0
    for code in codes[first]:
        n_censored += int(code > OBSERVED)
    packed = Packed(values[begin:end], labels[begin:end], codes[first:last], own)
    found = make_evaluated(packed, components.delta, n_censored, derivatives)
    evaluate_into(packed, components, int(options[0]), int(options[1]), options[2], found)
    _add_components(found.log_joint, rows[begin:end])
    return packed, found


@entry_point
def mixture_into(
    weights: Array, mu: Array, scale: Array, delta: Array, nu: Array,
    values: Array, labels: Array, codes: Array, starts: Array, pieces: Array, options: Array,
    rows: Array,
) -> None:  # fmt: skip
    """Write the log likelihoods to `rows`."""
    components = Components(weights, mu, scale, delta, nu)
    data = values, labels, codes, starts, pieces, options
    for piece in range(len(pieces) - 1):
        _evaluate_piece(components, data, piece, np.bool_(False), rows)


@entry_point
def mixture_pullback_into(
    weights: Array, mu: Array, scale: Array, delta: Array, nu: Array,
    values: Array, labels: Array, codes: Array, starts: Array, pieces: Array, options: Array,
    rows_bar: Array,
    weights_bar: Array, mu_bar: Array, scale_bar: Array, delta_bar: Array, nu_bar: Array,
    rows: Array,
) -> None:  # fmt: skip
    """Add the parameters' cotangents to the five arrays after `rows_bar`, and write `rows`."""
    components, (g, p, q) = Components(weights, mu, scale, delta, nu), delta.shape
    data, size = (values, labels, codes, starts, pieces, options), p + 1 + q
    masses, done = np.empty(rows_bar.shape), False
    for sign in (-1.0, 1.0):  # the sums take no negative weights
        needed = sign > 0.0 and not done
        for v in range(len(masses)):
            for lane in range(LANES):
                masses[v, lane] = max(sign * rows_bar[v, lane], 0.0)
                needed |= masses[v, lane] > 0.0
        if not needed:
            continue
        totals, at, done = np.zeros((g, MATRIX + size * size)), 0, True
        for piece in range(len(pieces) - 1):
            packed, found = _evaluate_piece(components, data, piece, np.bool_(True), rows)
            accumulate_into(packed, masses[at : at + len(packed.values)], nu, found, totals)
            at += len(packed.values)
        for k in range(g):
            weights_bar[k] += sign * totals[k, COUNT] / weights[k] if weights[k] else 0.0
            nu_bar[k] += sign * (totals[k, NU_SYMMETRIC] + totals[k, NU_SKEW])
            for i in range(p):
                line = MATRIX + i * size
                mu_bar[k, i] += sign * totals[k, line + p]
                for j in range(p):
                    scale_bar[k, i, j] += sign * 0.5 * totals[k, line + j]
                for a in range(q):
                    delta_bar[k, i, a] += sign * totals[k, line + p + 1 + a]
