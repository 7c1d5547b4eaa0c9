"""Checks of numeric arguments, with errors that name the argument."""

import reprlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_skewt.data.containers import has_columns, refuse_unknown
from pymc_skewt.data.tables import column_names, labels_of, read_table

# Relative to the diagonal. A matrix that was computed in float32 is symmetric to about this.
SYMMETRY_TOLERANCE = 1e-6


def as_floats(value: ArrayLike, name: str) -> np.ndarray:
    """Convert to float64, with NaN for masked cells. Text and complex numbers are refused."""
    try:
        if has_columns(value):
            return read_table(value, strict=False).values
        refuse_unknown(value, "it")
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"{name} must be an array of real numbers: {cause}.") from None
    return np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array


def as_finite(value: ArrayLike, name: str) -> np.ndarray:
    """Return a float64 copy that has no NaN and no infinity."""
    array = as_floats(value, name).copy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}.")
    return array


def as_vector(value: ArrayLike, name: str, length: int | None = None) -> np.ndarray:
    """Return a finite vector; a number counts as a vector of length one."""
    vector = np.atleast_1d(as_finite(value, name))
    if vector.ndim != 1 or vector.size == 0 or length not in (None, vector.size):
        raise ValueError(
            f"{name} must have shape ({length or 'p'},), one number for each variable, but has "
            f"shape {vector.shape}."
        )
    return vector


def in_order_of(names: tuple[str, ...] | None, value: Any, name: str) -> Any:
    """Put a frame's columns, or a Series' entries, in the order of the variables' names.

    Anything that is labelled neither with text nor with one of those names is taken by position.
    """
    if names is None or not (isinstance(value, pd.Series) or has_columns(value)):
        return value
    given = value.index if isinstance(value, pd.Series) else labels_of(value)
    labels = column_names(given) or ()
    if not any(isinstance(label, str) for label in given) and set(labels).isdisjoint(names):
        return value
    if len(labels) != len(names) or set(labels) != set(names):
        shown = reprlib.repr(list(labels))
        raise ValueError(f"{name} is labelled {shown}, but its variables are {list(names)}.")
    if labels == names:
        return value
    return as_floats(value, name)[..., [labels.index(each) for each in names]]


def as_scale(value: ArrayLike, name: str, p: int) -> np.ndarray:
    """Return one symmetric positive definite (p, p) matrix; a number will do for p = 1."""
    matrix = as_finite(value, name)
    if p == 1 and matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (p, p):
        raise ValueError(
            f"{name} must have shape {(p, p)} for {p} variables, but has shape {matrix.shape}. "
            "For a diagonal matrix, pass np.diag(variances)."
        )
    check_scales(matrix, name)
    return np.tril(matrix) + np.tril(matrix, -1).T


def as_nu(value: ArrayLike) -> float:
    """Return one number of degrees of freedom, which may be infinite."""
    nu = as_floats(value, "nu")
    if nu.size != 1 or not nu.item() > 0:
        raise ValueError(f"nu must be one positive number or np.inf, got {value!r}.")
    return float(nu.item())


def check_scales(matrices: np.ndarray, name: str) -> None:
    """Check that finite square matrices, stacked on the leading axes, are valid scales."""
    spread = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    allowed = SYMMETRY_TOLERANCE * spread[..., :, None] * spread[..., None, :]
    if np.any(np.abs(matrices - matrices.mT) > allowed):
        raise ValueError(
            f"{name} must be symmetric. If it is a Cholesky factor L, pass L @ L.T; if it was "
            f"rounded, pass ({name} + {name}.T) / 2."
        )
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrices).min():.3g}. Check its entries; if it is singular, add "
            "a small number to its diagonal."
        ) from None
