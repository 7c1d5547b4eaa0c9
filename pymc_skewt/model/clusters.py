"""Merge a mixture's components into clusters.

The overlap of two groups is the entropy that merging them takes out of the rows' memberships, as a
share of the most that groups of their sizes could lose (after Baudry et al. 2010). It is 0 for
groups apart, and 1 for equal ones. Groups that overlap are one cluster, unless the density has a
valley between their peaks: wide tails would otherwise chain clear clusters together.

Overlap says nothing about groups that are all apart. To bring those down to a given number, the
pair merges whose centres are nearest for their spread, and small groups before large ones. Classes
that differ in spread more than in place need another rule: the pair that one normal fits best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.parameters import Parameters

NO_CLASS = -1

# Groups merge above the first overlap, that of two equal normals 3.2 standard deviations apart.
_OVERLAP = 0.2
# A valley falls below this share of the lower peak. The ripples of a fitted density do not.
_VALLEY = 1 / 3
_PATH_POINTS = 9  # at which the density is read between two peaks
_TOUCHING = 0.01  # components that overlap less have a valley between them
# The last two stay apart up to this: one skew-t was tried in their place, and lost.
_LAST_OVERLAP = 0.7
# Ward's rule multiplies the squared distance by the pair's size, and so swallows rare populations.
# The distance alone spends clusters on debris. So the size counts only up to about this share.
_AMPLE_SHARE = 0.02
_FEWEST_ROWS = 5.0  # a smaller component holds stray rows, and is no cluster
# Nor is a background: a component with under this share of the rows,
_BACKGROUND_SHARE = 0.1
_BACKGROUND_WIDTH = 4.0  # this many times as wide in variance as the rest,
_BACKGROUND_REACH = 1.5  # and with their centre within so many of its standard deviations a column
_TRACE = 1e-6  # a row with a smaller share in a group adds nothing to the group's overlaps


class Clustering(NamedTuple):
    """Components in clusters, and what that does to some rows."""

    cluster_of: np.ndarray
    labels: np.ndarray
    information: float  # between the rows and the clusters, for each row
    overlap: float  # the largest that is left
    strays: int  # clusters that are only stray rows or background

    @property
    def n_clusters(self) -> int:
        """The number of clusters, with the strays."""
        return int(self.cluster_of.max()) + 1


def find_strays(at: Parameters, n: float) -> np.ndarray:
    """Tell which components hold stray rows or a background, in a fit to n rows."""
    g, p = at.mu.shape
    if g == 1:
        return np.zeros(1, bool)
    others = at.weights * (1 - np.eye(g))
    others /= others.sum(1, keepdims=True)
    log_volumes = np.linalg.slogdet(at.covariance)[1] / p
    wide = log_volumes - others @ log_volumes > np.log(_BACKGROUND_WIDTH)
    central = squared_distances(at.center - others @ at.center, at.covariance) < (
        p * _BACKGROUND_REACH**2
    )
    background = (at.weights < _BACKGROUND_SHARE) & wide & central
    return background | (at.weights * n < _FEWEST_ROWS)


def squared_distances(offsets: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis length of each offset."""
    return (offsets * np.linalg.solve(covariances, offsets[..., None])[..., 0]).sum(-1)


def overlaps_with(k: int, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the overlap of group k with each group, given the rows' memberships."""
    sizes = weights @ shares
    most = entr(sizes[k]) + entr(sizes) - entr(sizes[k] + sizes)
    rows = shares[:, k] > _TRACE
    near = shares[rows]
    own = near[:, [k]]
    lost = weights[rows] @ (entr(own) + entr(near) - entr(own + near))
    return lost / np.maximum(most, 1e-300)


def _log_density(at: Parameters, points: np.ndarray) -> np.ndarray:
    rows = points.reshape(-1, points.shape[-1])
    return likelihood.log_densities(at, costs.COARSE_POINTS, rows).reshape(points.shape[:-1])


def _peaks_and_passes(at: Parameters, touching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density at each component's peak, and its lowest on the line between two.

    The tails are taken as normal. In many columns a t has a sharp spire at its centre, where no
    row lies, and there would be a valley between any two.
    """
    at = replace(at, nu=np.full_like(at.nu, np.inf))
    along = np.linspace(0, 1, _PATH_POINTS)[:, None, None]
    ridges = at.mu + along * (at.center - at.mu)  # a skewed component peaks between these two
    heights = _log_density(at, ridges)
    peaks = ridges[heights.argmax(0), np.arange(len(at.mu))]
    first, second = np.nonzero(np.triu(touching, 1))
    lowest = _log_density(at, peaks[first] + along * (peaks[second] - peaks[first])).min(0)
    passes = np.full(touching.shape, -np.inf)
    passes[first, second] = passes[second, first] = lowest
    return heights.max(0), passes


class _Groups:
    """Groups of components. A group has the number of its first component."""

    def __init__(
        self,
        at: Parameters,
        shares: np.ndarray,
        weights: np.ndarray,
        n: float,
        classes: np.ndarray,
        by_fit: bool,
    ) -> None:
        g = len(at.weights)
        self.group_of = np.arange(g)
        self.shares = shares.copy()
        self.stray = find_strays(at, n) & (classes == NO_CLASS)
        self.classes = classes.copy()
        self._by_fit = by_fit
        self._weights = weights / weights.sum()
        self._sizes = at.weights.copy()
        self._centers = at.center
        self._covariances = at.covariance
        self._pooled = np.average(at.covariance, axis=0, weights=at.weights)
        self.overlaps = np.zeros((g, g))
        self.costs = np.zeros((g, g))
        for k in range(g):
            self._compare(k)
        self._peaks, self._passes = _peaks_and_passes(at, self.overlaps > _TOUCHING)

    @property
    def alive(self) -> np.ndarray:
        """Which numbers are still those of groups."""
        return self.group_of == np.arange(len(self.group_of))

    @property
    def pairs(self) -> np.ndarray:
        """Which pairs may merge: any two groups that are not of different classes."""
        named = self.classes != NO_CLASS
        rivals = np.outer(named, named) & (self.classes[:, None] != self.classes)
        return np.outer(self.alive, self.alive) & ~rivals & ~np.eye(len(named), dtype=bool)

    def overlapping(self, least: float) -> np.ndarray:
        """Tell which pairs overlap by at least this much, with no valley between them."""
        lower_peaks = np.minimum.outer(self._peaks, self._peaks)
        return (self.overlaps >= least) & (self._passes >= lower_peaks + np.log(_VALLEY))

    def _compare(self, k: int) -> None:
        self.overlaps[k] = self.overlaps[:, k] = overlaps_with(k, self.shares, self._weights)
        cost = self._loss_of_fit if self._by_fit else self._separation
        self.costs[k] = self.costs[:, k] = cost(k)

    def _separation(self, k: int) -> np.ndarray:
        """Return the squared distance of each group from group k, or less if either is small."""
        of_pairs = 0.5 * (self._covariances + self._covariances[k])
        # By their own spread alone, groups of debris and groups grown by merging are near to all.
        spread = 0.5 * (of_pairs + self._pooled)
        distances = squared_distances(self._centers - self._centers[k], spread)
        pair_sizes = self._sizes * self._sizes[k] / (self._sizes + self._sizes[k])
        return distances * pair_sizes / (pair_sizes + _AMPLE_SHARE)

    def _loss_of_fit(self, k: int) -> np.ndarray:
        """Return what one normal loses in place of group k and each other."""
        own = self._sizes * np.linalg.slogdet(self._covariances)[1]
        united = (self._sizes + self._sizes[k]) * np.linalg.slogdet(self._united(k))[1]
        return united - own - own[k]

    def _united(self, k: int) -> np.ndarray:
        """Return the covariance of group k together with each group."""
        part = (self._sizes / (self._sizes + self._sizes[k]))[:, None, None]
        offsets = self._centers - self._centers[k]
        within = part * self._covariances + (1 - part) * self._covariances[k]
        return within + part * (1 - part) * offsets[:, None] * offsets[:, :, None]

    def closest_pair(self, among: np.ndarray) -> tuple[int, int]:
        """Return the pair that overlaps most, or if none does, the one that costs least."""
        overlapping = among & self.overlapping(_OVERLAP)
        if overlapping.any():
            place = np.where(overlapping, self.overlaps, -np.inf).argmax()
        else:
            place = np.where(among, self.costs, np.inf).argmin()
        first, second = sorted(divmod(int(place), len(among)))
        return first, second

    def merge(self, k: int, other: int) -> None:
        """Let group k take in another, with the mean and covariance of the two together."""
        part = self._sizes[other] / (self._sizes[k] + self._sizes[other])
        self._covariances[k] = self._united(k)[other]
        self._centers[k] += part * (self._centers[other] - self._centers[k])
        self._sizes[k] += self._sizes[other]
        self._peaks[k] = max(self._peaks[k], self._peaks[other])
        self._passes[k] = self._passes[:, k] = np.maximum(self._passes[k], self._passes[other])
        self.shares[:, k] += self.shares[:, other]
        self.shares[:, other] = 0
        self.stray[k] &= self.stray[other]
        self.stray[other] = False
        self.classes[k] = max(self.classes[k], self.classes[other])
        self.group_of[self.group_of == other] = k
        self._compare(k)

    def clustering(self) -> Clustering:
        """Number the groups from 0: those of the classes first, in the classes' order."""
        groups = np.flatnonzero(self.alive)
        ranks = np.where(self.classes[groups] == NO_CLASS, np.inf, self.classes[groups])
        groups = groups[np.argsort(ranks, kind="stable")]
        shares = self.shares[:, groups]
        uncertainty = self._weights @ entr(shares).sum(1)
        return Clustering(
            cluster_of=(self.group_of[:, None] == groups).argmax(1),
            labels=shares.argmax(1),
            information=entr(self._weights @ shares).sum() - uncertainty,
            overlap=self.overlaps[self.pairs].max(initial=0.0),
            strays=int(self.stray.sum()),
        )


def _next_pairs(groups: _Groups, n_clusters: int | None) -> np.ndarray:
    """Return the pairs of which one is to merge next. There are none once the clusters stand."""
    pairs, count = groups.pairs, groups.alive.sum()
    named = groups.classes != NO_CLASS
    of_one_class = pairs & np.outer(named, named)
    if of_one_class.any():
        return of_one_class
    if count <= (n_clusters or 1):
        return np.zeros_like(pairs)
    with_a_real_cluster = pairs & np.outer(groups.stray, ~groups.stray)
    if with_a_real_cluster.any():  # strays join one before anything else merges
        return with_a_real_cluster
    if n_clusters is not None or groups.stray.any():
        return pairs
    return pairs & groups.overlapping(_OVERLAP if count > 2 else _LAST_OVERLAP)


def merge(
    at: Parameters,
    shares: np.ndarray,
    weights: np.ndarray,
    n_clusters: int | None,
    n: float | None = None,
    class_of: tuple[int, ...] | None = None,
    keep_rare: bool = False,
) -> Clustering:
    """Merge to `n_clusters`, or until the groups stand apart.

    `shares` are the memberships of some weighted rows, and `n` is the weight of all that were
    fitted. The components of one class are one cluster, which no other class shares.

    Of the two rules for groups that are apart, the one whose clusters tell more about the rows is
    taken. That favours equal sizes, so with `keep_rare` it is always the first.
    """
    classes = np.full(len(at.weights), NO_CLASS) if class_of is None else np.array(class_of)

    def merged(by_fit: bool) -> Clustering:
        groups = _Groups(at, shares, weights, n or weights.sum(), classes, by_fit)
        while (pairs := _next_pairs(groups, n_clusters)).any():
            groups.merge(*groups.closest_pair(among=pairs))
        return groups.clustering()

    by_separation = merged(by_fit=False)
    if n_clusters is None or keep_rare:
        return by_separation
    return max(by_separation, merged(by_fit=True), key=lambda clustering: clustering.information)
