"""Check what the user knows beforehand: detection limits, and parameters to hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_skewt.data.survey import Bounds
from pymc_skewt.data.tables import column_label
from pymc_skewt.density import Limits
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import PARAMETERS, Structure
from pymc_skewt.stats.checks import as_finite, as_floats, as_scale

_ROUNDING = 1e-9  # of a sum of weights


def _read_limit(
    name: str, value: Any, none: float, p: int, names: Sequence[str] | None
) -> np.ndarray:
    if isinstance(value, pd.Series) and names is not None and value.index.inferred_type == "string":
        value = value.to_dict()
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in (names or ())]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not one of X's column names.")
        value = [value.get(column) for column in names or range(p)]
    if isinstance(value, list | tuple):
        value = [np.nan if each is None else each for each in value]
    limits = np.array(np.nan) if value is None else as_floats(value, name)
    if limits.shape not in ((), (p,)):
        raise ValueError(
            f"{name} must be one number, or one for each of X's {p} columns, but has shape "
            f"{limits.shape}. Give None or {none} for a column without a limit."
        )
    return np.broadcast_to(np.where(np.isnan(limits), none, limits), p).copy()


def read_limits(lower: Any, upper: Any, p: int, names: Sequence[str] | None) -> Limits | None:
    """Read a number, one for each column, or a dict by column name. None if nothing is limited."""
    low = _read_limit("lower", lower, -np.inf, p, names)
    high = _read_limit("upper", upper, np.inf, p, names)
    for j in np.flatnonzero(low >= high).tolist():
        raise ValueError(
            f"lower must be below upper, but they are {low[j]:g} and {high[j]:g} in "
            f"{column_label(names, j)}."
        )
    return bounds_if_any(low, high)


def bounds_if_any(lower: np.ndarray, upper: np.ndarray) -> Limits | None:
    """Return the bounds, or None if all are infinite. This undoes `limit_arrays`."""
    return Limits(lower, upper) if np.isfinite([lower, upper]).any() else None


def limit_arrays(limits: Bounds | None, p: int) -> Bounds:
    """Return lower and upper limits for p columns, infinite if there are none."""
    return limits or (np.full(p, -np.inf), np.full(p, np.inf))


def _read_value(name: str, label: str, value: Any, structure: Structure) -> np.ndarray:
    _, p, q = structure.shape
    if name == "scale":
        matrix, kind = as_scale(value, label, p), structure.scale_type
        allowed = {"diag": np.diag(matrix.diagonal()), "spherical": matrix[0, 0] * np.eye(p)}
        if not np.array_equal(matrix, allowed.get(kind, matrix)):
            raise ValueError(f"{label} contradicts scale_type={kind!r}.")
        return matrix
    array = as_floats(value, label) if name == "nu" else as_finite(value, label)
    shape = {"mu": (p,), "delta": (p, max(q, 1))}.get(name, ())
    if name == "delta" and array.shape == (p,):
        array = np.diag(array) if structure.family == "unrestricted" else array[:, None]
    if array.ndim == 0 and (array == 0 or p == 1):
        array = np.full(shape, array)
    if array.shape != shape:
        raise ValueError(f"{label} has shape {array.shape}, expected {shape}.")
    if name == "delta" and (array[:, q:].any() or array[:, :q][~structure.delta_mask].any()):
        raise ValueError(f"{label} has entries that family={structure.family!r} does not allow.")
    if not shape and not array > 0:
        raise ValueError(f"{label} must be positive, got {value!r}.")
    if name == "nu" and not structure.fits_nu and array != structure.nu:
        raise ValueError(f"{label} is {value!r}, which contradicts nu={structure.nu!r}.")
    return array


def read_fixed(fixed: Any, structure: Structure) -> tuple[Structure, Parameters | None]:
    """Return the structure with what `fixed` holds, and parameters that have those values."""
    if fixed is None:
        return structure, None
    (g, p, q), held = structure.shape, set()
    if not isinstance(fixed, Mapping) or not all(isinstance(v, Mapping) for v in fixed.values()):
        raise ValueError(
            "fixed must map a parameter's name to a dict of components and their values, as in "
            f"{{'mu': {{0: [0, 0]}}}}; got {fixed!r}."
        )
    values = Parameters(
        np.zeros(g), np.zeros((g, p)), np.zeros((g, p, p)), np.zeros((g, p, max(q, 1))), np.ones(g)
    )
    tied = {"scale": structure.scale_type == "tied", "nu": structure.nu == "tied"}
    for name, given in fixed.items():
        if name not in PARAMETERS:
            raise ValueError(f"fixed names {name!r}, which is not one of {PARAMETERS}.")
        array = getattr(values, name)
        for k, value in given.items():
            if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < g:
                raise ValueError(f"fixed[{name!r}] names component {k!r}; they are 0 to {g - 1}.")
            value = _read_value(name, f"fixed[{name!r}][{k}]", value, structure)
            if (name, k) in held and not np.array_equal(array[k], value):
                raise ValueError(f"fixed gives different values of {name}, which is tied.")
            for each in range(g) if tied.get(name) else [int(k)]:
                array[each] = value
                held.add((name, each))
    structure = replace(structure, held=frozenset(h for h in held if q or h[0] != "delta"))
    left = 1 - values.weights.sum()
    if left < _ROUNDING if structure.free["weights"].any() else abs(left) > _ROUNDING:
        raise ValueError(
            f"fixed weights sum to {1 - left:g}. They must sum to 1 if all are given, and "
            "otherwise leave a share for the other components."
        )
    if structure.n_parameters == 0:
        raise ValueError("fixed holds every parameter, so there is nothing to fit. Use st.stats.")
    return structure, values if structure.held else None
