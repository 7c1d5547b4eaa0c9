"""What the Ops around the compiled kernels have in common, and their directional derivative."""

import re
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply

from pymc_skewt import tcdf
from pymc_skewt.compat import DifferentiableOp
from pymc_skewt.ops.differences import directional_derivative

Array = NDArray[np.float64]

NO_THIRD_DERIVATIVES = "The skew-t densities and the t log-CDF have two derivatives, and no third."


class KernelOp(DifferentiableOp):
    """An Op on float64 arrays, whose ``gufunc_signature`` gives all their shapes.

    The first axis of each array counts independent groups.
    """

    gufunc_signature: str
    #: How many of the inputs, from the first, a `Directional` derivative moves.
    n_moving: int
    #: Set by the JAX back end, so that a process that unpickles this Op loads that back end.
    compiled_for_jax = False

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        """Return the outputs, given C-contiguous, writable inputs."""
        raise NotImplementedError

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        """Return, for each group, how many differencing steps the tangents are long."""
        raise NotImplementedError

    def evaluate(self, *inputs: Any) -> Sequence[Array]:
        """Return the outputs, given any arrays."""
        return self.kernel(*(tcdf.as_doubles(array) for array in inputs))

    def axes(self) -> list[list[list[str]]]:
        """Return the names of each input's axes, and of each output's."""
        sides = self.gufunc_signature.split("->")
        return [[names.split(",") for names in re.findall(r"\((.*?)\)", side)] for side in sides]

    def output_shapes(self, input_shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        """Return the outputs' shapes. Lengths may be numbers, tensors, or None for unknown."""
        inputs, outputs = self.axes()
        lengths: dict[str, Any] = {}
        for names, shape in zip(inputs, input_shapes, strict=True):
            if len(names) != len(shape):
                raise TypeError(f"{self} takes inputs of the ranks in {self.gufunc_signature}.")
            lengths |= {n: v for n, v in zip(names, shape, strict=True) if lengths.get(n) is None}
        return [tuple(lengths[name] for name in names) for names in outputs]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shapes = self.output_shapes([tensor.type.shape for tensor in tensors])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        # What precedes the input shapes differs between versions of PyTensor.
        return self.output_shapes(args[-1])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        for cell, result in zip(output_storage, self.evaluate(*inputs), strict=True):
            cell[0] = result

    def pushforward(
        self, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]
    ) -> list[Any]:
        moving = or_zeros(tangents, inputs)[: self.n_moving]
        return Directional(self).make_node(*inputs, *moving).outputs

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self.compiled_for_jax:
            with suppress(ImportError):  # another back end's function may share this Op
                import_module("pymc_skewt.ops.jax_backend")


class Directional(KernelOp):
    """The derivative of an Op's outputs along a direction, by differences.

    The inputs are that Op's, and then a tangent for each one that moves.
    """

    __props__ = ("op",)

    def __init__(self, op: KernelOp) -> None:
        self.op = op
        inputs, outputs = ([f"({','.join(names)})" for names in side] for side in op.axes())
        self.n_inputs = len(inputs)
        self.gufunc_signature = f"{','.join(inputs + inputs[: op.n_moving])}->{','.join(outputs)}"

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        inputs, tangents = arrays[: self.n_inputs], arrays[self.n_inputs :]
        lengths = self.op.steps_to_cross(inputs, tangents)
        return directional_derivative(self.op.evaluate, inputs, tangents, lengths)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        # It is linear in the tangents, and forward mode over a gradient asks for no more.
        point = inputs[: self.n_inputs]
        results = self.op.make_node(*point).outputs
        linear = self.op.pullback(point, results, cotangents)[: self.op.n_moving]
        refused = [
            grad_not_implemented(self, position, value, NO_THIRD_DERIVATIVES)
            for position, value in enumerate(point)
        ]
        return refused + linear

    def pushforward(self, *arguments: Any) -> list[Any]:
        raise NotImplementedError(NO_THIRD_DERIVATIVES)


def is_connected(derivative: Any) -> bool:
    """Tell whether a tangent or cotangent has a value."""
    return not isinstance(derivative.type, DisconnectedType)


def or_zeros(derivatives: Sequence[Any], like: Sequence[Any]) -> list[Any]:
    """Replace each disconnected tangent or cotangent by zeros."""
    return [
        derivative if is_connected(derivative) else value.zeros_like()
        for derivative, value in zip(derivatives, like, strict=True)
    ]


def disconnected(count: int) -> list[Any]:
    """Return the gradients of inputs that have none."""
    return [disconnected_type() for _ in range(count)]
