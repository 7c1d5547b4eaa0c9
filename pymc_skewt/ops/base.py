"""What the Ops around the compiled kernels have in common, and their directional derivative."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from types import MappingProxyType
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
    """An Op on float64 arrays, whose ``gufunc_signature`` gives all their shapes."""

    gufunc_signature: str
    #: How many of the inputs, from the first, a `Directional` derivative moves.
    n_moving: int
    #: Output axes that no input has, and the inputs' axes whose lengths add up to each.
    summed_axes: Mapping[str, tuple[str, ...]] = MappingProxyType({})
    #: A compiled function of the inputs and then the outputs, which arrive as zeros.
    into: Any = None
    #: The module of a back end that registers late, and has compiled this Op. It writes its own
    #: name here, and a process that unpickles the Op imports it.
    backend_module: str | None = None

    def kernel(self, *arrays: Array) -> Sequence[Array]:
        """Return the outputs, given C-contiguous, writable inputs."""
        outputs = [np.zeros(shape) for shape in self.output_shapes([a.shape for a in arrays])]
        self.into(*arrays, *outputs)
        return outputs

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        """Return how many differencing steps long the tangents are, along the first axis."""
        raise NotImplementedError

    def evaluate(self, *inputs: Any) -> Sequence[Array]:
        """Return the outputs, given any arrays."""
        return self.kernel(*(tcdf.as_doubles(array) for array in inputs))

    def shapes(self) -> list[list[str]]:
        """Return the signature's entries for the inputs, and for the outputs."""
        return [re.findall(r"\(.*?\)", side) for side in self.gufunc_signature.split("->")]

    def axes(self) -> list[list[list[str]]]:
        """Return the names of each input's axes, and of each output's."""
        return [[shape.strip("()").split(",") for shape in side] for side in self.shapes()]

    def output_shapes(self, input_shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        """Return the outputs' shapes. Lengths may be numbers, tensors, or None for unknown."""
        inputs, outputs = self.axes()
        lengths: dict[str, Any] = {}
        for names, shape in zip(inputs, input_shapes, strict=True):
            if len(names) != len(shape):
                raise TypeError(f"{self} takes inputs of the ranks in {self.gufunc_signature}.")
            lengths |= {n: v for n, v in zip(names, shape, strict=True) if lengths.get(n) is None}
        for name, parts in self.summed_axes.items():
            terms = [lengths[part] for part in parts]
            lengths[name] = None if any(term is None for term in terms) else sum(terms)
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
        if self.backend_module is not None:
            with suppress(ImportError):  # another back end's function may share this Op
                import_module(self.backend_module)


class Directional(KernelOp):
    """The derivative of an Op's outputs along a direction, by differences.

    The inputs are that Op's, and then a tangent for each one that moves.
    """

    __props__ = ("op",)

    def __init__(self, op: KernelOp) -> None:
        self.op = op
        inputs, outputs = op.shapes()
        self.n_inputs, self.summed_axes = len(inputs), dict(op.summed_axes)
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


class ReversibleOp(KernelOp):
    """An Op whose gradient is another kernel, in a `PullbackOp`."""

    #: The positions of inputs, such as codes, that take whole numbers.
    discrete: tuple[int, ...] = ()

    def reverse(self) -> "PullbackOp":
        """Return the Op for the gradient."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i not in self.discrete] * len(node.outputs) for i in range(len(node.inputs))]

    def for_constants(self, inputs: Sequence[Any]) -> list[Any]:
        """Return what stands for the gradients of the inputs that do not move."""
        return [
            disconnected_type() if i in self.discrete else grad_not_implemented(self, i, inputs[i])
            for i in range(self.n_moving, len(inputs))
        ]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        gradients = self.reverse().make_node(*inputs, *or_zeros(cotangents, outputs)).outputs
        return gradients[: self.n_moving] + self.for_constants(inputs)


class PullbackOp(KernelOp):
    """The gradient J' c of a `ReversibleOp`, given its inputs and its outputs' cotangents c."""

    __props__ = ("forward",)
    #: The shapes of further outputs, which only rewrites use.
    by_products: tuple[str, ...] = ()

    def __init__(self, forward: ReversibleOp) -> None:
        inputs, outputs = forward.shapes()
        self.forward, self.n_moving, self.n_shared = forward, forward.n_moving, len(inputs)
        results = [*inputs[: self.n_moving], *self.by_products]
        self.gufunc_signature = f"{','.join(inputs + outputs)}->{','.join(results)}"

    def steps_to_cross(self, inputs: Sequence[Array], tangents: Sequence[Array]) -> Array:
        return self.forward.steps_to_cross(inputs[: self.n_shared], tangents)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return self.forward.connection_pattern(node)

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        if any(map(is_connected, cotangents[self.n_moving :])):
            raise NotImplementedError(f"Differentiate a graph before {self} is rewritten into it.")
        # A Hessian is symmetric, so both gradients are derivatives along the same direction.
        shared, direction = inputs[: self.n_shared], or_zeros(cotangents, outputs)[: self.n_moving]
        return [
            *Directional(self)(*inputs, *direction)[: self.n_moving],
            *self.forward.for_constants(shared),
            *Directional(self.forward).make_node(*shared, *direction).outputs,
        ]

    def pushforward(
        self, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]
    ) -> list[Any]:
        linear = self(*inputs[: self.n_shared], *or_zeros(tangents, inputs)[self.n_shared :])
        return self.join(super().pushforward(inputs, outputs, tangents), linear)

    def join(self, curved: Sequence[Any], linear: Sequence[Any]) -> list[Any]:
        """Add the outputs' tangents from the inputs that move, and from the cotangents."""
        return [part + linear[i] if i < self.n_moving else part for i, part in enumerate(curved)]


def is_connected(derivative: Any) -> bool:
    """Tell whether a tangent or cotangent has a value."""
    return not isinstance(derivative.type, DisconnectedType)


def or_zeros(derivatives: Sequence[Any], like: Sequence[Any]) -> list[Any]:
    """Replace each disconnected tangent or cotangent by zeros."""
    return [
        derivative if is_connected(derivative) else value.zeros_like()
        for derivative, value in zip(derivatives, like, strict=True)
    ]
