"""All that a fitted mixture can say about a chunk of rows, in one object that Dask can ship."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_skewt import stats
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.survey import Bounds
from pymc_skewt.data.wild import set_aside
from pymc_skewt.density import Limits
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.edges import Edges, warn_beyond
from pymc_skewt.model.parameters import Parameters

# A region's level comes from this many draws, half of them with heavier tails, so that the
# probability outside it is right to a few percent however small it is.
_REGION_DRAWS = 30_000
_HEAVY_NU, _HEAVY_SHARE = 1.5, 0.3  # their nu is at most the first, and this share of the fit's


def draw(at: Parameters, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rows from a mixture, and their components."""
    labels, rows = rng.choice(len(at.weights), n, p=at.weights), np.empty((n, at.mu.shape[1]))
    for k in np.unique(labels):
        component = stats.cfust(mu=at.mu[k], scale=at.scale[k], delta=at.delta[k], nu=at.nu[k])
        rows[labels == k] = component.rvs(int((labels == k).sum()), random_state=rng)
    return rows, labels


@dataclass(frozen=True)
class Scorer:
    """A fit in the data's units. A `wild` cell tells nothing of its row's group or other cells."""

    parameters: Parameters
    n_points: int | None = None
    limits: Limits | None = None
    edges: Edges | None = None
    groups: np.ndarray | None = None  # each component's cluster, if some share one
    wild: Bounds | None = None
    _cutoffs: dict[tuple[float, bytes], float] = field(default_factory=dict, init=False)

    @property
    def chunk_rows(self) -> int:
        """The number of rows to take at once."""
        return costs.chunk_rows(self.parameters.delta.shape, self.n_points)

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """Return each row's probability of each group."""
        values = set_aside(self.wild, values)
        shares = likelihood.probabilities(
            self.parameters, self.n_points, values, limits=self.limits
        )
        return (
            shares if self.groups is None else shares @ np.eye(self.groups.max() + 1)[self.groups]
        )

    def labels(self, values: np.ndarray) -> np.ndarray:
        """Return each row's most probable group."""
        if self.groups is not None:
            return self.probabilities(values).argmax(1)
        values = set_aside(self.wild, values)
        return likelihood.labels(self.parameters, self.n_points, values, limits=self.limits)

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        """Return each row's log density, and warn of rows beyond a hard edge."""
        scores = likelihood.log_densities(
            self.parameters, self.n_points, values, limits=self.limits
        )
        if self.edges is not None:
            warn_beyond(self.edges, values, scores, self.limits)
        return scores

    def totals(self, chunk: Chunk) -> likelihood.Totals:
        """Sum over one chunk, with the same warning."""
        if self.edges is not None:
            self.log_densities(chunk.values[chunk.counted > 0])
        return likelihood.totals(self.parameters, self.n_points, chunk, limits=self.limits)

    def imputed(self, values: np.ndarray) -> np.ndarray:
        """Return the rows with each cell that is not known replaced by its conditional mean."""
        values = set_aside(self.wild, values)
        filled = likelihood.imputed(self.parameters, self.n_points, values, limits=self.limits)
        if np.isnan(filled).any():
            warnings.warn(
                "Some rows have no observed cell, and a component with nu <= 1 has no mean, so "
                "they stay NaN. A fit with a prior has nu > 1.",
                UserWarning,
                stacklevel=2,
            )
        return filled

    def outliers(self, level: float, values: np.ndarray) -> np.ndarray:
        """Tell which rows lie outside the densest region of probability 1 - level."""
        patterns, which = np.unique(np.isnan(values), axis=0, return_inverse=True)
        cutoffs = np.array([self._cutoff(level, missing) for missing in patterns])
        scores = likelihood.log_densities(
            self.parameters, self.n_points, values, limits=self.limits
        )
        return scores < cutoffs[which.ravel()]

    @cached_property
    def _weighted_draws(self) -> tuple[np.ndarray, np.ndarray]:
        own, rng = self.parameters, np.random.default_rng(0)
        heavy = replace(own, nu=np.minimum(_HEAVY_SHARE * own.nu, _HEAVY_NU))
        rows = np.concatenate([draw(each, _REGION_DRAWS // 2, rng)[0] for each in (own, heavy)])
        first, second = (
            likelihood.log_densities(each, self.n_points, rows) for each in (own, heavy)
        )
        weights = np.exp(first - np.logaddexp(first, second))
        return rows, weights / weights.sum()

    def _cutoff(self, level: float, missing: np.ndarray) -> float:
        key = level, missing.tobytes()
        if key not in self._cutoffs:
            rows, weights = self._weighted_draws
            rows = np.where(missing, np.nan, rows)
            scores = likelihood.log_densities(
                self.parameters, self.n_points, rows, limits=self.limits
            )
            order = np.argsort(scores)
            rank = min(int(np.searchsorted(np.cumsum(weights[order]), level)), len(order) - 1)
            self._cutoffs[key] = scores[order[rank]]
        return self._cutoffs[key]
