"""One fit from end to end: check the data, search, and report in the data's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.survey import (
    SAMPLE_ROWS,
    Sample,
    Survey,
    check_rank,
    check_survey,
    choose_units,
    take_rows,
    take_sample,
    take_survey,
)
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.rows import Standardised
from pymc_skewt.em.runs import Run
from pymc_skewt.mixture.options import Options
from pymc_skewt.model import costs
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.prior_density import (
    check_has_mode,
    log_jacobian,
    log_normaliser,
    standardise_prior,
)
from pymc_skewt.search import degeneracy, starts
from pymc_skewt.search.multistart import Search

# Up to this many rows, a prior's defaults come from all of them, as in `mixture_model`.
_MOST_PRIOR_ROWS = 1_000_000


@dataclass(frozen=True)
class Outcome:
    """A fit, in the data's units."""

    parameters: Parameters
    history: np.ndarray
    nu_history: np.ndarray
    converged: bool
    interrupted: bool
    floor: np.ndarray
    prior: ResolvedPrior | None
    total_weight: float
    troubles: list[str]  # to warn of


class Fitting:
    """Checked data and options, ready to be fitted."""

    def __init__(self, source: Source, options: Options, workers: Workers) -> None:
        self._source, self._options, self._workers = source, options, workers
        structure, seed = options.structure, options.schedule.seed
        self._survey: Survey = take_survey(source)
        check_survey(self._survey, structure, source.names)
        sample = take_sample(source, self._survey, seed)
        self._units: Units = choose_units(sample, self._survey, structure, source.names)
        self._wide = len(sample.values) <= structure.n_features and options.prior is None
        check_rank(sample, structure, source.names)
        self._prior = self._resolve_prior(sample)
        self._sample = self._standardised(sample)
        self._complete = isinstance(source, InMemory) and self._survey.n_rows <= SAMPLE_ROWS
        self.n_rows = len(sample.values) if self._complete else self._survey.n_rows

    def _standardised(self, sample: Sample) -> Sample:
        return Sample((sample.values - self._units.shift) / self._units.spread, sample.weights)

    def _resolve_prior(self, sample: Sample) -> ResolvedPrior | None:
        prior, structure, source = self._options.prior, self._options.structure, self._source
        if prior is None:
            return None
        whole = isinstance(source, InMemory) and SAMPLE_ROWS < source.n_rows <= _MOST_PRIOR_ROWS
        rows = source.rows if whole and isinstance(source, InMemory) else sample
        resolved = prior.resolve(rows.values, structure.n_components, rows.weights)
        check_has_mode(resolved, structure)
        return resolved

    def _problem(self, floor: float) -> Problem:
        options, structure = self._options, self._options.structure
        n_points = options.n_points or costs.FIT_POINTS if structure.q > 3 else 0
        source, units = self._source, self._units
        if self._complete:
            source = InMemory(Chunk(self._sample.values, self._sample.weights), self._workers)
            units = Units(np.zeros_like(units.shift), np.ones_like(units.spread))
        size = costs.chunk_rows(structure.shape, n_points)
        rows = Standardised(source, units, size, self._survey.total_weight)
        prior = None if self._prior is None else standardise_prior(self._prior, self._units)
        return Problem(structure, rows, floor, options.penalty, prior, n_points)

    def _floors(self) -> degeneracy.Floors:
        rows, g = (self._sample.values, self._sample.weights), self._options.structure.n_components
        labels = starts.kmeans_labels(*rows, g, np.random.default_rng(0))
        return degeneracy.choose_floors(*rows, labels, g, self._options.floor)

    def _given(self, floor: float) -> Parameters | list[starts.Cluster] | None:
        init, g = self._options.init, self._options.structure.n_components
        if isinstance(init, str):
            return None
        if isinstance(init, Parameters):
            return init.standardise(self._units)
        rng = np.random.default_rng(self._options.schedule.seed)
        members = [np.flatnonzero(init == k) for k in range(g)]
        picks = [rng.permutation(rows)[: SAMPLE_ROWS // g] for rows in members]
        rows, indices = take_rows(self._source, np.concatenate(picks))
        rows, labels = self._standardised(rows), init[indices]
        weights = (
            rows.weights
            * np.array([len(a) / len(b) for a, b in zip(members, picks, strict=True)])[labels]
        )
        return starts.make_clusters(rows.values, weights, labels, g, floor)

    def run(self, report: Callable[[str], None]) -> Outcome:
        """Fit. `report` is called after every iteration of every run, with the stage's name."""
        floors, options, troubles = self._floors(), self._options, []
        attempts = [(floors.usual, False), (floors.rescue, True)]
        if self._wide:  # the likelihood has no maximum to search for
            attempts, options = attempts[1:], replace(options, n_init=options.n_init or 1)
        for floor, last_resort in attempts:
            problem = self._problem(floor)
            search = Search(
                problem, self._sample, self._complete, options, self._workers, report, last_resort
            )
            try:
                run = search.best(self._given(floor))
            except KeyboardInterrupt:
                self._workers.stop()
                if (run := search.best_so_far()) is None:
                    raise
                return self._outcome(run, floor, [], interrupted=True)
            if run is not None:
                troubles = degeneracy.describe(run, search.collapsed(), last_resort, self._wide)
                return self._outcome(run, floor, troubles, interrupted=False)
        raise ValueError(
            "No start has a finite likelihood on X. Look for placeholder values in X, check "
            "init, or let nu be estimated."
        )

    def _order(self, parameters: Parameters) -> np.ndarray:
        """Sort components by their centres, unless the user has given their numbers a meaning."""
        options = self._options
        alike = np.ptp(options.penalty) == 0 and (self._prior is None or self._prior.exchangeable)
        if isinstance(options.init, str) and alike:
            return np.argsort(parameters.center[:, 0], kind="stable")
        return np.arange(len(parameters.nu))

    def _outcome(self, run: Run, floor: float, troubles: list[str], interrupted: bool) -> Outcome:
        structure, units, order = (
            self._options.structure,
            self._units,
            self._order(run.state.parameters),
        )
        parameters = starts.widen(run.state.parameters, max(1, structure.q)).reorder(order)
        if structure.family == "cfust" and isinstance(self._options.init, str):
            columns = np.argsort(-(parameters.delta**2).sum(1, keepdims=True), kind="stable")
            parameters = replace(parameters, delta=np.take_along_axis(parameters.delta, columns, 2))
        offset = -self._survey.observed_weight @ np.log(units.spread)
        if run.problem.prior is not None:
            offset += log_normaliser(run.problem.prior, structure) - log_jacobian(structure, units)
        # A start that is already the optimum counts as one iteration, which found that out.
        trace = run.trace or [(run.state.objective, run.state.parameters.nu)]
        objectives, nus = map(np.array, zip(*trace, strict=True))
        return Outcome(
            parameters=parameters.restore(units),
            history=objectives + offset,
            nu_history=nus[:, order],
            converged=run.converged and not interrupted,
            interrupted=interrupted,
            floor=floor * units.spread**2,
            prior=self._prior,
            total_weight=self._survey.total_weight,
            troubles=troubles,
        )
