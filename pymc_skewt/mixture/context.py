"""A fit with covariates or groups as the user sees it: in the covariates' own units and origin."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_skewt.data.context import Coding
from pymc_skewt.model.blocks import Arrays
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import PARAMETERS, SLOPES, Design, check_choice

#: What `effects_` holds. Its weights are those at the mean covariates, where none rounds to zero.
EFFECTS = ("weights", *(each.name for each in fields(Conditional) if each.name not in PARAMETERS))


def design_of(
    coding: Coding | None, slopes: Any = "own", weight_slopes: Any = True
) -> Design | None:
    """Return the design of a table's context under these options."""
    check_choice("slopes", slopes, SLOPES)
    if coding is None:
        return None
    return Design(
        n_covariates=len(coding.covariates.center),
        n_weight_covariates=len(coding.weight_covariates.center),
        n_groups=len(coding.group_names),
        slopes=slopes,
        weight_slopes=bool(weight_slopes),
    )


def describe_context(coding: Coding, slopes: str, weight_slopes: bool) -> str:
    """Say what a fit has made of its context."""
    of_slopes = {
        "own": "Each component has its own slopes.",
        "shared": "The components share their slopes.",
        "none": "The covariates do not move the locations.",
    }
    sentences = []
    if coding.covariates.variables:
        sentences.append(of_slopes[slopes])
    if coding.weight_covariates.variables:
        sentences.append(f"Covariates {'move' if weight_slopes else 'do not move'} the weights.")
    if coding.groups is not None:
        sentences.append(f"{len(coding.group_names)} group(s) have their own weights and shifts.")
    return " ".join(sentences)


def _log_weights_at_zero(at: Conditional, coding: Coding) -> np.ndarray:
    terms = coding.weight_covariates
    return np.log(at.weights) - at.weight_coef @ terms.whitener.T @ terms.center


def publish(coding: Coding | None, at: Parameters) -> Arrays:
    """Return the parameters by name, with mu and the weights at covariates of zero."""
    arrays = dict(zip(PARAMETERS, at.arrays, strict=True))
    if coding is None or not isinstance(at, Conditional):
        return arrays
    coef = at.coef @ coding.covariates.whitener.T
    return arrays | {
        "weights": softmax(_log_weights_at_zero(at, coding)),
        "mu": at.mu - coef @ coding.covariates.center,
        "coef": coef,
        "weight_coef": at.weight_coef @ coding.weight_covariates.whitener.T,
    }


def conditional(coding: Coding, published: Parameters, effects: Arrays) -> Conditional:
    """Undo `publish`, given the rest of the fit."""
    coef = effects["coef"] @ coding.covariates.whitener.T
    mu = published.mu + coef @ coding.covariates.center
    return Conditional(**vars(published) | effects | {"mu": mu})


class ContextAttributes:
    """The fitted attributes that only a fit with covariates or groups has."""

    def _conditional(self) -> tuple[Conditional, Coding]:
        """Return the parameters and their coding, or raise AttributeError."""
        raise NotImplementedError

    @property
    def coef_(self) -> np.ndarray:
        """(g, p, k): a row's location is ``mu_ + coef_ @ covariates``."""
        at, coding = self._conditional()
        return publish(coding, at)["coef"]

    @property
    def covariate_names_(self) -> np.ndarray:
        """(k,): a text column has one for each level but its first, as in ``"sex[male]"``."""
        return np.array(self._conditional()[1].covariates.names, object)

    @property
    def weight_coef_(self) -> np.ndarray:
        """(g, m): the log weights move by ``weight_coef_ @ covariates``. Each column sums to 0."""
        at, coding = self._conditional()
        return publish(coding, at)["weight_coef"]

    @property
    def weight_covariate_names_(self) -> np.ndarray:
        """(m,): as `covariate_names_`."""
        return np.array(self._conditional()[1].weight_covariates.names, object)

    @property
    def group_names_(self) -> np.ndarray:
        """(s,): the fitted groups in sorted order, and then those that `adapt` added."""
        return self._conditional()[1].group_names

    @property
    def group_weights_(self) -> np.ndarray:
        """(s, g): each group's own `weights_`."""
        at, coding = self._conditional()
        odds = _log_weights_at_zero(at, coding) + at.group_logits.T
        return softmax(odds, axis=1) if len(odds) else odds

    @property
    def group_shifts_(self) -> np.ndarray:
        """(s, g, p): what each group adds to `mu_`."""
        return self._conditional()[0].shifts.swapaxes(0, 1)
