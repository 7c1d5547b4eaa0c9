"""A mixture's log likelihood for each row, and its reverse-mode derivative.

All arrays are float64. The weights (1 or n, g) and mu (1 or n, g, p) are shared or differ by row.
Rows are sorted by their pattern of codes in each call, so the data may change between calls.

Each batch of rows goes through the evaluation and the sums of `density`, as in an E-step.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, entry_point, inlined, separate
from pymc_skewt.compilation.signals import check_signals
from pymc_skewt.compilation.simd import LANES, load, store, where
from pymc_skewt.density import ABOVE, OBSERVED, Components
from pymc_skewt.density.evaluation import (
    BY_ROW,
    EVALUATED,
    ByRow,
    Evaluated,
    complete_into,
    factorise_into,
    make_by_row,
    make_evaluated,
)
from pymc_skewt.density.pieces import PADDING, UNLABELLED, Packed
from pymc_skewt.density.pullback import SHARE
from pymc_skewt.density.sums import COUNT, MATRIX, NU_SKEW, NU_SYMMETRIC, accumulate_into, normalise
from pymc_skewt.tcdf import MAX_DIM
from pymc_skewt.tcdf.block import INDICES, VECTOR
from pymc_skewt.tcdf.elementary import log

Array = np.ndarray

# The working arrays of this many rows stay in the processor's cache.
_BATCH_ROWS = 512
# Signals are answered after about a tenth of a second. A pair of a row and a component counts as
# the cube of one more than its t-CDF's dimension.
_WORK_BETWEEN_SIGNALS = 1_000_000

_SHAPES = (
    "A mixture needs w (g,) or (n, g), mu (g, p) or (n, g, p), scale (g, p, p), delta (g, p, q), "
    "nu (g,), labels (n,) and values (n, p)."
)
_LABELS = "labels must hold a component's number, or -1 where it is not known."
_TOO_MANY_CENSORED = f"A row's censored cells, plus q, must number at most {MAX_DIM}."


class Inputs(NamedTuple):
    """What the likelihood has derivatives in. The same shapes hold those derivatives."""

    weights: Array  # (1 or n, g)
    mu: Array  # (1 or n, g, p)
    scale: Array  # (g, p, p)
    delta: Array  # (g, p, q)
    nu: Array  # (g,)
    values: Array  # (n, p), with the censored cells at their limits


class Known(NamedTuple):
    """What else is known of the rows, and how to compute their t-CDFs."""

    codes: Array  # (n, p)
    labels: Array  # (n,): a class, or UNLABELLED
    classes: Array  # (g,): each component's class
    options: Array  # the method, the number of points, and the share of a row that is negligible


INPUTS = numba_type(Inputs, 2, 3, 3, 3, 1, 2)
KNOWN = numba_type(Known, 2, 1, 1, 1)


@compiled
def _check(inputs: Inputs, known: Known) -> None:
    g, p, _ = inputs.delta.shape
    n = len(inputs.values)
    agree = inputs.scale.shape == (g, p, p) and len(inputs.nu) == g
    agree &= inputs.weights.shape == (1, g) or inputs.weights.shape == (n, g)
    agree &= inputs.mu.shape == (1, g, p) or inputs.mu.shape == (n, g, p)
    agree &= inputs.values.shape == (n, p) and known.codes.shape == (n, p)
    if not agree or len(known.labels) != n or len(known.classes) != g:
        raise ValueError(_SHAPES)
    for label in known.labels:
        if not UNLABELLED <= label < g:
            raise ValueError(_LABELS)


@compiled
def _sort_by_pattern(codes: Array) -> Array:
    """Return an order of the rows in which equal patterns are neighbours: a radix sort."""
    n, p = codes.shape
    order = np.empty(n, np.intp)
    spare = np.empty(n, np.intp)
    for row in range(n):
        order[row] = row
    for column in range(p):
        complete = True
        for row in range(n):
            complete &= codes[row, column] == OBSERVED
        if complete:
            continue
        filled = 0
        for code in range(ABOVE + 1):
            for place in range(n):
                if codes[order[place], column] == code:
                    spare[filled] = order[place]
                    filled += 1
        order, spare = spare, order
    return order


@inlined
def _count_alike(codes: Array, order: Array) -> int:
    """Count the leading rows of `order` that share a pattern, up to a batch."""
    most = min(len(order), _BATCH_ROWS)
    for count in range(1, most):
        for column in range(codes.shape[1]):
            if codes[order[count], column] != codes[order[0], column]:
                return count
    return most


@compiled
def _pack(inputs: Inputs, known: Known, batch: Array) -> Packed:
    """Lay out a batch of rows."""
    p = inputs.values.shape[1]
    vectors = -(-len(batch) // LANES)
    values = np.empty((vectors, p, LANES))
    labels = np.empty((vectors, LANES))
    for place in range(vectors * LANES):
        v, lane = divmod(place, LANES)
        row = batch[min(place, len(batch) - 1)]
        labels[v, lane] = known.labels[row] if place < len(batch) else PADDING
        for i in range(p):
            values[v, i, lane] = inputs.values[row, i]
    starts = np.zeros(2, np.intp)
    starts[1] = vectors
    return Packed(values, labels, known.codes[batch[0] : batch[0] + 1], starts)


@compiled
def _common_part(inputs: Inputs) -> Components:
    """Return the components, with a weight of 1 or a mu of 0 where each row has its own."""
    g, p, _ = inputs.delta.shape
    weights = np.empty(g)
    for k in range(g):
        weights[k] = max(inputs.weights[0, k], 0.0) if len(inputs.weights) == 1 else 1.0
    mu = inputs.mu[0] if len(inputs.mu) == 1 else np.zeros((g, p))
    return Components(weights, mu, inputs.scale, inputs.delta, inputs.nu)


@separate(INPUTS, INDICES, BY_ROW)
def _write_own_part(inputs: Inputs, batch: Array, by_row: ByRow) -> None:
    """Lay out the weights and mu of a batch of rows, where each row has its own."""
    p = inputs.values.shape[1]
    vectors = -(-len(batch) // LANES)
    for at in range(max(len(by_row.offsets), len(by_row.log_weights))):
        k, v = divmod(at, vectors)
        for lane in range(LANES):
            row = batch[min(v * LANES + lane, len(batch) - 1)]
            if len(by_row.log_weights):
                by_row.log_weights[at, lane] = inputs.weights[row, k]
            for i in range(p if len(by_row.offsets) else 0):
                by_row.offsets[at, i, lane] = inputs.mu[row, k, i]
    for at in range(len(by_row.log_weights)):
        weight = load(by_row.log_weights, at)
        store(by_row.log_weights, at, where(weight > 0.0, log(weight), -math.inf))


@separate(INPUTS, INDICES, EVALUATED, INPUTS)
def _add_by_row(inputs: Inputs, batch: Array, found: Evaluated, gradients: Inputs) -> None:
    """Add the derivatives in what is each row's own: its weights, its mu and its values."""
    g, p, _ = inputs.delta.shape
    vectors = len(found.slopes) // g
    lines = found.by_row.lines
    for k in range(g):
        for place in range(len(batch)):
            at, lane = divmod(k * vectors * LANES + place, LANES)
            row = batch[place]
            share = found.slopes[at, SHARE, lane]
            if len(inputs.weights) > 1 and share != 0.0:
                gradients.weights[row, k] += share / inputs.weights[row, k]
            for i in range(p if len(inputs.mu) > 1 else 0):
                gradients.mu[row, k, i] += lines[at, i, lane]
            for i in range(p if len(gradients.values) else 0):
                gradients.values[row, i] -= lines[at, i, lane]


@compiled
def _add_totals(inputs: Inputs, totals: Array, gradients: Inputs) -> None:
    """Add the derivatives in what the rows share."""
    g, p, q = inputs.delta.shape
    for k in range(g):
        gradients.nu[k] += totals[k, NU_SYMMETRIC] + totals[k, NU_SKEW]
        if len(inputs.weights) == 1 and totals[k, COUNT] != 0.0:
            gradients.weights[0, k] += totals[k, COUNT] / inputs.weights[0, k]
        for i in range(p):
            line = totals[k, MATRIX + i * (p + 1 + q) :]
            for j in range(p):
                gradients.scale[k, i, j] += 0.5 * line[j]
            if len(inputs.mu) == 1:
                gradients.mu[0, k, i] += line[p]
            for a in range(q):
                gradients.delta[k, i, a] += line[p + 1 + a]


@compiled
def _evaluate_batch(
    inputs: Inputs,
    known: Known,
    batch: Array,
    n_censored: int,
    rows: Array,
    rows_bar: Array,
    totals: Array,
    gradients: Inputs,
) -> None:
    """Do the work of `evaluate_mixture` for rows of one pattern."""
    method, n_points, negligible = int(known.options[0]), int(known.options[1]), known.options[2]
    classes = np.empty(len(inputs.nu), np.int64)
    for k in range(len(classes)):
        classes[k] = int(known.classes[k])

    derivatives = len(rows_bar) > 0
    own_mu, own_weights = len(inputs.mu) > 1, len(inputs.weights) > 1
    lines = derivatives and (own_mu or len(gradients.values) > 0)
    packed = _pack(inputs, known, batch)
    components = _common_part(inputs)
    g, p, q = components.delta.shape
    by_row = make_by_row(g * len(packed.values), p, q, own_mu, own_weights, lines)
    if own_mu or own_weights:
        _write_own_part(inputs, batch, by_row)
    found = make_evaluated(packed, components.delta, n_censored, derivatives, by_row)
    factorise_into(packed, components, found)
    complete_into(packed, components, classes, method, n_points, negligible, found)

    log_densities = np.empty(packed.labels.shape)
    if derivatives:
        cotangents = np.zeros(packed.labels.shape)
        for place in range(len(batch)):
            cotangents[place // LANES, place % LANES] = rows_bar[batch[place]]
        accumulate_into(packed, cotangents, inputs.nu, found, totals, log_densities)
        if lines or own_weights:
            _add_by_row(inputs, batch, found, gradients)
    else:
        normalise(found.log_joint, log_densities)
    for place in range(len(batch)):
        rows[batch[place]] = log_densities[place // LANES, place % LANES]


@separate(INPUTS, KNOWN, VECTOR, VECTOR, INPUTS)
def evaluate_mixture(
    inputs: Inputs, known: Known, rows: Array, rows_bar: Array, gradients: Inputs
) -> None:
    """Write the log likelihoods to `rows`, and add their pull-back of `rows_bar` to `gradients`.

    An empty `rows_bar` asks for no derivatives, and an empty `gradients.values` for none in those.
    """
    _check(inputs, known)
    g, p, q = inputs.delta.shape
    totals = np.zeros((g, MATRIX + (p + 1 + q) ** 2))
    remaining = _sort_by_pattern(known.codes)
    work = 0
    while len(remaining):
        batch = remaining[: _count_alike(known.codes, remaining)]
        remaining = remaining[len(batch) :]
        n_censored = 0
        for code in known.codes[batch[0]]:
            n_censored += int(code > OBSERVED)
        if n_censored + q > MAX_DIM:
            raise ValueError(_TOO_MANY_CENSORED)
        _evaluate_batch(inputs, known, batch, n_censored, rows, rows_bar, totals, gradients)
        work += len(batch) * g * (1 + n_censored + q) ** 3
        if work > _WORK_BETWEEN_SIGNALS:
            check_signals()
            work = 0
    if len(rows_bar):
        _add_totals(inputs, totals, gradients)


@entry_point
def mixture_into(
    weights: Array, mu: Array, scale: Array, delta: Array, nu: Array, values: Array,
    codes: Array, labels: Array, classes: Array, options: Array,
    rows: Array,
) -> None:  # fmt: skip
    """Write the log likelihoods to `rows`."""
    inputs = Inputs(weights, mu, scale, delta, nu, values)
    known = Known(codes, labels, classes, options)
    evaluate_mixture(inputs, known, rows, rows[:0], inputs)


@entry_point
def mixture_pullback_into(
    weights: Array, mu: Array, scale: Array, delta: Array, nu: Array, values: Array,
    codes: Array, labels: Array, classes: Array, options: Array,
    rows_bar: Array,
    weights_bar: Array, mu_bar: Array, scale_bar: Array, delta_bar: Array, nu_bar: Array,
    values_bar: Array,
    rows: Array,
) -> None:  # fmt: skip
    """Add the inputs' cotangents to the six arrays after `rows_bar`, and write `rows`."""
    inputs = Inputs(weights, mu, scale, delta, nu, values)
    gradients = Inputs(weights_bar, mu_bar, scale_bar, delta_bar, nu_bar, values_bar)
    known = Known(codes, labels, classes, options)
    evaluate_mixture(inputs, known, rows, rows_bar, gradients)
