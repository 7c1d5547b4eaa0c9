"""The CFUST density, compiled. `stats` and the fitter both use it.

    f(y) = 2^q t_p(y; mu, Omega, nu) T_q(x; Lambda, m),    Omega = Sigma + Delta Delta' = L L',
    z = L^-1 (y - mu),   B = L^-1 Delta,   Lambda = I - B' B,   m = nu + p,
    x = sqrt(s) B' z,    s = m / (nu + z' z).

`split` computes everything but T_q, for all components at once.
"""

import math
from typing import NamedTuple

import numpy as np

from . import tcdf
from .tcdf.elementary import LOG_2PI, log, log1p, stirling_remainder
from .tcdf.jit import compiled, entry_point, inlined
from .tcdf.simd import (
    LANES,
    Real,
    absolute,
    broadcast,
    gather,
    lane_max,
    load,
    maximum,
    sqrt,
    store,
)

#: E|N(0, 1)|. A component's centre is ``mu + HALF_NORMAL_MEAN * delta.sum(-1)``.
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

_CHUNK_ROWS = 8192  # bounds the working memory of `logpdf`
_ROUNDING = 1e-15
_LARGEST_RESIDUAL = 1e140  # its square is still a double


class Terms(NamedTuple):
    """The parts of the density for g components and n rows, padded to N, a multiple of LANES."""

    whitener: np.ndarray  # (g, p, p): L^-1
    skew: np.ndarray  # (g, p, q): B
    conditional: np.ndarray  # (g, q, q): Lambda
    dof: np.ndarray  # (g,): m
    residuals: np.ndarray  # (g, p, N): z
    distances: np.ndarray  # (g, N): z' z
    log_symmetric: np.ndarray  # (g, N): log(2^q t_p)
    limits: np.ndarray  # (g n, q): x, component after component
    group: np.ndarray  # (g n,): the component of each row of `limits`


@compiled
def log_constant(nu: float, p: int) -> tuple[float, float]:
    """Return the log density of a standard p-variate t at zero, and its derivative in nu."""
    if nu == math.inf:
        return -0.5 * p * LOG_2PI, 0.0
    m, growth = nu + p, log1p(p / nu)
    upper, lower = stirling_remainder(0.5 * m), stirling_remainder(0.5 * nu)
    return (
        0.5 * ((m - 1.0) * growth - p * (1.0 + LOG_2PI)) + upper[0] - lower[0],
        0.5 * (growth - (m - 1.0) / m * p / nu + upper[1] - lower[1]),
    )


@compiled
def _factorise(
    scale: np.ndarray,
    delta: np.ndarray,
    whitener: np.ndarray,
    skew: np.ndarray,
    conditional: np.ndarray,
) -> float:
    """Fill in the last three arguments, and return log det L.

    Rotations take [[chol Sigma, Delta], [0, I]] to [[L, 0], [B', root of Lambda]]. Nothing is
    subtracted from I, so Lambda keeps its digits when Sigma is nearly singular.
    """
    p, q = delta.shape
    joint = np.zeros((p + q, p + q))
    for i in range(p):
        for j in range(i + 1):
            total = scale[i, j]
            for k in range(j):
                total -= joint[i, k] * joint[j, k]
            joint[i, j] = sqrt(total) if i == j else total / joint[j, j]
    for k in range(p, p + q):
        joint[k, k] = 1.0
        for i in range(p):
            joint[i, k] = delta[i, k - p]
        for i in range(p):
            length = math.hypot(joint[i, i], joint[i, k])
            cosine, sine = joint[i, i] / length, joint[i, k] / length
            for row in range(i, p + q):
                a, b = joint[row, i], joint[row, k]
                joint[row, i], joint[row, k] = cosine * a + sine * b, cosine * b - sine * a
    log_determinant = 0.0
    for i in range(p):
        log_determinant += math.log(joint[i, i])
        for j in range(p):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= joint[i, k] * whitener[k, j]
            whitener[i, j] = total / joint[i, i]
    for a in range(q):
        for i in range(p):
            skew[i, a] = joint[p + a, i]
        for b in range(q):
            conditional[a, b] = 0.0
            for k in range(p, p + q):
                conditional[a, b] += joint[p + a, k] * joint[p + b, k]
        conditional[a, a] *= 1.0 + _ROUNDING * (q - 1)  # positive definite despite rounding
    return log_determinant


@inlined
def _rein_in(residuals: np.ndarray, first: int, stride: int, p: int) -> tuple[Real, Real]:
    """Shrink residuals whose squares overflow; return z' z and the factor taken out."""
    excess, distance = broadcast(1.0), broadcast(0.0)
    for i in range(p):
        size = absolute(load(residuals, first + i * stride))
        excess = maximum(excess, size / _LARGEST_RESIDUAL)
    for i in range(p):
        z = load(residuals, first + i * stride) / excess
        store(residuals, first + i * stride, z)
        distance += z * z
    return distance, excess


@entry_point
def split_kernel(
    y: np.ndarray, mu: np.ndarray, scale: np.ndarray, delta: np.ndarray, nu: np.ndarray
) -> Terms:
    """`split` for compiled callers, whose arrays are contiguous float64."""
    (n, p), (g, _, q) = y.shape, delta.shape
    vectors = -(-n // LANES)
    whitener, skew, conditional = np.empty((g, p, p)), np.empty((g, p, q)), np.empty((g, q, q))
    residuals = np.empty((g, p, vectors * LANES))
    distances, log_symmetric = np.empty((g, vectors * LANES)), np.empty((g, vectors * LANES))
    dof, limits, group = np.empty(g), np.empty((g * n, q)), np.empty(g * n, np.int64)
    columns, centered, x = (
        np.empty((p, vectors * LANES)),
        np.empty((p, LANES)),
        np.empty((q, vectors * LANES)),
    )
    for i in range(p):
        for v in range(vectors):
            store(columns, i * vectors + v, gather(y, v * LANES * p + i, p, n - 1 - v * LANES))

    for k in range(g):
        log_determinant = _factorise(scale[k], delta[k], whitener[k], skew[k], conditional[k])
        constant = log_constant(nu[k], p)[0] - log_determinant + q * math.log(2.0)
        dof[k], e = nu[k] + p, 1.0 / nu[k]
        for v in range(vectors):
            first, distance, excess = k * p * vectors + v, broadcast(0.0), broadcast(1.0)
            for i in range(p):
                store(centered, i, load(columns, i * vectors + v) - mu[k, i])
                z = broadcast(0.0)
                for j in range(i + 1):
                    z += whitener[k, i, j] * load(centered, j)
                store(residuals, first + i * vectors, z)
                distance += z * z
            extreme = lane_max(distance) > _LARGEST_RESIDUAL**2
            if extreme:
                distance, excess = _rein_in(residuals, first, vectors, p)
            if e == 0.0:
                log_kernel = -0.5 * distance * excess * excess
            else:
                log_kernel = -0.5 * dof[k] * log1p(e * distance)
                if extreme:
                    log_kernel -= dof[k] * log(excess)
            store(distances, k * vectors + v, distance)
            store(log_symmetric, k * vectors + v, constant + log_kernel)
            root = sqrt((1.0 + e * p) / (1.0 + e * distance))
            for a in range(q):
                c = broadcast(0.0)
                for i in range(p):
                    c += skew[k, i, a] * load(residuals, first + i * vectors)
                store(x, a * vectors + v, c * root)
        for row in range(n):
            group[k * n + row] = k
        for a in range(q):
            for row in range(n):
                limits[k * n + row, a] = x[a, row]
    return Terms(
        whitener, skew, conditional, dof, residuals, distances, log_symmetric, limits, group
    )


def split(
    y: np.ndarray, mu: np.ndarray, scale: np.ndarray, delta: np.ndarray, nu: np.ndarray
) -> Terms:
    """Return the density's parts at finite rows y (n, p), for components stacked on axis 0."""
    return split_kernel(*map(tcdf.as_doubles, (y, mu, scale, delta, nu)))


def log_cdf(terms: Terms, method: int, n_points: int) -> np.ndarray:
    """Return log T_q for every row of `terms.limits`."""
    if terms.limits.shape[1] == 0:
        return np.zeros(len(terms.limits))
    arrays = terms.limits, terms.conditional, terms.dof, terms.group
    return tcdf.logcdf_rows(*arrays, method, n_points, False)[0]


def component_logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: np.ndarray,
    method: str = "exact",
    n_points: int | None = None,
) -> np.ndarray:
    """Return the log density (g, n) of finite rows y (n, p) under each of g components."""
    options = tcdf.check_options(method, n_points)
    result = np.empty((len(nu), len(y)))
    for start in range(0, len(y), _CHUNK_ROWS):
        rows = y[start : start + _CHUNK_ROWS]
        terms = split(rows, mu, scale, delta, nu)
        skewing = log_cdf(terms, *options).reshape(len(nu), -1)
        result[:, start : start + len(rows)] = terms.log_symmetric[:, : len(rows)] + skewing
    return result


def logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: float,
    method: str = "exact",
    n_points: int | None = None,
) -> np.ndarray:
    """Return the log density (n,) of finite rows y (n, p) under one component."""
    stacked = np.asarray(mu)[None], np.asarray(scale)[None], np.asarray(delta)[None]
    return component_logpdf(y, *stacked, np.array([nu]), method, n_points)[0]
