"""What covariates and groups add to a posterior: their effects, each normal about zero.

The priors are those of EM, on centred and whitened covariates, with the groups' variances held at
their estimates. A result has those free variables, and beside them what the fit reports, in the
user's units and at covariates of zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_skewt.bayes.dimensions import COMPONENT, COVARIATE, FEATURE, GROUP, WEIGHT_COVARIATE
from pymc_skewt.data.context import Coding
from pymc_skewt.data.sources import Context
from pymc_skewt.density import Components
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.blocks.weights import WEIGHT_COEF_SD
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters

Array = NDArray[np.float64]
Arrays = dict[str, Array]

#: The weights at the mean covariates. Those at zero may round to 0 and 1.
WEIGHTS_AT_MEAN = "weights_at_mean"
#: The variables that mean what the fit's attributes do.
REPORTED: dict[str, tuple[str, ...]] = {
    "coef": (COMPONENT, FEATURE, COVARIATE),
    "weight_coef": (COMPONENT, WEIGHT_COVARIATE),
    "group_weights": (GROUP, COMPONENT),
    "group_shifts": (GROUP, COMPONENT, FEATURE),
}
#: The free variables that a model may have.
FREE_EFFECTS: dict[str, tuple[str, ...]] = {
    "coef_whitened": (COMPONENT, FEATURE, COVARIATE),
    "coef_whitened_tied": (FEATURE, COVARIATE),
    "weight_coef_whitened": (COMPONENT, WEIGHT_COVARIATE),
    "group_logits": (GROUP, COMPONENT),
    "shared_shifts": (GROUP, FEATURE),
    "own_shifts": (GROUP, COMPONENT, FEATURE),
}
EFFECT_DIMS = REPORTED | FREE_EFFECTS | {WEIGHTS_AT_MEAN: (COMPONENT,)}


class Normal(NamedTuple):
    """One free variable. The last two arrays broadcast to the shape of the first."""

    start: Array
    sd: Any  # of the prior
    spread: Any  # what a single row leaves of it in doubt


@dataclass(frozen=True)
class Effects:
    """A fit's effects, as unknowns."""

    coding: Coding
    start: Conditional
    slopes: str
    moves_weights: bool  # whether covariates do

    @classmethod
    def of(cls, mixture: SkewTMixture) -> "Effects | None":
        """Return a fit's effects, if it has covariates or groups."""
        if mixture._coding() is None:
            return None
        start, coding = mixture._conditional()
        g, m = start.weight_coef.shape
        return cls(
            coding=coding,
            start=start,
            slopes=mixture.slopes if start.coef.size else "none",
            moves_weights=bool(mixture.weight_slopes) and g > 1 and m > 0,
        )

    def normals(self, center_sd: Array) -> dict[str, Normal]:
        """Describe the free variables, given the prior of the centres, which the slopes share."""
        at = self.start
        spread = np.sqrt(at.covariance.diagonal(0, 1, 2))
        pooled = np.sqrt(at.shares @ spread**2)
        normals = {}
        if self.slopes == "own":
            normals["coef_whitened"] = Normal(at.coef, center_sd[..., None], spread[..., None])
        if self.slopes == "shared":
            sd = np.mean(center_sd**-2.0, axis=0) ** -0.5
            normals["coef_whitened_tied"] = Normal(at.coef[0], sd[:, None], pooled[:, None])
        if self.moves_weights:
            normals["weight_coef_whitened"] = Normal(at.weight_coef, WEIGHT_COEF_SD, 1.0)
        if self.coding.groups is not None:
            own_shifts = at.own_shifts.swapaxes(0, 1)
            normals["group_logits"] = Normal(at.group_logits.T, np.sqrt(at.logit_variances.T), 1.0)
            normals["shared_shifts"] = Normal(
                at.shared_shifts, np.sqrt(at.shared_variances), pooled
            )
            normals["own_shifts"] = Normal(own_shifts, np.sqrt(at.own_variances), spread)
        return normals

    @cached_property
    def starts(self) -> Arrays:
        """The fit's values of the free variables."""
        normals = self.normals(np.ones_like(self.start.mu))
        return {name: normal.start for name, normal in normals.items()}

    @cached_property
    def names(self) -> list[str]:
        """The names of the variables that a result gains."""
        return list(self.publish(self.start, self.starts)[1])

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of their dimensions. A trace can store groups only as numbers or text."""
        groups = self.coding.group_names.tolist()
        if not any(all(isinstance(each, kind) for each in groups) for kind in (int, float)):
            groups = list(map(str, groups))
        labels = {
            COVARIATE: self.coding.covariates.names,
            WEIGHT_COVARIATE: self.coding.weight_covariates.names,
            GROUP: groups,
        }
        return {dim: values for dim, values in labels.items() if values}

    def publish(self, at: Parameters, free: Mapping[str, Array]) -> tuple[Parameters, Arrays]:
        """Move parameters from the mean covariates to zero, and name the other variables.

        All may have leading axes, as draws do.
        """
        leading = at.weights.shape[:-1]
        terms = self.coding.covariates
        whitened = np.zeros((*leading, *self.start.coef.shape))
        if self.slopes == "own":
            whitened = free["coef_whitened"]
        if self.slopes == "shared":
            whitened += free["coef_whitened_tied"][..., None, :, :]
        coef = whitened @ terms.whitener.T
        arrays = {"coef": coef} if terms.names else {}
        at = Parameters(at.weights, at.mu - coef @ terms.center, at.scale, at.delta, at.nu)

        terms = self.coding.weight_covariates
        log_weights = np.log(at.weights)
        if self.moves_weights:
            weight_coef = free["weight_coef_whitened"] @ terms.whitener.T
            arrays["weight_coef"] = weight_coef - weight_coef.mean(axis=-2, keepdims=True)
            arrays[WEIGHTS_AT_MEAN] = at.weights
            log_weights -= arrays["weight_coef"] @ terms.center
            at = replace(at, weights=softmax(log_weights, axis=-1))
        elif terms.names:
            arrays["weight_coef"] = np.zeros((*leading, *self.start.weight_coef.shape))
        if self.coding.groups is not None:
            odds = log_weights[..., None, :] + free["group_logits"]
            arrays["group_weights"] = softmax(odds, axis=-1)
            arrays["group_shifts"] = free["shared_shifts"][..., None, :] + free["own_shifts"]
        return at, arrays | dict(free)


def at_mean(coding: Coding, published: Parameters, arrays: Mapping[str, Array]) -> Parameters:
    """Undo `Effects.publish`."""
    weights = arrays.get(WEIGHTS_AT_MEAN, published.weights)
    offsets = arrays["coef"] @ coding.covariates.center if "coef" in arrays else 0.0
    return replace(published, weights=weights, mu=published.mu + offsets)


@dataclass(frozen=True)
class RowContexts:
    """The context of some rows, which turns a draw into a mixture for each."""

    coding: Coding
    context: Context

    def take(self, rows: Any) -> "RowContexts":
        """Keep some of the rows."""
        return replace(self, context=self.context.take(rows))

    @cached_property
    def covariates(self) -> Array:
        """The covariates in the user's units, (n, k)."""
        terms = self.coding.covariates
        return self.context.covariates @ np.linalg.inv(terms.whitener) + terms.center

    @cached_property
    def _centered_weight_covariates(self) -> Array:
        terms = self.coding.weight_covariates
        return self.context.weight_covariates @ np.linalg.inv(terms.whitener)

    @property
    def needed(self) -> list[str]:
        """The variables that `mixtures` cannot do without."""
        names = ["coef"] if self.coding.covariates.variables else []
        if self.coding.weight_covariates.variables:
            names.append("weight_coef")
        return names if self.coding.groups is None else [*names, "group_logits", "group_shifts"]

    def mixtures(self, published: Components, arrays: Mapping[str, Array]) -> Components:
        """Return one draw with weights (n, g) and mu (n, g, p)."""
        groups = self.context.groups
        g, p = published.mu.shape
        odds = np.tile(np.log(arrays.get(WEIGHTS_AT_MEAN, published.weights)), (len(groups), 1))
        odds = odds.astype(float)
        mu = np.tile(published.mu, (len(groups), 1, 1))
        if "coef" in arrays:
            mu += (self.covariates @ arrays["coef"].reshape(g * p, -1).T).reshape(-1, g, p)
        if "weight_coef" in arrays:
            odds += self._centered_weight_covariates @ arrays["weight_coef"].T
        if "group_shifts" in arrays:
            known = groups >= 0
            mu[known] += arrays["group_shifts"][groups[known]]
            odds[known] += arrays["group_logits"][groups[known]]
        return published._replace(weights=softmax(odds, axis=1), mu=mu)
