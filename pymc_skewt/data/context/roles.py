"""Find the columns that a user has named as context, and learn how to code them."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_skewt.data.containers import has_columns, is_annotated, is_lazy
from pymc_skewt.data.context.coding import Coding, obs_of, positional_names
from pymc_skewt.data.context.variables import Terms, Variable, holds_numbers, listed
from pymc_skewt.data.sources import Chunk, Source
from pymc_skewt.data.survey import PASS_ROWS, check_any_row
from pymc_skewt.data.tables import as_frame, column_name, column_names

# With more levels for each row than this, a column names rows, not kinds of row.
_MOST_LEVELS_A_ROW = 0.5
_MOST_GROUPS_A_ROW = 0.9
_MOST_LEVELS = 200  # of a covariate: each is a column of indicators, with slopes of its own


class Roles(NamedTuple):
    """An estimator's arguments of these names."""

    covariates: Any = None
    weight_covariates: Any = None
    groups: Any = None

    @classmethod
    def of(cls, coding: Coding) -> "Roles":
        """Return the names of the columns that have each role."""
        return cls(
            covariates=[each.name for each in coding.covariates.variables] or None,
            weight_covariates=[each.name for each in coding.weight_covariates.variables] or None,
            groups=coding.groups and coding.groups.name,
        )


class _Columns:
    """A table's columns that may be context, in memory or on Dask."""

    def __init__(self, X: Any) -> None:
        self._X = X
        if is_annotated(X):
            self._frame = obs_of(X)
            self.names: tuple[str, ...] | None = tuple(self._frame.columns)
        elif not is_lazy(X):
            self._frame, self.names = as_frame(X)
        elif has_columns(X):
            self._frame, self.names = X, as_frame(pd.DataFrame(columns=X.columns))[1]
        else:
            self._frame, self.names = as_frame(np.empty((0, *X.shape[1:]), X.dtype))
        self.all = self.names or positional_names(len(self._frame.columns))

    def find(self, argument: str, key: Any) -> str:
        """Return the name of the column that a user has given by name or position."""
        if self.names is not None and column_name(key) in self.names:
            return column_name(key)
        is_position = isinstance(key, Integral) and not isinstance(key, bool)
        if is_position and not is_annotated(self._X) and -len(self.all) <= key < len(self.all):
            return self.all[key]
        if is_annotated(self._X):
            known = f"X's obs has {listed(self.all) or 'no columns'}"
        elif self.names is None:
            known = f"X's columns have no names, so give positions from 0 to {len(self.all) - 1}"
        else:
            known = f"X has {listed(self.all)}"
        raise ValueError(f"{argument} names {key!r:.60}, which is not a column: {known}.")

    def _cells(self, name: str) -> Any:
        position = self.all.index(name)
        if is_lazy(self._X) and not has_columns(self._X):
            return self._X[:, position]
        return self._frame[self._frame.columns[position]]

    def holds_numbers(self, name: str) -> bool:
        cells = self._cells(name)
        if getattr(cells.dtype, "kind", None) in ("m", "M", "c"):
            raise ValueError(
                f"X's column {name!r} holds {cells.dtype} values, which cannot be covariates. "
                "Convert them to real numbers, such as days since the first date."
            )
        if is_lazy(cells):
            return pd.api.types.is_numeric_dtype(cells.dtype)
        return holds_numbers(cells)

    def levels(self, name: str) -> tuple[np.ndarray, int]:
        """Return a column's distinct values in order, and its number of rows."""
        cells = self._cells(name)
        if not is_lazy(cells):
            distinct, n_rows = cells.drop_duplicates(), len(cells)
        elif has_columns(self._X):
            distinct, n_rows = cells.drop_duplicates().compute(), len(cells)
        else:
            import dask.array as da

            distinct, n_rows = pd.Series(da.unique(cells).compute()), int(da.ones_like(cells).sum())
        distinct = distinct.dropna()
        try:
            distinct = distinct.sort_values()
        except TypeError:  # numbers beside text
            distinct = distinct.sort_values(key=lambda values: values.map(str))
        return np.fromiter(distinct.astype(object), object), n_rows


def _names_in(argument: str, given: Any, columns: _Columns) -> list[str]:
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if isinstance(given, pd.Series) or getattr(given, "ndim", 0) > 1:
        raise ValueError(f"{argument} must name columns of X, not hold values. Add those to X.")
    names = [columns.find(argument, key) for key in (given if several else [given])]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{argument} names {repeated[0]!r} twice. Name each column once.")
    return names


def _covariate(name: str, columns: _Columns) -> Variable:
    if columns.holds_numbers(name):
        return Variable(name)
    levels, n_rows = columns.levels(name)
    if len(levels) > min(_MOST_LEVELS, max(2, _MOST_LEVELS_A_ROW * n_rows)):
        raise ValueError(
            f"X's column {name!r} has {len(levels):,} different values in {n_rows:,} rows "
            f"({listed(levels[:3])} ...), too many to give each its own effect. Drop it if it "
            "names rows, convert it if it holds numbers, or give it as groups= if it names samples."
        )
    if len(levels) == 1:
        raise ValueError(f"X's column {name!r} is constant (always {levels[0]!r}). Drop it.")
    return Variable(name, levels)


def _groups(given: Any, columns: _Columns) -> Variable | None:
    names = _names_in("groups", given, columns)
    if len(names) > 1:
        raise ValueError(f"groups must name one column, got {names}. Join them into one.")
    if not names:
        return None
    levels, n_rows = columns.levels(names[0])
    if len(levels) > max(2, _MOST_GROUPS_A_ROW * n_rows):
        raise ValueError(
            f"groups names {names[0]!r}, which has {len(levels):,} different values in "
            f"{n_rows:,} rows. Name a column that says which sample each row is from."
        )
    return Variable(names[0], levels)


def learn_coding(X: Any, roles: Roles) -> Coding | None:
    """Return the coding of a table in the user's units, or None if no column is context."""
    if all(role is None or (isinstance(role, list | tuple) and not role) for role in roles):
        return None
    columns = _Columns(X)
    covariates, weight_covariates = (
        Terms.as_given([_covariate(name, columns) for name in _names_in(argument, given, columns)])
        for argument, given in zip(roles._fields[:2], roles[:2], strict=True)
    )
    whole = columns.all
    if is_annotated(X):
        whole = column_names(X.var_names) or ()
    named = is_annotated(X) or columns.names is not None
    coding = Coding(
        whole, named, whole, covariates, weight_covariates, _groups(roles.groups, columns)
    )
    if is_annotated(X):
        return coding
    modelled = tuple(name for name in whole if name not in coding.given)
    if not modelled:
        raise ValueError(
            "Every column of X is a covariate or the groups, so none is left to model. Pass the "
            "responses in X too."
        )
    return replace(coding, modelled=modelled)


def with_groups_of(X: Any, coding: Coding) -> Coding:
    """Return the coding that knows only those of a table's groups that this one does not."""
    assert coding.groups is not None
    columns = _Columns(X)
    by_position = not is_annotated(X) and (columns.names is None or not coding.named)
    key = coding.columns.index(coding.groups.name) if by_position else coding.groups.name
    levels, _ = columns.levels(columns.find("groups", key))
    known = pd.Index(coding.group_names, object).get_indexer(pd.Index(levels, object)) >= 0
    return replace(coding.with_groups(levels[~known]), expects_unknown_groups=True)


def _moments(chunk: Chunk) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the weight, the mean and the scatter of a chunk's covariates of both kinds."""
    assert chunk.context is not None
    terms = np.hstack(chunk.context[:2])
    weights = chunk.counted
    mean = terms[weights.argmax()]  # any row that counts: a constant then has no rounding error
    mean = mean + weights @ (terms - mean) / (weights.sum() or 1.0)
    return weights.sum(), mean, (terms - mean).T * weights @ (terms - mean)


def whitened(coding: Coding, source: Source) -> Coding:
    """Return the coding whose covariates are white over a source that was read with this one."""
    parts = zip(*source.map(_moments, PASS_ROWS), strict=True)
    sizes, means, scatters = (np.array(part) for part in parts)
    check_any_row(int(np.count_nonzero(sizes)))
    mean = np.average(means, axis=0, weights=sizes)
    covariance = (scatters.sum(0) + (means - mean).T * sizes @ (means - mean)) / sizes.sum()
    k = len(coding.covariates.center)
    return replace(
        coding,
        covariates=coding.covariates.whitened(mean[:k], covariance[:k, :k], "covariates"),
        weight_covariates=coding.weight_covariates.whitened(
            mean[k:], covariance[k:, k:], "weight_covariates"
        ),
    )
