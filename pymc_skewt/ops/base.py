"""What the Ops around the compiled kernels have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import Apply
from pytensor.tensor.utils import _parse_gufunc_signature

from pymc_skewt import tcdf
from pymc_skewt.compat import PullbackOp

NO_SECOND_DERIVATIVES = (
    "The multivariate t log-CDF has no second derivatives, so neither have the skew-t densities. "
    "Use a method that needs only gradients (NUTS, ADVI, L-BFGS-B), or difference the gradient."
)


class KernelOp(PullbackOp):
    """An Op on float64 arrays, whose ``gufunc_signature`` gives all their shapes."""

    gufunc_signature: str

    def kernel(self, *arrays: NDArray[np.float64]) -> Sequence[NDArray[np.float64]]:
        """Return the outputs, given C-contiguous, writable inputs."""
        raise NotImplementedError

    def evaluate(self, *inputs: Any) -> Sequence[NDArray[np.float64]]:
        """Return the outputs, given any arrays."""
        return self.kernel(*(tcdf.as_doubles(array) for array in inputs))

    def output_shapes(self, input_shapes: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
        """Return the outputs' shapes. Lengths may be numbers, tensors, or None for unknown."""
        inputs, outputs = _parse_gufunc_signature(self.gufunc_signature)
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

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)
