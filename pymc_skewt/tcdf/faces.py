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

from pymc_skewt.compilation.jit import compiled, inlined

from .block import Block
from .cholesky import SMALLEST_PIVOT
from .elementary import LOG_2PI, log_constant

# A derivative of log T that is bounded by this is taken as zero.
_LOG_NEGLIGIBLE = math.log(1e-12)
_LARGEST_LIMIT = 1e40  # keeps conditional limits in the kernels' range
_LARGEST_CORRELATION = 1.0 - 1e-15


@compiled
def _condition(
    r: np.ndarray, i: int, j: int, c: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Regress the other variables on X_i, and on what is left of X_j, scaled to unit variance.

    Writes C. Returns their indices; their two slopes and inverse standard deviation; that scaling.
    """
    q = r.shape[0]
    size = q - 1 - (i != j)
    others = np.empty(size, np.intp)
    slopes = np.empty((size, 3))
    cosecant = 0.0 if i == j else 1.0 / math.sqrt((1.0 - r[i, j]) * (1.0 + r[i, j]))
    a = 0
    for k in range(q):
        if k != i and k != j:
            first = r[k, i]
            second = (r[k, j] - r[k, i] * r[i, j]) * cosecant
            variance = max((1.0 - first) * (1.0 + first) - second * second, SMALLEST_PIVOT)
            others[a], slopes[a, 0], slopes[a, 1] = k, first, second
            slopes[a, 2] = 1.0 / math.sqrt(variance)
            c[a, a] = 1.0
            for b in range(a):
                entry = r[k, others[b]] - first * slopes[b, 0] - second * slopes[b, 1]
                entry *= slopes[a, 2] * slopes[b, 2]
                c[a, b] = c[b, a] = max(-_LARGEST_CORRELATION, min(_LARGEST_CORRELATION, entry))
            a += 1
    return others, slopes, cosecant


@inlined
def _log_survival(m: float, square: float) -> float:
    return -0.5 * (square if m == math.inf else m * math.log1p(square / m))


@compiled
def make_faces(block: Block, row: int, given: int) -> tuple[Block, np.ndarray, np.ndarray]:
    """Return a row's conditional problems on the faces where `given` limits, 1 or 2, are met.

    The other results hold each one's (i, j), and what to add to its value to get the logarithm
    of that derivative. Faces that are negligible are left out, and their derivatives set to zero.
    """
    h = block.limits[row]
    r = block.correlation[block.group[row]]
    m = block.m[block.group[row]]
    q = h.size
    most = q if given == 1 else q * (q - 1) // 2
    size = q - given
    dof = m + (2 - given)
    limits = np.empty((most, size))
    correlation = np.empty((most, size, size))
    pairs = np.empty((most, 2), np.int64)
    offset = np.empty(most)
    n = 0
    for i in range(q):
        for j in range(i, i + 1) if given == 1 else range(i):
            others, slopes, cosecant = _condition(r, i, j, correlation[n])
            first = h[i]
            second = (h[j] - r[i, j] * h[i]) * cosecant
            square = first * first + second * second
            lowest = 0.0
            shrink = 1.0 / math.sqrt(1.0 + square / m)
            stretch = shrink * math.sqrt(1.0 + 1.0 / m) if i == j else shrink
            for a in range(size):
                limit = (h[others[a]] - slopes[a, 0] * first - slopes[a, 1] * second) * slopes[a, 2]
                limits[n, a] = max(-_LARGEST_LIMIT, min(_LARGEST_LIMIT, limit * stretch))
                lowest = min(lowest, limits[n, a])
            offset[n] = _log_survival(m, square) - block.value[row]
            if i == j:
                offset[n] += log_constant(m, 1)[0] + math.log(shrink)
            else:
                offset[n] += math.log(cosecant) - LOG_2PI
            _write(block, row, i, j, 0.0)
            pairs[n, 0], pairs[n, 1] = i, j
            # A probability is at most that of its lowest limit, which is below S(lowest^2).
            bound = offset[n] + _log_survival(dof, lowest * lowest)
            # The derivative in a limit reaches the scale's diagonal too, times that limit.
            n += bound + math.log1p(abs(first) * (i == j)) > _LOG_NEGLIGIBLE
    unused = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0)
    faces = Block(
        limits[:n], np.arange(n), correlation, np.full(n, dof), False, np.empty(n), *unused
    )
    return faces, pairs, offset


@inlined
def _write(block: Block, row: int, i: int, j: int, derivative: float) -> None:
    if i == j:
        block.d_limits[row, i] = derivative
    else:
        block.d_correlation[row, i, j] = derivative


@inlined
def write_faces(
    block: Block, row: int, faces: Block, pairs: np.ndarray, offset: np.ndarray
) -> None:
    """Write the row's derivatives, once `faces` has its values."""
    for at in range(faces.value.size):
        _write(block, row, pairs[at, 0], pairs[at, 1], math.exp(faces.value[at] + offset[at]))
