"""The part of the log posterior that covariates and groups add.

Their effects fill a table of their own, in which every entry has a normal prior about zero:

    coef | weight_coef | the groups' logits | their shared shifts | their own shifts

`model.conditional` says how these give each row its weights and locations.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pymc_skewt.compilation.arrays import numba_type
from pymc_skewt.compilation.jit import compiled, inlined, separate
from pymc_skewt.ops.mixture_kernels import INPUTS, Inputs
from pymc_skewt.tcdf.block import VECTOR

Array = np.ndarray


class ContextTerms(NamedTuple):
    """The rows' context and the effects. The first four arrays run along the table, if any."""

    origin: Array  # the effects at position zero
    unit: Array  # how far each moves for one unit of its coordinate
    coordinate: Array  # the number of that coordinate, or -1
    precision: Array  # of the prior
    covariates: Array  # (n, k)
    weight_covariates: Array  # (n, m)
    groups: Array  # (n,), with -1 for none
    n_groups: int


class Table(NamedTuple):
    """The parts of the table of effects, or of the derivatives in it."""

    coef: Array  # (g, p, k)
    weight_coef: Array  # (g, m)
    logits: Array  # (s, g)
    shared: Array  # (s, p)
    own: Array  # (s, g, p)


_INTEGERS = types.int64[::1]
CONTEXT_TERMS = numba_type(ContextTerms, 1, 1, _INTEGERS, 1, 2, 2, _INTEGERS, types.int64)


@compiled
def _split(context: ContextTerms, table: Array, g: int, p: int) -> Table:
    k = context.covariates.shape[1]
    m = context.weight_covariates.shape[1]
    s = context.n_groups
    weight_coef = g * p * k
    logits = weight_coef + g * m
    shared = logits + s * g
    own = shared + s * p
    return Table(
        coef=table[:weight_coef].reshape(g, p, k),
        weight_coef=table[weight_coef:logits].reshape(g, m),
        logits=table[logits:shared].reshape(s, g),
        shared=table[shared:own].reshape(s, p),
        own=table[own:].reshape(s, g, p),
    )


@compiled
def _effects_at(context: ContextTerms, position: Array) -> Array:
    """Return the table of effects."""
    table = np.empty(len(context.origin))
    for i in range(len(table)):
        table[i] = context.origin[i]
        if context.coordinate[i] >= 0:
            table[i] += context.unit[i] * position[context.coordinate[i]]
    return table


@inlined
def _write_locations(context: ContextTerms, effects: Table, common: Array, mu: Array) -> None:
    n, g, p = mu.shape
    for row in range(n):
        group = context.groups[row]
        for k in range(g):
            for i in range(p):
                location = common[0, k, i]
                for j in range(context.covariates.shape[1]):
                    location += effects.coef[k, i, j] * context.covariates[row, j]
                if group >= 0:
                    location += effects.shared[group, i] + effects.own[group, k, i]
                mu[row, k, i] = location


@inlined
def _write_weights(context: ContextTerms, effects: Table, common: Array, weights: Array) -> None:
    n, g = weights.shape
    for row in range(n):
        group = context.groups[row]
        highest = -math.inf
        for k in range(g):
            logit = effects.logits[group, k] if group >= 0 else 0.0
            for j in range(context.weight_covariates.shape[1]):
                logit += effects.weight_coef[k, j] * context.weight_covariates[row, j]
            weights[row, k] = logit
            highest = max(highest, logit)
        total = 0.0
        for k in range(g):
            weights[row, k] = common[0, k] * math.exp(weights[row, k] - highest)
            total += weights[row, k]
        for k in range(g):
            weights[row, k] /= total


@inlined
def _moves_weights(context: ContextTerms) -> bool:
    return context.n_groups > 0 or context.weight_covariates.shape[1] > 0


@inlined
def _moves_locations(context: ContextTerms) -> bool:
    return context.n_groups > 0 or context.covariates.shape[1] > 0


@compiled
def with_rows(context: ContextTerms, common: Inputs) -> Inputs:
    """Return the same arrays, but zeros for each row in place of those that the context moves."""
    _, g, p = common.mu.shape
    n = len(context.groups)
    weights = np.zeros((n, g)) if _moves_weights(context) else common.weights
    mu = np.zeros((n, g, p)) if _moves_locations(context) else common.mu
    return Inputs(weights, mu, common.scale, common.delta, common.nu, common.values)


@separate(CONTEXT_TERMS, VECTOR, INPUTS, INPUTS)
def place_rows(context: ContextTerms, position: Array, common: Inputs, rows: Inputs) -> None:
    """Write the mixture of each row to `rows`, which `with_rows` made."""
    _, g, p = common.mu.shape
    effects = _split(context, _effects_at(context, position), g, p)
    if _moves_weights(context):
        _write_weights(context, effects, common.weights, rows.weights)
    if _moves_locations(context):
        _write_locations(context, effects, common.mu, rows.mu)


@inlined
def _pull_back_locations(context: ContextTerms, mu_bar: Array, bar: Table, common: Array) -> None:
    n, g, p = mu_bar.shape
    for row in range(n):
        group = context.groups[row]
        for k in range(g):
            for i in range(p):
                slope = mu_bar[row, k, i]
                common[0, k, i] += slope
                for j in range(context.covariates.shape[1]):
                    bar.coef[k, i, j] += slope * context.covariates[row, j]
                if group >= 0:
                    bar.shared[group, i] += slope
                    bar.own[group, k, i] += slope


@inlined
def _pull_back_weights(
    context: ContextTerms, weights: Array, weights_bar: Array, bar: Table, log_common: Array
) -> None:
    n, g = weights.shape
    for row in range(n):
        group = context.groups[row]
        for k in range(g):
            # A row's responsibility, less its weight.
            slope = weights[row, k] * (weights_bar[row, k] - 1.0)
            log_common[0, k] += slope
            for j in range(context.weight_covariates.shape[1]):
                bar.weight_coef[k, j] += slope * context.weight_covariates[row, j]
            if group >= 0:
                bar.logits[group, k] += slope


@separate(CONTEXT_TERMS, VECTOR, INPUTS, INPUTS, INPUTS, INPUTS, VECTOR)
def pull_back_rows(
    context: ContextTerms,
    position: Array,
    common: Inputs,
    rows: Inputs,
    rows_bar: Inputs,
    common_bar: Inputs,
    result: Array,
) -> None:
    """Pass the rows' derivatives on to the common parameters and to the effects.

    `result` is the gradient and then the value. It gains the effects' derivatives and log prior.
    """
    _, g, p = common.mu.shape
    table_bar = np.zeros(len(context.origin))
    bar = _split(context, table_bar, g, p)
    if _moves_locations(context):
        _pull_back_locations(context, rows_bar.mu, bar, common_bar.mu)
    if _moves_weights(context):
        _pull_back_weights(context, rows.weights, rows_bar.weights, bar, common_bar.weights)
        for k in range(g):
            common_bar.weights[0, k] /= common.weights[0, k]
    result[-1] += _effects_term(context, _effects_at(context, position), table_bar, result)


@inlined
def _effects_term(context: ContextTerms, table: Array, table_bar: Array, gradient: Array) -> float:
    """Return the effects' log prior, and add all their derivatives to the position's."""
    result = 0.0
    for i in range(len(table)):
        if context.coordinate[i] >= 0:
            pull = context.precision[i] * table[i]
            result -= 0.5 * pull * table[i]
            gradient[context.coordinate[i]] += context.unit[i] * (table_bar[i] - pull)
    return result
