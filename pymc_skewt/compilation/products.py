"""The inner loop of every product of a matrix with vectors of rows."""

import numpy as np

from pymc_skewt.compilation.jit import inlined
from pymc_skewt.compilation.simd import Real, broadcast, load

#: Sums that advance together. One alone would wait for each addition; four fit AVX2's registers.
CHAINS = 4


@inlined
def products(
    matrix: np.ndarray,
    row: int,
    n_rows: int,
    vectors: np.ndarray,
    first: int,
    step: int,
    count: int,
) -> tuple[Real, Real, Real, Real]:
    """Return the sum over j < `count` of matrix[i, j] times vector number `first + step * j`.

    It is for CHAINS values of i from `row` on. Those from `n_rows` on repeat the last row.
    """
    # An unsigned index is not checked for wrapping around.
    last = n_rows - 1
    i_0 = np.uint64(row)
    i_1 = np.uint64(min(row + 1, last))
    i_2, i_3 = np.uint64(min(row + 2, last)), np.uint64(min(row + 3, last))
    sum_0 = sum_1 = sum_2 = sum_3 = broadcast(0.0)
    for j in range(count):
        vector = load(vectors, first + step * j)
        column = np.uint64(j)
        sum_0 += matrix[i_0, column] * vector
        sum_1 += matrix[i_1, column] * vector
        sum_2 += matrix[i_2, column] * vector
        sum_3 += matrix[i_3, column] * vector
    return sum_0, sum_1, sum_2, sum_3
