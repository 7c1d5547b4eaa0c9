"""The Op for everything in the skew-t density but the t-CDF.

Written out in tensor operations, this and its gradient are hundreds of nodes, which take minutes
to compile for each model.
"""

from collections.abc import Sequence

from pymc_skewt.ops import split_kernels
from pymc_skewt.ops.base import Array, PullbackOp, ReversibleOp
from pymc_skewt.ops.differences import SMOOTH_STEP, parameter_change


class SplitDensity(ReversibleOp):
    """log(2^q t), and the limits, scale and degrees of freedom that go into the t-CDF.

    The inputs are ``y - mu``, scale, delta, nu and the cells' codes, for ``s`` groups of ``r``
    rows. Either every cell is ``censored``, or none is. Invalid parameters make the first and last
    outputs NaN.
    """

    __props__ = ("censored",)
    gufunc_signature = "(s,r,p),(s,p,p),(s,p,q),(s),(s,p)->(s,r),(s,r,t),(s,t,t),(s)"
    n_moving = 4
    discrete = (4,)
    into = staticmethod(split_kernels.forward_into)

    def __init__(self, censored: bool = False) -> None:
        self.censored = censored
        self.summed_axes = {"t": ("p", "q") if censored else ("q",)}

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        return split_kernels.forward(*arrays)

    def reverse(self) -> PullbackOp:
        return SplitDensityPullback(self)

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        _, scale, delta, nu, _ = inputs
        return parameter_change(scale, delta, nu, *tangents) / SMOOTH_STEP


class SplitDensityPullback(PullbackOp):
    """Its gradient."""

    into = staticmethod(split_kernels.backward_into)

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        return split_kernels.backward(*arrays)
