"""The sequential approximation of Kim (2020), equations 3.5 to 3.10, and its exact derivatives.

With the limits in ascending order, L the Cholesky factor and m_i = m + i (i from 0),

    T(h) ~ prod_i T_1(z_i; m_i),      z_i = (h_i - sum_{j<i} L_ij y_j) / (L_ii sqrt(a_i)),
    y_i = sqrt(a_i) E[t | t <= z_i],  a_i = (m_i - 1 + sum_{j<i} y_j^2) / m_i,  a_0 = 1.

The "- 1" in a_i is equation 3.9 as printed: it reproduces the paper's tables, and is more accurate
than the textbook conditional scale. The truncated mean needs m > 1. Each lane holds one row.
"""

import math

import numpy as np

from pymc_skewt.compilation.jit import inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    add_to,
    aligned,
    broadcast,
    load,
    scatter,
    sqrt,
    store,
    take,
    where,
)

from .block import BLOCK, Block
from .cholesky import factorise, pull_back
from .student import RECORDS, make_students
from .univariate import student_logcdf

# Below this, the truncated mean's slope is nearer to its limit than its formula's rounding error.
_FAR_LEFT = -3e3
# What the forward pass keeps of each stage, and what the reverse pass adds.
_LIMIT, _Z, _ROOT, _MEAN, _Y, _HAZARD, _MEAN_Z, _MEAN_M, _ROOT_M, _D_Y, _D_LIMIT = range(11)
_FIELDS = 11


@inlined
def _gather(block: Block, row: int, lane: int, order: np.ndarray, factor: np.ndarray) -> None:
    """Sort one row's limits into `order`, and put its reordered matrix into a lane."""
    q = order.shape[1]
    for i in range(q):
        rank = 0  # counting is free of the unpredictable branches of a sort
        for j in range(i):
            rank += block.limits[row, j] <= block.limits[row, i]
        for j in range(i + 1, q):
            rank += block.limits[row, j] < block.limits[row, i]
        order[lane, rank] = i
    for i in range(q):
        for j in range(i + 1):
            factor[i, j, lane] = block.correlation[block.group[row], order[lane, i], order[lane, j]]


@separate(BLOCK)
def sequential(block: Block) -> None:
    """Fill in a block with any q."""
    n, q = block.limits.shape
    records = aligned(q * RECORDS)
    order = np.empty((LANES, q), np.intp)
    factor, gradient = np.empty((q, q, LANES)), np.empty((q, q, LANES))
    stage = np.empty((q, _FIELDS, LANES))

    for start in range(0, n, LANES):
        count = min(LANES, n - start)
        for lane in range(LANES):
            row = start + min(lane, count - 1)
            _gather(block, row, lane, order, factor)
            for i in range(q):
                stage[i, _LIMIT, lane] = block.limits[row, order[lane, i]]
        factorise(factor)

        m = take(block.m, 0, 1, block.group, start)
        value = d_m = squares = broadcast(0.0)
        for i in range(q):
            student = make_students(records, i * RECORDS // LANES, m + i, start == 0)
            e = student.e
            at = i * _FIELDS
            root = sqrt(1.0 + e * (squares - 1.0)) if i else broadcast(1.0)
            z = load(stage, at + _LIMIT)
            for j in range(i):
                z -= load(factor, i * q + j) * load(stage, j * _FIELDS + _Y)
            z /= load(factor, i * q + i) * root
            term, hazard, term_m, density_m = student_logcdf(student, z)
            spread = 1.0 + e * z * z
            mean = hazard * spread * (-1.0 / (1.0 - e))
            store(stage, at + _Y, root * mean)
            value += term
            if block.derivatives:
                d_m += term_m
                spread_m = -e * e * (z * z / spread + 1.0 / (1.0 - e))
                store(stage, at + _Z, z)
                store(stage, at + _ROOT, root)
                store(stage, at + _MEAN, mean)
                store(stage, at + _HAZARD, hazard)
                store(stage, at + _MEAN_Z, where(z < _FAR_LEFT, 1 / (1 - e), hazard * (z - mean)))
                store(stage, at + _MEAN_M, mean * (spread_m + density_m - term_m))
                store(stage, at + _ROOT_M, (squares - 1.0) * (-0.5 if i else 0.0) * e * e / root)
                store(stage, at + _D_Y, broadcast(0.0))
            squares += (root * mean) * (root * mean)
        scatter(block.value, start, 1, count - 1, where(m > 1.0, value, math.nan))
        if not block.derivatives:
            continue

        d_squares = broadcast(0.0)
        for i in range(q - 1, -1, -1):
            at = i * _FIELDS
            z, root = load(stage, at + _Z), load(stage, at + _ROOT)
            d_y = load(stage, at + _D_Y) + 2.0 * d_squares * load(stage, at + _Y)
            d_z = load(stage, at + _HAZARD) + d_y * root * load(stage, at + _MEAN_Z)
            d_root = d_y * load(stage, at + _MEAN) - d_z * z / root
            d_m += d_y * root * load(stage, at + _MEAN_M) + d_root * load(stage, at + _ROOT_M)
            d_squares += d_root * 0.5 / ((m + i) * root)
            d_limit = d_z / (load(factor, i * q + i) * root)
            store(stage, at + _D_LIMIT, d_limit)
            store(gradient, i * q + i, -d_limit * root * z)
            for j in range(i):
                store(gradient, i * q + j, -d_limit * load(stage, j * _FIELDS + _Y))
                add_to(stage, j * _FIELDS + _D_Y, -d_limit * load(factor, i * q + j))
        pull_back(factor, gradient)
        scatter(block.d_m, start, 1, count - 1, d_m)
        for lane in range(count):
            row = start + lane
            for i in range(q):
                a = order[lane, i]
                block.d_limits[row, a] = stage[i, _D_LIMIT, lane]
                for j in range(i):
                    b = order[lane, j]
                    block.d_correlation[row, max(a, b), min(a, b)] = gradient[i, j, lane]
