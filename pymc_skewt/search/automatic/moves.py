"""The candidates of the automatic search: from a partition, or by splitting and merging a fit."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt.data.sources import Chunk
from pymc_skewt.density import Limits
from pymc_skewt.model import clusters, costs, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import Structure
from pymc_skewt.search import starts
from pymc_skewt.search.automatic import floors, fragments, naming
from pymc_skewt.search.stages import Attempt, Candidate
from pymc_skewt.search.tuning import TUNING

_START_FLOOR = 1e-9  # under a start's variances; the prior then lifts them


class Shape(NamedTuple):
    """What a structure says of each component."""

    q: int
    scale_type: str

    @classmethod
    def of(cls, fit: Candidate | Attempt) -> "Shape":
        """Return a fit's shape."""
        return cls(fit.structure.q, fit.structure.scale_type)

    def structure(self, g: int, p: int) -> Structure:
        """Return the structure of g such components, in its one spelling."""
        same_as_full = {"tied": g == 1, "diag": p == 1}.get(self.scale_type, False)
        return Structure(
            n_components=g,
            n_features=p,
            family=("symmetric", "restricted", "cfust")[min(self.q, 2)],
            q=self.q,
            nu="free",
            scale_type="full" if same_as_full else self.scale_type,
        )


class _Split(NamedTuple):
    promise: float
    component: int
    rows: np.ndarray
    side: np.ndarray


def _halvings(cluster: starts.Cluster, points: fragments.Points) -> list[np.ndarray]:
    """Return ways to cut a cluster in two: across its longest axis, and where it is not normal.

    Once the rows are made round, two equal groups show as the direction with the lightest tails,
    and a small group beside a large one as the most skewed direction.
    """
    rows, weights = cluster.whitened, points.weights
    reach = weights * (rows * rows).sum(1)
    lightest_tails = np.linalg.eigh(rows.T * reach @ rows)[1][:, 0]
    sides = [fragments.halve(points).side]
    for direction in (lightest_tails, reach @ rows):
        side = fragments.two_means(rows, weights, direction).side
        if not any(np.all(side == other) or np.all(side != other) for other in sides):
            sides.append(side)
    return [side for side in sides if side.any() and not side.all()]


def _promise(whitened: np.ndarray, weights: np.ndarray, side: np.ndarray) -> float:
    """Return how much better two groups describe some rows than two halves of a normal would."""
    n = weights.sum()
    share = weights @ side / n
    offset = (weights * side) @ whitened / (share * n)
    explained = min(offset @ offset * share / (1 - share), 0.999)
    gain = -0.5 * np.log1p(-explained) - entr(share) - entr(1 - share)
    of_a_normal = -0.5 * np.log1p(-2 / np.pi) - np.log(2)
    return float((gain - of_a_normal) * np.sqrt(n))


class Moves:
    """Makes candidates from rows in the fitter's units.

    With `n_classes`, the rows' labels are classes, each of one component or more. Without, they
    are components.
    """

    def __init__(self, prepared: PreparedTable, n_classes: int = 0) -> None:
        self.values = starts.uncensored(prepared.sample.values, prepared.sample_limits)
        self.weights = prepared.sample.counted
        self.n_classes = n_classes
        self._labels = prepared.sample.labels
        rounding = prepared.rounding.variances
        exact = prepared.sample._replace(values=prepared.exact)
        #: Under Sigma, as in `Objective`.
        self.floor = floors.choose_floor(exact, self.within, rounding)

    def on(self, rows: Chunk, limits: Limits | None) -> "Moves":
        """Return the moves on more rows of the same table."""
        other = copy.copy(self)
        for name in ("_compressed", "points", "plain_points"):
            other.__dict__.pop(name, None)
        other.values = starts.uncensored(rows.values, limits)
        other.weights = rows.counted
        other._labels = rows.labels
        return other

    @cached_property
    def _compressed(self) -> fragments.Points:
        return fragments.Points.compressed(self.values, self.weights)

    @cached_property
    def plain_points(self) -> fragments.Points:
        """The rows for cutting, with columns of equal total spread."""
        return self._compressed.divided_by(self._compressed.total_spread())

    @cached_property
    def within(self) -> np.ndarray:
        """Each column's standard deviation within small fragments."""
        return fragments.pooled_spread(self._compressed)

    @cached_property
    def points(self) -> fragments.Points:
        """The rows for cutting, in which the columns that tell fragments apart count most."""
        separation = self._compressed.total_spread() / np.where(self.within > 0, self.within, 1)
        return self._compressed.divided_by(
            self.within / np.clip(separation, 1, TUNING.most_emphasis)
        )

    def summarise(self, labels: np.ndarray) -> list[starts.Cluster]:
        """Return the moments of the rows of each label that occurs."""
        found = [self._cluster(labels == label) for label in np.unique(labels[labels >= 0])]
        sizes = [cluster.size for cluster in found]
        pooled = np.average([cluster.scatter for cluster in found], axis=0, weights=sizes)
        pooled += np.diag(TUNING.blur * pooled.diagonal() + _START_FLOOR)
        return [cluster.shaped_like(pooled) for cluster in found]

    def _cluster(self, rows: np.ndarray) -> starts.Cluster:
        cluster = starts.Cluster(self.values[rows], self.weights[rows], _START_FLOOR)
        return cluster.no_narrower_than(self.floor + np.zeros(self.values.shape[1]))

    def labels_under(self, fit: Candidate | Attempt) -> np.ndarray:
        """Return each row's most probable component, among those that its label allows."""
        if self._labels is None:
            return likelihood.labels(fit.parameters, costs.COARSE_POINTS, self.values)
        joint = likelihood.log_joint(self.values, fit.parameters, costs.COARSE_POINTS)
        one_class_each = range(joint.shape[1])
        class_of = np.array(fit.class_of or one_class_each)
        allowed = (self._labels[:, None] < 0) | (self._labels[:, None] == class_of)
        return np.where(allowed, np.nan_to_num(joint), -np.inf).argmax(1)

    def partition_by_class(self, g: int) -> np.ndarray:
        """Return g fragments that start from the classes: each row goes to the nearest mean."""
        assert self._labels is not None
        labelled = self._labels >= 0
        means = self.points.take(labelled).centers(self._labels[labelled])
        nearest = np.where(labelled, self._labels, self.points.nearest(means))
        return nearest if g == self.n_classes else fragments.cut(self.points, g, start=nearest)

    def from_clusters(self, found: list[starts.Cluster], shape: Shape) -> Candidate:
        """Return a candidate with a component for each cluster."""
        return self.candidate(starts.skewed_components(found, shape.q, TUNING.start_nu), shape)

    def candidate(self, components: Parameters, shape: Shape) -> Candidate:
        """Return a candidate with these components, whose weights need not sum to 1."""
        g, p = components.mu.shape
        parameters = replace(components, weights=components.weights / components.weights.sum())
        return Candidate(shape.structure(g, p), parameters, self._class_of(parameters))

    def _class_of(self, parameters: Parameters) -> tuple[int, ...] | None:
        if not self.n_classes or self._labels is None:
            return None
        shares = likelihood.probabilities(parameters, costs.COARSE_POINTS, self.values)
        named = naming.name_components(shares, self.weights, self._labels, self.n_classes)
        return tuple(named.classes.tolist())

    def replacing(
        self, parent: Candidate | Attempt, old: list[int], new: list[np.ndarray]
    ) -> Candidate:
        """Return a fit with some components replaced by others, each made from a group of rows."""
        at = parent.parameters
        models = at.reorder(np.array(old)) if old else at
        like = np.average(models.covariance, axis=0, weights=models.weights)
        found = [self._cluster(rows).shaped_like(like) for rows in new]
        added = starts.skewed_components(found, parent.structure.q, TUNING.start_nu)
        kept = at.reorder(np.setdiff1d(np.arange(len(at.weights)), old))
        kept = replace(kept, weights=kept.weights * self.weights.sum())
        return self.candidate(Parameters.join([kept, added]), Shape.of(parent))

    def adding(self, parent: Candidate | Attempt, groups: list[np.ndarray]) -> Candidate:
        """Return a fit with a further component for each group of rows."""
        return self.replacing(parent, old=[], new=groups)

    def splits(self, parent: Attempt, count: int) -> list[Candidate]:
        """Return the most promising candidates in which one component is cut in two."""
        labels = self.labels_under(parent)
        options = []
        for k in np.flatnonzero(np.bincount(labels) > 1).tolist():
            rows = np.flatnonzero(labels == k)
            cluster, points = self._cluster(rows), self.points.take(rows)
            for side in _halvings(cluster, points):
                promise = _promise(cluster.whitened, points.weights, side)
                options.append(_Split(promise=promise, component=k, rows=rows, side=side))
        options.sort(key=lambda split: -split.promise)
        return [
            self.replacing(
                parent, [split.component], [split.rows[split.side], split.rows[~split.side]]
            )
            for split in options[:count]
        ]

    def merges(self, parent: Attempt, count: int, most: int) -> list[Candidate]:
        """Return candidates in which overlapping pairs become one component each.

        `count` of them merge one pair. Skew and heavy tails leave many spare groups, so another
        merges up to `most` pairs at once.
        """
        labels = self.labels_under(parent)
        pairs = list(self._neighbours(parent.parameters, labels))
        disjoint: list[list[int]] = []
        for pair in pairs:
            if len(disjoint) < most and not np.isin(pair, disjoint).any():
                disjoint.append(pair)
        choices = [[pair] for pair in pairs[:count]] + [disjoint] * (len(disjoint) > 1)
        return [self._merged(parent, labels, chosen) for chosen in choices]

    def _merged(self, parent: Attempt, labels: np.ndarray, pairs: list[list[int]]) -> Candidate:
        old = [k for pair in pairs for k in pair]
        return self.replacing(parent, old, [np.isin(labels, pair) for pair in pairs])

    def _neighbours(self, at: Parameters, labels: np.ndarray) -> Iterator[list[int]]:
        """Yield the pairs of components that have rows, the most alike first."""
        g = len(at.weights)
        shares = likelihood.probabilities(at, costs.COARSE_POINTS, self.values)
        overlaps = np.array([clusters.overlaps_with(k, shares, self.weights) for k in range(g)])
        has_rows = np.bincount(labels, minlength=g) > 0
        eligible = np.triu(has_rows | has_rows[:, None], 1)
        eligible &= ~self._apart(at)
        overlaps[~has_rows] += 1  # an empty component is the first to go
        overlaps[:, ~has_rows] += 1
        pairs = np.argwhere(eligible)
        yield from pairs[np.argsort(-overlaps[eligible], kind="stable")].tolist()

    def _apart(self, at: Parameters) -> np.ndarray:
        """Tell which pairs are populations apart.

        In many columns a covariance costs so much that the score would merge two small ones.
        """
        centers, covariances = at.center, at.covariance
        distances = np.array(
            [
                clusters.squared_distances(centers - center, 0.5 * (covariances + covariance))
                for center, covariance in zip(centers, covariances, strict=True)
            ]
        )
        rows = np.minimum.outer(at.weights, at.weights) * self.weights.sum()
        by_chance = 1 + 2 * centers.shape[1] / rows
        return (rows >= clusters.FEWEST_ROWS) & (distances > TUNING.apart * by_chance)
