"""`density`'s split for groups of rows that may lack coordinates, and its reverse-mode derivative.

The notation is that of `pymc_skewt.density`, with e = 1 / nu, d = z' z and a bar for a cotangent.
Each row has the cotangents w (of log t_p) and x_bar; G is that of Lambda. Then

    d_bar = -(w (1 + e p) + e x_bar' x) / (2 (1 + e d)),      v = sqrt(s) B x_bar,
    y_bar = L^-T (2 d_bar z + v),      H = -sum(w I / 2 + d_bar z z' + (v z' + z v') / 2),
    Sigma_bar = L^-T (H + B G B') L^-1,
    Delta_bar = L^-T (2 H B + sum(sqrt(s) z x_bar') - 2 B G Lambda).
"""

import math
from typing import Any

import numpy as np

from pymc_skewt.density import log_constant, split_kernel
from pymc_skewt.tcdf.jit import compiled, entry_point

Array = np.ndarray


@compiled
def _is_positive_definite(matrix: Array) -> bool:
    rest = matrix.copy()
    for k in range(len(rest)):
        if not 0.0 < rest[k, k] < math.inf:
            return False
        for i in range(k + 1, len(rest)):
            for j in range(k + 1, i + 1):
                rest[i, j] -= rest[i, k] / rest[k, k] * rest[j, k]
    return True


@compiled
def _marginal_terms(y: Array, scale: Array, delta: Array, nu: float, observed: Array) -> Any:
    """Return one group's observed coordinates, whether it is valid, and the terms over those."""
    kept, p = np.empty(len(observed), np.int64), 0
    for i in range(len(observed)):
        kept[p] = i
        p += observed[i] != 0.0
    rows, q = len(y), delta.shape[1]
    sub_y, sub_scale, sub_delta = np.empty((rows, p)), np.empty((1, p, p)), np.empty((1, p, q))
    for i in range(p):
        for row in range(rows):
            sub_y[row, i] = y[row, kept[i]]
        for j in range(p):
            sub_scale[0, i, j] = 0.5 * (scale[kept[i], kept[j]] + scale[kept[j], kept[i]])
        for a in range(q):
            sub_delta[0, i, a] = delta[kept[i], a]
    valid = nu > 0.0 and _is_positive_definite(sub_scale[0])
    sub_nu = np.full(1, nu if valid else math.nan)
    return kept[:p], valid, split_kernel(sub_y, np.zeros((1, p)), sub_scale, sub_delta, sub_nu)


@compiled
def _check_shapes(y: Array, scale: Array, delta: Array, nu: Array, observed: Array) -> None:
    groups, _, p = y.shape
    if scale.shape != (groups, p, p) or delta.shape[:2] != (groups, p) or len(nu) != groups:
        raise ValueError("value and mu need shape (..., p), scale (..., p, p), delta (..., p, q).")
    if observed.shape != (groups, p):
        raise ValueError("observed needs shape (..., p).")


@entry_point
def forward(y: Array, scale: Array, delta: Array, nu: Array, observed: Array) -> Any:
    """Return log(2^q t_p), x, Lambda and m. The first and last are NaN for invalid parameters."""
    _check_shapes(y, scale, delta, nu, observed)
    (groups, rows, _), q = y.shape, delta.shape[2]
    log_symmetric, limits = np.empty((groups, rows)), np.empty((groups, rows, q))
    conditional, dof = np.empty((groups, q, q)), np.empty(groups)
    for k in range(groups):
        _, valid, terms = _marginal_terms(y[k], scale[k], delta[k], nu[k], observed[k])
        dof[k] = terms.dof[0] if valid else math.nan
        for row in range(rows):
            log_symmetric[k, row] = terms.log_symmetric[0, row] if valid else math.nan
            for a in range(q):
                limits[k, row, a] = terms.limits[row, a]
        for a in range(q):
            for b in range(q):
                conditional[k, a, b] = terms.conditional[0, a, b]
    return log_symmetric, limits, conditional, dof


@compiled
def _product(left: Array, right: Array) -> Array:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result


@compiled
def _pull_rows(terms: Any, nu: float, w: Array, x_bar: Array, kept: Array, y_bar: Array) -> Any:
    """Fill in y_bar, and return H, sum(sqrt(s) z x_bar') and the rows' part of nu_bar."""
    whitener, skew, z = terms.whitener[0], terms.skew[0], terms.residuals[0]
    (p, q), e = skew.shape, 1.0 / nu
    curvature, cross, half_v = np.zeros((p, p)), np.zeros((p, q)), np.empty(p)
    slope, nu_bar = log_constant(nu, p)[1], 0.0
    for row in range(len(w)):
        d, along = terms.distances[0, row], 0.0
        for a in range(q):
            along += x_bar[row, a] * terms.limits[row, a]
        shrink = 1.0 / (1.0 + e * d)
        s = (1.0 + e * p) * shrink
        root, d_bar = math.sqrt(s), -0.5 * (w[row] * s + e * along * shrink)
        nu_bar += w[row] * (slope + 0.5 * (s * e * d - math.log1p(e * d)))
        nu_bar += 0.5 * along * e * e * (d - p) * shrink / (1.0 + e * p)
        for i in range(p):
            v = 0.0
            for a in range(q):
                v += root * skew[i, a] * x_bar[row, a]
                cross[i, a] += root * z[i, row] * x_bar[row, a]
            half_v[i] = 0.5 * v
            curvature[i, i] -= 0.5 * w[row]
            pull = d_bar * z[i, row] + half_v[i]
            for j in range(i + 1):
                y_bar[row, kept[j]] += 2.0 * pull * whitener[i, j]
                curvature[i, j] -= pull * z[j, row] + z[i, row] * half_v[j]
    for i in range(p):
        for j in range(i):
            curvature[j, i] = curvature[i, j]
    return curvature, cross, nu_bar


@entry_point
def backward(
    y: Array,
    scale: Array,
    delta: Array,
    nu: Array,
    observed: Array,
    w: Array,
    x_bar: Array,
    conditional_bar: Array,
    dof_bar: Array,
) -> Any:
    """Return the cotangents of y, scale, delta and nu, given those of `forward`'s results."""
    _check_shapes(y, scale, delta, nu, observed)
    groups, rows, q = len(y), y.shape[1], delta.shape[2]
    if x_bar.shape != (groups, rows, q) or conditional_bar.shape != (groups, q, q):
        raise ValueError("the cotangents do not have the shapes of the results")
    if w.shape != (groups, rows) or len(dof_bar) != groups:
        raise ValueError("the cotangents do not have the shapes of the results")
    y_bar, scale_bar, delta_bar = np.zeros(y.shape), np.zeros(scale.shape), np.zeros(delta.shape)
    nu_bar, symmetric = dof_bar.copy(), np.empty((q, q))
    for k in range(groups):
        kept, valid, terms = _marginal_terms(y[k], scale[k], delta[k], nu[k], observed[k])
        if not valid:
            continue
        curvature, cross, from_rows = _pull_rows(terms, nu[k], w[k], x_bar[k], kept, y_bar[k])
        nu_bar[k] += from_rows
        for a in range(q):
            for b in range(q):
                symmetric[a, b] = 0.5 * (conditional_bar[k, a, b] + conditional_bar[k, b, a])
        whitener, skew = terms.whitener[0], terms.skew[0]
        pushed, unwhiten = _product(skew, symmetric), whitener.T.copy()
        gain, loss = _product(curvature, skew), _product(pushed, terms.conditional[0])
        for i in range(len(kept)):
            for a in range(q):
                cross[i, a] += 2.0 * (gain[i, a] - loss[i, a])
                for j in range(len(kept)):
                    curvature[i, j] += pushed[i, a] * skew[j, a]
        of_scale = _product(unwhiten, _product(curvature, whitener))
        of_delta = _product(unwhiten, cross)
        for i in range(len(kept)):
            for j in range(len(kept)):
                scale_bar[k, kept[i], kept[j]] = of_scale[i, j]
            for a in range(q):
                delta_bar[k, kept[i], a] = of_delta[i, a]
    return y_bar, scale_bar, delta_bar, nu_bar
