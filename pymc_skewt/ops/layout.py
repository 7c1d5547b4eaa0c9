"""Arrange broadcast batch dimensions as groups of rows that share their parameters."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


class GroupedLayout:
    """A view of a batch as ``(groups, rows)``.

    An axis along which any parameter varies indexes groups, and every other axis indexes rows.
    The ``(n, g)`` batch of a mixture thus becomes ``g`` groups of ``n`` rows, and whatever
    depends on the parameters alone is computed ``g`` times.

    Parameters
    ----------
    vectors : tensor of shape (..., k)
    *parameters : pairs of a tensor and its number of core dimensions
    """

    def __init__(self, vectors: TensorVariable, *parameters: tuple[TensorVariable, int]) -> None:
        operands = [(vectors, 1), *parameters]
        self._ndim = max(tensor.ndim - core for tensor, core in operands)
        padded = [pt.atleast_Nd(tensor, n=self._ndim + core) for tensor, core in operands]
        self._lengths = [_broadcast_length(padded, axis) for axis in range(self._ndim)]
        self._group_axes = [
            axis
            for axis in range(self._ndim)
            if not all(tensor.type.broadcastable[axis] for tensor in padded[1:])
        ]
        self._row_axes = [axis for axis in range(self._ndim) if axis not in self._group_axes]
        self.vectors = self._flatten(padded[0], self._group_axes, self._row_axes)
        self.parameters = [self._flatten(tensor, self._group_axes) for tensor in padded[1:]]

    def restore(self, values: TensorVariable) -> TensorVariable:
        """Give values of shape ``(groups, rows)`` the batch's own shape."""
        order = self._group_axes + self._row_axes
        merged = self._group_axes, self._row_axes
        if all(len(axes) <= 1 for axes in merged):
            values = values.dimshuffle([i for i, axes in enumerate(merged) if axes])
        else:
            values = values.reshape([self._lengths[axis] for axis in order])
        return values.dimshuffle(np.argsort(order).tolist())

    def _flatten(self, tensor: TensorVariable, *merged: Sequence[int]) -> TensorVariable:
        """Merge each list of batch axes into one, and drop the other batch axes."""
        kept = [axis for axes in merged for axis in axes]
        core_axes = range(self._ndim, tensor.ndim)
        core_shape = [length_of(tensor, axis) for axis in core_axes]
        result = tensor.dimshuffle([*kept, *core_axes])
        if any(tensor.type.broadcastable[axis] for axis in kept):
            result = pt.broadcast_to(result, [*(self._lengths[a] for a in kept), *core_shape])
        if all(len(axes) <= 1 for axes in merged):
            return pt.expand_dims(result, [i for i, axes in enumerate(merged) if not axes])
        # A reshape alone would not notice lengths that disagree at run time.
        result = pt.specify_shape(result, [*(self._lengths[a] for a in kept), *core_shape])
        lengths = [prod(self._lengths[axis] for axis in axes) for axes in merged]
        return result.reshape([*lengths, *core_shape])


def length_of(tensor: TensorVariable, axis: int) -> int | TensorVariable:
    """Return an axis's length, as a plain number where the type fixes it."""
    static = tensor.type.shape[axis]
    return tensor.shape[axis] if static is None else static


def matrix_product(left: TensorVariable, right: TensorVariable) -> TensorVariable:
    """Multiply small matrices without BLAS, whose bindings take ten seconds to compile."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def _broadcast_length(tensors: Sequence[TensorVariable], axis: int) -> int | TensorVariable:
    varying = [tensor for tensor in tensors if not tensor.type.broadcastable[axis]]
    known = sorted({tensor.type.shape[axis] for tensor in varying} - {None})
    if len(known) > 1:
        shapes = ", ".join(str(tensor.type.shape) for tensor in tensors)
        raise ValueError(f"The batch dimensions of these shapes do not broadcast: {shapes}.")
    if known or not varying:
        return known[0] if known else 1
    lengths = [(tensor.shape[axis],) for tensor in varying]
    return pt.broadcast_shape(*lengths, arrays_are_shapes=True)[0]
