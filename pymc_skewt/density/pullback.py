"""The reverse-mode derivative of `terms`, which both the E-step and the PyTensor Op need.

Each row has the cotangents b (of log t), g (of x), G (of Lambda) and g_m (of m). With

    w = s (b + x . g / m),      h = (w z, -sqrt(s) g),
    M = sum [[h_o z' - b I, .], [h_r z', 2 G]],

where M is symmetric, the derivatives in the parameters are

    mu:  T' sum(h),        Sigma:  T' M T / 2,        Delta:  T' M K.

No inverse of Sigma appears, so they stay accurate when it is nearly singular. For the cotangents
of log likelihood (b = 1), the latent scale W and skewing vector U have the moments

    E[W] = w,        E[W U] = K' h,        E[W U U'] = I + K' M K.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.products import CHAINS, products
from pymc_skewt.compilation.simd import (
    LANES,
    add_to,
    aligned,
    broadcast,
    lane_sum,
    load,
    sqrt,
    store,
)
from pymc_skewt.tcdf.elementary import log1p, log_constant

from .terms import Terms

#: The fields of a row's cotangents: b, g_m and x . g, then g, then G's lower triangle by rows.
SHARE, DOF, ALONG, SLOPES = range(4)


@inlined
def count_fields(r: int) -> int:
    """Return the number of a row's cotangents."""
    return SLOPES + r * (r + 3) // 2


class Workspace(NamedTuple):
    """What `pull_back` writes to. d is o + r."""

    result: np.ndarray  # [[T' M T, ., .], [K' M T, K' M K, .], [h' T, h' K, w]], of size d + 1
    product: np.ndarray
    h: np.ndarray  # vectors: h for CHAINS vectors of rows
    sums: np.ndarray  # vectors: the lower triangle of M, with h as a last row


@compiled
def make_workspace(terms: Terms) -> Workspace:
    """Allocate for any group of `terms`."""
    _, size, width = terms.transform.shape
    return Workspace(
        result=np.empty((size, width)),
        product=np.empty((size, width)),
        h=aligned(CHAINS * size * LANES),
        sums=aligned(size * (size + 1) // 2 * LANES),
    )


@inlined
def _multiply(left: np.ndarray, right: np.ndarray, result: np.ndarray, size: int) -> None:
    """Put left right, of the leading `size` rows and columns, in `result`."""
    width = right.shape[1] // LANES
    for part in range((size + LANES - 1) // LANES):
        for block in range(0, size, CHAINS):
            lines = products(left, block, size, right, part, width, size)
            for chain in range(CHAINS):
                store(result, min(block + chain, size - 1) * width + part, lines[chain])


@inlined
def _add_outer_products(
    terms: Terms, first: int, count: int, o: int, d: int, work: Workspace
) -> None:
    """Add h z' to M, for `count` vectors of rows from number `first` on.

    Taking CHAINS vectors at once saves most of the reading and writing of M.
    """
    z = terms.residuals
    p = terms.residuals.shape[1]
    for i in range(count * d, CHAINS * d):
        store(work.h, i, broadcast(0.0))
    last = first + count - 1
    z_0 = first * p
    z_1 = min(first + 1, last) * p
    z_2, z_3 = min(first + 2, last) * p, min(first + 3, last) * p
    for i in range(d):
        h_0 = load(work.h, i)
        h_1 = load(work.h, d + i)
        h_2, h_3 = load(work.h, 2 * d + i), load(work.h, 3 * d + i)
        line = i * (i + 1) // 2
        for j in range(min(i + 1, o)):
            total = load(work.sums, line + j) + h_0 * load(z, z_0 + j) + h_1 * load(z, z_1 + j)
            store(work.sums, line + j, total + h_2 * load(z, z_2 + j) + h_3 * load(z, z_3 + j))


@inlined
def pull_back(
    terms: Terms,
    group: int,
    at: int,
    cotangents: np.ndarray,
    nu: float,
    o: int,
    work: Workspace,
    lines: np.ndarray,
    places: np.ndarray,
) -> tuple[float, float, float]:
    """Sum over a group's vectors, which begin at number `at`, into `work.result`.

    Returns the sum of b, and the derivatives in nu through t and through the t-CDF. Unless
    `lines` is empty, it gets each row's own T' h, K' h and w: entry j of those goes to `places[j]`
    of the row's line.
    """
    p, r, fields = terms.residuals.shape[1], terms.limits.shape[1], cotangents.shape[1]
    transform = terms.transform[group]
    sums = work.sums
    d = o + r
    q = len(transform) - p - 1
    e = 1.0 / nu
    last = d * (d + 1) // 2
    inverse_m = e / (1.0 + e * o)
    for i in range(last + d + 1):
        store(sums, i, broadcast(0.0))
    shares = symmetric = skew = broadcast(0.0)
    for v in range(len(cotangents)):
        first = (at + v) * p
        distance = load(terms.distances, at + v)
        share, along = load(cotangents, v * fields + SHARE), load(cotangents, v * fields + ALONG)
        shrink = 1.0 / (1.0 + e * distance)
        s = (1.0 + e * o) * shrink
        w = s * (share + inverse_m * along)
        root = sqrt(s)
        shares += share
        symmetric += share * (e * distance * s - log1p(e * distance))
        skew += load(cotangents, v * fields + DOF)
        skew += (0.5 * e * inverse_m) * along * ((distance - o) * shrink)
        add_to(sums, last + d, w)
        own = v % CHAINS * d  # where this vector's h goes
        line = 0
        field = v * fields + SLOPES + r
        for i in range(d):
            if i < o:
                h = w * load(terms.residuals, first + i)
            else:
                h = -1.0 * root * load(cotangents, v * fields + SLOPES + i - o)
            store(work.h, own + i, h)
            add_to(sums, last + i, h)
            for j in range(o, i + 1):
                add_to(sums, line + j, 2.0 * load(cotangents, field))
                field += 1
            line += i + 1
        if len(lines):
            start = (at + v) * lines.shape[1]
            for j in range(d):
                total = broadcast(0.0)
                for i in range(j if j < d - q else 0, d):  # T is triangular, and K is not
                    total += transform[i, j] * load(work.h, own + i)
                store(lines, start + places[j], total)
            store(lines, start + places[d], w)
        if v % CHAINS == CHAINS - 1 or v == len(cotangents) - 1:
            _add_outer_products(terms, at + v - v % CHAINS, v % CHAINS + 1, o, d, work)

    count = lane_sum(shares)
    line = 0
    for i in range(d + 1):
        for j in range(i + 1):
            work.result[i, j] = work.result[j, i] = lane_sum(load(sums, line + j))
        line += i + 1
    for i in range(o):
        work.result[i, i] -= count
    _multiply(work.result, transform, work.product, d + 1)
    _multiply(transform.T, work.product, work.result, d + 1)
    nu_symmetric = count * log_constant(nu, o)[1] + 0.5 * lane_sum(symmetric)
    return count, nu_symmetric, lane_sum(skew)
