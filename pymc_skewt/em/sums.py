"""The E-step's sums over rows, from the derivatives of log T.

In the notation of `density`, let g, G and g_m be the derivatives of log T in x, Lambda and m,
c = B' z and gamma = sqrt(s) g. The latent scale W and skewing vector U of a row then have

    E[W] = w = s (1 + x . g / m),      E[W U] = w c + Lambda gamma,
    E[W U U'] = w c c' + c gamma' Lambda + Lambda gamma c' + Lambda + 2 Lambda G Lambda,

and in whitened coordinates the row's log density has the derivatives

    mu:  w z - B gamma,        Sigma:  S = (w z z' - I) / 2 - sym(z gamma' B') + B G B',
    Delta:  z gamma' - 2 B G + 2 S B.

No inverse of Sigma appears, so they stay accurate when it is nearly singular. A row with missing
cells is a row of the marginal distribution, and adds nothing to the other columns' derivatives.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt.density import Terms, log_constant, split_kernel
from pymc_skewt.tcdf import PATHWISE, native
from pymc_skewt.tcdf.elementary import exp, log, log1p
from pymc_skewt.tcdf.jit import compiled, entry_point
from pymc_skewt.tcdf.simd import (
    LANES,
    add_to,
    broadcast,
    gather,
    lane_sum,
    load,
    maximum,
    sqrt,
    store,
)

_COUNT, _W, _NU_SYMMETRIC, _NU_SKEW = range(4)


class Sums(NamedTuple):
    """Sums over rows, each weighted by its sample weight and responsibility."""

    log_likelihood: float
    counts: np.ndarray  # (g,)
    d_mu: np.ndarray  # (g, p)
    d_scale: np.ndarray  # (g, p, p), symmetric
    d_delta: np.ndarray  # (g, p, q)
    d_nu: np.ndarray  # (g, 2): from t_p and from T_q
    moments: np.ndarray  # (g, 1 + q, 1 + q): E[W (1, U) (1, U)']


class _Totals(NamedTuple):
    """One component's running sums, with a last axis of LANES."""

    scalars: np.ndarray  # indexed by the constants above
    first: np.ndarray  # (p + q,): w z, then gamma
    second: np.ndarray  # (p + q, p): w z z' (lower triangle), then gamma z'
    curvature: np.ndarray  # (q, q): G (lower triangle)


@compiled
def _responsibilities(
    terms: Terms, log_cdf: np.ndarray, weights: np.ndarray, row_weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return sample weight times responsibility, (g, N), and the log-likelihood."""
    (g, padded), n = terms.distances.shape, row_weights.size
    vectors = padded // LANES
    shares, mass = np.zeros((g, padded)), np.zeros(padded)
    for row in range(n):
        mass[row] = row_weights[row]
    for k in range(g):
        log_weight = np.log(weights[k])
        for row in range(n):
            shares[k, row] = log_weight + terms.log_symmetric[k, row] + log_cdf[k * n + row]
    log_likelihood = broadcast(0.0)
    for v in range(vectors):
        highest, total = load(shares, v), broadcast(0.0)
        for k in range(1, g):
            highest = maximum(load(shares, k * vectors + v), highest)
        for k in range(g):
            store(shares, k * vectors + v, exp(load(shares, k * vectors + v) - highest))
            total += load(shares, k * vectors + v)
        log_likelihood += load(mass, v) * (highest + log(total))
        for k in range(g):
            store(shares, k * vectors + v, load(shares, k * vectors + v) * (load(mass, v) / total))
    return shares, lane_sum(log_likelihood)


@compiled
def _add_rows(
    totals: _Totals,
    terms: Terms,
    derivatives: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    shares: np.ndarray,
    k: int,
    nu: float,
) -> None:
    (g, p, q), (d_x, d_scale, d_m, excess) = terms.skew.shape, derivatives
    n, vectors, e = d_m.size // g, shares.shape[1] // LANES, 1.0 / nu
    constant_slope, inverse_m = log_constant(nu, p)[1], e / (1.0 + e * p)
    slope = np.empty((q, LANES))
    for v in range(vectors):
        row, last, product = k * n + v * LANES, n - 1 - v * LANES, broadcast(0.0)
        for a in range(q):
            store(slope, a, gather(d_x, row * q + a, q, last))
            product += load(slope, a) * gather(terms.limits, row * q + a, q, last)
        if excess.size:
            product = gather(excess, row, 1, last)
        share, distance = load(shares, k * vectors + v), load(terms.distances, k * vectors + v)
        shrink = 1.0 / (1.0 + e * distance)
        s = (1.0 + e * p) * shrink
        w = share * s * (1.0 + inverse_m * product)
        symmetric = constant_slope + 0.5 * (e * distance * s - log1p(e * distance))
        skew = gather(d_m, row, 1, last) + (0.5 * e * inverse_m) * product * (
            (distance - p) * shrink
        )
        add_to(totals.scalars, _COUNT, share)
        add_to(totals.scalars, _W, w)
        add_to(totals.scalars, _NU_SYMMETRIC, share * symmetric)
        add_to(totals.scalars, _NU_SKEW, share * skew)
        root, first = share * sqrt(s), k * p * vectors + v
        for i in range(p + q):
            if i < p:
                factor = w * load(terms.residuals, first + i * vectors)
            else:
                factor = root * load(slope, i - p)
            add_to(totals.first, i, factor)
            for j in range(min(i + 1, p)):
                add_to(
                    totals.second, i * p + j, factor * load(terms.residuals, first + j * vectors)
                )
        for a in range(q):
            for b in range(a + 1):
                entry = gather(d_scale, (row * q + a) * q + b, q * q, last)
                add_to(totals.curvature, a * q + b, share * entry)


@compiled
def _fold(lanes: np.ndarray, start: int, rows: int, columns: int, symmetric: bool) -> np.ndarray:
    """Add up the lanes of a matrix that begins at vector `start`."""
    matrix = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            index = j * columns + i if symmetric and j > i else i * columns + j
            matrix[i, j] = lane_sum(load(lanes, start + index))
    return matrix


@compiled
def _product(a: np.ndarray, b: np.ndarray, transpose_a: bool, transpose_b: bool) -> np.ndarray:
    """Multiply small matrices; Numba's own product would compile far more slowly."""
    rows, inner = (a.shape[1], a.shape[0]) if transpose_a else a.shape
    result = np.zeros((rows, b.shape[0] if transpose_b else b.shape[1]))
    for i in range(rows):
        for k in range(inner):
            entry = a[k, i] if transpose_a else a[i, k]
            for j in range(result.shape[1]):
                result[i, j] += entry * (b[j, k] if transpose_b else b[k, j])
    return result


@compiled
def _finish(sums: Sums, totals: _Totals, terms: Terms, k: int, columns: np.ndarray) -> None:
    """Apply the formulas of the module's docstring to one component's totals."""
    whitener, skew, conditional = terms.whitener[k], terms.skew[k], terms.conditional[k]
    p, q = skew.shape
    count = sums.counts[k] = lane_sum(load(totals.scalars, _COUNT))
    sums.moments[k, 0, 0] = lane_sum(load(totals.scalars, _W))
    sums.d_nu[k, 0] = lane_sum(load(totals.scalars, _NU_SYMMETRIC))
    sums.d_nu[k, 1] = lane_sum(load(totals.scalars, _NU_SKEW))
    wz, gamma = _fold(totals.first, 0, p, 1, False), _fold(totals.first, p, q, 1, False)
    wzz, gamma_z = _fold(totals.second, 0, p, p, True), _fold(totals.second, p * p, q, p, False)
    curvature = _fold(totals.curvature, 0, q, q, True)

    wc, pull = _product(skew, wz, True, False), _product(conditional, gamma, False, False)
    wcc = _product(_product(skew, wzz, True, False), skew, False, False)
    cross = _product(conditional, _product(gamma_z, skew, False, False), False, False)
    spread = _product(_product(conditional, curvature, False, False), conditional, False, False)
    for a in range(q):
        sums.moments[k, 0, 1 + a] = sums.moments[k, 1 + a, 0] = wc[a, 0] + pull[a, 0]
        for b in range(q):
            sums.moments[k, 1 + a, 1 + b] = (
                wcc[a, b] + cross[a, b] + cross[b, a] + count * conditional[a, b] + 2 * spread[a, b]
            )

    bg, b_gamma = _product(skew, curvature, False, False), _product(skew, gamma, False, False)
    d_scale, cross = _product(bg, skew, False, True), _product(skew, gamma_z, False, False)
    for i in range(p):
        wz[i, 0] -= b_gamma[i, 0]
        for j in range(p):
            d_scale[i, j] += 0.5 * (wzz[i, j] - count * (i == j) - cross[i, j] - cross[j, i])
    d_delta = _product(d_scale, skew, False, False)
    for i in range(p):
        for a in range(q):
            d_delta[i, a] = gamma_z[a, i] + 2.0 * (d_delta[i, a] - bg[i, a])

    d_mu, d_delta = _product(whitener, wz, True, False), _product(whitener, d_delta, True, False)
    d_scale = _product(_product(whitener, d_scale, True, False), whitener, False, False)
    for i in range(p):
        sums.d_mu[k, columns[i]] = d_mu[i, 0]
        for a in range(q):
            sums.d_delta[k, columns[i], a] = d_delta[i, a]
        for j in range(p):
            sums.d_scale[k, columns[i], columns[j]] = 0.5 * (d_scale[i, j] + d_scale[j, i])


@entry_point
def accumulate(
    terms: Terms,
    log_cdf: np.ndarray,
    derivatives: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    nu: np.ndarray,
    row_weights: np.ndarray,
    columns: np.ndarray,
    n_features: int,
) -> Sums:
    """Sum over rows that have the same observed `columns`.

    `derivatives` holds g, G, g_m and x . g. The last may be empty, and is then computed.
    """
    (g, p, q), full = terms.skew.shape, n_features
    shares, log_likelihood = _responsibilities(terms, log_cdf, weights, row_weights)
    d_mu, d_scale, d_delta = np.zeros((g, full)), np.zeros((g, full, full)), np.zeros((g, full, q))
    d_nu, moments = np.zeros((g, 2)), np.zeros((g, 1 + q, 1 + q))
    sums = Sums(log_likelihood, np.zeros(g), d_mu, d_scale, d_delta, d_nu, moments)
    for k in range(g):
        totals = _Totals(
            np.zeros((4, LANES)),
            np.zeros((p + q, LANES)),
            np.zeros((p + q, p, LANES)),
            np.zeros((q, q, LANES)),
        )
        _add_rows(totals, terms, derivatives, shares, k, nu[k])
        _finish(sums, totals, terms, k, columns)
    return sums


@entry_point
def exact_sums(
    rows: tuple[np.ndarray, np.ndarray],
    parameters: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    columns: np.ndarray,
    n_features: int,
    n_points: int,
) -> Sums:
    """Run the exact E-step on (values, weights), given (weights, mu, scale, delta, nu).

    It is one call, because threads lose time whenever they take the GIL back. Call `native.load`
    first.
    """
    (values, row_weights), (weights, mu, scale, delta, nu) = rows, parameters
    terms = split_kernel(values, mu, scale, delta, nu)
    if delta.shape[2] == 0:
        n = terms.group.size
        log_cdf, d_x, d_scale, d_m = np.zeros(n), np.empty((n, 0)), np.empty((n, 0, 0)), np.zeros(n)
    else:
        log_cdf, d_x, d_scale, d_m = native.call(
            terms.limits, terms.conditional, terms.dof, terms.group, PATHWISE, n_points, True
        )
    derivatives = d_x, d_scale, d_m, np.empty(0)
    return accumulate(terms, log_cdf, derivatives, weights, nu, row_weights, columns, n_features)
