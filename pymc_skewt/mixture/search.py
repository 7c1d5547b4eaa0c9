"""Many starts, briefly and cheaply; then the best few, on more rows and to full accuracy.

The families nested in the model are searched first, exactly as if they had been asked for. Their
fits are starts, and a guarantee: the result is never below them on the sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from . import costs, starts
from .degeneracy import spikes, too_small
from .objective import Problem
from .options import Options
from .parameters import Parameters, Units
from .proposals import Proposals
from .rows import InMemory, Standardised
from .runs import Run
from .structure import FAMILIES, Structure
from .survey import Sample
from .workers import Workers

# With n_init="auto". On the AIS data, about one CFUST start in five finds the best optimum.
_MOST_STARTS = {"cfust": 30, "unrestricted": 8, "restricted": 18, "symmetric": 6}
_FEWEST_STARTS, _MOST_FINALISTS = 4, 3
_STAGE_SECONDS = 15.0  # estimated cost to which each stage of each family is cut

_SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER = 1200, 10
_SCREEN_TOLERANCE = 1e-2
_SCREEN_STEPS, _SCREEN_PLAIN_STEPS = 150, 30
# A fit to some of the rows must not draw a hard edge that the other rows lie beyond.
_SUBSAMPLE_FLOORS = 100.0
_SAME_OPTIMUM = 1e-2  # runs that end this close are taken for the same
_SCREEN, _SAMPLE, _ALL_ROWS = range(3)  # the stages
_CHECK_EVERY = 10  # iterations between looks for a collapse


@dataclass
class _Entry:
    run: Run
    rank: tuple[int, int]  # of the family, and of the stage


class Search:
    """One attempt at a fit, with one floor under Sigma.

    `full` is the problem on all rows, and `sample` holds standardised rows, which are `complete`
    if they can stand in for all. A run that collapses is abandoned, except as a `last_resort`.
    """

    def __init__(
        self,
        full: Problem,
        sample: Sample,
        complete: bool,
        options: Options,
        workers: Workers,
        report: Callable[[str], None],
        last_resort: bool,
    ) -> None:
        self._full, self._sample, self._complete = full, sample, complete
        self._options, self._workers, self._report = options, workers, report
        self._last_resort = last_resort
        self._entries: list[_Entry] = []
        self._nested: dict[str, Run | None] = {}

    def best(self, given: Parameters | list[starts.Cluster] | None) -> Run | None:
        """Return the best run, or None if all collapsed. `given` is a start or a partition."""
        structure, options = self._full.structure, self._options
        if isinstance(given, Parameters):
            start = self._proposals(structure, None).from_parameters(self._full, given)
        elif options.n_init == 1 and not options.schedule.accelerate:
            start = self._proposals(structure, given).first(1, self._nested_fits(structure))[0]()
        else:
            run = self._search(structure, given)
            if self._complete or run is None:
                return run
            start = run.state.parameters
        return self._finish(self._full, [start], _ALL_ROWS, 1)

    def best_so_far(self) -> Run | None:
        """Return the best run of the largest family and the latest stage that has begun."""
        entries = [entry for entry in self._entries if self._usable(entry.run)]
        best = max(entries, key=lambda entry: (entry.rank, self._merit(entry.run)), default=None)
        return None if best is None else best.run

    def collapsed(self) -> list[Run]:
        """Return the runs of the family asked for that were abandoned as spikes."""
        runs = (e.run for e in self._entries if e.run.problem.structure is self._full.structure)
        return [run for run in runs if run.state.objective > -np.inf and not self._usable(run)]

    def _usable(self, run: Run) -> bool:
        if run.state.objective == -np.inf:
            return False
        return self._last_resort or not spikes(run.state.parameters, self._full.floor).any()

    @staticmethod
    def _merit(run: Run) -> tuple[bool, float]:
        return not too_small(run.problem, run.state.parameters).any(), run.state.objective

    def _problem(self, structure: Structure, rows: np.ndarray | slice, n_points: int) -> Problem:
        values, weights = self._sample.values[rows], self._sample.weights[rows]
        whole = self._complete and len(values) == len(self._sample.values)
        n_points = self._options.n_points or n_points if structure.q > 3 else 0
        source = InMemory(values, weights, None, self._workers)
        units = Units(np.zeros(source.n_features), np.ones(source.n_features))
        data = Standardised(
            source, units, costs.chunk_rows(structure.shape, n_points), weights.sum()
        )
        floor = self._full.floor * (1 if whole or self._last_resort else _SUBSAMPLE_FLOORS)
        return replace(self._full, structure=structure, rows=data, floor=floor, n_points=n_points)

    def _screen(self, structure: Structure) -> Problem:
        n = len(self._sample.values)
        wanted = max(_SCREEN_ROWS, _SCREEN_ROWS_PER_PARAMETER * structure.n_parameters)
        rows = np.sort(np.random.default_rng(self._options.schedule.seed).permutation(n)[:wanted])
        return self._problem(structure, rows, costs.SCREEN_POINTS)

    def _nested_fits(self, structure: Structure) -> list[Parameters]:
        init, families = self._options.init, structure.nested_families
        if not isinstance(init, str) or (init == "auto" and self._options.n_init == 1):
            return []
        if init != "auto" and (init not in FAMILIES or structure is self._full.structure):
            families = tuple(family for family in families if family == init)
        for family in families:
            if family not in self._nested:
                self._nested[family] = self._search(structure.with_family(family), None)
        runs = (self._nested[family] for family in reversed(families))
        return [run.state.parameters for run in runs if run is not None]

    def _proposals(self, structure: Structure, given: list[starts.Cluster] | None) -> Proposals:
        return Proposals(self._screen(structure), self._options, given)

    def _advance(self, run: Run, limit: int, label: str) -> Run:
        for step in count():
            if run.ended or len(run.trace) >= limit:
                break
            if step % _CHECK_EVERY == 0 and not self._usable(run):
                break
            run.step()
            self._report(label)
        return run

    def _begin(self, problem: Problem, start: Parameters, stage: int) -> Run:
        schedule = self._options.schedule
        if stage == _SCREEN:
            schedule = replace(schedule, tol=max(schedule.tol, _SCREEN_TOLERANCE), confirm=False)
        run = Run(problem, starts.conform(problem, start), schedule)
        self._entries.append(_Entry(run, (-FAMILIES.index(problem.structure.family), stage)))
        return run

    def _ranked(self, runs: list[Run]) -> list[Run]:
        return sorted(filter(self._usable, runs), key=self._merit, reverse=True)

    def _try(self, screen: Problem, makers: list[Callable[[], Parameters]]) -> list[Run]:
        steps = _SCREEN_STEPS if self._options.schedule.accelerate else _SCREEN_PLAIN_STEPS
        limit, label = min(steps, self._options.max_iter), f"{screen.structure.family}: starts"

        def task(make: Callable[[], Parameters]) -> Run:
            return self._advance(self._begin(screen, make(), _SCREEN), limit, label)

        return list(self._workers.map(task, makers))

    def _finish(
        self, problem: Problem, candidates: list[Parameters], stage: int, wanted: int
    ) -> Run | None:
        """Run candidates to the end, `wanted` at a time, until one survives."""
        label = f"{problem.structure.family}: finishing"

        def task(start: Parameters) -> Run:
            return self._advance(self._begin(problem, start, stage), self._options.max_iter, label)

        for first in range(0, len(candidates), wanted):
            survivors = self._ranked(
                list(self._workers.map(task, candidates[first : first + wanted]))
            )
            if survivors:
                return survivors[0]
        return None

    def _candidates(self, working: Problem, given: list[starts.Cluster] | None) -> list[Parameters]:
        """Screen the starts, and return their distinct ends, best first."""
        structure, nested = working.structure, self._nested_fits(working.structure)
        proposals = self._proposals(structure, given)
        screen, most = proposals.problem, _MOST_STARTS[structure.family]
        n_starts = self._options.n_init or _affordable(screen, _FEWEST_STARTS, most)
        if n_starts == 1:
            return [proposals.first(1, nested)[0]()]
        n_fresh = n_starts - proposals.mutants_among(n_starts)
        runs = self._ranked(self._try(screen, proposals.first(n_fresh, nested)))
        if runs:
            mutants = proposals.mutants(runs[0].state.parameters, range(n_fresh, n_starts))
            runs = self._ranked(runs + self._try(screen, mutants))
        objectives = np.array([np.inf] + [run.state.objective for run in runs])
        gaps = np.abs(np.diff(objectives))
        ends = [
            run.state.parameters for run, gap in zip(runs, gaps, strict=True) if gap > _SAME_OPTIMUM
        ]
        if (screen.floor, screen.n_points) == (working.floor, working.n_points) and self._complete:
            return ends

        def merit(end: Parameters) -> tuple[bool, float]:
            return not too_small(working, end).any(), working.evaluate(end).objective

        return sorted(ends, key=merit, reverse=True)

    def _search(self, structure: Structure, given: list[starts.Cluster] | None) -> Run | None:
        """Return the best run of one family on the sample."""
        working = self._problem(structure, slice(None), costs.FIT_POINTS)
        candidates = self._candidates(working, given)
        best = self._finish(working, candidates, _SAMPLE, _affordable(working, 1, _MOST_FINALISTS))
        for fit in self._nested_fits(structure):
            same = starts.widen(fit, structure.q)
            merit = not too_small(working, same).any(), working.evaluate(same).objective
            if best is None or merit > self._merit(best):
                best = self._finish(working, [same], _SAMPLE, 1) or best
        return best


def _affordable(problem: Problem, fewest: int, most: int) -> int:
    seconds = costs.run_seconds(problem.structure, problem.rows.source.n_rows, problem.n_points)
    return max(fewest, min(most, int(_STAGE_SECONDS / seconds)))
