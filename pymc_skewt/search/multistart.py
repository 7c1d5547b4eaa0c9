"""Many starts, briefly and cheaply; then the best few, on more rows and to full accuracy.

The families nested in the model are searched first, as if they had been asked for. Their fits are
starts, and a guarantee: the result is never below them on the sample.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run, Start
from pymc_skewt.model import costs
from pymc_skewt.model.likelihood import log_joint
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import FAMILIES, Structure
from pymc_skewt.search import race, starts
from pymc_skewt.search.posing import subsample
from pymc_skewt.search.proposals import Maker, Partition, Proposals, most_starts
from pymc_skewt.search.stages import (
    RANKING,
    SAME_OPTIMUM,
    SCREENING,
    Stages,
    merit,
    merit_at,
    run_seconds,
    same_rows,
)

_FEWEST_STARTS, _FINALISTS = 4, 4
_STAGE_SECONDS = 15.0  # estimated cost to which the starts are cut where they cannot race
_UNFINISHED = 1.0  # the most that a nested family's race is taken to have left to gain
_LOWEST_LOG_DENSITY = -1e100  # in place of -inf, which a sum or an assignment cannot take
_HURRIED_ROWS = 200  # for a start after Ctrl-C


def _better(first: Run | None, second: Run | None) -> Run | None:
    return max(filter(None, [first, second]), key=merit, default=None)


class Search:
    """The search for one model's best optimum."""

    def __init__(self, stages: Stages) -> None:
        self._stages, self._setting, self._plan = stages, stages.setting, stages.plan
        self._nested: dict[str, list[Run | None]] = {}

    def best(self, given: Parameters | Partition) -> Run | None:
        """Return the best run, or None if all collapsed. `given` is a start or a partition."""
        stages, structure, plan = self._stages, self._setting.structure, self._plan
        full = stages.problem(structure, slice(None) if self._setting.complete else None)
        if isinstance(given, Parameters):
            proposals = Proposals(stages.screen(structure), plan, None)
            start = Start(proposals.from_parameters(full, given))
        elif plan.n_init == 1 and not plan.schedule.accelerate:
            start = self._first_start(stages.problem(structure), given)
        else:
            run = self._renamed(self._search(structure, given)[-1])
            if self._setting.complete or run is None:
                return run
            start = Start(run.state.parameters, guide=run.problem.rows)
        return stages.finish(full, [start])

    def _renamed(self, run: Run | None) -> Run | None:
        """Try the same components under the names that suit the labelled rows best.

        A few labelled rows cannot pull two large components past each other.
        """
        sample, structure = self._setting.sample, self._setting.structure
        if run is None or sample.labels is None:
            return run
        known, at = sample.take(sample.labels >= 0), run.state.parameters
        if not len(known.values):
            return run
        joint = log_joint(known.values, at, costs.SCREEN_POINTS, self._setting.sample_limits)
        members = np.eye(structure.n_components)[known.labels].T * known.counted
        fits = members @ joint.clip(_LOWEST_LOG_DENSITY)
        order = linear_sum_assignment(fits, maximize=True)[1]
        if fits[np.arange(len(order)), order].sum() < fits.trace() + SAME_OPTIMUM:
            return run
        start = Start(at.reorder(order))
        return _better(run, self._stages.finish(self._stages.problem(structure), [start]))

    def best_so_far(self, given: Parameters | Partition) -> Run:
        """Return the best run of any family, among those on the most rows; or else a start."""
        if runs := list(filter(self._stages.usable, self._stages.runs)):
            return max(runs, key=lambda run: (run.problem.rows.source.n_rows, merit(run)))
        rows = subsample(self._setting, _HURRIED_ROWS, 0)
        few = self._stages.problem(self._setting.structure, rows, costs.SCREEN_POINTS)
        if not isinstance(given, Parameters):
            given = Proposals(few, self._plan, given).hurried()
        start = starts.conform(few, given)
        return Run(replace(few.adapted(start), adapter=None), Start(start), self._plan.schedule)

    def collapsed(self) -> list[Run]:
        """Return the runs of the family asked for that were abandoned as spikes."""
        runs = (
            run for run in self._stages.runs if run.problem.structure is self._setting.structure
        )
        return [
            run for run in runs if run.state.objective > -np.inf and not self._stages.usable(run)
        ]

    def _nested_fits(self, structure: Structure, after: int = -1) -> list[Parameters]:
        """Return the nested families' best fits, at the end or `after` one of their starts."""
        init, families = self._plan.init, structure.nested_families
        if not isinstance(init, str) or (init == "auto" and self._plan.n_init == 1):
            return []
        if init != "auto" and (init not in FAMILIES or structure is self._setting.structure):
            families = tuple(family for family in families if family == init)
        for family in families:
            if family not in self._nested:
                self._nested[family] = self._search(structure.with_family(family), None)
        runs = (self._nested[family][after] for family in reversed(families))
        return [run.state.parameters for run in runs if run is not None]

    def _search(self, structure: Structure, given: Partition) -> list[Run | None]:
        """Return a family's best run on the sample; with `n_init`, the best after each start."""
        stages, working = self._stages, self._stages.problem(structure)
        if self._plan.n_init is not None:
            as_asked = structure is self._setting.structure or self._plan.n_init == 1
            fewest = 1 if as_asked else _FEWEST_STARTS
            return self._one_by_one(working, given, max(self._plan.n_init, fewest))
        screen = stages.screen(structure)
        if not race.is_costly(stages, screen, working):
            best = stages.finish(working, self._candidates(screen, working, given))
            return [self._above_nested(working, best)]
        leaders = race.race(stages, screen, working, given, self._nested_fits(structure))
        if structure is not self._setting.structure and leaders:
            return [leaders[0]]
        best = stages.finish(working, [race.onward(run, working) for run in leaders])
        return [self._above_nested(working, best, margin=_UNFINISHED)]

    def _above_nested(
        self, working: Problem, best: Run | None, after: int = -1, margin: float = 0.0
    ) -> Run | None:
        for fit in self._nested_fits(working.structure, after):
            same = starts.widen(fit, working.structure.q)
            sound, height = merit_at(working, same)
            if best is None or (sound, height + margin) > merit(best):
                best = _better(best, self._stages.finish(working, [Start(same)]))
        return best

    def _try(self, screen: Problem, makers: list[Maker]) -> list[Run]:
        def task(make: Maker) -> Run:
            return self._stages.run(screen, SCREENING, Start(make()))

        return list(self._stages.workers.map(task, makers))

    def _first_start(self, working: Problem, given: Partition) -> Start:
        nested = [] if self._plan.init_is("auto") else self._nested_fits(working.structure, 0)
        return Start(Proposals(working, self._plan, given).first(1, nested)[0]())

    def _candidates(self, screen: Problem, working: Problem, given: Partition) -> list[Start]:
        """Run each start roughly to its end, and return starts for the final run, best first."""
        stages, proposals = self._stages, Proposals(screen, self._plan, given)
        affordable = int(_STAGE_SECONDS / run_seconds(screen))
        n_starts = max(_FEWEST_STARTS, min(most_starts(screen.structure), affordable))
        n_fresh = n_starts - proposals.mutants_among(n_starts)
        runs = self._try(screen, proposals.first(n_fresh, self._nested_fits(screen.structure)))
        for best in stages.ranked(runs)[:1]:
            runs += self._try(
                screen, proposals.mutants(best.state.parameters, range(n_fresh, n_starts))
            )
        whole = same_rows(screen, working)
        ends = [
            Start(run.state.parameters, run.trace if whole else ()) for run in stages.ranked(runs)
        ]
        if not whole:
            ends.sort(key=lambda end: merit_at(working, end.parameters), reverse=True)
        if not self._plan.schedule.accelerate or _FINALISTS * run_seconds(working) > _STAGE_SECONDS:
            return ends
        task = partial(stages.run, working, RANKING)
        finalists = stages.ranked(stages.workers.map(task, ends[:_FINALISTS]))
        return [Start(run.state.parameters, run.trace) for run in finalists] + ends[_FINALISTS:]

    def _one_by_one(self, working: Problem, given: Partition, n_starts: int) -> list[Run | None]:
        """Finish each start that beats those before it, so that more starts include the fewer.

        Nothing that happens to a start may depend on `n_starts`.
        """
        stages = self._stages
        best = stages.finish(working, [self._first_start(working, given)])
        if not self._plan.init_is("auto"):
            best = self._above_nested(working, best, 0)
        if n_starts == 1:
            return [best]
        screen = stages.screen(working.structure)
        proposals, whole = Proposals(screen, self._plan, given), same_rows(screen, working)
        nested = self._nested_fits(working.structure, _FEWEST_STARTS - 1)
        makers = {n: m for n in range(1, n_starts) if (m := proposals.numbered(n, nested))}
        runs = dict(zip(makers, self._try(screen, list(makers.values())), strict=True))
        bests, record = [best], (False, -np.inf)
        for number in range(1, n_starts):
            if number not in runs and best is not None:
                mutant = proposals.mutants(best.state.parameters, range(number, number + 1))
                runs[number] = self._try(screen, mutant)[0]
            if number in runs and stages.usable(run := runs[number]):
                sound, height = merit(run) if whole else merit_at(working, run.state.parameters)
                if best is None or (sound, height - SAME_OPTIMUM) > record:
                    record = max(record, (sound, height))
                    start = Start(run.state.parameters, run.trace if whole else ())
                    best = _better(best, stages.finish(working, [start]))
            bests.append(best := self._above_nested(working, best, number))
        return bests
