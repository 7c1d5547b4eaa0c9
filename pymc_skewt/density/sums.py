"""A mixture's log-likelihood, its derivatives and the latent moments, summed over rows.

They are `pullback` with the responsibilities as cotangents. A row with missing cells is a row of
the marginal distribution, and adds nothing to the other columns' derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import entry_point, inlined, separate
from pymc_skewt.compilation.simd import LANES, broadcast, lane_sum, load, maximum, store, where
from pymc_skewt.tcdf.elementary import exp, log

from .evaluation import (
    EVALUATED,
    LOWEST,
    PACKED,
    ClassOf,
    Components,
    Evaluated,
    class_array,
    complete_into,
    factorise_into,
    make_evaluated,
)
from .pieces import Packed, Piece
from .pullback import SHARE, SLOPES, make_workspace, pull_back
from .terms import order_columns

# Totals are one array, so that adding them up is one operation. Each component has a line: these
# numbers, and then a symmetric matrix over (the p cells, 1, the q of U), which `unpack` reads.
LOG_LIKELIHOOD, COUNT, NU_SYMMETRIC, NU_SKEW, MATRIX = range(5)


class Sums(NamedTuple):
    """Sums over rows, each weighted by its sample weight and responsibility."""

    log_likelihood: float
    counts: np.ndarray  # (g,)
    d_mu: np.ndarray  # (g, p)
    d_scale: np.ndarray  # (g, p, p), symmetric
    d_delta: np.ndarray  # (g, p, q)
    d_nu: np.ndarray  # (g, 2): from t_p and from T_q
    moments: np.ndarray  # (g, 1 + q, 1 + q): E[W (1, U) (1, U)']


@inlined
def _weigh(log_joint: np.ndarray, row_weights: np.ndarray, slopes: np.ndarray) -> float:
    """Multiply `slopes` by sample weight and responsibility, and return the log-likelihood."""
    vectors = len(row_weights)
    fields = slopes.shape[1]
    log_likelihood = broadcast(0.0)
    for v in range(vectors):
        highest = broadcast(LOWEST)
        total = broadcast(0.0)
        mass = load(row_weights, v)
        for at in range(v, len(log_joint), vectors):
            highest = maximum(load(log_joint, at), highest)
        for at in range(v, len(log_joint), vectors):
            share = exp(load(log_joint, at) - highest)
            store(slopes, at * fields + SHARE, share)
            total += share
        log_density = where(total > 0.0, highest + log(total), -math.inf)
        log_likelihood += where(mass > 0.0, mass * log_density, 0.0)
        factor = where(mass > 0.0, mass / total, 0.0)
        for at in range(v * fields, len(log_joint) * fields, vectors * fields):
            share = load(slopes, at + SHARE) * factor
            store(slopes, at + SHARE, share)
            written = share > (0.0 if fields > SLOPES else math.inf)  # by a t-CDF
            for field in range(at + SHARE + 1, at + fields):
                store(slopes, field, where(written, share * load(slopes, field), 0.0))
    return lane_sum(log_likelihood)


@separate(PACKED, types.float64[:, ::1], types.float64[::1], EVALUATED, types.float64[:, ::1])
def accumulate_into(
    rows: Packed, row_weights: np.ndarray, nu: np.ndarray, found: Evaluated, totals: np.ndarray
) -> None:
    """`accumulate` for compiled callers. It adds to `totals`."""
    terms, log_joint, slopes, _ = found
    patterns, p = rows.codes.shape
    starts = rows.starts
    size, r = terms.transform.shape[1], terms.limits.shape[1]
    q = size - p - 1
    work = make_workspace(terms)
    columns = np.empty(size, np.intp)
    no_values = np.empty((0, 0, LANES))
    totals[0, LOG_LIKELIHOOD] += _weigh(log_joint, row_weights, slopes)
    for k in range(len(nu)):
        for pattern in range(patterns):
            o = order_columns(rows.codes[pattern], columns)
            at = k * len(row_weights) + starts[pattern]
            d = o + r
            cotangents = slopes[at : at + starts[pattern + 1] - starts[pattern]]
            count, nu_symmetric, nu_skew = pull_back(
                terms, k * patterns + pattern, at, cotangents, nu[k], o, work, no_values, 0
            )
            totals[k, COUNT] += count
            totals[k, NU_SYMMETRIC] += nu_symmetric
            totals[k, NU_SKEW] += nu_skew
            # The result is in the pattern's order: its cells, then U, then 1.
            columns[d] = p
            for a in range(q):
                columns[d - q + a] = p + 1 + a
                work.result[d - q + a, d - q + a] += count
            for i in range(d + 1):
                line = MATRIX + columns[i] * size
                for j in range(d + 1):
                    totals[k, line + columns[j]] += work.result[max(i, j), min(i, j)]


@entry_point
def _accumulate(
    rows: Packed, row_weights: np.ndarray, nu: np.ndarray, found: Evaluated, totals: np.ndarray
) -> None:
    accumulate_into(rows, row_weights, nu, found, totals)


@entry_point
def _evaluate_and_accumulate(arrays: tuple, options: tuple, totals: np.ndarray) -> None:
    # It is one call, because threads lose time whenever they take the GIL back.
    values, labels, codes, starts, row_weights, weights, mu, scale, delta, nu, classes = arrays
    n_censored, method, n_points, negligible = options
    rows = Packed(values, labels, codes, starts)
    found = make_evaluated(rows, delta, n_censored, True)
    components = Components(weights, mu, scale, delta, nu)
    factorise_into(rows, components, found)
    complete_into(rows, components, classes, method, n_points, negligible, found)
    accumulate_into(rows, row_weights, nu, found, totals)


def no_totals(components: Components) -> np.ndarray:
    """Return the totals of no rows."""
    g, p, q = components.delta.shape
    return np.zeros((g, MATRIX + (p + 1 + q) ** 2))


def accumulate(
    piece: Piece, row_weights: np.ndarray, components: Components, found: Evaluated
) -> np.ndarray:
    """Return the totals of a piece that has been evaluated. This uses up `found.slopes`."""
    totals = no_totals(components)
    _accumulate(piece.packed, row_weights, components.nu, found, totals)
    return totals


def evaluate_and_accumulate(
    piece: Piece,
    row_weights: np.ndarray,
    components: Components,
    method: int,
    n_points: int,
    negligible: float,
    class_of: ClassOf = None,
) -> np.ndarray:
    """Return the totals of a piece, from the kernel's own derivatives."""
    totals = no_totals(components)
    options = (piece.n_censored, method, n_points, float(negligible))
    arrays = (*piece.packed, row_weights, *components, class_array(components, class_of))
    _evaluate_and_accumulate(arrays, options, totals)
    return totals


def unpack(totals: np.ndarray, components: Components) -> Sums:
    """Name the parts of what `accumulate` returns, or of a sum of its results."""
    g, p, q = components.delta.shape
    matrix = totals[:, MATRIX:].reshape(g, p + 1 + q, p + 1 + q)
    return Sums(
        log_likelihood=totals.item(LOG_LIKELIHOOD),
        counts=totals[:, COUNT].copy(),
        d_mu=matrix[:, :p, p].copy(),
        d_scale=0.5 * matrix[:, :p, :p],
        d_delta=matrix[:, :p, p + 1 :].copy(),
        d_nu=totals[:, NU_SYMMETRIC : NU_SKEW + 1].copy(),
        moments=matrix[:, p:, p:].copy(),
    )
