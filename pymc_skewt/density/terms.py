"""Everything in the density but the t-CDF, for a group of rows with one pattern and component.

Y is X given U > 0, where (X, -U) is a t with nu degrees of freedom, location (mu, 0) and scale

    J = [[Omega, -Delta], [-Delta', I]],        Omega = Sigma + Delta Delta'.

Drop the missing cells. Let o be the observed ones, and r the k censored ones followed by the q of
-U, each with its sign turned if it is known to lie above its value. With J_oo = L L',

    likelihood = 2^q t(y_o; mu_o, J_oo, nu) T_r(x; Lambda, m),        m = nu + |o|,
    (z, c) = T (y - mu, 0),      T = [[L^-1, 0], [-J_ro J_oo^-1, signs]],
    x = sqrt(s) c,      s = m / (nu + z' z),      Lambda = J_rr - J_ro J_oo^-1 J_or.

So k = 0 is the density of the observed cells, and a row with none gives the CDF.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.products import CHAINS, products
from pymc_skewt.compilation.simd import (
    LANES,
    absolute,
    broadcast,
    lane_sum,
    load,
    maximum,
    sqrt,
    store,
    where,
)
from pymc_skewt.tcdf.elementary import log, log1p

from .cells import ABOVE, MISSING, OBSERVED

#: E|N(0, 1)|. A component's centre is ``mu + HALF_NORMAL_MEAN * delta.sum(-1)``.
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
#: A row with a larger whitened residual is scaled down to about this, so that z' z is a double.
LARGEST_RESIDUAL = 1e130
_LARGEST_DISTANCE = 1e280
_ROUNDING = 1e-15
_LOG_2 = math.log(2.0)
_LANE = np.arange(float(LANES))


class Terms(NamedTuple):
    """The parts of the density for G groups, whose rows fill C vectors.

    A transform's first o + k columns are T's. The next q hold K, the covariance of (z, c) with U,
    and a last row and column of the identity follow.
    """

    transform: np.ndarray  # (G, p + q + 1, the same rounded up to a multiple of LANES)
    conditional: np.ndarray  # (G, r, r): Lambda
    dof: np.ndarray  # (G,): m
    residuals: np.ndarray  # (C, p, LANES): z
    limits: np.ndarray  # (C, r, LANES): x
    distances: np.ndarray  # (C, LANES): z' z
    log_symmetric: np.ndarray  # (C, LANES): log(2^q t)


TERMS = numba_type(Terms, 3, 3, 1, 3, 3, 2, 2)


@compiled
def make_terms(groups: int, vectors: int, p: int, q: int, r: int) -> Terms:
    """Allocate the terms. Python may call this too."""
    return Terms(
        transform=np.empty((groups, p + q + 1, (p + q + LANES) // LANES * LANES)),
        conditional=np.empty((groups, r, r)),
        dof=np.empty(groups),
        residuals=np.empty((vectors, p, LANES)),
        limits=np.empty((vectors, r, LANES)),
        distances=np.empty((vectors, LANES)),
        log_symmetric=np.empty((vectors, LANES)),
    )


@inlined
def order_columns(codes: np.ndarray, columns: np.ndarray) -> int:
    """List the observed, then the censored, then the missing columns; count the first kind."""
    p = len(codes)
    observed = 0
    known = 0
    for i in range(p):
        observed += codes[i] == OBSERVED
        known += codes[i] != MISSING
    # Where the next column of each kind goes.
    first, second, third = 0, observed, known
    for i in range(p):
        is_observed, is_missing = codes[i] == OBSERVED, codes[i] == MISSING
        columns[first if is_observed else third if is_missing else second] = i
        first += is_observed
        second += 1 - is_observed - is_missing
        third += is_missing
    return observed


@inlined
def factorise(
    terms: Terms,
    group: int,
    scale: np.ndarray,
    delta: np.ndarray,
    codes: np.ndarray,
    columns: np.ndarray,
    o: int,
    root: np.ndarray,
) -> float:
    """Fill in a group's transform and Lambda; return log(2^q / det L), or NaN for a bad Sigma.

    Rotations take `root` from [[chol Sigma, Delta], [0, -I]] to [[L, 0], [.., root of Lambda]].
    Nothing is subtracted from I, so Lambda keeps its digits when Sigma is nearly singular. If r
    has room for more than the censored cells, the missing ones count as censored from above.
    """
    transform, conditional = terms.transform[group], terms.conditional[group]
    q = delta.shape[1]
    r = len(conditional)
    d = o + r
    n = o + r - q
    result = q * _LOG_2

    # Sigma's Cholesky factor, with Delta beside it.
    for i in range(d + 1):
        for j in range(d):
            root[i, j] = -1.0 * (i == j)
    for i in range(n):
        for j in range(i + 1):
            total = 0.5 * scale[columns[i], columns[j]] + 0.5 * scale[columns[j], columns[i]]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = sqrt(total) if i == j else total / root[j, j]
        if not 0.0 < root[i, i] < math.inf:
            result = math.nan
        for a in range(q):
            root[i, n + a] = delta[columns[i], a]

    # Rotate Delta out of the observed rows.
    for k in range(n, d):
        for i in range(o):
            length = sqrt(root[i, i] * root[i, i] + root[i, k] * root[i, k])
            if length == math.inf:  # hypot is several times slower
                length = math.hypot(root[i, i], root[i, k])
            cosine, sine = root[i, i] / length, root[i, k] / length
            for row in range(i, d):
                left, right = root[row, i], root[row, k]
                root[row, i] = cosine * left + sine * right
                root[row, k] = cosine * right - sine * left

    # T, by forward substitution.
    width = transform.shape[1] // LANES
    for i in range(d + 1):
        factor = 1.0
        if i < o:
            factor = 1.0 / root[i, i]
            result -= math.log(root[i, i])
        elif i < n and codes[columns[i]] == ABOVE:
            factor = -1.0
        for part in range(d // LANES + 1):
            line = where(absolute(load(_LANE, 0) + (part * LANES - i)) < 0.5, 1.0, 0.0)
            for k in range(min(i, o)):
                line -= root[i, k] * load(transform, k * width + part)
            store(transform, i * width + part, line * factor)

    # Lambda, and then K.
    for i in range(o, d):
        for j in range(o, i + 1):
            total = 0.0
            for k in range(o, d):
                total += root[i, k] * root[j, k]
            total *= transform[i, i] * transform[j, j]
            conditional[i - o, j - o] = conditional[j - o, i - o] = total
        conditional[i - o, i - o] *= 1.0 + _ROUNDING * (r - 1)  # definite despite rounding
    for i in range(d):
        for j in range(n, d):
            transform[i, j] = -root[j, i] if i < o else -conditional[i - o, j - o]
    return result


@inlined
def whiten(
    terms: Terms,
    group: int,
    at: int,
    values: np.ndarray,
    mu: np.ndarray,
    offsets: np.ndarray,
    nu: float,
    constant: float,
    columns: np.ndarray,
    o: int,
    k: int,
    centered: np.ndarray,
) -> None:
    """Fill in the terms of a group's vectors of `values`, from vector number `at` on.

    Unless `offsets` is empty, it moves each row's location. It is laid out as the residuals are.
    """
    transform = terms.transform[group]
    p = values.shape[1]
    r = terms.limits.shape[1]
    e = 1.0 / nu
    terms.dof[group] = m = nu + o
    for v in range(len(values)):
        for i in range(o + k):
            store(centered, i, load(values, v * p + columns[i]) - mu[columns[i]])
        for i in range(o + k if len(offsets) else 0):
            store(centered, i, load(centered, i) - load(offsets, (at + v) * p + columns[i]))
        excess = broadcast(1.0)
        extreme = False
        while True:  # a second turn is for rows so far out that they must be scaled down
            distance = broadcast(0.0)
            for block in range(0, o, CHAINS):
                z = products(transform, block, o, centered, 0, 1, min(block + CHAINS, o))
                for chain in range(CHAINS):
                    if block + chain < o:
                        store(terms.residuals, (at + v) * p + block + chain, z[chain])
                        distance += z[chain] * z[chain]
            if extreme or lane_sum(distance) < _LARGEST_DISTANCE:
                break
            extreme = True
            for i in range(o):
                size = absolute(load(centered, i)) / LARGEST_RESIDUAL * transform[i, i]
                excess = maximum(excess, size)
            for i in range(o + k):
                store(centered, i, load(centered, i) / excess)
        if e == 0.0:
            log_kernel = -0.5 * distance * excess * excess
            root = excess
        else:
            log_kernel = -0.5 * m * log1p(e * distance)
            root = sqrt((1.0 + e * o) / (1.0 + e * distance))
            if extreme:
                log_kernel -= m * log(excess)
        store(terms.distances, at + v, distance)
        store(terms.log_symmetric, at + v, constant + log_kernel)
        for i in range(o, o + r):
            c = transform[i, i] * load(centered, i) if i < o + k else broadcast(0.0)
            for j in range(o):
                c += transform[i, j] * load(centered, j)
            store(terms.limits, (at + v) * r + i - o, c * root)
