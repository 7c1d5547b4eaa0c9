"""Grow candidate models: one more component at a time, and then one change of structure at a time.

At each size, cheap starts race on some of the rows: splits of the last size's best fit, and fresh
partitions. The winners run to their ends. The other structures then start from the best one's
clusters, except those that were hopeless at the size before.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.runs import Run, Schedule, Start
from pymc_skewt.model import costs, evidence, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.setting import Setting
from pymc_skewt.model.structure import Structure
from pymc_skewt.search import starts
from pymc_skewt.search.posing import pose, subsample

FLOOR = 1e-12  # under Sigma; the prior keeps it far above
_START_FLOOR, _START_NU = 1e-9, 12.0
_MOST_Q = 3  # beyond it the t-CDF costs many times as much, and is rough
#: The skewing directions and scale types that are tried at each size.
SHAPES = ((0, "full"), (1, "full"), (0, "tied"), (1, "tied"), (1, "diag"))

_HEAT_ROWS, _HEAT_STEPS, _RUN_STEPS = 2000, 12, 50
_TOLERANCE = 10.0  # a climb ends with about 0.5% of this left to gain
_SPLITS, _FRESH, _WINNERS = 4, 3, 2
_SAME_SCORE = 0.3  # heats that end this close have found the same fit
_PATIENCE = 2  # sizes without a better score, after which growth ends
# A shape is hopeless if it lost by more than this, and by this much a row. It then sits out.
_HOPELESS, _HOPELESS_PER_ROW, _SITS_OUT = 25.0, 0.1, 2
_CONTENDER = 30.0  # a size within this of the best, for each thousand rows, may try a larger q

# Estimated seconds. After the first, fewer starts are tried, and after the second growth ends.
# A run with a larger q may take the third, and a pass over a million rows the fourth.
_LEAN_SECONDS, _MOST_SECONDS, _RUN_SECONDS, _PASS_SECONDS = 8.0, 22.0, 4.0, 4.0
_ADAPTING_STEPS, _PASSES_PER_STEP = 12, 1.3

Entry = tuple[Structure, Parameters]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A finished run, and its score: higher is better."""

    run: Run
    score: float

    @property
    def structure(self) -> Structure:
        """What was fitted."""
        return self.run.problem.structure

    @property
    def parameters(self) -> Parameters:
        """The estimates, in the fitter's units."""
        return self.run.state.parameters


class Growth:
    """The candidates for a setting whose prior is adaptive. They survive an interruption."""

    def __init__(
        self,
        setting: Setting,
        seed: int,
        workers: Workers,
        report: Callable[[str], None],
        lean: bool = False,
    ) -> None:
        setting = setting.snapped()
        self._setting, self._workers, self._report = setting, workers, report
        self._schedule = Schedule("exact", "ecm", True, _TOLERANCE, seed, confirm=False, warm_up=0)
        self._rng, self._seconds = np.random.default_rng(seed), 0.0
        self._always_lean = lean
        self._values = starts.uncensored(setting.sample.values, setting.sample_limits)
        self._weights = setting.sample.counted
        self._heat_rows = subsample(setting, _HEAT_ROWS, seed)
        self._posed: dict[tuple[Structure, bool], Problem] = {}
        self._resting: dict[tuple[int, str], int] = {}  # the last size that a shape sits out
        self.candidates: dict[Structure, Candidate] = {}

    def structure(self, g: int, q: int, scale_type: str, nu: str | float = "free") -> Structure:
        """Return a structure in its one spelling."""
        p = self._setting.structure.n_features
        if (g == 1 and scale_type == "tied") or (p == 1 and scale_type == "diag"):
            scale_type = "full"
        family = ("symmetric", "restricted", "cfust")[min(q, 2)]
        return Structure(g, p, family, q, "free" if g == 1 else nu, scale_type)

    def best(self, fewest: int = 1, most: float = np.inf) -> Candidate:
        """Return the best candidate with this many components."""
        sized = (c for s, c in self.candidates.items() if fewest <= s.n_components <= most)
        return max(sized, key=lambda candidate: candidate.score)

    def _problem(self, structure: Structure, heat: bool) -> Problem:
        if (structure, heat) not in self._posed:
            rows, none = self._heat_rows if heat else slice(None), np.zeros(structure.n_components)
            problem = pose(
                self._setting, structure, rows, self._workers, FLOOR, costs.SCREEN_POINTS, none
            )
            # Only censored rows get the sequential t-CDF, whose bias would favour a larger q.
            self._posed[structure, heat] = replace(problem, rough_from=max(2, structure.q + 1))
        return self._posed[structure, heat]

    def _run(self, heat: bool, entry: Entry) -> Candidate:
        structure, problem = entry[0], self._problem(entry[0], heat)
        start = starts.conform(problem, entry[1])
        if heat:  # too short for the prior to follow
            problem = replace(problem.adapted(start), adapter=None)
        report = partial(self._report, f"{structure.n_components} component(s)")
        run = Run(problem, Start(start), self._schedule)
        state = run.advance(_HEAT_STEPS if heat else _RUN_STEPS, report).state
        values = problem.rows.total_weight, state.sums.log_likelihood, state.objective
        return Candidate(run, evidence.score(structure, state.parameters, *values))

    def _step_seconds(self, structure: Structure, n_rows: int) -> float:
        return costs.rough_step_seconds(structure, n_rows, self._setting.censored)

    def _run_all(self, entries: list[Entry], heat: bool) -> Iterator[Candidate]:
        for found in self._workers.map(partial(self._run, heat), entries):
            steps = _PASSES_PER_STEP * (len(found.run.trace) + _ADAPTING_STEPS * (not heat))
            self._seconds += steps * self._step_seconds(
                found.structure, found.run.problem.rows.source.n_rows
            )
            yield found

    def finish(self, entries: list[Entry]) -> None:
        """Run starts to their ends on the whole sample, and keep each structure's best."""
        for found in self._run_all(entries, heat=False):
            if found.score > getattr(self.candidates.get(found.structure), "score", -np.inf):
                self.candidates[found.structure] = found

    def _race(self, entries: list[Entry]) -> None:
        winners: list[Candidate] = []
        for heat in sorted(self._run_all(entries, heat=True), key=lambda heat: -heat.score):
            if all(abs(heat.score - other.score) > _SAME_SCORE for other in winners):
                winners.append(heat)
        self.finish([(c.structure, c.parameters) for c in winners[: 1 if self._lean else _WINNERS]])

    @property
    def _lean(self) -> bool:
        return self._always_lean or self._seconds > _LEAN_SECONDS

    def clusters(self, labels: np.ndarray, g: int) -> list[starts.Cluster]:
        """Summarise the sample's rows of each label."""
        return starts.make_clusters(self._values, self._weights, labels, g, _START_FLOOR)

    def _labels(self, fit: Candidate) -> np.ndarray:
        labels = likelihood.labels(fit.parameters, None, self._values)
        known = self._setting.sample.labels
        return labels if known is None else np.where(known < 0, labels, known)

    def entry(self, structure: Structure, clusters: list[starts.Cluster]) -> Entry:
        """Return a structure with its start from these clusters."""
        nu = np.full(len(clusters), _START_NU)
        return structure, starts.skewed_start(self._problem(structure, True), clusters, nu)

    def _splits(self, parent: Candidate) -> Iterator[Entry]:
        """Cut some of the parent's components in two, and leave the others as they are."""
        (g, _, q), labels = parent.structure.shape, self._labels(parent)
        structure = self.structure(g + 1, min(q, 1), parent.structure.scale_type)
        clusters, sizes = self.clusters(labels, g), np.bincount(labels, minlength=g)
        order = np.argsort(-sizes * self._rng.exponential(size=g))
        for k in order[sizes[order] > 1][:_SPLITS]:
            rows, others = labels == k, np.flatnonzero(np.arange(g) != k)
            for rng in (None, self._rng):
                side = clusters[k].halves(rng)
                first, second = starts.make_clusters(
                    self._values[rows], self._weights[rows], side, 2, _START_FLOOR
                )
                start = self.entry(structure, [*clusters[:k], first, *clusters[k + 1 :], second])[1]
                if q <= 1 and structure.scale_type != "tied":
                    for name in ("mu", "scale", "delta", "nu"):
                        getattr(start, name)[others] = getattr(parent.parameters, name)[others]
                yield structure, start

    def _fresh(self, g: int) -> Iterator[Entry]:
        for number in range(1 if self._lean else _FRESH):
            partition = starts.random_labels if number else starts.kmeans_labels
            clusters = self.clusters(partition(self._values, self._weights, g, self._rng), g)
            for scale_type in ("full", "tied"):
                if scale_type == "full" or self._resting.get((0, scale_type), 0) < g:
                    yield self.entry(self.structure(g, 0, scale_type), clusters)

    def reshape(self, g: int) -> None:
        """Try the other shapes from the clusters of this size's best."""
        leader = self.best(g, g)
        clusters = self.clusters(self._labels(leader), g)
        due = {s: self.structure(g, *s) for s in SHAPES if self._resting.get(s, 0) < g}
        others = (s for s in dict.fromkeys(due.values()) if s != leader.structure)
        self.finish([self.entry(structure, clusters) for structure in others])
        margin = max(_HOPELESS, _HOPELESS_PER_ROW * self._weights.sum())
        for shape, structure in due.items():
            found = self.candidates.get(structure)
            if g > 1 and (found is None or found.score < self.best(g, g).score - margin):
                self._resting[shape] = g + _SITS_OUT

    def _widen(self, g: int, most_q: int) -> None:
        """Add skewing directions to this size's best while they pay, and can be afforded."""
        while (leader := self.best(g, g)).structure.q < min(leader.structure.n_features, most_q):
            old = leader.structure
            structure = self.structure(g, old.q + 1, "tied" if old.scale_type == "tied" else "full")
            run_seconds = _RUN_STEPS * self._step_seconds(structure, len(self._values))
            pass_seconds = costs.row_seconds(structure.shape, None, self._setting.censored)
            if (
                structure in self.candidates
                or evidence.skew_columns(leader.parameters).max() < max(old.q, 1)
                or run_seconds > _RUN_SECONDS
                or pass_seconds * min(self._setting.n_rows, 10**6) > _PASS_SECONDS
            ):
                return
            self.finish([self.entry(structure, self.clusters(self._labels(leader), g))])

    def grow(self, fewest: int, most: int, most_q: int = _MOST_Q) -> None:
        """Try sizes from 1 until the score stops rising, from `fewest` up to `most`."""
        whole = self.clusters(np.zeros(len(self._values), int), 1)
        self.finish([self.entry(self.structure(1, 0, "full"), whole)])
        if not self.candidates:
            raise ValueError(
                "No fit has a finite likelihood on X. Look for placeholder values in X."
            )
        self.reshape(1)
        self._widen(1, min(2, most_q))
        for g in range(2, min(most, len(self._values)) + 1):
            self._race(list(self._fresh(g)))
            self._race(list(self._splits(self.best(g - 1, g - 1))))
            if all(structure.n_components < g for structure in self.candidates):
                break
            self.reshape(g)
            tired = g - self.best().structure.n_components >= _PATIENCE
            if g >= fewest and (tired or self._seconds > _MOST_SECONDS):
                break
        self._refine(most_q)

    def _refine(self, most_q: int) -> None:
        """Try a larger q at the best size and the one below it, and then one nu for all."""
        g = self.best().structure.n_components
        margin = _CONTENDER * max(1, self._weights.sum() / 1e3)
        self._widen(g, most_q)
        while g > 1 and self.best(g - 1, g - 1).score > self.best().score - margin:
            self._widen(g := g - 1, most_q)
            if self.best().structure.n_components != g:
                break
        leader = self.best()
        if leader.structure.n_components > 1:
            self.finish([(replace(leader.structure, nu="tied"), leader.parameters)])
