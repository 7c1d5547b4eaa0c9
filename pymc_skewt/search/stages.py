"""What the stages of a search share: problems on some of the rows, runs, and their ranking."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run, Schedule, Start
from pymc_skewt.model import costs
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.setting import Setting
from pymc_skewt.model.structure import Structure
from pymc_skewt.search import starts
from pymc_skewt.search.degeneracy import spikes, too_small
from pymc_skewt.search.plan import Plan
from pymc_skewt.search.posing import pose, subsample

#: A run that only has to rank its start is rough, and while screening it is cut short as well.
SCREENING, RANKING, FINISHING = "starts", "best starts", "finishing"
SAME_OPTIMUM = 1e-2  # runs that end this close are taken for the same

# Starts are screened on as many rows as an E-step covers in this time, but no fewer than these.
_SCREEN_SECONDS, _SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER = 5e-4, 1200, 10
_AMPLE_ROWS_PER_PARAMETER = 150  # more would not rank them better
_ROUGH_TOLERANCE, _HEAT_TOLERANCE = 1e-2, 0.2
_SCREEN_STEPS, _SCREEN_PLAIN_STEPS = 150, 30
# A fit to some of the rows must not draw a hard edge that the other rows lie beyond.
_SUBSAMPLE_FLOORS = 100.0
_CHECK_EVERY = 10  # iterations between looks for a collapse
# A Hessian that would take longer is not measured. With a t-CDF of two dimensions or more, the last
# digits of such a fit would take most of its time, so its tolerance is at least this.
_HESSIAN_SECONDS, _COSTLY_TOLERANCE = 1.0, 1e-2


def merit(run: Run) -> tuple[bool, float]:
    """Order fits: any fit whose components are all large enough beats any other."""
    return not too_small(run.problem, run.state.parameters).any(), run.state.objective


def merit_at(problem: Problem, at: Parameters) -> tuple[bool, float]:
    """Return the `merit` that some parameters have in a problem."""
    return not too_small(problem, at).any(), problem.adapted(at).evaluate(at).objective


def same_rows(screen: Problem, working: Problem) -> bool:
    """Tell whether a problem on a subsample has all the rows after all."""
    return screen.rows.source.n_rows == working.rows.source.n_rows


def run_seconds(problem: Problem) -> float:
    """Estimate the time of one run to convergence."""
    size = problem.rows.source.n_rows, problem.n_points, problem.censored
    return costs.run_seconds(problem.structure, *size)


def _final_schedule(problem: Problem, schedule: Schedule) -> Schedule:
    row = costs.row_seconds(problem.structure.shape, problem.n_points, problem.censored)
    seconds = problem.structure.n_parameters * problem.rows.source.n_rows * row
    if seconds < _HESSIAN_SECONDS or not schedule.accelerate:
        return schedule
    costly = problem.structure.q + len(problem.censored) - 1 >= 2
    return replace(schedule, measure=False, tol=max(schedule.tol, _COSTLY_TOLERANCE * costly))


class Stages:
    """The runs of one attempt at a fit, with one floor under Sigma.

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
        self.setting, self.plan, self.workers = setting, plan, workers
        self._floor, self._last_resort, self._report = floor, last_resort, report
        self.runs: list[Run] = []

    def problem(
        self,
        structure: Structure,
        rows: np.ndarray | slice | None = slice(None),
        n_points: int = costs.FIT_POINTS,
    ) -> Problem:
        """Pose the problem on some rows of the sample, or with None on all of the source."""
        setting, plan = self.setting, self.plan
        whole = rows is None or (
            setting.complete and len(setting.sample.values[rows]) == setting.n_rows
        )
        floor = self._floor * (1 if whole or self._last_resort else _SUBSAMPLE_FLOORS)
        return pose(
            setting, structure, rows, self.workers, floor, plan.n_points or n_points, plan.penalty
        )

    def screen(self, structure: Structure) -> Problem:
        """Pose the problem on the rows on which starts are screened."""
        seconds = costs.row_seconds(structure.shape, costs.SCREEN_POINTS, self.setting.censored)
        fewest = max(_SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER * structure.n_parameters)
        most = min(
            int(_SCREEN_SECONDS / seconds), _AMPLE_ROWS_PER_PARAMETER * structure.n_parameters
        )
        rows = subsample(self.setting, max(most, fewest), self.plan.schedule.seed)
        return self.problem(structure, rows, costs.SCREEN_POINTS)

    def usable(self, run: Run) -> bool:
        """Tell whether a run has a finite objective and no spike."""
        if run.state.objective == -np.inf:
            return False
        return self._last_resort or not spikes(run.problem, run.state.parameters, self._floor).any()

    def run(self, problem: Problem, stage: str, start: Start, steps: int | None = None) -> Run:
        """Run until the end, a collapse or the limit. A heat of a race has that many `steps`."""
        schedule, limit, first = self.plan.schedule, self.plan.max_iter, len(start.trace)
        if stage == FINISHING:
            schedule = _final_schedule(problem, schedule)
        else:
            rough = _ROUGH_TOLERANCE if steps is None else _HEAT_TOLERANCE
            schedule = replace(schedule, tol=max(schedule.tol, rough), confirm=False)
        if steps is not None:
            limit = min(limit, first + steps)
        elif stage == SCREENING:
            limit = min(limit, _SCREEN_STEPS if schedule.accelerate else _SCREEN_PLAIN_STEPS)
        start = start._replace(parameters=starts.conform(problem, start.parameters))
        self.runs.append(run := Run(problem, start, schedule))

        def going_on() -> bool:
            self._report(f"{problem.structure.family}: {stage}")
            return (len(run.trace) - first) % _CHECK_EVERY != 0 or self.usable(run)

        run.advance(limit if self.usable(run) else 0, going_on)
        if steps is None:
            run.ascent = None  # only a race goes on with it, and it may be large
        return run

    def ranked(self, runs: Iterable[Run], same: float = SAME_OPTIMUM) -> list[Run]:
        """Return the usable runs, best first, with one of those that ended at the same height."""
        runs = sorted(filter(self.usable, runs), key=merit, reverse=True)
        gaps = np.abs(np.diff([np.inf] + [run.state.objective for run in runs]))
        return [run for run, gap in zip(runs, gaps, strict=True) if gap > same]

    def finish(self, problem: Problem, candidates: list[Start]) -> Run | None:
        """Return the first candidate that runs to its end without collapsing."""
        runs = (self.run(problem, FINISHING, start) for start in candidates)
        return next(filter(self.usable, runs), None)
