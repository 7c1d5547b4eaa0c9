"""The Op for log T_q, its derivatives, and the rewrite that drops unused derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_skewt import tcdf
from pymc_skewt.ops.arguments import as_scale, as_tensor, common_length, void_if_asymmetric
from pymc_skewt.ops.base import Array, Directional, KernelOp, is_connected, or_zeros
from pymc_skewt.ops.differences import largest, relative_change, step_for, whitener
from pymc_skewt.ops.layout import GroupedLayout

SHAPE_MISMATCH = "mvt_logcdf needs x of shape (..., q) and scale of shape (..., q, q)."


class MvtLogCDF(KernelOp):
    """log T_q for ``s`` groups of ``r`` rows, each group with its own scale and nu.

    The outputs are the value and, with ``derivatives``, each row's derivatives with respect to
    its limits, scale and nu. The gradient is assembled from those, so it needs no second call.
    `mvt_logcdf` is the public face, with broadcasting.
    """

    __props__ = ("method", "n_points", "derivatives", "tol")
    n_moving = 3
    tol = 0.0  # also for an Op that was pickled without one

    def __init__(
        self,
        method: str = "exact",
        n_points: int | None = None,
        derivatives: bool = True,
        tol: float | None = None,
    ) -> None:
        self.kernel_options = tcdf.check_options(method, n_points)
        self.method = method
        self.n_points = n_points
        self.derivatives = derivatives
        self.tol = tcdf.check_tol(tol, method, n_points)
        self.gufunc_signature = "(s,r,q),(s,q,q),(s)->(s,r)" + (
            ",(s,r,q),(s,r,q,q),(s,r)" if derivatives else ""
        )

    def with_derivatives(self, derivatives: bool = True) -> "MvtLogCDF":
        """Return the Op with the same options, and with or without the derivatives."""
        return MvtLogCDF(self.method, self.n_points, derivatives, self.tol or None)

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        x, scale, nu = arrays
        n_groups, n_rows, q = x.shape
        if scale.shape != (n_groups, q, q):
            raise ValueError(f"{SHAPE_MISMATCH} Got {x.shape} and {scale.shape}.")
        tcdf.check_dimension(q)
        group = np.repeat(np.arange(n_groups), n_rows)
        results = tcdf.logcdf_rows(
            x.reshape(-1, q), scale, nu, group, *self.kernel_options, self.derivatives, self.tol
        )
        kept = results if self.derivatives else results[:1]
        return [result.reshape(n_groups, n_rows, *result.shape[1:]) for result in kept]

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        x, scale, nu = inputs
        x_dot, scale_dot, nu_dot = tangents
        white = whitener(scale)
        # A far limit needs a longer step to outgrow rounding, but a normal tail still bends there.
        with np.errstate(all="ignore"):
            reach = np.sqrt(1 + np.abs(x) / np.sqrt(np.diagonal(scale, axis1=1, axis2=2))[:, None])
        changes = (x_dot / reach) @ white.mT, white @ scale_dot @ white.mT
        return largest(*changes, relative_change(nu, nu_dot)) / step_for(x.shape[-1])

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Variable]:
        weight, *others = cotangents
        terms = []
        if is_connected(weight):
            d_x, d_scale, d_nu = self._gradient(inputs, outputs)
            terms.append(
                [weight[..., None] * d_x, weight[..., None, None] * d_scale, weight * d_nu]
            )
        if any(is_connected(other) for other in others):
            terms.append(self._hessian_times(inputs, or_zeros(others, outputs[1:])))
        x_bar, scale_bar, nu_bar = (pt.add(*parts) for parts in zip(*terms, strict=True))
        return [x_bar, scale_bar.sum(axis=1), nu_bar.sum(axis=1)]

    def pushforward(
        self, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]
    ) -> list[Variable]:
        x_dot, scale_dot, nu_dot = or_zeros(tangents, inputs)
        scale_dot = (scale_dot + scale_dot.mT) / 2
        value_dot = value_tangent(self._gradient(inputs, outputs), (x_dot, scale_dot, nu_dot))
        if not self.derivatives:
            return [value_dot]
        return [value_dot, *Directional(self)(*inputs, x_dot, scale_dot, nu_dot)[1:]]

    def _gradient(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> Sequence[Any]:
        return (outputs if self.derivatives else self.with_derivatives()(*inputs))[1:]

    def _hessian_times(self, inputs: Sequence[Any], directions: Sequence[Any]) -> list[Any]:
        """Multiply each row's Hessian by its own direction, for which it becomes a group."""
        x, scale, nu = inputs
        x_dot, scale_dot, nu_dot = directions
        s, r, q = x.shape
        alone = Directional(self)(
            x.reshape((s * r, 1, q)),
            pt.broadcast_to(scale[:, None], (s, r, q, q)).reshape((s * r, q, q)),
            pt.broadcast_to(nu[:, None], (s, r)).ravel(),
            x_dot.reshape((s * r, 1, q)),
            ((scale_dot + scale_dot.mT) / 2).reshape((s * r, q, q)),
            nu_dot.ravel(),
        )
        return [
            pt.specify_shape(product.reshape(direction.shape), direction.type.shape)
            for product, direction in zip(alone[1:], directions, strict=True)
        ]


def value_tangent(gradient: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """Return each row's change in log T, from tensors or from JAX arrays."""
    d_x, d_scale, d_nu = gradient
    x_dot, scale_dot, nu_dot = tangents
    return (
        (d_x * x_dot).sum(axis=-1)
        + (d_scale * scale_dot[:, None]).sum(axis=(-2, -1))
        + d_nu * nu_dot[:, None]
    )


# Not a canonical rewrite: PyMC applies those before it takes the gradient.
@register_specialize
@node_rewriter([MvtLogCDF])
def drop_unused_derivatives(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Any] | None:
    """Take the kernel's cheaper value-only path where nothing reads the derivatives."""
    value, *derivatives = node.outputs
    if not derivatives or any(fgraph.clients[output] for output in derivatives):
        return None
    return {value: node.op.with_derivatives(False)(*node.inputs)}


def grouped_logcdf(
    x: TensorVariable,
    scale: TensorVariable,
    nu: TensorVariable,
    method: str,
    n_points: int | None,
    tol: float | None = None,
) -> TensorVariable:
    """Return log T_q of shape ``(s, r)`` for ``(s, r, q)``, ``(s, q, q)`` and ``(s,)`` inputs."""
    return MvtLogCDF(method, n_points, tol=tol).make_node(x, scale, nu).outputs[0]


def mvt_logcdf(
    x: Any,
    scale: Any,
    nu: Any,
    method: str = "exact",
    n_points: int | None = None,
    tol: float | None = None,
) -> TensorVariable:
    """Log-CDF of the centred multivariate t distribution, symbolic and differentiable twice.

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
        Points of the t-CDF in six or more dimensions. More are slower and more accurate.
    tol : float, optional
        The absolute error asked of the result, in place of ``n_points``. An evaluation gives a
        ``RuntimeWarning`` if a row's estimated error is still larger.

    Returns
    -------
    TensorVariable of shape (...)
        NaN where ``nu <= 0`` or the scale is not symmetric and positive definite.

    Examples
    --------
    >>> import numpy as np
    >>> import pytensor.tensor as pt
    >>> import pymc_skewt as st
    >>> x = pt.vector("x", shape=(2,))
    >>> log_p = st.mvt_logcdf(x, np.eye(2), nu=4.0)
    >>> print(f"{np.exp(log_p.eval({x: np.zeros(2)}, mode='FAST_COMPILE')):.2f}")
    0.25
    """
    x = as_tensor(x, "x", ("q",))
    scale = as_scale(scale)
    nu = as_tensor(nu, "nu")
    q = common_length(x=(x, -1), scale=(scale, -1))
    if q is not None:
        tcdf.check_dimension(q)
    single = "float32" in (x.dtype, pytensor.config.floatX)
    dtype = "float32" if single and "float64" not in (x.dtype, scale.dtype) else "float64"
    # The kernel reads one triangle. Averaging makes the gradient right for every entry alone.
    nu = void_if_asymmetric(nu, scale)
    scale = scale.astype("float64")
    layout = GroupedLayout(x, ((scale + scale.mT) / 2, 2), (nu, 0))
    scale, nu = layout.parameters
    value = grouped_logcdf(layout.vectors, scale, nu, method, n_points, tol)
    return layout.restore(value).astype(dtype)
