"""All that a fitted mixture can say about a chunk of rows, in one object that Dask can ship."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from pymc_skewt.data.screening import Screen
from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.density import NEGLIGIBLE, Limits
from pymc_skewt.density.pruning import could_pay, pruned_rows
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.edges import Edges, warn_beyond
from pymc_skewt.model.imputation import Imputer
from pymc_skewt.model.imputation.imputer import Part
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.scorer.regions import Regions

# A component with less than this share of a row decides its cluster only in a tie.
_INDECISIVE = 1e-9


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

    def _rebased(
        self, values: np.ndarray, context: Context | None
    ) -> Iterator[tuple[np.ndarray, "Scorer", Part]]:
        """Yield the rows in which redundant cells stand in for missing ones.

        Each set of them comes with the fit in the columns of its basis, and its part of the table.
        """
        if self.screen.redundancy is None:
            return
        rows = np.flatnonzero(self.screen.stand_ins(values).any(axis=1))
        trusted = self.screen.trusted(values[rows])
        for part in self.imputer.parts(trusted, context and context.take(rows)):
            if part.basis.matrix is None:
                continue
            limits = part.limits if np.isfinite(part.limits).any() else None
            scorer = Scorer(part.parameters, n_points=self.n_points, limits=limits)
            scorer = self._in_bases.setdefault(part.basis.columns.tobytes(), scorer)  # for cutoffs
            yield rows[part.rows], scorer, part

    def _given_known_cells(
        self, memberships: Callable[..., np.ndarray], values: np.ndarray, context: Context | None
    ) -> np.ndarray:
        """Apply a function of `likelihood` whose result is the same in any basis of the table."""
        fitted = self.screen.apply(values)
        result = memberships(self.parameters, self.n_points, fitted, self.limits, context)
        for rows, scorer, part in self._rebased(values, context):
            at = scorer.parameters
            result[rows] = memberships(at, self.n_points, part.cells, scorer.limits, part.context)
        return result

    def probabilities(
        self, values: np.ndarray, context: Context | None = None, negligible: float = 0.0
    ) -> np.ndarray:
        """Return each row's probability of each group. A `negligible` share may be left out."""
        if self.calibration is not None:
            return np.exp(self.log_probabilities(values, context))
        of_components = partial(likelihood.probabilities, negligible=negligible)
        shares = self._given_known_cells(of_components, values, context)
        if self.groups is None:
            return shares
        return shares @ np.eye(self.groups.max() + 1)[self.groups]

    def log_probabilities(self, values: np.ndarray, context: Context | None = None) -> np.ndarray:
        """Return the logarithm of each row's probability of each group."""
        odds = self._given_known_cells(likelihood.log_odds, values, context)
        if self.groups is not None:
            members = [self.groups == group for group in range(self.groups.max() + 1)]
            if not len(odds):  # SciPy cannot sum no rows
                return np.empty((0, len(members)))
            odds = np.column_stack([logsumexp(odds[:, own], axis=1) for own in members])
        if self.calibration is not None:
            odds = odds / self.calibration.temperature + self.calibration.intercepts
        return log_softmax(odds, axis=1)

    def labels(self, values: np.ndarray, context: Context | None = None) -> np.ndarray:
        """Return each row's most probable group."""
        if self.groups is not None:
            return self.probabilities(values, context, _INDECISIVE).argmax(1)
        return self._given_known_cells(likelihood.labels, values, context)

    def log_densities(self, values: np.ndarray, context: Context | None = None) -> np.ndarray:
        """Return each row's log density, and warn of rows beyond a hard edge."""
        fitted = self.screen.select(values)
        scores = likelihood.log_densities(
            self.parameters, self.n_points, fitted, self.limits, context
        )
        if self.edges is not None:
            warn_beyond(self.edges, fitted, scores, self.limits, context)
        return scores

    def totals(self, chunk: Chunk) -> likelihood.Totals:
        """Sum over one chunk, with the same warning."""
        if self.edges is not None:
            counted = chunk.take(chunk.counted > 0)
            self.log_densities(counted.values, counted.context)
        fitted = chunk._replace(values=self.screen.select(chunk.values))
        return likelihood.totals(self.parameters, self.n_points, fitted, self.limits)

    def imputed(
        self, values: np.ndarray, context: Context | None = None, recorded: bool = False
    ) -> np.ndarray:
        """Return the rows with each cell that is not known replaced by its conditional mean."""
        return self.imputer.means(values, recorded, context)

    @cached_property
    def _regions(self) -> Regions:
        return Regions(self.parameters, self.n_points, self.limits)

    def outliers(
        self, level: float, values: np.ndarray, context: Context | None = None
    ) -> np.ndarray:
        """Tell which rows lie outside the densest region of probability 1 - level."""
        flags = self._regions.outside(level, self.screen.select(values), context)
        for rows, scorer, part in self._rebased(values, context):
            flags[rows] = scorer.outliers(level, part.cells, part.context)
        if not self.screen.passes_all:
            flags |= (self.screen.wild_cells(values) | self.screen.contradictions(values)).any(1)
        return flags
