"""The univariate t-CDF, from the polynomial for its tail in `student`."""

from pymc_skewt.compilation.jit import inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    absolute,
    aligned,
    gather,
    like,
    scatter,
    sqrt,
    take,
    where,
)

from .block import BLOCK, Block
from .elementary import exp, log, log1p
from .student import RECORDS, Student, make_students, tail_factor


@inlined
def log_survival(student: Student, ratio: Real, square: Real) -> tuple[Real, Real]:
    """Return log S(square) and log(1 + ratio), where ratio = square / m."""
    if student.normal:
        return square * -0.5, like(square, 0.0)
    logarithm = log1p(ratio)
    return where(student.e > 0.0, logarithm * student.m, square) * -0.5, logarithm


@inlined
def student_logcdf(student: Student, x: Real) -> tuple[Real, Real, Real, Real]:
    """Return log T(x), its derivatives in x and in m, and the log density's derivative in m."""
    square = x * x
    ratio = student.e * square
    spread = 1.0 + ratio
    inverse_root = sqrt(spread) * (1.0 / spread)
    log_s, logarithm = log_survival(student, ratio, square)
    shrunk = ratio * (1.0 / spread)
    log_s_slope = 0.5 * (shrunk - logarithm)
    factor, factor_slope = tail_factor(student, absolute(x), spread)
    s = exp(log_s)
    left = x < 0.0
    # Left of zero T = S factor, and S cancels from the ratios. Right of it T = 1 - S factor.
    rest = where(left, factor, 1.0 - s * factor)
    inverse = 1.0 / rest
    # The second term restores the digits that 1 - S factor rounds away.
    value = log(rest) + where(left, log_s, ((1.0 - rest) - s * factor) * inverse)
    weight = where(left, 1.0, s) * inverse
    d_m = (factor * log_s_slope + factor_slope) * weight
    density_slope = student.peak_slope + log_s_slope + 0.5 * student.e * shrunk
    return value, student.peak * inverse_root * weight, where(left, d_m, -d_m), density_slope


@separate(BLOCK)
def univariate(block: Block) -> None:
    """Fill in a block with q = 1, LANES rows at a time."""
    n = block.group.size
    records = aligned(RECORDS)
    for first in range(0, n, LANES):
        student = make_students(records, 0, take(block.m, 0, 1, block.group, first), first == 0)
        last = n - 1 - first
        value, d_x, d_m, _ = student_logcdf(student, gather(block.limits, first, 1, last))
        scatter(block.value, first, 1, last, value)
        if block.derivatives:
            scatter(block.d_limits, first, 1, last, d_x)
            scatter(block.d_m, first, 1, last, d_m)
