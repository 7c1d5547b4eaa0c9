"""The loop of moves: the search over a sample for the number of components, and their shape.

    start    cut and join, which says roughly how many groups there are
    loop     from the best fits so far, propose merges, other shapes and splits; race them; keep
             the best of each structure. It ends when no kind of move gains any more.

The cost of a step sets how many proposals are raced, from how many fits, and how often. No
candidate is judged with the sequential t-CDF. Rows whose censored cells take it to four dimensions
or more get the exact method's coarse rule.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.runs import RunOptions
from pymc_skewt.model import costs
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import SLOPES, Structure
from pymc_skewt.search import evidence
from pymc_skewt.search.automatic.grouping import Grouping, group
from pymc_skewt.search.automatic.moves import Moves, Shape
from pymc_skewt.search.engine import Engine, Round
from pymc_skewt.search.partitions import fragments
from pymc_skewt.search.stages import Attempt, Candidate, Stage
from pymc_skewt.search.tuning import TUNING

MOST_Q = 3  # beyond it the t-CDF costs many times as much
SYMMETRIC = Shape(q=0, scale_type="full")
SYMMETRIC_TIED = Shape(q=0, scale_type="tied")
SKEWED = Shape(q=1, scale_type="full")
#: The shapes that are tried on a fit's clusters.
SHAPES = (SYMMETRIC, SKEWED, SYMMETRIC_TIED, Shape(1, "tied"), Shape(1, "diag"))
_NEGLIGIBLE = 1e-6  # a component with less of a row is skipped, which changes no comparison

Move = Callable[[Attempt], None]


def _size(fit: Attempt | Candidate) -> int:
    return fit.structure.n_components


class ModelSearch:
    """The best fit of each structure that was tried, for a prepared table whose prior is adaptive.

    `moves` makes the candidates, from the table's sample.
    """

    def __init__(
        self, prepared: PreparedTable, moves: Moves, engine: Engine[Attempt], workers: Workers
    ) -> None:
        self.prepared = prepared
        self.moves = moves
        self.fits: dict[Structure, Attempt] = {}
        self._engine = engine
        self._fewest = 1
        self._most = inf
        self._most_proposals = TUNING.most_proposals
        self._started: set[tuple[int, int]] = (
            set()
        )  # the sizes and views that have had fresh starts
        #: A smaller rise is not worth a step, and a fit must gain this much to count as new.
        self._least_rise = TUNING.rise_a_row * moves.weights.sum()
        run_options = RunOptions(
            tol=0.0, confirm=False, warm_up=TUNING.warm_up, least_rise=self._least_rise
        )
        self.stage = Stage(
            name="comparing",
            prepared=prepared,
            rows=prepared.sample,
            workers=workers,
            run_options=run_options,
            max_iter=TUNING.run_steps,
            floor=moves.floor,
            n_points=costs.COARSE_POINTS,
            negligible=_NEGLIGIBLE,
            ranks_by_score=True,
        )
        # A trial is too short for the prior to follow the fit.
        brief = replace(run_options, adaptations=0)
        self.trial_stage = replace(self.stage, name="trying", run_options=brief)

    def sized(self, fewest: int, most: float) -> list[Attempt]:
        """Return the fits with this many components."""
        return [fit for fit in self.fits.values() if fewest <= _size(fit) <= most]

    def best(self, fewest: int = 1, most: float = inf) -> Attempt:
        """Return the fit with the best score, among those with this many components."""
        return max(self.sized(fewest, most), key=lambda fit: fit.value)

    def group(self, at: Parameters, wanted: int | None = None) -> Grouping:
        """Grow the tree of some components, for the number of clusters that is wanted, if any."""
        if wanted is None:
            at = replace(at, scale=at.scale + np.diag(TUNING.crowded_blur * self.moves.crowded))
        self._engine.spent += costs.tree_seconds(len(at.weights))
        return group(self.prepared, at, self.moves.n_classes, number_is_given=wanted is not None)

    def run(self, entrants: list[Candidate] | list[Attempt]) -> None:
        """Run candidates to their ends, and keep each structure's best."""
        # The steps that adapt a run's prior cannot be cut short, so they need room in the budget.
        seconds = sum(self._run_seconds(entrant.structure) for entrant in entrants)
        stage = self.stage if self._engine.affords(seconds) else self.trial_stage
        for fit in self._engine.race(entrants, [Round(stage)]):
            known = self.fits.get(fit.structure)
            if known is None or fit.value > known.value + self._least_rise:
                self.fits[fit.structure] = fit

    def explore(self, fewest: int, most: float, most_proposals: int | None = None) -> None:
        """Find the best size from `fewest` to `most`, and its best shape."""
        self._fewest = fewest
        self._most = most
        self._most_proposals = most_proposals or TUNING.most_proposals
        self._start()
        kinds: list[Move] = [
            self._merge,
            self.reshape,
            self._redesign,
            self._split,
            self._simplify,
            self._widen,
        ]
        made: set[tuple[Attempt, Move]] = set()
        failures = dict.fromkeys(kinds, 0)  # since each kind last gained
        while due := [
            (fit, kind)
            for fit in self._parents()
            for kind in kinds
            if (fit, kind) not in made and failures[kind] < self._patience(fit.structure)
        ]:
            if not self._engine.affords():
                return
            parent, kind = due[0]
            made.add((parent, kind))
            to_beat = self.best().value + TUNING.gain_a_row * self.moves.weights.sum()
            kind(parent)
            failures[kind] += 1
            if kind == self.reshape and self._breadth(parent.structure) == 1:
                g = _size(parent)
                made.add((self.best(g, g), kind))  # it has just beaten the other shapes
            if self.best().value > to_beat:  # a kind of move that gains is likely to gain again
                failures[kind] = 0
                kinds.insert(0, kinds.pop(kinds.index(kind)))

    def start_at_the_cap(self) -> None:
        """Run a fresh start of the largest size that `explore` allowed, whatever its score."""
        g = self._affordable(int(self._most))
        self.run(self._fresh(g, count=1, view=len(self._hierarchies) - 1))

    def gains_beyond_the_cap(self) -> bool:
        """Tell whether the best fit is as large as allowed, and a larger one would be better."""
        best = self.best()
        if _size(best) < self._most:
            return False
        allowed = dict(self.fits)
        self._race(self.moves.splits(best, self._breadth(best.structure)), to_beat=best.value)
        gains = self.best() is not best
        self.fits = allowed
        return gains

    def _step_seconds(self, structure: Structure) -> float:
        return self.prepared.step_seconds(structure, self.stage.n_rows, costs.COARSE_POINTS)

    def _run_seconds(self, structure: Structure) -> float:
        """Return the time of a usual run, which takes half the steps that it may."""
        return self._step_seconds(structure) * TUNING.run_steps / 2

    def _affordable(self, g: int) -> int:
        """Return the most components, up to g, whose run and tree the budget leaves room for."""
        p = self.prepared.structure.n_features
        while g > self._fewest and not self._engine.affords(
            self._run_seconds(SYMMETRIC.structure(g, p)) + costs.tree_seconds(g)
        ):
            g -= 1
        return g

    def _breadth(self, structure: Structure) -> int:
        """Return how many proposals of a kind to race."""
        affordable = TUNING.race_seconds / self._step_seconds(structure)
        return int(np.clip(affordable, 1, self._most_proposals))

    def _patience(self, structure: Structure) -> int:
        """Return how often in a row a kind of move may fail."""
        return self._breadth(structure) ** 2

    def _parents(self) -> list[Attempt]:
        """Return the best fit of each of the best few sizes."""
        sizes = {_size(fit) for fit in self.fits.values()}
        leaders = sorted((self.best(g, g) for g in sizes), key=lambda fit: -fit.value)
        return leaders and leaders[: (self._breadth(leaders[0].structure) + 1) // 2]

    def _race(self, candidates: list[Candidate], to_beat: float) -> None:
        """Give candidates a short trial, and run the best of those that could reach a score."""
        if not candidates:
            return
        trial = Round(
            self.trial_stage,
            steps=TUNING.trial_steps // 2,
            same=self._least_rise,
            margin=TUNING.trial_margin,
            catch_up=TUNING.catch_up,
        )
        winners = (self._breadth(candidates[0].structure) + 1) // 2
        self.run(self._engine.race(candidates, [trial, trial], to_beat)[:winners])

    def _score_to_beat(self, g: int) -> float:
        """Return the score that a fit of this size must reach to become a parent."""
        parents = self._parents()
        has_room = len(parents) < (self._breadth(parents[0].structure) + 1) // 2
        rivals = [fit.value for fit in self.sized(g, g)]
        return max([-inf if has_room else parents[-1].value, *rivals])

    @cached_property
    def _hierarchies(self) -> list[fragments.Hierarchy]:
        budget = min(self._engine.budget, TUNING.budget_seconds)  # the classifier has no budget
        return [fragments.find_groups(v.points, self._fewest, budget) for v in self.moves.views]

    def _fresh(self, g: int, count: int, view: int) -> list[Candidate]:
        """Return up to so many candidates of a size that owe nothing to any fit so far."""
        if (g, view) in self._started or not count:
            return []
        self._started.add((g, view))
        moves = self.moves
        rows, points = moves.views[view]
        partitions = [fragments.cut(points, g), self._hierarchies[view].labels(g)]
        if moves.n_classes:
            partitions.insert(0, moves.partition_by_class(g, points))
        # Partitions whose groups have the same sizes are nearly always one partition, renumbered.
        by_sizes = {tuple(np.sort(np.bincount(labels))): labels for labels in partitions}
        whole = [labels for labels in by_sizes.values() if len(np.unique(labels)) == g]
        shapes = [SYMMETRIC, SYMMETRIC_TIED] if g > 1 else [SYMMETRIC]
        wanted = [(labels, shape) for shape in shapes for labels in whole][:count]
        return [
            candidate
            for labels, shape in wanted
            for candidate in moves.from_partition(
                labels, rows, [shape._replace(design=moves.design)]
            )
        ]

    def _start(self) -> None:
        """Start from the groups that each view of the rows shows."""
        for view, hierarchy in enumerate(self._hierarchies):
            g = self._affordable(int(np.clip(hierarchy.best, self._fewest, self._most)))
            structure = SYMMETRIC.structure(g, self.prepared.structure.n_features)
            self._race(self._fresh(g, self._breadth(structure) + 1, view), to_beat=-inf)

    def _resize(self, parent: Attempt, g: int, moved: list[Candidate]) -> None:
        """Race candidates of another size beside fresh ones, which owe nothing to the parent."""
        count = max(1, self._breadth(parent.structure) - 1)
        views = range(len(self._hierarchies))
        fresh = [candidate for view in views for candidate in self._fresh(g, count, view)]
        self._race([*moved, *fresh], self._score_to_beat(g))

    def _merge(self, parent: Attempt) -> None:
        spare = _size(parent) - self._fewest
        if spare > 0:
            count = (self._breadth(parent.structure) + 1) // 2
            self._resize(parent, _size(parent) - 1, self.moves.merges(parent, count, most=spare))

    def _split(self, parent: Attempt) -> None:
        if _size(parent) < self._most:
            count = self._breadth(parent.structure) + 1
            splits = self.moves.splits(parent, count, most=self._most - _size(parent))
            self._resize(parent, _size(parent) + 1, splits)

    def _reshape(
        self, parent: Attempt, shapes: list[Shape], cluster_of: np.ndarray | None = None
    ) -> None:
        """Race other shapes on a fit's components, or on clusters of them."""
        labels, rows = self.moves.under(parent)
        labels = labels if cluster_of is None else cluster_of[labels]
        g = len(np.unique(labels))
        due = {shape.structure(g, parent.structure.n_features): shape for shape in shapes}
        due.pop(parent.structure, None)
        if g >= self._fewest:
            self._race(
                self.moves.from_partition(labels, rows, due.values()), self._score_to_beat(g)
            )

    def reshape(self, parent: Attempt) -> None:
        """Try the other shapes on a fit's components."""
        self._reshape(parent, [shape._replace(design=parent.structure.design) for shape in SHAPES])

    def _redesign(self, parent: Attempt) -> None:
        """Try the other kinds of slope, and the weights with or without their covariates."""
        design = parent.structure.design
        if design is None:
            return
        others = [design._replace(slopes=kind) for kind in SLOPES if design.n_covariates]
        if design.n_weight_covariates:
            others.append(design._replace(weight_slopes=not design.weight_slopes))
        self._reshape(parent, [Shape.of(parent)._replace(design=other) for other in others])

    def _simplify(self, parent: Attempt) -> None:
        """Try one skewed component for each cluster, and one nu for all components.

        Several symmetric components can mimic a skewed one. Each merge of them loses, and so does
        skew for them all, so no other move gets there.
        """
        if parent is not self.best() or _size(parent) == 1:
            return
        grouping = self.group(parent.parameters)
        if grouping.n_clusters < _size(parent):
            skewed = SKEWED._replace(design=parent.structure.design)
            self._reshape(parent, [skewed], grouping.tree.cut(grouping.n_clusters))
        if parent.structure.nu == "free" and self._breadth(parent.structure) > 1:
            tied = replace(parent.structure, nu="tied")
            self.run([Candidate(tied, parent.parameters, parent.class_of)])

    def _widen(self, parent: Attempt) -> None:
        """Try a further direction of skew on a fit that uses all that it has."""
        g, p, q = parent.structure.shape
        uses_all = 0 < q == evidence.skew_columns(parent.parameters).max()
        if not uses_all or q >= min(p, MOST_Q, self._most_proposals):
            return
        shape = Shape(
            q + 1,
            "tied" if parent.structure.scale_type == "tied" else "full",
            parent.structure.design,
        )
        if self._step_seconds(shape.structure(g, p)) < TUNING.widening_seconds:
            self._reshape(parent, [shape])
        # Fewer components may now do. Such a start gains slowly, so it is spared the trial.
        leader = parent
        while self.best() is not leader and (leader := self.best()).structure.q > q:
            if _size(leader) > self._fewest:
                self.run(self.moves.merges(leader, count=1, most=1))
