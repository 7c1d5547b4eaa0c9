"""Turn columns of numbers, text or categories into the numbers that a model is conditioned on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

_LISTED = 5  # values in a message
# A smaller eigenvalue of the covariates' correlations is rounding, if need be that of a float32.
_COLLINEAR_BELOW = 1e-12
_CONSTANT_BELOW = 1e-14  # a spread, as a share of the mean


def listed(values: Any) -> str:
    """Quote the first few of some values."""
    values = list(values)
    more = f" and {len(values) - _LISTED} more" if len(values) > _LISTED else ""
    return ", ".join(map(repr, values[:_LISTED])) + more


@dataclass(frozen=True)
class Variable:
    """One column. It holds numbers, or else one of `levels`."""

    name: str
    levels: np.ndarray | None = None  # of objects

    @property
    def term_names(self) -> list[str]:
        """Its own name, or one for the indicator of each level but the first."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def _refuse_gaps(self, missing: np.ndarray, kind: str = "missing") -> None:
        if missing.any():
            raise ValueError(
                f"X's column {self.name!r} is {kind} in {missing.sum()} row(s), first in row "
                f"{missing.argmax()}. A column that is conditioned on must be known: fill those "
                "cells, drop the rows, or leave the column to be modelled, which allows gaps."
            )

    def codes(self, cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
        """Return each cell's place among the levels, or -1, and the values that have none."""
        numbers, values = pd.factorize(cells)
        self._refuse_gaps(numbers < 0)
        values = pd.Index(np.asarray(values.astype(object)), object)
        places = pd.Index(self.levels, object).get_indexer(values)
        return places[numbers], values[places < 0].tolist()

    def terms(self, cells: pd.Series) -> np.ndarray:
        """Return the cells as a column of numbers, or as indicators."""
        if self.levels is not None:
            codes, unseen = self.codes(cells)
            if unseen:
                raise ValueError(
                    f"X's column {self.name!r} holds {listed(unseen)}, which the fit never saw. It "
                    f"knows {listed(self.levels)}. Recode or drop those rows, or fit them too."
                )
            return codes[:, None] == np.arange(1, len(self.levels))
        self._refuse_gaps(cells.isna().to_numpy())
        if len(cells) and not holds_numbers(cells):
            raise ValueError(
                f"X's column {self.name!r} held numbers in the fit, but now holds "
                f"{cells.iloc[0]!r}. Convert it with pandas.to_numeric."
            )
        numbers = np.asarray(cells, float)
        self._refuse_gaps(np.isinf(numbers), "infinite")
        return numbers[:, None]


def holds_numbers(cells: pd.Series) -> bool:
    """Tell whether cells are real numbers or booleans, whatever they are stored as."""
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
    return pd.api.types.infer_dtype(cells) in kinds


@dataclass(frozen=True)
class Terms:
    """Some variables as k covariates, which are ``(terms - center) @ whitener``."""

    variables: tuple[Variable, ...]
    center: np.ndarray  # (k,)
    whitener: np.ndarray  # (k, k)

    @classmethod
    def as_given(cls, variables: list[Variable]) -> "Terms":
        """Return covariates in the user's own units."""
        k = sum(len(variable.term_names) for variable in variables)
        return cls(tuple(variables), center=np.zeros(k), whitener=np.eye(k))

    @property
    def names(self) -> list[str]:
        """The names of the k terms."""
        return [name for variable in self.variables for name in variable.term_names]

    def encode(self, columns: Mapping[str, pd.Series], n_rows: int) -> np.ndarray:
        """Return the covariates, (n, k)."""
        parts = [variable.terms(columns[variable.name]) for variable in self.variables]
        terms = np.hstack([np.empty((n_rows, 0)), *parts])
        terms -= self.center
        return terms @ self.whitener

    def whitened(self, mean: np.ndarray, covariance: np.ndarray, argument: str) -> "Terms":
        """Return covariates with no mean, unit or correlation. Refuse those that cannot be."""
        names = np.array(self.names, object)
        sd = np.sqrt(covariance.diagonal())
        if (constant := sd <= _CONSTANT_BELOW * np.abs(mean)).any():
            raise ValueError(
                f"{argument} has {listed(names[constant])}, which is constant in the rows that "
                "count, so its effect cannot be told from the intercept. Drop it."
            )
        variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        if len(variances) and variances[0] < _COLLINEAR_BELOW:
            involved = np.abs(axes[:, 0]) > np.sqrt(_COLLINEAR_BELOW) * 1e3
            raise ValueError(
                f"{argument} has {listed(names[involved])}, which are collinear, so their effects "
                "cannot be told apart. Drop one of them."
            )
        return replace(self, center=mean, whitener=axes / np.sqrt(variances) @ axes.T / sd[:, None])
