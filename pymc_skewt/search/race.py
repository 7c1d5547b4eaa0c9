"""Starts that are too costly to run to their ends race, and those that fall behind are dropped.

A run keeps the curvature that it has learnt from one heat to the next, also on more rows.
"""

from dataclasses import replace
from functools import partial

from pymc_skewt import tcdf
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run, Start
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.search.proposals import Maker, Partition, Proposals, most_starts
from pymc_skewt.search.stages import RANKING, SCREENING, Stages, merit_at, run_seconds, same_rows

#: In each heat, so many of the best so far take so many more steps.
Heats = tuple[tuple[int, int], ...]

# Starts race if they run on a subsample, if q is above the first of these, or if running them all
# would take longer than the second.
_RACE_ABOVE_Q, _RACE_SECONDS = 3, 8.0
_FIRST_HEATS = (1, 20), (2, 25), (5, 40)  # here it is one in so many of the starts
_LATER_HEATS: Heats = (6, 15), (3, 30), (1, 200)
# The sequential t-CDF flatters some starts, so after it more of them get an exact heat, and longer.
_WIDE_HEATS: Heats = (8, 25), (4, 40), (2, 40), (1, 200)
# The noise of a subsample can lead every start astray, so a few go without it.
_DIRECT_HEATS = ((2, 30),)
# If a run on the whole sample takes longer than this, only the leader goes on there, and in a
# nested family only for a few steps.
_FINALS_SECONDS, _NESTED_HEATS = 6.0, ((1, 15),)
_SAME_HEAT = 0.1  # runs that are this close after a heat are taken for the same
_ROUGH_FROM = 3  # from this dimension on, the first heats use the sequential t-CDF


def is_costly(stages: Stages, screen: Problem, working: Problem) -> bool:
    """Tell whether the starts should race."""
    schedule, structure = stages.plan.schedule, working.structure
    slow = (
        structure.q > _RACE_ABOVE_Q or run_seconds(screen) * most_starts(structure) > _RACE_SECONDS
    )
    return (
        (slow or not same_rows(screen, working))
        and schedule.accelerate
        and schedule.method == "exact"
    )


def onward(run: Run, problem: Problem) -> Start:
    """Return the start from which a run goes on in a problem, which may have other rows."""
    same = run.problem.rows is problem.rows and run.problem.rough_from == problem.rough_from
    return Start(run.state.parameters, run.trace if same else (), ascent=run.ascent)


def _heats(
    stages: Stages, problem: Problem, entries: list[Start], heats: Heats, stage: str = RANKING
) -> list[Run]:
    runs: list[Run] = []
    for count, steps in heats:
        task = partial(stages.run, problem, stage, steps=steps)
        runs = stages.ranked(
            [*stages.workers.map(task, entries[:count]), *runs[count:]], _SAME_HEAT
        )
        entries = [onward(run, problem) for run in runs]
    return runs


def _screened(
    stages: Stages, problem: Problem, given: Partition, nested: list[Parameters]
) -> list[Run]:
    def first_heats(makers: list[Maker]) -> list[Run]:
        heats = tuple((-(-len(makers) // part), steps) for part, steps in _FIRST_HEATS)
        return _heats(stages, problem, [Start(make()) for make in makers], heats, SCREENING)

    proposals, n_starts = Proposals(problem, stages.plan, given), most_starts(problem.structure)
    n_fresh = n_starts - proposals.mutants_among(n_starts)
    runs = first_heats(proposals.first(n_fresh, nested))
    for best in runs[:1]:
        runs += first_heats(proposals.mutants(best.state.parameters, range(n_fresh, n_starts)))
    return stages.ranked(runs)


def race(
    stages: Stages, screen: Problem, working: Problem, given: Partition, nested: list[Parameters]
) -> list[Run]:
    """Return the leaders, best first, given the fits of the nested families."""
    rough = working.structure.q + len(working.censored) - 1 >= _ROUGH_FROM
    own = working.structure is stages.setting.structure
    runs = _screened(stages, replace(screen, rough_from=2) if rough else screen, given, nested)
    if rough and not same_rows(screen, working):
        runs = _heats(stages, screen, [onward(run, screen) for run in runs], _LATER_HEATS) or runs
    if run_seconds(working) > _FINALS_SECONDS:
        skipping = replace(working, rough_from=tcdf.MAX_DIM + 1)  # of negligible components only
        entries = [onward(run, skipping) for run in runs]
        return _heats(stages, skipping, entries, _LATER_HEATS[-1:] if own else _NESTED_HEATS) + runs
    entries = [onward(run, working) for run in runs]
    if not same_rows(screen, working):
        entries.sort(key=lambda entry: merit_at(working, entry.parameters), reverse=True)
        direct = Proposals(working, stages.plan, given).first(_DIRECT_HEATS[0][0], nested)
        heads = _heats(stages, working, [Start(make()) for make in direct], _DIRECT_HEATS)
        entries[:0] = [onward(run, working) for run in heads]
    wide = rough and own and same_rows(screen, working)
    return _heats(stages, working, entries, _WIDE_HEATS if wide else _LATER_HEATS) or runs
