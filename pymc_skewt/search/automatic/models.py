"""The search over models on the sample: their number of components, and their shape.

Cutting and joining says roughly how many components there are. From there the search walks down, by
merging two components, and up, by splitting one, until neither raises the score. No candidate is
judged with the sequential t-CDF. Rows whose censored cells take it to four dimensions or more get
the exact method's coarse rule.
"""

from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from pymc_skewt.data.workers import Workers
from pymc_skewt.em.runs import RunOptions
from pymc_skewt.model import clusters, costs, evidence, likelihood
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import Structure
from pymc_skewt.search.automatic import pieces
from pymc_skewt.search.automatic.moves import Moves, Shape
from pymc_skewt.search.engine import Engine, Round
from pymc_skewt.search.levels import Candidate, Climb, Level
from pymc_skewt.search.tuning import TUNING

MOST_Q = 3  # beyond it the t-CDF costs many times as much
SYMMETRIC = Shape(q=0, scale_type="full")
SYMMETRIC_TIED = Shape(q=0, scale_type="tied")
SKEWED = Shape(q=1, scale_type="full")
#: The shapes that are tried on a fit's clusters.
SHAPES = (SYMMETRIC, SKEWED, SYMMETRIC_TIED, Shape(1, "tied"), Shape(1, "diag"))

_UP = 1
_DOWN = -1


def has_large_sample(prepared: PreparedTable) -> bool:
    """Tell whether the sample has so many cells that a run is costly, and chance matters little."""
    return prepared.sample.values.size > TUNING.large_cells


def _size(fit: Climb) -> int:
    return fit.structure.n_components


class ModelSearch:
    """The best fit of each structure that was tried, for a prepared table whose prior is adaptive.

    `moves` makes the candidates, from the table's sample. A search that is not `thorough` tries
    only the likeliest ones, however small the table.
    """

    def __init__(
        self,
        prepared: PreparedTable,
        moves: Moves,
        engine: Engine[Climb],
        workers: Workers,
        thorough: bool = True,
    ) -> None:
        self.prepared = prepared
        self.moves = moves
        self.sample_is_large = has_large_sample(prepared)
        self.fits: dict[Structure, Climb] = {}
        self._engine = engine
        self._thorough = thorough
        self._fewest = 1
        self._most = inf
        self._steps_taken: set[tuple[Climb, int]] = set()  # from which fit, in which direction
        self._reshaped: dict[int, float] = {}  # each size's best score when shapes were last tried
        self._hopeless: set[Shape] = set()  # those that lost badly then
        self.level = self._comparing_level(workers)
        # A trial is too short for the prior to follow the fit.
        brief = replace(self.level.run_options, adaptations=0)
        self._trial_level = replace(self.level, name="trying", run_options=brief)

    def _comparing_level(self, workers: Workers) -> Level:
        wide = self.prepared.structure.n_features >= TUNING.wide_columns
        run_options = RunOptions(
            tol=TUNING.candidate_tol,
            confirm=False,
            warm_up=TUNING.wide_warm_up if wide or self.sample_is_large else 0,
        )
        if self.sample_is_large:
            least_rise = TUNING.sample_rise_a_row * self.moves.weights.sum()
            run_options = replace(run_options, adaptations=1, least_rise=least_rise)
        return Level(
            name="comparing",
            prepared=self.prepared,
            rows=self.prepared.sample,
            workers=workers,
            run_options=run_options,
            max_iter=TUNING.run_steps,
            floor=self.moves.floor,
            n_points=costs.COARSE_POINTS,
            negligible=TUNING.negligible,
            ranks_by_score=True,
        )

    def _is_thorough_at(self, g: int) -> bool:
        """Tell whether a size is cheap and doubtful enough for all kinds of start and shape."""
        p = self.prepared.structure.n_features
        small = g <= TUNING.few_components and g * p <= TUNING.few_coordinates
        return self._thorough and small and not self.sample_is_large

    def sized(self, fewest: int, most: float) -> list[Climb]:
        """Return the fits with this many components."""
        return [fit for fit in self.fits.values() if fewest <= _size(fit) <= most]

    def best(self, fewest: int = 1, most: float = inf) -> Climb:
        """Return the fit with the best score, among those with this many components."""
        return max(self.sized(fewest, most), key=lambda fit: fit.height)

    def best_allowed(self) -> Climb:
        """Return the best fit among the sizes that `explore` was given."""
        return self.best(self._fewest, self._most)

    def run(self, entrants: list[Candidate] | list[Climb]) -> None:
        """Run candidates to their ends, and keep each structure's best."""
        for fit in self._engine.race(entrants, [Round(self.level)]):
            if fit.structure not in self.fits or fit.height > self.fits[fit.structure].height:
                self.fits[fit.structure] = fit

    def _race(self, candidates: list[Candidate], winners: int, to_beat: float = -inf) -> None:
        """Give candidates a short trial, and run the best of those that have a hope."""
        trial = Round(
            self._trial_level,
            steps=TUNING.trial_steps,
            same=TUNING.same_score,
            margin=TUNING.trial_margin,
            catch_up=TUNING.catch_up,
        )
        self.run(self._engine.race(candidates, [trial], to_beat)[:winners])

    # The number of components

    def explore(self, fewest: int, most: float, n_clusters: int | None = None) -> None:
        """Find the best size from `fewest` to `most`, and its best shape."""
        self._fewest = fewest
        self._most = most
        groups = self._hierarchy.best
        if self.sample_is_large and n_clusters is not None and groups != n_clusters:
            self._cut_for(n_clusters)
            return
        g = int(min(max(groups, fewest), most))
        self._race(self._fresh(g), self._winners_at(g))
        if not self.fits:
            return
        self._merge_in_bulk()
        self.reshape(_size(self.best()))
        self._walk_both_ways()
        had_fresh_starts = self._is_thorough_at(_size(self.best()))
        if not had_fresh_starts and self._try_one_skewed_component_a_cluster():
            self._walk_both_ways()
        self._hopeless.clear()
        self.reshape(_size(self.best()))

    def _walk_both_ways(self) -> None:
        moved = True
        while moved:
            moved = self._walk(_DOWN)
            moved |= self._walk(_UP)

    def _try_one_skewed_component_a_cluster(self) -> bool:
        """Tell whether that beats the best fit.

        Several symmetric components can mimic a skewed one. Each merge of them loses, and so does
        skew for them all, so the walk cannot get there.
        """
        leader = self.best()
        clustering = self.cluster(leader, None)
        if not self._fewest <= clustering.n_clusters < _size(leader):
            return False
        found = self.moves.summarise(clustering.labels)
        if len(found) >= self._fewest and self._engine.may_go_on():
            self._race([self.moves.from_clusters(found, SKEWED)], winners=1, to_beat=leader.height)
        return self.best() is not leader

    def try_each_size(self, most: int) -> None:
        """Fit every size up to a small one."""
        for g in range(1, most + 1):
            splits = self.moves.splits(self.best(g - 1, g - 1), TUNING.few_moves) if g > 1 else []
            self._race([*self._fresh(g), *splits], winners=1)
            if not self.sized(g, g):
                return
            self.reshape(g)

    def try_one_beyond_cap(self) -> bool:
        """If the best fit is as large as allowed, try a larger one, and tell whether it gains.

        That fit stays in `fits`, so from here on `best_allowed` may differ from `best`.
        """
        best = self.best()
        if _size(best) < self._most:
            return False
        self._step(best, _UP)
        return self.best() is not best

    @cached_property
    def _hierarchy(self) -> pieces.Hierarchy:
        return pieces.find_groups(self.moves.points, self._fewest)

    def _winners_at(self, g: int) -> int:
        return TUNING.winners if self._is_thorough_at(g) else 1

    def _fresh(self, g: int) -> list[Candidate]:
        """Return candidates of a size that owe nothing to any fit so far."""
        moves = self.moves
        partitions = [self._hierarchy.labels(g), pieces.cut(moves.points, g)]
        shapes = [SYMMETRIC]
        if self._is_thorough_at(g) and g > 1:
            partitions.append(pieces.cut(moves.plain_points, g))
            if SYMMETRIC_TIED not in self._hopeless:
                shapes.append(SYMMETRIC_TIED)
        if moves.n_classes:
            partitions.append(moves.partition_by_class(g))
        # Partitions whose groups have the same sizes are nearly always one partition, renumbered.
        by_sizes = {tuple(np.sort(np.bincount(labels))): labels for labels in partitions}
        distinct = [moves.summarise(labels) for labels in by_sizes.values()]
        whole = [found for found in distinct if len(found) == g]
        return [moves.from_clusters(found, shape) for found in whole for shape in shapes]

    def _cut_for(self, n_clusters: int) -> None:
        """Fit two components for each cluster that was asked for, and two to spare.

        On a large table the score would add components wherever the density is odd, and take them
        from where populations merely shade into each other. k-means spreads them evenly.
        """
        g = int(min(TUNING.components_a_cluster * (n_clusters + 1), self._most))
        found = self.moves.summarise(pieces.cut(self.moves.points, g))
        self.run([self.moves.from_clusters(found, SYMMETRIC)])
        if self.fits:
            self.reshape(len(found))

    def _merge_in_bulk(self) -> None:
        """Merge many pairs at once while that pays. Skew and heavy tails leave spare groups."""
        leader = self.best()
        while not self._is_thorough_at(_size(leader)) and self._engine.may_go_on():
            spare = _size(leader) - self._fewest
            self._race(self.moves.many_merges(leader, spare), winners=1, to_beat=leader.height)
            if self.best() is leader:
                return
            leader = self.best()

    def _walk(self, direction: int) -> bool:
        """Change the size by one at a time while that pays, and tell whether it did."""
        start = _size(self.best())
        g = start
        while self.sized(g, g) and self._is_within_reach(g + direction):
            parent = self.best(g, g)
            if (parent, direction) not in self._steps_taken:
                if not self._engine.may_go_on():
                    return False
                self._steps_taken.add((parent, direction))
                self._step(parent, direction)
            g += direction
        return _size(self.best()) != start

    def _is_within_reach(self, g: int) -> bool:
        """Tell whether a size is next to the best. A cheap new one may be one further off."""
        further = self._is_thorough_at(g) and not self.sized(g, g)
        distance = abs(g - _size(self.best()))
        return self._fewest <= g <= self._most and distance <= (2 if further else 1)

    def _step(self, parent: Climb, direction: int) -> None:
        """Try the size next to a fit's."""
        g = _size(parent) + direction
        thorough = self._is_thorough_at(g)
        if direction == _UP:
            moved = self.moves.splits(parent, TUNING.splits if thorough else TUNING.few_moves)
        else:
            moved = self.moves.merges(parent, TUNING.few_moves, even_if_apart=thorough)
        if not thorough:
            self._race(moved, winners=1, to_beat=parent.height)
            return
        if not self.sized(g, g):
            self._race(self._fresh(g), TUNING.winners)
        if self.sized(g, g):
            self._race(moved, TUNING.winners, to_beat=self.best(g, g).height)
            self.reshape(g)

    # Their shape

    def reshape(self, g: int) -> None:
        """Try the other shapes on the clusters of this size's best, if that is a new one."""
        leader = self.best(g, g)
        if leader.height < self._reshaped.get(g, -inf) + TUNING.same_score:
            return
        found = self.moves.summarise(self.moves.labels_under(leader))
        if len(found) < self._fewest or not self._engine.may_go_on():
            return
        p = leader.structure.n_features
        due = {
            shape.structure(len(found), p): shape for shape in SHAPES if shape not in self._hopeless
        }
        due.pop(leader.structure, None)
        candidates = [self.moves.from_clusters(found, shape) for shape in due.values()]
        winners = len(candidates) if self._is_thorough_at(g) else 1
        self._race(candidates, winners, to_beat=leader.height)
        self._reshaped[g] = self.best(g, g).height
        if g > 1 and self.best(g, g) is self.best():
            self._hopeless |= {
                shape for structure, shape in due.items() if structure not in self.fits
            }

    def refine(self) -> None:
        """Try a larger q at the best size and at close smaller ones, and then one nu for all."""
        g = _size(self.best_allowed())
        self._try_larger_q(g)
        while g == _size(self.best_allowed()) and self._is_a_contender(g - 1):
            g -= 1
            self._try_larger_q(g)
        leader = self.best_allowed()
        if _size(leader) > 1 and not self.sample_is_large:
            tied = replace(leader.structure, nu="tied")
            self.run([Candidate(tied, leader.parameters, leader.class_of)])

    def _is_a_contender(self, g: int) -> bool:
        """Tell whether a size below the leader's could win with more directions of skew."""
        if g < self._fewest or not self._is_thorough_at(g + 1) or not self.sized(g, g):
            return False
        leader = self.best_allowed()
        if leader.structure.q > max(1, self.best(g, g).structure.q):
            return True
        margin = TUNING.contender_margin * max(1, self.moves.weights.sum() / 1000)
        return self.best(g, g).height > leader.height - margin

    def _try_larger_q(self, g: int) -> None:
        """Add skewing directions to this size's best while they pay, and can be afforded."""
        leader = self.best(g, g)
        _, p, q = leader.structure.shape
        # A symmetric leader has already beaten the shapes with one direction.
        if q == 0 or q >= min(p, MOST_Q):
            return
        has_a_spare_direction = evidence.skew_columns(leader.parameters).max() < q
        if has_a_spare_direction:
            return
        shape = Shape(q + 1, "tied" if leader.structure.scale_type == "tied" else "full")
        if not self._affords(shape.structure(g, p)):
            return
        found = self.moves.summarise(self.moves.labels_under(leader))
        if len(found) == g:
            self._race([self.moves.from_clusters(found, shape)], winners=1, to_beat=leader.height)
        if self.best(g, g) is not leader:
            self._try_larger_q(g)

    def _affords(self, structure: Structure) -> bool:
        """Tell whether a run on the sample, and a pass over up to a million rows, are quick."""
        kernel = costs.COARSE_POINTS, self.prepared.censored
        run = TUNING.run_steps * costs.step_seconds(structure, self.level.n_rows, *kernel)
        full_pass = costs.step_seconds(structure, min(self.prepared.n_rows, 10**6), *kernel)
        return run < TUNING.widening_run_seconds and full_pass < TUNING.widening_pass_seconds

    def cluster(self, fit: Candidate | Climb, n_clusters: int | None) -> clusters.Clustering:
        """Merge a fit's components into clusters, by the sample's rows.

        If the number is free, piles are blurred first: a pile and its tail are one cluster.
        """
        prepared = self.prepared
        at = fit.parameters
        if n_clusters is None:
            at = replace(at, scale=at.scale + np.diag(TUNING.pile_blur * self.moves.pile_variances))
        shares = likelihood.probabilities(
            at, costs.COARSE_POINTS, prepared.sample.values, prepared.sample_limits
        )
        return clusters.merge(
            at,
            shares,
            self.moves.weights,
            n_clusters,
            n=prepared.survey.total_weight,
            class_of=fit.class_of,
            keep_rare=self.sample_is_large,
        )
