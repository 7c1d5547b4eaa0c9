"""Merge a mixture's components, pair by pair, into a tree.

    first     the components of one class, and stray rows into the group nearest to them
    clusters  groups that overlap with no clear dip, or that many rows show to have no valley
    modes     groups with no valley between them
    last      groups that are apart

The default clusters stop short of the modes, because classes such as the sexes overlap with no
valley, and a small table cannot show whether there is one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_skewt.model.clusters import valleys
from pymc_skewt.model.clusters.evidence import NO_CLASS, Evidence
from pymc_skewt.model.clusters.overlap import find_strays, overlaps_with, squared_distances
from pymc_skewt.model.clusters.tree import Tree
from pymc_skewt.model.parameters import Parameters

# Groups overlap from here on, as two equal normals do at 3.2 standard deviations apart.
_OVERLAP = 0.2
# The last two stay apart up to this: one skew-t was tried in their place, and lost.
_LAST_OVERLAP = 0.7
# In standard errors of a valley ratio: how far below 1 a dip is clear, how far above a valley there
# is surely none, and how much a valley may owe to chance. Many pairs are tested, so they are wide.
_CLEAR_DIP = 3.0
_SURELY_NO_VALLEY = 4.0
_BY_CHANCE = 2.0
# Ward's rule multiplies the squared distance by the pair's size, and so swallows rare populations.
# The distance alone spends clusters on debris. So the size counts only up to about this share,
# or these rows if that is more: in a small table, a small far group is mostly another's tail.
_AMPLE_SHARE = 0.02
_AMPLE_ROWS = 500
_TOUCHING = 1e-3  # groups that overlap less have a gap between them, which needs no measuring


class Grown(NamedTuple):
    """A tree, and its level by default."""

    tree: Tree
    n_clusters: int
    most_real: int  # the groups that are left when only those that surely belong together merge


class _Groups:
    """Groups of components. A group has the number of its first component."""

    def __init__(self, at: Parameters, evidence: Evidence) -> None:
        g = len(at.weights)
        self.alive = np.ones(g, bool)
        self.stray = find_strays(at, evidence.n) & (evidence.classes == NO_CLASS)
        self._evidence = evidence
        self._classes = evidence.classes.copy()
        self._strangers = evidence.strangers.copy()
        self._shares = evidence.shares.copy()
        self._labels = evidence.shares.argmax(1)
        self._group_of = np.arange(g)
        self._members_of: dict[int, valleys.Members] = {}
        self._sizes = at.shares.copy()
        self._centers = at.center
        self._covariances = at.covariance
        self._pooled = np.average(at.covariance, axis=0, weights=at.shares)
        self._nodes = list(range(g))
        self._leaves = np.ones(g)
        self.merges: list[tuple[float, ...]] = []  # a line of the linkage, and its valley ratio
        self.sure_merges = 0
        self.overlaps, self.costs, self.ratios, self.errors = np.zeros((4, g, g))
        for k in range(g):
            self._compare(k, np.arange(k))

    @property
    def pairs(self) -> np.ndarray:
        """Every pair of groups."""
        return np.outer(self.alive, self.alive) & ~np.eye(len(self.alive), dtype=bool)

    @property
    def of_one_class(self) -> np.ndarray:
        """The pairs that are of the same class."""
        return self.pairs & (self._classes[:, None] == self._classes) & (self._classes != NO_CLASS)

    @property
    def not_rivals(self) -> np.ndarray:
        """The pairs that are not of two classes."""
        named = self._classes != NO_CLASS
        return self.pairs & ~np.outer(named, named)

    @property
    def compatible(self) -> np.ndarray:
        """The pairs that the labels give no reason to keep apart."""
        swallows = np.outer(self._classes != NO_CLASS, self._strangers)
        return self.not_rivals & ~swallows & ~swallows.T

    def _seen_from(self, k: int, rows: np.ndarray) -> np.ndarray:
        return self._evidence.seen_from(np.flatnonzero(self._group_of == k), rows)

    def _members(self, k: int) -> valleys.Members:
        rows = np.flatnonzero(self._labels == k)
        return valleys.Members(self._seen_from(k, rows), self._evidence.weights[rows])

    def _valley(self, k: int, other: int) -> valleys.Valley:
        first, second = self._members_of[k], self._members_of[other]
        if self._evidence.offsets is None:
            return valleys.valley_between(first, second)
        rows, other_rows = (np.flatnonzero(self._labels == each) for each in (k, other))
        covariates = self._evidence.covariates
        first, second = valleys.side_by_side(
            first, second, covariates[rows], covariates[other_rows]
        )
        crossed = self._seen_from(other, rows), self._seen_from(k, other_rows)
        return valleys.valley_between(first, second, *crossed)

    def _compare(self, k: int, others: np.ndarray) -> None:
        """Measure group k against some others."""
        overlaps = overlaps_with(k, self._shares, self._evidence.weights)
        self.overlaps[k] = self.overlaps[:, k] = overlaps
        self.costs[k] = self.costs[:, k] = self._separation(k)
        self._members_of[k] = self._members(k)
        for other in others.tolist():
            ratio, error = 0.0, 0.0
            if overlaps[other] > _TOUCHING:
                ratio, error = self._valley(k, other)
            self.ratios[k, other] = self.ratios[other, k] = ratio
            self.errors[k, other] = self.errors[other, k] = error

    def _separation(self, k: int) -> np.ndarray:
        """Return the squared distance of each group from group k, or less if either is small."""
        of_pairs = 0.5 * (self._covariances + self._covariances[k])
        # By their own spread alone, groups of debris and groups grown by merging are near to all.
        spread = 0.5 * (of_pairs + self._pooled)
        distances = squared_distances(self._centers - self._centers[k], spread)
        pair_sizes = self._sizes * self._sizes[k] / (self._sizes + self._sizes[k])
        return (
            distances
            * pair_sizes
            / (pair_sizes + max(_AMPLE_SHARE, _AMPLE_ROWS / self._evidence.n))
        )

    def ratios_plus(self, standard_errors: float) -> np.ndarray:
        """Return the valley ratios, each raised by so many of its standard errors."""
        return self.ratios * np.exp(standard_errors * self.errors)

    @property
    def surely_in_one_mode(self) -> np.ndarray:
        """The pairs that have rows enough to show that there is no valley between them."""
        return self.ratios_plus(-_SURELY_NO_VALLEY) >= valleys.VALLEY

    def merge(self, k: int, other: int) -> None:
        """Let group k take in another, with the mean and covariance of the two together."""
        self.sure_merges += bool(self.surely_in_one_mode[k, other] or self.stray[[k, other]].any())
        # A valley that parts a third group from both of these parts it from their union. Measured
        # anew, it would be filled with rows that only the projection brings near.
        highest = self.ratios_plus(_BY_CHANCE)[[k, other]].max(0)
        self._leaves[k] += self._leaves[other]
        nodes = sorted([self._nodes[k], self._nodes[other]])
        self.merges.append((*nodes, len(self.merges) + 1, self._leaves[k], self.ratios[k, other]))
        self._nodes[k] = len(self.alive) + len(self.merges) - 1
        self.alive[other] = False
        if self.stray[k] and not self.stray[other]:
            self._centers[k], self._covariances[k] = self._united(k, other, part=1.0)
        elif self.stray[k] or not self.stray[other]:  # stray rows do not shape a cluster
            part = self._sizes[other] / self._sizes[[k, other]].sum()
            self._centers[k], self._covariances[k] = self._united(k, other, part)
        self._sizes[k] += self._sizes[other]
        self._shares[:, k] += self._shares[:, other]
        self._shares[:, other] = 0
        self._labels[self._labels == other] = k
        self._group_of[self._group_of == other] = k
        self.stray[k] &= self.stray[other]
        self.stray[other] = False
        self._strangers[k] |= self._strangers[other]
        self._classes[k] = max(self._classes[k], self._classes[other])
        self._compare(k, np.flatnonzero(self.pairs[k]))
        self.ratios[k] = self.ratios[:, k] = np.minimum(self.ratios[k], highest)

    def _united(self, k: int, other: int, part: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and covariance of two groups, of which the other is this part."""
        offset = self._centers[other] - self._centers[k]
        within = part * self._covariances[other] + (1 - part) * self._covariances[k]
        between = part * (1 - part) * np.outer(offset, offset)
        return self._centers[k] + part * offset, within + between


#: Gives the pairs that may merge now.
Rule = Callable[[_Groups], np.ndarray]


def _one_class(groups: _Groups) -> np.ndarray:
    return groups.of_one_class


def _strays(groups: _Groups) -> np.ndarray:
    return groups.pairs & np.outer(groups.stray, ~groups.stray)


def _overlapping(groups: _Groups) -> np.ndarray:
    least = _OVERLAP if groups.alive.sum() > 2 else _LAST_OVERLAP
    without_a_dip = (groups.ratios >= valleys.VALLEY) & (groups.ratios_plus(_CLEAR_DIP) >= 1)
    return groups.compatible & (groups.overlaps >= least) & without_a_dip


def _surely_one_mode(groups: _Groups) -> np.ndarray:
    return groups.compatible & groups.surely_in_one_mode & (groups.alive.sum() > 2)


def _compatible_in_one_mode(groups: _Groups) -> np.ndarray:
    return groups.compatible & (groups.ratios >= valleys.VALLEY)


def _one_mode(groups: _Groups) -> np.ndarray:
    return groups.not_rivals & (groups.ratios >= valleys.VALLEY)


def _any(groups: _Groups) -> np.ndarray:
    return groups.not_rivals if groups.not_rivals.any() else groups.pairs


def _merge_by(groups: _Groups, *rules: Rule) -> int:
    """Merge by the first rule that applies, until none does. Return the number of groups left.

    The nearest pair goes first. A population's parts then unite before debris or the wide tails of
    another can chain them to it.
    """
    while True:
        allowed = next((pairs for rule in rules if (pairs := rule(groups)).any()), None)
        if allowed is None:
            return int(groups.alive.sum())
        best = np.where(allowed, groups.costs, np.inf).argmin()
        groups.merge(*sorted(divmod(int(best), len(allowed))))


def _in_clusters(at: Parameters, evidence: Evidence, cluster_of: np.ndarray) -> _Groups:
    """Return the groups after the components of each cluster have merged."""
    groups = _Groups(at, evidence)
    together = cluster_of[:, None] == cluster_of
    _merge_by(groups, lambda groups: groups.pairs & together)
    return groups


def _to_the_root(groups: _Groups) -> Tree:
    n_modes = _merge_by(groups, _one_mode)
    _merge_by(groups, _any)
    merges = np.reshape(groups.merges, (-1, 5)).astype(float)
    return Tree(linkage=merges[:, :4].copy(), valleys=merges[:, 4].copy(), n_modes=n_modes)


def grow_tree(at: Parameters, evidence: Evidence, number_is_given: bool = False) -> Grown:
    """Merge all components, and say where the clusters and the modes stand.

    If the number of clusters is given, no level need hold the default ones. A merge within a mode
    then need not be sure, since sureness would favour the large groups.
    """
    groups = _Groups(at, evidence)
    in_one_mode = _compatible_in_one_mode if number_is_given else _surely_one_mode
    n_clusters = _merge_by(groups, _one_class, _strays, _overlapping, in_one_mode)
    most_real = len(at.weights) - groups.sure_merges
    return Grown(tree=_to_the_root(groups), n_clusters=n_clusters, most_real=most_real)


def tree_through(at: Parameters, evidence: Evidence, cluster_of: np.ndarray) -> Tree:
    """Return a tree that has the given clusters as one of its levels."""
    return _to_the_root(_in_clusters(at, evidence, cluster_of))


def nearest_clusters(
    at: Parameters, evidence: Evidence, cluster_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cluster from which each is least parted, and the valley ratio between the two."""
    groups = _in_clusters(at, evidence, cluster_of)
    _, firsts = np.unique(cluster_of, return_index=True)
    ratios = np.where(groups.pairs, groups.ratios, -np.inf)[np.ix_(firsts, firsts)]
    distances = groups.costs[np.ix_(firsts, firsts)]
    nearest = np.lexsort((distances, -ratios))[:, 0]
    return nearest, ratios.max(1)
