"""Check what the user knows beforehand: detection limits, and parameters to hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_skewt.data.survey import Bounds
from pymc_skewt.data.tables import by_column_name, column_label
from pymc_skewt.data.units import as_written
from pymc_skewt.density import Limits
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import PARAMETERS, Structure
from pymc_skewt.stats.checks import as_finite, as_floats, as_scale

_ROUNDING = 1e-9  # of a sum of weights


def _by_position(
    name: str, by_name: Mapping[Any, Any], p: int, names: Sequence[str] | None
) -> list:
    """Turn limits by column name into one for each column, with None where there is none."""
    unknown = [key for key in by_name if key not in (names or ())]
    if unknown:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not one of X's column names.")
    return [by_name.get(column) for column in names or range(p)]


def _read_limit(
    name: str, value: Any, unlimited: float, p: int, names: Sequence[str] | None
) -> np.ndarray:
    """Return one side's limit for each column, with `unlimited` where there is none."""
    by_name = by_column_name(value, names)
    if by_name is not None:
        value = _by_position(name, by_name, p, names)
    if isinstance(value, list | tuple):
        value = [np.nan if each is None else as_written(each) for each in value]
    limits = np.array(np.nan) if value is None else as_floats(as_written(value), name)
    if limits.shape not in ((), (p,)):
        raise ValueError(
            f"{name} must be one number, or one for each of X's {p} columns, but has shape "
            f"{limits.shape}. Give None or {unlimited} for a column without a limit."
        )
    return np.full(p, np.where(np.isnan(limits), unlimited, limits))


def read_limits(lower: Any, upper: Any, p: int, names: Sequence[str] | None) -> Limits | None:
    """Read a number, one for each column, or a dict by column name. None if nothing is limited."""
    low = _read_limit("lower", lower, -np.inf, p, names)
    high = _read_limit("upper", upper, np.inf, p, names)
    crossed = low >= high
    if crossed.any():
        j = int(crossed.argmax())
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


def _with_shape(array: np.ndarray, shape: tuple[int, ...], label: str, p: int) -> np.ndarray:
    """Check a value's shape. One number will do if it is zero, or if there is only one column."""
    if array.ndim == 0 and (array == 0 or p == 1):
        return np.full(shape, array)
    if array.shape != shape:
        raise ValueError(f"{label} has shape {array.shape}, expected {shape}.")
    return array


def _check_positive(array: np.ndarray, label: str, value: Any) -> None:
    if not array > 0:
        raise ValueError(f"{label} must be positive, got {value!r}.")


def _read_weight(value: Any, label: str, structure: Structure) -> np.ndarray:
    weight = _with_shape(as_finite(value, label), (), label, structure.n_features)
    _check_positive(weight, label, value)
    return weight


def _read_mu(value: Any, label: str, structure: Structure) -> np.ndarray:
    p = structure.n_features
    return _with_shape(as_finite(value, label), (p,), label, p)


def _read_scale(value: Any, label: str, structure: Structure) -> np.ndarray:
    matrix = as_scale(value, label, structure.n_features)
    allowed = matrix
    if structure.scale_type == "diag":
        allowed = np.diag(matrix.diagonal())
    elif structure.scale_type == "spherical":
        allowed = matrix[0, 0] * np.eye(structure.n_features)
    if not np.array_equal(matrix, allowed):
        raise ValueError(f"{label} contradicts scale_type={structure.scale_type!r}.")
    return matrix


def _read_delta(value: Any, label: str, structure: Structure) -> np.ndarray:
    _, p, q = structure.shape
    delta = as_finite(value, label)
    if delta.shape == (p,):  # the diagonal, or the one column
        delta = np.diag(delta) if structure.family == "unrestricted" else delta[:, None]
    delta = _with_shape(delta, (p, max(q, 1)), label, p)
    if delta[:, q:].any() or delta[:, :q][~structure.delta_mask].any():
        raise ValueError(f"{label} has entries that family={structure.family!r} does not allow.")
    return delta


def _read_nu(value: Any, label: str, structure: Structure) -> np.ndarray:
    nu = _with_shape(as_floats(value, label), (), label, structure.n_features)
    _check_positive(nu, label, value)
    if not structure.fits_nu and nu != structure.nu:
        raise ValueError(f"{label} is {value!r}, which contradicts nu={structure.nu!r}.")
    return nu


_READERS = {
    "weights": _read_weight,
    "mu": _read_mu,
    "scale": _read_scale,
    "delta": _read_delta,
    "nu": _read_nu,
}


def _is_tied(name: str, structure: Structure) -> bool:
    if name == "scale":
        return structure.scale_type == "tied"
    return name == "nu" and structure.nu == "tied"


def _read_parameter(name: str, given: Mapping[Any, Any], structure: Structure) -> dict[int, Any]:
    if structure.design is not None and name in ("weights", "mu"):
        raise ValueError(
            f"fixed cannot hold {name} beside covariates or groups, which give each row its own. "
            "Hold only scale, delta or nu, or declare the model in PyMC."
        )
    """Return one parameter's fixed values by component. A tied one is fixed in every component."""
    if name not in PARAMETERS:
        raise ValueError(f"fixed names {name!r}, which is not one of {PARAMETERS}.")
    g = structure.n_components
    values: dict[int, np.ndarray] = {}
    for k, raw in given.items():
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < g:
            raise ValueError(f"fixed[{name!r}] names component {k!r}; they are 0 to {g - 1}.")
        value = _READERS[name](raw, f"fixed[{name!r}][{k}]", structure)
        if not np.array_equal(values.get(int(k), value), value):
            raise ValueError(f"fixed gives different values of {name}, which is tied.")
        components = range(g) if _is_tied(name, structure) else [int(k)]
        values |= dict.fromkeys(components, value)
    return values


def _check_weights(weights: np.ndarray, any_free: bool) -> None:
    """Check that the fixed weights leave a share exactly if some component is there to take it."""
    left = 1 - weights.sum()
    sound = left >= _ROUNDING if any_free else abs(left) <= _ROUNDING
    if not sound:
        raise ValueError(
            f"fixed weights sum to {1 - left:g}. They must sum to 1 if all are given, and "
            "otherwise leave a share for the other components."
        )


def read_fixed(fixed: Any, structure: Structure) -> tuple[Structure, Parameters | None]:
    """Return the structure with what `fixed` holds, and parameters that have those values."""
    if fixed is None:
        return structure, None
    if not isinstance(fixed, Mapping) or not all(isinstance(v, Mapping) for v in fixed.values()):
        raise ValueError(
            "fixed must map a parameter's name to a dict of components and their values, as in "
            f"{{'mu': {{0: [0, 0]}}}}; got {fixed!r}."
        )
    g, p, q = structure.shape
    values = Parameters(
        weights=np.zeros(g),
        mu=np.zeros((g, p)),
        scale=np.zeros((g, p, p)),
        delta=np.zeros((g, p, max(q, 1))),
        nu=np.ones(g),
    )
    held = set()
    for name, given in fixed.items():
        for k, value in _read_parameter(name, given, structure).items():
            getattr(values, name)[k] = value
            if name != "delta" or q > 0:  # the symmetric family has no Delta to hold
                held.add((name, k))
    structure = replace(structure, held=frozenset(held))
    _check_weights(values.weights, any_free=bool(structure.free["weights"].any()))
    if structure.n_parameters == 0:
        raise ValueError("fixed holds every parameter, so there is nothing to fit. Use st.stats.")
    return structure, values if held else None
