"""Starting values from a partition of the rows, by the method of moments."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.cluster.vq import vq
from scipy.spatial.distance import cdist

from pymc_skewt.data.units import robust_scale
from pymc_skewt.density import HALF_NORMAL_MEAN, Limits
from pymc_skewt.em.objective import Objective
from pymc_skewt.model.parameters import Parameters

#: Lin's a: the share of a cluster's variance that starts as symmetric.
LIN_GRID = (0.9, 0.7, 0.5, 0.3, 0.1)

_HALF_NORMAL_VARIANCE = 1 - HALF_NORMAL_MEAN**2
_CLIP = 6.0  # robust standard deviations; without it an outlier gets a cluster of its own
_LEAST_SYMMETRIC = 0.05  # share of the variance that stays in Sigma in every direction
_SMALL_CLUSTER_VARIANCE = 0.1  # for clusters with too few rows for a covariance
_FEWEST_CELLS = 3
_CENSORED_DEPTH = 0.5  # a first guess, in robust standard deviations
_NEW_SKEW = 0.5  # size of a column of Delta that was zero, in standard deviations
_LOOSE_NU = 100.0  # EM moves a larger nu very slowly
_KMEANS_STEPS, _KMEANS_TOLERANCE = 300, 1e-4  # the second for the squared shift of the centres
_POWER_STEPS = 5
_ROTATIONS = 8  # random directions tried, of which the most skewed are kept


def _filled(values: np.ndarray, center: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    return np.clip(np.where(np.isnan(values), center, values), center - reach, center + reach)


def uncensored(values: np.ndarray, limits: Limits | None) -> np.ndarray:
    """Scatter censored cells beyond their limits, or a start would take them for a spike."""
    if limits is None:
        return values
    depth = _CENSORED_DEPTH * np.abs(np.random.default_rng(0).normal(size=values.shape))
    return values + depth * (1.0 * (values >= limits.upper) - (values <= limits.lower))


def _seeds(points: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """Choose g spread-out rows by greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    legacy = np.random.RandomState(rng.integers(2**31))  # its stream never changes
    rows = [legacy.choice(len(points), p=weights / weights.sum())]
    nearest = cdist(points[rows], points, "sqeuclidean")[0]
    for _ in range(g - 1):
        mass = np.cumsum(weights * nearest)
        tried = np.searchsorted(mass, legacy.uniform(size=2 + int(np.log(g))) * mass[-1])
        distances = np.minimum(nearest, cdist(points[tried], points, "sqeuclidean"))
        best = (distances @ weights).argmin()
        rows, nearest = [*rows, tried[best]], distances[best]
    return points[rows]


def kmeans_labels(
    values: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator
) -> np.ndarray:
    """Cluster rows by k-means on columns of unit variance, as the papers do."""
    if g == 1:
        return np.zeros(len(values), int)
    points = _filled(values, np.zeros(1), _CLIP)
    points -= np.average(points, 0, weights)
    sd = np.sqrt(np.average(points**2, 0, weights))
    points /= np.where(sd > 0, sd, 1)
    # Not scikit-learn's KMeans, whose set-up takes most of a small fit's time.
    centers = _seeds(points, weights, g, rng)
    weighted = np.ascontiguousarray(points.T * weights)
    for _ in range(_KMEANS_STEPS):
        labels, old = vq(points, centers, check_finite=False)[0], centers
        sizes = np.bincount(labels, weights, g)[:, None]
        sums = np.array([np.bincount(labels, column, g) for column in weighted]).T
        centers = np.divide(sums, sizes, out=old.copy(), where=sizes > 0)
        if np.sum((centers - old) ** 2) <= _KMEANS_TOLERANCE:
            break
    return vq(points, centers, check_finite=False)[0].astype(int)


def random_labels(
    values: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator
) -> np.ndarray:
    """Give each row to the nearest of g spread-out random rows, with columns weighted at random."""
    points = _filled(values, np.zeros(1), _CLIP) * rng.exponential(size=values.shape[1])
    seeds = _seeds(points, weights, g, rng)
    return np.argmin((seeds**2).sum(1) - 2 * points @ seeds.T, axis=1)


class Cluster:
    """The moments of one cluster's rows, with outliers pulled in."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, floor: float) -> None:
        p = values.shape[1]
        center, spread = robust_scale(values, weights)
        points = _filled(values, center, _CLIP * spread)
        self._floor = floor
        self.size = weights.sum()
        self._shares = weights / self.size if len(values) else weights
        self.mean = self._shares @ points
        self._residuals = points - self.mean
        self.scatter = self._residuals.T * self._shares @ self._residuals
        # A column that the cluster hardly has is of unknown width, not narrow.
        rare = (~np.isnan(values)).sum(0) < min(_FEWEST_CELLS, len(values) / 2)
        self.scatter += np.diag(rare * 1.0)
        padding = _SMALL_CLUSTER_VARIANCE if len(values) <= p + 1 else floor
        self.covariance = self.scatter + padding * np.eye(p)

    def _with(self, scatter: np.ndarray, covariance: np.ndarray) -> "Cluster":
        other = copy.copy(self)
        other.__dict__.pop("_roots", None)
        other.scatter = scatter
        other.covariance = covariance
        return other

    def no_narrower_than(self, variances: np.ndarray) -> "Cluster":
        """Return the cluster with at least these variances, as rounded columns need."""
        lacking = np.diag(np.maximum(variances - self.scatter.diagonal(), 0))
        return self._with(self.scatter + lacking, self.covariance + lacking)

    def shaped_like(self, target: np.ndarray) -> "Cluster":
        """Return the cluster with its covariance drawn toward a shape, which it scales to itself.

        The shape is worth as many rows as a covariance needs, so a few rows in many columns work.
        """
        p = len(self.mean)
        n = len(self._shares)
        own_width = np.median(self.scatter.diagonal() / target.diagonal())
        width = (n * own_width + 1) / (n + 1)
        drawn = (n * self.scatter + (p + 1) * width * target) / (n + p + 1)
        return self._with(self.scatter, drawn)

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        variances, axes = np.linalg.eigh(self.covariance)
        deviations = np.sqrt(np.maximum(variances, self._floor))
        return axes * deviations @ axes.T, axes / deviations @ axes.T

    @property
    def _root(self) -> np.ndarray:
        return self._roots[0]

    @property
    def _whitener(self) -> np.ndarray:
        return self._roots[1]

    @property
    def whitened(self) -> np.ndarray:
        """The rows about their mean, in units in which they are round."""
        return self._residuals @ self._whitener

    def _skewness(self, directions: np.ndarray) -> np.ndarray:
        projections = self._residuals @ directions
        return self._shares @ (projections * projections * projections)

    def axis_skew(self, family: str, q: int) -> np.ndarray:
        """Return Lin's skewing directions: each column's sd, signed as its skewness."""
        sd = np.sqrt(self.covariance.diagonal())
        skewness = self._skewness(np.diag(1 / sd))
        signed = np.copysign(sd, skewness)
        if family == "unrestricted":
            return np.diag(signed)
        # With fewer columns than features, the most skewed features get one each.
        columns = np.empty(len(sd), int)
        columns[np.argsort(-np.abs(skewness))] = np.arange(len(sd))
        directions = signed[:, None] * (np.minimum(columns, q - 1)[:, None] == np.arange(q))
        directions[:, len(sd) :] = 0.1 * signed[:, None] / np.arange(1, 1 + max(0, q - len(sd)))
        return directions

    def principal_skew(self, q: int) -> np.ndarray:
        """Return the q directions in which the rows are most skewed, by power iteration."""
        rest, found = self._residuals @ self._whitener, []
        for _ in range(q):
            direction = self._shares * (rest * rest).sum(1) @ rest
            for _ in range(_POWER_STEPS):
                direction = direction / (np.linalg.norm(direction) or 1.0)
                direction = self._shares * (rest @ direction) ** 2 @ rest
            found.append(direction := direction / (np.linalg.norm(direction) or 1.0))
            rest = rest - np.outer(rest @ direction, direction)
        return self._root @ np.reshape(found, (q, len(self.mean))).T

    def random_skew(self, family: str, q: int, rng: np.random.Generator) -> np.ndarray:
        """Return random skewing directions, which tend to be those in which the rows are skewed."""
        p = len(self.mean)
        if family == "unrestricted":
            return self.axis_skew(family, q) * np.where(rng.random(p) < 1 / 3, -1, 1)
        tries = rng.choice([1, _ROTATIONS])
        rotations = np.linalg.qr(rng.normal(size=(tries, max(p, q), q)))[0][:, :p]
        skewness = np.array([self._skewness(self._whitener @ each) for each in rotations])
        best = np.abs(skewness).sum(1).argmax()
        signs = np.copysign(1, skewness[best]) if tries > 1 else rng.choice([-1, 1], q)
        return self._root @ rotations[best] * signs

    def component(self, directions: np.ndarray, a: float) -> tuple[np.ndarray, ...]:
        """Return mu, Sigma and Delta with this cluster's mean and, if possible, its covariance."""
        delta = directions * np.sqrt((1 - a) / _HALF_NORMAL_VARIANCE)
        whitened = self._whitener @ delta
        values, vectors = np.linalg.eigh(_HALF_NORMAL_VARIANCE * whitened @ whitened.T)
        root = self._root @ vectors * np.sqrt(np.maximum(1 - values, _LEAST_SYMMETRIC))
        return self.mean - HALF_NORMAL_MEAN * delta.sum(1), root @ root.T, delta


def make_clusters(
    values: np.ndarray, weights: np.ndarray, labels: np.ndarray, g: int, floor: float
) -> list[Cluster]:
    """Summarise the rows of each label."""
    return [Cluster(values[labels == k], weights[labels == k], floor) for k in range(g)]


def conform(objective: Objective, parameters: Parameters) -> Parameters:
    """Return the nearest parameters that the model allows."""
    structure, nu = objective.structure, parameters.nu
    weights = np.maximum(parameters.weights / parameters.weights.sum(), 1e-12)
    if not isinstance(structure.nu, str):
        nu = np.full(len(nu), structure.nu)
    else:
        lowest, highest = objective.nu_range
        nu = np.minimum(
            np.where(nu < lowest, lowest * (1 + (objective.prior is not None)), nu), highest
        )
        if structure.nu == "tied" and np.ptp(nu) > 0:
            nu = np.full(len(nu), 1 / np.average(1 / nu, weights=weights))
    scale = objective.constrain_scale(parameters.scale, weights)
    parameters = replace(parameters, weights=weights / weights.sum(), scale=scale, nu=nu)
    return (
        parameters if objective.held is None else parameters.holding(objective.held, structure.free)
    )


def _assemble(
    objective: Objective,
    clusters: list[Cluster],
    parts: list[tuple[np.ndarray, ...]],
    nu: np.ndarray,
) -> Parameters:
    sizes = np.array([cluster.size for cluster in clusters])
    mu, scale, delta = (np.array(arrays) for arrays in zip(*parts, strict=True))
    return conform(
        objective, Parameters(np.maximum(sizes, 1e-3 * sizes.sum()), mu, scale, delta, nu)
    )


def moment_start(
    objective: Objective,
    clusters: list[Cluster],
    nu: np.ndarray,
    grid: tuple[float, ...] = LIN_GRID,
) -> Parameters:
    """Return Lin's (2010) start, with the best a on the grid."""
    family, q = objective.structure.family, objective.structure.q
    directions = [cluster.axis_skew(family, q) for cluster in clusters]
    pairs = list(zip(clusters, directions, strict=True))
    parts = ([c.component(d, a) for c, d in pairs] for a in (grid if q else grid[:1]))
    candidates = [_assemble(objective, clusters, each, nu) for each in parts]
    if len(candidates) == 1:
        return candidates[0]
    return max(
        candidates, key=lambda candidate: objective.adapted(candidate).evaluate(candidate).value
    )


def skewed_components(clusters: list[Cluster], q: int, nu: float) -> Parameters:
    """Return the clusters' means, covariances and directions of skew, with sizes for weights."""
    parts = [cluster.component(cluster.principal_skew(q), a=0.5) for cluster in clusters]
    mu, scale, delta = (np.array(arrays) for arrays in zip(*parts, strict=True))
    sizes = np.array([cluster.size for cluster in clusters])
    return Parameters(weights=sizes, mu=mu, scale=scale, delta=delta, nu=np.full(len(sizes), nu))


def random_start(
    objective: Objective, clusters: list[Cluster], nu: np.ndarray, rng: np.random.Generator
) -> Parameters:
    """Return a start with the clusters' means and covariances, and random skewness."""
    family, q = objective.structure.family, objective.structure.q
    parts = [c.component(c.random_skew(family, q, rng), rng.choice(LIN_GRID[1:])) for c in clusters]
    return _assemble(objective, clusters, parts, nu)


def widen(parameters: Parameters, q: int) -> Parameters:
    """Write a nested family's parameters with q columns of Delta; the density is unchanged."""
    missing = q - parameters.delta.shape[-1]
    return replace(parameters, delta=np.pad(parameters.delta, [(0, 0), (0, 0), (0, missing)]))


def loosen(
    objective: Objective, parameters: Parameters, clusters: list[Cluster], rng: np.random.Generator
) -> Parameters:
    """Move a nested family's fit off its boundaries and off Delta = 0, which EM cannot leave."""
    family, q = objective.structure.family, objective.structure.q
    wide = widen(parameters, q)
    directions = np.array([cluster.random_skew(family, q, rng) for cluster in clusters])
    delta = np.where(wide.delta.any(1, keepdims=True), wide.delta, _NEW_SKEW * directions)
    mu = wide.center - HALF_NORMAL_MEAN * delta.sum(-1)
    scale = wide.scale + _LEAST_SYMMETRIC * _HALF_NORMAL_VARIANCE * wide.delta @ wide.delta.mT
    return conform(
        objective, Parameters(wide.weights, mu, scale, delta, np.minimum(wide.nu, _LOOSE_NU))
    )


def transplant(objective: Objective, host: Parameters, donor: Parameters, k: int) -> Parameters:
    """Return `host` with component k taken from `donor`."""
    arrays = {name: array.copy() for name, array in vars(host).items()}
    for name in ("mu", "scale", "delta", "nu"):
        arrays[name][k] = getattr(donor, name)[k]
    return conform(objective, Parameters(**arrays))
