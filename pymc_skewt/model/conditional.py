"""The parameters of a mixture whose rows have a context: covariates, or a group.

    location      mu + coef x + shared_shifts[group] + own_shifts[group]
    log weight    log weights + weight_coef z + group_logits[group], normalised in each row

Here x and z are centred and whitened, so mu and the weights are those of an average row. A group's
effects are normal about zero, with variances that are learned from the groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from pymc_skewt import tcdf
from pymc_skewt.data.sources import Context
from pymc_skewt.density.context import Effects
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import PARAMETERS, Design

#: Stands for a variance of zero, in the fitter's units.
LEAST_VARIANCE = 1e-10

_BY_COMPONENT = (
    *PARAMETERS,
    *("coef", "weight_coef", "group_logits", "own_shifts", "logit_variances", "group_shares"),
)
# The axis of the groups.
_BY_GROUP = {
    "group_logits": 1,
    "shared_shifts": 0,
    "own_shifts": 1,
    "logit_variances": 1,
    "shared_variances": 0,
}


@dataclass(frozen=True)
class Conditional(Parameters):
    """g components in p dimensions, with k covariates, m for the weights, and s groups."""

    coef: np.ndarray  # (g, p, k)
    weight_coef: np.ndarray  # (g, m)
    group_logits: np.ndarray  # (g, s)
    shared_shifts: np.ndarray  # (s, p): of all components
    own_shifts: np.ndarray  # (g, s, p)
    logit_variances: np.ndarray  # (g, s)
    shared_variances: np.ndarray  # (s, p)
    own_variances: np.ndarray  # (p,)
    #: (g, s + 1): the share of all rows in each component and group, or last in none, as the
    #: latest E-step found it.
    group_shares: np.ndarray

    @classmethod
    def without_effects(cls, at: Parameters, design: Design) -> "Conditional":
        """Return these components, with a context that does nothing to them."""
        g, p = at.mu.shape
        s = design.n_groups
        return cls(
            **vars(common(at)),
            coef=np.zeros((g, p, design.n_covariates)),
            weight_coef=np.zeros((g, design.n_weight_covariates)),
            group_logits=np.zeros((g, s)),
            shared_shifts=np.zeros((s, p)),
            own_shifts=np.zeros((g, s, p)),
            logit_variances=np.full((g, s), LEAST_VARIANCE),
            shared_variances=np.full((s, p), LEAST_VARIANCE),
            own_variances=np.full(p, LEAST_VARIANCE),
            group_shares=np.outer(at.shares, np.full(s + 1, 1 / (s + 1))),
        )

    @property
    def shares(self) -> np.ndarray:
        """Each component's share of the rows."""
        return self.group_shares.sum(1)

    @property
    def shifts(self) -> np.ndarray:
        """Each component's whole shift in each group, (g, s, p)."""
        return self.shared_shifts + self.own_shifts

    @cached_property
    def effects(self) -> Effects:
        """The effects as the density takes them."""
        g, s, p = self.own_shifts.shape
        shifts = np.zeros((s + 1, g, p))
        shifts[:s] = self.shifts.swapaxes(0, 1)
        logits = np.zeros((s + 1, g))
        logits[:s] = self.group_logits.T
        return Effects(
            tcdf.as_doubles(self.coef), tcdf.as_doubles(self.weight_coef), shifts, logits
        )

    def offsets(self, context: Context, components: np.ndarray | int) -> np.ndarray:
        """Return how far each row's context moves one component, or one for each row: (n, p)."""
        by_covariates = (self.coef[components] @ context.covariates[..., None])[..., 0]
        return by_covariates + self.effects.shifts[context.groups, components]

    def log_weights(self, context: Context) -> np.ndarray:
        """Return each row's log weights, (n, g)."""
        with np.errstate(divide="ignore"):
            odds = np.log(self.weights) + context.weight_covariates @ self.weight_coef.T
        return log_softmax(odds + self.effects.logits[context.groups], axis=1)

    def given(self, one_row: Context) -> Parameters:
        """Return the mixture in one context."""
        components = np.arange(len(self.weights))
        mu = self.mu + self.offsets(one_row.take(0 * components), components)
        return replace(common(self), weights=np.exp(self.log_weights(one_row)[0]), mu=mu)

    def scaled_by(self, factors: np.ndarray | float) -> "Conditional":
        """Return components with so many times their rows. Their weights are not normalised."""
        group_shares = self.group_shares * np.reshape(factors, (-1, 1))
        return replace(self, weights=self.weights * factors, group_shares=group_shares)

    def reorder(self, order: np.ndarray) -> "Conditional":
        """Return the components in another order, or some of them."""
        return replace(self, **{name: getattr(self, name)[order] for name in _BY_COMPONENT})

    def join(self, *others: Any) -> "Conditional":
        """Return these components followed by the others'. What all share is taken from these."""
        parts = self, *others
        joined = {name: np.concatenate([getattr(x, name) for x in parts]) for name in _BY_COMPONENT}
        return replace(self, **joined)

    def of_groups(self, groups: Sequence[int]) -> "Conditional":
        """Return the parameters with only some of the groups."""
        taken = {name: getattr(self, name).take(groups, axis) for name, axis in _BY_GROUP.items()}
        return replace(self, **taken, group_shares=self.group_shares[:, [*groups, -1]])

    def with_groups_of(self, *others: "Conditional") -> "Conditional":
        """Return the parameters with the others' groups too. Their rows do not count in shares."""
        parts = self, *others
        joined = {
            name: np.concatenate([getattr(part, name) for part in parts], axis)
            for name, axis in _BY_GROUP.items()
        }
        no_rows = [np.zeros_like(other.group_logits) for other in others]
        shares = np.hstack([self.group_shares[:, :-1], *no_rows, self.group_shares[:, -1:]])
        return replace(self, **joined, group_shares=shares)

    def for_new_groups(self, count: int) -> "Conditional":
        """Return the parameters for other groups, with no effects yet and the usual variances."""
        _, _, k = self.coef.shape
        new = Conditional.without_effects(self, Design(k, self.weight_coef.shape[1], count))
        return replace(
            new,
            coef=self.coef,
            weight_coef=self.weight_coef,
            logit_variances=self.logit_variances.min(1, keepdims=True).repeat(count, 1),
            shared_variances=self.shared_variances.min(0, keepdims=True).repeat(count, 0),
            own_variances=self.own_variances,
        )

    def _with_mapped_effects(self, at: Any, matrix: np.ndarray) -> Self:
        return replace(
            at,
            coef=matrix @ self.coef,
            shared_shifts=self.shared_shifts @ matrix.T,
            own_shifts=self.own_shifts @ matrix.T,
            shared_variances=self.shared_variances @ matrix.T**2,
            own_variances=self.own_variances @ matrix.T**2,
        )

    def reorder_columns(self, order: np.ndarray) -> "Conditional":
        """Return the parameters of the same mixture with its columns in another order."""
        return self._with_mapped_effects(super().reorder_columns(order), np.eye(len(order))[order])

    def mapped(self, matrix: np.ndarray, shift: np.ndarray) -> "Conditional":
        """Return the mixture of ``matrix @ y + shift``."""
        return self._with_mapped_effects(super().mapped(matrix, shift), matrix)

    def _rescale(self, mu: np.ndarray, factor: np.ndarray, shift: ArrayLike) -> Self:
        return self._with_mapped_effects(super()._rescale(mu, factor, shift), np.diag(factor))


def common(at: Parameters) -> Parameters:
    """Return the mixture of an average row in no group."""
    return Parameters(*at.arrays)


def less_offsets(
    values: np.ndarray, at: Parameters, context: Context | None, components: np.ndarray | int
) -> np.ndarray:
    """Return rows as they would be in the average context, if they are of these components."""
    if not isinstance(at, Conditional):
        return values
    assert context is not None
    return values - at.offsets(context, components)
