"""The search for one model's best optimum: many starts race, and the winner is finished.

The families nested in the model are searched first, as if they had been asked for. Their fits are
starts, and a guarantee: the result is never below them on the sample.
"""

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
from pymc_skewt.search.levels import Candidate, Climb, Level
from pymc_skewt.search.named.options import FitOptions
from pymc_skewt.search.named.proposals import Partition, Proposals, most_starts
from pymc_skewt.search.named.subsampling import subsample
from pymc_skewt.search.tuning import TUNING

_LOWEST_LOG_DENSITY = -1e100  # in place of -inf, which a sum or an assignment cannot take
_HURRIED_ROWS = 200  # for a start after Ctrl-C


def _better(first: Climb | None, second: Climb | None) -> Climb | None:
    return max(filter(None, [first, second]), key=merit, default=None)


class Levels:
    """The levels of one family's search. With `last_resort`, a collapse does not end a climb."""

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
        self._level = partial(
            Level,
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

    def _ranking(self, name: str, n_rows: int, n_points: int, rough: bool = False) -> Level:
        prepared, run_options = self._prepared, self._options.run
        rows = subsample(prepared.sample, n_rows, run_options.seed)
        whole = prepared.sample_is_whole and rows is prepared.sample
        return self._level(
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
    def screen(self) -> Level:
        """Where all starts begin: on as many rows as a quick step can take."""
        structure = self._prepared.structure
        seconds = costs.row_seconds(structure.shape, costs.COARSE_POINTS, self._prepared.censored)
        fewest, ample = (rows * structure.n_parameters for rows in TUNING.screen_rows_per_parameter)
        n_rows = max(TUNING.screen_rows, fewest, min(int(TUNING.screen_seconds / seconds), ample))
        return self._ranking("starts", n_rows, costs.COARSE_POINTS, self.is_rough)

    @cached_property
    def sample(self) -> Level:
        """Where the best starts are compared: on the whole sample, with the exact kernel."""
        if self.screen.rows is self._prepared.sample and not self.is_rough:
            return self.screen
        return self._ranking("best starts", len(self._prepared.sample.values), costs.COARSE_POINTS)

    def _finishing(self, on_source: bool) -> Level:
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
            tol = max(run_options.tol, TUNING.costly_tol if self._dimension >= 2 else 0)
            run_options = replace(run_options, measure=False, tol=tol)
        return self._level(
            name="finishing",
            rows=None if on_source else prepared.sample,
            run_options=run_options,
            floor=self._floor if on_source or prepared.sample_is_whole else self._floor_on_a_part,
            n_points=n_points,
        )

    @cached_property
    def sample_final(self) -> Level:
        """Where a climb ends on the sample, with a test of the optimum."""
        return self._finishing(on_source=False)

    @cached_property
    def final(self) -> Level:
        """Where the winner ends on all rows."""
        return (
            self.sample_final if self._prepared.sample_is_whole else self._finishing(on_source=True)
        )

    def hurried(self) -> Level:
        """Return a level at which a start costs next to nothing."""
        level = self._ranking("starts", _HURRIED_ROWS, costs.COARSE_POINTS)
        return replace(level, run_options=replace(level.run_options, adaptations=0))


class Multistart:
    """One attempt at a fit, with one floor under Sigma. `given` is a start or a partition."""

    def __init__(
        self,
        prepared: PreparedTable,
        options: FitOptions,
        engine: Engine[Climb],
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
        self._levels = Levels(prepared, options, workers, floor, last_resort)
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
        self._best_after: list[Climb | None] = []  # each of the starts that `n_init` counts
        self._record = (False, -np.inf)  # the merit to beat, before such a start is finished

    def best(self) -> Climb | None:
        """Return the best climb, finished on all rows, or None if all collapsed."""
        options, final = self._options, self._levels.final
        if isinstance(self._given, Parameters):
            proposals = self._proposals(self._levels.screen)
            start = proposals.from_parameters(final.objective(self._structure), self._given)
            return self._engine.finish([self._candidate(start)], final)
        if options.n_init == 1 and not options.run.accelerate:
            return self._engine.finish([self._first_start()], final)
        climb = self._renamed(self._fit_on_sample())
        return climb and self._engine.finish([climb], final)

    def hurried(self) -> Climb:
        """Return a climb that has not moved, for when Ctrl-C came before any other."""
        level = self._levels.hurried()
        start = self._given
        if not isinstance(start, Parameters):
            start = self._proposals(level).hurried()
        return level.start(self._candidate(start))

    def _candidate(self, start: Parameters) -> Candidate:
        return Candidate(self._structure, start)

    def _proposals(self, level: Level) -> Proposals:
        partition = None if isinstance(self._given, Parameters) else self._given
        return Proposals(level.objective(self._structure), self._options, partition)

    @cached_property
    def _screen_proposals(self) -> Proposals:
        return self._proposals(self._levels.screen)

    def _finish(self, entrants: list[Candidate] | list[Climb]) -> Climb | None:
        return self._engine.finish(entrants, self._levels.sample_final)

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

    def _no_lower_than(self, best: Climb | None, nested: list[Climb | None]) -> Climb | None:
        """Climb on from each nested family's fit that is above `best`."""
        for fit in filter(None, nested):
            if best is None or merit(fit) > merit(best):
                same_density = self._candidate(starts.pad_delta(fit.parameters, self._structure.q))
                best = _better(best, self._finish([same_density]))
        return best

    def _fit_on_sample(self) -> Climb | None:
        n_init = self._options.n_init
        return self._winner if n_init is None else self._best_of_first(n_init)

    # With n_init="auto", all starts race.

    @cached_property
    def _leaders(self) -> list[Climb]:
        """The climbs that are left after the race, best first."""
        nested = [search._leaders[0].parameters for search in self._nested if search._leaders]
        proposals = self._screen_proposals
        n_starts = most_starts(self._structure)
        n_mutants = proposals.mutants_among(n_starts)
        leaders = self._screen(proposals.first(n_starts - n_mutants, nested))
        if leaders and n_mutants:
            leaders = self._with_mutants(leaders, range(n_starts - n_mutants, n_starts))
        leaders = self._engine.race(leaders, self._later_rounds())
        if leaders and n_mutants and self._starts_are_cheap:
            leaders = self._with_hard_edges(leaders)
        return leaders

    def _with_hard_edges(self, leaders: list[Climb]) -> list[Climb]:
        """Try a hard edge on each of the leader's components in turn."""
        level = self._levels.sample
        for k in range(self._structure.n_components):
            start = starts.sharpen(level.objective(self._structure), leaders[0].parameters, k)
            rounds = [Round(level, TUNING.lone_start_steps)]
            for climb in self._engine.race([self._candidate(start)], rounds):
                if merit(climb) > merit(leaders[0]):
                    leaders = [climb, *leaders]
        return leaders

    def _with_mutants(self, leaders: list[Climb], numbers: range) -> list[Climb]:
        """Add variants of the leader. Where starts are cheap, a new leader gets its own."""
        for _ in range(TUNING.mutant_waves if self._starts_are_cheap else 1):
            parent = leaders[0]
            mutants = [self._screen_proposals.mutant(n, parent.parameters) for n in numbers]
            leaders = sorted(leaders + self._screen(mutants), key=merit, reverse=True)
            if leaders[0].height < parent.height + TUNING.same_optimum:
                break
            numbers = range(numbers.stop, numbers.stop + len(numbers))
        return leaders

    @cached_property
    def _starts_are_cheap(self) -> bool:
        """Whether the family asked for can afford to run every start about to its end."""
        table = self._prepared
        step = costs.step_seconds(self._structure, table.n_rows, 0, table.censored)
        return step * most_starts(self._structure) < TUNING.cheap_seconds and not self._is_nested

    def _screen(self, proposed: list[Parameters]) -> list[Climb]:
        shares = TUNING.patient_rounds if self._starts_are_cheap else TUNING.screen_rounds
        rounds = [
            self._round(self._levels.screen, steps, max(1, round(share * len(proposed))))
            for share, steps in shares
        ]
        return self._engine.race(map(self._candidate, proposed), rounds)

    def _later_rounds(self) -> list[Round]:
        levels = self._levels
        rounds = TUNING.rounds_after_rough if levels.is_rough else TUNING.sample_rounds
        if self._is_nested:
            rounds = TUNING.nested_rounds
        return [self._round(levels.sample, steps, entrants) for entrants, steps in rounds]

    def _round(self, level: Level, steps: int, entrants: int) -> Round:
        rules = Round(level, steps, entrants, same=TUNING.same_optimum)
        if level.rough_from or level.rows is not self._prepared.sample:
            return rules  # here a start may trail by noise alone
        return replace(rules, margin=TUNING.race_margin, catch_up=TUNING.race_catch_up)

    @cached_property
    def _winner(self) -> Climb | None:
        """The race's winner on the sample, and no lower than a nested family's."""
        if not self._prepared.sample_is_whole and self._leaders:
            return self._leaders[0]
        best = self._finish(self._leaders)
        near = [search for search in self._nested if search._may_reach(best)]
        return self._no_lower_than(best, [search._winner for search in near])

    def _may_reach(self, other: Climb | None) -> bool:
        """Tell whether this family's winner, once it is finished, could be above another fit."""
        if other is None or not other.sound:
            return True
        return any(climb.height + TUNING.unfinished > other.height for climb in self._leaders[:1])

    # With a number for n_init, starts come one by one, so that more starts include the fewer.

    def _best_of_first(self, n_starts: int) -> Climb | None:
        """Return the best of so many starts. Nothing that befalls one depends on `n_starts`."""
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
        proposals = self._proposals(self._levels.sample_final)
        if not self._options.init_is("auto"):
            return self._candidate(proposals.first(1, self._nested_starts(1))[0])
        symmetric = self._briefly_symmetric()
        if symmetric is None:
            return self._candidate(proposals.first(1, [])[0])
        return self._candidate(proposals.grown(0, symmetric.parameters))

    def _briefly_symmetric(self) -> Climb | None:
        """Take a few steps from k-means without skew, where that applies and does not collapse.

        Among three clusters or more, k-means cuts through a cluster's tails on several sides, and
        what is left may look skewed the wrong way.
        """
        structure, level = self._structure, self._levels.sample_final
        applies = self._options.run.accelerate and "symmetric" in structure.nested_families
        if not applies or structure.n_components < 3:
            return None
        symmetric = structure.with_family("symmetric")
        (start,) = Proposals(level.objective(symmetric), self._options, None).first(1, [])
        rounds = [Round(level, TUNING.symmetric_steps)]
        climbs = self._engine.race([Candidate(symmetric, start)], rounds)
        return climbs[0] if climbs else None

    def _try_start(self, number: int) -> Climb | None:
        """Screen one more start, and finish it if it beats those that were screened before."""
        best = self._best_after[-1]
        nested = self._nested_starts(TUNING.nested_starts)
        parent = None if best is None else best.parameters
        start = self._screen_proposals.numbered(number, nested, parent)
        rounds = [
            Round(self._levels.screen, TUNING.lone_start_steps),
            Round(self._levels.sample, 0),
        ]
        for climb in self._engine.race([self._candidate(start)], rounds):
            if best is None or (climb.sound, climb.height - TUNING.same_optimum) > self._record:
                self._record = max(self._record, merit(climb))
                best = _better(best, self._finish([climb]))
        return best

    def _renamed(self, climb: Climb | None) -> Climb | None:
        """Try the same components under the names that suit the labelled rows best.

        A few labelled rows cannot pull two large components past each other.
        """
        sample = self._prepared.sample
        if climb is None or sample.labels is None or not (sample.labels >= 0).any():
            return climb
        known = sample.take(sample.labels >= 0)
        limits = self._prepared.sample_limits
        joint = log_joint(known.values, climb.parameters, costs.COARSE_POINTS, limits)
        members = np.eye(self._structure.n_components)[known.labels].T * known.counted
        fits = members @ joint.clip(_LOWEST_LOG_DENSITY)
        names, order = linear_sum_assignment(fits, maximize=True)
        if fits[names, order].sum() < fits.trace() + TUNING.same_optimum:
            return climb
        return _better(climb, self._finish([self._candidate(climb.parameters.reorder(order))]))
