"""Cholesky factorisation and its reverse-mode derivative, for LANES matrices at once.

Arrays are (q, q, LANES), read through `load` as a flat list of q * q vectors.
"""

import numpy as np

from pymc_skewt.compilation.jit import compiled
from pymc_skewt.compilation.simd import add_to, load, maximum, sqrt, store

#: Reordering a barely positive definite correlation matrix can round a pivot to zero or below.
SMALLEST_PIVOT = 1e-16


@compiled
def factorise(matrix: np.ndarray) -> None:
    """Replace the lower triangles of correlation matrices by their Cholesky factors."""
    q = matrix.shape[0]
    for j in range(q):
        for i in range(j, q):
            total = load(matrix, i * q + j)
            for k in range(j):
                total -= load(matrix, i * q + k) * load(matrix, j * q + k)
            if i == j:
                store(matrix, j * q + j, sqrt(maximum(total, SMALLEST_PIVOT)))
            else:
                store(matrix, i * q + j, total / load(matrix, j * q + j))


@compiled
def pull_back(factor: np.ndarray, gradient: np.ndarray) -> None:
    """Turn derivatives in the factors into those in the matrices' lower triangles, in place."""
    q = factor.shape[0]
    for j in range(q - 1, -1, -1):
        inverse = 1.0 / load(factor, j * q + j)
        for i in range(q - 1, j - 1, -1):
            total = load(gradient, i * q + j) * (inverse * 0.5 if i == j else inverse)
            if i > j:
                add_to(gradient, j * q + j, -total * load(factor, i * q + j))
            store(gradient, i * q + j, total)
            for k in range(j):
                add_to(gradient, i * q + k, -total * load(factor, j * q + k))
                add_to(gradient, j * q + k, -total * load(factor, i * q + k))
