"""Starting values for PyMC models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.units import robust_scale
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.knowns import read_fixed
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure

Quantities = dict[str, NDArray[np.float64]]

#: Ends the name of a variable that covers only the components for which it is not fixed.
FREE = "_free"

# In robust standard deviations: how far out a row may pull the axis that splits the data.
CLIP_SPREADS = 4.0
# In robust standard deviations. Delta = 0 is a stationary point, so a start must avoid it.
ROUGH_SKEWNESS = 0.3


def parameters_of(fit: SkewTMixture) -> Parameters:
    """Return a fit's estimates."""
    return Parameters(fit.weights_, fit.mu_, fit.scale_, fit.delta_, fit.nu_)


def quantities(at: Parameters, structure: Structure) -> Quantities:
    """Return the parameters in each of the forms that a model may sample."""
    variances = np.diagonal(at.scale, axis1=1, axis2=2)
    chol = np.linalg.cholesky(at.scale)
    forms = vars(at) | {
        "delta_vector": at.delta.sum(axis=-1),
        "scale_diagonal": variances,
        "scale_spherical": variances.mean(axis=1),
    }
    for name, value in list(forms.items()):
        if not (free := structure.free[name.split("_")[0]]).all():
            forms[name + FREE] = value[free] / (value[free].sum() if name == "weights" else 1)
    return forms | {
        "scale_tied": at.scale[0],
        "chol": chol,
        "chol_packed": chol[:, *np.tril_indices(at.mu.shape[1])],
        "nu_tied": np.asarray(at.nu[0]),
    }


def rough_start(
    values: NDArray[np.float64], structure: Structure, prior: ResolvedPrior, labels: NDArray | None
) -> Parameters:
    """Return a cheap start that tells the components, and Delta's columns, apart.

    The rows are cut into equal slabs along their principal axis. A component that has labelled
    rows takes those, and leaves the other slabs to the rest.
    """
    g, p, q = structure.n_components, structure.n_features, max(structure.q, 1)
    median, spread = robust_scale(values, np.ones(len(values)))
    standard = np.clip(np.nan_to_num((values - median) / spread), -CLIP_SPREADS, CLIP_SPREADS)
    axis = np.linalg.eigh(standard.T @ standard).eigenvectors[:, -1]
    slabs = np.array_split(standard[np.argsort(standard @ axis)], g)
    known: Any = [] if labels is None else np.unique(labels[labels >= 0])
    own = {k: standard[labels == k] for k in known}
    for rows in own.values():
        slabs.pop(np.argmin([abs((slab.mean(0) - rows.mean(0)) @ axis) for slab in slabs]))
    slabs = [own[k] if k in own else slabs.pop(0) for k in range(g)]
    middle = np.array([np.median(slab, axis=0) for slab in slabs])
    lean = np.where(np.array([slab.mean(axis=0) for slab in slabs]) < middle, -1.0, 1.0)
    pattern = np.eye(p, q) if q > 1 else np.ones((p, 1))
    return Parameters(
        weights=np.full(g, 1 / g),
        mu=median + spread * middle,
        scale=np.tile(np.diag(spread**2 / g), (g, 1, 1)),
        delta=ROUGH_SKEWNESS * (spread * lean)[..., None] * pattern * (structure.q > 0),
        nu=np.full(g, prior.nu_lower + prior.nu_shape / prior.nu_rate),
    )


def starting_values(
    fit: SkewTMixture,
    model: pm.Model | None = None,
    names: Mapping[str, str | tuple[str, int]] | None = None,
) -> Quantities:
    """Turn a fit into ``initvals`` for a model's free variables.

    Use a MAP fit: maximum likelihood often ends at a singular scale or a huge nu, where NUTS
    starts badly. Pass ``nuts_sampler="pymc", init="adapt_diag"`` to ``pm.sample`` too, or it will
    jitter these values.

    A free variable gets the quantity of its own name. Others keep the model's default.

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

    For those two families, a variable ``delta`` of shape ``(g, p)`` gets ``delta_vector``. Where
    the fit has ``fixed`` values, ``mu_free`` and the like cover the other components.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
    model : pm.Model, optional
        By default the model of the enclosing ``with`` block.
    names : dict, optional
        Maps a variable's name to a quantity, or to a quantity and one component's number:
        ``{"w": "weights", "chol_0": ("chol_packed", 0)}``.

    Returns
    -------
    dict of arrays
    """
    fit, _ = unwrap(fit)
    check_is_fitted(fit)
    structure = Structure.from_options(
        fit.n_components, fit.n_features_in_, fit.family, fit.q, fit.nu, fit.scale_type
    )
    available = quantities(parameters_of(fit), read_fixed(fit.fixed, structure)[0])
    free = {variable.name: variable for variable in pm.modelcontext(model).free_RVs}
    wanted = {name: name for name in free if name in available} | dict(names or {})
    if not wanted:
        raise ValueError(
            f"None of the model's free variables {list(free)} is named after one of "
            f"{list(available)}. Say which is which with names=."
        )
    start = {}
    for name, source in wanted.items():
        quantity, component = (source, ...) if isinstance(source, str) else source
        if name not in free:
            raise ValueError(f"names: {name!r} is not one of the free variables {list(free)}.")
        if quantity not in available:
            raise ValueError(f"names: {quantity!r} is not one of {list(available)}.")
        value = available[quantity][component]
        if quantity == "delta" and fit.family != "cfust" and free[name].ndim == value.ndim - 1:
            value = available["delta_vector"][component]
        shape = free[name].type.shape
        if len(shape) != value.ndim or any(
            length not in (None, given) for length, given in zip(shape, value.shape, strict=True)
        ):
            raise ValueError(
                f"The variable {name!r} has shape {shape}, but the fit's {quantity} has shape "
                f"{value.shape}."
            )
        start[name] = np.array(value, dtype=free[name].dtype)
    return start
