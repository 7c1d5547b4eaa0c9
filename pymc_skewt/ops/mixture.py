"""The Ops of the mixture model: its likelihood, and the samplers' coordinates.

One node holds the likelihood of any number of patterns of gaps and censored cells.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, FunctionGraph, Variable, ancestors, node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_skewt.density import OBSERVED
from pymc_skewt.ops import mixture_kernels, total_scale
from pymc_skewt.ops.base import Array, PullbackOp, ReversibleOp
from pymc_skewt.ops.differences import SMOOTH_STEP, largest, parameter_change, step_for


class MixtureLikelihood(ReversibleOp):
    """The log likelihood of each row. `mixture_kernels` describes the inputs."""

    __props__ = ()
    gufunc_signature = "(m,g),(r,g,p),(g,p,p),(g,p,q),(g),(n,p),(n,p),(n),(g),(options)->(n)"
    n_moving = 6
    discrete = (6, 7, 8)
    into = staticmethod(mixture_kernels.mixture_into)

    def reverse(self) -> PullbackOp:
        return MixtureLikelihoodPullback(self)

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        weights, _, scale, delta, nu, _, codes, *_ = inputs
        weights_dot, mu_dot, scale_dot, delta_dot, nu_dot, values_dot = tangents
        residuals_dot = (values_dot[:, None] - mu_dot).swapaxes(0, 1)
        of_components = parameter_change(
            scale, delta, nu, residuals_dot, scale_dot, delta_dot, nu_dot
        )
        of_weights = np.abs(weights_dot) / np.where(weights > 0, weights, 1.0)
        dimension = delta.shape[2] + (codes > OBSERVED).sum(axis=1).max(initial=0)
        # Every row involves every component, so they all take one step.
        return np.array([max(of_components.max(), of_weights.max()) / step_for(dimension)])


class MixtureLikelihoodPullback(PullbackOp):
    """Its gradient, and then the log likelihoods, which come with it."""

    into = staticmethod(mixture_kernels.mixture_pullback_into)
    by_products = ("(n)",)


@register_specialize
@node_rewriter([MixtureLikelihoodPullback])
def share_one_pass(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Take the log likelihoods from the gradient's pass over the rows, unless it needs them."""
    *shared, cotangent = node.inputs
    for other, _ in fgraph.clients[shared[0]]:
        same = isinstance(other.op, MixtureLikelihood) and other.inputs == shared
        if same and other.outputs[0] not in ancestors([cotangent]):
            return {other.outputs[0]: node.outputs[-1]}
    return None


class TotalScale(ReversibleOp):
    """Sigma, Delta and the log Jacobian, from the coordinates and units of `total_scale`."""

    __props__ = ()
    gufunc_signature = "(g,t),(g,p,q),(g,p)->(g,p,p),(g,p,q),(g)"
    n_moving = 2
    into = staticmethod(total_scale.total_scale_into)

    def reverse(self) -> PullbackOp:
        return TotalScalePullback(self)

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Any]) -> Array:
        return largest(*tangents) / SMOOTH_STEP


class TotalScalePullback(PullbackOp):
    """Its gradient."""

    into = staticmethod(total_scale.total_scale_pullback_into)
