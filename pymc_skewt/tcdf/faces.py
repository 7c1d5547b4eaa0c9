"""The derivatives of T from its region's faces and edges, for rows where the lattice's are rough.

Moving limit i adds the density over the face X_i = h_i, and changing correlation (i, j) adds that
over the edge where two faces meet (Plackett's identity). Let the given limits have the squared
Mahalanobis length Q, and let c and C be the others' standardised limits and correlations, given
those. With S = (1 + Q/m)^(-m/2),

    dT/dh_i = t_1(h_i; m) T_{q-1}(c sqrt((m + 1) / (m + Q)); C, m + 1),
    dT/dr_ij = S T_{q-2}(c sqrt(m / (m + Q)); C, m) / (2 pi sqrt(1 - r_ij^2)).

Each is as accurate as a value of T, however near to singular the matrix is, but there are
q (q + 1) / 2 of them. Face (i, i) below is the first kind, and face (i, j) the second.
"""

import math

import numpy as np

from .block import Block
from .cholesky import SMALLEST_PIVOT
from .elementary import LOG_2PI, log_constant
from .jit import compiled, inlined
from .univariate import log_survival

# A derivative of log T that is bounded by this is taken as zero.
_LOG_NEGLIGIBLE = math.log(1e-12)
_LARGEST_LIMIT = 1e40  # keeps conditional limits in the kernels' range
_LARGEST_CORRELATION = 1.0 - 1e-15


@compiled
def _condition(r: np.ndarray, i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Regress the other variables on X_i, and on what is left of X_j, scaled to unit variance.

    Returns their indices; their two slopes and their inverse standard deviation; C; that scaling.
    """
    q = r.shape[0]
    size = q - 1 - (i != j)
    others, slopes, c = np.empty(size, np.intp), np.empty((size, 3)), np.empty((size, size))
    cosecant = 0.0 if i == j else 1.0 / math.sqrt((1.0 - r[i, j]) * (1.0 + r[i, j]))
    a = 0
    for k in range(q):
        if k != i and k != j:
            first, second = r[k, i], (r[k, j] - r[k, i] * r[i, j]) * cosecant
            variance = max((1.0 - first) * (1.0 + first) - second * second, SMALLEST_PIVOT)
            others[a], slopes[a, 0], slopes[a, 1] = k, first, second
            slopes[a, 2], c[a, a] = 1.0 / math.sqrt(variance), 1.0
            for b in range(a):
                entry = r[k, others[b]] - first * slopes[b, 0] - second * slopes[b, 1]
                entry *= slopes[a, 2] * slopes[b, 2]
                c[a, b] = c[b, a] = max(-_LARGEST_CORRELATION, min(_LARGEST_CORRELATION, entry))
            a += 1
    return others, slopes, c, cosecant


@compiled
def make_face(block: Block, i: int, j: int) -> tuple[Block, np.ndarray]:
    """Return the conditional problem on face (i, j) for each of the block's rows, in their order.

    The derivative of log T is the exponential of that problem's value plus the second result.
    Rows on which it is negligible are left out of the problem, with a value of minus infinity.
    """
    others, slopes, correlation, cosecant = _condition(block.correlation, i, j)
    n, m = block.rows.size, block.m
    dof = m + 1.0 if i == j else m
    constant = log_constant(m, 1)[0] if i == j else math.log(cosecant) - LOG_2PI
    limits, value, offset = np.empty((n, others.size)), np.empty(n), np.empty(n)
    rows, count = np.empty(n, np.intp), 0
    for at in range(n):
        h = block.limits[block.rows[at]]
        first, second = h[i], (h[j] - block.correlation[i, j] * h[i]) * cosecant
        square, lowest = first * first + second * second, 0.0
        shrink = 1.0 / math.sqrt(1.0 + square / m)
        stretch = shrink * math.sqrt(1.0 + 1.0 / m) if i == j else shrink
        for a in range(others.size):
            limit = (h[others[a]] - slopes[a, 0] * first - slopes[a, 1] * second) * slopes[a, 2]
            limits[at, a] = max(-_LARGEST_LIMIT, min(_LARGEST_LIMIT, limit * stretch))
            lowest = min(lowest, limits[at, a])
        offset[at] = constant + log_survival(m, square / m, square)[0] - block.value[block.rows[at]]
        offset[at] += math.log(shrink) if i == j else 0.0
        value[at] = -math.inf
        # A probability is at most that of its lowest limit, which is below S(lowest^2).
        bound = log_survival(dof, lowest * lowest / dof, lowest * lowest)[0]
        if offset[at] + bound > _LOG_NEGLIGIBLE:
            rows[count] = at
            count += 1
    unused = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0)
    return Block(rows[:count], limits, correlation, dof, False, value, *unused), offset


@inlined
def write_face(block: Block, i: int, j: int, face: Block, offset: np.ndarray) -> None:
    """Replace the rows' derivative (i, j), where j <= i, once `face` has its values."""
    for at in range(block.rows.size):
        derivative = math.exp(face.value[at] + offset[at])
        if i == j:
            block.d_limits[block.rows[at], i] = derivative
        else:
            block.d_correlation[block.rows[at], i, j] = derivative
