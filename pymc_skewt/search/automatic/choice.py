"""The automatic fit: grow candidates, pick one, finish it, and merge its components."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.runs import Run, Schedule, Start
from pymc_skewt.model import clusters, costs, evidence, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.setting import Setting
from pymc_skewt.search import starts
from pymc_skewt.search.automatic.growth import FLOOR, Candidate, Growth
from pymc_skewt.search.fitting import Outcome, make_outcome
from pymc_skewt.search.plan import Plan
from pymc_skewt.search.posing import pose

_MAX_ITER, _TOLERANCE = 1000, 1e-4
# A final run that may take longer than this is left with a twentieth of a unit to gain for each
# parameter, far less than sampling noise. A climb leaves 0.5% of its tolerance.
_QUICK_SECONDS, _LOOSE_TOLERANCE = 2.0, 10.0
# With the number of clusters given, each further component costs this much, and candidates vote
# with a weight that falls by a factor e for this much less merit a row.
_EXTRA_COMPONENT, _VOTE_WIDTH = 7.0, 0.03
# Information favours clusters of equal size, as a prior would. It counts for at most this many
# rows, so that on larger data the density decides.
_MOST_VOTING_ROWS = 1000
_DISTINCT = 0.05  # clusters that overlap less are beyond dispute


@dataclass(frozen=True)
class Choice:
    """The chosen fit, with its own structure in `setting`."""

    setting: Setting
    outcome: Outcome
    clusters: np.ndarray
    candidates: pd.DataFrame


def _merge(
    setting: Setting, at: Parameters, n_clusters: int | None, rough: bool = False
) -> clusters.Clustering:
    """Cluster the sample. A `rough` clustering takes its censored cells for observed."""
    values, limits = setting.sample.values, setting.sample_limits
    if rough:
        values, limits = starts.uncensored(values, limits), None
    shares = likelihood.probabilities(at, costs.SCREEN_POINTS, values, limits)
    return clusters.merge(at, shares, setting.sample.counted, n_clusters)


def _agreement(first: np.ndarray, second: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Return the adjusted Rand index of two partitions, as if there were very many rows."""
    table = np.bincount(first * count + second, weights / weights.sum(), count**2).reshape(
        count, -1
    )
    together, a, b = ((each**2).sum() for each in (table, table.sum(0), table.sum(1)))
    return float((together - a * b) / max((a + b) / 2 - a * b, 1e-12))


def _pick(setting: Setting, growth: Growth, n_clusters: int | None) -> Candidate:
    """Return the best density, or for a given number of clusters the best clustering.

    Many fits explain the rows about equally well and yet cluster them differently. Merit is the
    score plus the information in the clusters, and the winner is the fit that agrees best with the
    others of merit.
    """
    best, weights = growth.best(), setting.sample.counted
    if n_clusters is None or n_clusters == 1:
        return best
    free = _merge(setting, best.parameters, None, rough=True)
    if free.cluster_of.max() + 1 == n_clusters and free.overlap < _DISTINCT:
        return best
    sized = [c for c in growth.candidates.values() if c.structure.n_components >= n_clusters]
    if not sized:
        raise ValueError(f"X's rows do not support n_clusters={n_clusters}. Use fewer clusters.")
    found = [_merge(setting, c.parameters, n_clusters, rough=True) for c in sized]
    merit = np.array([c.score - _EXTRA_COMPONENT * c.structure.n_components for c in sized])
    merit = merit / min(weights.sum(), _MOST_VOTING_ROWS) + [each.information for each in found]
    strays = np.array([each.strays for each in found])
    votes = softmax(np.where(strays == strays.min(), merit / _VOTE_WIDTH, -np.inf))
    voters = np.flatnonzero(votes > 1e-3 * votes.max())
    agreement = [
        [_agreement(found[i].labels, found[j].labels, weights, n_clusters) for i in voters]
        for j in voters
    ]
    # Among fits that cluster alike, to this much, merit decides.
    support = agreement @ votes[voters] + 1e-2 * votes[voters]
    return sized[voters[support.argmax()]]


def _table(setting: Setting, growth: Growth, chosen: Candidate) -> pd.DataFrame:
    weights, rows = setting.sample.counted, []
    offset = -weights @ ~np.isnan(setting.exact) @ np.log(setting.units.spread)
    for structure, each in growth.candidates.items():
        count = evidence.effective_parameters(structure, each.parameters, weights.sum())
        rows.append(
            {
                name: getattr(structure, name)
                for name in ("n_components", "family", "q", "scale_type", "nu")
            }
            | {
                "log_likelihood": each.run.state.sums.log_likelihood + offset,
                "effective_parameters": count,
            }
            | {"score": each.score + offset, "chosen": each is chosen}
        )
    return pd.DataFrame(rows).sort_values("score", ascending=False, ignore_index=True)


def finish(
    setting: Setting,
    found: Candidate,
    seed: int,
    workers: Workers,
    report: Callable[[str], None],
    hurry: bool = False,
) -> tuple[Setting, Outcome]:
    """Run a candidate to its optimum on all rows. Ctrl-C, or `hurry`, leaves it where it is."""
    structure, none = found.structure, np.zeros(found.structure.n_components)
    setting, run = replace(setting, structure=structure), found.run
    seconds = costs.run_seconds(structure, setting.n_rows, costs.FIT_POINTS, setting.censored)
    quick = seconds < _QUICK_SECONDS and setting.complete
    tol = _TOLERANCE if quick else _LOOSE_TOLERANCE * structure.n_parameters
    schedule = Schedule("exact", "ecm", True, tol, seed, confirm=quick, warm_up=0, measure=False)
    plan = Plan(schedule, none, "auto", None, none, _MAX_ITER, 0, FLOOR)
    try:
        if not hurry:
            rows, guide = (slice(None), None) if setting.complete else (None, run.problem.rows)
            problem = pose(
                setting,
                structure,
                rows,
                workers,
                FLOOR,
                costs.SCREEN_POINTS if setting.limits else 0,
                none,
            )
            run = Run(problem, Start(found.parameters, guide=guide), schedule)
            run.advance(_MAX_ITER, partial(report, "finishing"))
            run.converged |= run.ended and not quick
    except KeyboardInterrupt:
        workers.stop()
        hurry = True
    return setting, make_outcome(setting, plan, run, FLOOR, None if hurry else [])


def choose(
    setting: Setting,
    n_clusters: int | None,
    most: int,
    seed: int,
    workers: Workers,
    report: Callable[[str], None],
) -> Choice:
    """Find the model for a setting with an adaptive prior."""
    growth, interrupted = Growth(setting, seed, workers, report), False
    try:
        # One more than was asked for, since a component may go to stray rows.
        growth.grow((n_clusters or 0) + 1, max(most, n_clusters or 1))
        chosen = _pick(setting, growth, n_clusters)
    except KeyboardInterrupt:
        workers.stop()
        if not growth.candidates:
            raise
        largest = max(structure.n_components for structure in growth.candidates)
        chosen, interrupted = growth.best(min(n_clusters or 1, largest)), True
    final, outcome = finish(setting, chosen, seed, workers, report, interrupted)
    at = outcome.parameters.standardise(setting.units)
    merged = _merge(setting, at, n_clusters, rough=outcome.interrupted)
    return Choice(final, outcome, merged.cluster_of, _table(setting, growth, chosen))
