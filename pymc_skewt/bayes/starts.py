"""Starting values for PyMC models."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.bayes.context.effects import REPORTED, Effects
from pymc_skewt.compat import python_back_end
from pymc_skewt.data.units import robust_scale
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.knowns import read_fixed
from pymc_skewt.model.conditional import common
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure
from pymc_skewt.ops.mixture import TotalScale
from pymc_skewt.ops.total_scale import to_coordinates

Quantities = dict[str, NDArray[np.float64]]
#: A quantity, or a quantity and one component, or nothing.
Source = str | tuple[str, int] | None

#: Ends the name of a variable that covers only the components for which it is not fixed.
FREE = "_free"

#: Common names, which a model may use for something of another shape without being refused.
OPTIONAL = ("mean", "skew", *REPORTED)

# In robust standard deviations: how far out a row may pull the axis that splits the data.
CLIP_SPREADS = 4.0
# In robust standard deviations. Delta = 0 is a stationary point, so a start must avoid it.
ROUGH_SKEWNESS = 0.3


def parameters_of(fit: SkewTMixture) -> Parameters:
    """Return a fit's estimates: with covariates, those at their mean."""
    return common(fit._parameters())


def structure_of(fit: SkewTMixture, n_features: int) -> tuple[Structure, Parameters | None]:
    """Return the structure that a mixture's options describe, and the values that it holds."""
    structure = Structure.from_options(
        fit.n_components, n_features, fit.family, fit.q, fit.nu, fit.scale_type
    )
    return read_fixed(fit.fixed, structure)


def quantities(at: Parameters, structure: Structure) -> Quantities:
    """Return the parameters in each of the forms that a model may sample.

    They may have leading axes, as draws do.
    """
    variances = np.diagonal(at.scale, axis1=-2, axis2=-1)
    forms = vars(at) | {
        "delta_vector": at.delta.sum(axis=-1),
        "scale_diagonal": variances,
        "scale_spherical": variances.mean(axis=-1),
    }
    for name, value in list(forms.items()):
        free = structure.free[name.split("_")[0]]
        if not free.all():
            forms[name + FREE] = value.compress(free, axis=at.weights.ndim - 1)
    if "weights" + FREE in forms:
        forms["weights" + FREE] /= forms["weights" + FREE].sum(axis=-1, keepdims=True)
    return forms | {"scale_tied": at.scale[..., 0, :, :], "nu_tied": at.nu[..., 0]}


def _factors(at: Parameters) -> Quantities:
    """Return Sigma's Cholesky factor, and the arguments of `centered`."""
    packed = np.tril_indices(at.mu.shape[1])
    chol = np.linalg.cholesky(at.scale)
    total = np.linalg.cholesky(at.covariance)
    _, skew = to_coordinates(at.scale, at.delta, np.ones(at.mu.shape))
    return {
        "chol": chol,
        "chol_packed": chol[:, *packed],
        "mean": at.center,
        "total_chol": total,
        "total_chol_packed": total[:, *packed],
        "skew": skew,
    }


def _slabs(standard: NDArray[np.float64], g: int, labels: NDArray | None) -> list[NDArray]:
    """Cut rows into g equal slabs along their principal axis.

    A component that has labelled rows takes those, in place of the slab that is nearest to them.
    """
    axis = np.linalg.eigh(standard.T @ standard).eigenvectors[:, -1]
    slabs = np.array_split(standard[np.argsort(standard @ axis)], g)
    known: Any = [] if labels is None else np.unique(labels[labels >= 0])
    own = {k: standard[labels == k] for k in known}
    for rows in own.values():
        distances = [abs((slab.mean(axis=0) - rows.mean(axis=0)) @ axis) for slab in slabs]
        slabs.pop(np.argmin(distances))
    return [own[k] if k in own else slabs.pop(0) for k in range(g)]


def rough_start(
    values: NDArray[np.float64], structure: Structure, prior: ResolvedPrior, labels: NDArray | None
) -> Parameters:
    """Return a cheap start that tells the components, and Delta's columns, apart."""
    g, p, q = structure.shape
    median, spread = robust_scale(values, np.ones(len(values)))
    standard = np.clip(np.nan_to_num((values - median) / spread), -CLIP_SPREADS, CLIP_SPREADS)
    slabs = _slabs(standard, g, labels)
    medians = np.array([np.median(slab, axis=0) for slab in slabs])
    means = np.array([slab.mean(axis=0) for slab in slabs])
    skewness = ROUGH_SKEWNESS * spread * np.where(means < medians, -1.0, 1.0)
    pattern = np.eye(p, q) if q > 1 else np.full((p, 1), float(q))
    return Parameters(
        weights=np.full(g, 1 / g),
        mu=median + spread * medians,
        scale=np.tile(np.diag(spread**2 / g), (g, 1, 1)),
        delta=skewness[..., None] * pattern,
        nu=np.full(g, prior.nu_lower + prior.nu_shape / prior.nu_rate),
    )


def starting_values(
    fit: SkewTMixture,
    model: pm.Model | None = None,
    names: Mapping[str, Source] | None = None,
) -> Quantities:
    """Turn a fit into ``initvals`` for a model's free variables.

    Use a MAP fit: maximum likelihood often ends at a singular scale or a huge nu, where NUTS
    starts badly. Pass ``nuts_sampler="pymc", init="adapt_diag"`` to ``pm.sample`` too, or it will
    jitter these values.

    A free variable gets the quantity of its own name. A warning names any that get none: they keep
    the model's default.

    | Quantity | Shape |
    |---|---|
    | `weights`, `nu` | `(g,)` |
    | `mu` | `(g, p)` |
    | `scale`, `chol` | `(g, p, p)` |
    | `chol_packed` | `(g, p (p + 1) / 2)`, as in `pm.LKJCholeskyCov` |
    | `delta` | `(g, p, q)` |
    | `delta_vector` | `(g, p)`, for the restricted and unrestricted families |
    | `scale_tied`, `nu_tied` | `(p, p)` and `()` |
    | `scale_diagonal`, `scale_spherical` | variances, `(g, p)` and `(g,)` |
    | `mean`, `skew` | `(g, p)` and `(g, p, q)`: the arguments of `centered` |
    | `total_chol`, `total_chol_packed` | as `chol` and `chol_packed`, but what `centered` takes |
    | `coef`, `weight_coef`, `group_weights`, `group_shifts` | as the fit's, if it has them |

    For those two families, a variable ``delta`` of shape ``(g, p)`` gets ``delta_vector``. Where
    the fit has ``fixed`` values, ``mu_free`` and the like cover the other components. In a model
    whose variables ``mean`` or ``skew`` go into `centered`, ``chol`` stands for ``total_chol``. A
    variable with no axis of components takes a fit of one component, and a packed variable
    ``chol`` takes the packed form.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
    model : pm.Model, optional
        By default the model of the enclosing ``with`` block.
    names : dict, optional
        Maps a variable's name to a quantity, or to a quantity and one component's number:
        ``{"w": "weights", "chol_0": ("chol_packed", 0)}``. None leaves a variable at the model's
        default, without a warning.

    Returns
    -------
    dict of arrays

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", prior="auto", n_init=1, random_state=0).fit(X)
    >>> with pm.Model():
    ...     w = pm.Dirichlet("w", [2.0, 2.0])
    ...     mu = pm.Normal("mu", 20, 10, shape=(2, 2))
    ...     start = st.bayes.starting_values(fit, names={"w": "weights"})
    >>> sorted(start)
    ['mu', 'w']
    """
    fit, _ = unwrap(fit)
    check_is_fitted(fit)
    model = pm.modelcontext(model)
    names = dict(names or {})
    at = parameters_of(fit)
    of_effects: Quantities = {}
    if (effects := Effects.of(fit)) is not None:
        at, of_effects = effects.publish(at, effects.starts)
    available = quantities(at, structure_of(fit, at.mu.shape[1])[0]) | _factors(at) | of_effects
    free = {variable.name: variable for variable in model.free_RVs}
    for name in names:
        if name not in free:
            raise ValueError(f"names: {name!r} is not one of the free variables {list(free)}.")
    sources = _sources_by_name(model, available) | names
    if not sources:
        raise ValueError(
            f"None of the model's free variables {list(free)} is named after one of "
            f"{list(available)}. Say which is which with names=."
        )
    start = {}
    for name, source in sources.items():
        if source is None:
            continue
        value = _fitting_value(free[name], source, available, fit.family)
        if value is not None:
            start[name] = value
        elif name in names or name not in OPTIONAL:
            raise ValueError(_describe_mismatch(free[name], source, available))
    left_out = [name for name in free if name not in start and name not in names]
    if left_out:
        warnings.warn(
            f"The fit gives no start for {left_out}, which keep the model's default. Say what "
            "each is with names=, or give it None there.",
            UserWarning,
            stacklevel=2,
        )
    return start


def start_by_name(
    model: pm.Model, at: Parameters, effects: Quantities, structure: Structure
) -> Quantities:
    """Start each free variable that has a quantity's name and shape. The rest are the user's."""
    available = quantities(at, structure) | _factors(at) | effects
    values = {
        name: _fitting_value(model[name], source, available, structure.family)
        for name, source in _sources_by_name(model, available).items()
    }
    return {name: value for name, value in values.items() if value is not None}


def _sources_by_name(model: pm.Model, available: Quantities) -> dict[str, Source]:
    """Pair each free variable that is named after a quantity with that quantity."""
    sources: dict[str, Source] = {v.name: v.name for v in model.free_RVs if v.name in available}
    if _is_centered(model, sources):
        sources |= {name: f"total_{name}" for name in ("chol", "chol_packed") if name in sources}
    else:
        sources.pop("skew", None)
    return sources


def _is_centered(model: pm.Model, named: Mapping[str, Source]) -> bool:
    """Tell whether a model uses `centered`, or, if it has no likelihood yet, is named for it."""
    if not model.observed_RVs:
        return "skew" in named and "mu" not in named
    nodes = (variable.owner for variable in ancestors(model.observed_RVs) if variable.owner)
    return any(isinstance(node.op, TotalScale) for node in nodes)


def _fitting_value(
    variable: TensorVariable, source: Any, available: Quantities, family: str
) -> NDArray | None:
    """Return the first form of a quantity that has the variable's shape, if one has."""
    quantity, component = (source, ...) if isinstance(source, str) else source
    if quantity not in available:
        raise ValueError(f"names: {quantity!r} is not one of {list(available)}.")
    forms = [quantity]
    if quantity == "delta" and family != "cfust":
        forms.append("delta_vector")
    if quantity in ("chol", "total_chol"):
        forms.append(f"{quantity}_packed")
    values = [available[form][component] for form in forms]
    if component is ... and len(available["weights"]) == 1:
        values += [value[0] for value in values if value.ndim]
    for value in values:
        if _has_shape(variable, value.shape):
            return np.array(value, dtype=variable.dtype)
    return None


def _has_shape(variable: TensorVariable, shape: tuple[int, ...]) -> bool:
    own = variable.type.shape
    if None in own:  # its lengths are those of dims
        with python_back_end():
            own = variable.shape.eval()
    return tuple(own) == shape


def _describe_mismatch(variable: TensorVariable, source: Any, available: Quantities) -> str:
    quantity, component = (source, ...) if isinstance(source, str) else source
    return (
        f"The variable {variable.name!r} has shape {variable.type.shape}, but the fit's {quantity} "
        f"has shape {available[quantity][component].shape}."
    )
