"""Save a fitted mixture as versioned JSON, and load it with checks.

docs/saved-fits.md describes the format.
"""

import hashlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.mixture.encoding import class_name, decode, encode
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.stats.checks import check_scales

FORMAT = "pymc-skewt mixture"
# Raise this whenever an older reader would misread a new file, and keep reading the old ones.
VERSION = 2

# The fitted arrays, with their axes: g components, p features, q columns, i iterations.
_ARRAY_AXES = {
    "weights_": "g",
    "mu_": "gp",
    "scale_": "gpp",
    "delta_": "gpq",
    "nu_": "g",
}
_SCALAR_TYPES = {
    "log_likelihood_": float,
    "n_samples_": float,
    "n_iter_": int,
    "n_parameters_": int,
    "n_features_in_": int,
    "converged_": bool,
}
# Far above the rounding error of a sum of weights, and far below a mistyped digit's effect.
_WEIGHT_SUM_TOLERANCE = 1e-9

Estimator = TypeVar("Estimator", bound=BaseEstimator)


def save(estimator: BaseEstimator, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to `path`. An earlier file there is replaced whole or not at all."""
    check_is_fitted(estimator)
    try:
        content = encode(estimator)
        # Finding out now beats finding out when the fit is needed.
        _restore(type(estimator), content)
    except (TypeError, ValueError, LookupError, RecursionError) as error:
        raise ValueError(f"This fit cannot be saved: {error}.") from None
    document = {
        "format": FORMAT,
        "version": VERSION,
        "class": content["class"],
        "options": content["options"],
        "fitted": content["fitted"],
        "checksum": _checksum(content, VERSION),
    }
    _write_atomically(Path(path), json.dumps(document, allow_nan=False, indent=1) + "\n")


def load(cls: type[Estimator], path: str | os.PathLike[str]) -> Estimator:
    """Read an estimator that `save` wrote.

    Raises
    ------
    ValueError
        If the file is damaged, inconsistent, of another kind, or from a newer version.
    """
    damaged = f"The saved fit {path} is damaged"
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}, or is not JSON from SkewTMixture.save: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved SkewTMixture: its format is not {FORMAT!r}.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{damaged}: its version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer pymc-skewt; this one reads up to "
            f"version {VERSION}. Upgrade pymc-skewt to load it."
        )
    if (held := document.get("class", "SkewTMixture")) != class_name(cls):
        raise ValueError(f"{path} holds a fit of {held!s:.40}. Read it with that class's load.")
    try:
        estimator = _restore(cls, document)
        if document["checksum"] not in (None, _checksum(document, version)):
            raise ValueError(
                "its content does not match its checksum. If it was edited on purpose, set "
                '"checksum" to null'
            )
    except RecursionError:
        raise ValueError(f"{damaged}: its values are nested too deeply.") from None
    except KeyError as error:
        raise ValueError(f"{damaged}: it lacks {error}.") from None
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(f"{damaged}: {str(error).rstrip('.')}.") from None
    return estimator


def _checksum(content: dict[str, Any], version: int) -> str:
    text = json.dumps([content["options"], content["fitted"]], sort_keys=True)
    if version > 1:  # JSON has one kind of number, and other programs rewrite 202.0 as 202
        text = json.dumps(json.loads(text, parse_int=_number, parse_float=_number))
    return hashlib.sha256(text.encode()).hexdigest()


def _number(text: str) -> float | int:
    number = int(text) if text.lstrip("-").isdigit() else float(text)
    return int(number) if number % 1 == 0 else number


def _restore(cls: type[Estimator], content: dict[str, Any]) -> Estimator:
    parts = {name: content[name] for name in ("options", "fitted")}
    estimator = decode({"type": "estimator", "class": class_name(cls), **parts}, cls)
    state = vars(estimator)
    _CHECKS[class_name(cls)](state)
    return estimator


def _check_groups(state: dict[str, Any], name: str, n_components: int, count: int) -> None:
    groups = np.asarray(state[name])
    if groups.shape != (n_components,) or set(groups.tolist()) != set(range(count)):
        raise ValueError(f"{name} must give each component one of {count} groups, and use all")


def _check_automatic(state: dict[str, Any]) -> None:
    mixture = state["mixture_"]
    _check_mixture(vars(mixture))
    _check_groups(state, "cluster_of_", len(mixture.weights_), state["n_clusters_"])
    _check_columns(state)
    if (
        not np.shape(state["wild_bounds_"])
        == (2, state["n_features_in_"])
        == (2, mixture.n_features_in_)
    ):
        raise ValueError("wild_bounds_, n_features_in_ and mixture_ must have the same columns")
    if not isinstance(state["candidates_"], pd.DataFrame):
        raise ValueError("candidates_ must be a data frame")


def _check_classifier(state: dict[str, Any]) -> None:
    _check_components(state)
    _check_groups(state, "class_of_", len(state["weights_"]), len(state["classes_"]))
    if not 0 < state["temperature_"] < np.inf:
        raise ValueError("temperature_ must be positive")


def _check_mixture(state: dict[str, Any]) -> None:
    """Check that the fitted values describe a mixture.

    They are not compared with the options, which `set_params` may have changed since the fit.
    """
    for name, kind in _SCALAR_TYPES.items():
        if {type(state[name]), kind} == {int, float} and state[name] % 1 == 0:
            state[name] = kind(state[name])
        if type(state[name]) is not kind:
            raise ValueError(f"{name} must be of type {kind.__name__}, not {state[name]!r:.40}")
    _check_components(state, scale_floor_="p", history_="i", nu_history_="ig")
    if np.shape(state.get("unidentified_", state["scale_"])) != state["scale_"].shape:
        raise ValueError("unidentified_ must have the shape of scale_")
    prior = state["prior_"]
    if isinstance(prior, ResolvedPrior):
        prior.resolve(state["mu_"], len(state["mu_"]))
    elif prior is not None:
        raise ValueError("prior_ must be a ResolvedPrior or null")


def _check_components(state: dict[str, Any], **others: str) -> None:
    sizes = {"p": state["n_features_in_"]}
    for name, axes in (_ARRAY_AXES | others).items():
        array = state[name]
        if not isinstance(array, np.ndarray) or array.dtype != np.float64:
            raise ValueError(f"{name} must be an array of float64")
        expected = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=False))
        if (
            array.ndim != len(axes)
            or array.shape != expected
            or (array.size == 0 and "i" not in axes)
        ):
            raise ValueError(f"{name} has shape {array.shape}, which does not suit the others")
        if "i" not in axes and not np.all(array > 0 if name == "nu_" else np.isfinite(array)):
            raise ValueError(f"{name} must be {'positive' if name == 'nu_' else 'finite'}")
    weights = state["weights_"]
    if weights.min() < 0 or abs(weights.sum() - 1) > _WEIGHT_SUM_TOLERANCE:
        raise ValueError("weights_ must not be negative, and must sum to 1")
    check_scales(state["scale_"], "scale_")
    _check_columns(state)


def _check_columns(state: dict[str, Any]) -> None:
    p = state["n_features_in_"]
    if "feature_names_in_" in state:
        names = state["feature_names_in_"]
        if np.shape(names) != (p,) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"feature_names_in_ must be {p} strings")
    if "lower_" in state or "upper_" in state:  # version 1 has neither
        lower, upper = state["lower_"], state["upper_"]
        if not (np.shape(lower) == np.shape(upper) == (p,) and np.all(lower < upper)):
            raise ValueError(
                f"lower_ and upper_ must be {p} numbers each, with lower_ below upper_"
            )


_CHECKS = {
    "SkewTMixture": _check_mixture,
    "AutoSkewTMixture": _check_automatic,
    "SkewTClassifier": _check_classifier,
}


def _write_atomically(path: Path, text: str) -> None:
    # Write through a symbolic link, and beside the target, since a rename cannot cross disks.
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}: it is a folder or a device. Give a file name.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
