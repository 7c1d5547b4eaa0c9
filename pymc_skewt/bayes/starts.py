"""Starting values for PyMC models."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.units import robust_scale
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.structure import Structure

Quantities = dict[str, NDArray[np.float64]]

# In robust standard deviations: how far out a row may pull the axis that splits the data.
CLIP_SPREADS = 4.0
# In robust standard deviations. Delta = 0 is a stationary point, so a start must avoid it.
ROUGH_SKEWNESS = 0.3


def quantities(
    weights: NDArray, mu: NDArray, scale: NDArray, delta: NDArray, nu: NDArray
) -> Quantities:
    """Return the parameters in each of the forms that a model may sample."""
    variances = np.diagonal(scale, axis1=1, axis2=2)
    chol = np.linalg.cholesky(scale)
    return {
        "weights": weights,
        "mu": mu,
        "scale": scale,
        "delta": delta,
        "nu": nu,
        "delta_vector": delta.sum(axis=-1),
        "scale_tied": scale[0],
        "scale_diagonal": variances,
        "scale_spherical": variances.mean(axis=1),
        "chol": chol,
        "chol_packed": chol[:, *np.tril_indices(mu.shape[1])],
        "nu_tied": np.asarray(nu[0]),
    }


def rough_start(values: NDArray[np.float64], structure: Structure, nu: float) -> Quantities:
    """Return a cheap start that tells the components, and Delta's columns, apart.

    The rows are cut into equal slabs along their principal axis.
    """
    g, p, q = structure.n_components, structure.n_features, max(structure.q, 1)
    median, spread = robust_scale(values, np.ones(len(values)))
    standard = np.clip(np.nan_to_num((values - median) / spread), -CLIP_SPREADS, CLIP_SPREADS)
    axis = np.linalg.eigh(standard.T @ standard).eigenvectors[:, -1]
    slabs = np.array_split(standard[np.argsort(standard @ axis)], g)
    middle = np.array([np.median(slab, axis=0) for slab in slabs])
    lean = np.where(np.array([slab.mean(axis=0) for slab in slabs]) < middle, -1.0, 1.0)
    pattern = np.eye(p, q) if q > 1 else np.ones((p, 1))
    return quantities(
        weights=np.full(g, 1 / g),
        mu=median + spread * middle,
        scale=np.tile(np.diag(spread**2 / g), (g, 1, 1)),
        delta=ROUGH_SKEWNESS * (spread * lean)[..., None] * pattern * (structure.q > 0),
        nu=np.full(g, nu),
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

    For those two families, a variable ``delta`` of shape ``(g, p)`` gets ``delta_vector``.

    Parameters
    ----------
    fit : SkewTMixture
    model : pm.Model, optional
        By default the model of the enclosing ``with`` block.
    names : dict, optional
        Maps a variable's name to a quantity, or to a quantity and one component's number:
        ``{"w": "weights", "chol_0": ("chol_packed", 0)}``.

    Returns
    -------
    dict of arrays
    """
    check_is_fitted(fit)
    available = quantities(fit.weights_, fit.mu_, fit.scale_, fit.delta_, fit.nu_)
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
