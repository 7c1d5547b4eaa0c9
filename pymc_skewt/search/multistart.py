"""Many starts, briefly and cheaply; then the best few, on more rows and to full accuracy.

The families nested in the model are searched first, exactly as if they had been asked for. Their
fits are starts, and a guarantee: the result is never below them on the sample.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run, Start
from pymc_skewt.model import costs
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.setting import Setting
from pymc_skewt.model.structure import FAMILIES, Structure
from pymc_skewt.search import starts
from pymc_skewt.search.degeneracy import spikes, too_small
from pymc_skewt.search.plan import Plan
from pymc_skewt.search.posing import pose, subsample
from pymc_skewt.search.proposals import Maker, Partition, Proposals

# With n_init="auto". On the AIS data, about one CFUST start in five finds the best optimum.
# Beyond three components, the numbers grow in proportion.
_MOST_STARTS = {"cfust": 30, "unrestricted": 10, "restricted": 18, "symmetric": 6}
_FEWEST_STARTS, _MOST_FINALISTS = 4, 4
_DIRECT_STARTS = 2
_STAGE_SECONDS = 15.0  # estimated cost to which each stage of each family is cut

# Starts are screened on as many rows as an E-step covers in this time, but no fewer than these.
_SCREEN_SECONDS, _SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER = 5e-4, 1200, 10
_ROUGH_TOLERANCE = 1e-2
_SCREEN_STEPS, _SCREEN_PLAIN_STEPS = 150, 30
# A fit to some of the rows must not draw a hard edge that the other rows lie beyond.
_SUBSAMPLE_FLOORS = 100.0
_SAME_OPTIMUM = 1e-2  # runs that end this close are taken for the same
# A run that only has to rank its start is rough, and while screening it is cut short as well.
_SCREENING, _RANKING, _FINISHING = "starts", "best starts", "finishing"
_HURRIED_ROWS = 200  # for a start after Ctrl-C
_CHECK_EVERY = 10  # iterations between looks for a collapse


class Search:
    """One attempt at a fit, with one floor under Sigma.

    A run that collapses is abandoned, except as a `last_resort`.
    """

    def __init__(
        self,
        setting: Setting,
        plan: Plan,
        floor: float,
        last_resort: bool,
        workers: Workers,
        report: Callable[[str], None],
    ) -> None:
        self._setting, self._plan, self._floor = setting, plan, floor
        self._last_resort, self._workers, self._report = last_resort, workers, report
        self._sample, self._complete = setting.sample, setting.complete
        self._full = self._problem(setting.structure, slice(None) if self._complete else None)
        self._runs: list[Run] = []
        self._nested: dict[str, list[Run | None]] = {}

    def best(self, given: Parameters | Partition) -> Run | None:
        """Return the best run, or None if all collapsed. `given` is a start or a partition."""
        structure, plan = self._full.structure, self._plan
        if isinstance(given, Parameters):
            proposals = Proposals(self._screen(structure), plan, None)
            start = Start(proposals.from_parameters(self._full, given))
        elif plan.n_init == 1 and not plan.schedule.accelerate:
            start = self._first_start(self._problem(structure), given)
        else:
            run = self._search(structure, given)[-1]
            if self._complete or run is None:
                return run
            start = Start(run.state.parameters, guide=run.problem.rows)
        return self._finish(self._full, [start])

    def best_so_far(self, given: Parameters | Partition) -> Run:
        """Return the best run of any family, among those on the most rows; or else a start."""
        if runs := list(filter(self._usable, self._runs)):
            return max(runs, key=lambda run: (run.problem.rows.source.n_rows, _merit(run)))
        rows = subsample(self._setting, _HURRIED_ROWS, 0)
        few = self._problem(self._full.structure, rows, costs.SCREEN_POINTS)
        if not isinstance(given, Parameters):
            given = Proposals(few, self._plan, given).hurried()
        start = starts.conform(few, given)
        return Run(replace(few.adapted(start), adapter=None), Start(start), self._plan.schedule)

    def collapsed(self) -> list[Run]:
        """Return the runs of the family asked for that were abandoned as spikes."""
        runs = (run for run in self._runs if run.problem.structure is self._full.structure)
        return [run for run in runs if run.state.objective > -np.inf and not self._usable(run)]

    def _usable(self, run: Run) -> bool:
        if run.state.objective == -np.inf:
            return False
        return self._last_resort or not spikes(run.problem, run.state.parameters, self._floor).any()

    def _problem(
        self,
        structure: Structure,
        rows: np.ndarray | slice | None = slice(None),
        n_points: int = costs.FIT_POINTS,
    ) -> Problem:
        """Pose the problem on some rows of the sample, or with None on all of the source."""
        setting, plan, floor = self._setting, self._plan, self._floor
        whole = rows is None or (
            self._complete and len(self._sample.values[rows]) == setting.n_rows
        )
        floor *= 1 if whole or self._last_resort else _SUBSAMPLE_FLOORS
        return pose(
            setting, structure, rows, self._workers, floor, plan.n_points or n_points, plan.penalty
        )

    def _screen(self, structure: Structure) -> Problem:
        seconds = costs.row_seconds(structure.shape, costs.SCREEN_POINTS, self._setting.censored)
        fewest = max(_SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER * structure.n_parameters)
        wanted = max(int(_SCREEN_SECONDS / seconds), fewest)
        rows = subsample(self._setting, wanted, self._plan.schedule.seed)
        return self._problem(structure, rows, costs.SCREEN_POINTS)

    def _nested_fits(self, structure: Structure, after: int = -1) -> list[Parameters]:
        """Return the nested families' best fits, at the end or `after` one of their starts."""
        init, families = self._plan.init, structure.nested_families
        if not isinstance(init, str) or (init == "auto" and self._plan.n_init == 1):
            return []
        if init != "auto" and (init not in FAMILIES or structure is self._full.structure):
            families = tuple(family for family in families if family == init)
        for family in families:
            if family not in self._nested:
                self._nested[family] = self._search(structure.with_family(family), None)
        runs = (self._nested[family][after] for family in reversed(families))
        return [run.state.parameters for run in runs if run is not None]

    def _run(self, problem: Problem, stage: str, start: Start) -> Run:
        """Run until the end, a collapse or the limit."""
        schedule, limit = self._plan.schedule, self._plan.max_iter
        if stage != _FINISHING:
            schedule = replace(schedule, tol=max(schedule.tol, _ROUGH_TOLERANCE), confirm=False)
        if stage == _SCREENING:
            limit = min(limit, _SCREEN_STEPS if schedule.accelerate else _SCREEN_PLAIN_STEPS)
        start = start._replace(parameters=starts.conform(problem, start.parameters))
        run = Run(problem, start, schedule)
        family, first = problem.structure.family, len(run.trace)
        self._runs.append(run)
        while not run.ended and len(run.trace) < limit:
            if (len(run.trace) - first) % _CHECK_EVERY == 0 and not self._usable(run):
                break
            run.step()
            self._report(f"{family}: {stage}")
        run.close()
        return run

    def _ranked(self, runs: Iterable[Run]) -> list[Run]:
        """Return the usable runs, best first, with one of those that ended at the same height."""
        runs = sorted(filter(self._usable, runs), key=_merit, reverse=True)
        gaps = np.abs(np.diff([np.inf] + [run.state.objective for run in runs]))
        return [run for run, gap in zip(runs, gaps, strict=True) if gap > _SAME_OPTIMUM]

    def _try(self, screen: Problem, makers: list[Maker]) -> list[Run]:
        def task(make: Maker) -> Run:
            return self._run(screen, _SCREENING, Start(make()))

        return list(self._workers.map(task, makers))

    def _finish(self, problem: Problem, candidates: list[Start]) -> Run | None:
        """Return the first candidate that runs to its end without collapsing."""
        runs = (self._run(problem, _FINISHING, start) for start in candidates)
        return next(filter(self._usable, runs), None)

    def _first_start(self, working: Problem, given: Partition) -> Start:
        nested = [] if self._plan.init_is("auto") else self._nested_fits(working.structure, 0)
        return Start(Proposals(working, self._plan, given).first(1, nested)[0]())

    def _screened(self, screen: Problem, given: Partition) -> list[Run]:
        proposals, family = Proposals(screen, self._plan, given), screen.structure.family
        most = int(_MOST_STARTS[family] * max(1, screen.structure.n_components / 3))
        n_starts = _affordable(screen, _FEWEST_STARTS, most)
        n_fresh = n_starts - proposals.mutants_among(n_starts)
        runs = self._try(screen, proposals.first(n_fresh, self._nested_fits(screen.structure)))
        for best in self._ranked(runs)[:1]:
            runs += self._try(
                screen, proposals.mutants(best.state.parameters, range(n_fresh, n_starts))
            )
        return self._ranked(runs)

    def _candidates(self, working: Problem, given: Partition) -> list[Start]:
        """Return starts for the final run, best first."""
        screen = self._screen(working.structure)
        n_finalists = _affordable(working, 1, _MOST_FINALISTS)
        runs = self._screened(screen, given)
        if _same_rows(screen, working):
            ends = [Start(run.state.parameters, run.trace) for run in runs]
        else:
            ends = [Start(run.state.parameters) for run in runs]
            ends.sort(key=lambda end: _merit_at(working, end.parameters), reverse=True)
            if n_finalists == _MOST_FINALISTS:
                # The noise of a subsample can lead every start astray, so some go without it.
                nested = self._nested_fits(working.structure)
                direct = Proposals(working, self._plan, given).first(_DIRECT_STARTS, nested)
                ends[1:1] = [Start(make()) for make in direct]
                n_finalists += _DIRECT_STARTS
        if n_finalists == 1 or not self._plan.schedule.accelerate:
            return ends
        task = partial(self._run, working, _RANKING)
        finalists = self._ranked(self._workers.map(task, ends[:n_finalists]))
        return [Start(run.state.parameters, run.trace) for run in finalists] + ends[n_finalists:]

    def _search(self, structure: Structure, given: Partition) -> list[Run | None]:
        """Return a family's best run on the sample; with `n_init`, the best after each start."""
        working = self._problem(structure)
        if self._plan.n_init is not None:
            return self._one_by_one(working, given, self._plan.n_init)
        return [
            self._above_nested(working, self._finish(working, self._candidates(working, given)))
        ]

    def _above_nested(self, working: Problem, best: Run | None, after: int = -1) -> Run | None:
        for fit in self._nested_fits(working.structure, after):
            same = starts.widen(fit, working.structure.q)
            if best is None or _merit_at(working, same) > _merit(best):
                best = self._finish(working, [Start(same)]) or best
        return best

    def _one_by_one(self, working: Problem, given: Partition, n_starts: int) -> list[Run | None]:
        """Finish each start that beats those before it, so that more starts include the fewer.

        Nothing that happens to a start may depend on `n_starts`.
        """
        best = self._finish(working, [self._first_start(working, given)])
        if not self._plan.init_is("auto"):
            best = self._above_nested(working, best, 0)
        if n_starts == 1:
            return [best]
        screen = self._screen(working.structure)
        proposals, whole = Proposals(screen, self._plan, given), _same_rows(screen, working)
        nested = partial(self._nested_fits, working.structure)
        makers = {n: m for n in range(1, n_starts) if (m := proposals.numbered(n, nested(n)))}
        runs = dict(zip(makers, self._try(screen, list(makers.values())), strict=True))
        bests, record = [best], (False, -np.inf)
        for number in range(1, n_starts):
            if number not in runs and best is not None:
                mutant = proposals.mutants(best.state.parameters, range(number, number + 1))
                runs[number] = self._try(screen, mutant)[0]
            if number in runs and self._usable(run := runs[number]):
                sound, height = _merit(run) if whole else _merit_at(working, run.state.parameters)
                if best is None or (sound, height - _SAME_OPTIMUM) > record:
                    record = max(record, (sound, height))
                    start = Start(run.state.parameters, run.trace if whole else ())
                    ends = filter(None, [best, self._finish(working, [start])])
                    best = max(ends, key=_merit, default=None)
            bests.append(best := self._above_nested(working, best, number))
        return bests


def _same_rows(screen: Problem, working: Problem) -> bool:
    return screen.rows.source.n_rows == working.rows.source.n_rows


def _merit(run: Run) -> tuple[bool, float]:
    """Order fits: any fit whose components are all large enough beats any other."""
    return not too_small(run.problem, run.state.parameters).any(), run.state.objective


def _merit_at(problem: Problem, parameters: Parameters) -> tuple[bool, float]:
    return not too_small(problem, parameters).any(), problem.adapted(parameters).evaluate(
        parameters
    ).objective


def _affordable(problem: Problem, fewest: int, most: int) -> int:
    seconds = costs.run_seconds(
        problem.structure, problem.rows.source.n_rows, problem.n_points, problem.censored
    )
    return max(fewest, min(most, int(_STAGE_SECONDS / seconds)))
