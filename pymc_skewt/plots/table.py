"""A table as a fit sees it, with the names of its columns and of the fit's clusters."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import stats
from pymc_skewt.data.sources import Chunk, InMemory, Rowwise
from pymc_skewt.data.tables import read_table
from pymc_skewt.data.units import snap_to_limits
from pymc_skewt.data.wild import set_aside
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base import warn_of_ignored
from pymc_skewt.mixture.predictive import distribution_of
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.plots.common import Fit, literal

Features = Sequence[int | str] | int | str | None

# More points than this hide one another, so a fixed random subset is drawn.
MAX_POINTS = 20_000


class Names:
    """What a fit's clusters and modelled columns are called.

    A cluster is what the fit's `predict` gives: a component, a cluster or a class. A column is
    numbered among the modelled ones, and the user gives it by its name or its position in X.
    """

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit, Fit):
            raise TypeError(
                "fit must be a SkewTMixture, an AutoSkewTMixture or a SkewTClassifier, got "
                f"{type(fit).__name__}."
            )
        check_is_fitted(fit)
        self.fit = fit
        self.scorer = fit._scorer()
        self.coding = fit._coding()

        self.names = list(getattr(fit, "feature_names_in_", ()))
        self._places = list(range(fit.n_features_in_))
        if self.coding is not None:
            self._places = [self.coding.columns.index(name) for name in self.coding.modelled]

        self.cluster_of = self.scorer.group_of
        self.n_clusters = int(self.cluster_of.max()) + 1
        self.given_names = fit._given_names()
        noun = "cluster" if hasattr(fit, "cluster_of_") else "component"
        self.cluster_names = [
            f"{noun} {k}" if name is None else literal(name)
            for k, name in enumerate(self.given_names)
        ]

    def cluster_numbers(self, clusters: Any) -> list[int]:
        """Return the numbers of some clusters, given by name or number; by default, of all."""
        numbers = range(self.n_clusters)
        if clusters is None:
            return list(numbers)
        known: dict[Any, int] = dict(zip(numbers, numbers, strict=True))
        known |= {name: k for k, name in enumerate(self.given_names) if name is not None}
        wanted = [clusters] if np.isscalar(clusters) else list(clusters)
        if not wanted or any(cluster not in known for cluster in wanted):
            raise ValueError(f"clusters must be some of {list(known)}, got {clusters!r}.")
        return sorted({known[cluster] for cluster in wanted})

    def columns(self, features: Features) -> list[int]:
        """Return the numbers of some columns; by default, of those that were fitted."""
        known: dict[int | str, int] = {place: j for j, place in enumerate(self._places)}
        if features is None:
            return [known[place] for place in self.fit.fitted_columns_.tolist()]
        if self.names:
            known |= {self.names[place]: j for j, place in enumerate(self._places)}
        wanted = [features] if isinstance(features, str | int | np.integer) else list(features)
        columns = [known[feature] for feature in wanted if feature in known]
        if not wanted or len(set(columns)) != len(wanted):
            raise ValueError(
                f"features must be distinct columns out of {list(known)}, got {features!r}."
            )
        return columns

    def label(self, column: int) -> str:
        """Return a column's name as matplotlib must be given it."""
        place = self._places[column]
        return literal(self.names[place]) if self.names else f"column {place}"

    def in_all_columns(self, steps: np.ndarray) -> np.ndarray:
        """Return steps in the fitted columns, with those that they make in the redundant ones."""
        expand = self.scorer.screen.expand
        return expand(steps) - expand(np.zeros_like(steps))

    def marginal(self, at: Parameters, columns: list[int]) -> stats.Mixture:
        """Return the distribution of some columns, under these parameters of the fitted ones."""
        marginal = distribution_of(replace(self.scorer, parameters=at), None).marginal(columns)
        if not isinstance(marginal, stats.Mixture):
            raise ValueError(
                f"Of {' and '.join(map(self.label, columns))}, one is constant or follows "
                "from the other, so they have no joint density. Choose other features."
            )
        return marginal


class FittedTable(Names):
    """The rows of X, with wild cells missing and censored cells on their limits."""

    def __init__(self, fit: Fit, X: Any) -> None:
        super().__init__(fit)
        modelled, context = (X, None) if self.coding is None else self.coding.split(X)
        given, names = read_table(modelled)
        source = InMemory(Chunk(given, context=context), Workers(1), names)
        fit._check_columns(source)
        warn_of_ignored(self.scorer.screen, source)

        if self.coding is None:
            self.names = self.names or list(names or ())
        self.limits = np.array(self.scorer.whole_limits)
        self.rows = Chunk(snap_to_limits(self.scorer.whole_limits, given), context=context)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.rows.values)

    def take(self, rows: np.ndarray) -> Self:
        """Return a table of some of the rows."""
        other = copy.copy(self)
        other.rows = self.rows.take(rows)
        return other

    def shown_rows(self) -> np.ndarray:
        """Return the rows to draw as points, in the order in which to draw them."""
        n = self.n_rows
        return np.random.default_rng(0).choice(n, min(n, MAX_POINTS), replace=False)

    def cells(self, column: int) -> np.ndarray:
        """Return one column's cells."""
        wild = self.scorer.screen.wild
        bounds = None if wild is None else (wild[0][column], wild[1][column])
        return set_aside(bounds, self.rows.values[:, column]).clip(*self.limits[:, column])

    def clusters(self) -> np.ndarray:
        """Return each row's most probable cluster."""
        return self._rowwise(self.scorer.labels)

    def drawn_components(self) -> np.ndarray:
        """Draw a component for each row by its probabilities.

        A component's drawn rows follow its density. Its most probable rows would lack the tails
        that overlap another component.
        """
        probabilities = self._rowwise(replace(self.scorer, groups=None).probabilities)
        thresholds = np.random.default_rng(0).random((self.n_rows, 1))
        return (probabilities.cumsum(axis=1)[:, :-1] <= thresholds).sum(axis=1)

    def _rowwise(self, function: Rowwise) -> np.ndarray:
        with Workers(self.fit.n_jobs) as workers:
            return InMemory(self.rows, workers).rowwise(function, self.scorer.chunk_rows)
