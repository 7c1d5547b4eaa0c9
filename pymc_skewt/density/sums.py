"""A mixture's log-likelihood, its derivatives and the latent moments, summed over rows.

They are `pullback` with the responsibilities as cotangents. A row with missing cells is a row of
the marginal distribution, and adds nothing to the other columns' derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import entry_point, inlined, separate
from pymc_skewt.compilation.simd import absolute, broadcast, lane_sum, load, maximum, store, where
from pymc_skewt.tcdf.elementary import exp, log

from .cdfs import LOWEST
from .evaluation import (
    EVALUATED,
    PACKED,
    ClassOf,
    Components,
    Evaluated,
    alike_rows,
    as_plain_tuples,
    class_array,
    complete_into,
    factorise_into,
    from_plain_tuples,
    make_evaluated,
)
from .pieces import Packed, Piece
from .pullback import SHARE, SLOPES, make_workspace, pull_back
from .terms import order_columns

# Totals are one array, so that adding them up is one operation. Each component has a line: these
# numbers, and then a symmetric matrix over (the p cells, 1, the q of U), which `unpack` reads.
LOG_LIKELIHOOD, COUNT, NU_SYMMETRIC, NU_SKEW, MATRIX = range(5)
_MATRIX = types.float64[:, ::1]


class ContextSums(NamedTuple):
    """The like sums for k covariates x, m covariates z of the weights, and s groups.

    A *line* is the score of a row's location, followed by E[W (1, U, x)].
    """

    by_covariate: np.ndarray  # (g, p + 1 + q + k, k): the lines times x
    d_weight_coef: np.ndarray  # (g, m)
    # The last of s + 1 groups holds the rows that are in none.
    lines: np.ndarray  # (s + 1, g, p + 1 + q + k)
    counts: np.ndarray  # (s + 1, g)
    expected: np.ndarray  # (s + 1, g): the counts that the rows' weights foretell


class Sums(NamedTuple):
    """Sums over rows, each weighted by its sample weight and responsibility."""

    log_likelihood: float
    counts: np.ndarray  # (g,)
    d_mu: np.ndarray  # (g, p)
    d_scale: np.ndarray  # (g, p, p), symmetric
    d_delta: np.ndarray  # (g, p, q)
    d_nu: np.ndarray  # (g, 2): from t_p and from T_q
    moments: np.ndarray  # (g, 1 + q, 1 + q): E[W (1, U) (1, U)']
    context: ContextSums | None = None


@separate(_MATRIX, _MATRIX)
def normalise(log_joint: np.ndarray, log_densities: np.ndarray) -> None:
    """Write the rows' log likelihoods, and leave their responsibilities in `log_joint`.

    A row that no component allows, or an invalid parameter, gives -inf and no responsibilities.
    """
    vectors = len(log_densities)
    for v in range(vectors):
        highest = broadcast(LOWEST)
        for at in range(v, len(log_joint), vectors):
            highest = maximum(load(log_joint, at), highest)
        total = broadcast(0.0)
        for at in range(v, len(log_joint), vectors):
            gap = load(log_joint, at) - highest
            share = where(gap < math.inf, exp(gap), math.nan)
            store(log_joint, at, share)
            total += share
        store(log_densities, v, where(total > 0.0, highest + log(total), -math.inf))
        inverse = 1.0 / total
        for at in range(v, len(log_joint), vectors):
            store(log_joint, at, where(total > 0.0, load(log_joint, at) * inverse, 0.0))


@inlined
def _weigh(shares: np.ndarray, row_weights: np.ndarray, slopes: np.ndarray) -> None:
    """Turn the t-CDF's derivatives into cotangents. A pair with no share may have none written."""
    vectors = len(row_weights)
    fields = slopes.shape[1]
    for first in range(0, len(shares), vectors):
        for v in range(vectors):
            at = (first + v) * fields
            share = load(shares, first + v) * load(row_weights, v)
            store(slopes, at + SHARE, share)
            written = absolute(share) > (0.0 if fields > SLOPES else math.inf)  # by a t-CDF
            for field in range(at + SHARE + 1, at + fields):
                store(slopes, field, where(written, share * load(slopes, field), 0.0))


@separate(PACKED, _MATRIX, types.float64[::1], EVALUATED, _MATRIX, _MATRIX)
def accumulate_into(
    rows: Packed,
    row_weights: np.ndarray,
    nu: np.ndarray,
    found: Evaluated,
    totals: np.ndarray,
    log_densities: np.ndarray,
) -> None:
    """Add evaluated rows to `totals`, and write their log likelihoods. This uses up `found`.

    The rows' weights may be any cotangents. Each pair's weight times responsibility is left in the
    `SHARE` of `found.slopes`.
    """
    terms, log_joint, slopes, _, by_row = found
    patterns, p = rows.codes.shape
    starts = rows.starts
    size, r = terms.transform.shape[1], terms.limits.shape[1]
    q = size - p - 1
    work = make_workspace(terms)
    columns = np.empty(size, np.intp)
    normalise(log_joint, log_densities)
    _weigh(log_joint, row_weights, slopes)
    log_likelihood = broadcast(0.0)
    for v in range(len(row_weights)):
        weight = load(row_weights, v)
        log_likelihood += where(weight > 0.0, weight * load(log_densities, v), 0.0)
    totals[0, LOG_LIKELIHOOD] += lane_sum(log_likelihood)
    for at in range(len(by_row.lines) * size):  # a missing cell has no score
        store(by_row.lines, at, broadcast(0.0))

    for k in range(len(nu)):
        for pattern in range(patterns):
            o = order_columns(rows.codes[pattern], columns)
            at = k * len(row_weights) + starts[pattern]
            d = o + r
            # The result is in the pattern's order: its cells, then U, then 1.
            columns[d] = p
            for a in range(q):
                columns[d - q + a] = p + 1 + a
            cotangents = slopes[at : at + starts[pattern + 1] - starts[pattern]]
            count, nu_symmetric, nu_skew = pull_back(
                terms, k * patterns + pattern, at, cotangents, nu[k], o, work, by_row.lines, columns
            )
            totals[k, COUNT] += count
            totals[k, NU_SYMMETRIC] += nu_symmetric
            totals[k, NU_SKEW] += nu_skew
            for a in range(q):
                work.result[d - q + a, d - q + a] += count
            for i in range(d + 1):
                line = MATRIX + columns[i] * size
                for j in range(d + 1):
                    totals[k, line + columns[j]] += work.result[max(i, j), min(i, j)]


@entry_point
def _accumulate(
    rows: tuple, row_weights: np.ndarray, nu: np.ndarray, found: tuple, totals: np.ndarray
) -> None:
    log_densities = np.empty(row_weights.shape)
    accumulate_into(Packed(*rows), row_weights, nu, from_plain_tuples(found), totals, log_densities)


@entry_point
def _evaluate_and_accumulate(arrays: tuple, options: tuple, totals: np.ndarray) -> None:
    # It is one call, because threads lose time whenever they take the GIL back.
    values, labels, codes, starts, row_weights, weights, mu, scale, delta, nu, classes = arrays
    n_censored, method, n_points, negligible = options
    rows = Packed(values, labels, codes, starts)
    found = make_evaluated(rows, delta, n_censored, True, alike_rows())
    components = Components(weights, mu, scale, delta, nu)
    factorise_into(rows, components, found)
    complete_into(rows, components, classes, method, n_points, negligible, found)
    accumulate_into(rows, row_weights, nu, found, totals, np.empty(row_weights.shape))


def no_totals(components: Components) -> np.ndarray:
    """Return the totals of no rows."""
    g, p, q = components.delta.shape
    return np.zeros((g, MATRIX + (p + 1 + q) ** 2))


def accumulate(
    piece: Piece, row_weights: np.ndarray, components: Components, found: Evaluated
) -> np.ndarray:
    """Return the totals of a piece that has been evaluated. This uses up `found`."""
    totals = no_totals(components)
    _accumulate(piece.packed[:], row_weights, components.nu, as_plain_tuples(found), totals)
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
