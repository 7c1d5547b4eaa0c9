"""The Op for everything in the skew-t density but the t-CDF.

Written out in tensor operations, this and its gradient are hundreds of nodes, which take minutes
to compile for each model.
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType, disconnected_type

from pymc_skewt.ops import split_kernels
from pymc_skewt.ops.base import KernelOp

_PARAMETERS = "(s,r,p),(s,p,p),(s,p,q),(s)"
_OBSERVED = "(s,p)"
_RESULTS = "(s,r),(s,r,q),(s,q,q),(s)"


class SplitDensity(KernelOp):
    """log(2^q t_p), and the limits, scale and degrees of freedom that go into T_q.

    The inputs are ``y - mu``, scale, delta, nu and a mask of the observed coordinates, for ``s``
    groups of ``r`` rows. Invalid parameters make the first and last outputs NaN.
    """

    __props__ = ()
    gufunc_signature = f"{_PARAMETERS},{_OBSERVED}->{_RESULTS}"

    def kernel(self, *arrays: NDArray) -> Sequence[NDArray]:
        return split_kernels.forward(*arrays)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [*[[True] * len(node.outputs)] * (len(node.inputs) - 1), [False] * len(node.outputs)]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        given = [
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return [*SplitDensityPullback()(*inputs, *given), disconnected_type()]


class SplitDensityPullback(KernelOp):
    """The gradient of `SplitDensity`, given its inputs and its outputs' cotangents."""

    __props__ = ()
    gufunc_signature = f"{_PARAMETERS},{_OBSERVED},{_RESULTS}->{_PARAMETERS}"

    def kernel(self, *arrays: NDArray) -> Sequence[NDArray]:
        return split_kernels.backward(*arrays)
