"""Which starts a search tries. Each has its own random stream, so threads cannot reorder them."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_skewt.data.sources import InMemory
from pymc_skewt.data.units import robust_scale
from pymc_skewt.em.mstep import maximise_nu
from pymc_skewt.em.objective import Objective
from pymc_skewt.model.costs import COARSE_POINTS
from pymc_skewt.model.likelihood import log_joint
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import FAMILIES, Structure
from pymc_skewt.search import starts
from pymc_skewt.search.named.options import FitOptions
from pymc_skewt.search.rows import StartRows

Partition = list[starts.Cluster] | None  # from labels that the user gave

# With n_init="auto". On the AIS data, about one CFUST start in five finds the best optimum.
_USUAL_STARTS = {"cfust": 30, "unrestricted": 10, "restricted": 18, "symmetric": 6}
_FEW_COMPONENTS = 3  # beyond these, the numbers of starts grow in proportion
_KMEANS_RESTARTS = 10  # for the first start, which may be the only one
_KMEANS_REPEATS = 3  # the restarts end once so many have found nothing new
_KMEANS_EVERY = 4  # k-means keeps finding one partition, so most starts use random ones
_UNSHIFTED_EVERY = 2  # groups that differ in their shares have other means, and no shifts
_VARIANT_EVERY = 2  # one start in so many is the best fit so far, with one component redrawn
_RELOCATED_SHARE = 0.5  # of the other variants: these move the component; the rest reshape it


def usual_starts(structure: Structure) -> int:
    """Return the number of starts that n_init="auto" aims at."""
    return int(_USUAL_STARTS[structure.family] * max(1, structure.n_components / _FEW_COMPONENTS))


def _squared_distances(rows: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Return the distance from each row to each centre, over the cells that both have."""
    return np.nansum((rows[:, None] - centers) ** 2, axis=-1)


class Proposals:
    """Starts for an objective whose rows are in memory. `given` is a partition to start from.

    A start is *fresh*, from a partition of the rows; *grown* from the fit of a nested family; or a
    *variant* of the best fit so far.
    """

    def __init__(self, objective: Objective, options: FitOptions, given: Partition) -> None:
        source = objective.rows.source
        assert isinstance(source, InMemory) and source.rows.weights is not None
        self.objective = objective
        self._g = objective.structure.n_components
        self._rows = StartRows.of(source.rows, objective.rows.limits, objective.structure.design)
        self._unshifted = self._rows
        if objective.blocks.groups is not None:
            self._rows = self._rows.aligned()
        self._values = self._rows.residuals
        self._weights = source.rows.weights
        self._known = source.rows.labels
        self._given = given
        self._seed = options.run.seed
        self._init = options.init if isinstance(options.init, str) else "given"
        self._nu = options.nu_init
        self._sharpened: tuple[Parameters | None, int] = None, 0  # a fit, and how many of its edges
        if objective.penalised and options.run.accelerate:
            self._nu = self._penalised_nu()

    def first(self, nested: list[Parameters]) -> Parameters:
        """Return the first start, given the fits of nested families."""
        return self.grown(0, nested[0]) if self._init in FAMILIES and nested else self._fresh(0)

    def numbered(
        self, number: int, nested: list[Parameters], best: Parameters | None
    ) -> Parameters:
        """Return one start of an endless series, given the best fits of the starts before it."""
        if self._init in FAMILIES and nested:
            return self.grown(number, nested[0])
        variant_is_due = self._variants_among(number) > self._variants_among(number - 1)
        if variant_is_due and best is not None:
            return self._variant(number, best)
        rank = number - self._variants_among(number)  # among the starts that are not variants
        if rank <= len(nested):
            return self.grown(rank - 1, nested[rank - 1])
        return self._fresh(rank - len(nested))

    def _variants_among(self, n_starts: int) -> int:
        """Return how many of so many starts are variants."""
        if self._init != "auto" or self.objective.structure.q == 0:
            return 0
        return n_starts // _VARIANT_EVERY

    def _variant(self, number: int, best: Parameters) -> Parameters:
        """Change one component's edge, skewness or place, and keep the rest."""
        rng = self._rng(number)
        turn, hard_edge_is_due = divmod(self._variants_among(number) - 1, 2)
        if self._sharpened[0] is not best:
            self._sharpened = best, 0
        if hard_edge_is_due and (k := self._sharpened[1]) < self._g:
            self._sharpened = best, k + 1
            return starts.sharpen(self.objective, best, k)
        k = (turn + hard_edge_is_due) % self._g
        if self._g > 2 and rng.random() < _RELOCATED_SHARE:
            clusters = self._relocated(best, k, rng)
            return starts.moment_start(self.objective, clusters, self._nu)
        clusters = self._clusters_of(best)
        kept = starts.loosen(self.objective, best, clusters, rng)
        redrawn = starts.random_start(self.objective, clusters, self._nu, rng)
        return starts.replace_component(self.objective, kept, redrawn, k)

    def hurried(self) -> Parameters:
        """Return a start that costs no E-step."""
        if self._given is not None:
            return self._quick_start(self._given)
        labels = self._anchored(self._kmeans(self._rng(0)), reassign=True)
        return self._quick_start(self._clusters(labels))

    def from_parameters(self, objective: Objective, given: Parameters) -> Parameters:
        """Return given parameters as a start for `objective`, filling Delta's empty columns."""
        start = starts.conform(objective, given)
        columns_in_use = start.delta[objective.structure.free["delta"]].any(1)
        if columns_in_use.all():
            return start
        return starts.loosen(objective, start, self._clusters_of(start), self._rng(0))

    def _fresh(self, number: int) -> Parameters:
        """Return a start from a partition: Lin's for the first, and then with random skewness."""
        rng = self._rng(number)
        clusters = self._fresh_clusters(number, rng)
        if number == 0 and self._init != "random":
            return starts.moment_start(self.objective, clusters, self._nu)
        return starts.random_start(self.objective, clusters, self._nu, rng)

    def grown(self, number: int, fit: Parameters) -> Parameters:
        """Return a start from the fit of a nested family."""
        rng = self._rng(number)
        clusters = self._clusters_of(fit)
        if fit.delta.size:
            return starts.loosen(self.objective, fit, clusters, rng)
        if number == 0:
            return starts.moment_start(self.objective, clusters, self._nu)
        return starts.random_start(self.objective, clusters, self._nu, rng)

    def _quick_start(self, clusters: list[starts.Cluster]) -> Parameters:
        """Return Lin's start, without a search for his a."""
        return starts.moment_start(self.objective, clusters, self._nu, starts.LIN_GRID[:1])

    def _penalised_nu(self) -> np.ndarray:
        """Take an ECME step first, so that `nu_init` cannot decide which optimum is found."""
        start = self._quick_start(self._clusters(self._kmeans(self._rng(0))))
        fitted = maximise_nu(self.objective.adapted(start), start).nu
        harmonic_mean = 1 / np.mean(1 / fitted)
        rounded = float(f"{harmonic_mean:.2g}")  # its later digits still depend on `nu_init`
        return np.full_like(self._nu, rounded)

    def _rng(self, number: int) -> np.random.Generator:
        family = FAMILIES.index(self.objective.structure.family)
        return np.random.default_rng([self._seed, family, number])

    def _kmeans(self, rng: np.random.Generator) -> np.ndarray:
        return starts.kmeans_labels(self._values, self._weights, self._g, rng)

    def _clusters(self, labels: np.ndarray, rows: StartRows | None = None) -> list[starts.Cluster]:
        members = [labels == k for k in range(self._g)]
        floor = float(self.objective.floor)
        return (rows or self._rows).clusters(members, floor, self.objective.structure.slopes)

    def _log_joint(self, fit: Parameters) -> np.ndarray:
        rows = self._unshifted
        return log_joint(rows.values, fit, COARSE_POINTS, context=rows.context)

    def _clusters_of(self, fit: Parameters) -> list[starts.Cluster]:
        labels = self._with_known(self._log_joint(fit).argmax(1))
        return self._clusters(labels, self._rows.under(fit, labels))

    def _random_clusters(self, number: int, rng: np.random.Generator) -> list[starts.Cluster]:
        """Return a random partition. With covariates, it may part the rows by their slopes."""
        rows = self._unshifted if number % _UNSHIFTED_EVERY == 1 else self._rows
        points = rows.residuals
        if rows.covariates.size:
            covariate = rows.covariates[:, [rng.integers(rows.covariates.shape[1])]]
            views = points, points * np.sign(covariate), np.c_[rows.values, covariate]
            points = views[rng.integers(len(views))]
        labels = starts.random_labels(points, self._weights, self._g, rng)
        return self._clusters(self._anchored(labels, reassign=number % 2 == 1), rows)

    def _fresh_clusters(self, number: int, rng: np.random.Generator) -> list[starts.Cluster]:
        """Return the user's partition, a random one, or one from k-means."""
        if self._given is not None:
            return self._given
        kmeans_is_due = self._init != "random" and number % _KMEANS_EVERY == 0
        if not (self._init == "kmeans" or kmeans_is_due):
            return self._random_clusters(number, rng)
        if number == 0:
            return self._likeliest_clusters(rng)
        return self._clusters(self._anchored(self._kmeans(rng), reassign=False))

    def _likeliest_clusters(self, rng: np.random.Generator) -> list[starts.Cluster]:
        """Run k-means a few times. The likelihood picks better among them than its inertia."""
        by_sizes: dict[tuple[int, ...], np.ndarray] = {}  # equal sizes pass for the same partition
        for tried in range(1, _KMEANS_RESTARTS + 1):
            labels = self._anchored(self._kmeans(rng), reassign=True)
            by_sizes.setdefault(tuple(np.sort(np.bincount(labels))), labels)
            if tried - len(by_sizes) == _KMEANS_REPEATS:
                break

        def value(clusters: list[starts.Cluster]) -> float:
            return starts.start_value(self.objective, self._quick_start(clusters))

        partitions = [self._clusters(labels) for labels in by_sizes.values()]
        return partitions[0] if len(partitions) == 1 else max(partitions, key=value)

    def _relocated(self, fit: Parameters, k: int, rng: np.random.Generator) -> list[starts.Cluster]:
        """Give component k's rows to the others, and split one of those to make a new k."""
        joint = self._log_joint(fit)
        joint[:, k] = -np.inf
        labels = joint.argmax(1)
        to_split = rng.choice(labels)  # in proportion to its size
        rows = np.flatnonzero(labels == to_split)
        if len(rows) > 1:
            halves = starts.kmeans_labels(self._values[rows], self._weights[rows], 2, rng)
            labels[rows[halves == 1]] = k
        return self._clusters(self._anchored(labels, reassign=False))

    def _with_known(self, labels: np.ndarray) -> np.ndarray:
        """Overrule these labels where the user gave one."""
        if self._known is None:
            return labels
        return np.where(self._known >= 0, self._known, labels)

    def _median(self, rows: np.ndarray) -> np.ndarray:
        median, _ = robust_scale(self._values[rows])
        return median

    def _anchors(self) -> np.ndarray:
        """Return where labelled rows or a held mu put each component, or else NaN."""
        structure = self.objective.structure
        held = self.objective.held
        anchors = np.full((self._g, structure.n_features), np.nan)
        for k in range(self._g):
            if self._known is not None and (self._known == k).any():
                anchors[k] = self._median(self._known == k)
            elif held is not None and not structure.free["mu"][k]:
                anchors[k] = held.mu[k]
        return anchors

    def _anchored(self, labels: np.ndarray, reassign: bool) -> np.ndarray:
        """Number a partition's parts as known labels and held locations say.

        With `reassign`, the rows then go to the nearest of those places and the other parts.
        """
        if self._known is None and self.objective.structure.free["mu"].all():
            return labels
        anchors = self._anchors()
        centers = np.array([self._median(labels == k) for k in range(self._g)])
        _, part_of_component = linear_sum_assignment(_squared_distances(anchors, centers))
        if reassign:
            centers = np.where(np.isnan(anchors), centers[part_of_component], anchors)
            labels = _squared_distances(self._values, centers).argmin(1)
        else:
            labels = np.argsort(part_of_component)[labels]
        return self._with_known(labels)
