"""Which starts a search tries. Each has its own random stream, so threads cannot reorder them."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_skewt.data.sources import InMemory
from pymc_skewt.data.units import robust_scale
from pymc_skewt.em.mstep import maximise_nu
from pymc_skewt.em.objective import Objective
from pymc_skewt.model.costs import SCREEN_POINTS
from pymc_skewt.model.likelihood import log_joint
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import FAMILIES, Structure
from pymc_skewt.search import starts
from pymc_skewt.search.options import FitOptions

Partition = list[starts.Cluster] | None  # from labels that the user gave

# With n_init="auto". On the AIS data, about one CFUST start in five finds the best optimum.
# Beyond three components, the numbers grow in proportion.
_MOST_STARTS = {"cfust": 30, "unrestricted": 10, "restricted": 18, "symmetric": 6}
# For the first start, which may be the only one. They end once so many have found nothing new.
_KMEANS_RESTARTS, _KMEANS_REPEATS = 10, 3
_KMEANS_EVERY = 4  # k-means keeps finding one partition, so most starts use random ones
_MUTANT_EVERY = 3


def most_starts(structure: Structure) -> int:
    """Return the number of starts that n_init="auto" aims at."""
    return int(_MOST_STARTS[structure.family] * max(1, structure.n_components / 3))


class Proposals:
    """Starts for an objective whose rows are in memory. `given` is a partition to start from."""

    def __init__(self, objective: Objective, options: FitOptions, given: Partition) -> None:
        source = objective.rows.source
        assert isinstance(source, InMemory) and source.rows.weights is not None
        self.objective, self._weights, self._known = (
            objective,
            source.rows.weights,
            source.rows.labels,
        )
        self._values = starts.uncensored(source.rows.values, objective.rows.limits)
        self._given, self._seed, self._nu = given, options.run.seed, options.nu_init
        self._init = options.init if isinstance(options.init, str) else "given"
        if objective.penalised and options.run.accelerate:
            self._nu = self._penalised_nu()

    def _penalised_nu(self) -> np.ndarray:
        """Take an ECME step first, so that `nu_init` cannot decide which optimum is found."""
        labels = starts.kmeans_labels(self._values, self._weights, len(self._nu), self._rng(0))
        start = starts.moment_start(
            self.objective, self._clusters(labels), self._nu, starts.LIN_GRID[:1]
        )
        nu = 1 / np.mean(1 / maximise_nu(self.objective.adapted(start), start, None).nu)
        return np.full_like(self._nu, float(f"{nu:.2g}"))

    def _rng(self, number: int) -> np.random.Generator:
        family = FAMILIES.index(self.objective.structure.family)
        return np.random.default_rng([self._seed, family, number])

    def _clusters(self, labels: np.ndarray) -> list[starts.Cluster]:
        g = self.objective.structure.n_components
        return starts.make_clusters(
            self._values, self._weights, labels, g, float(self.objective.floor)
        )

    def _anchored(self, labels: np.ndarray, nearest: bool) -> np.ndarray:
        """Number a partition's parts as known labels and held locations say.

        With `nearest`, the rows then go to the nearest of those places and the other parts.
        """
        structure, held, known = self.objective.structure, self.objective.held, self._known
        if known is None and structure.free["mu"].all():
            return labels
        g, values = structure.n_components, self._values
        anchors = np.full((g, structure.n_features), np.nan)
        for k in range(g):
            if known is not None and (known == k).any():
                anchors[k] = robust_scale(values[known == k])[0]
            elif held is not None and not structure.free["mu"][k]:
                anchors[k] = held.mu[k]
        centers = np.array([robust_scale(values[labels == k])[0] for k in range(g)])
        parts = linear_sum_assignment(np.nansum((anchors[:, None] - centers) ** 2, -1))[1]
        labels = np.argsort(parts)[labels]
        centers = np.where(np.isnan(anchors), centers[parts], anchors)
        if nearest:
            labels = np.nansum((values[:, None] - centers) ** 2, -1).argmin(1)
        return labels if known is None else np.where(known >= 0, known, labels)

    def _clusters_of(self, fit: Parameters) -> list[starts.Cluster]:
        labels = log_joint(self._values, fit, SCREEN_POINTS).argmax(1)
        return self._clusters(
            labels if self._known is None else np.where(self._known < 0, labels, self._known)
        )

    def _likeliest_clusters(self, rng: np.random.Generator) -> list[starts.Cluster]:
        """Run k-means a few times. The likelihood picks better among them than its inertia."""
        g = self.objective.structure.n_components
        found: dict[tuple[int, ...], np.ndarray] = {}
        for tried in range(1, _KMEANS_RESTARTS + 1):
            labels = starts.kmeans_labels(self._values, self._weights, g, rng)
            labels = self._anchored(labels, nearest=True)
            found.setdefault(tuple(np.sort(np.bincount(labels))), labels)
            if tried - len(found) == _KMEANS_REPEATS:
                break

        def height(clusters: list[starts.Cluster]) -> float:
            start = starts.moment_start(self.objective, clusters, self._nu, starts.LIN_GRID[:1])
            return self.objective.adapted(start).evaluate(start).value

        options = list(map(self._clusters, found.values()))
        return options[0] if len(options) == 1 else max(options, key=height)

    def _fresh(self, number: int) -> Parameters:
        rng, init = self._rng(number), self._init
        rows = self._values, self._weights, self.objective.structure.n_components
        if self._given is not None:
            clusters = self._given
        elif init == "random" or (init != "kmeans" and number % _KMEANS_EVERY):
            clusters = self._clusters(
                self._anchored(starts.random_labels(*rows, rng), number % 2 == 1)
            )
        elif number == 0:
            clusters = self._likeliest_clusters(rng)
        else:
            clusters = self._clusters(
                self._anchored(starts.kmeans_labels(*rows, rng), nearest=False)
            )
        if number == 0 and init != "random":
            return starts.moment_start(self.objective, clusters, self._nu)
        return starts.random_start(self.objective, clusters, self._nu, rng)

    def _grown(self, number: int, fit: Parameters) -> Parameters:
        clusters, rng = self._clusters_of(fit), self._rng(number)
        if fit.delta.size:
            return starts.loosen(self.objective, fit, clusters, rng)
        if number == 0:
            return starts.moment_start(self.objective, clusters, self._nu)
        return starts.random_start(self.objective, clusters, self._nu, rng)

    def _relocated(self, fit: Parameters, k: int, rng: np.random.Generator) -> list[starts.Cluster]:
        """Give component k's rows to the others, and split one of those to make a new k."""
        joint = log_joint(self._values, fit, SCREEN_POINTS)
        joint[:, k] = -np.inf
        labels = joint.argmax(1)
        rows = np.flatnonzero(labels == rng.choice(labels))
        if len(rows) > 1:
            halves = starts.kmeans_labels(self._values[rows], self._weights[rows], 2, rng)
            labels[rows[halves == 1]] = k
        return self._clusters(self._anchored(labels, nearest=False))

    def mutant(self, number: int, best: Parameters) -> Parameters:
        """Redraw one component, its skewness or its place, and keep the rest."""
        rng, g = self._rng(number), len(best.nu)
        if g > 2 and rng.random() < 0.5:
            clusters = self._relocated(best, number % g, rng)
            return starts.moment_start(self.objective, clusters, self._nu)
        clusters = self._clusters_of(best)
        host = starts.loosen(self.objective, best, clusters, rng)
        donor = starts.random_start(self.objective, clusters, self._nu, rng)
        return starts.transplant(self.objective, host, donor, number % g)

    def first(self, n_starts: int, nested: list[Parameters]) -> list[Parameters]:
        """Return the first round of starts, given the fits of nested families."""
        if self._init in FAMILIES and nested:
            return [self._grown(number, nested[0]) for number in range(n_starts)]
        grown = [self._grown(number, fit) for number, fit in enumerate(nested[: n_starts - 1])]
        return grown + [self._fresh(number) for number in range(n_starts - len(grown))]

    def hurried(self) -> Parameters:
        """Return a start that costs no E-step."""
        labels = starts.kmeans_labels(self._values, self._weights, len(self._nu), self._rng(0))
        clusters = self._given or self._clusters(self._anchored(labels, nearest=True))
        return starts.moment_start(self.objective, clusters, self._nu, starts.LIN_GRID[:1])

    def numbered(
        self, number: int, nested: list[Parameters], best: Parameters | None
    ) -> Parameters:
        """Return one start of an endless series, given the best fits of the starts before it."""
        if self._init in FAMILIES and nested:
            return self._grown(number, nested[0])
        if best is not None and self.mutants_among(number) > self.mutants_among(number - 1):
            return self.mutant(number, best)
        rank = number - self.mutants_among(number)  # among the starts that are not mutants
        if rank <= len(nested):
            return self._grown(rank - 1, nested[rank - 1])
        return self._fresh(rank - len(nested))

    def mutants_among(self, n_starts: int) -> int:
        """Return how many of the starts to hold back for `mutant`."""
        return (
            n_starts // _MUTANT_EVERY if self._init == "auto" and self.objective.structure.q else 0
        )

    def from_parameters(self, objective: Objective, given: Parameters) -> Parameters:
        """Return given parameters as a start for `objective`, filling Delta's empty columns."""
        start = starts.conform(objective, given)
        if start.delta[objective.structure.free["delta"]].any(1).all():
            return start
        return starts.loosen(objective, start, self._clusters_of(start), self._rng(0))
