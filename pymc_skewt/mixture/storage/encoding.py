"""Turn options and fitted values into strict JSON and back, exactly and without pickle.

None, booleans, integers, finite floats, strings and lists stand for themselves. Anything else is
an object whose "type" is one of a fixed set, so reading never imports or calls what a file names.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from pymc_skewt.data.containers import is_arrow
from pymc_skewt.data.labels import read_cells
from pymc_skewt.mixture.storage import labels
from pymc_skewt.mixture.storage.schema import FITTED, RECORDS
from pymc_skewt.mixture.storage.sizes import TEXT_BYTES_PER_ITEM, read_dtype

_RECORDS = {cls.__name__: cls for cls in RECORDS}
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}
# Booleans, integers, floats, text, dates, durations and Python objects (column names and labels).
_ARRAY_KINDS = "biufUMmO"
_LARGEST_SEED_POOL = 1024  # words; NumPy's own pools have 4, and it allocates any that is named


#: The package's estimators by name, which add themselves as they are defined.
ESTIMATORS: dict[str, type] = {}


def class_name(cls: type) -> str:
    """Return the name of the package's estimator that a class is, or derives from."""
    for name, ours in ESTIMATORS.items():
        if issubclass(cls, ours):
            return name
    raise TypeError(f"a {cls.__name__} cannot be written as JSON")


def fitted_state(estimator: BaseEstimator) -> dict[str, Any]:
    """Return the fitted attributes of the schema, and those that a user's subclass has added."""
    state = vars(estimator)
    names = FITTED[class_name(type(estimator))]
    if type(estimator) not in ESTIMATORS.values():
        names = tuple(filter(_is_fitted_name, state))
    return {name: state[name] for name in names if name in state}


def encode(value: Any) -> Any:
    """Return `value` as JSON data, or raise TypeError."""
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if value is pd.NA:
        return {"type": "NA"}
    label = labels.take_apart(value)
    if label is not None:
        return {"type": "label", "kind": label[0], "parts": encode(label[1])}
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": encode(list(value))}
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            return {"type": "pairs", "items": encode([list(pair) for pair in value.items()])}
        return {"type": "dict", "items": _encode_fields(value)}
    if isinstance(value, pd.DataFrame):
        return {"type": "DataFrame", "columns": _encode_fields(value.to_dict("list"))}
    if isinstance(value, pd.Series) and value.index.inferred_type == "string":
        return {"type": "Series", "index": encode(value.index), "values": encode(value.to_numpy())}
    if isinstance(value, FrozenEstimator):
        return {"type": "FrozenEstimator", "estimator": encode(value.estimator)}
    if isinstance(value, BaseEstimator):
        options = value.get_params(deep=False)
        if "init" in options:
            options["init"] = _without_ancestors(options["init"])
        return {
            "type": "estimator",
            "class": class_name(type(value)),
            "options": _encode_fields(options),
            "fitted": _encode_fields(fitted_state(value)),
        }
    if type(value) in RECORDS:
        fields = {name: getattr(value, name) for name in RECORDS[type(value)]}
        return {"type": type(value).__name__, "fields": _encode_fields(fields)}
    if isinstance(value, np.random.RandomState):
        return {"type": "RandomState", "state": encode(value.get_state(legacy=False))}
    if isinstance(value, np.random.Generator):
        # `spawn` draws on the seed sequence, which the state leaves out.
        seeds = getattr(value.bit_generator.seed_seq, "state", None)
        state = encode(value.bit_generator.state)
        return {"type": "Generator", "state": state, "seeds": encode(seeds)}
    if isinstance(value, range) or hasattr(value, "__array__"):
        array = _as_array(value)
        if array.dtype.kind in _ARRAY_KINDS:
            items = array.astype(np.int64) if array.dtype.kind in "mM" else array
            return {
                "type": "array",
                "dtype": str(array.dtype),
                "shape": list(array.shape),
                "items": encode(items.ravel().tolist()),
            }
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


def _as_array(value: Any) -> np.ndarray:
    """Return an array-like as an array. Cells that are masked or null become None."""
    if np.ma.is_masked(value) or is_arrow(value, "Array", "ChunkedArray"):
        present, known = read_cells(value)
        array = np.full(known.shape, None)
        array[known] = list(present)
        return array
    array = np.asarray(value)
    too_wide = array.dtype.kind == "U" and array.itemsize > TEXT_BYTES_PER_ITEM
    return array.astype(object) if too_wide or array.dtype.kind in "ST" else array


def _build_array(dtype: np.dtype, items: list[Any]) -> np.ndarray:
    """Return a flat array with one cell for each item, whatever the items are."""
    if dtype.kind in "mM":
        return np.fromiter(items, np.int64, len(items)).astype(dtype)
    return np.fromiter(items, dtype, len(items))


def decode(data: Any, estimator_class: type) -> Any:
    """Undo `encode`, on data that passed `sizes.check_arrays`.

    Malformed data raises ValueError, TypeError, LookupError or OverflowError.
    """

    def fields(items: Any) -> dict[str, Any]:
        if not isinstance(items, dict):
            raise ValueError(f"expected an object, found {items!r:.40}")
        return {name: decode(item, estimator_class) for name, item in items.items()}

    match data:
        case list():
            return [decode(item, estimator_class) for item in data]
        case None | bool() | int() | float() | str():
            return data
        case {"type": "float", "value": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"type": "NA"}:
            return pd.NA
        case {"type": "tuple", "items": list(items)}:
            return tuple(decode(items, estimator_class))
        case {"type": "dict", "items": items}:
            return fields(items)
        case {"type": "pairs", "items": list(items)}:
            return dict(decode(items, estimator_class))
        case {"type": "DataFrame", "columns": columns}:
            return _build_frame(fields(columns))
        case {"type": "Series", "index": index, "values": values}:
            return pd.Series(*decode([values, index], estimator_class))
        case {"type": "array", "dtype": str(dtype), "shape": list(shape), "items": list(items)}:
            return _build_array(read_dtype(dtype), decode(items, estimator_class)).reshape(shape)
        case {"type": "label", "kind": str(kind), "parts": list(parts)}:
            return labels.put_together(kind, decode(parts, estimator_class))
        case {"type": "estimator", "options": options, "fitted": fitted}:
            name = data.get("class", "SkewTMixture")
            cls = estimator_class if name == class_name(estimator_class) else ESTIMATORS[name]
            estimator = cls(**fields(options))
            for name, value in fields(fitted).items():
                if not _is_fitted_name(name):
                    raise ValueError(f"{name!r} is not a fitted attribute")
                setattr(estimator, name, value)
            return estimator
        case {"type": "FrozenEstimator", "estimator": inner}:
            return FrozenEstimator(decode(inner, estimator_class))
        case {"type": str(name), "fields": items} if name in _RECORDS:
            return _RECORDS[name](**fields(items))
        case {"type": "RandomState", "state": encoded}:
            state = decode(encoded, estimator_class)
            legacy = np.random.RandomState(_bit_generator(state, None))
            legacy.set_state(state)
            return legacy
        case {"type": "Generator", "state": state, "seeds": seeds}:
            return np.random.Generator(_bit_generator(*decode([state, seeds], estimator_class)))
    raise ValueError(f"cannot read the value {data!r:.60}")


def _build_frame(columns: dict[str, Any]) -> pd.DataFrame:
    # pandas would repeat a single value down the longest column, in each of any number of columns.
    if not all(isinstance(column, list) for column in columns.values()):
        raise ValueError("each column of a data frame must be a list")
    return pd.DataFrame(columns)


def _without_ancestors(start: Any) -> Any:
    """Return an `init` that is an earlier fit, less the fit that it started from in its turn."""
    if isinstance(start, FrozenEstimator):
        return FrozenEstimator(_without_ancestors(start.estimator))
    if isinstance(getattr(start, "init", None), BaseEstimator):
        start = copy.copy(start)
        start.init = "auto"
    return start


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _encode_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    encoded = {}
    for name, value in fields.items():
        if not isinstance(name, str):
            raise TypeError(f"the key {name!r} is not a string")
        try:
            encoded[name] = encode(value)
        except TypeError as error:
            raise TypeError(f"{name}: {error}") from None
    return encoded


def _bit_generator(state: dict[str, Any], seeds: dict[str, Any] | None) -> Any:
    # NumPy uses these two positions as indices without checking them.
    for position, buffer in (
        (state["state"].get("pos", 0), state["state"].get("key", ())),
        (state.get("buffer_pos", 0), state.get("buffer", ())),
    ):
        if not 0 <= position <= len(buffer):
            raise ValueError("the random state points outside its buffer")
    if seeds is not None and not seeds["pool_size"] <= _LARGEST_SEED_POOL:
        raise ValueError("the random state's pool is too large")
    generator = _BIT_GENERATORS[state["bit_generator"]](np.random.SeedSequence(**(seeds or {})))
    generator.state = state
    return generator
