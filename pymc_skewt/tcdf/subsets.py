"""Each variable's standardised limit c(a | S), given that those in a subset S meet theirs.

A subset is a bit mask, and lane a of a vector holds variable a. Signs of these limits decide which
terms T has, and must agree with each other even where the limits all but vanish. So the regressions
are done in twice the precision, as unevaluated sums of a high and a low vector.
"""

from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.jit import compiled, inlined
from pymc_skewt.compilation.simd import (
    LANES,
    Real,
    aligned,
    broadcast,
    fma,
    gather,
    load,
    sqrt,
    store,
)

from .edges import nudge

#: Above this q, the t-CDF comes from the lattice.
MAX_QUADRATURE_DIM = 5
_COUNT = 1 << MAX_QUADRATURE_DIM
#: For each subset, its first variable and its number of variables.
FIRST = np.array([max((s & -s).bit_length() - 1, 0) for s in range(_COUNT)])
SIZE = np.array([s.bit_count() for s in range(_COUNT)])

# A limit that vanishes is left with its nudge alone, of which the regressions must keep enough
# digits. This one is still a hundredth of a rounding error.
_LONGER_NUDGE = 1e4

# A subset's vectors. Those in twice the precision take two places.
_LIMIT, _INVERSE_SD, _RESIDUAL, _SLOPE, _COVARIANCE = 0, 1, 2, 4, 6
_FIELDS = _COVARIANCE + 2 * MAX_QUADRATURE_DIM


class Subsets(NamedTuple):
    """The regressions for one matrix, and the feet for one row.

    A subset's foot is the nearest point to the origin at which its variables meet their limits.
    """

    vectors: np.ndarray
    square: np.ndarray  # the foot's squared distance from the origin
    deficit: np.ndarray  # and from the vertex
    margin: np.ndarray  # the least c(a | S): the foot is in the region if that is positive


@compiled
def make_subsets() -> Subsets:
    """Allocate the tables."""
    vectors = aligned(_COUNT * _FIELDS * LANES)
    return Subsets(vectors, np.empty(_COUNT), np.empty(_COUNT), np.empty(_COUNT))


@inlined
def _entry(table: np.ndarray, subset: int, field: int, a: int) -> float:
    return table[np.uint64((subset * _FIELDS + field) * LANES + a)]


@inlined
def limit(table: np.ndarray, a: int, given: int) -> float:
    """Return c(a | given)."""
    return _entry(table, given, _LIMIT, a)


@inlined
def angle(table: np.ndarray, a: int, b: int, given: int) -> tuple[float, float]:
    """Return the partial correlation of a and b, and the square root of one less its square."""
    inverse = _entry(table, given, _INVERSE_SD, b)
    cosine = _entry(table, given, _COVARIANCE + 2 * a, b) * _entry(table, given, _INVERSE_SD, a)
    return cosine * inverse, inverse / _entry(table, given | 1 << a, _INVERSE_SD, b)


@inlined
def _less_product(high: Real, low: Real, a: Real, a_low: Real, b: float, b_low: float) -> Real:
    """Return high + low - (a + a_low) (b + b_low), as a high and a low part."""
    product = fma(a, -b, 0.0)  # unlike a plain product, this is never fused into the sum
    total = high + product
    taken = total - high
    low += (high - (total - taken)) + (product - taken)
    low += fma(a, -b, -product) - (a * b_low + a_low * b)
    high = total + low
    taken = high - total
    return high, (total - (high - taken)) + (low - taken)


@inlined
def _sweep(table: np.ndarray, subset: int, field: int) -> None:
    """Regress a vector on the subset's first variable, given the rest of the subset."""
    j = FIRST[subset]
    parent = subset & (subset - 1)
    source = parent * _FIELDS + field
    target = subset * _FIELDS
    high, low = _less_product(
        load(table, source),
        load(table, source + 1),
        load(table, target + _SLOPE),
        load(table, target + _SLOPE + 1),
        _entry(table, parent, field, j),
        _entry(table, parent, field + 1, j),
    )
    store(table, target + field, high)
    store(table, target + field + 1, low)


@compiled
def regress(table: np.ndarray, correlation: np.ndarray) -> bool:
    """Do a matrix's regressions, and tell whether it is positive definite."""
    q = correlation.shape[0]
    valid = True
    for a in range(q):
        store(table, _COVARIANCE + 2 * a, gather(correlation, a * q, 1, q - 1))
        store(table, _COVARIANCE + 2 * a + 1, broadcast(0.0))
    store(table, _INVERSE_SD, broadcast(1.0))
    for subset in range(1, (1 << q) - 1):
        j = FIRST[subset]
        parent = subset & (subset - 1)
        at = subset * _FIELDS
        field = _COVARIANCE + 2 * j
        pivot = _entry(table, parent, field, j)
        pivot_low = _entry(table, parent, field + 1, j)
        high = load(table, parent * _FIELDS + field)
        low = load(table, parent * _FIELDS + field + 1)
        inverse = 1.0 / pivot
        slope = high * inverse
        store(table, at + _SLOPE, slope)
        store(table, at + _INVERSE_SD, broadcast(0.0))
        rest = _less_product(high, low, slope, broadcast(0.0), pivot, pivot_low)[0]
        store(table, at + _SLOPE + 1, rest * inverse)
        for a in range(q):
            if not subset >> a & 1:
                _sweep(table, subset, _COVARIANCE + 2 * a)
                variance = _entry(table, subset, _COVARIANCE + 2 * a, a)
                table[(at + _INVERSE_SD) * LANES + a] = 1.0 / sqrt(variance)
                valid &= variance > 0.0
    return valid


@inlined
def place_feet(subsets: Subsets, limits: np.ndarray, row: int) -> None:
    """Find a row's conditional limits, and where each subset's foot is."""
    table = subsets.vectors
    q = limits.shape[1]
    whole = (1 << q) - 1
    store(table, _RESIDUAL, gather(limits, row * q, 1, q - 1))
    store(table, _RESIDUAL + 1, broadcast(0.0))
    for a in range(q):
        low = _LONGER_NUDGE * nudge(limits[row, a], a)
        high = limits[row, a]
        table[_RESIDUAL * LANES + a] = high + low
        table[(_RESIDUAL + 1) * LANES + a] = low - ((high + low) - high)
    subsets.square[0] = subsets.deficit[whole] = 0.0
    for subset in range(whole + 1):
        at = subset * _FIELDS
        parent = subset & (subset - 1)
        if subset:
            step = limit(table, FIRST[subset], parent)
            subsets.square[subset] = subsets.square[parent] + step * step
        if 0 < subset < whole:
            _sweep(table, subset, _RESIDUAL)
        store(table, at + _LIMIT, load(table, at + _RESIDUAL) * load(table, at + _INVERSE_SD))
    for subset in range(whole - 1, -1, -1):
        rest = whole ^ subset
        least = limit(table, FIRST[rest], subset)
        subsets.deficit[subset] = subsets.deficit[subset | 1 << FIRST[rest]] + least * least
        while rest:
            other = limit(table, FIRST[rest], subset)
            least = other if other < least else least
            rest = rest & (rest - 1)
        subsets.margin[subset] = least
