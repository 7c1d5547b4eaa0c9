"""Find a table's groups without EM: cut the rows into far too many fragments, and join them again.

Cutting is k-means, started by halving fragments across their longest axes. Joining is
agglomerative, by the marginal likelihood of normal groups under a conjugate prior. Neither draws a
random number, and neither depends on the columns' units.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from pymc_skewt.data.units import pull_in
from pymc_skewt.model import costs
from pymc_skewt.model.clusters import FEWEST_ROWS
from pymc_skewt.search.tuning import TUNING

_JOINING_SHARE = 0.04  # of the seconds for choosing, for one joining; the moves need the rest


def _sums_by_label(rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    members = csr_array((weights, labels, np.arange(len(labels) + 1)))
    return members.T @ rows


def _renumbered(labels: np.ndarray) -> np.ndarray:
    """Number the labels that occur from 0."""
    return (np.bincount(labels) > 0).cumsum()[labels] - 1


@dataclass(frozen=True)
class Points:
    """Weighted rows, in units in which plain distances mean something. NaN is a missing cell."""

    values: np.ndarray
    weights: np.ndarray
    rounding: np.ndarray | float = 0.0  # the variance that it hides in each column

    @classmethod
    def compressed(
        cls, standardised: np.ndarray, weights: np.ndarray, rounding: np.ndarray | float = 0.0
    ) -> "Points":
        """Pull far cells in, or each would get a fragment."""
        return cls(pull_in(standardised), weights, rounding)

    def divided_by(self, spread: np.ndarray) -> "Points":
        """Return the points in other units."""
        unit = np.where(spread > 0, spread, 1)
        return Points(self.values / unit, self.weights, self.rounding / unit**2)

    def take(self, rows: np.ndarray) -> "Points":
        """Return some of the points."""
        return replace(self, values=self.values[rows], weights=self.weights[rows])

    def centers(self, labels: np.ndarray) -> np.ndarray:
        """Return each label's mean. Where it has no cell, that is the column's median, 0."""
        seen = ~np.isnan(self.values)
        if seen.all():
            sums = _sums_by_label(self.values, self.weights, labels)
            sizes = np.bincount(labels, self.weights)[:, None]
        else:
            sums = _sums_by_label(np.where(seen, self.values, 0), self.weights, labels)
            sizes = _sums_by_label(seen * 1.0, self.weights, labels)
        return np.divide(sums, sizes, out=np.zeros_like(sums), where=sizes > 0)

    def mean(self) -> np.ndarray:
        """Return each column's mean."""
        return self.centers(np.zeros(len(self.weights), int))[0]

    def residuals(self, labels: np.ndarray) -> np.ndarray:
        """Return the points less their labels' means, with 0 for a missing cell."""
        residuals = self.values - self.centers(labels)[labels]
        return np.where(np.isnan(residuals), 0, residuals)

    def spread_within(self, labels: np.ndarray) -> np.ndarray:
        """Return each column's pooled standard deviation about the labels' means."""
        counted = self.weights @ ~np.isnan(self.values)
        return np.sqrt(self.weights @ self.residuals(labels) ** 2 / np.maximum(counted, 1e-300))

    def total_spread(self) -> np.ndarray:
        """Return each column's standard deviation."""
        return self.spread_within(np.zeros(len(self.weights), int))

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        """Return the centre that is nearest to each point, by the cells that it has."""
        seen = ~np.isnan(self.values)
        if seen.all():
            closeness = self.values @ centers.T
            closeness -= 0.5 * (centers**2).sum(1)
        else:
            closeness = np.where(seen, self.values, 0) @ centers.T - 0.5 * seen @ centers.T**2
        return closeness.argmax(1)


@dataclass(frozen=True)
class Halving:
    """A cut of some rows in two, and the sum of squares that it takes out."""

    side: np.ndarray
    gain: float


def two_means(residuals: np.ndarray, weights: np.ndarray, direction: np.ndarray) -> Halving:
    """Cut centred rows across a direction, and let k-means move the cut."""
    side = residuals @ direction > 0
    gain = 0.0
    for _ in range(TUNING.kmeans_steps):
        sizes = np.array([weights @ side, weights @ ~side])
        if not sizes.all():
            return Halving(side, 0.0)
        first = (weights * side) @ residuals / sizes[0]
        second = -first * sizes[0] / sizes[1]  # the two means balance about 0
        between = first - second
        gain = sizes.prod() / sizes.sum() * (between @ between)
        moved = residuals @ between > 0.5 * (first + second) @ between
        if np.array_equal(moved, side) or moved.all() or not moved.any():
            break
        side = moved
    return Halving(side, gain)


def _longest_axis(rows: np.ndarray) -> np.ndarray:
    """Return the first principal axis, from the smaller of the rows' two Gram matrices."""
    n, p = rows.shape
    if n >= p:
        return np.linalg.eigh(rows.T @ rows)[1][:, -1]
    return np.linalg.eigh(rows @ rows.T)[1][:, -1] @ rows


def halve(points: Points) -> Halving:
    """Cut points in two, starting across their longest axis."""
    seen = ~np.isnan(points.values)
    filled = np.where(seen, points.values, 0)
    mean = points.weights @ filled / np.maximum(points.weights @ seen, 1e-300)
    residuals = (filled - mean) * seen
    longest = _longest_axis(residuals * np.sqrt(points.weights)[:, None])
    return two_means(residuals, points.weights, longest)


def cut(points: Points, count: int, start: np.ndarray | None = None) -> np.ndarray:
    """Label the points by up to `count` fragments. Halving goes on from the labels in `start`."""
    labels = np.zeros(len(points.weights), int) if start is None else _renumbered(start)
    members = [np.flatnonzero(labels == fragment) for fragment in range(labels.max() + 1)]
    halvings = [halve(points.take(rows)) for rows in members]
    while len(members) < count:
        fragment = int(np.argmax([halving.gain for halving in halvings]))
        if halvings[fragment].gain == 0:
            break
        rows, side = members[fragment], halvings[fragment].side
        labels[rows[side]] = len(members)
        members[fragment] = rows[~side]
        members.append(rows[side])
        halvings[fragment] = halve(points.take(rows[~side]))
        halvings.append(halve(points.take(rows[side])))
    for _ in range(TUNING.kmeans_steps):
        moved = points.nearest(points.centers(labels))
        if np.array_equal(moved, labels) or not np.bincount(moved, minlength=len(members)).all():
            break
        labels = moved
    return labels


def pooled_spread(points: Points) -> np.ndarray:
    """Return each column's standard deviation within small fragments.

    That is the unit to cut in. The total spread would give a marker that is only noise as much say
    as one that separates two populations.
    """
    total = points.total_spread()
    fragments = cut(points.divided_by(total), fragment_count(points, 1))
    return np.maximum(points.spread_within(fragments), TUNING.blur * total)


class _Groups:
    """The sizes, means and scatter matrices of groups, and the evidence for each.

    A group's covariance has an inverse Wishart prior about the fragments' pooled one, worth as many
    rows as `prior="auto"` is. Its mean is uniform over the table.
    """

    def __init__(self, points: Points, labels: np.ndarray) -> None:
        p = points.values.shape[1]
        residuals = points.residuals(labels)
        weighted = residuals * points.weights[:, None]
        self.sizes = np.bincount(labels, points.weights)
        self.means = points.centers(labels)
        scatters = np.array(
            [weighted[labels == k].T @ residuals[labels == k] for k in range(len(self.sizes))]
        )
        total = self.sizes.sum()
        within = np.maximum(scatters.sum(0).diagonal() / total, TUNING.blur**2)
        blur = np.diag(np.maximum(TUNING.blur * within, points.rounding))
        # A missing cell could lie anywhere. Taken at its fragment's mean, it would make groups.
        gaps = _sums_by_label(np.isnan(points.values) * 1.0, points.weights, labels)
        unknown = (gaps * points.total_spread() ** 2)[:, None] * np.eye(p)
        self.scatters = scatters + self.sizes[:, None, None] * blur + unknown

        pooled = self.scatters.sum(0) / total
        offsets = self.means - self.sizes @ self.means / total
        overall = pooled + offsets.T * self.sizes @ offsets / total
        self._prior_rows = 2.0 * p + 1
        self._prior_scatter = self._prior_rows * pooled
        self._columns = np.arange(p)
        self._price = (
            np.log(max(total, 1.0))
            + 0.5 * (np.linalg.slogdet(overall)[1] - np.linalg.slogdet(pooled)[1])
            - 0.5 * self._prior_rows * np.linalg.slogdet(self._prior_scatter)[1]
            + gammaln((self._prior_rows - self._columns) / 2).sum()
        )
        self.evidence = self._evidence(self.sizes, self.scatters)

    def _evidence(self, sizes: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        rows = sizes + self._prior_rows
        of_shares = gammaln(sizes + 1)
        of_mean = -0.5 * len(self._columns) * np.log(sizes + 1)
        of_shape = gammaln((rows[:, None] - self._columns) / 2).sum(1)
        of_shape -= 0.5 * rows * np.linalg.slogdet(scatters + self._prior_scatter)[1]
        return of_shares + of_mean + of_shape - self._price

    def _united(self, k: int, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = self.sizes[k] + self.sizes[others]
        offsets = self.means[others] - self.means[k]
        weighted = offsets * (self.sizes[k] * self.sizes[others] / sizes)[:, None]
        between = weighted[:, :, None] * offsets[:, None]
        return sizes, self.scatters[k] + self.scatters[others] + between

    def gains(self, k: int, others: np.ndarray) -> np.ndarray:
        """Return the evidence that is gained by joining group k with each of the others."""
        return self._evidence(*self._united(k, others)) - self.evidence[k] - self.evidence[others]

    def absorb(self, k: int, other: int) -> None:
        """Join another group to group k."""
        sizes, scatters = self._united(k, np.array([other]))
        self.means[k] += (self.means[other] - self.means[k]) * self.sizes[other] / sizes[0]
        self.sizes[k] = sizes[0]
        self.scatters[k] = scatters[0]
        self.evidence[k] = self._evidence(sizes, scatters)[0]


@dataclass(frozen=True)
class Hierarchy:
    """Fragments, and their groups at every number of groups."""

    fragments: np.ndarray  # of each row
    groups: dict[int, np.ndarray]  # of each fragment, by the number of groups
    best: int  # the number with the most evidence

    def labels(self, count: int) -> np.ndarray:
        """Return each row's group, when there are so many, or as near to that as there can be."""
        return _renumbered(self.groups[min(count, max(self.groups))])[self.fragments]


def _without_outlying_fragments(points: Points, fragments: np.ndarray) -> np.ndarray:
    """Give the rows of very small fragments, which are outliers, to the nearest other fragment."""
    sizes = np.bincount(fragments, points.weights)
    large = sizes >= min(FEWEST_ROWS, float(np.median(sizes)))
    nearest = np.flatnonzero(large)[points.nearest(points.centers(fragments)[large])]
    return _renumbered(np.where(large[fragments], fragments, nearest))


def join(points: Points, fragments: np.ndarray) -> Hierarchy:
    """Join the fragments pair by pair, always the pair that gains the most evidence."""
    fragments = _without_outlying_fragments(points, fragments)
    groups = _Groups(points, fragments)
    count = len(groups.sizes)
    gains = np.full((count, count), -np.inf)
    for k in range(count - 1):
        gains[k, k + 1 :] = gains[k + 1 :, k] = groups.gains(k, np.arange(k + 1, count))
    group_of = {count: np.arange(count)}
    evidence = {count: 0.0}
    for size in range(count - 1, 0, -1):
        k, other = map(int, np.unravel_index(gains.argmax(), gains.shape))
        evidence[size] = evidence[size + 1] + gains[k, other]
        group_of[size] = np.where(group_of[size + 1] == other, k, group_of[size + 1])
        groups.absorb(k, other)
        gains[other] = gains[:, other] = -np.inf
        rest = np.flatnonzero(gains[k] > -np.inf)
        gains[k, rest] = gains[rest, k] = groups.gains(k, rest)
    return Hierarchy(
        fragments=fragments, groups=group_of, best=max(evidence, key=evidence.__getitem__)
    )


def fragment_count(points: Points, expected_groups: int, seconds: float = np.inf) -> int:
    """Return how many fragments to cut: several for each group, as the rows and the time allow."""
    n_rows, p = points.values.shape
    wanted = max(TUNING.first_fragments, TUNING.fragments_per_group * expected_groups)
    affordable = np.sqrt(seconds / costs.determinant_seconds(p))  # joining compares all pairs
    count = int(min(wanted, n_rows // TUNING.rows_per_fragment, affordable))
    return max(count, min(expected_groups + 1, n_rows))


def find_groups(points: Points, expected_groups: int, budget: float) -> Hierarchy:
    """Cut and join. While few fragments join, there may be groups within one, so cut finer."""
    seconds = budget * _JOINING_SHARE
    count = fragment_count(points, expected_groups, seconds)
    fragments = cut(points, count)
    while True:
        hierarchy = join(points, fragments)
        finer = fragment_count(points, hierarchy.best, seconds)
        if finer <= count + 1:  # it always allows one fragment more than there are groups
            return hierarchy
        count = finer
        fragments = cut(points, count, start=fragments)
