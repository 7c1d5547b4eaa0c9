"""The estimator's options, checked in one place."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from pymc_skewt import tcdf
from pymc_skewt.data.labels import read_classes
from pymc_skewt.model.conditional import Conditional, common
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.structure import (
    FAMILIES,
    PARAMETERS,
    Design,
    Structure,
    check_choice,
    check_count,
)
from pymc_skewt.search.named.options import METHODS, NU_UPDATES, FitOptions, RunOptions

INITS = ("auto", "kmeans", "random", *FAMILIES[1:])

_ASYMMETRY = 1e-8  # of a correlation matrix, that rounding may have left


def read_number(name: str, value: Any, positive: bool) -> float:
    """Check an option that is a finite number, and not negative."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not 0 <= number < np.inf or (positive and number == 0):
        kind = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {kind}, got {value!r}.")
    return number


def per_component(name: str, value: Any, g: int, positive: bool) -> np.ndarray:
    """Check an option that is one number, or one for each component."""
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), (g,)):
        raise ValueError(
            f"{name} must be a number, or {g} numbers (one a component), got {value!r}."
        )
    return np.array([read_number(name, each, positive) for each in np.broadcast_to(values, g)])


def check_flags(estimator: Any, *names: str) -> None:
    """Refuse options that are not True or False."""
    for name in names:
        if not isinstance(getattr(estimator, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {getattr(estimator, name)!r}.")


def check_progressbar(show: Any) -> None:
    """Refuse a `progressbar` that is not True, False or "auto"."""
    if not isinstance(show, bool | np.bool_) and not (isinstance(show, str) and show == "auto"):
        raise ValueError(f"progressbar must be True or False, or 'auto', got {show!r}.")


def read_seed(random_state: Any) -> int:
    """Draw one seed from any kind of `random_state`."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    try:
        return int(check_random_state(random_state).randint(2**31))
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, a RandomState or a "
            f"Generator, got {random_state!r}."
        ) from None


def _read_delta(delta: np.ndarray, structure: Structure, name: str) -> np.ndarray:
    """Return Delta as (g, p, q), padding that of a smaller family with zeros."""
    g, p, q = structure.shape
    if delta.shape == (g, p):
        unrestricted = structure.family == "unrestricted"
        delta = delta[..., None] * np.eye(p) if unrestricted else delta[..., None]
    if delta.ndim != 3 or delta.shape[:2] != (g, p):
        raise ValueError(f"{name}'s delta has shape {delta.shape}, expected {(g, p, q)}.")
    padded = np.zeros((g, p, max(q, delta.shape[2])))
    padded[..., : delta.shape[2]] = delta
    if padded[..., q:].any() or padded[..., :q][:, ~structure.delta_mask].any():
        raise ValueError(
            f"{name}'s delta has entries that family={structure.family!r} with q={q} does not "
            "allow. Start from a fit of the same family or a smaller one."
        )
    return padded[..., :q]


def _read_start(key: str, value: Any, structure: Structure, name: str) -> np.ndarray:
    """Check one parameter's starting values. Delta's shape is left to `_read_delta`."""
    g, p, _ = structure.shape
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name}'s {key} must hold numbers, got {value!r}.") from None
    if key == "nu" and array.ndim == 0:
        array = np.full(g, array)
    shapes = {"weights": (g,), "mu": (g, p), "scale": (g, p, p), "nu": (g,)}
    if key in shapes and array.shape != shapes[key]:
        raise ValueError(
            f"{name}'s {key} has shape {array.shape}, but {g} components and {p} columns "
            f"need {shapes[key]}."
        )
    if key in ("weights", "nu") and not (array > 0).all():
        raise ValueError(f"{name}'s {key} must be positive, got {array}.")
    if key != "nu" and not np.isfinite(array).all():
        raise ValueError(f"{name}'s {key} must be finite.")
    return array


def _check_scale(scale: np.ndarray, name: str) -> None:
    """Judge scale matrices by their correlations, in which no column's unit counts."""
    variances = scale.diagonal(0, 1, 2)
    sd = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = scale / sd[:, None] / sd[..., None]
    if not np.allclose(correlation, correlation.mT, rtol=0, atol=_ASYMMETRY):
        raise ValueError(f"{name}'s scale is not symmetric. Pass covariance-like matrices.")
    if np.linalg.eigvalsh(correlation).min() <= 0:
        raise ValueError(f"{name}'s scale is not positive definite. Add to its diagonal.")


def read_parameters(given: Mapping[str, Any], structure: Structure, name: str) -> Parameters:
    """Check starting values."""
    if set(given) != set(PARAMETERS):
        raise ValueError(f"{name} must have the keys {PARAMETERS}, got {tuple(given)}.")
    arrays = {key: _read_start(key, given[key], structure, name) for key in PARAMETERS}
    _check_scale(arrays["scale"], name)
    arrays["delta"] = _read_delta(arrays["delta"], structure, name)
    return Parameters(**arrays)


def _with_effects(earlier: Conditional, structure: Structure, name: str) -> Parameters:
    """Return a start from a fit with a context, with those of its effects that suit the model."""
    start = read_parameters(vars(common(earlier)), structure, name)
    if structure.design is None:
        return start
    start = Conditional.without_effects(start, structure.design)
    if start.group_logits.shape == earlier.group_logits.shape:
        start = replace(earlier, delta=start.delta, coef=start.coef, weight_coef=start.weight_coef)
    for slopes in ("coef", "weight_coef"):
        if getattr(start, slopes).shape == getattr(earlier, slopes).shape:
            start = replace(start, **{slopes: getattr(earlier, slopes)})
    return start


def _read_init(estimator: Any, structure: Structure, n_rows: int) -> str | np.ndarray | Parameters:
    init = estimator.init
    name = "init"
    if estimator.warm_start and hasattr(estimator, "weights_"):
        init = estimator
        name = "warm_start: the earlier fit"
    if isinstance(init, str):
        check_choice("init", init, INITS)
        if init in FAMILIES and init not in structure.nested_families:
            raise ValueError(
                f"init={init!r} is not nested in family={structure.family!r} with "
                f"q={structure.q}. Use init='auto'."
            )
        return init
    if hasattr(init, "get_params"):
        init = getattr(init, "mixture_", init)  # the fit that an automatic search chose
        if not hasattr(init, "weights_"):
            raise ValueError(
                "init is an estimator that is not fitted. Fit it first. Cloning forgets a fit, "
                "so in a grid search wrap it in sklearn.frozen.FrozenEstimator."
            )
        if hasattr(init, "effects_"):
            return _with_effects(init._parameters(), structure, name)
        init = {key: getattr(init, f"{key}_", None) for key in PARAMETERS}
    if isinstance(init, Mapping):
        return read_parameters(init, structure, name)
    if np.shape(init) != (n_rows,):
        raise ValueError(
            f"init must be one of {INITS}, a dict of parameters, a fitted mixture, or one "
            f"label for each of the {n_rows} rows; got an object of shape {np.shape(init)}."
        )
    distinct, labels = read_classes(init, n_rows, argument="init")
    if len(distinct) != structure.n_components:
        raise ValueError(
            f"init has {len(distinct)} distinct labels, but n_components={structure.n_components}."
        )
    return labels


def _check_prior(prior: Any) -> None:
    if not _is_auto(prior) and not isinstance(prior, MixturePrior | ResolvedPrior | None):
        raise ValueError(f"prior must be None, 'auto' or a MixturePrior, got {prior!r}.")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _read_run_options(estimator: Any) -> RunOptions:
    check_choice("method", estimator.method, METHODS)
    check_choice("nu_update", estimator.nu_update, NU_UPDATES)
    return RunOptions(
        method=estimator.method,
        nu_update=estimator.nu_update,
        accelerate=bool(estimator.accelerate),
        tol=read_number("tol", estimator.tol, positive=False),
        seed=read_seed(estimator.random_state),
    )


def read_options(
    estimator: Any, n_rows: int, n_features: int, design: Design | None = None
) -> tuple[Structure, FitOptions]:
    """Check all options of a `SkewTMixture` for data of this shape."""
    structure = Structure.from_options(
        n_components=estimator.n_components,
        n_features=n_features,
        family=estimator.family,
        q=estimator.q,
        nu=estimator.nu,
        scale_type=estimator.scale_type,
    )
    structure = replace(structure, design=design)
    check_flags(estimator, "accelerate", "warm_start", "weight_slopes")
    check_progressbar(estimator.progressbar)
    _check_prior(estimator.prior)
    g = structure.n_components
    floor = estimator.scale_floor
    return structure, FitOptions(
        run=_read_run_options(estimator),
        penalty=per_component("nu_penalty", estimator.nu_penalty, g, positive=False),
        init=_read_init(estimator, structure, n_rows),
        n_init=None if _is_auto(estimator.n_init) else check_count("n_init", estimator.n_init),
        nu_init=per_component("nu_init", estimator.nu_init, g, positive=True),
        max_iter=check_count("max_iter", estimator.max_iter),
        n_points=tcdf.check_options("exact", estimator.n_points)[1],
        floor=None if floor is None else read_number("scale_floor", floor, positive=True),
    )
