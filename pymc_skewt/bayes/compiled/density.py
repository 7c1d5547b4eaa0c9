"""The log posterior of the built-in model, up to a constant, as a function of one free vector.

The vector fills a table of raw values, which has these parts for all components in turn:

    the weights' logits | the centres | packed Cholesky factors | Delta | log(nu - its floor)

A factor has the log of its diagonal. It is Sigma's, or else it and the next part are the T and B
of `ops.total_scale`. `coordinates` says which entries are free, tied or held.

The rest of the vector holds the `effects` of any covariates and groups. The weights and centres are
then those of an average row.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt.bayes.compiled.effects import (
    CONTEXT_TERMS,
    ContextTerms,
    place_rows,
    pull_back_rows,
    with_rows,
)
from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, entry_point, inlined, separate
from pymc_skewt.ops.mixture_kernels import KNOWN, Inputs, Known, evaluate_mixture
from pymc_skewt.ops.total_scale import add_total_scale, pull_back_total_scale

Array = np.ndarray


class Layout(NamedTuple):
    """How a position gives the parameters. The first three arrays run along the raw table."""

    origin: Array  # the raw values at position zero
    unit: Array  # how far each moves for one unit of its coordinate
    coordinate: Array  # the number of that coordinate, or -1
    jacobian_slopes: Array  # (d,): the part of the log Jacobian that is linear in the position
    held_weights: Array  # (g,): zero where the weight is free
    center_shift: Array  # (g,): E|N(0, 1)|, or zero where the table holds mu itself
    nu_floor: Array  # (g,)
    total_scale: bool
    q: int


class PriorTerms(NamedTuple):
    """The prior's numbers, as `model.blocks` arranges them. They are zero for what is held."""

    concentration: Array  # (g,)
    center_mean: Array  # (g, p)
    center_precision: Array  # (g, p)
    psi: Array  # (g, p, p)
    scale_count: Array  # (g,)
    delta_precision: Array  # (g, p, p)
    nu_shape: Array  # (g,)
    nu_rate: Array  # (g,)


class Target(NamedTuple):
    """All that the log posterior depends on."""

    layout: Layout
    prior: PriorTerms
    values: Array
    known: Known
    context: ContextTerms


class Raw(NamedTuple):
    """The parts of the raw table, or of the derivatives in it."""

    logit: Array  # (g,)
    center: Array  # (g, p)
    factor: Array  # (g, p (p + 1) / 2)
    skew: Array  # (g, p, q)
    log_nu: Array  # (g,)


_LAYOUT = numba_type(Layout, 1, 1, types.int64[::1], 1, 1, 1, 1, types.boolean, types.int64)
_PRIOR_TERMS = numba_type(PriorTerms, 1, 2, 2, 3, 1, 3, 1, 1)
TARGET = numba_type(Target, _LAYOUT, _PRIOR_TERMS, 2, KNOWN, CONTEXT_TERMS)


@compiled
def as_target(fields: tuple) -> Target:
    """Name the fields of plain tuples, which Numba takes from Python far sooner."""
    layout, prior, values, known, context = fields
    return Target(
        Layout(*layout), PriorTerms(*prior), values, Known(*known), ContextTerms(*context)
    )


@compiled
def _split(table: Array, g: int, p: int, q: int) -> Raw:
    factors = g + g * p
    skews = factors + g * p * (p + 1) // 2
    nus = skews + g * p * q
    return Raw(
        logit=table[:g],
        center=table[g:factors].reshape(g, p),
        factor=table[factors:skews].reshape(g, p * (p + 1) // 2),
        skew=table[skews:nus].reshape(g, p, q),
        log_nu=table[nus:],
    )


@compiled
def _raw_values(layout: Layout, position: Array, p: int) -> Raw:
    table = np.empty(len(layout.origin))
    for i in range(len(table)):
        table[i] = layout.origin[i]
        if layout.coordinate[i] >= 0:
            table[i] += layout.unit[i] * position[layout.coordinate[i]]
    return _split(table, len(layout.nu_floor), p, layout.q)


@compiled
def _zeros(g: int, p: int, q: int, values: Array) -> Inputs:
    return Inputs(
        weights=np.zeros((1, g)),
        mu=np.zeros((1, g, p)),
        scale=np.zeros((g, p, p)),
        delta=np.zeros((g, p, q)),
        nu=np.zeros(g),
        values=values,
    )


@inlined
def _free_share(layout: Layout) -> float:
    """Return what the held weights leave for the others."""
    share = 1.0
    for weight in layout.held_weights:
        share -= weight
    return share


@compiled
def _ones(size: int) -> Array:
    ones = np.empty(size)
    for i in range(size):
        ones[i] = 1.0
    return ones


@inlined
def _copy(source: Array, destination: Array) -> None:
    for i in range(source.size):
        destination.flat[i] = source.flat[i]


@compiled
def _scale_and_delta(layout: Layout, raw: Raw, at: Inputs) -> float:
    """Write Sigma and Delta, and return what `jacobian_slopes` leaves of their log Jacobian."""
    g, p, _ = at.delta.shape
    units = _ones(g * p).reshape(g, p)
    log_jacobians = np.empty(g)
    # With a B of no columns, the total scale is Sigma.
    skew = raw.skew if layout.total_scale else np.empty((g, p, 0))
    add_total_scale(raw.factor, skew, units, at.scale, at.delta, log_jacobians)
    if not layout.total_scale:
        _copy(raw.skew, at.delta)
        return 0.0
    total = 0.0
    for log_jacobian in log_jacobians:
        total += log_jacobian
    return total


@compiled
def _pull_back_scale_and_delta(layout: Layout, raw: Raw, at_bar: Inputs, raw_bar: Raw) -> None:
    g, p, _ = at_bar.delta.shape
    units = _ones(g * p).reshape(g, p)
    skew = raw.skew if layout.total_scale else np.empty((g, p, 0))
    jacobian_bar = _ones(g) if layout.total_scale else np.zeros(g)
    pull_back_total_scale(
        raw.factor, skew, units, at_bar.scale, at_bar.delta, jacobian_bar,
        raw_bar.factor, raw_bar.skew,
    )  # fmt: skip
    if not layout.total_scale:
        _copy(at_bar.delta, raw_bar.skew)


@compiled
def _constrain(layout: Layout, raw: Raw, at: Inputs) -> float:
    """Write the parameters to `at`, which is zero. Return the total scale's log Jacobian."""
    g, p, q = at.delta.shape
    log_jacobian = _scale_and_delta(layout, raw, at)
    total = 0.0
    for k in range(g):
        total += math.exp(raw.logit[k])
    for k in range(g):
        if layout.held_weights[k]:
            at.weights[0, k] = layout.held_weights[k]
        else:
            at.weights[0, k] = _free_share(layout) * math.exp(raw.logit[k]) / total
        at.nu[k] = layout.nu_floor[k] + math.exp(raw.log_nu[k])
        for i in range(p):
            at.mu[0, k, i] = raw.center[k, i]
            for a in range(q):
                at.mu[0, k, i] -= layout.center_shift[k] * at.delta[k, i, a]
    return log_jacobian


@inlined
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by sweeps, and return its log determinant."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        log_determinant += math.log(pivot)
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@compiled
def _scale_prior(scale: Array, psi: Array, count: float, slopes: Array) -> float:
    """Return -(tr(psi Sigma^-1) + count log|Sigma|) / 2, and add its derivatives to `slopes`."""
    p = len(scale)
    precision = scale.copy()
    result = -0.5 * count * _invert(precision)
    ratio = np.zeros((p, p))
    for i in range(p):
        for k in range(p):
            for j in range(p):
                ratio[i, j] += precision[i, k] * psi[k, j]
        result -= 0.5 * ratio[i, i]
        ratio[i, i] -= count
        for k in range(p):
            for j in range(p):
                slopes[i, j] += 0.5 * ratio[i, k] * precision[k, j]
    return result


@inlined
def _delta_prior(delta: Array, precision: Array, slopes: Array) -> float:
    """Return the log density of normal columns, and add its derivatives to `slopes`."""
    p, q = delta.shape
    result = 0.0
    for a in range(q):
        for i in range(p):
            pull = 0.0
            for j in range(p):
                pull += precision[i, j] * delta[j, a]
            result -= 0.5 * pull * delta[i, a]
            slopes[i, a] -= pull
    return result


@inlined
def _weights_term(target: Target, at: Inputs, at_bar: Inputs, raw_bar: Raw) -> float:
    """Return the weights' log prior and log Jacobian, and write the derivatives in the logits."""
    concentration = target.prior.concentration
    weights = at.weights[0]
    result = total = 0.0
    for k in range(len(weights)):
        if not target.layout.held_weights[k]:
            result += concentration[k] * math.log(weights[k])
            raw_bar.logit[k] = concentration[k] + weights[k] * at_bar.weights[0, k]
            total += raw_bar.logit[k]
    for k in range(len(weights)):
        raw_bar.logit[k] -= total * weights[k] / _free_share(target.layout)
    return result


@inlined
def _center_term(target: Target, raw: Raw, at_bar: Inputs, raw_bar: Raw) -> float:
    """Return the centres' log prior, and pass the derivatives in mu on to them and to Delta."""
    g, p, q = at_bar.delta.shape
    result = 0.0
    for k in range(g):
        for i in range(p):
            offset = raw.center[k, i] - target.prior.center_mean[k, i]
            pull = offset * target.prior.center_precision[k, i]
            result -= 0.5 * offset * pull
            raw_bar.center[k, i] = at_bar.mu[0, k, i] - pull
            for a in range(q):
                at_bar.delta[k, i, a] -= target.layout.center_shift[k] * at_bar.mu[0, k, i]
    return result


@inlined
def _nu_term(prior: PriorTerms, raw: Raw, at_bar: Inputs, raw_bar: Raw) -> float:
    """Return the log prior and log Jacobian of nu, and write the derivatives in its log."""
    result = 0.0
    for k in range(len(raw.log_nu)):
        if prior.nu_shape[k] > 0.0:
            excess = math.exp(raw.log_nu[k])
            result += prior.nu_shape[k] * raw.log_nu[k] - prior.nu_rate[k] * excess
            raw_bar.log_nu[k] = prior.nu_shape[k] + (at_bar.nu[k] - prior.nu_rate[k]) * excess
    return result


@separate(TARGET, types.float64[::1], types.float64[::1])
def log_posterior_into(target: Target, position: Array, result: Array) -> None:
    """Write the gradient, and after it the value, which is -inf for invalid parameters."""
    layout, prior, values, known, context = target
    n, p = values.shape
    g = len(layout.nu_floor)
    q = layout.q
    raw = _raw_values(layout, position, p)
    at = _zeros(g, p, q, values)
    value = _constrain(layout, raw, at)
    for j in range(len(position)):
        value += layout.jacobian_slopes[j] * position[j]
        result[j] = layout.jacobian_slopes[j]
    result[-1] = 0.0

    at_bar = _zeros(g, p, q, values[:0])
    has_effects = len(context.origin) > 0
    by_row = with_rows(context, at)
    by_row_bar = with_rows(context, at_bar)
    if has_effects:
        place_rows(context, position, at, by_row)
    rows = np.empty(n)
    evaluate_mixture(by_row, known, rows, _ones(n), by_row_bar)
    if has_effects:
        pull_back_rows(context, position, at, by_row, by_row_bar, at_bar, result)
        value += result[-1]
    for row in range(n):
        value += rows[row]

    table_bar = np.zeros(len(layout.origin))
    raw_bar = _split(table_bar, g, p, q)
    value += _weights_term(target, at, at_bar, raw_bar)
    value += _center_term(target, raw, at_bar, raw_bar)
    value += _nu_term(prior, raw, at_bar, raw_bar)
    for k in range(g):
        value += _scale_prior(at.scale[k], prior.psi[k], prior.scale_count[k], at_bar.scale[k])
        value += _delta_prior(at.delta[k], prior.delta_precision[k], at_bar.delta[k])
    _pull_back_scale_and_delta(layout, raw, at_bar, raw_bar)

    for i in range(len(table_bar)):
        if layout.coordinate[i] >= 0:
            result[layout.coordinate[i]] += layout.unit[i] * table_bar[i]
    result[-1] = value if abs(value) < math.inf else -math.inf


@entry_point
def log_posterior_rows(fields: tuple, positions: Array, results: Array) -> None:
    """Do `log_posterior_into` for each row of `positions` and of `results`."""
    target = as_target(fields)
    for i in range(len(positions)):
        log_posterior_into(target, positions[i], results[i])


@entry_point
def parameter_rows(fields: tuple, positions: Array, stacks: tuple) -> None:
    """Write each position's weights, mu, scale, delta and nu to five stacks of zeros."""
    target = as_target(fields)
    weights, mu, scale, delta, nu = stacks
    for i in range(len(positions)):
        raw = _raw_values(target.layout, positions[i], target.values.shape[1])
        at = Inputs(
            weights=weights[i : i + 1],
            mu=mu[i : i + 1],
            scale=scale[i],
            delta=delta[i],
            nu=nu[i],
            values=target.values,
        )
        _constrain(target.layout, raw, at)
