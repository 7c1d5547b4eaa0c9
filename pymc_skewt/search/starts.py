"""Starting values from a partition of the rows, by the method of moments."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from pymc_skewt.data.units import robust_scale
from pymc_skewt.density import HALF_NORMAL_MEAN, Limits
from pymc_skewt.em.objective import Objective
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Design

#: Lin's a: the share of a cluster's variance that starts as symmetric.
LIN_GRID = (0.9, 0.7, 0.5, 0.3, 0.1)

_HALF_NORMAL_VARIANCE = 1 - HALF_NORMAL_MEAN**2
_CLIP = 6.0  # robust standard deviations; without it an outlier gets a cluster of its own
_LEAST_SYMMETRIC = 0.05  # share of the variance that stays in Sigma in every direction
_SMALL_CLUSTER_VARIANCE = 0.1  # for clusters with too few rows for a covariance
_FEWEST_CELLS = 3  # with fewer in a column, a cluster's width there is unknown
_CENSORED_DEPTH = 0.5  # a first guess, in robust standard deviations
_NEW_SKEW = 0.5  # size of a column of Delta that was zero, in standard deviations
_LOOSE_NU = 100.0  # EM moves a larger nu very slowly
# The defaults of scikit-learn's KMeans. The tolerance is for the squared shift of the centres.
_KMEANS_STEPS = 300
_KMEANS_TOLERANCE = 1e-4
_POWER_STEPS = 5  # a start needs only a rough direction
_EDGE_LEFT = 1e-3  # of its variance, when an edge is sharpened
_EDGE_RETREAT = 1.0  # in its old standard deviations, so that hardly a row lies beyond it
_ROTATIONS = 8  # random directions tried, of which the most skewed are kept
_FLIPPED_SHARE = 1 / 3  # of a random diagonal Delta's signs, against the rows' own skewness
_SPARE_SKEW = 0.1  # size of Delta's columns beyond the p-th, which must not start at zero
_MIDDLE_A = 0.5  # Lin's a, where there is no time to try the grid
_LEAST_START_WEIGHT = 1e-3  # so that a cluster without rows can still gain some
_LEAST_WEIGHT = 1e-12  # keeps a weight's logarithm finite


class Component(NamedTuple):
    """One component's location, scale matrix and skewness."""

    mu: np.ndarray
    scale: np.ndarray
    delta: np.ndarray


class _Roots(NamedTuple):
    """A covariance's symmetric square root, and the inverse of that."""

    root: np.ndarray
    whitener: np.ndarray


def _filled(values: np.ndarray, center: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Put the centre in each gap, and pull outliers in to within `reach` of it."""
    return np.clip(np.where(np.isnan(values), center, values), center - reach, center + reach)


def _unit(vector: np.ndarray) -> np.ndarray:
    """Scale a vector to length 1, unless it is zero."""
    return vector / (np.linalg.norm(vector) or 1.0)


def uncensored(values: np.ndarray, limits: Limits | None) -> np.ndarray:
    """Scatter censored cells beyond their limits, or a start would take them for a spike."""
    if limits is None:
        return values
    depth = _CENSORED_DEPTH * np.abs(np.random.default_rng(0).normal(size=values.shape))
    outward = (values >= limits.upper).astype(float) - (values <= limits.lower)
    return values + depth * outward


def _seeds(points: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator) -> np.ndarray:
    """Choose g spread-out rows by greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    legacy = np.random.RandomState(rng.integers(2**31))  # its stream never changes
    rows = [legacy.choice(len(points), p=weights / weights.sum())]
    nearest = cdist(points[rows], points, "sqeuclidean")[0]
    n_trials = 2 + int(np.log(g))  # as in scikit-learn
    for _ in range(g - 1):
        mass = np.cumsum(weights * nearest)
        tried = np.searchsorted(mass, legacy.uniform(size=n_trials) * mass[-1])
        distances = np.minimum(nearest, cdist(points[tried], points, "sqeuclidean"))
        best = (distances @ weights).argmin()
        rows.append(tried[best])
        nearest = distances[best]
    return points[rows]


def kmeans_labels(
    values: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator
) -> np.ndarray:
    """Cluster rows by k-means on columns of unit variance, as the papers do."""
    if g == 1:
        return np.zeros(len(values), int)
    points = _filled(values, np.zeros(1), _CLIP)
    points -= np.average(points, axis=0, weights=weights)
    sd = np.sqrt(np.average(points**2, axis=0, weights=weights))
    points /= np.where(sd > 0, sd, 1)
    # Not scikit-learn's KMeans, whose set-up takes most of a small fit's time.
    centers = _seeds(points, weights, g, rng)
    weighted = np.ascontiguousarray(points.T * weights)
    for _ in range(_KMEANS_STEPS):
        old = centers
        labels, _ = vq(points, centers, check_finite=False)
        sizes = np.bincount(labels, weights, g)[:, None]
        sums = np.array([np.bincount(labels, column, g) for column in weighted]).T
        centers = np.divide(sums, sizes, out=old.copy(), where=sizes > 0)
        if np.sum((centers - old) ** 2) <= _KMEANS_TOLERANCE:
            break
    labels, _ = vq(points, centers, check_finite=False)
    return labels.astype(int)


def random_labels(
    values: np.ndarray, weights: np.ndarray, g: int, rng: np.random.Generator
) -> np.ndarray:
    """Give each row to the nearest of g spread-out random rows, with columns weighted at random."""
    points = _filled(values, np.zeros(1), _CLIP) * rng.exponential(size=values.shape[1])
    seeds = _seeds(points, weights, g, rng)
    distances = (seeds**2).sum(1) - 2 * points @ seeds.T  # squared, less the row's own square
    return distances.argmin(1)


class Cluster:
    """The moments of one cluster's rows, with outliers pulled in.

    If the rows have a context, `effects` is one component that holds what the context does to them.
    """

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        floor: float,
        effects: Conditional | None = None,
    ) -> None:
        self.effects = effects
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
        self.scatter += np.diag(rare.astype(float))
        padding = _SMALL_CLUSTER_VARIANCE if len(values) <= p + 1 else floor
        self.covariance = self.scatter + padding * np.eye(p)

    def _with(self, scatter: np.ndarray, covariance: np.ndarray) -> "Cluster":
        other = copy.copy(self)
        other.__dict__.pop("_roots", None)  # cached from the old covariance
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
    def _roots(self) -> _Roots:
        variances, axes = np.linalg.eigh(self.covariance)
        deviations = np.sqrt(np.maximum(variances, self._floor))
        return _Roots(root=axes * deviations @ axes.T, whitener=axes / deviations @ axes.T)

    @property
    def whitened(self) -> np.ndarray:
        """The rows about their mean, in units in which they are round."""
        return self._residuals @ self._roots.whitener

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
        p = len(sd)
        rank = np.empty(p, int)
        rank[np.argsort(-np.abs(skewness))] = np.arange(p)
        column = np.minimum(rank, q - 1)
        directions = signed[:, None] * (column[:, None] == np.arange(q))
        n_spare = max(0, q - p)
        directions[:, p:] = _SPARE_SKEW * signed[:, None] / np.arange(1, n_spare + 1)
        return directions

    def principal_skew(self, q: int) -> np.ndarray:
        """Return the q directions in which the rows are most skewed, by power iteration."""
        rest = self.whitened  # less its parts along the directions found
        found = []
        for _ in range(q):
            direction = _unit(self._shares * (rest * rest).sum(1) @ rest)
            for _ in range(_POWER_STEPS):
                direction = _unit(self._shares * (rest @ direction) ** 2 @ rest)
            found.append(direction)
            rest = rest - np.outer(rest @ direction, direction)
        return self._roots.root @ np.reshape(found, (q, len(self.mean))).T

    def random_skew(self, family: str, q: int, rng: np.random.Generator) -> np.ndarray:
        """Return random skewing directions, which tend to be those in which the rows are skewed."""
        p = len(self.mean)
        if family == "unrestricted":
            flipped = rng.random(p) < _FLIPPED_SHARE
            return self.axis_skew(family, q) * np.where(flipped, -1, 1)
        root, whitener = self._roots
        tries = rng.choice([1, _ROTATIONS])  # with one try, the rows have no say
        rotations = np.linalg.qr(rng.normal(size=(tries, max(p, q), q))).Q[:, :p]
        skewness = np.array([self._skewness(whitener @ each) for each in rotations])
        best = np.abs(skewness).sum(1).argmax()
        signs = np.copysign(1, skewness[best]) if tries > 1 else rng.choice([-1, 1], q)
        return root @ rotations[best] * signs

    def component(self, directions: np.ndarray, a: float) -> Component:
        """Return mu, Sigma and Delta with this cluster's mean and, if possible, its covariance."""
        root, whitener = self._roots
        delta = directions * np.sqrt((1 - a) / _HALF_NORMAL_VARIANCE)
        # Sigma takes the share of the variance that Delta leaves along each axis.
        whitened = whitener @ delta
        skew_shares, axes = np.linalg.eigh(_HALF_NORMAL_VARIANCE * whitened @ whitened.T)
        factor = root @ axes * np.sqrt(np.maximum(1 - skew_shares, _LEAST_SYMMETRIC))
        mu = self.mean - HALF_NORMAL_MEAN * delta.sum(1)
        return Component(mu=mu, scale=factor @ factor.T, delta=delta)


def _allowed_nu(objective: Objective, nu: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the nearest nu that the model allows: fixed, or within its range and perhaps tied."""
    structure = objective.structure
    if not structure.fits_nu:
        return np.full(len(nu), structure.nu)
    lowest, highest = objective.blocks.tails.limits
    # A prior's density vanishes at the lowest nu, so a start keeps clear of it.
    raised = lowest if objective.prior is None else 2 * lowest
    nu = np.minimum(np.where(nu < lowest, raised, nu), highest)
    if structure.nu == "tied" and np.ptp(nu) > 0:
        return np.full(len(nu), 1 / np.average(1 / nu, weights=weights))
    return nu


def _with_allowed_effects(at: Parameters, design: Design) -> Conditional:
    if not isinstance(at, Conditional):
        return Conditional.without_effects(at, design)
    coef = at.coef * (design.slopes != "none")
    if design.slopes == "shared":
        coef = np.average(coef, axis=0, weights=at.shares, keepdims=True).repeat(len(coef), 0)
    weights = at.weights if design.weight_slopes or not at.weight_coef.any() else at.shares
    return replace(
        at,
        weights=weights / weights.sum(),
        coef=coef,
        weight_coef=(at.weight_coef - at.weight_coef.mean(0)) * design.weight_slopes,
        group_shares=np.maximum(at.group_shares / at.group_shares.sum(), _LEAST_WEIGHT),
    )


def conform(objective: Objective, parameters: Parameters) -> Parameters:
    """Return the nearest parameters that the model allows."""
    weights = np.maximum(parameters.weights / parameters.weights.sum(), _LEAST_WEIGHT)
    mask = objective.structure.delta_mask
    allowed = replace(
        parameters,
        delta=parameters.delta if mask.all() else parameters.delta * mask,
        weights=weights / weights.sum(),
        scale=objective.blocks.scales.constrain(parameters.scale, weights),
        nu=_allowed_nu(objective, parameters.nu, weights),
    )
    if (design := objective.structure.design) is not None:
        allowed = _with_allowed_effects(allowed, design)
    if objective.held is None:
        return allowed
    return allowed.holding(objective.held, objective.structure.free)


def start_value(objective: Objective, start: Parameters) -> float:
    """Return the objective at a start, under the prior that suits the start."""
    return objective.adapted(start).evaluate(start).value


def _stack(clusters: list[Cluster], components: list[Component], nu: np.ndarray) -> Parameters:
    """Return the components as a mixture, in which each has its cluster's share of the rows."""
    sizes = np.array([cluster.size for cluster in clusters])
    start = Parameters(
        weights=sizes / sizes.sum(),
        mu=np.array([component.mu for component in components]),
        scale=np.array([component.scale for component in components]),
        delta=np.array([component.delta for component in components]),
        nu=nu,
    )
    effects = [cluster.effects for cluster in clusters if cluster.effects is not None]
    if not effects:
        return start
    inherited = effects[0].join(*effects[1:])
    inherited = inherited.scaled_by(start.weights / inherited.shares)
    return replace(inherited, mu=start.mu, scale=start.scale, delta=start.delta, nu=nu)


def _assemble(
    objective: Objective, clusters: list[Cluster], components: list[Component], nu: np.ndarray
) -> Parameters:
    """Return the components as a start that the model allows."""
    start = _stack(clusters, components, nu)
    sizes = np.maximum(start.weights, _LEAST_START_WEIGHT * start.weights.sum())
    return conform(objective, replace(start, weights=sizes))


def moment_start(
    objective: Objective,
    clusters: list[Cluster],
    nu: np.ndarray,
    grid: tuple[float, ...] = LIN_GRID,
) -> Parameters:
    """Return Lin's (2010) start, with the best a on the grid."""
    structure = objective.structure
    directions = [cluster.axis_skew(structure.family, structure.q) for cluster in clusters]

    def start_with(a: float) -> Parameters:
        components = [c.component(d, a) for c, d in zip(clusters, directions, strict=True)]
        return _assemble(objective, clusters, components, nu)

    if structure.q == 0 or len(grid) == 1:  # there is nothing to choose
        return start_with(grid[0])
    return max(map(start_with, grid), key=partial(start_value, objective))


def skewed_components(clusters: list[Cluster], q: int, nu: float) -> Parameters:
    """Return the clusters' means, covariances and directions of skew, as a mixture."""
    components = [cluster.component(cluster.principal_skew(q), _MIDDLE_A) for cluster in clusters]
    return _stack(clusters, components, np.full(len(clusters), nu))


def random_start(
    objective: Objective, clusters: list[Cluster], nu: np.ndarray, rng: np.random.Generator
) -> Parameters:
    """Return a start with the clusters' means and covariances, and random skewness."""
    structure = objective.structure
    components = []
    for cluster in clusters:
        directions = cluster.random_skew(structure.family, structure.q, rng)
        components.append(cluster.component(directions, a=rng.choice(LIN_GRID[1:])))
    return _assemble(objective, clusters, components, nu)


def pad_delta(parameters: Parameters, q: int) -> Parameters:
    """Write a nested family's parameters with q columns of Delta; the density is unchanged."""
    missing = q - parameters.delta.shape[-1]
    return replace(parameters, delta=np.pad(parameters.delta, [(0, 0), (0, 0), (0, missing)]))


def loosen(
    objective: Objective, parameters: Parameters, clusters: list[Cluster], rng: np.random.Generator
) -> Parameters:
    """Move a nested family's fit off its boundaries and off Delta = 0, which EM cannot leave."""
    structure = objective.structure
    wide = pad_delta(parameters, structure.q)
    directions = np.array([c.random_skew(structure.family, structure.q, rng) for c in clusters])
    in_use = wide.delta.any(1, keepdims=True)
    delta = np.where(in_use, wide.delta, _NEW_SKEW * directions)
    loose = replace(
        wide,
        mu=wide.center - HALF_NORMAL_MEAN * delta.sum(-1),
        scale=wide.scale + _LEAST_SYMMETRIC * _HALF_NORMAL_VARIANCE * wide.delta @ wide.delta.mT,
        delta=delta,
        nu=np.minimum(wide.nu, _LOOSE_NU),
    )
    return conform(objective, loose)


def sharpen(objective: Objective, parameters: Parameters, k: int) -> Parameters:
    """Give component k a nearly hard edge, in the direction where Delta has the most say.

    The likelihood often has one optimum with a soft edge there, and a higher one with a hard edge.
    """
    scale = parameters.scale[k]
    across = eigh(scale, parameters.omega[k])[1][:, 0]
    delta = parameters.delta[k]
    across *= np.copysign(1, across @ delta.sum(1))
    blur = scale @ across / np.sqrt(across @ scale @ across)  # one standard deviation of the edge
    mu = parameters.mu.copy()
    mu[k] -= _EDGE_RETREAT * blur
    scales = parameters.scale.copy()
    scales[k] -= (1 - _EDGE_LEFT) * np.outer(blur, blur)
    return conform(objective, replace(parameters, mu=mu, scale=scales))


def replace_component(
    objective: Objective, parameters: Parameters, other: Parameters, k: int
) -> Parameters:
    """Return `parameters` with component k taken from `other`, but for its weight."""
    numbers = np.arange(len(parameters.weights))
    mixed = parameters.join(other).reorder(np.where(numbers == k, len(numbers) + k, numbers))
    return conform(objective, replace(mixed, weights=parameters.weights))
