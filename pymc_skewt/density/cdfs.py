"""The t-CDF's part of the density, and its derivatives, for each pair of a row and a component.

In a mixture, most rows have no share in most components, and those pairs need no t-CDF. With h
the lowest standardised limit, T is at most 1, and at most (1 + h^2 / m)^(-m/2) / 2 if h < 0. A pair
is skipped if that bound leaves it negligible beside the row's best exact value.

A t-CDF of one dimension costs less than listing its pair, so those are evaluated where they lie.
"""

import math
import sys

import numpy as np
from numba import types

from pymc_skewt.compilation.jit import inlined, separate
from pymc_skewt.compilation.simd import (
    LANES,
    absolute,
    aligned,
    broadcast,
    lane_flags,
    load,
    maximum,
    minimum,
    store,
    where,
)
from pymc_skewt.tcdf.block import INDICES, MATRIX, STACK
from pymc_skewt.tcdf.driver import LOWEST_LIMIT, NORMAL_ABOVE
from pymc_skewt.tcdf.elementary import log1p
from pymc_skewt.tcdf.rows import call as call_logcdf
from pymc_skewt.tcdf.student import RECORD, make_student
from pymc_skewt.tcdf.univariate import student_logcdf

from .pullback import ALONG, DOF, SLOPES
from .terms import TERMS, Terms

LOWEST = -sys.float_info.max
# The best pair's exact value is seldom further below its bound. Allowing for that at once saves
# a second call of the kernel.
_TYPICAL_GAP = 1.0
_BOUND_FROM = -1e100  # raising a limit to this loosens the bound, and keeps its square finite
_LOG_HALF = math.log(0.5)
_ALL_LANES = (1 << LANES) - 1


@inlined
def _add_cdf_bounds(terms: Terms, starts: np.ndarray, g: int, bounds: np.ndarray) -> None:
    """Add an upper bound of log T to `bounds`."""
    patterns = len(starts) - 1
    r = terms.limits.shape[1]
    for k in range(g):
        for pattern in range(patterns):
            group = k * patterns + pattern
            m = terms.dof[group]
            for v in range(k * starts[-1] + starts[pattern], k * starts[-1] + starts[pattern + 1]):
                square = broadcast(0.0)
                for a in range(r):
                    x = maximum(minimum(load(terms.limits, v * r + a), 0.0), _BOUND_FROM)
                    square = maximum(x * x / terms.conditional[group, a, a], square)
                decay = square if m == math.inf else m * log1p(square / m)
                log_bound = where(square > 0.0, _LOG_HALF - 0.5 * decay, 0.0)
                store(bounds, v, load(bounds, v) + log_bound)


@inlined
def _set_floors(values: np.ndarray, margin: float, floors: np.ndarray) -> None:
    """Put each row's floor at `margin` below its highest value."""
    for v in range(len(floors)):
        floor = broadcast(LOWEST)
        for at in range(v, len(values), len(floors)):
            floor = maximum(load(values, at) - margin, floor)
        store(floors, v, floor)


@inlined
def _select(
    starts: np.ndarray,
    g: int,
    bounds: np.ndarray,
    floors: np.ndarray,
    places: np.ndarray,
    groups: np.ndarray,
) -> int:
    """List the pairs whose bounds reach their floors, strike them off, and return their number."""
    patterns = len(starts) - 1
    count = 0
    for k in range(g):
        for pattern in range(patterns):
            for v in range(starts[pattern], starts[pattern + 1]):
                at = k * len(floors) + v
                for lane in range(LANES):
                    places[count], groups[count] = at * LANES + lane, k * patterns + pattern
                    count += not bounds[at, lane] < floors[v, lane]
                bound = load(bounds, at)
                store(bounds, at, where(bound < load(floors, v), bound, -math.inf))
    return count


@inlined
def _write_slopes(
    slopes: np.ndarray,
    places: np.ndarray,
    x: np.ndarray,
    d_x: np.ndarray,
    d_scale: np.ndarray,
    d_m: np.ndarray,
) -> None:
    """Copy the t-CDF's derivatives to the lanes of the pairs at `places`."""
    r = x.shape[1]
    for i in range(len(d_m)):
        v = places[i] // LANES
        lane = places[i] % LANES
        along = 0.0
        field = SLOPES + r
        for a in range(r):
            slopes[v, SLOPES + a, lane] = d_x[i, a]
            along += x[i, a] * d_x[i, a]
            for b in range(a + 1):
                slopes[v, field, lane] = d_scale[i, a, b]
                field += 1
        slopes[v, DOF, lane] = d_m[i]
        slopes[v, ALONG, lane] = along


@separate(TERMS, INDICES, MATRIX, types.int64, types.int64, types.float64, MATRIX, STACK)
def add_cdfs(
    terms: Terms,
    starts: np.ndarray,
    bounds: np.ndarray,
    method: int,
    n_points: int,
    negligible: float,
    log_joint: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Write `log_joint` for the pairs that are not negligible, and any `slopes`.

    `bounds` holds each pair's log(weight * 2^q t), or -inf if it is ruled out. It is used up.
    """
    r = terms.limits.shape[1]
    g = len(terms.dof) // (len(starts) - 1)
    skipping = negligible > 0.0 and g > 1
    margin = -np.log(negligible) if skipping else math.inf
    if skipping:
        _add_cdf_bounds(terms, starts, g, bounds)
    floors = np.empty((starts[-1], LANES))
    places = np.empty(bounds.size, np.uint32)
    groups = np.empty(bounds.size, np.int64)
    for turn in range(2 if skipping else 1):
        # The first floors come from the bounds. The second, from exact values, may admit more.
        _set_floors(log_joint if turn else bounds, margin + (0.0 if turn else _TYPICAL_GAP), floors)
        count = _select(starts, g, bounds, floors, places, groups)
        if not count:
            break
        x = np.empty((count, r))
        for a in range(r):
            for i in range(count):
                x[i, a] = terms.limits[places[i] // LANES, a, places[i] % LANES]
        log_cdf, d_x, d_scale, d_m = call_logcdf(
            x, terms.conditional, terms.dof, groups[:count], method, n_points, 0.0, len(slopes) > 0
        )
        for i in range(count):
            v = places[i] // LANES
            lane = places[i] % LANES
            log_joint[v, lane] = terms.log_symmetric[v, lane] + log_cdf[i]
        _write_slopes(slopes, places, x, d_x, d_scale, d_m)


@inlined
def _vectors_of(starts: np.ndarray, group: int) -> tuple[int, int]:
    """Return the range of a group's vectors."""
    component, pattern = divmod(group, len(starts) - 1)
    first = component * starts[-1]
    return first + starts[pattern], first + starts[pattern + 1]


@inlined
def limits_are_ordinary(terms: Terms, starts: np.ndarray) -> bool:
    """Tell whether t-CDFs of one dimension need none of the driver's care for extreme values."""
    ordinary = _ALL_LANES
    for group in range(len(terms.dof)):
        variance = terms.conditional[group, 0, 0]
        if not (0.0 < variance < math.inf and terms.dof[group] > 0.0):
            return False
        largest = -LOWEST_LIMIT * math.sqrt(variance)
        first, stop = _vectors_of(starts, group)
        for v in range(first, stop):
            ordinary &= lane_flags(absolute(load(terms.limits, v)) < largest)
    return ordinary == _ALL_LANES


@separate(TERMS, INDICES, MATRIX, MATRIX, STACK)
def add_univariate_cdfs(
    terms: Terms, starts: np.ndarray, bounds: np.ndarray, log_joint: np.ndarray, slopes: np.ndarray
) -> None:
    """`add_cdfs` for ordinary limits in one dimension. It skips no pair."""
    record = aligned(RECORD)
    fields = slopes.shape[1]
    for group in range(len(terms.dof)):
        m = terms.dof[group]
        student = make_student(record, math.inf if m > NORMAL_ABOVE else m)
        inverse_sd = 1.0 / math.sqrt(terms.conditional[group, 0, 0])
        first, stop = _vectors_of(starts, group)
        for v in range(first, stop):
            limit = load(terms.limits, v) * inverse_sd
            log_cdf, d_limit, d_m, _ = student_logcdf(student, limit)
            store(log_joint, v, load(bounds, v) + log_cdf)
            if len(slopes):
                along = limit * d_limit
                store(slopes, v * fields + DOF, broadcast(0.0) if student.normal else d_m)
                store(slopes, v * fields + ALONG, along)
                store(slopes, v * fields + SLOPES, d_limit * inverse_sd)
                store(slopes, v * fields + SLOPES + 1, along * (-0.5 * inverse_sd * inverse_sd))
