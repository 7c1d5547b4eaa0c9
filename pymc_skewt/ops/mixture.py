"""The Ops of the mixture model: its likelihood, and the samplers' coordinates.

One node holds the likelihood of any number of patterns of gaps and censored cells, and leaves out
the t-CDFs of pairs of a row and a component that cannot matter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Variable, ancestors, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_skewt import tcdf
from pymc_skewt.density import NEGLIGIBLE, OBSERVED
from pymc_skewt.density.evaluation import label_rows
from pymc_skewt.density.pieces import cut
from pymc_skewt.ops import mixture_kernels, total_scale
from pymc_skewt.ops.base import Array, PullbackOp, ReversibleOp
from pymc_skewt.ops.differences import SMOOTH_STEP, largest, parameter_change, step_for


class MixtureLikelihood(ReversibleOp):
    """The log likelihood of each packed row. `mixture_kernels` describes the inputs."""

    __props__ = ()
    gufunc_signature = (
        "(g),(g,p),(g,p,p),(g,p,q),(g),(v,p,l),(v,l),(m,p),(starts),(pieces),(options)->(v,l)"
    )
    n_moving = 5
    into = staticmethod(mixture_kernels.mixture_into)

    def reverse(self) -> PullbackOp:
        return MixtureLikelihoodPullback(self)

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        weights, _, scale, delta, nu, _, _, codes, *_ = inputs
        weights_dot, mu_dot, *others = tangents
        change = parameter_change(scale, delta, nu, mu_dot[:, None], *others)
        change = np.maximum(change, np.abs(weights_dot) / np.where(weights > 0, weights, 1.0))
        dimension = delta.shape[2] + (codes > OBSERVED).sum(axis=1).max()
        return change.max(keepdims=True) / step_for(dimension)  # every row involves every group


class MixtureLikelihoodPullback(PullbackOp):
    """Its gradient, and then the log likelihoods, which come with it."""

    into = staticmethod(mixture_kernels.mixture_pullback_into)
    by_products = ("(v,l)",)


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


def mixture_log_likelihood(
    value: TensorVariable,
    parameters: Sequence[TensorVariable],
    shape: tuple[int, int, int],
    codes: np.ndarray,
    labels: np.ndarray | None = None,
    method: str = "exact",
    n_points: int | None = None,
    negligible: float = NEGLIGIBLE,
) -> TensorVariable:
    """Return each row's log likelihood, or -inf if a parameter is invalid.

    ``parameters`` are weights, mu, scale, delta and nu, and ``shape`` is that of delta. ``codes``
    says what is known of each cell of ``value``. A labelled row has that component's term alone.
    """
    code, points = tcdf.check_options(method, n_points)
    # Packing the cells' numbers gives the order in which to pack the cells.
    numbers = np.arange(codes.size, dtype=float).reshape(codes.shape)
    pieces = [label_rows(piece, labels) for piece in cut(numbers, codes, shape, points)]
    cells, lane_labels, patterns, _ = map(
        np.concatenate, zip(*(piece.packed for piece in pieces), strict=True)
    )
    starts = np.cumsum([0, *np.concatenate([np.diff(piece.packed.starts) for piece in pieces])])
    firsts = np.cumsum([0, *(len(piece.packed.codes) for piece in pieces)])
    position = np.empty(len(codes), int)
    for piece, first in zip(pieces, firsts, strict=False):
        position[piece.rows] = starts[first] * lane_labels.shape[1] + piece.lanes
    packed = pt.specify_shape(value, codes.shape).ravel()[cells.astype(int)]
    data = lane_labels, patterns, starts, firsts, np.array([code, points, negligible])
    rows = MixtureLikelihood()(*parameters, packed, *(array.astype(float) for array in data))
    return rows.ravel()[position]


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
