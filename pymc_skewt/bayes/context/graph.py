"""The effects of covariates and groups as variables of a PyMC model, for those who need a graph."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable

from pymc_skewt.bayes import variables
from pymc_skewt.bayes.context.effects import FREE_EFFECTS, REPORTED, Array, Effects, RowContexts
from pymc_skewt.model.prior import ResolvedPrior

#: A free variable's tag, which is True if its prior was adapted to the fit's components.
ADAPTED = "has_adapted_prior"
#: The tag of ``mu`` that holds the `RowContexts` for which a model was built.
CONTEXTS = "row_contexts"


def _report(name: str, value: TensorVariable) -> TensorVariable:
    return pm.Deterministic(name, value, dims=REPORTED[name])


def _constant(array: Array) -> TensorVariable:
    return pt.as_tensor(floatX(array))


@dataclass(frozen=True)
class EffectVariables:
    """Adds a fit's effects to the current model, and applies them to some rows."""

    effects: Effects
    prior: ResolvedPrior
    rows: RowContexts

    def _free(self, name: str) -> TensorVariable:
        start, sd, _ = self.effects.normals(self.prior.center_sd)[name]
        sd = np.broadcast_to(sd, start.shape).copy()
        variable = variables.normal(name, 0.0, sd, start=start, dims=FREE_EFFECTS[name])
        is_learned = name in ("group_logits", "shared_shifts", "own_shifts")
        setattr(variable.tag, ADAPTED, is_learned or self.prior.adapted)
        return variable

    def _of_groups(self, values: TensorVariable) -> TensorVariable:
        """Give each row its group's values, or zeros if the fit does not know its group."""
        return pt.concatenate([values, pt.zeros_like(values[:1])])[self.rows.context.groups]

    def add_coef(self) -> TensorVariable:
        """Add the coefficients of the locations, of which there may be none."""
        terms = self.effects.coding.covariates
        coef = _constant(np.zeros_like(self.effects.start.coef))
        if self.effects.slopes != "none":
            tied = self.effects.slopes == "shared"
            whitened = self._free("coef_whitened_tied" if tied else "coef_whitened")
            coef = coef + (whitened[..., None, :] * floatX(terms.whitener)).sum(axis=-1)
        return _report("coef", coef) if terms.names else coef

    def offsets_at_mean(self, coef: TensorVariable) -> TensorVariable:
        """Return how far the mean covariates move each location."""
        if self.effects.slopes == "none":
            return _constant(np.zeros_like(self.effects.start.mu))
        return (coef * floatX(self.effects.coding.covariates.center)).sum(axis=-1)

    def add_locations(self, mu: TensorVariable, coef: TensorVariable) -> TensorVariable:
        """Add the groups' shifts, and return each row's locations."""
        setattr(mu.tag, CONTEXTS, self.rows)
        n = len(self.rows.context.groups)
        locations = pt.broadcast_to(mu, (n, *self.effects.start.mu.shape))
        if self.effects.slopes != "none":
            locations = mu + (coef * floatX(self.rows.covariates)[:, None, None]).sum(axis=-1)
        if self.effects.coding.groups is not None:
            shifts = self._free("shared_shifts")[:, None] + self._free("own_shifts")
            locations = locations + self._of_groups(_report("group_shifts", shifts))
        return locations

    def add_weights(self, at_mean: TensorVariable) -> TensorVariable:
        """Add what moves the weights of the mean covariates, and return each row's."""
        terms = self.effects.coding.weight_covariates
        context = self.rows.context
        at_zero = pt.log(at_mean)
        odds = at_zero + floatX(np.zeros((len(context.groups), 1)))
        if self.effects.moves_weights:
            whitened = self._free("weight_coef_whitened")
            odds = odds + (whitened * floatX(context.weight_covariates)[:, None]).sum(axis=-1)
            coef = (whitened[:, None] * floatX(terms.whitener)).sum(axis=-1)
            coef = _report("weight_coef", coef - coef.mean(axis=0))
            at_zero = at_zero - (coef * floatX(terms.center)).sum(axis=-1)
            pm.Deterministic("weights", pt.special.softmax(at_zero, axis=-1), dims="component")
        elif terms.names:
            _report("weight_coef", _constant(np.zeros_like(self.effects.start.weight_coef)))
        if self.effects.coding.groups is not None:
            logits = self._free("group_logits")
            _report("group_weights", pt.special.softmax(at_zero + logits, axis=-1))
            odds = odds + self._of_groups(logits)
        return pt.special.softmax(odds, axis=-1)
