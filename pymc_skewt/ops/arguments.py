"""Checks on tensor arguments, made as the graph is built where their values are known."""

from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_skewt.ops.layout import matrix_product

# Relative to the diagonal. Rounding, even in float32, leaves less asymmetry than this.
SYMMETRY_TOLERANCE = 1e-5
# The same for a matrix that is computed, which numerical differentiation moves an entry at a time.
COMPUTED_SYMMETRY_TOLERANCE = 1e-3
#: The dimension that stands for each axis of a parameter, in a variable that names its dimensions.
DIM_NAMES = {"g": "component", "p": "feature", "q": "skew"}


def without_dims(value: Any, core: tuple[str, ...] = ()) -> Any:
    """Return a ``pymc.dims`` variable as a tensor, and anything else as it is.

    A dimension that is named as in `DIM_NAMES` moves to its place among the last axes, `core`.
    The other dimensions keep their order.
    """
    dims = getattr(value.type, "dims", None) if isinstance(value, Variable) else None
    if dims is None:
        return value
    if core == ("p", "p"):  # a matrix's second dimension has a name of the user's choice
        named = [dim for dim in dims if dim == DIM_NAMES["g"]]
        others = [dim for dim in dims if dim not in named]
        return value.transpose(*others[:-2], *named, *others[-2:]).values
    wanted = [DIM_NAMES.get(axis) for axis in core] or [d for d in DIM_NAMES.values() if d in dims]
    others = [dim for dim in dims if dim not in wanted]
    last: list[Any] = []
    for name in reversed(wanted):
        if name in dims and name not in last:
            last.insert(0, name)
        elif others:
            last.insert(0, others.pop())
    return value.transpose(*others, *last).values


def as_tensor(value: Any, name: str, core: tuple[str, ...] = ()) -> TensorVariable:
    """Convert an argument, which must have at least the dimensions named in ``core``."""
    try:
        tensor = pt.as_tensor_variable(without_dims(value, core))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(f"{name} must be a numeric array or a tensor, got {value!r}.") from error
    if tensor.ndim < len(core):
        raise ValueError(
            f"{name} must have shape (..., {', '.join(core)}), got {tensor.type.shape}."
        )
    return tensor


def as_square(value: Any, name: str) -> TensorVariable:
    """Convert an argument that holds square matrices."""
    matrix = as_tensor(value, name, ("p", "p"))
    if 0 in matrix.type.shape[-2:]:
        raise ValueError(f"{name} must have at least one row, got shape {matrix.type.shape}.")
    if len(set(matrix.type.shape[-2:]) - {None}) > 1:
        raise ValueError(f"{name} must be square, got shape {matrix.type.shape}.")
    return matrix


def as_scale(value: Any) -> TensorVariable:
    """Convert a scale matrix, and refuse a constant one that is not symmetric."""
    scale = as_square(value, "scale")
    if isinstance(scale, Constant):
        spread = np.sqrt(np.abs(np.diagonal(scale.data, axis1=-2, axis2=-1), dtype=float))
        limit = SYMMETRY_TOLERANCE * spread[..., :, None] * spread[..., None, :]
        if np.any(np.abs(scale.data - np.swapaxes(scale.data, -1, -2)) > limit):
            raise ValueError(
                "scale must be symmetric. If it is a Cholesky factor L, the scale is L @ L.T."
            )
    return scale


def void_if_asymmetric(nu: TensorVariable, scale: TensorVariable) -> TensorVariable:
    """Return nu, or NaN, which the kernels take as invalid, for a scale that is not symmetric."""
    if isinstance(scale, Constant) or scale.type.shape[-1] == 1:  # `as_scale` has seen a constant
        return nu
    scale = disconnected_grad(scale)  # the check's zero gradient would take seconds to compile
    spread = pt.sqrt(pt.abs(pt.diagonal(scale, axis1=-2, axis2=-1)))
    limit = COMPUTED_SYMMETRY_TOLERANCE * spread[..., :, None] * spread[..., None, :]
    return pt.switch(pt.any(pt.abs(scale - scale.mT) > limit, axis=(-2, -1)), np.nan, nu)


def as_cholesky(value: Any) -> TensorVariable:
    """Convert a Cholesky factor, and refuse a constant one that is not lower triangular."""
    chol = as_square(value, "chol")
    if isinstance(chol, Constant) and np.any(np.triu(chol.data, k=1)):
        raise ValueError("chol must be lower triangular, as np.linalg.cholesky returns it.")
    return chol


def as_scale_or_cholesky(scale: Any, chol: Any) -> TensorVariable:
    """Return the scale matrix from whichever of the two arguments is given."""
    if (scale is None) == (chol is None):
        raise ValueError("Give exactly one of scale and chol.")
    if chol is None:
        return as_scale(scale)
    chol = as_cholesky(chol).astype("float64")
    return matrix_product(chol, chol.mT)


def common_length(**axes: tuple[TensorVariable, int]) -> int | None:
    """Return the length that the given axes must share, or None if no type fixes it."""
    known = {tensor.type.shape[axis] for tensor, axis in axes.values()} - {None}
    if len(known) > 1:
        shapes = ", ".join(f"{name} has shape {t.type.shape}" for name, (t, _) in axes.items())
        raise ValueError(f"The arguments disagree on the dimension: {shapes}.")
    return known.pop() if known else None


def check_width(shape: Any, scale: TensorVariable) -> None:
    """Refuse a shape, or observed data, whose last length is not p: PyMC would ignore it."""
    p = scale.type.shape[-1]
    width = shape[-1] if isinstance(shape, tuple | list) and shape else shape
    if p is not None and isinstance(width, Integral) and width != p:
        raise ValueError(
            f"The last dimension of shape (or of the observed data) must be p = {p}, the size of "
            f"scale; got {shape}."
        )


def check_size(size: TensorVariable, parameters: dict[str, TensorVariable], cores: Any) -> None:
    """Refuse a size that would make several draws share their random numbers."""
    _, static_size = pt.basic.infer_static_shape(tuple(size))
    for (name, parameter), core in zip(parameters.items(), cores, strict=True):
        batch = parameter.type.shape[: parameter.ndim - core]
        pairs = zip(reversed(batch), reversed(static_size), strict=False)
        if len(batch) > len(static_size) or any(
            None not in (have, want) and have not in (1, want) for have, want in pairs
        ):
            raise ValueError(
                f"{name} has batch shape {batch}, which does not broadcast to the variable's "
                f"size {static_size}."
            )
