"""Learn the weights and shifts of new groups, under components that stay as they are.

A shift as large as the gaps between the components could match a group's rows with the wrong ones.
So on a sample each group tries several first shifts, and keeps the one that ends best.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_skewt.data import survey
from pymc_skewt.data.context.variables import listed
from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits
from pymc_skewt.em.objective import Objective
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.blocks.groups import costs_by_group
from pymc_skewt.model.blocks.variances import allow_outliers
from pymc_skewt.model.conditional import Conditional, less_offsets
from pymc_skewt.model.scorer import draw_given
from pymc_skewt.model.structure import Structure

_ROWS_A_GROUP = 400  # in the sample
_TRIAL_STEPS = 3
_MOST_STEPS = 20
_RISE_A_ROW = 1e-3  # a smaller one ends the steps
_MATCHED = 6  # the largest components, each of which is tried as a group's densest part
_NEIGHBOURS_SHARE = 0.1  # of a group's rows, by whose distance its densest row is found
# A column fits a group ill if its cells lie this many times further from their components than the
# fit's own would, or nearer, beyond this many standard errors.
_MISFIT = 2.0
_STANDARD_ERRORS = 3.0
_REACH_QUANTILE = 0.75


class Adaptation:
    """The new groups of a source, whose other rows are in no group. `at` is in the data's units."""

    def __init__(
        self, source: Source, structure: Structure, at: Conditional, limits: Limits | None
    ) -> None:
        assert structure.design is not None
        self._units = Units(
            at.shares @ at.center, np.sqrt(at.shares @ at.covariance.diagonal(0, 1, 2))
        )
        self._structure = structure
        self._limits = limits
        self._table = survey.survey_table(source, seed=0, limits=limits)
        self._n_groups = structure.design.n_groups
        size = min(survey.SAMPLE_ROWS, _ROWS_A_GROUP * self._n_groups)
        self._sample = survey.take_sample(source, self._table.survey, 0, limits, size)
        assert self._sample.context is not None
        self._groups = self._sample.context.groups
        fitted = replace(at, delta=at.delta[..., : structure.q]).standardise(self._units)
        self._usual = fitted.for_new_groups(self._n_groups)

    def _objective(self, source: Source, total_weight: float) -> Objective:
        chunk_rows = costs.chunk_rows(self._structure.shape, costs.COARSE_POINTS)
        rows = Standardised(source, self._units, chunk_rows, total_weight, self._limits)
        no_penalty = np.zeros(self._structure.n_components)
        return Objective(self._structure, rows, 0.0, no_penalty, n_points=costs.COARSE_POINTS)

    def _steps(self, objective: Objective, at: Conditional, most: int) -> Conditional:
        groups = objective.blocks.groups
        assert groups is not None
        before = -np.inf
        for _ in range(most):
            state = objective.evaluate(at)
            if state.value == -np.inf:
                break
            expected = Expectations(state.sums, at)
            assert isinstance(state.parameters, Conditional)
            at = allow_outliers(state.parameters, expected, self._usual)
            at = groups.maximise_alone(at, expected)
            if abs(state.sums.log_likelihood - before) < _RISE_A_ROW * objective.rows.total_weight:
                break
            before = state.sums.log_likelihood
        return at

    def _first_shifts(self) -> list[np.ndarray]:
        """Return no shift, that of the mean, and those that put the densest row on a component."""
        at, sample = self._usual, self._sample
        largest = np.argsort(-at.shares)[:_MATCHED]
        values = less_offsets(
            self._units.standardise(sample.values), at, sample.context, largest[0]
        )
        values = np.nan_to_num(values)
        means, densest = np.zeros((2, *at.shared_shifts.shape))
        for group in np.unique(self._groups[self._groups >= 0]):
            own = values[self._groups == group]
            reach, _ = KDTree(own).query(own, [1 + int(_NEIGHBOURS_SHARE * len(own))])
            means[group] = own.mean(0)
            densest[group] = own[reach.argmin()]
        return [
            0 * means,
            means - at.shares @ at.center,
            *(densest - at.center[k] for k in largest),
        ]

    def _scores(self, at: Conditional) -> np.ndarray:
        """Return each group's log evidence on the sample."""
        sample = self._sample
        by_row = likelihood.log_densities(
            at.restore(self._units),
            costs.COARSE_POINTS,
            sample.values,
            self._limits,
            sample.context,
        )
        totals = np.bincount(self._groups + 1, sample.counted * by_row, self._n_groups + 1)[1:]
        return totals - costs_by_group(at, sample.counted.sum())

    def run(self) -> Conditional:
        """Return the parameters for the new groups alone, in the data's units."""
        on_sample = self._objective(InMemory(self._sample, Workers(1)), self._sample.counted.sum())
        trials = [
            self._steps(on_sample, replace(self._usual, shared_shifts=shifts), _TRIAL_STEPS)
            for shifts in self._first_shifts()
        ]
        winners = np.argmax([self._scores(trial) for trial in trials], axis=0)
        chosen = [trials[winner].of_groups([group]) for group, winner in enumerate(winners)]
        at = self._steps(on_sample, chosen[0].with_groups_of(*chosen[1:]), _MOST_STEPS)
        on_all = self._objective(self._table.source, self._table.survey.total_weight)
        return self._steps(on_all, at, _MOST_STEPS).restore(self._units)

    def _reach(self, at: Conditional, rows: Chunk) -> pd.DataFrame:
        """Return how far each group's cells lie from their components, in each column."""
        values = rows.values if self._limits is None else rows.values.clip(*self._limits)
        labels = likelihood.labels(at, costs.COARSE_POINTS, values, self._limits, rows.context)
        residuals = less_offsets(values, at, rows.context, labels) - at.center[labels]
        sizes = np.abs(residuals) / np.sqrt(at.covariance.diagonal(0, 1, 2))[labels]
        return (
            pd.DataFrame(sizes)
            .groupby(self._groups)
            .quantile(_REACH_QUANTILE)
            .drop(-1, errors="ignore")
        )

    def describe_misfit(
        self, at: Conditional, groups: np.ndarray, columns: list[str]
    ) -> str | None:
        """Return a warning if the new groups' cells do not lie as the fit would have them."""
        sample = self._sample
        assert sample.context is not None
        drawn, _ = draw_given(at, sample.context, np.random.default_rng(0))
        ratios = self._reach(at, sample) / self._reach(at, sample._replace(values=drawn))
        by_chance = _STANDARD_ERRORS / np.sqrt(np.bincount(self._groups + 1)[ratios.index + 1])
        misfit = np.abs(np.log(ratios.clip(lower=1e-300))).gt(np.log(_MISFIT) + by_chance, axis=0)
        if not misfit.any(axis=None):
            return None
        return (
            f"Even with their own weights and shifts, the group(s) "
            f"{listed(groups[misfit.index[misfit.any(axis=1)]])} do not fit in the column(s) "
            f"{listed(np.array(columns, object)[misfit.any().to_numpy()])}: their cells spread "
            "far more or less than the fitted ones. Check that those columns have the same units "
            "and transform, or fit all the groups together."
        )
