"""The densest region of a mixture that has a given probability, and the rows outside it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.stats

from pymc_skewt.data.sources import Context
from pymc_skewt.data.wild import set_aside
from pymc_skewt.density import Limits
from pymc_skewt.model import likelihood
from pymc_skewt.model.conditional import Conditional, common
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.scorer.draws import draw

# A region's level comes from this many draws, half of them with heavier tails, so that the
# probability outside it is right to a few percent however small it is.
_REGION_DRAWS = 30_000
# The heavy draws' nu is this share of the fit's, and at most this.
_HEAVY_SHARE = 0.3
_HEAVY_NU = 1.5
# Rows that are censored in every cell tie. Rounding must not put them on both sides of a cutoff.
_TIED_SCORES = 1e-9
_PATTERNS_KEPT = 128  # each takes half a megabyte


def false_alarm_rate(level: float, n_rows: np.ndarray, p: int) -> np.ndarray:
    """Return the share of new rows outside the region of a normal that was fitted to `n_rows`.

    Their squared distance is (n + 1) p / (n - p) times an F variable with p and n - p degrees of
    freedom, where the region's edge assumes a chi-squared one. A prior makes the share smaller.
    """
    n = np.minimum(n_rows, 1 / np.finfo(float).eps)
    spare = np.maximum(n - p, 1.0)
    edge = scipy.stats.chi2.isf(level, p) * spare / ((n + 1) * p)
    return np.where(n > p, scipy.stats.f.sf(edge, p, spare), 1.0)


@dataclass(frozen=True)
class Regions:
    """The distribution of a fit's own scores, for each pattern of gaps."""

    at: Parameters
    n_points: int | None
    limits: Limits | None
    _known: dict[bytes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def outside(self, level: float, values: np.ndarray, context: Context | None) -> np.ndarray:
        """Tell which rows lie outside the densest region of probability 1 - level."""
        if not isinstance(self.at, Conditional):
            return self._chances(self._unit_free_scores(values), np.isnan(values)) < level
        # The region differs from row to row. A draw of one component scores at least that
        # component's own term, so the sum below is at least the chance of so low a score. It is
        # that chance where the components do not overlap.
        assert context is not None
        exact = set_aside(self.limits, values)
        scores = likelihood.log_densities(self.at, self.n_points, exact, context=context)
        chances = np.zeros(len(values))
        for alone, log_weight in zip(self._components, self.at.log_weights(context).T, strict=True):
            chances += np.exp(log_weight) * alone._chances(scores - log_weight, np.isnan(exact))
        return chances < level

    @cached_property
    def _components(self) -> list["Regions"]:
        each = replace(common(self.at), weights=np.ones_like(self.at.weights))
        numbers = np.arange(len(each.weights))
        return [Regions(each.reorder(k), self.n_points, limits=None) for k in numbers[:, None]]

    def _chances(self, scores: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the chance that a row of the fit, with the same gaps, scores no higher."""
        chances = np.empty(len(scores))
        patterns, pattern_of = np.unique(gaps, axis=0, return_inverse=True)
        for number, missing in enumerate(patterns):
            rows = pattern_of.ravel() == number
            ranked, below = self._ranked_scores(missing)
            chances[rows] = below[np.searchsorted(ranked, scores[rows] + _TIED_SCORES, "right")]
        return chances

    def _ranked_scores(self, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted scores of draws with these gaps, and the probability below each."""
        key = missing.tobytes()
        if (found := self._known.get(key)) is None:
            rows, weights = self._weighted_draws
            scores = self._unit_free_scores(np.where(missing, np.nan, rows))
            order = np.argsort(scores)
            found = scores[order], np.r_[0, np.cumsum(weights[order])]
            if len(self._known) < _PATTERNS_KEPT:
                self._known[key] = found
        return found

    def _unit_free_scores(self, values: np.ndarray) -> np.ndarray:
        """Return log densities in which an observed cell can be compared with a censored one.

        The first has a density, in one over its column's unit, and the second a probability. So
        each column is measured in the unit that gives a typical component a peak density of 1.
        """
        at = self.at
        scores = likelihood.log_densities(at, self.n_points, values, self.limits)
        if self.limits is None:
            return scores  # rows with the same gaps then have the same units
        log_variances = at.weights @ np.log(at.covariance.diagonal(0, 1, 2))
        observed = (values > self.limits.lower) & (values < self.limits.upper)
        return scores + observed @ (0.5 * (np.log(2 * np.pi) + log_variances))

    @cached_property
    def _weighted_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows from the fit and from a heavier copy, and the weights that make them the fit's."""
        own = self.at
        heavy = replace(own, nu=np.minimum(_HEAVY_SHARE * own.nu, _HEAVY_NU))
        rng = np.random.default_rng(0)
        rows = np.concatenate([draw(each, _REGION_DRAWS // 2, rng)[0] for each in (own, heavy)])
        under_own = likelihood.log_densities(own, self.n_points, rows)
        under_heavy = likelihood.log_densities(heavy, self.n_points, rows)
        weights = np.exp(under_own - np.logaddexp(under_own, under_heavy))
        return rows, weights / weights.sum()
