"""The Ops in PyTensor's JAX back end: callbacks to the kernels, which run on the host."""

from collections.abc import Callable
from typing import Any

import jax
from pytensor.link.jax.dispatch import jax_funcify

from pymc_skewt.ops.base import (
    NO_THIRD_DERIVATIVES,
    Directional,
    KernelOp,
    PullbackOp,
    ReversibleOp,
)
from pymc_skewt.ops.logcdf import MvtLogCDF, value_tangent
from pymc_skewt.ops.quantile import SkewTQuantile


def _callback(op: KernelOp, tangent_rule: Callable) -> Callable:
    """Return a JAX function for ``jit`` and ``vmap``, whose forward derivative is the rule's."""
    op.backend_module = __name__

    def on_host(*inputs: Any) -> tuple[Any, ...]:
        return tuple(result.astype(inputs[0].dtype) for result in op.evaluate(*inputs))

    @jax.custom_jvp
    def call(*inputs: Any) -> Any:
        shapes = op.output_shapes([array.shape for array in inputs])
        types = tuple(jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes)
        return jax.pure_callback(on_host, types, *inputs, vmap_method="sequential")

    call.defjvp(tangent_rule)
    return call


def _refuse(inputs: Any, tangents: Any) -> Any:
    raise NotImplementedError(NO_THIRD_DERIVATIVES)


def _as_pytensor_expects(op: KernelOp, call: Callable) -> Callable:
    """Return a lone output by itself."""
    return call if len(op.shapes()[1]) > 1 else lambda *inputs: call(*inputs)[0]


def _differences(op: KernelOp, inputs: Any, tangents: Any) -> Any:
    return _callback(Directional(op), _refuse)(*inputs, *tangents[: op.n_moving])


@jax_funcify.register(Directional)
def jax_funcify_directional(op: Directional, **kwargs: Any) -> Callable:
    """Return the Op's callback, which has no derivative."""
    return _as_pytensor_expects(op, _callback(op, _refuse))


@jax_funcify.register(MvtLogCDF)
def jax_funcify_logcdf(op: MvtLogCDF, **kwargs: Any) -> Callable:
    """Give the value a derivative in either mode, and the derivatives one in forward mode."""
    if op.derivatives:

        def second(inputs: Any, tangents: Any) -> Any:
            results, (x_dot, scale_dot, nu_dot) = everything(*inputs), tangents
            curved = _differences(op, inputs, (x_dot, (scale_dot + scale_dot.mT) / 2, nu_dot))
            return results, (value_tangent(results[1:], tangents), *curved[1:])

        everything = _callback(op, second)
        return everything

    def first(inputs: Any, tangents: Any) -> Any:
        value, *gradient = jax_funcify_logcdf(op.with_derivatives())(*inputs)
        return (value,), (value_tangent(gradient, tangents),)

    return _as_pytensor_expects(op, _callback(op, first))


@jax_funcify.register(SkewTQuantile)
def jax_funcify_quantile(op: SkewTQuantile, **kwargs: Any) -> Callable:
    """Give the quantile a derivative in either mode, and its slopes one in forward mode."""

    def rule(inputs: Any, tangents: Any) -> Any:
        results = quantile(*inputs)
        change = sum(slope * tangent for slope, tangent in zip(results[1:], tangents, strict=True))
        return results, (change, *_differences(op, inputs, tangents)[1:])

    quantile = _callback(op, rule)
    return quantile


@jax_funcify.register(PullbackOp)
def jax_funcify_pullback(op: PullbackOp, **kwargs: Any) -> Callable:
    """Give a gradient a forward derivative, which is what ``jax.hessian`` asks of it."""

    def rule(inputs: Any, tangents: Any) -> Any:
        linear = backward(*inputs[: op.n_shared], *tangents[op.n_shared :])
        return backward(*inputs), tuple(op.join(_differences(op, inputs, tangents), linear))

    backward = _callback(op, rule)
    return backward


@jax_funcify.register(ReversibleOp)
def jax_funcify_reversible(op: ReversibleOp, **kwargs: Any) -> Callable:
    """Give the Op its reverse-mode derivative."""
    forward: Callable = _callback(
        op, lambda inputs, tangents: (forward(*inputs), _differences(op, inputs, tangents))
    )
    backward = jax_funcify_pullback(op.reverse())

    def pull(inputs: Any, cotangents: Any) -> Any:
        constants = [None] * (len(inputs) - op.n_moving)
        return *backward(*inputs, *cotangents)[: op.n_moving], *constants

    call = jax.custom_vjp(lambda *inputs: forward(*inputs))
    call.defvjp(lambda *inputs: (forward(*inputs), inputs), pull)
    return _as_pytensor_expects(op, call)
