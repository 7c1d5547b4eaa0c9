"""A mixture's log likelihood for each row, and its reverse-mode derivative.

All arrays are float64. The weights (1 or n, g) and mu (1 or n, g, p) are shared or differ by row.
Rows are sorted by their pattern of codes in each call, so the data may change between calls.

`density` evaluates several components at once where they see the same rows, and then skips the
t-CDFs that cannot matter. With a mu for each row, each component sees its own residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, entry_point, inlined, separate
from pymc_skewt.compilation.signals import check_signals
from pymc_skewt.compilation.simd import LANES, absolute, broadcast, load, maximum, store, where
from pymc_skewt.density import ABOVE, OBSERVED, Components
from pymc_skewt.density.evaluation import (
    LOWEST,
    Evaluated,
    complete_into,
    factorise_into,
    make_evaluated,
)
from pymc_skewt.density.pieces import PADDING, UNLABELLED, Packed
from pymc_skewt.density.pullback import SHARE, SLOPES, make_workspace, pull_back
from pymc_skewt.density.terms import order_columns
from pymc_skewt.tcdf import MAX_DIM
from pymc_skewt.tcdf.elementary import exp, log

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


@inlined
def _evenness(weights: Array) -> float:
    """Return the smallest weight over the largest."""
    smallest, largest = math.inf, 0.0
    for row in range(len(weights)):
        for k in range(weights.shape[1]):
            smallest = min(smallest, weights[row, k])
            largest = max(largest, weights[row, k])
    return smallest / largest


@compiled
def _pack(inputs: Inputs, known: Known, batch: Array, k: int) -> Packed:
    """Lay out a batch of rows. If each has its own mu, that of component k is subtracted."""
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
            if len(inputs.mu) > 1:
                values[v, i, lane] -= inputs.mu[row, k, i]
    starts = np.zeros(2, np.intp)
    starts[1] = vectors
    return Packed(values, labels, known.codes[batch[0] : batch[0] + 1], starts)


@compiled
def _unweighted(inputs: Inputs, first: int, count: int) -> Components:
    """Return the components that go with `_pack`, each with a weight of one."""
    ones = np.empty(count)
    for k in range(count):
        ones[k] = 1.0
    mu = inputs.mu[0] if len(inputs.mu) == 1 else np.zeros((1, inputs.mu.shape[2]))
    own = slice(first, first + count)
    return Components(ones, mu, inputs.scale[own], inputs.delta[own], inputs.nu[own])


@inlined
def _add_log_weight(weights: Array, k: int, batch: Array, densities: Array, joint: Array) -> None:
    """Write log(weight * density) of component k, as (vectors, LANES)."""
    for v in range(len(joint)):
        store(joint, v, broadcast(weights[0, k]))
    if len(weights) > 1:
        for place in range(len(batch)):
            joint[place // LANES, place % LANES] = weights[batch[place], k]
    for v in range(len(joint)):
        weight = load(joint, v)
        store(joint, v, load(densities, v) + where(weight > 0.0, log(weight), -math.inf))


@inlined
def _normalise(joint: Array, totals: Array) -> None:
    """Write the rows' log likelihoods, and leave the components' shares in `joint`.

    An invalid parameter gives -inf.
    """
    vectors = len(totals)
    for v in range(vectors):
        highest = broadcast(LOWEST)
        for at in range(v, len(joint), vectors):
            highest = maximum(load(joint, at), highest)
        total = broadcast(0.0)
        for at in range(v, len(joint), vectors):
            gap = load(joint, at) - highest
            share = where(gap < math.inf, exp(gap), math.nan)
            store(joint, at, share)
            total += share
        store(totals, v, where(total > 0.0, highest + log(total), -math.inf))
        inverse = 1.0 / total
        for at in range(v, len(joint), vectors):
            store(joint, at, where(total > 0.0, load(joint, at) * inverse, 0.0))


@inlined
def _weigh(slopes: Array, shares: Array) -> None:
    """Turn the t-CDF's derivatives into cotangents. A pair with no share may have none written."""
    fields = slopes.shape[1]
    for v in range(len(shares)):
        share = load(shares, v)
        written = absolute(share) > (0.0 if fields > SLOPES else math.inf)
        store(slopes, v * fields + SHARE, share)
        for field in range(v * fields + SHARE + 1, (v + 1) * fields):
            store(slopes, field, where(written, share * load(slopes, field), 0.0))


@compiled
def _pull_back_component(
    inputs: Inputs,
    codes: Array,
    batch: Array,
    k: int,
    found: Evaluated,
    group: int,
    shares: Array,
    gradients: Inputs,
) -> None:
    """Add the derivatives of component k, which is number `group` in `found`.

    `shares` are its responsibilities times the rows' cotangents.
    """
    _, p, q = inputs.delta.shape
    vectors = len(shares)
    columns = np.empty(p, np.intp)
    n_observed = order_columns(codes, columns)
    n_known = n_observed + found.terms.limits.shape[1] - q
    by_row = len(inputs.mu) > 1 or len(gradients.values) > 0

    cotangents = found.slopes[group * vectors : (group + 1) * vectors]
    _weigh(cotangents, shares)
    work = make_workspace(found.terms)
    d_values = np.empty((vectors if by_row else 0, p, LANES))
    count, nu_symmetric, nu_skew = pull_back(
        found.terms, group, group * vectors, cotangents, inputs.nu[k], n_observed, work,
        d_values, n_known if by_row else 0,
    )  # fmt: skip

    gradients.nu[k] += nu_symmetric + nu_skew
    for i in range(n_known):
        for j in range(n_known):
            gradients.scale[k, columns[i], columns[j]] += 0.5 * work.result[max(i, j), min(i, j)]
        for a in range(q):
            gradients.delta[k, columns[i], a] += work.result[n_known + a, i]
        if len(inputs.mu) == 1:
            gradients.mu[0, k, columns[i]] += work.result[n_known + q, i]
    if len(inputs.weights) == 1 and count != 0.0:
        gradients.weights[0, k] += count / inputs.weights[0, k]

    for place in range(len(batch) if by_row or len(inputs.weights) > 1 else 0):
        v, lane = divmod(place, LANES)
        row = batch[place]
        if len(inputs.weights) > 1 and shares[v, lane] != 0.0:
            gradients.weights[row, k] += shares[v, lane] / inputs.weights[row, k]
        for i in range(n_known):
            if len(inputs.mu) > 1:
                gradients.mu[row, k, columns[i]] -= d_values[v, i, lane]
            if len(gradients.values):
                gradients.values[row, columns[i]] += d_values[v, i, lane]


@compiled
def _evaluate_batch(
    inputs: Inputs,
    known: Known,
    batch: Array,
    n_censored: int,
    negligible: float,
    rows: Array,
    rows_bar: Array,
    gradients: Inputs,
) -> None:
    """Do the work of `evaluate_mixture` for rows of one pattern."""
    g = len(inputs.nu)
    together = g if len(inputs.mu) == 1 else 1
    vectors = -(-len(batch) // LANES)
    method, n_points = int(known.options[0]), int(known.options[1])

    classes = np.empty(g, np.int64)
    for k in range(g):
        classes[k] = int(known.classes[k])

    evaluations = []
    shares = np.empty((g * vectors, LANES))
    for first in range(0, g, together):
        packed = _pack(inputs, known, batch, first)
        components = _unweighted(inputs, first, together)
        found = make_evaluated(packed, components.delta, n_censored, len(rows_bar) > 0)
        factorise_into(packed, components, found)
        complete_into(packed, components, classes[first:], method, n_points, negligible, found)
        evaluations.append(found)
        for k in range(first, first + together):
            densities = found.log_joint[(k - first) * vectors :]
            own = shares[k * vectors : (k + 1) * vectors]
            _add_log_weight(inputs.weights, k, batch, densities, own)

    totals = np.empty((vectors, LANES))
    _normalise(shares, totals)
    for place in range(len(batch)):
        rows[batch[place]] = totals[place // LANES, place % LANES]
    if not len(rows_bar):
        return

    cotangents = np.zeros((vectors, LANES))
    for place in range(len(batch)):
        cotangents[place // LANES, place % LANES] = rows_bar[batch[place]]
    for k in range(g):
        own = shares[k * vectors : (k + 1) * vectors]
        for v in range(vectors):
            store(own, v, load(own, v) * load(cotangents, v))
        found = evaluations[k // together]
        codes = known.codes[batch[0]]
        _pull_back_component(inputs, codes, batch, k, found, k % together, own, gradients)


_INPUTS = numba_type(Inputs, 2, 3, 3, 3, 1, 2)
KNOWN = numba_type(Known, 2, 1, 1, 1)
_VECTOR = KNOWN[1]


@separate(_INPUTS, KNOWN, _VECTOR, _VECTOR, _INPUTS)
def evaluate_mixture(
    inputs: Inputs, known: Known, rows: Array, rows_bar: Array, gradients: Inputs
) -> None:
    """Write the log likelihoods to `rows`, and add their pull-back of `rows_bar` to `gradients`.

    An empty `rows_bar` asks for no derivatives, and an empty `gradients.values` for none in those.
    """
    _check(inputs, known)
    g, _, q = inputs.delta.shape
    # Pairs are skipped by their densities alone, so the margin allows for the weights.
    negligible = known.options[2] * _evenness(inputs.weights)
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
        _evaluate_batch(inputs, known, batch, n_censored, negligible, rows, rows_bar, gradients)
        work += len(batch) * g * (1 + n_censored + q) ** 3
        if work > _WORK_BETWEEN_SIGNALS:
            check_signals()
            work = 0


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
