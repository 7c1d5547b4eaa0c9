"""From raw rows to blocks and back: grouping, standardising, limits that are not finite."""

import math

import numpy as np

from .bivariate import bivariate
from .block import Block
from .faces import make_face, write_face
from .jit import compiled, inlined
from .lattice import BASE_POINTS, ROUGH_CORRELATIONS, ROUGH_LIMITS, lattice
from .sequential import sequential
from .trivariate import trivariate
from .univariate import univariate

#: PATHWISE is EXACT, but keeps the lattice's own derivatives for every row. That is faster, and
#: as good for the moments, because multiplying by the matrix cancels their spikes.
EXACT, SEQUENTIAL, PATHWISE = 0, 1, 2

# The kernels' squares and cubes stay in range for standardised limits between these. Lower
# limits are scaled up to the first, where the tail is a pure power or a pure square; higher
# ones count as infinite.
_LOWEST, _HIGHEST = -1e40, 1e120
_FALLBACK_POINTS = 1 << 14  # about as accurate as the edge integrals where they give up
_NORMAL_ABOVE = 1e60  # degrees of freedom that no limit in range can tell from infinity
# Above this q, faces cost tens of times the lattice, and wait until more points are asked for.
_MOST_FACES_BY_DEFAULT = 5


@compiled
def _apply_kernel(block: Block, method: int, n_points: int) -> np.ndarray:
    """Fill in a block, and return the lattice's grades of its rows, if there are any."""
    q = block.correlation.shape[0]
    if q == 1:
        univariate(block)
        return block.rows[:0]
    if method == SEQUENTIAL and block.m > 1.0:
        sequential(block)
        return block.rows[:0]
    rows = block.rows
    if q <= 3:
        if q == 2:
            bivariate(block)
        else:
            trivariate(block)
        count = 0  # rows whose terms cancelled
        for row in block.rows:
            if math.isnan(block.value[row]):
                if count == 0:
                    rows = np.empty(block.rows.size, np.intp)
                rows[count] = row
                count += 1
        rows, n_points = rows[:count], max(n_points, _FALLBACK_POINTS)
    if not rows.size:
        return rows
    affordable = q <= _MOST_FACES_BY_DEFAULT or n_points > BASE_POINTS
    screen = block.derivatives and method != PATHWISE and q > 3 and affordable
    return lattice(Block(rows, *block[1:]), n_points, screen)


@compiled
def _graded(block: Block, grades: np.ndarray, lowest: int) -> Block:
    rows, count = np.empty(grades.size, np.intp), 0
    for at in range(grades.size):
        rows[count] = block.rows[at]
        count += grades[at] >= lowest
    return Block(rows[:count], *block[1:])


@compiled
def _run(block: Block, method: int, n_points: int) -> None:
    """Fill in a block, and redo the lattice's rough derivatives from the region's faces."""
    grades = _apply_kernel(block, method, n_points)
    if not grades.size:
        return
    faces, edges = _graded(block, grades, ROUGH_LIMITS), _graded(block, grades, ROUGH_CORRELATIONS)
    for i in range(block.correlation.shape[0] if edges.rows.size else 0):
        for j in range(i + 1):
            rough = faces if i == j else edges
            face, offset = make_face(rough, i, j)
            if face.rows.size:
                _apply_kernel(face, method, n_points)
            write_face(rough, i, j, face, offset)


@compiled
def _standardise(scale: np.ndarray, inverse_sd: np.ndarray, correlation: np.ndarray) -> bool:
    """Fill in the last two arguments, and tell whether the matrix is positive definite."""
    q = inverse_sd.size
    for i in range(q):
        if not 0.0 < scale[i, i] < math.inf:
            return False
        inverse_sd[i] = 1.0 / math.sqrt(scale[i, i])
    factor = np.empty((q, q))
    for i in range(q):
        for j in range(i + 1):
            total = 1.0 if i == j else scale[i, j] * (inverse_sd[i] * inverse_sd[j])
            correlation[i, j] = correlation[j, i] = total
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if i == j and not total > 0.0:
                return False
            factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]
    return True


@inlined
def _in_range(limit: float) -> bool:
    return (limit >= _LOWEST) & (limit <= _HIGHEST)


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

    The block has no row if the answer is known, and then it is already written.
    """
    count, lowest = 0, 0.0
    for i in range(kept.size):
        limit = block.limits[row, i]
        if limit < lowest or math.isnan(limit):
            lowest = limit
    stretch = max(1.0, lowest / _LOWEST)
    for i in range(kept.size):
        if math.isfinite(lowest) and block.limits[row, i] / stretch <= _HIGHEST:
            kept[count] = i
            count += 1
    limits, correlation = np.empty((1, count)), np.empty((count, count))
    for i in range(count):
        limits[0, i] = block.limits[row, kept[i]] / stretch
        for j in range(count):
            correlation[i, j] = block.correlation[kept[i], kept[j]]
    _fill(block, row, lowest, math.nan if math.isnan(lowest) else 0.0)
    outputs = np.empty(1), np.empty((1, count)), np.empty((1, count, count)), np.empty(1)
    rows = np.zeros(min(count, 1), np.intp)
    return Block(rows, limits, correlation, block.m, block.derivatives, *outputs), stretch


@inlined
def _expand(block: Block, row: int, kept: np.ndarray, reduced: Block, stretch: float) -> None:
    """Copy the result of `_reduce`'s block into the row that it came from."""
    normal = block.m == math.inf
    growth = stretch if normal else 1.0  # log T grows as its square
    logarithm = 0.0 if normal else math.log(stretch)
    block.value[row] = reduced.value[0] * growth * growth - (0 if normal else block.m * logarithm)
    if block.derivatives:
        block.d_m[row] = reduced.d_m[0] - logarithm
        for i in range(reduced.limits.shape[1]):
            block.limits[row, kept[i]] = reduced.limits[0, i] * stretch
            block.d_limits[row, kept[i]] = reduced.d_limits[0, i] * growth / stretch * growth
            for j in range(i):
                entry = reduced.d_correlation[0, i, j] * growth * growth
                block.d_correlation[row, kept[i], kept[j]] = entry


@inlined
def _to_scale(block: Block, row: int, inverse_sd: np.ndarray, q: int) -> None:
    """Turn a row's derivatives into those in x and in the (symmetric) scale matrix.

    Rescaling one variable changes nothing, which gives the diagonal.
    """
    gradient = block.d_correlation
    if block.m == math.inf and not math.isnan(block.value[row]):
        block.d_m[row] = 0.0
    for i in range(q):
        total = block.limits[row, i] * block.d_limits[row, i]
        for j in range(q):
            if j != i:
                total += block.correlation[i, j] * gradient[row, max(i, j), min(i, j)]
        gradient[row, i, i] = -0.5 * total * inverse_sd[i] * inverse_sd[i]
        block.d_limits[row, i] *= inverse_sd[i]
    for i in range(q):
        for j in range(i):
            entry = 0.5 * gradient[row, i, j] * inverse_sd[i] * inverse_sd[j]
            gradient[row, i, j] = gradient[row, j, i] = entry


@compiled
def _sort_by_group(group: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in order of group, and where each group starts."""
    starts, rows = np.zeros(n_groups + 2, np.intp), np.empty(group.size, np.intp)
    breaks, count = np.empty(group.size + 1, np.intp), 0  # runs of one group move together
    for row in range(group.size):
        if row == 0 or group[row] != group[row - 1]:
            breaks[count] = row
            count += 1
    breaks[count] = group.size
    for run in range(count):
        starts[group[breaks[run]] + 2] += breaks[run + 1] - breaks[run]
    for g in range(n_groups):
        starts[g + 2] += starts[g + 1]
    for run in range(count):
        first, length, g = breaks[run], breaks[run + 1] - breaks[run], group[breaks[run]]
        at = starts[g + 1]
        for offset in range(length):
            rows[at + offset] = first + offset
        starts[g + 1] += length
    return rows, starts


@compiled
def evaluate(
    x: np.ndarray,
    scale: np.ndarray,
    nu: np.ndarray,
    group: np.ndarray,
    method: int,
    n_points: int,
    derivatives: bool,
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write log T of every row, and its derivatives if asked, to `outputs`."""
    n, q = x.shape
    order, starts = _sort_by_group(group, nu.size)
    limits, regular, kept = np.empty((n, q)), np.empty(n, np.intp), np.empty(q, np.intp)
    inverse_sd, correlation = np.zeros(q), np.zeros((q, q))
    for g in range(nu.size):
        rows = order[starts[g] : starts[g + 1]]
        m = math.inf if nu[g] > _NORMAL_ABOVE else nu[g]
        block = Block(rows, limits, correlation, m, derivatives, *outputs)
        valid = _standardise(scale[g], inverse_sd, correlation) and m > 0.0
        count = 0
        all_ordinary = valid and q > 0
        for i in range(q):
            for row in rows:
                limit = limits[row, i] = x[row, i] * inverse_sd[i]
                all_ordinary &= _in_range(limit)
        for row in rows[:0] if all_ordinary else rows:
            ordinary = q > 0
            for i in range(q):
                ordinary &= _in_range(limits[row, i])
            if not valid:
                _fill(block, row, math.nan, math.nan)
            elif ordinary:
                regular[count] = row
                count += 1
            else:
                reduced, stretch = _reduce(block, row, kept)
                if reduced.rows.size:
                    _run(reduced, method, n_points)
                    _expand(block, row, kept, reduced, stretch)
        chosen = rows if all_ordinary else regular[:count]
        if chosen.size:
            _run(Block(chosen, *block[1:]), method, n_points)
        if derivatives and q == 1:  # with q a constant, the loops over it vanish
            for row in rows:
                _to_scale(block, row, inverse_sd, 1)
        elif derivatives and q == 2:
            for row in rows:
                _to_scale(block, row, inverse_sd, 2)
        elif derivatives:
            for row in rows:
                _to_scale(block, row, inverse_sd, q)
