"""A mixture's parameters and their prior, as variables of a PyMC model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable

from pymc_skewt.bayes import variables
from pymc_skewt.bayes.starts import FREE, Quantities, quantities
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.distributions import mathematics
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure
from pymc_skewt.ops.mixture import TotalScale
from pymc_skewt.ops.total_scale import to_coordinates

COMPONENT, FEATURE, FEATURE_BIS, SKEW = "component", "feature", "feature_bis", "skew"
DIMS = {
    "weights": (COMPONENT,),
    "mu": (COMPONENT, FEATURE),
    "scale": (COMPONENT, FEATURE, FEATURE_BIS),
    "delta": (COMPONENT, FEATURE, SKEW),
    "nu": (COMPONENT,),
}
#: The free variables that stand for scale and delta in the samplers' own model.
TOTAL_SCALE = ("total_scale", "total_skew")


def coordinates(structure: Structure, names: Sequence[str] | None) -> dict[str, Any]:
    """Return the coordinates of the parameters' dimensions."""
    features = list(names or range(structure.n_features))
    return {
        COMPONENT: range(structure.n_components),
        FEATURE: features,
        FEATURE_BIS: features,
        SKEW: range(max(structure.q, 1)),
    }


@dataclass(frozen=True)
class Unknowns:
    """What a model must estimate, and where it starts unless it is told otherwise."""

    structure: Structure
    prior: ResolvedPrior
    held: Parameters | None
    start: Parameters

    def add_to_model(self, total_scale: bool = False) -> dict[str, TensorVariable]:
        """Add the parameters to the current model, and return them as `CFUSTMixture` names them.

        With ``total_scale``, a free Sigma and Delta are functions of that module's coordinates.
        """
        structure, free = self.structure, self.structure.free
        joint = structure.family in ("cfust", "restricted") and structure.scale_type == "full"
        joint = total_scale and joint and all(free["scale"] & free["delta"])
        weights = self._weights()
        scale, delta = self._scale_and_delta() if joint else (None, self._delta())
        mu = self._mu(delta)
        scale, nu = self._scale() if scale is None else scale, self._nu()
        pm.Deterministic("mean", mathematics.mean(nu, mu, delta), dims=DIMS["mu"])
        return {"w": weights, "nu": nu, "mu": mu, "scale": scale, "delta": delta}

    @cached_property
    def starts(self) -> Quantities:
        """The start in each form that a free variable may take."""
        joint = to_coordinates(self.start.scale, self.start.delta, self._units)
        return quantities(self.start, self.structure) | dict(zip(TOTAL_SCALE, joint, strict=True))

    @property
    def _units(self) -> NDArray[np.float64]:
        return np.sqrt(np.diagonal(self.start.omega, axis1=1, axis2=2))

    def _options(self, parameter: str, name: str, dims: tuple[str, ...]) -> dict[str, Any]:
        """Name a free variable. Where some components are held, it covers only the others."""
        if not self.structure.free[parameter].all():
            return {"name": name + FREE, "start": self.starts[name + FREE], "dims": None}
        return {"name": name, "start": self.starts[name], "dims": dims}

    def _complete(self, name: str, make: Callable[[NDArray], TensorVariable]) -> TensorVariable:
        """Return a parameter, from its held values and what ``make`` gives for the others."""
        free = self.structure.free[name]
        if free.all():
            value = make(free)
        else:
            value = pt.as_tensor(floatX(getattr(self.held, name)))
            value = value[np.flatnonzero(free)].set(make(free)) if free.any() else value
        return value if value.name == name else pm.Deterministic(name, value, dims=DIMS[name])

    def _weights(self) -> TensorVariable:
        left = 1.0 if self.held is None else 1 - self.held.weights.sum()

        def make(free: NDArray) -> TensorVariable:
            if free.sum() == 1:
                return pt.as_tensor(floatX(np.full(1, left)))
            options = self._options("weights", "weights", DIMS["weights"])
            concentration = floatX(self.prior.concentration[free])
            shares = pm.Dirichlet(options["name"], concentration, dims=options["dims"])
            return shares if free.all() else floatX(left) * shares

        return self._complete("weights", make)

    def _mu(self, delta: TensorVariable) -> TensorVariable:
        # The prior is on the centre, and this variable's transform makes samplers move that too.
        prior = self.prior
        mean = floatX(prior.center_mean) - floatX(HALF_NORMAL_MEAN) * delta.sum(axis=-1)
        return self._complete(
            "mu",
            lambda free: variables.normal(
                mean=mean if free.all() else mean[np.flatnonzero(free)],
                sd=prior.center_sd[free],
                **self._options("mu", "mu", DIMS["mu"]),
            ),
        )

    def _delta(self) -> TensorVariable:
        structure, covariance, dims = self.structure, self.prior.delta_covariance, DIMS["delta"]
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))

        def make(free: NDArray) -> TensorVariable:
            if structure.family == "symmetric":
                return pt.as_tensor(floatX(np.zeros((*sd.shape, 1))))
            if structure.family == "unrestricted":
                options = self._options("delta", "delta_vector", dims[:2])
                vector = variables.normal(mean=0.0, sd=sd[free], **options)
                return vector[..., None] * floatX(np.eye(structure.n_features))
            options = self._options("delta", "delta", dims)
            if self.prior.adapted:
                return variables.normal_columns(covariance=covariance[free], **options)
            return variables.normal(mean=0.0, sd=sd[free, :, None], **options)

        return self._complete("delta", make)

    def _scale(self) -> TensorVariable:
        kind, (g, p, _), dims = self.structure.scale_type, self.structure.shape, DIMS["scale"]
        dof, psi = self.prior.scale_dof, self.prior.psi_matrices

        def make(free: NDArray) -> TensorVariable:
            if kind == "full":
                options = self._options("scale", "scale", dims)
                return variables.inverse_wishart(dof=dof, psi=psi[free], **options)
            if kind == "tied":
                options = self._options("scale", "scale_tied", dims[1:])
                matrix = variables.inverse_wishart(dof=dof, psi=psi.mean(axis=0), **options)
                return pt.broadcast_to(matrix, (g, p, p))
            alpha, beta = (dof - p + 1) / 2, np.diagonal(psi[free], axis1=1, axis2=2) / 2
            if kind == "diag":
                options = self._options("scale", "scale_diagonal", dims[:2])
                diagonal = variables.inverse_gamma(alpha=alpha, beta=beta, **options)
            else:
                options = self._options("scale", "scale_spherical", dims[:1])
                diagonal = variables.inverse_gamma(alpha=alpha, beta=beta.mean(1), **options)[
                    :, None
                ]
            return diagonal[..., None] * floatX(np.eye(p))

        return self._complete("scale", make)

    def _scale_and_delta(self) -> tuple[TensorVariable, TensorVariable]:
        prior, free = self.prior, [pm.Flat(n, shape=self.starts[n].shape) for n in TOTAL_SCALE]
        scale, delta, log_jacobian = TotalScale()(*free, self._units)
        log_prior = (
            variables.inverse_wishart_logp(scale, prior.scale_dof, prior.psi_matrices).sum()
            + variables.normal_columns_logp(delta, prior.delta_covariance).sum()
        )
        pm.Potential("total_scale_prior", floatX(log_prior + log_jacobian.sum()))
        return (
            pm.Deterministic("scale", floatX(scale), dims=DIMS["scale"]),
            pm.Deterministic("delta", floatX(delta), dims=DIMS["delta"]),
        )

    def _nu(self) -> TensorVariable:
        g, kind, prior = self.structure.n_components, self.structure.nu, self.prior
        numbers: dict[str, Any] = {
            "shape": prior.nu_shape,
            "rate": prior.nu_rate,
            "lower": prior.nu_lower,
        }

        def make(free: NDArray) -> TensorVariable:
            if kind == "free":
                return variables.shifted_gamma(**numbers, **self._options("nu", "nu", DIMS["nu"]))
            if kind == "tied":
                tied = variables.shifted_gamma(**numbers, **self._options("nu", "nu_tied", ()))
                return pt.broadcast_to(tied, (g,))
            return pt.as_tensor(floatX(np.full(free.sum(), kind)))

        return self._complete("nu", make)
