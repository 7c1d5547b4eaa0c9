"""Coordinates for Sigma and Delta in which their posterior is nearly normal.

The data fix the total scale T T' = Sigma + v Delta Delta', where v = Var|N(0, 1)|, far better than
they fix how it is shared between the two terms. With a free p x q matrix B = U diag(s) V',

    Delta = T U diag(tanh s) V' / sqrt(v),      Sigma = T T' - v Delta Delta'.

T is lower triangular, in given units, and packed by rows with the log of its diagonal. With
L(x) = log(sinh(x) / x), and i counted from 0, the log Jacobian is a constant plus

    sum (p + q + 1 - i) log T_ii + sum_{i<j} (L(s_i + s_j) + L(s_i - s_j))
        + sum (|p - q| L(s_i) - (p + q) log cosh s_i).

The derivative of a function of a symmetric matrix is that of Daleckii and Krein.
"""

import math

import numpy as np

from pymc_skewt.compilation.jit import compiled, entry_point, separate
from pymc_skewt.tcdf.block import MATRIX, STACK, VECTOR

Array = np.ndarray

HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
_ROOT = math.sqrt(HALF_NORMAL_VARIANCE)
# Below this s, the series that replace cancelling differences are good to 1e-11.
_SMALL = 1e-2
# Raising s to this changes results by its square, and lets the derivative in s^2 divide by s.
_SMALLEST = 1e-7
# Between s that are this near, a divided difference is the derivative at their middle.
_NEAR = 1e-5
# Beyond this, tanh is 1 and Sigma singular, so the point is as invalid as any further out.
_LARGEST = 1e3


def to_coordinates(scale: Array, delta: Array, units: Array) -> tuple[Array, Array]:
    """Return the packed T, and B, for stacks of matrices."""
    total = np.linalg.cholesky(scale + HALF_NORMAL_VARIANCE * delta @ delta.mT)
    left, shares, right = np.linalg.svd(np.linalg.solve(total, _ROOT * delta), full_matrices=False)
    rows, columns = np.tril_indices(scale.shape[-1])
    packed = (total / units[..., None])[:, rows, columns]
    packed[:, rows == columns] = np.log(packed[:, rows == columns])
    return packed, left * np.arctanh(shares)[:, None] @ right


@compiled
def _product(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@compiled
def _transpose(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@compiled
def _flip(matrix: Array, wide: bool) -> Array:
    return _transpose(matrix) if wide else matrix


@compiled
def _log_sinhc(x: float) -> tuple[float, float]:
    """Return L(x) and its derivative."""
    if abs(x) < _SMALL:
        return x * x * (1 / 6 - x * x / 180), x * (1 / 3 - x * x / 45)
    size = abs(x)
    return size + math.log(-math.expm1(-2 * size) / (2 * size)), 1 / math.tanh(x) - 1 / x


@compiled
def _divided_difference(a: float, b: float) -> float:
    """Return that of tanh(s) / s, as a function of s^2, between s = a and s = b."""
    if max(a, b) < _SMALL:
        return -1 / 3 + 2 / 15 * (a * a + b * b)
    if abs(a - b) > _NEAR:
        return (math.tanh(a) / a - math.tanh(b) / b) / ((a - b) * (a + b))
    s = 0.5 * (a + b)
    return (1 - math.tanh(s) ** 2 - math.tanh(s) / s) / (2 * s * s)


@compiled
def _expand(packed: Array, free: Array, units: Array) -> tuple:
    """Return T, Delta, T^-1 Delta, and for the tall one of B and B', U diag(s), s and V."""
    p, q = free.shape
    total, at = np.zeros((p, p)), 0
    for i in range(p):
        for j in range(i + 1):
            total[i, j] = units[i] * (math.exp(packed[at]) if i == j else packed[at])
            at += 1
    tall = _flip(free, q > p)
    gram = _product(_transpose(tall), tall)
    for i in range(len(gram)):
        for j in range(len(gram)):
            if not abs(gram[i, j]) < _LARGEST**2:  # LAPACK refuses what is not finite
                gram[i, j], total[0, 0] = 0.0, math.nan
    s, eigenvectors = np.linalg.eigh(gram)
    vectors, shrunk = np.empty(gram.shape), np.empty(gram.shape)
    for i in range(len(s)):
        s[i] = math.sqrt(max(s[i], _SMALLEST**2))
        for j in range(len(s)):
            vectors[j, i] = eigenvectors[j, i]
            shrunk[i, j] = math.tanh(s[i]) / s[i] * eigenvectors[j, i] / _ROOT
    rotated = _product(tall, vectors)
    skew = _flip(_product(rotated, shrunk), q > p)
    return total, _product(total, skew), skew, rotated, s, vectors


@compiled
def _spectral_jacobian(s: Array, p: int, q: int, slopes: Array) -> float:
    """Return the log Jacobian's terms in s, and add their derivatives to `slopes`."""
    result = 0.0
    for i in range(len(s)):
        value, slope = _log_sinhc(s[i])
        log_cosh = s[i] + math.log1p(math.exp(-2 * s[i])) - math.log(2.0)
        result += abs(p - q) * value - (p + q) * log_cosh
        slopes[i] += abs(p - q) * slope - (p + q) * math.tanh(s[i])
        for j in range(i):
            of_sum, of_gap = _log_sinhc(s[i] + s[j]), _log_sinhc(s[i] - s[j])
            result += of_sum[0] + of_gap[0]
            slopes[i] += of_sum[1] + of_gap[1]
            slopes[j] += of_sum[1] - of_gap[1]
    return result


@separate(MATRIX, STACK, MATRIX, STACK, STACK, VECTOR)
def add_total_scale(
    packed: Array, free: Array, units: Array, scale: Array, delta: Array, log_jacobian: Array
) -> None:
    """Add each component's Sigma, Delta and log Jacobian to the last three arguments."""
    g, p, q = free.shape
    for k in range(g):
        total, skewness, _, _, s, _ = _expand(packed[k], free[k], units[k])
        log_jacobian[k] = _spectral_jacobian(s, p, q, np.zeros(len(s)))
        for i in range(p):
            log_jacobian[k] += (p + q + 1 - i) * packed[k, i * (i + 3) // 2]
            for a in range(q):
                delta[k, i, a] = skewness[i, a]
            for j in range(i + 1):
                for a in range(p):
                    scale[k, i, j] += total[i, a] * total[j, a]
                for a in range(q):
                    scale[k, i, j] -= HALF_NORMAL_VARIANCE * skewness[i, a] * skewness[j, a]
                scale[k, j, i] = scale[k, i, j]


@separate(MATRIX, STACK, MATRIX, STACK, STACK, VECTOR, MATRIX, STACK)
def pull_back_total_scale(
    packed: Array, free: Array, units: Array,
    scale_bar: Array, delta_bar: Array, jacobian_bar: Array,
    packed_bar: Array, free_bar: Array,
) -> None:  # fmt: skip
    """Write the cotangents of the packed T and of B to the last two arguments."""
    g, p, q = free.shape
    both = np.empty((p, p))
    for k in range(g):
        total, delta, skew, rotated, s, vectors = _expand(packed[k], free[k], units[k])
        for i in range(p):
            for j in range(p):
                both[i, j] = scale_bar[k, i, j] + scale_bar[k, j, i]
        pull = _product(both, delta)
        for i in range(p):
            for a in range(q):
                pull[i, a] = delta_bar[k, i, a] - HALF_NORMAL_VARIANCE * pull[i, a]
        direct, through_delta, at = _product(both, total), _product(pull, _transpose(skew)), 0
        for i in range(p):
            for j in range(i + 1):
                factor = total[i, i] if i == j else units[k, i]
                packed_bar[k, at] = factor * (direct[i, j] + through_delta[i, j])
                at += 1
            packed_bar[k, at - 1] += (p + q + 1 - i) * jacobian_bar[k]

        # The rest is in the basis V, where the function of the Gram matrix is diagonal.
        skew_bar = _product(_flip(_product(_transpose(total), pull), q > p), vectors)
        inner, slopes = _product(_transpose(rotated), skew_bar), np.zeros(len(s))
        _spectral_jacobian(s, p, q, slopes)
        for i in range(len(s)):
            for j in range(i + 1):
                entry = (inner[i, j] + inner[j, i]) * _divided_difference(s[i], s[j]) / _ROOT
                inner[i, j] = inner[j, i] = entry
            inner[i, i] += jacobian_bar[k] * slopes[i] / s[i]
        result = _product(rotated, inner)
        for i in range(len(result)):
            for j in range(len(s)):
                result[i, j] += skew_bar[i, j] * math.tanh(s[j]) / s[j] / _ROOT
        result = _flip(_product(result, _transpose(vectors)), q > p)
        for i in range(p):
            for a in range(q):
                free_bar[k, i, a] = result[i, a]


@entry_point
def total_scale_into(
    packed: Array, free: Array, units: Array, scale: Array, delta: Array, log_jacobian: Array
) -> None:
    """`add_total_scale`, for an Op."""
    add_total_scale(packed, free, units, scale, delta, log_jacobian)


@entry_point
def total_scale_pullback_into(
    packed: Array, free: Array, units: Array,
    scale_bar: Array, delta_bar: Array, jacobian_bar: Array,
    packed_bar: Array, free_bar: Array,
) -> None:  # fmt: skip
    """`pull_back_total_scale`, for an Op."""
    pull_back_total_scale(
        packed, free, units, scale_bar, delta_bar, jacobian_bar, packed_bar, free_bar
    )
