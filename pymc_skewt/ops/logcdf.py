"""The Op for log T_q, its gradient, and the rewrite that drops unused derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_skewt import tcdf
from pymc_skewt.ops.arguments import as_scale, as_tensor, common_length
from pymc_skewt.ops.base import NO_SECOND_DERIVATIVES, KernelOp
from pymc_skewt.ops.layout import GroupedLayout

SHAPE_MISMATCH = "mvt_logcdf needs x of shape (..., q) and scale of shape (..., q, q)."


class MvtLogCDF(KernelOp):
    """log T_q for ``s`` groups of ``r`` rows, each group with its own scale and nu.

    The outputs are the value and, with ``derivatives``, each row's derivatives with respect to
    its limits, scale and nu. The gradient is assembled from those, so it needs no second call.
    `mvt_logcdf` is the public face, with broadcasting.
    """

    __props__ = ("method", "n_points", "derivatives")

    def __init__(
        self, method: str = "exact", n_points: int | None = None, derivatives: bool = True
    ) -> None:
        self.kernel_options = tcdf.check_options(method, n_points)
        self.method = method
        self.n_points = n_points
        self.derivatives = derivatives
        self.gufunc_signature = "(s,r,q),(s,q,q),(s)->(s,r)" + (
            ",(s,r,q),(s,r,q,q),(s,r)" if derivatives else ""
        )

    def kernel(self, *arrays: NDArray) -> Sequence[NDArray]:
        x, scale, nu = arrays
        n_groups, n_rows, q = x.shape
        if scale.shape != (n_groups, q, q):
            raise ValueError(f"{SHAPE_MISMATCH} Got {x.shape} and {scale.shape}.")
        tcdf.check_dimension(q)
        group = np.repeat(np.arange(n_groups), n_rows)
        results = tcdf.logcdf_rows(
            x.reshape(-1, q), scale, nu, group, *self.kernel_options, self.derivatives
        )
        kept = results if self.derivatives else results[:1]
        return [result.reshape(n_groups, n_rows, *result.shape[1:]) for result in kept]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        weight, *others = cotangents
        if not all(isinstance(other.type, DisconnectedType) for other in others):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        if not self.derivatives:
            outputs = MvtLogCDF(self.method, self.n_points).make_node(*inputs).outputs
        _, d_x, d_scale, d_nu = outputs
        return [
            weight[..., None] * d_x,
            (weight[..., None, None] * d_scale).sum(axis=1),
            (weight * d_nu).sum(axis=1),
        ]


# Not a canonical rewrite: PyMC applies those before it takes the gradient.
@register_specialize
@node_rewriter([MvtLogCDF])
def drop_unused_derivatives(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Any] | None:
    """Take the kernel's cheaper value-only path where nothing reads the derivatives."""
    value, *derivatives = node.outputs
    if not derivatives or any(fgraph.clients[output] for output in derivatives):
        return None
    return {value: MvtLogCDF(node.op.method, node.op.n_points, derivatives=False)(*node.inputs)}


def grouped_logcdf(
    x: TensorVariable, scale: TensorVariable, nu: TensorVariable, method: str, n_points: int | None
) -> TensorVariable:
    """Return log T_q of shape ``(s, r)`` for ``(s, r, q)``, ``(s, q, q)`` and ``(s,)`` inputs."""
    return MvtLogCDF(method, n_points).make_node(x, scale, nu).outputs[0]


def mvt_logcdf(
    x: Any, scale: Any, nu: Any, method: str = "exact", n_points: int | None = None
) -> TensorVariable:
    """Log-CDF of the centred multivariate t distribution, symbolic and differentiable once.

    Batch dimensions broadcast. Rows that share a scale and nu share the kernel's set-up, so leave
    those two unexpanded.

    Parameters
    ----------
    x : tensor_like of shape (..., q)
        Upper limits, which may be infinite. ``q`` is at most 32.
    scale : tensor_like of shape (..., q, q)
        Symmetric scale matrices.
    nu : tensor_like of shape (...)
        Degrees of freedom; ``np.inf`` gives the normal.
    method : {"exact", "sequential"}
        ``"sequential"`` is Kim's (2020) approximation: quicker for large ``q``, but biased.
    n_points : int, optional
        Lattice points for ``q >= 4``. More are slower and more accurate.

    Returns
    -------
    TensorVariable of shape (...)
        NaN where ``nu <= 0`` or the scale is not positive definite.
    """
    x, scale, nu = as_tensor(x, "x", ("q",)), as_scale(scale), as_tensor(nu, "nu")
    q = common_length(x=(x, -1), scale=(scale, -1))
    if q is not None:
        tcdf.check_dimension(q)
    single = "float32" in (x.dtype, pytensor.config.floatX)
    dtype = "float32" if single and "float64" not in (x.dtype, scale.dtype) else "float64"
    # The kernel reads one triangle. Averaging makes the gradient right for every entry alone.
    scale = scale.astype("float64")
    layout = GroupedLayout(x, ((scale + scale.mT) / 2, 2), (nu, 0))
    scale, nu = layout.parameters
    value = grouped_logcdf(layout.vectors, scale, nu, method, n_points)
    return layout.restore(value).astype(dtype)
