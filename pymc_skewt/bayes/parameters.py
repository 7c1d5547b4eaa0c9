"""A mixture's parameters and their prior, as variables of a PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable

from pymc_skewt.bayes import variables
from pymc_skewt.bayes.starts import Quantities, rough_start
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.distributions import mathematics
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure

COMPONENT, FEATURE, FEATURE_BIS, SKEW = "component", "feature", "feature_bis", "skew"


def coordinates(structure: Structure, names: Sequence[str] | None) -> dict[str, Any]:
    """Return the coordinates of the parameters' dimensions."""
    features = list(names or range(structure.n_features))
    return {
        COMPONENT: range(structure.n_components),
        FEATURE: features,
        FEATURE_BIS: features,
        SKEW: range(max(structure.q, 1)),
    }


def add_parameters(
    values: NDArray[np.float64], structure: Structure, prior: ResolvedPrior
) -> list[TensorVariable]:
    """Add the parameters to the current model; return weights, nu, mu, scale and delta.

    ``values`` only sets the model's default starting point.
    """
    start = rough_start(values, structure, prior.nu_lower + prior.nu_shape / prior.nu_rate)
    weights = _weights(prior)
    delta = _delta(structure, prior, start)
    # The prior is on the centre, and this variable's transform makes samplers move the centre too.
    mu = variables.normal(
        "mu",
        floatX(prior.center_mean) - floatX(HALF_NORMAL_MEAN) * delta.sum(axis=-1),
        prior.center_sd,
        start=start["mu"],
        dims=(COMPONENT, FEATURE),
    )
    scale = _scale(structure, prior, start)
    nu = _nu(structure, prior, start)
    pm.Deterministic("mean", mathematics.mean(nu, mu, delta), dims=(COMPONENT, FEATURE))
    return [weights, nu, mu, scale, delta]


def _fixed(name: str, value: NDArray[np.float64], dims: tuple[str, ...]) -> TensorVariable:
    return pm.Deterministic(name, pt.as_tensor(floatX(value)), dims=dims)


def _weights(prior: ResolvedPrior) -> TensorVariable:
    g = len(prior.concentration)
    if g == 1:
        return _fixed("weights", np.ones(1), (COMPONENT,))
    return pm.Dirichlet("weights", floatX(prior.concentration), shape=g, dims=COMPONENT)


def _delta(structure: Structure, prior: ResolvedPrior, start: Quantities) -> TensorVariable:
    dims = (COMPONENT, FEATURE, SKEW)
    if structure.family == "symmetric":
        return _fixed("delta", np.zeros_like(start["delta"]), dims)
    if structure.family == "unrestricted":
        vector = variables.normal(
            "delta_vector", 0.0, prior.delta_sd, start=start["delta_vector"], dims=dims[:2]
        )
        matrix = vector[..., None] * floatX(np.eye(structure.n_features))
        return pm.Deterministic("delta", matrix, dims=dims)
    return variables.normal("delta", 0.0, prior.delta_sd[:, None], start=start["delta"], dims=dims)


def _scale(structure: Structure, prior: ResolvedPrior, start: Quantities) -> TensorVariable:
    g, p = structure.n_components, structure.n_features
    dims = (COMPONENT, FEATURE, FEATURE_BIS)
    dof, psi = prior.scale_dof, prior.scale_psi
    if structure.scale_type == "full":
        return variables.inverse_wishart("scale", dof, psi, start=start["scale"], dims=dims)
    if structure.scale_type == "tied":
        name = "scale_tied"
        matrix = variables.inverse_wishart(name, dof, psi, start=start[name], dims=dims[1:])
        return pm.Deterministic("scale", pt.broadcast_to(matrix, (g, p, p)), dims=dims)
    alpha = (dof - p + 1) / 2
    if structure.scale_type == "diag":
        name = "scale_diagonal"
        free = variables.inverse_gamma(name, alpha, psi / 2, start=start[name], dims=dims[:2])
    else:
        name = "scale_spherical"
        beta = psi.mean() / 2
        free = variables.inverse_gamma(name, alpha, beta, start=start[name], dims=dims[:1])[:, None]
    return pm.Deterministic("scale", free[..., None] * floatX(np.eye(p)), dims=dims)


def _nu(structure: Structure, prior: ResolvedPrior, start: Quantities) -> TensorVariable:
    g, numbers = structure.n_components, (prior.nu_shape, prior.nu_rate, prior.nu_lower)
    if structure.nu == "free":
        return variables.shifted_gamma("nu", *numbers, start=start["nu"], dims=(COMPONENT,))
    if structure.nu == "tied":
        tied = variables.shifted_gamma("nu_tied", *numbers, start=start["nu_tied"], dims=())
        return pm.Deterministic("nu", pt.broadcast_to(tied, (g,)), dims=COMPONENT)
    return _fixed("nu", np.full(g, structure.nu), (COMPONENT,))
