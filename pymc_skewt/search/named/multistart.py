"""The search for one model's best optimum, from many starts.

Starts come one by one, and nothing that befalls one depends on those after it, so more starts
include the fewer. A start goes on, in short trials, for as long as it may catch up with the best so
far: first on a subsample, and then on the whole sample. One that beats them all is finished.

The families nested in the model are searched alongside, as if they had been asked for. Their fits
are starts, and a guarantee: the result is never below them on the sample.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_skewt.data.workers import Workers
from pymc_skewt.model import costs
from pymc_skewt.model.likelihood import log_joint
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import FAMILIES
from pymc_skewt.search import starts
from pymc_skewt.search.engine import Engine, Round, merit
from pymc_skewt.search.named.options import FitOptions
from pymc_skewt.search.named.proposals import Partition, Proposals, usual_starts
from pymc_skewt.search.named.subsampling import subsample
from pymc_skewt.search.stages import Attempt, Candidate, Stage
from pymc_skewt.search.tuning import TUNING

_LOWEST_LOG_DENSITY = -1e100  # in place of -inf, which a sum or an assignment cannot take
_SAME_OPTIMUM = 1e-3  # runs that end this close have found the same one
_NESTED_STARTS = 4  # a nested family has so many, before its fit is a start in turn
_HURRIED_ROWS = 200  # for a start after Ctrl-C


def _better(first: Attempt | None, second: Attempt | None) -> Attempt | None:
    return max(filter(None, [first, second]), key=merit, default=None)


class Stages:
    """The stages of one family's search. With `last_resort`, a collapse does not end an attempt."""

    def __init__(
        self,
        prepared: PreparedTable,
        options: FitOptions,
        workers: Workers,
        floor: float,
        last_resort: bool,
    ) -> None:
        self._prepared = prepared
        self._options = options
        self._floor = floor
        # A fit to some of the rows must not draw a hard edge that the other rows lie beyond.
        self._floor_on_a_part = floor if last_resort else floor * TUNING.subsample_floors
        self._stage = partial(
            Stage,
            prepared=prepared,
            workers=workers,
            max_iter=options.max_iter,
            spike_floor=0.0 if last_resort else floor,
            penalty=options.penalty,
        )

    @property
    def _dimension(self) -> int:
        """The most dimensions that any row's t-CDF has."""
        return self._prepared.structure.q + len(self._prepared.censored) - 1

    @property
    def is_rough(self) -> bool:
        """Whether starts are screened with the sequential t-CDF."""
        run_options = self._options.run
        exact = run_options.accelerate and run_options.method == "exact"
        return exact and self._dimension >= TUNING.rough_dimension

    def _ranking(self, name: str, n_rows: int, n_points: int, rough: bool = False) -> Stage:
        prepared, run_options = self._prepared, self._options.run
        rows = subsample(prepared.sample, n_rows, run_options.seed)
        whole = prepared.sample_is_whole and rows is prepared.sample
        return self._stage(
            name=name,
            rows=rows,
            run_options=replace(
                run_options, tol=max(run_options.tol, TUNING.ranking_tol), confirm=False
            ),
            floor=self._floor if whole else self._floor_on_a_part,
            n_points=self._options.n_points or n_points,
            rough_from=2 if rough else 0,
        )

    @cached_property
    def screen(self) -> Stage:
        """Where all starts begin: on just enough rows to rank them."""
        structure = self._prepared.structure
        n_rows = max(TUNING.screen_rows, TUNING.screen_rows_per_parameter * structure.n_parameters)
        return self._ranking("starts", n_rows, costs.COARSE_POINTS, self.is_rough)

    @cached_property
    def sample(self) -> Stage:
        """Where the best starts are compared: on the whole sample, with the exact kernel."""
        if self.screen.rows is self._prepared.sample and not self.is_rough:
            return self.screen
        return self._ranking("best starts", len(self._prepared.sample.values), costs.COARSE_POINTS)

    def _finishing(self, on_source: bool) -> Stage:
        prepared, structure, run_options = (
            self._prepared,
            self._prepared.structure,
            self._options.run,
        )
        n_points = self._options.n_points or costs.final_points(structure.q, prepared.censored)
        n_rows = prepared.n_rows if on_source else len(prepared.sample.values)
        pass_seconds = n_rows * costs.row_seconds(structure.shape, n_points, prepared.censored)
        if (
            run_options.accelerate
            and structure.n_parameters * pass_seconds > TUNING.hessian_seconds
        ):
            tol = max(run_options.tol, TUNING.ranking_tol if self._dimension >= 2 else 0)
            run_options = replace(run_options, measure=False, tol=tol)
        return self._stage(
            name="finishing",
            rows=None if on_source else prepared.sample,
            run_options=run_options,
            floor=self._floor if on_source or prepared.sample_is_whole else self._floor_on_a_part,
            n_points=n_points,
        )

    @cached_property
    def sample_final(self) -> Stage:
        """Where an attempt ends on the sample, with a test of the optimum."""
        return self._finishing(on_source=False)

    @cached_property
    def final(self) -> Stage:
        """Where the winner ends on all rows."""
        return (
            self.sample_final if self._prepared.sample_is_whole else self._finishing(on_source=True)
        )

    def hurried(self) -> Stage:
        """Return a stage at which a start costs next to nothing."""
        stage = self._ranking("starts", _HURRIED_ROWS, costs.COARSE_POINTS)
        return replace(stage, run_options=replace(stage.run_options, adaptations=0))


class Multistart:
    """One search for a fit, with one floor under Sigma. `given` is a start or a partition."""

    def __init__(
        self,
        prepared: PreparedTable,
        options: FitOptions,
        engine: Engine[Attempt],
        workers: Workers,
        floor: float,
        last_resort: bool,
        given: Parameters | Partition = None,
        searches: dict[str, "Multistart"] | None = None,
    ) -> None:
        self._prepared = prepared
        self._structure = prepared.structure
        self._options = options
        self._engine = engine
        self._stages = Stages(prepared, options, workers, floor, last_resort)
        self._given = given
        self._is_nested = searches is not None
        self._searches = {} if searches is None else searches  # of the nested families, shared
        self._like_this = partial(
            Multistart,
            options=options,
            engine=engine,
            workers=workers,
            floor=floor,
            last_resort=last_resort,
            searches=self._searches,
        )
        self._best_after: list[Attempt | None] = []  # each start
        self._optima: dict[Stage, list[Attempt]] = defaultdict(list)  # where starts have ended

    def best(self) -> Attempt | None:
        """Return the best attempt, finished on all rows, or None if all collapsed."""
        options, final = self._options, self._stages.final
        if isinstance(self._given, Parameters):
            proposals = self._proposals(self._stages.screen)
            start = proposals.from_parameters(final.objective(self._structure), self._given)
            return self._engine.finish([self._candidate(start)], final)
        if options.n_init == 1 and not options.run.accelerate:
            return self._engine.finish([self._first_start()], final)
        attempt = self._renamed(self._fit_on_sample())
        if attempt is not None and attempt.run.objective.blocks.groups is not None:
            # A new run learns the groups' variances again, now from the best fit.
            return self._engine.finish([self._candidate(attempt.parameters)], final)
        return attempt and self._engine.finish([attempt], final)

    def hurried(self) -> Attempt:
        """Return an attempt that has not moved, for when Ctrl-C came before any other."""
        stage = self._stages.hurried()
        start = self._given
        if not isinstance(start, Parameters):
            start = self._proposals(stage).hurried()
        return stage.start(self._candidate(start))

    def _candidate(self, start: Parameters) -> Candidate:
        return Candidate(self._structure, start)

    def _proposals(self, stage: Stage) -> Proposals:
        partition = None if isinstance(self._given, Parameters) else self._given
        return Proposals(stage.objective(self._structure), self._options, partition)

    @cached_property
    def _screen_proposals(self) -> Proposals:
        return self._proposals(self._stages.screen)

    def _finish(self, entrants: list[Candidate] | list[Attempt]) -> Attempt | None:
        return self._engine.finish(entrants, self._stages.sample_final)

    @cached_property
    def _nested(self) -> list["Multistart"]:
        """The searches of the nested families that this one starts from, largest first."""
        init, families = self._options.init, self._structure.nested_families
        if not isinstance(init, str) or (init == "auto" and self._options.n_init == 1):
            return []
        if init != "auto" and not (init in FAMILIES and self._is_nested):
            families = tuple(family for family in families if family == init)
        for family in set(families) - set(self._searches):
            structure = self._structure.with_family(family)
            self._searches[family] = self._like_this(replace(self._prepared, structure=structure))
        return [self._searches[family] for family in reversed(families)]

    def _no_lower_than(self, best: Attempt | None, nested: list[Attempt | None]) -> Attempt | None:
        """Go on from each nested family's fit that is above `best`."""
        for fit in filter(None, nested):
            if best is None or merit(fit) > merit(best):
                same_density = self._candidate(starts.pad_delta(fit.parameters, self._structure.q))
                best = _better(best, self._finish([same_density]))
        return best

    def _fit_on_sample(self) -> Attempt | None:
        """Return the best of `n_init` starts. With "auto", cheap starts are more numerous."""
        if self._options.n_init is not None:
            return self._best_of_first(self._options.n_init)
        usual = usual_starts(self._structure)
        for n_starts in range(usual // 2, 2 * usual):
            best = self._best_of_first(n_starts)
            if self._engine.spent > TUNING.starts_seconds:
                break
        return best

    def _best_of_first(self, n_starts: int) -> Attempt | None:
        """Return the best of so many starts."""
        if self._is_nested and self._options.n_init is None:
            n_starts = min(n_starts, max(usual_starts(self._structure) // 2, _NESTED_STARTS))
        while len(self._best_after) < n_starts:
            number = len(self._best_after)
            best = self._try_start(number) if number else self._finish([self._first_start()])
            if number or not self._options.init_is("auto"):
                nested = [search._best_of_first(number + 1) for search in self._nested]
                best = self._no_lower_than(best, nested)
            self._best_after.append(best)
        return self._best_after[n_starts - 1]

    def _nested_starts(self, n_starts: int) -> list[Parameters]:
        fits = (search._best_of_first(n_starts) for search in self._nested)
        return [fit.parameters for fit in fits if fit is not None]

    def _first_start(self) -> Candidate:
        proposals = self._proposals(self._stages.sample_final)
        if not self._options.init_is("auto"):
            return self._candidate(proposals.first(self._nested_starts(1)))
        symmetric = self._briefly_symmetric()
        if symmetric is None:
            return self._candidate(proposals.first([]))
        return self._candidate(proposals.grown(0, symmetric.parameters))

    def _briefly_symmetric(self) -> Attempt | None:
        """Take a few steps from k-means without skew, where that applies and does not collapse.

        Among three clusters or more, k-means cuts through a cluster's tails on several sides, and
        what is left may look skewed the wrong way.
        """
        structure, stage = self._structure, self._stages.sample_final
        applies = self._options.run.accelerate and "symmetric" in structure.nested_families
        if not applies or structure.n_components < 3:
            return None
        symmetric = structure.with_family("symmetric")
        start = Proposals(stage.objective(symmetric), self._options, None).first([])
        rounds = [Round(stage, TUNING.trial_steps)]
        attempts = self._engine.race([Candidate(symmetric, start)], rounds)
        return attempts[0] if attempts else None

    def _try_start(self, number: int) -> Attempt | None:
        """Run one more start, and finish it if it beats those before it."""
        best = self._best_after[-1]
        nested = self._nested_starts(_NESTED_STARTS)
        parent = None if best is None else best.parameters
        start = self._screen_proposals.numbered(number, nested, parent)
        stages = self._stages
        attempt = self._new_optimum(self._candidate(start), stages.screen)
        if attempt is not None and stages.sample is not stages.screen:
            attempt = self._new_optimum(attempt, stages.sample)
        if attempt is None or attempt is not max(self._optima[stages.sample], key=merit):
            return best
        return _better(best, self._finish([attempt]))

    def _new_optimum(self, entrant: Candidate | Attempt, stage: Stage) -> Attempt | None:
        """Run an entrant to its end, unless it falls behind. Return it if it ends somewhere new."""
        optima = self._optima[stage]
        to_beat = max((optimum.value for optimum in optima if optimum.sound), default=-np.inf)
        trial = Round(
            stage, TUNING.trial_steps, margin=TUNING.trial_margin, catch_up=TUNING.catch_up
        )
        for attempt in self._engine.race([entrant], [trial] * TUNING.most_trials, to_beat):
            if all(abs(attempt.value - other.value) > _SAME_OPTIMUM for other in optima):
                optima.append(attempt)
                return attempt
        return None

    def _renamed(self, attempt: Attempt | None) -> Attempt | None:
        """Try the same components under the names that suit the labelled rows best.

        A few labelled rows cannot pull two large components past each other.
        """
        sample = self._prepared.sample
        if attempt is None or sample.labels is None or not (sample.labels >= 0).any():
            return attempt
        known = sample.take(sample.labels >= 0)
        limits = self._prepared.sample_limits
        joint = log_joint(
            known.values, attempt.parameters, costs.COARSE_POINTS, limits, known.context
        )
        members = np.eye(self._structure.n_components)[known.labels].T * known.counted
        fits = members @ joint.clip(_LOWEST_LOG_DENSITY)
        names, order = linear_sum_assignment(fits, maximize=True)
        if fits[names, order].sum() < fits.trace() + _SAME_OPTIMUM:
            return attempt
        return _better(attempt, self._finish([self._candidate(attempt.parameters.reorder(order))]))
