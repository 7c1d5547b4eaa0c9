"""The Ops in PyTensor's JAX back end: callbacks to the kernels, which run on the host."""

from collections.abc import Callable
from typing import Any

import jax
from pytensor.link.jax.dispatch import jax_funcify

from pymc_skewt.ops.base import NO_SECOND_DERIVATIVES, KernelOp
from pymc_skewt.ops.logcdf import MvtLogCDF
from pymc_skewt.ops.split import SplitDensity, SplitDensityPullback


@jax_funcify.register(KernelOp)
def callback(op: KernelOp, **kwargs: Any) -> Callable:
    """Return a JAX function that supports ``jit`` and ``vmap``, but has no derivative."""

    def on_host(*inputs: Any) -> tuple[Any, ...]:
        return tuple(result.astype(inputs[0].dtype) for result in op.evaluate(*inputs))

    @jax.custom_jvp
    def call(*inputs: Any) -> Any:
        shapes = op.output_shapes([array.shape for array in inputs])
        types = tuple(jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes)
        return jax.pure_callback(on_host, types, *inputs, vmap_method="sequential")

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)

    return call


@jax_funcify.register(MvtLogCDF)
def jax_funcify_logcdf(op: MvtLogCDF, **kwargs: Any) -> Callable:
    """Give the value its derivative. The outputs that are derivatives have none of their own."""
    with_derivatives = callback(MvtLogCDF(op.method, op.n_points))
    if op.derivatives:
        return with_derivatives
    value_only = callback(op)

    @jax.custom_jvp
    def logcdf(x: Any, scale: Any, nu: Any) -> Any:
        return value_only(x, scale, nu)[0]

    @logcdf.defjvp
    def logcdf_jvp(primals: Any, tangents: Any) -> Any:
        value, d_x, d_scale, d_nu = with_derivatives(*primals)
        x_dot, scale_dot, nu_dot = tangents
        return value, (
            (d_x * x_dot).sum(axis=-1)
            + (d_scale * scale_dot[:, None]).sum(axis=(-2, -1))
            + d_nu * nu_dot[:, None]
        )

    return logcdf


@jax_funcify.register(SplitDensity)
def jax_funcify_split(op: SplitDensity, **kwargs: Any) -> Callable:
    """Give the Op its reverse-mode derivative."""
    forward, backward = callback(op), callback(SplitDensityPullback())
    split = jax.custom_vjp(lambda *inputs: forward(*inputs))
    split.defvjp(
        lambda *inputs: (forward(*inputs), inputs),
        lambda inputs, cotangents: (*backward(*inputs, *cotangents), None),
    )
    return split
