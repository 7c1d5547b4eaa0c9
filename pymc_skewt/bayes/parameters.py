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
from pymc_skewt.bayes.context.effects import WEIGHTS_AT_MEAN, Arrays, Effects, RowContexts
from pymc_skewt.bayes.context.graph import ADAPTED, EffectVariables
from pymc_skewt.bayes.dimensions import COMPONENT, FEATURE, FEATURE_BIS, SKEW
from pymc_skewt.bayes.starts import FREE, Quantities, quantities
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.distributions import mathematics
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure
from pymc_skewt.ops.mixture import TotalScale
from pymc_skewt.ops.total_scale import to_coordinates

DIMS = {
    "weights": (COMPONENT,),
    "mu": (COMPONENT, FEATURE),
    "scale": (COMPONENT, FEATURE, FEATURE_BIS),
    "delta": (COMPONENT, FEATURE, SKEW),
    "nu": (COMPONENT,),
}
#: The dimensions of each form that a parameter's free variable may take.
FORMS: dict[str, tuple[str, ...]] = DIMS | {
    "scale_tied": (FEATURE, FEATURE_BIS),
    "scale_diagonal": (COMPONENT, FEATURE),
    "scale_spherical": (COMPONENT,),
    "delta_vector": (COMPONENT, FEATURE),
    "nu_tied": (),
}
#: The free variables that stand for scale and delta in the samplers' own model.
TOTAL_SCALE = ("total_scale", "total_skew")

_SCALE_FORMS = {
    "full": "scale",
    "tied": "scale_tied",
    "diag": "scale_diagonal",
    "spherical": "scale_spherical",
}

Mask = NDArray[np.bool_]


def coordinates(structure: Structure, names: Sequence[str] | None) -> dict[str, Any]:
    """Return the coordinates of the parameters' dimensions."""
    features = list(names or range(structure.n_features))
    return {
        COMPONENT: range(structure.n_components),
        FEATURE: features,
        FEATURE_BIS: features,
        SKEW: range(max(structure.q, 1)),
    }


def free_variables(structure: Structure) -> dict[str, str]:
    """Name the free variable of each parameter that has one."""
    forms = {
        "weights": "weights",
        "mu": "mu",
        "scale": _SCALE_FORMS[structure.scale_type],
        "delta": "delta_vector" if structure.family == "unrestricted" else "delta",
        "nu": "nu_tied" if structure.nu == "tied" else "nu",
    }
    return {
        parameter: form if structure.free[parameter].all() else form + FREE
        for parameter, form in forms.items()
        if (structure.numbering[parameter] >= 0).any()
    }


@dataclass(frozen=True)
class Unknowns:
    """What a model must estimate, and where it starts unless it is told otherwise."""

    structure: Structure
    prior: ResolvedPrior
    held: Parameters | None
    start: Parameters  # with covariates, at their mean
    effects: Effects | None = None
    contexts: RowContexts | None = None  # of the rows to which the effects apply

    def published(self, at: Parameters, free_effects: Arrays) -> tuple[Parameters, Arrays]:
        """Return parameters as the fit reports them, and the variables that its effects add."""
        return (at, {}) if self.effects is None else self.effects.publish(at, free_effects)

    @cached_property
    def published_start(self) -> tuple[Parameters, Arrays]:
        """What `published` gives for the start."""
        return self.published(self.start, {} if self.effects is None else self.effects.starts)

    @property
    def _effect_variables(self) -> EffectVariables | None:
        if self.effects is None or self.contexts is None:
            return None
        return EffectVariables(self.effects, self.prior, self.contexts)

    @property
    def has_total_scale(self) -> bool:
        """Whether the coordinates of `ops.total_scale` can express Sigma and Delta."""
        structure = self.structure
        unconstrained = structure.family in ("cfust", "restricted")
        all_free = bool(structure.free["scale"].all() and structure.free["delta"].all())
        return unconstrained and structure.scale_type == "full" and all_free

    def add_weights(self) -> TensorVariable:
        """Add the weights to the current model, and return them: by row if there is a context."""
        effects = self._effect_variables
        if effects is None:
            return self._weights()
        if not effects.effects.moves_weights:
            return effects.add_weights(self._weights())
        at_mean = variables.dirichlet(WEIGHTS_AT_MEAN, self.prior.concentration, dims=(COMPONENT,))
        return effects.add_weights(at_mean)

    def _weights(self) -> TensorVariable:
        free_share = 1.0 if self.held is None else 1 - self.held.weights.sum()

        def make(free: Mask) -> TensorVariable:
            if free.sum() == 1:
                return pt.as_tensor(floatX(np.full(1, free_share)))
            options = self._options("weights")
            concentration = self.prior.concentration[free]
            shares = variables.dirichlet(options["name"], concentration, dims=options["dims"])
            return shares if free.all() else floatX(free_share) * shares

        return self._complete("weights", make)

    def add_components(self, total_scale: bool = False) -> dict[str, TensorVariable]:
        """Add the other parameters to the current model, and return them by name.

        With ``total_scale``, Sigma and Delta are functions of those coordinates where they can be.
        """
        effects = self._effect_variables
        offsets = None
        if effects is not None:
            coef = effects.add_coef()
            offsets = effects.offsets_at_mean(coef)
        if total_scale and self.has_total_scale:
            scale, delta = self._scale_and_delta()
            mu = self._mu(delta, offsets)
        else:
            delta = self._delta()
            mu = self._mu(delta, offsets)
            scale = self._scale()
        nu = self._nu()
        pm.Deterministic("mean", mathematics.mean(nu, mu, delta), dims=DIMS["mu"])
        if effects is not None:
            mu = effects.add_locations(mu, coef)
        return {"nu": nu, "mu": mu, "scale": scale, "delta": delta}

    def add_to_model(self, total_scale: bool = False) -> dict[str, TensorVariable]:
        """Add all parameters to the current model, and return them as `CFUSTMixture` names them."""
        return {"w": self.add_weights(), **self.add_components(total_scale)}

    @cached_property
    def starts(self) -> Quantities:
        """The start in each form that a free variable may take."""
        joint = to_coordinates(self.start.scale, self.start.delta, self._units)
        at, effects = self.published_start
        return quantities(at, self.structure) | effects | dict(zip(TOTAL_SCALE, joint, strict=True))

    @property
    def _units(self) -> NDArray[np.float64]:
        return np.sqrt(np.diagonal(self.start.omega, axis1=1, axis2=2))

    def _options(self, parameter: str) -> dict[str, Any]:
        """Describe a parameter's free variable. One that lacks some components has no dims."""
        name = free_variables(self.structure)[parameter]
        return {"name": name, "start": self.starts[name], "dims": FORMS.get(name)}

    def _complete(self, name: str, make: Callable[[Mask], TensorVariable]) -> TensorVariable:
        """Return a parameter, from its held values and what ``make`` gives for the others."""
        free = self.structure.free[name]
        if free.all():
            value = make(free)
        else:
            value = pt.as_tensor(floatX(getattr(self.held, name)))
            if free.any():
                value = value[np.flatnonzero(free)].set(make(free))
        model = pm.modelcontext(None)
        form = free_variables(self.structure).get(name)
        if form is not None and model.name_for(form) in model.named_vars:
            setattr(model[form].tag, ADAPTED, self.prior.adapted)
        if value.name == model.name_for(name):
            return value
        return pm.Deterministic(name, value, dims=DIMS[name])

    def _mu(self, delta: TensorVariable, offsets: TensorVariable | None) -> TensorVariable:
        # The prior is on the centre, and this variable's transform makes samplers move that too.
        mean = floatX(self.prior.center_mean) - floatX(HALF_NORMAL_MEAN) * delta.sum(axis=-1)
        if offsets is not None:  # the centre is that of the mean covariates
            mean = mean - offsets

        def make(free: Mask) -> TensorVariable:
            own = mean if free.all() else mean[np.flatnonzero(free)]
            return variables.normal(mean=own, sd=self.prior.center_sd[free], **self._options("mu"))

        return self._complete("mu", make)

    def _delta(self) -> TensorVariable:
        structure = self.structure
        covariance = self.prior.delta_covariance
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))

        def make(free: Mask) -> TensorVariable:
            if structure.family == "symmetric":
                return pt.as_tensor(floatX(np.zeros((*sd.shape, 1))))
            options = self._options("delta")
            if structure.family == "unrestricted":
                vector = variables.normal(mean=0.0, sd=sd[free], **options)
                return vector[..., None] * floatX(np.eye(structure.n_features))
            if self.prior.adapted:
                return variables.normal_columns(covariance=covariance[free], **options)
            return variables.normal(mean=0.0, sd=sd[free, :, None], **options)

        return self._complete("delta", make)

    def _scale(self) -> TensorVariable:
        g, p, _ = self.structure.shape
        kind = self.structure.scale_type
        dof = self.prior.scale_dof
        psi = self.prior.psi_matrices

        def make(free: Mask) -> TensorVariable:
            options = self._options("scale")
            if kind == "full":
                return variables.inverse_wishart(dof=dof, psi=psi[free], **options)
            if kind == "tied":
                matrix = variables.inverse_wishart(dof=dof, psi=psi.mean(axis=0), **options)
                return pt.broadcast_to(matrix, (g, p, p))
            alpha = (dof - p + 1) / 2
            beta = np.diagonal(psi[free], axis1=1, axis2=2) / 2
            if kind == "diag":
                diagonal = variables.inverse_gamma(alpha=alpha, beta=beta, **options)
                return diagonal[..., None] * floatX(np.eye(p))
            variance = variables.inverse_gamma(alpha=alpha, beta=beta.mean(axis=1), **options)
            return variance[:, None, None] * floatX(np.eye(p))

        return self._complete("scale", make)

    def _scale_and_delta(self) -> tuple[TensorVariable, TensorVariable]:
        prior = self.prior
        free = [pm.Flat(name, shape=self.starts[name].shape) for name in TOTAL_SCALE]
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
        structure = self.structure
        prior = self.prior

        def make(free: Mask) -> TensorVariable:
            if not structure.fits_nu:
                return pt.as_tensor(floatX(np.full(free.sum(), structure.nu)))
            nu = variables.shifted_gamma(
                shape=prior.nu_shape,
                rate=prior.nu_rate,
                lower=prior.nu_lower,
                **self._options("nu"),
            )
            return pt.broadcast_to(nu, (structure.n_components,)) if structure.nu == "tied" else nu

        return self._complete("nu", make)
