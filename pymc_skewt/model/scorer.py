"""All that a fitted mixture can say about a chunk of rows, in one object that Dask can ship."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import log_softmax, logsumexp

from pymc_skewt import stats
from pymc_skewt.data.screening import Screen
from pymc_skewt.data.sources import Chunk
from pymc_skewt.density import NEGLIGIBLE, Limits
from pymc_skewt.density.pairs import pruned_rows
from pymc_skewt.density.pruning import could_pay
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.edges import Edges, warn_beyond
from pymc_skewt.model.imputation import Imputer
from pymc_skewt.model.parameters import Parameters

# A region's level comes from this many draws, half of them with heavier tails, so that the
# probability outside it is right to a few percent however small it is.
_REGION_DRAWS = 30_000
# The heavy draws' nu is this share of the fit's, and at most this.
_HEAVY_SHARE = 0.3
_HEAVY_NU = 1.5
# Rows that are censored in every cell tie. Rounding must not put them on both sides of a cutoff.
_TIED_SCORES = 1e-9
# A component with less than this share of a row decides its cluster only in a tie.
_INDECISIVE = 1e-9


def frozen_mixture(at: Parameters, n_points: int | None = None) -> stats.Mixture:
    """Return a distribution that holds a copy of these parameters."""
    components = [
        stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu, n_points=n_points)
        for mu, scale, delta, nu in zip(at.mu, at.scale, at.delta, at.nu, strict=True)
    ]
    return stats.Mixture(at.weights, components)


def draw(at: Parameters, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rows from a mixture, and their components."""
    return frozen_mixture(at)._labelled_draws(n, rng)


def false_alarm_rate(level: float, n_rows: np.ndarray, p: int) -> np.ndarray:
    """Return the share of new rows outside the region of a normal that was fitted to `n_rows`.

    Their squared distance is (n + 1) p / (n - p) times an F variable with p and n - p degrees of
    freedom, where the region's edge assumes a chi-squared one. A prior makes the share smaller.
    """
    n = np.minimum(n_rows, 1 / np.finfo(float).eps)
    spare = np.maximum(n - p, 1.0)
    edge = scipy.stats.chi2.isf(level, p) * spare / ((n + 1) * p)
    return np.where(n > p, scipy.stats.f.sf(edge, p, spare), 1.0)


class Calibration(NamedTuple):
    """A group's log odds are divided by the temperature, and then gain its intercept."""

    temperature: float
    intercepts: np.ndarray


@dataclass(frozen=True)
class Scorer:
    """A fit in the data's units.

    The methods take and return rows of the whole table. The parameters and `limits` are those of
    the fitted columns, and `screen` maps between the two. A wild cell tells nothing of its row's
    group or other cells, but counts in the row's density. A redundant cell stands in for a missing
    one in everything but the density.
    """

    parameters: Parameters
    n_points: int | None = None
    limits: Limits | None = None
    edges: Edges | None = None
    groups: np.ndarray | None = None  # each component's cluster or class, if some share one
    screen: Screen = field(default_factory=Screen)
    calibration: Calibration | None = None
    _cutoffs: dict[tuple[float, bytes], float] = field(default_factory=dict, init=False)
    _in_bases: dict[bytes, "Scorer"] = field(default_factory=dict, init=False)

    @property
    def chunk_rows(self) -> int:
        """The number of rows to take at once."""
        shape = self.parameters.delta.shape
        rows = costs.chunk_rows(shape, self.n_points)
        # In a long enough chunk of a wide mixture, the density skips most components of each row.
        when_pruned = pruned_rows(shape)
        if self.limits is None and could_pay(shape, when_pruned, NEGLIGIBLE):
            return max(rows, when_pruned)
        return rows

    @property
    def group_of(self) -> np.ndarray:
        """Each component's group, which is itself unless some share one."""
        return np.arange(len(self.parameters.weights)) if self.groups is None else self.groups

    @property
    def whole_limits(self) -> Limits:
        """The limits of the whole table's columns, which are infinite where there are none."""
        redundancy = self.screen.redundancy
        limits = self.limits if redundancy is None else self.screen.limits
        if limits is not None:
            return Limits(*limits)
        p = self.parameters.mu.shape[1] + (0 if redundancy is None else len(redundancy.dropped))
        return Limits(lower=np.full(p, -np.inf), upper=np.full(p, np.inf))

    @property
    def imputer(self) -> Imputer:
        """What fills the unknown cells of rows."""
        return Imputer(
            parameters=self.parameters,
            n_points=self.n_points,
            screen=self.screen,
            limits=self.whole_limits,
        )

    def _rebased(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, "Scorer", np.ndarray]]:
        """Yield the rows in which redundant cells stand in for missing ones.

        Each set of them comes with the fit in the columns of its basis, and its cells in those.
        """
        if self.screen.redundancy is None:
            return
        rows = np.flatnonzero(self.screen.stand_ins(values).any(axis=1))
        for part in self.imputer.parts(self.screen.trusted(values[rows])):
            if part.basis.matrix is None:
                continue
            limits = part.limits if np.isfinite(part.limits).any() else None
            scorer = Scorer(part.parameters, n_points=self.n_points, limits=limits)
            scorer = self._in_bases.setdefault(part.basis.columns.tobytes(), scorer)  # for cutoffs
            yield rows[part.rows], scorer, part.cells

    def _given_known_cells(
        self, memberships: Callable[..., np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """Apply a function of `likelihood` whose result is the same in any basis of the table."""
        result = memberships(self.parameters, self.n_points, self.screen.apply(values), self.limits)
        for rows, scorer, cells in self._rebased(values):
            result[rows] = memberships(scorer.parameters, self.n_points, cells, scorer.limits)
        return result

    def probabilities(self, values: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """Return each row's probability of each group. A `negligible` share may be left out."""
        if self.calibration is not None:
            return np.exp(self.log_probabilities(values))
        of_components = partial(likelihood.probabilities, negligible=negligible)
        shares = self._given_known_cells(of_components, values)
        if self.groups is None:
            return shares
        return shares @ np.eye(self.groups.max() + 1)[self.groups]

    def log_probabilities(self, values: np.ndarray) -> np.ndarray:
        """Return the logarithm of each row's probability of each group."""
        odds = self._given_known_cells(likelihood.log_odds, values)
        if self.groups is not None:
            members = [self.groups == group for group in range(self.groups.max() + 1)]
            if not len(odds):  # SciPy cannot sum no rows
                return np.empty((0, len(members)))
            odds = np.column_stack([logsumexp(odds[:, own], axis=1) for own in members])
        if self.calibration is not None:
            odds = odds / self.calibration.temperature + self.calibration.intercepts
        return log_softmax(odds, axis=1)

    def labels(self, values: np.ndarray) -> np.ndarray:
        """Return each row's most probable group."""
        if self.groups is not None:
            return self.probabilities(values, _INDECISIVE).argmax(1)
        return self._given_known_cells(likelihood.labels, values)

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        """Return each row's log density, and warn of rows beyond a hard edge."""
        fitted = self.screen.select(values)
        scores = likelihood.log_densities(self.parameters, self.n_points, fitted, self.limits)
        if self.edges is not None:
            warn_beyond(self.edges, fitted, scores, self.limits)
        return scores

    def totals(self, chunk: Chunk) -> likelihood.Totals:
        """Sum over one chunk, with the same warning."""
        if self.edges is not None:
            self.log_densities(chunk.values[chunk.counted > 0])
        fitted = chunk._replace(values=self.screen.select(chunk.values))
        return likelihood.totals(self.parameters, self.n_points, fitted, self.limits)

    def imputed(self, values: np.ndarray, recorded: bool = False) -> np.ndarray:
        """Return the rows with each cell that is not known replaced by its conditional mean."""
        return self.imputer.means(values, recorded)

    def outliers(self, level: float, values: np.ndarray) -> np.ndarray:
        """Tell which rows lie outside the densest region of probability 1 - level."""
        fitted = self.screen.select(values)
        patterns, which = np.unique(np.isnan(fitted), axis=0, return_inverse=True)
        cutoffs = np.array([self._cutoff(level, missing) for missing in patterns])
        flags = self._unit_free_scores(fitted) < cutoffs[which.ravel()] - _TIED_SCORES
        for rows, scorer, cells in self._rebased(values):
            flags[rows] = scorer.outliers(level, cells)
        if not self.screen.passes_all:
            flags |= (self.screen.wild_cells(values) | self.screen.contradictions(values)).any(1)
        return flags

    def _unit_free_scores(self, fitted: np.ndarray) -> np.ndarray:
        """Return log densities in which an observed cell can be compared with a censored one.

        The first has a density, in one over its column's unit, and the second a probability. So
        each column is measured in the unit that gives a typical component a peak density of 1.
        """
        at = self.parameters
        scores = likelihood.log_densities(at, self.n_points, fitted, self.limits)
        if self.limits is None:
            return scores  # rows with the same gaps then have the same units
        log_variances = at.weights @ np.log(at.covariance.diagonal(0, 1, 2))
        observed = (fitted > self.limits.lower) & (fitted < self.limits.upper)
        return scores + observed @ (0.5 * (np.log(2 * np.pi) + log_variances))

    @cached_property
    def _weighted_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows from the fit and from a heavier copy, and the weights that make them the fit's."""
        own = self.parameters
        heavy = replace(own, nu=np.minimum(_HEAVY_SHARE * own.nu, _HEAVY_NU))
        rng = np.random.default_rng(0)
        rows = np.concatenate([draw(each, _REGION_DRAWS // 2, rng)[0] for each in (own, heavy)])
        under_own = likelihood.log_densities(own, self.n_points, rows)
        under_heavy = likelihood.log_densities(heavy, self.n_points, rows)
        weights = np.exp(under_own - np.logaddexp(under_own, under_heavy))
        return rows, weights / weights.sum()

    def _cutoff(self, level: float, missing: np.ndarray) -> float:
        """Return the score below which lies `level` of the rows that have these gaps."""
        key = level, missing.tobytes()
        if key not in self._cutoffs:
            rows, weights = self._weighted_draws
            scores = self._unit_free_scores(np.where(missing, np.nan, rows))
            order = np.argsort(scores)
            rank = int(np.searchsorted(np.cumsum(weights[order]), level))
            self._cutoffs[key] = scores[order[min(rank, len(order) - 1)]]
        return self._cutoffs[key]
