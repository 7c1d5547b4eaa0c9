"""The problem that every kernel is handed, and the options of the call that it is part of."""

from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.signals import check_signals

#: PATHWISE is EXACT, but keeps the lattice's own derivatives for every row. That is faster, and
#: as good for the moments, because multiplying by the matrix cancels their spikes.
EXACT, SEQUENTIAL, PATHWISE = 0, 1, 2

#: What a call counts: work since the last look for a signal, rows that are unsure, and rows that
#: missed the error asked for.
WORK, DOUBTS, MISSES = range(3)

# Nanoseconds of work between two looks for a signal. Each takes the GIL, which can mean a wait.
_PATIENCE = 5e7


class Block(NamedTuple):
    """Rows of finite, standardised limits. Each belongs to a group, which has a matrix and an m.

    A kernel writes each row's log T to `value`, or NaN if its method fails there. If `derivatives`
    is set, it also writes those of log T; that in correlation (i, j) goes to
    `d_correlation[row, i, j]`, j < i. Set-up is done again wherever the group changes.
    """

    limits: np.ndarray  # (n, q)
    group: np.ndarray  # (n,)
    correlation: np.ndarray  # (groups, q, q), positive definite
    m: np.ndarray  # (groups,)
    derivatives: bool
    value: np.ndarray  # (n,)
    d_limits: np.ndarray  # (n, q)
    d_correlation: np.ndarray  # (n, q, q)
    d_m: np.ndarray  # (n,)


class Job(NamedTuple):
    """What all the blocks of one call share."""

    method: int
    n_points: int  # a power of two, or 0 to choose it row by row
    tol: float  # the error of log T that was asked for, or 0
    aim: float  # the roughness down to which the lattice chooses its points
    tally: np.ndarray


VECTOR, MATRIX, STACK = (types.Array(types.float64, rank, "C") for rank in (1, 2, 3))
INDICES = types.Array(types.int64, 1, "C")
BLOCK = types.NamedTuple(
    (MATRIX, INDICES, STACK, VECTOR, types.boolean, VECTOR, MATRIX, STACK, VECTOR), Block
)
JOB = types.NamedTuple((types.int64, types.int64, types.float64, types.float64, VECTOR), Job)


@compiled
def part(block: Block, start: int, stop: int) -> Block:
    """Return a view of some of a block's rows."""
    rows = slice(start, stop)
    return Block(
        block.limits[rows],
        block.group[rows],
        block.correlation,
        block.m,
        block.derivatives,
        block.value[rows],
        block.d_limits[rows],
        block.d_correlation[rows],
        block.d_m[rows],
    )


@inlined
def spend(job: Job, nanoseconds: float) -> None:
    """Count work, roughly. After enough of it, a signal's handler gets to run, and may raise."""
    job.tally[WORK] += nanoseconds
    if job.tally[WORK] > _PATIENCE:
        job.tally[WORK] = 0.0
        check_signals()
