"""Rows in which a redundant cell, such as a total, tells of a missing one.

Each draw handles them as a fit with that draw's parameters would.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_skewt.data.labels import UNKNOWN
from pymc_skewt.data.screening import Screen
from pymc_skewt.density import Components, Limits
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.scorer import Scorer

Array = NDArray[np.float64]


@dataclass(frozen=True)
class KnownTotals:
    """Such rows of a table, with what is needed to judge them."""

    rows: NDArray[np.intp]  # their places in the table
    values: Array  # with all the table's columns
    labels: NDArray[np.int_]
    class_of: NDArray[np.int_]
    screen: Screen
    limits: Limits | None  # of the fitted columns

    @classmethod
    def find(
        cls,
        whole: Array,
        screen: Screen,
        limits: Limits | None,
        labels: NDArray | None,
        class_of: NDArray,
    ) -> "KnownTotals | None":
        """Pick those rows of a whole table, if it has any."""
        rows = np.flatnonzero(screen.stand_ins(whole).any(axis=1))
        if not len(rows):
            return None
        known = np.full(len(rows), UNKNOWN) if labels is None else labels[rows]
        return cls(rows, whole[rows], known, class_of, screen, limits)

    def probabilities(self, draw: Components, n_points: int | None) -> Array:
        """Return each row's probability of each component."""
        result = np.zeros((len(self.rows), len(self.class_of)))
        for rows, allowed, scorer in self._by_label(draw, n_points):
            result[np.ix_(rows, allowed)] = scorer.probabilities(self.values[rows])
        return result

    def completed(self, draw: Components, n_points: int | None, rng: np.random.Generator) -> Array:
        """Return the fitted columns of the rows, with each unknown cell drawn once."""
        result = np.empty(self.values.shape)
        for rows, _, scorer in self._by_label(draw, n_points):
            (result[rows],) = scorer.imputer.draws(self.values[rows], 1, False, rng)
        return self.screen.select(result)

    def _by_label(
        self, draw: Components, n_points: int | None
    ) -> Iterator[tuple[NDArray, NDArray, Scorer]]:
        """Yield the rows of each label, the components that it allows, and their mixture."""
        for label in np.unique(self.labels):
            allowed = (self.class_of == label) | (label == UNKNOWN)
            weights, *others = (array[allowed] for array in draw)
            at = Parameters(weights / weights.sum(), *others)
            scorer = Scorer(at, n_points=n_points, limits=self.limits, screen=self.screen)
            yield self.labels == label, allowed, scorer


def warn_of_unused_totals(screen: Screen, whole: Array) -> None:
    """Say that mixtures that differ by row cannot use the redundant columns' cells."""
    count = screen.stand_ins(whole).any(axis=1).sum()
    if count:
        warnings.warn(
            f"In {count} row(s), a redundant column, such as a total, is known while one of its "
            "parts is missing. With model=, covariates or groups, that cell is ignored. Where it "
            "determines the part, fill the part in yourself.",
            UserWarning,
            stacklevel=4,
        )
