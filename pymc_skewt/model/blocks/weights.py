"""The weights, and how covariates move their logarithms.

Derivatives in the weights are in their logarithms, taken as unconstrained.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, softmax, xlogy

from pymc_skewt.model.blocks.base import (
    LOG_2PI,
    Arrays,
    Block,
    Coordinates,
    Entries,
    Origin,
    PullBack,
)
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure

#: The prior sd of a change in log weight for one standard deviation of a covariate. It allows a
#: covariate to part the components almost fully, but not without limit (after Gelman et al. 2008).
WEIGHT_COEF_SD = 2.5


def has_weight_slopes(structure: Structure) -> bool:
    """Tell whether covariates move the weights."""
    return structure.design is not None and Entries.of(structure, "weight_coef").size > 0


def step_length(structure: Structure) -> float:
    """Return the share of its own M-step that each block of the log weights may take.

    The covariates' step and the others are worked out apart, from the same sums. The expected
    log-likelihood is concave, so it rises at the mean of two steps that each raise it.
    """
    return 0.5 if has_weight_slopes(structure) else 1.0


class Weights(Block):
    """The components' weights, under a Dirichlet prior."""

    @cached_property
    def _pseudo_rows(self) -> np.ndarray | float:
        if self.prior is None:
            return 0.0
        return (self.prior.concentration - 1) * self.structure.free["weights"]

    def _among_the_free(self, weights: np.ndarray) -> np.ndarray:
        """The free weights share what the held ones leave."""
        if not self.structure.held:
            return weights
        return weights / (weights @ self.structure.free["weights"] or 1.0)

    def log_prior(self, at: Parameters) -> tuple[float, Arrays]:
        value = xlogy(self._pseudo_rows, self._among_the_free(at.weights)).sum()
        return value, {"weights": np.asarray(self._pseudo_rows)}

    @property
    def normaliser(self) -> float:
        assert self.prior is not None
        concentration = self.prior.concentration[self.structure.free["weights"]]
        if not len(concentration):
            return 0.0
        return gammaln(concentration.sum()) - gammaln(concentration).sum()

    def coordinates(self, origin: Origin) -> Coordinates:
        entries = Entries.of(self.structure, "weights")
        free = self.structure.free["weights"]

        def pull_back(at: Parameters, slope: Arrays) -> np.ndarray:
            d_weights = slope["weights"] * free
            return entries.collect(d_weights - self._among_the_free(at.weights) * d_weights.sum())

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            (logits,) = entries.spread(point)
            weights = origin.at.weights * np.exp(logits - logits.max())
            return {"weights": weights / weights.sum()}, pull_back

        return Coordinates(origin.information(entries, origin.sizes), place)

    def maximise(self, at: Parameters, expected: Expectations) -> Parameters:
        sizes = expected.sizes + self._pseudo_rows
        if expected.foretold is None:
            return replace(at, weights=sizes / sizes.sum())
        # Iterative scaling: each weight grows by the ratio of its rows to those that it foretold.
        foretold = expected.foretold.sum(1) + at.weights * np.sum(self._pseudo_rows)
        step = np.log(sizes / np.maximum(foretold, np.finfo(float).tiny))
        expected.foretold = expected.foretold * np.exp(step)[:, None]
        return replace(at, weights=softmax(np.log(at.weights) + step_length(self.structure) * step))


class WeightSlopes(Block):
    """The covariates' coefficients in the log weights. They sum to zero over the components."""

    def log_prior(self, at: Conditional) -> tuple[float, Arrays]:
        slope = -at.weight_coef / WEIGHT_COEF_SD**2
        return 0.5 * np.vdot(slope, at.weight_coef), {"weight_coef": slope}

    @property
    def normaliser(self) -> float:
        count = Entries.of(self.structure, "weight_coef").size
        return -count * (np.log(WEIGHT_COEF_SD) + 0.5 * LOG_2PI)

    def coordinates(self, origin: Origin) -> Coordinates:
        entries = Entries.of(self.structure, "weight_coef")

        def pull_back(at: Conditional, slope: Arrays) -> np.ndarray:
            return entries.collect(slope["weight_coef"] - slope["weight_coef"].mean(0))

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            (step,) = entries.spread(point)
            return {"weight_coef": origin.at.weight_coef + step - step.mean(0)}, pull_back

        variances = origin.sizes * (1 - origin.at.shares)
        information = variances[:, None] * np.ones_like(origin.at.weight_coef)
        return Coordinates(origin.information(entries, information), place)

    def maximise(self, at: Conditional, expected: Expectations) -> Parameters:
        """Take Boehning's (1992) step: with whitened covariates, the curvature is at most n / 2."""
        assert expected.sums.context is not None
        precision = 0.0 if self.prior is None else WEIGHT_COEF_SD**-2
        score = expected.sums.context.d_weight_coef - precision * at.weight_coef
        step = score / (expected.sizes.sum() / 2 + precision)
        return replace(at, weight_coef=at.weight_coef + step_length(self.structure) * step)
