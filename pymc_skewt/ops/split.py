"""The Op for everything in the skew-t density but the t-CDF.

Written out in tensor operations, this and its gradient are hundreds of nodes, which take minutes
to compile for each model.
"""

from collections.abc import Sequence
from typing import Any

from pymc_skewt.ops import split_kernels
from pymc_skewt.ops.base import Array, Directional, KernelOp, disconnected, or_zeros
from pymc_skewt.ops.differences import SMOOTH_STEP, largest, relative_change, whitener

_PARAMETERS = "(s,r,p),(s,p,p),(s,p,q),(s)"
_OBSERVED = "(s,p)"
_RESULTS = "(s,r),(s,r,q),(s,q,q),(s)"


class _SplitOp(KernelOp):
    """An Op whose inputs begin with ``y - mu``, scale, delta, nu and the mask."""

    __props__ = ()
    n_moving = 4
    n_shared = 5

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        _, scale, delta, nu = inputs[: self.n_moving]
        y_dot, scale_dot, delta_dot, nu_dot = tangents
        inner, outer = whitener(scale), whitener(scale + delta @ delta.mT)
        changes = y_dot @ outer.mT, inner @ scale_dot @ inner.mT, outer @ delta_dot
        return largest(*changes, relative_change(nu, nu_dot)) / SMOOTH_STEP

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        masks = range(self.n_moving, self.n_shared)
        return [[position not in masks] * len(node.outputs) for position in range(len(node.inputs))]


class SplitDensity(_SplitOp):
    """log(2^q t_p), and the limits, scale and degrees of freedom that go into T_q.

    The inputs are ``y - mu``, scale, delta, nu and a mask of the observed coordinates, for ``s``
    groups of ``r`` rows. Invalid parameters make the first and last outputs NaN.
    """

    gufunc_signature = f"{_PARAMETERS},{_OBSERVED}->{_RESULTS}"

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        return split_kernels.forward(*arrays)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        gradients = SplitDensityPullback()(*inputs, *or_zeros(cotangents, outputs))
        return [*gradients, *disconnected(self.n_shared - self.n_moving)]


class SplitDensityPullback(_SplitOp):
    """The gradient of `SplitDensity`, given its inputs and its outputs' cotangents."""

    gufunc_signature = f"{_PARAMETERS},{_OBSERVED},{_RESULTS}->{_PARAMETERS}"

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        return split_kernels.backward(*arrays)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        # This is J' c. A Hessian is symmetric, so both of its gradients are directional ones.
        direction = or_zeros(cotangents, outputs)
        return [
            *Directional(self)(*inputs, *direction),
            *disconnected(self.n_shared - self.n_moving),
            *Directional(SplitDensity())(*inputs[: self.n_shared], *direction),
        ]

    def pushforward(
        self, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]
    ) -> list[Any]:
        linear = self(*inputs[: self.n_shared], *or_zeros(tangents, inputs)[self.n_shared :])
        curved = super().pushforward(inputs, outputs, tangents)
        return [first + second for first, second in zip(linear, curved, strict=True)]
