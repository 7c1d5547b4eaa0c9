"""Differences along a direction, with a step that suits each group's own units.

    f'(x) u = (8 (f(x + h u) - f(x - h u)) - (f(x + 2 h u) - f(x - 2 h u))) / (12 h) + O(h^4)

Applied to an exact gradient, this gives a row of the Hessian.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_skewt.tcdf import MAX_QUADRATURE_DIM

Array = NDArray[np.float64]

# As a share of the distance over which a function changes. The rule's own error, step^4, then
# matches the noise of a gradient that is good to 1e-13, divided by the step.
SMOOTH_STEP = 2e-3
# The same for a lattice rule, whose gradient is good to about 1e-3 and has jumps of that size.
ROUGH_STEP = 0.1
_RULE = ((1, 8 / 12), (2, -1 / 12))


def step_for(dimension: int) -> float:
    """Return the step for a t-CDF of this dimension."""
    return SMOOTH_STEP if dimension <= MAX_QUADRATURE_DIM else ROUGH_STEP


def directional_derivative(
    function: Callable[..., Sequence[Array]],
    inputs: Sequence[Array],
    tangents: Sequence[Array],
    steps_to_cross: Array,
) -> list[Array]:
    """Differentiate ``function`` as its first inputs move along ``tangents``, group by group."""
    lengths = np.where(steps_to_cross > 0, steps_to_cross, 1.0)

    def by_group(array: Array) -> Array:
        return lengths.reshape(-1, *[1] * (array.ndim - 1))

    def moved(multiple: int) -> Sequence[Array]:
        shifted = [x + multiple * (u / by_group(u)) for x, u in zip(inputs, tangents, strict=False)]
        return function(*shifted, *inputs[len(tangents) :])

    terms = []
    for multiple, weight in _RULE:
        pairs = zip(moved(multiple), moved(-multiple), strict=True)
        # A result that stays infinite has not moved.
        terms.append(
            [weight * np.subtract(a, b, out=np.zeros(a.shape), where=a != b) for a, b in pairs]
        )
    return [(near + far) * by_group(near) for near, far in zip(*terms, strict=True)]


def whitener(scale: Array) -> Array:
    """Return W with ``W scale W' = I``, for a stack of matrices. Invalid ones get a finite W."""
    variances = np.diagonal(scale, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, 1.0))
    correlation = np.clip(np.nan_to_num(scale / sd[..., :, None] / sd[..., None, :]), -1, 1)
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(values, np.finfo(float).eps))
    return vectors.mT / roots[..., :, None] / sd[..., None, :]


def largest(*changes: Array) -> Array:
    """Return the largest finite entry, in size, that any of the arrays has in each group."""
    sizes = [
        np.abs(c).max(axis=tuple(range(1, c.ndim)), initial=0.0, where=np.isfinite(c))
        for c in changes
    ]
    return np.max(sizes, axis=0)


def relative_change(nu: Array, tangent: Array) -> Array:
    """Return the change in log(nu), or zero where nu is invalid."""
    return np.divide(tangent, nu, out=np.zeros(nu.shape), where=nu > 0)


def parameter_change(scale: Array, delta: Array, nu: Array, *tangents: Array) -> Array:
    """Measure tangents of residuals, scale, delta and nu in each group's own units."""
    y_dot, scale_dot, delta_dot, nu_dot = tangents
    inner, outer = whitener(scale), whitener(scale + delta @ delta.mT)
    changes = y_dot @ outer.mT, inner @ scale_dot @ inner.mT, outer @ delta_dot
    return largest(*changes, relative_change(nu, nu_dot))
