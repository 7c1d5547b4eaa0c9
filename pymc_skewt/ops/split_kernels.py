"""`density.terms` for groups of rows with their own parameters, and its reverse-mode derivative.

The inputs are y - mu (groups, rows, p), scale, delta, nu, and the `density.cells` code of each
group's cells (groups, p). Every group must have the same number k of censored cells. The results
are log(2^q t), x, Lambda and m, where x has k + q columns; the first and last are NaN for invalid
parameters.

Python calls `forward` and `backward`, which work in short calls that write to arrays passed in:
a compiled function that returns a tuple cannot survive a signal.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_skewt.compilation.jit import compiled, entry_point, inlined
from pymc_skewt.compilation.simd import LANES, broadcast, gather, store
from pymc_skewt.density.cells import ABOVE, BELOW, MISSING, OBSERVED
from pymc_skewt.density.pieces import PIECE_SECONDS, pair_seconds, pattern_seconds
from pymc_skewt.density.pullback import (
    ALONG,
    DOF,
    SHARE,
    SLOPES,
    count_fields,
    make_workspace,
    pull_back,
)
from pymc_skewt.density.terms import (
    Terms,
    factorise,
    make_terms,
    order_columns,
    whiten,
)
from pymc_skewt.tcdf.elementary import log_constant

Array = np.ndarray
Arrays = tuple[Array, Array, Array, Array]

_SHAPES = "value and mu need shape (..., p), scale (..., p, p), delta (..., p, q)."
_CODES = "each cell needs a code from 0 to 3, and each row the same number of censored cells."
_COTANGENTS = "the cotangents do not have the shapes of the results"


@compiled
def forward_outputs(y: Array, delta: Array, codes: Array) -> Arrays:
    """Allocate the results."""
    groups, rows, r = len(y), y.shape[1], delta.shape[2]
    for i in range(codes.shape[1] if len(codes) else 0):
        r += int(codes[0, i] > OBSERVED)
    limits, conditional = np.empty((groups, rows, r)), np.empty((groups, r, r))
    return np.empty((groups, rows)), limits, conditional, np.empty(groups)


@compiled
def backward_outputs(y: Array, scale: Array, delta: Array, nu: Array) -> Arrays:
    """Allocate the cotangents of the inputs, as zeros."""
    return np.zeros(y.shape), np.zeros(scale.shape), np.zeros(delta.shape), np.zeros(nu.shape)


@compiled
def _check(y: Array, scale: Array, delta: Array, nu: Array, codes: Array, r: int) -> None:
    groups, _, p = y.shape
    if len(scale) != groups or len(delta) != groups or len(nu) != groups or len(codes) != groups:
        raise ValueError(_SHAPES)
    if scale.shape[1] != p or scale.shape[2] != p or delta.shape[1] != p or codes.shape[1] != p:
        raise ValueError(_SHAPES)
    for k in range(groups):
        count = delta.shape[2]
        for i in range(p):
            if codes[k, i] == BELOW or codes[k, i] == ABOVE:
                count += 1
            elif codes[k, i] != MISSING and codes[k, i] != OBSERVED:
                raise ValueError(_CODES)
        if count != r:
            raise ValueError(_CODES)


@compiled
def _make_scratch(rows: int, p: int, q: int) -> tuple[Array, ...]:
    values, root = np.empty((-(-rows // LANES), p, LANES)), np.empty((p + q + 1, p + q))
    return np.empty(p + q + 1, np.intp), values, root, np.empty((p, LANES)), np.zeros(p), values[:0]


@inlined
def _split(
    terms: Terms, y: Array, scale: Array, delta: Array, nu: float, codes: Array, scratch: tuple
) -> int:
    """Fill in one group's terms, and count its observed cells. Invalid parameters give -1."""
    columns, values, root, centered, origin, no_offsets = scratch
    rows, p = y.shape
    o, k = order_columns(codes, columns), terms.limits.shape[1] - delta.shape[1]
    constant = factorise(terms, 0, scale, delta, codes, columns, o, root)
    valid = nu > 0.0 and not math.isnan(constant)
    for v in range(len(values)):
        for i in range(p):
            store(values, v * p + i, gather(y, v * LANES * p + i, p, rows - 1 - v * LANES))
    constant = constant + log_constant(nu, o)[0] if valid else math.nan
    nu = nu if valid else math.nan
    whiten(terms, 0, 0, values, origin, no_offsets, nu, constant, columns, o, k, centered)
    return o if valid else -1


@entry_point
def forward_into(
    y: Array,
    scale: Array,
    delta: Array,
    nu: Array,
    codes: Array,
    log_symmetric: Array,
    limits: Array,
    conditional: Array,
    dof: Array,
) -> None:
    """Write the results to the last four arguments, which `forward_outputs` makes."""
    (groups, rows, p), q, r = y.shape, delta.shape[2], limits.shape[2]
    _check(y, scale, delta, nu, codes, r)
    terms, scratch = make_terms(1, -(-rows // LANES), p, q, r), _make_scratch(rows, p, q)
    for k in range(groups):
        _split(terms, y[k], scale[k], delta[k], nu[k], codes[k], scratch)
        dof[k] = terms.dof[0]
        for row in range(rows):
            log_symmetric[k, row] = terms.log_symmetric[row // LANES, row % LANES]
        for a in range(r):
            for row in range(rows):
                limits[k, row, a] = terms.limits[row // LANES, a, row % LANES]
            for b in range(r):
                conditional[k, a, b] = terms.conditional[0, a, b]


@inlined
def _lay_out(
    cotangents: Array, limits: Array, w: Array, x_bar: Array, conditional_bar: Array, dof_bar: float
) -> None:
    """Arrange one group's cotangents for `pull_back`. The first row carries those of the group."""
    r, field = x_bar.shape[1], SLOPES + x_bar.shape[1]
    for i in range(cotangents.size // LANES):
        store(cotangents, i, broadcast(0.0))
    for row in range(len(w)):
        cotangents[row // LANES, SHARE, row % LANES] = w[row]
    cotangents[0, DOF, 0] = dof_bar
    for a in range(r):
        for row in range(len(w)):
            v, lane = row // LANES, row % LANES
            cotangents[v, SLOPES + a, lane] = x_bar[row, a]
            if x_bar[row, a] != 0.0:  # an infinite limit has no slope
                cotangents[v, ALONG, lane] += x_bar[row, a] * limits[v, a, lane]
        for b in range(a + 1):
            cotangents[0, field, 0] = 0.5 * (conditional_bar[a, b] + conditional_bar[b, a])
            field += 1


@entry_point
def backward_into(
    y: Array,
    scale: Array,
    delta: Array,
    nu: Array,
    codes: Array,
    w: Array,
    x_bar: Array,
    conditional_bar: Array,
    dof_bar: Array,
    y_bar: Array,
    scale_bar: Array,
    delta_bar: Array,
    nu_bar: Array,
) -> None:
    """Add the inputs' cotangents to the last four arguments, which `backward_outputs` makes."""
    (groups, rows, p), q, r = y.shape, delta.shape[2], x_bar.shape[2]
    _check(y, scale, delta, nu, codes, r)
    if w.shape != (groups, rows) or x_bar.shape != (groups, rows, r):
        raise ValueError(_COTANGENTS)
    if conditional_bar.shape != (groups, r, r) or len(dof_bar) != groups:
        raise ValueError(_COTANGENTS)
    if not rows:
        return
    vectors = -(-rows // LANES)
    terms, scratch = make_terms(1, vectors, p, q, r), _make_scratch(rows, p, q)
    work, cotangents = make_workspace(terms), np.empty((vectors, count_fields(r), LANES))
    columns, lines = scratch[0], np.empty((vectors, p + 1 + q, LANES))
    for k in range(groups):
        o = _split(terms, y[k], scale[k], delta[k], nu[k], codes[k], scratch)
        if o < 0:
            continue
        n = o + r - q
        _lay_out(cotangents, terms.limits, w[k], x_bar[k], conditional_bar[k], dof_bar[k])
        for latent in range(q + 1):  # their places in a line, which only the cells' are read from
            columns[n + latent] = p + latent
        _, nu_symmetric, nu_skew = pull_back(
            terms, 0, 0, cotangents, nu[k], o, work, lines, columns
        )
        nu_bar[k] += nu_symmetric + nu_skew
        for i in range(n):
            for row in range(rows):
                y_bar[k, row, columns[i]] = -lines[row // LANES, columns[i], row % LANES]
            for j in range(n):
                scale_bar[k, columns[i], columns[j]] += 0.5 * work.result[max(i, j), min(i, j)]
            for a in range(q):
                delta_bar[k, columns[i], a] += work.result[n + a, i]


def _pieces(y: Array, parameters: tuple[Array, ...]) -> Iterator[tuple[slice, slice]]:
    """Yield the groups and rows of each short call: several whole groups, or a part of one."""
    groups, rows, p = y.shape
    if any(len(array) != groups for array in parameters):
        raise ValueError(_SHAPES)
    size = math.ceil(PIECE_SECONDS / pair_seconds(p, 1))
    count = math.ceil(PIECE_SECONDS / (pattern_seconds(p) + rows * pair_seconds(p, 1)))
    for first in range(0, groups, count):
        for at in range(0, max(rows, 1), size):
            yield slice(first, first + count), slice(at, at + size)


def forward(y: Array, scale: Array, delta: Array, nu: Array, codes: Array) -> Arrays:
    """Return log(2^q t), x, Lambda and m."""
    log_symmetric, limits, conditional, dof = results = forward_outputs(y, delta, codes)
    for k, rows in _pieces(y, (scale, delta, nu, codes)):
        outputs = log_symmetric[k, rows], limits[k, rows], conditional[k], dof[k]
        forward_into(y[k, rows], scale[k], delta[k], nu[k], codes[k], *outputs)
    return results


def backward(
    y: Array,
    scale: Array,
    delta: Array,
    nu: Array,
    codes: Array,
    w: Array,
    x_bar: Array,
    conditional_bar: Array,
    dof_bar: Array,
) -> Arrays:
    """Return the cotangents of y, scale, delta and nu, given those of `forward`'s results."""
    y_bar, scale_bar, delta_bar, nu_bar = results = backward_outputs(y, scale, delta, nu)
    for k, rows in _pieces(y, (scale, delta, nu, codes, w, x_bar, conditional_bar, dof_bar)):
        shared = conditional_bar[k], dof_bar[k]
        backward_into(
            *(y[k, rows], scale[k], delta[k], nu[k], codes[k], w[k, rows], x_bar[k, rows]),
            *(map(np.zeros_like, shared) if rows.start else shared),
            *(y_bar[k, rows], scale_bar[k], delta_bar[k], nu_bar[k]),
        )
    return results
