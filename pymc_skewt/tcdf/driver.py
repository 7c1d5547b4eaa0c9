"""From raw rows to blocks and back: standardising, limits that are not finite, and which kernel.

Every `separate` function is compiled only if a row reaches it, so a fit pays for its own q alone.
"""

import math

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import compiled, inlined, separate
from pymc_skewt.compilation.signals import warner
from pymc_skewt.compilation.simd import LANES, broadcast, store

from .angles import by_angles
from .bivariate import bivariate
from .block import (
    BLOCK,
    DOUBTS,
    EXACT,
    INDICES,
    JOB,
    MATRIX,
    MISSES,
    SEQUENTIAL,
    STACK,
    VECTOR,
    WORK,
    Block,
    Job,
    part,
    spend,
)
from .cholesky import factorise
from .edges import COARSE, STANDARD
from .faces import make_faces, write_faces
from .lattice import BASE_POINTS, FACE_AIM, ROUGH_CORRELATIONS, ROUGH_LIMITS, aim_for, lattice
from .sequential import sequential
from .subsets import MAX_QUADRATURE_DIM
from .trivariate import trivariate
from .univariate import univariate

# The kernels' squares and cubes stay in range for standardised limits between these. Lower
# limits are scaled up to the first, where the tail is a pure power or a pure square; higher
# ones count as infinite.
LOWEST_LIMIT, _HIGHEST_LIMIT = -1e40, 1e120
_FALLBACK_POINTS = 1 << 14  # about as accurate as the edge integrals where they give up
NORMAL_ABOVE = 1e60  # degrees of freedom that no limit in range can tell from infinity
_BLOCK_ROWS = 64 * LANES  # a block stays in the processor's cache
# By q, the error of the edge integrals. Rounding adds a share of log T, times the condition number.
_QUADRATURE_ERRORS = (0.0, 1e-13, 1e-11, 1e-11, 1e-10, 1e-10)
_ROUNDING = 1e-15
_ROW_COST = 200.0  # nanoseconds, times q^3; the lattice counts its points too

_warn_of_doubts = warner(
    "The multivariate t-CDF is unsure of some rows: their log T may be off by 0.01 or more, or "
    "their gradient by several percent. This happens when the scale matrix is nearly singular, "
    "mostly far in a tail. Raise n_points, or use a matrix that is better conditioned."
)
_warn_of_misses = warner(
    "The multivariate t-CDF did not reach tol in some rows, so their log T may be off by more. "
    "From six dimensions on it reaches 1e-6 at best, and in fewer about 1e-10; less if the scale "
    "matrix is nearly singular, or far in a tail. Raise tol."
)


@compiled
def _run(block: Block, job: Job) -> None:
    """Fill in a block."""
    n, q = block.limits.shape
    if q == 1:
        univariate(block)
        return
    if job.method == SEQUENTIAL:
        sequential(block)
    elif q == 2:
        bivariate(block)
    elif q == 3:
        trivariate(block)
    elif q <= MAX_QUADRATURE_DIM:
        by_angles(block, COARSE if 0 < job.n_points <= BASE_POINTS else STANDARD)
    else:
        _by_lattice(block, job)
        return
    for row in range(n):
        if math.isnan(block.value[row]):
            _try_again(block, row, job)


@separate(BLOCK, types.int64, JOB)
def _try_again(block: Block, row: int, job: Job) -> None:
    """Give a row on which its kernel failed to the next most general one."""
    alone = part(block, row, row + 1)
    if job.method == SEQUENTIAL:
        _run(alone, Job(EXACT, job.n_points, job.tol, job.aim, job.tally))
    else:
        n_points = 0 if job.tol else max(job.n_points, _FALLBACK_POINTS)
        _by_lattice(alone, Job(job.method, n_points, job.tol, job.aim, job.tally))


@separate(BLOCK, JOB)
def _by_lattice(block: Block, job: Job) -> None:
    grades = lattice(block, job)
    for row in range(grades.size):
        if grades[row] >= ROUGH_CORRELATIONS:
            _from_faces(block, row, 2, job)
        if grades[row] >= ROUGH_LIMITS:
            _from_faces(block, row, 1, job)


@separate(BLOCK, types.int64, types.int64, JOB)
def _from_faces(block: Block, row: int, given: int, job: Job) -> None:
    """Redo a row's derivatives in the limits (`given` is 1) or in the correlations (2)."""
    faces, pairs, offset = make_faces(block, row, given)
    n_points = job.n_points
    if n_points == 0 and faces.limits.shape[1] <= MAX_QUADRATURE_DIM:
        n_points = BASE_POINTS  # the coarse rule is enough here
    _run(faces, Job(job.method, n_points, 0.0, FACE_AIM, job.tally))
    write_faces(block, row, faces, pairs, offset)


@separate(BLOCK, JOB)
def _count_misses(block: Block, job: Job) -> None:
    """Count the rows in which the edge integrals or rounding leave more than the error asked."""
    n, q = block.limits.shape
    factor = np.empty((q, q, LANES))
    pivot = 1.0
    for row in range(n):
        g = block.group[row]
        if row == 0 or g != block.group[row - 1]:
            for i in range(q):
                for j in range(i + 1):
                    store(factor, i * q + j, broadcast(block.correlation[g, i, j]))
            factorise(factor)
            pivot = 1.0
            for i in range(q):
                pivot = min(pivot, factor[i, i, 0] ** 2)
        error = _ROUNDING * max(1.0, abs(block.value[row])) / pivot
        if q <= MAX_QUADRATURE_DIM:
            error = max(error, _QUADRATURE_ERRORS[q])
        job.tally[MISSES] += error > job.tol and math.isfinite(block.value[row])


@inlined
def _in_range(limit: float) -> bool:
    return (limit >= LOWEST_LIMIT) & (limit <= _HIGHEST_LIMIT)


@inlined
def _fill(block: Block, row: int, value: float, derivative: float) -> None:
    block.value[row] = value
    if block.derivatives:
        block.d_m[row] = derivative
        for i in range(block.limits.shape[1]):
            block.limits[row, i], block.d_limits[row, i] = 0.0, derivative
            for j in range(i):
                block.d_correlation[row, i, j] = derivative


@compiled
def _reduce(block: Block, row: int, kept: np.ndarray) -> tuple[Block, float]:
    """Return a one-row block of the limits that bind, and the factor they were divided by.

    If the answer is known, the block has no limits, and the answer is already written.
    """
    g = block.group[row]
    count = 0
    lowest = 0.0 if block.m[g] > 0.0 else math.nan
    for i in range(kept.size):
        limit = block.limits[row, i]
        if limit < lowest or math.isnan(limit):
            lowest = limit
    stretch = lowest / LOWEST_LIMIT if lowest < LOWEST_LIMIT else 1.0
    for i in range(kept.size):
        if math.isfinite(lowest) and block.limits[row, i] / stretch <= _HIGHEST_LIMIT:
            kept[count] = i
            count += 1
    limits = np.empty((1, count))
    correlation = np.empty((1, count, count))
    for i in range(count):
        limits[0, i] = block.limits[row, kept[i]] / stretch
        for j in range(count):
            correlation[0, i, j] = block.correlation[g, kept[i], kept[j]]
    _fill(block, row, lowest, math.nan if math.isnan(lowest) else 0.0)
    outputs = np.empty(1), np.empty((1, count)), np.empty((1, count, count)), np.empty(1)
    group = np.zeros(1, np.int64)
    m = block.m[g : g + 1]
    return Block(limits, group, correlation, m, block.derivatives, *outputs), stretch


@inlined
def _expand(block: Block, row: int, kept: np.ndarray, reduced: Block, stretch: float) -> None:
    """Copy the result of `_reduce`'s block into the row that it came from."""
    m = reduced.m[0]
    normal = m == math.inf
    growth = stretch if normal else 1.0  # log T grows as its square
    logarithm = 0.0 if normal else math.log(stretch)
    block.value[row] = reduced.value[0] * growth * growth - (0.0 if normal else m * logarithm)
    if block.derivatives:
        block.d_m[row] = reduced.d_m[0] - logarithm
        for i in range(reduced.limits.shape[1]):
            block.limits[row, kept[i]] = reduced.limits[0, i] * stretch
            block.d_limits[row, kept[i]] = reduced.d_limits[0, i] * growth / stretch * growth
            for j in range(i):
                entry = reduced.d_correlation[0, i, j] * growth * growth
                block.d_correlation[row, kept[i], kept[j]] = entry


@separate(BLOCK, JOB)
def _run_unruly(block: Block, job: Job) -> None:
    """`_run`, where some rows have limits that are out of range or NaN."""
    n, q = block.limits.shape
    start = 0
    kept = np.empty(q, np.int64)
    for row in range(n + 1):
        ordinary = row < n and q > 0
        for i in range(q):
            ordinary = ordinary and _in_range(block.limits[row, i])
        if ordinary:
            continue
        if row > start:
            _run(part(block, start, row), job)
        start = row + 1
        if row < n:
            reduced, stretch = _reduce(block, row, kept)
            if reduced.limits.size:
                _run(reduced, job)
                _expand(block, row, kept, reduced, stretch)


@inlined
def _standardise(
    block: Block, g: int, scale: np.ndarray, source: int, inverse_sd: np.ndarray, q: int
) -> bool:
    """Fill in group g from scale[source], and tell whether that is positive definite."""
    valid, r = True, block.correlation
    for i in range(q):
        valid &= (scale[source, i, i] > 0.0) & (scale[source, i, i] < math.inf)
        inverse_sd[g, i] = 1.0 / math.sqrt(scale[source, i, i])
    for i in range(q):  # until the end, the upper triangle holds the Cholesky factor
        pivot = 1.0
        for j in range(i):
            total = r[g, i, j] = scale[source, i, j] * (inverse_sd[g, i] * inverse_sd[g, j])
            for k in range(j):
                total -= r[g, k, i] * r[g, k, j]
            total = r[g, j, i] = total / r[g, j, j]
            pivot -= total * total
        valid &= pivot > 0.0
        r[g, i, i] = math.sqrt(pivot)
    for i in range(q):
        r[g, i, i] = 1.0
        for j in range(i):
            r[g, j, i] = r[g, i, j]
    return valid


@inlined
def _prepare(
    block: Block, inputs: tuple[np.ndarray, ...], first: int, inverse_sd: np.ndarray, q: int
) -> bool:
    """Fill in the problem from row `first` on, and tell whether all its limits are in range.

    Each run of rows of one group becomes a group of the block. An invalid one gets NaN limits.
    """
    x, scale, nu, group = inputs
    n = block.group.size
    row = 0
    g = 0
    ordinary = q > 0
    while row < n:
        source = group[first + row]
        block.m[g] = math.inf if nu[source] > NORMAL_ABOVE else nu[source]
        if not _standardise(block, g, scale, source, inverse_sd, q) & (nu[source] > 0.0):
            for i in range(q):
                inverse_sd[g, i] = math.nan
        while row < n and group[first + row] == source:
            block.group[row] = g
            for i in range(q):
                limit = block.limits[row, i] = x[first + row, i] * inverse_sd[g, i]
                ordinary &= _in_range(limit)
            row += 1
        g += 1
    return ordinary


@inlined
def _to_scale(block: Block, inverse_sd: np.ndarray, q: int) -> None:
    """Turn the derivatives into those in x and in the (symmetric) scale matrix.

    Rescaling one variable changes nothing, which gives the diagonal.
    """
    gradient = block.d_correlation
    for row in range(block.d_m.size):
        g = np.uint64(block.group[row])  # an unsigned index is not checked for wrapping around
        if block.m[g] == math.inf and not math.isnan(block.value[row]):
            block.d_m[row] = 0.0
        for i in range(q):
            total = block.limits[row, i] * block.d_limits[row, i]
            for j in range(i):
                total += block.correlation[g, i, j] * gradient[row, i, j]
            for j in range(i + 1, q):
                total += block.correlation[g, i, j] * gradient[row, j, i]
            gradient[row, i, i] = -0.5 * total * inverse_sd[g, i] * inverse_sd[g, i]
            block.d_limits[row, i] *= inverse_sd[g, i]
        for i in range(q):
            for j in range(i):
                entry = 0.5 * gradient[row, i, j] * inverse_sd[g, i] * inverse_sd[g, j]
                gradient[row, i, j] = gradient[row, j, i] = entry


@separate(
    *(MATRIX, STACK, VECTOR, INDICES),
    *(types.int64, types.int64, types.float64, types.boolean),
    *(VECTOR, MATRIX, STACK, VECTOR),
)
def evaluate(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    tol: float,
    derivatives: bool,
    value: np.ndarray,
    d_x: np.ndarray,
    d_scale: np.ndarray,
    d_nu: np.ndarray,
) -> None:
    """Write log T of every row, and its derivatives if asked, to the last four arguments."""
    n, q = x.shape
    inputs = x, scale, nu, group
    size = min(n, _BLOCK_ROWS)
    limits, inverse_sd = np.empty((size, q)), np.empty((size, q))
    groups = np.empty(size, np.int64)
    correlation = np.empty((size, q, q))
    m = np.empty(size)
    job = Job(method, n_points, tol, aim_for(tol), np.empty(3))
    job.tally[WORK] = job.tally[DOUBTS] = job.tally[MISSES] = 0.0
    for first in range(0, n, _BLOCK_ROWS):
        rows, own = slice(first, first + size), slice(0, n - first)
        outputs = value[rows], d_x[rows], d_scale[rows], d_nu[rows]
        block = Block(limits[own], groups[own], correlation, m, derivatives, *outputs)
        if q == 1:  # with q a constant, the loops over it vanish
            ordinary = _prepare(block, inputs, first, inverse_sd, 1)
        else:
            ordinary = _prepare(block, inputs, first, inverse_sd, q)
        if ordinary:
            _run(block, job)
        else:
            _run_unruly(block, job)
        if tol:
            _count_misses(block, job)
        if q == 1:
            _to_scale(block, inverse_sd, 1)
        elif q == 2:
            _to_scale(block, inverse_sd, 2)
        else:
            _to_scale(block, inverse_sd, q)
        spend(job, _ROW_COST * size * q * q * q)
    if job.tally[DOUBTS]:
        _warn_of_doubts()
    if job.tally[MISSES]:
        _warn_of_misses()
