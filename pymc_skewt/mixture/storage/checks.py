"""Check that the fitted attributes read from a file describe a fit.

They are not compared with the options, which `set_params` may have changed since the fit.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_skewt.data.context import Coding
from pymc_skewt.data.redundancy import Redundancy
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.stats.checks import check_scales

State = dict[str, Any]

# Arrays of float64, with their axes: g components, p fitted columns, q columns of Delta,
# i iterations, r redundant columns, k and m covariates, and s groups, of which t is one more.
_COMPONENT_AXES = {"weights_": "g", "mu_": "gp", "scale_": "gpp", "delta_": "gpq", "nu_": "g"}
_RUN_AXES = {"scale_floor_": "p", "history_": "i", "nu_history_": "ig"}
_EFFECT_AXES = {
    "weights": "g",
    "coef": "gpk",
    "weight_coef": "gm",
    "group_logits": "gs",
    "shared_shifts": "sp",
    "own_shifts": "gsp",
    "logit_variances": "gs",
    "shared_variances": "sp",
    "own_variances": "p",
    "group_shares": "gt",
}
_REDUNDANCY_AXES = {
    "intercepts": "r",
    "slopes": "rp",
    "tolerances": "r",
    "centers": "p",
    "spreads": "p",
}
_MIXTURE_SCALARS = {
    "log_likelihood_": float,
    "n_samples_": float,
    "n_iter_": int,
    "n_parameters_": int,
    "n_features_in_": int,
    "converged_": bool,
}
# Far above the rounding error of a sum of weights, and far below a mistyped digit's effect.
_WEIGHT_SUM_TOLERANCE = 1e-9


def _check_scalars(state: State, types: dict[str, type]) -> None:
    """Check the types of numbers, and restore those that JSON's one kind of number has blurred."""
    for name, kind in types.items():
        if {type(state[name]), kind} == {int, float} and state[name] % 1 == 0:
            state[name] = kind(state[name])
        if type(state[name]) is not kind:
            raise ValueError(f"{name} must be of type {kind.__name__}, not {state[name]!r:.40}")


def _check_arrays(state: State, axes_of: dict[str, str], sizes: dict[str, int]) -> None:
    """Check arrays of float64. An axis has the length in `sizes`, or else gives it its own."""
    for name, axes in axes_of.items():
        array = state[name]
        if not isinstance(array, np.ndarray) or array.dtype != np.float64:
            raise ValueError(f"{name} must be an array of float64")
        is_history = "i" in axes  # empty or infinite if the fit was cut short
        may_be_empty = not set(axes).isdisjoint("ikms")
        expected = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=False))
        if array.ndim != len(axes) or array.shape != expected or not (array.size or may_be_empty):
            raise ValueError(f"{name} has shape {array.shape}, which does not suit the others")
        if name == "nu_":
            if not (array > 0).all():
                raise ValueError("nu_ must be positive")
        elif not is_history and not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite")


def _check_components(state: State, sizes: dict[str, int]) -> None:
    _check_arrays(state, _COMPONENT_AXES, sizes)
    weights = state["weights_"]
    if weights.min() < 0 or abs(weights.sum() - 1) > _WEIGHT_SUM_TOLERANCE:
        raise ValueError("weights_ must not be negative, and must sum to 1")
    check_scales(state["scale_"], "scale_")


def _n_modelled(state: State) -> int:
    if "coding_" not in state:
        return state["n_features_in_"]
    if not isinstance(state["coding_"], Coding):
        raise ValueError("coding_ must be a Coding")
    return len(state["coding_"].modelled)


def _check_context(state: State, sizes: dict[str, int]) -> None:
    coding = state["coding_"]
    s = len(coding.group_names)
    sizes = sizes | {"s": s, "t": s + 1}
    for axis, terms in (("k", coding.covariates), ("m", coding.weight_covariates)):
        sizes[axis] = len(terms.names)
        _check_arrays(vars(terms), {"center": axis, "whitener": 2 * axis}, sizes)
    if set(state["effects_"]) != set(_EFFECT_AXES):
        raise ValueError(f"effects_ must hold {list(_EFFECT_AXES)}")
    _check_arrays(state["effects_"], _EFFECT_AXES, sizes)


def _check_columns(state: State) -> None:
    p = state["n_features_in_"]
    if "feature_names_in_" in state:
        names = state["feature_names_in_"]
        if np.shape(names) != (p,) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"feature_names_in_ must be {p} strings")
    if "lower_" in state or "upper_" in state:  # version 1 has neither
        p = _n_modelled(state)
        lower = state["lower_"]
        upper = state["upper_"]
        if not (np.shape(lower) == np.shape(upper) == (p,) and np.all(lower < upper)):
            raise ValueError(
                f"lower_ and upper_ must be {p} numbers each, with lower_ below upper_"
            )


def _is_vector(value: Any, kinds: str | None = None) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim == 1
    return is_array and (kinds is None or value.dtype.kind in kinds)


def _check_groups(state: State, name: str, n_components: int, count: int) -> None:
    groups = state[name]
    sound = _is_vector(groups, "iu") and count <= len(groups) == n_components
    if not sound or set(groups.tolist()) != set(range(count)):
        raise ValueError(f"{name} must give each component one of {count} groups, and use all")


def _check_label_names(state: State, n_groups: int) -> None:
    names = state.get("label_names_", np.empty(0))
    if not (_is_vector(names) and len(names) <= n_groups):
        raise ValueError(f"label_names_ must be an array of at most {n_groups} names")


def _check_screen(state: State) -> int:
    """Check what was set aside, and return the number of fitted columns."""
    p = _n_modelled(state)
    if "wild_bounds_" in state:  # a classifier of version 2 has none
        bounds = state["wild_bounds_"]
        if not isinstance(bounds, np.ndarray) or bounds.shape != (2, p):
            raise ValueError("wild_bounds_ and n_features_in_ must have the same columns")
        if bounds.dtype != np.float64 or not (bounds[0] < bounds[1]).all():
            raise ValueError("wild_bounds_ must hold lower bounds below upper ones")
    redundancy = state.get("redundancy_")
    if redundancy is None:
        return p
    if not isinstance(redundancy, Redundancy):
        raise ValueError("redundancy_ must be a Redundancy or null")
    kept = redundancy.kept
    dropped = redundancy.dropped
    sound = _is_vector(kept, "iu") and _is_vector(dropped, "iu") and len(kept) + len(dropped) == p
    if not sound or sorted([*kept, *dropped]) != list(range(p)):
        raise ValueError(f"redundancy_ must keep or drop each of {p} columns")
    _check_arrays(vars(redundancy), _REDUNDANCY_AXES, {"p": len(kept), "r": len(dropped)})
    return len(kept)


def _check_mixture(state: State) -> None:
    _check_scalars(state, _MIXTURE_SCALARS)
    sizes = {"p": _n_modelled(state)}
    _check_components(state, sizes)
    if "coding_" in state:  # since version 4
        _check_context(state, sizes)
    _check_arrays(state, _RUN_AXES, sizes)
    _check_columns(state)
    _check_label_names(state, sizes["g"])
    unidentified = state.get("unidentified_", state["scale_"])
    if not isinstance(unidentified, np.ndarray) or unidentified.shape != state["scale_"].shape:
        raise ValueError("unidentified_ must have the shape of scale_")
    prior = state["prior_"]
    if isinstance(prior, ResolvedPrior):
        prior.resolve(state["mu_"], sizes["g"])
    elif prior is not None:
        raise ValueError("prior_ must be a ResolvedPrior or null")


def _check_tree(state: State, g: int) -> None:
    _check_scalars(state, {"n_modes_": int})
    linkage = state["tree_"]
    shapes = np.shape(linkage), np.shape(state["valleys_"])
    if shapes != ((g - 1, 4), (g - 1,)) or not 1 <= state["n_modes_"] <= g:
        raise ValueError(f"tree_, valleys_ and n_modes_ must be those of {g} components")
    merges_each_once = sorted(linkage[:, :2].ravel()) == list(range(2 * g - 2))
    if not merges_each_once or (linkage[:, :2].max(1) >= g + np.arange(g - 1)).any():
        raise ValueError("tree_ must be a linkage matrix")


def _check_automatic(state: State) -> None:
    _check_scalars(state, {"n_features_in_": int, "n_clusters_": int})
    mixture: Any = state["mixture_"]
    _check_mixture(mixture.__dict__)
    _check_groups(state, "cluster_of_", len(mixture.weights_), state["n_clusters_"])
    _check_columns(state)
    _check_label_names(state, state["n_clusters_"])
    if "tree_" in state:  # since version 4
        _check_tree(state, len(mixture.weights_))
    if "wild_bounds_" not in state:
        raise KeyError("wild_bounds_")
    if _check_screen(state) != _n_modelled(vars(mixture)):
        raise ValueError("mixture_ must have the columns that were not set aside")
    if not isinstance(state["candidates_"], pd.DataFrame):
        raise ValueError("candidates_ must be a data frame")


def _check_classifier(state: State) -> None:
    _check_scalars(state, {"n_features_in_": int, "temperature_": float})
    sizes = {"p": _check_screen(state)}
    _check_components(state, sizes)
    _check_columns(state)
    if not _is_vector(state["classes_"]):
        raise ValueError("classes_ must be an array with one axis")
    n_classes = len(state["classes_"])
    _check_groups(state, "class_of_", sizes["g"], n_classes)
    if not 0 < state["temperature_"] < np.inf:
        raise ValueError("temperature_ must be positive")
    if "intercepts_" in state:  # since version 3
        _check_arrays(state, {"intercepts_": "c"}, {"c": n_classes})
    if "n_samples_" in state:
        _check_scalars(state, {"n_samples_": float})


#: The check of each estimator's attributes, by the name of its class.
CHECKS = {
    "SkewTMixture": _check_mixture,
    "AutoSkewTMixture": _check_automatic,
    "SkewTClassifier": _check_classifier,
}
