"""The candidates of the automatic search: from a partition, or by splitting and merging a fit."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt.data.sources import Chunk
from pymc_skewt.density import Limits
from pymc_skewt.model import clusters, costs, likelihood
from pymc_skewt.model.conditional import less_offsets
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import Design, Structure
from pymc_skewt.search import starts
from pymc_skewt.search.automatic import floors, naming
from pymc_skewt.search.partitions import fragments
from pymc_skewt.search.rows import StartRows
from pymc_skewt.search.stages import Attempt, Candidate
from pymc_skewt.search.tuning import TUNING

_START_FLOOR = 1e-9  # under a start's variances; the prior then lifts them
_GAIN_OF_A_NORMAL = -0.5 * np.log1p(-2 / np.pi) - np.log(2)  # for each row, when it is cut in half
_SPLIT_SHARE = 0.3  # of the components, when several are cut at once
_NEGLIGIBLE = 1e-6  # of a row: a smaller share changes no overlap


class Shape(NamedTuple):
    """What a structure says of each component."""

    q: int
    scale_type: str
    design: Design | None = None

    @classmethod
    def of(cls, fit: Candidate | Attempt) -> "Shape":
        """Return a fit's shape."""
        return cls(fit.structure.q, fit.structure.scale_type, fit.structure.design)

    @property
    def slopes(self) -> str:
        """How covariates move the locations."""
        return "none" if self.design is None else self.design.slopes

    def structure(self, g: int, p: int) -> Structure:
        """Return the structure of g such components, in its one spelling."""
        same_as_full = {"tied": g == 1, "diag": p == 1}.get(self.scale_type, False)
        design = self.design
        if design is not None and g == 1:
            slopes = "none" if design.slopes == "none" else "own"
            design = design._replace(slopes=slopes, weight_slopes=True)
        return Structure(
            n_components=g,
            n_features=p,
            family=("symmetric", "restricted", "cfust")[min(self.q, 2)],
            q=self.q,
            nu="free",
            scale_type="full" if same_as_full else self.scale_type,
            design=design,
        )


class View(NamedTuple):
    """One way to look for groups in the rows."""

    rows: StartRows
    points: fragments.Points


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


def _halvings_by_covariates(
    residuals: np.ndarray, covariates: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Return ways to cut a regression in two: into lines that cross, and into a line that bends.

    Two slopes spread the residuals most where a covariate is far from its mean.
    """
    x = covariates - np.average(covariates, axis=0, weights=weights)
    if not x.size:
        return []
    products = (residuals[..., None] * x[:, None]).reshape(len(x), -1)
    most_spread = np.linalg.svd(products * np.sqrt(weights)[:, None], full_matrices=False).Vh[0]
    _, _, directions = np.linalg.svd(most_spread.reshape(residuals.shape[1], -1))
    sides = [products @ most_spread > 0, x @ directions[0] > 0]
    return [side for side in sides if side.any() and not side.all()]


def _promise(whitened: np.ndarray, weights: np.ndarray, side: np.ndarray) -> float:
    """Return how much better two groups describe some rows than two halves of a normal would."""
    n = weights.sum()
    share = weights @ side / n
    offset = (weights * side) @ whitened / (share * n)
    explained = min(offset @ offset * share / (1 - share), 0.999)
    gain = -0.5 * np.log1p(-explained) - entr(share) - entr(1 - share)
    return float((gain - _GAIN_OF_A_NORMAL) * np.sqrt(n))


def _with_own_slopes(fit: Attempt) -> Candidate:
    """Return a fit whose components may part in their slopes, which a split may be for."""
    assert fit.structure.design is not None
    structure = replace(fit.structure, design=fit.structure.design._replace(slopes="own"))
    return Candidate(structure, fit.parameters, fit.class_of)


class Moves:
    """Makes candidates from rows in the fitter's units.

    With `n_classes`, the rows' labels are classes, each of one component or more. Without, they
    are components.
    """

    def __init__(self, prepared: PreparedTable, n_classes: int = 0) -> None:
        self.design = prepared.structure.design
        self.n_classes = n_classes
        self._take(prepared.sample, prepared.sample_limits)
        by_row = prepared.rounding.variances_at(np.nan_to_num(prepared.sample.values))
        self._rounding = np.average(by_row, axis=0, weights=self.weights)
        #: Each column's standard deviation within small fragments.
        self.within = fragments.pooled_spread(self._compressed(self.rows.residuals))
        rounding = prepared.rounding.variances
        exact = prepared.sample._replace(values=prepared.exact)
        self.crowded = floors.crowded_variances(exact, self.within, rounding)
        #: Under Sigma, as in `Objective`.
        self.floor = floors.choose_floor(self.crowded, self.within, rounding)

    def _take(self, rows: Chunk, limits: Limits | None) -> None:
        self.rows = StartRows.of(rows, limits, self.design)
        self.weights = self.rows.weights
        self._labels = rows.labels

    def on(self, rows: Chunk, limits: Limits | None) -> "Moves":
        """Return the moves on more rows of the same table."""
        other = copy.copy(self)
        for name in ("views", "_unit"):
            other.__dict__.pop(name, None)
        other._take(rows, limits)
        return other

    def _compressed(self, values: np.ndarray) -> fragments.Points:
        return fragments.Points.compressed(values, self.weights, self._rounding)

    @cached_property
    def _unit(self) -> np.ndarray:
        """The unit to cut in. The columns that tell fragments apart count most."""
        total = self._compressed(self.rows.residuals).total_spread()
        separation = total / np.where(self.within > 0, self.within, 1)
        return self.within / np.clip(separation, 1, TUNING.most_emphasis)

    @cached_property
    def views(self) -> list[View]:
        """The rows about one regression, and other views if they have a context.

        Groups may differ in their means by shifts, or only by their shares. Covariates may move the
        clusters, or tell them apart.
        """
        each = [self.rows]
        if self.design is not None and self.design.n_groups > 1:
            each.append(self.rows.aligned())
        views = [
            View(rows, self._compressed(rows.residuals).divided_by(self._unit)) for rows in each
        ]
        if self.rows.covariates.size:
            columns = np.c_[each[-1].values, self.rows.covariates]
            rounding = np.pad(self._rounding, (0, self.rows.covariates.shape[1]))
            joint = fragments.Points.compressed(columns, self.weights, rounding)
            views.append(View(each[-1], joint.divided_by(fragments.pooled_spread(joint))))
        return views

    def summarise(self, labels: np.ndarray, rows: StartRows, slopes: str) -> list[starts.Cluster]:
        """Return the moments of the rows of each label that occurs."""
        members = [labels == label for label in np.unique(labels[labels >= 0])]
        found = self._clusters(rows, members, slopes)
        sizes = [cluster.size for cluster in found]
        pooled = np.average([cluster.scatter for cluster in found], axis=0, weights=sizes)
        pooled += np.diag(TUNING.blur * pooled.diagonal() + _START_FLOOR)
        return [cluster.shaped_like(pooled) for cluster in found]

    def _clusters(
        self, rows: StartRows, members: list[np.ndarray], slopes: str
    ) -> list[starts.Cluster]:
        floor = self.floor + np.zeros(rows.values.shape[1])
        found = rows.clusters(members, _START_FLOOR, slopes)
        return [cluster.no_narrower_than(floor) for cluster in found]

    def _shares(self, at: Parameters) -> np.ndarray:
        rows = self.rows
        return likelihood.probabilities(
            at, costs.COARSE_POINTS, rows.values, context=rows.context, negligible=_NEGLIGIBLE
        )

    def labels_under(self, fit: Candidate | Attempt) -> np.ndarray:
        """Return each row's most probable component, among those that its label allows."""
        values, context = self.rows.values, self.rows.context
        if self._labels is None:
            return likelihood.labels(fit.parameters, costs.COARSE_POINTS, values, context=context)
        joint = likelihood.log_joint(values, fit.parameters, costs.COARSE_POINTS, context=context)
        one_class_each = range(joint.shape[1])
        class_of = np.array(fit.class_of or one_class_each)
        allowed = (self._labels[:, None] < 0) | (self._labels[:, None] == class_of)
        return np.where(allowed, np.nan_to_num(joint), -np.inf).argmax(1)

    def under(self, fit: Candidate | Attempt) -> tuple[np.ndarray, StartRows]:
        """Return `labels_under`, and the rows less the shifts that the fit gives them."""
        labels = self.labels_under(fit)
        return labels, self.rows.under(fit.parameters, labels)

    def partition_by_class(self, g: int, points: fragments.Points) -> np.ndarray:
        """Return g fragments that start from the classes: each row goes to the nearest mean."""
        assert self._labels is not None
        labelled = self._labels >= 0
        means = points.take(labelled).centers(self._labels[labelled])
        nearest = np.where(labelled, self._labels, points.nearest(means))
        return nearest if g == self.n_classes else fragments.cut(points, g, start=nearest)

    def from_partition(
        self, labels: np.ndarray, rows: StartRows, shapes: Iterable[Shape]
    ) -> list[Candidate]:
        """Return a candidate of each shape, with a component for each label that occurs."""
        summarise = cache(partial(self.summarise, labels, rows))
        return [
            self.candidate(
                starts.skewed_components(summarise(shape.slopes), shape.q, TUNING.start_nu), shape
            )
            for shape in shapes
        ]

    def candidate(self, components: Parameters, shape: Shape) -> Candidate:
        """Return a candidate with these components, whose weights need not sum to 1."""
        g, p = components.mu.shape
        parameters = replace(components, weights=components.weights / components.weights.sum())
        return Candidate(shape.structure(g, p), parameters, self._class_of(parameters))

    def _class_of(self, parameters: Parameters) -> tuple[int, ...] | None:
        if not self.n_classes or self._labels is None:
            return None
        shares = self._shares(parameters)
        named = naming.name_components(shares, self.weights, self._labels, self.n_classes)
        return tuple(named.classes.tolist())

    def components_for(
        self, rows: StartRows, members: list[np.ndarray], like: Parameters, slopes: str
    ) -> Parameters:
        """Return a component for each set of rows, with its share of all rows for a weight."""
        shape = np.average(like.covariance, axis=0, weights=like.shares)
        found = [cluster.shaped_like(shape) for cluster in self._clusters(rows, members, slopes)]
        components = starts.skewed_components(found, like.delta.shape[2], TUNING.start_nu)
        return components.scaled_by(sum(cluster.size for cluster in found) / self.weights.sum())

    def adding(self, parent: Candidate | Attempt, components: Parameters) -> Candidate:
        """Return a fit with further components."""
        return self.candidate(parent.parameters.join(components), Shape.of(parent))

    def replacing(
        self, parent: Candidate | Attempt, rows: StartRows, old: list[int], new: list[np.ndarray]
    ) -> Candidate:
        """Return a fit with some components replaced by others, each made from a set of rows."""
        at = parent.parameters
        slopes = "own" if parent.structure.slopes == "own" else "inherited"
        added = self.components_for(rows, new, at.reorder(np.array(old)), slopes)
        kept = at.reorder(np.setdiff1d(np.arange(len(at.weights)), old))
        return self.candidate(kept.join(added), Shape.of(parent))

    def splits(self, parent: Attempt, count: int, most: float = 1) -> list[Candidate]:
        """Return the most promising candidates in which components are cut in two.

        A large fit would grow slowly one by one, so the first candidate cuts up to `most` of them.
        """
        labels, rows = self.under(parent)
        residuals = less_offsets(self.rows.values, parent.parameters, rows.context, labels)
        points = self._compressed(residuals).divided_by(self._unit)
        options = []
        for k in np.flatnonzero(np.bincount(labels) > 1).tolist():
            own = np.flatnonzero(labels == k)
            (cluster,) = self._clusters(StartRows(residuals, self.weights), [own], "none")
            weights = self.weights[own]
            for side in _halvings(cluster, points.take(own)):
                promise = _promise(cluster.whitened, weights, side)
                options.append(_Split(promise=promise, component=k, rows=own, side=side))
            for side in _halvings_by_covariates(cluster.whitened, rows.covariates[own], weights):
                promise = self._promise_of_slopes(rows, own, side)
                options.append(_Split(promise=promise, component=k, rows=own, side=side))
        options.sort(key=lambda split: -split.promise)
        best_of_each = {split.component: split for split in reversed(options)}.values()
        several = sorted(best_of_each, key=lambda split: -split.promise)
        several = several[: int(min(most, _SPLIT_SHARE * len(several)))]
        choices = [several] * (len(several) > 1) + [[split] for split in options]
        own_slopes = _with_own_slopes(parent) if rows.covariates.size else parent
        return [
            self.replacing(
                own_slopes,
                rows,
                old=[split.component for split in chosen],
                new=[split.rows[side] for split in chosen for side in (split.side, ~split.side)],
            )
            for chosen in choices[:count]
        ]

    def _promise_of_slopes(self, rows: StartRows, own: np.ndarray, side: np.ndarray) -> float:
        """Return `_promise` for two regressions in place of one."""
        whole, *halves = self._clusters(rows, [own, own[side], own[~side]], "own")
        shares = np.array([half.size for half in halves]) / whole.size
        pooled = np.average([half.covariance for half in halves], axis=0, weights=shares)
        narrowing = np.linalg.slogdet(whole.covariance)[1] - np.linalg.slogdet(pooled)[1]
        return float(
            (0.5 * narrowing - entr(shares).sum() - _GAIN_OF_A_NORMAL) * np.sqrt(whole.size)
        )

    def merges(self, parent: Attempt, count: int, most: int) -> list[Candidate]:
        """Return candidates in which overlapping pairs become one component each.

        `count` of them merge one pair. Skew and heavy tails leave many spare groups, so another
        merges up to `most` pairs at once.
        """
        labels, rows = self.under(parent)
        pairs = list(self._neighbours(parent.parameters, labels))
        disjoint: list[list[int]] = []
        for pair in pairs:
            if len(disjoint) < most and not np.isin(pair, disjoint).any():
                disjoint.append(pair)
        choices = [[pair] for pair in pairs[:count]] + [disjoint] * (len(disjoint) > 1)
        return [
            self.replacing(
                parent,
                rows,
                old=[k for pair in chosen for k in pair],
                new=[np.isin(labels, pair) for pair in chosen],
            )
            for chosen in choices
        ]

    def _neighbours(self, at: Parameters, labels: np.ndarray) -> Iterator[list[int]]:
        """Yield the pairs of components that have rows, the most alike first."""
        g = len(at.weights)
        shares = self._shares(at)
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
        rows = np.minimum.outer(at.shares, at.shares) * self.weights.sum()
        by_chance = 1 + 2 * centers.shape[1] / rows
        return (rows >= clusters.FEWEST_ROWS) & (distances > TUNING.apart * by_chance)
