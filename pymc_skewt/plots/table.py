"""A table as a fit sees it, with the names of its columns and of the fit's groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import read_table
from pymc_skewt.data.units import snap_to_limits
from pymc_skewt.data.wild import set_aside
from pymc_skewt.data.workers import Workers
from pymc_skewt.mixture.base import warn_of_ignored
from pymc_skewt.plots.common import Fit, literal

Features = Sequence[int | str] | int | str | None


class FittedTable:
    """The rows of X, with wild cells missing and censored cells on their limits.

    A group is what the fit's `predict` gives: a component, a cluster or a class.
    """

    def __init__(self, fit: Fit, X: Any) -> None:
        if not isinstance(fit, Fit):
            raise TypeError(
                "fit must be a SkewTMixture, an AutoSkewTMixture or a SkewTClassifier, got "
                f"{type(fit).__name__}."
            )
        check_is_fitted(fit)
        given, names = read_table(X)
        source = InMemory(Chunk(given), Workers(1), names)
        fit._check_columns(source)
        self._fit = fit
        self._scorer = fit._scorer()
        warn_of_ignored(self._scorer.screen, source)

        self.limits = np.array(self._scorer.whole_limits)
        self._given = snap_to_limits(self._scorer.whole_limits, given)
        self.names = list(getattr(fit, "feature_names_in_", names or ()))
        self.group_of = self._scorer.group_of
        self.shares = np.bincount(self.group_of, self._scorer.parameters.weights)
        self.given_names = _given_names(fit, len(self.shares))
        noun = "cluster" if hasattr(fit, "cluster_of_") else "component"
        self.group_names = [
            f"{noun} {k}" if name is None else literal(name)
            for k, name in enumerate(self.given_names)
        ]

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self._given)

    def column(self, position: int) -> np.ndarray:
        """Return one column's cells."""
        wild = self._scorer.screen.wild
        bounds = None if wild is None else (wild[0][position], wild[1][position])
        return set_aside(bounds, self._given[:, position]).clip(*self.limits[:, position])

    def groups(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the most probable group of some rows."""
        with Workers(self._fit.n_jobs) as workers:
            source = InMemory(Chunk(self._given[rows]), workers)
            return source.rowwise(self._scorer.labels, self._scorer.chunk_rows)

    def group_numbers(self, clusters: Any) -> list[int]:
        """Return the numbers of some groups, given by name or number; by default, of all."""
        numbers = range(len(self.shares))
        if clusters is None:
            return list(numbers)
        known: dict[Any, int] = dict(zip(numbers, numbers, strict=True))
        known |= {name: k for k, name in enumerate(self.given_names) if name is not None}
        wanted = [clusters] if np.isscalar(clusters) else list(clusters)
        if not wanted or any(cluster not in known for cluster in wanted):
            raise ValueError(f"clusters must be some of {list(known)}, got {clusters!r}.")
        return sorted({known[cluster] for cluster in wanted})

    def positions(self, features: Features) -> list[int]:
        """Return the places of some columns in X; by default, of those that were fitted."""
        if features is None:
            return self._fit.fitted_columns_.tolist()
        known: dict[int | str, int] = {j: j for j in range(self._given.shape[1])}
        known |= {name: j for j, name in enumerate(self.names)}
        wanted = [features] if isinstance(features, str | int | np.integer) else list(features)
        positions = [known[feature] for feature in wanted if feature in known]
        if not wanted or len(set(positions)) != len(wanted):
            raise ValueError(
                f"features must be distinct columns out of {list(known)}, got {features!r}."
            )
        return positions

    def label(self, position: int) -> str:
        """Return a column's name as matplotlib must be given it."""
        return literal(self.names[position]) if self.names else f"column {position}"


def _given_names(fit: Fit, count: int) -> list[Any]:
    """Return each group's class or label, or None if it has none."""
    given = list(getattr(fit, "classes_", getattr(fit, "label_names_", ())))
    return given + [None] * (count - len(given))
