"""Divide a table into the columns that are modelled and the context of its rows."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_skewt.data.containers import is_annotated, is_polars
from pymc_skewt.data.context.variables import Terms, Variable, listed
from pymc_skewt.data.sources import Context
from pymc_skewt.data.tables import Header, as_frame, check_columns, like


def positional_names(count: int) -> tuple[str, ...]:
    """Return what the columns of an array are called."""
    return tuple(f"x{j}" for j in range(count))


def obs_of(adata: Any) -> pd.DataFrame:
    """Return the annotations of an AnnData's rows, in memory and with text for names."""
    obs = adata.obs
    return (obs.to_memory() if hasattr(obs, "to_memory") else obs).rename(columns=str)


@dataclass(frozen=True)
class Coding:
    """What each column of a fitted table is for. Columns are found by name, where they have one."""

    columns: tuple[str, ...]  # all of the table's; an AnnData's obs is not among them
    named: bool
    modelled: tuple[str, ...]
    covariates: Terms
    weight_covariates: Terms
    groups: Variable | None
    expects_unknown_groups: bool = False  # and so does not warn of them

    @property
    def given(self) -> list[str]:
        """The names of the columns that are conditioned on."""
        variables = *self.covariates.variables, *self.weight_covariates.variables, self.groups
        return list(dict.fromkeys(variable.name for variable in variables if variable))

    @property
    def group_names(self) -> np.ndarray:
        """The groups' names, of which there may be none."""
        if self.groups is None or self.groups.levels is None:
            return np.empty(0, object)
        return self.groups.levels

    @property
    def has_covariates(self) -> bool:
        """Whether there are any, of either kind."""
        return bool(self.covariates.variables or self.weight_covariates.variables)

    def describe_unknown(self, groups: Any) -> str:
        """Return the warning for rows of groups that the fit does not know."""
        assert self.groups is not None
        return (
            f"The fit does not know the group(s) {listed(groups)} in column {self.groups.name!r}, "
            "and gives their rows the common weights and no shift. fit.adapt(X) returns a fit that "
            "has learned their own."
        )

    def with_groups(self, names: np.ndarray) -> "Coding":
        """Return the coding that knows these groups instead."""
        assert self.groups is not None
        return replace(self, groups=replace(self.groups, levels=names))

    def keeping(self, kept: Sequence[str]) -> "Coding":
        """Return the coding of a frame that has lost the other modelled columns."""
        dropped = set(self.modelled) - set(kept)
        columns = tuple(name for name in self.columns if name not in dropped)
        return replace(self, columns=columns, named=True, modelled=tuple(kept))

    def names_of(self, header: Header) -> tuple[str, ...]:
        """Return what a table's columns are called here. Without names, positions must agree."""
        if header.names is not None and self.named:
            return header.names
        check_columns(header, len(self.columns), self.columns if self.named else None, "the fit")
        return self.columns

    def frame_of(self, X: Any) -> pd.DataFrame:
        """Return a table that is no AnnData as a frame, with the names that the fit knows."""
        frame, names = as_frame(X)
        return frame.set_axis(self.names_of(Header(frame.shape[1], names)), axis=1)

    def split(self, X: Any) -> tuple[Any, Context]:
        """Return the other columns, unread, and the context."""
        if is_annotated(X):
            return X, self._encode(obs_of(X))
        frame = self.frame_of(X)
        context = self._encode(frame)
        return frame.drop(columns=self.given), context

    def context_at(self, at: Any) -> Context:
        """Return the context of a table, or of one row, which may lack the modelled columns."""
        if is_annotated(at):
            return self._encode(obs_of(at))
        if isinstance(at, pd.Series | Mapping):
            at = pd.DataFrame({name: np.atleast_1d(cells) for name, cells in at.items()})
        elif isinstance(at, list | tuple | np.ndarray) and np.ndim(at) == 1:
            at = np.array([at], object)
        frame, names = as_frame(at)
        if names is None and frame.shape[1] == len(self.given):
            in_order = [name for name in self.columns if name in self.given] or self.given
            return self._encode(frame.set_axis(in_order, axis=1))
        return self._encode(self.frame_of(at))

    def _encode(self, frame: pd.DataFrame) -> Context:
        if absent := [name for name in self.given if name not in frame.columns]:
            raise ValueError(
                f"X lacks the column(s) {listed(absent)}, which the fit is conditioned on. Pass a "
                "table like the one that was fitted; an AnnData needs them in its obs."
            )
        columns = {name: frame[name] for name in self.given}
        groups = np.full(len(frame), -1)
        if self.groups is not None:
            groups, unknown = self.groups.codes(columns[self.groups.name])
            if unknown and not self.expects_unknown_groups:
                warnings.warn(self.describe_unknown(unknown), UserWarning, stacklevel=2)
        return Context(
            covariates=self.covariates.encode(columns, len(frame)),
            weight_covariates=self.weight_covariates.encode(columns, len(frame)),
            groups=groups,
        )

    def with_modelled(self, X: Any, values: np.ndarray) -> Any:
        """Return a copy of a table with other values in its modelled columns."""
        if is_annotated(X):
            return like(X, values)
        frame, names = as_frame(X)
        names = names if names is not None and self.named else self.columns
        if is_polars(X, "DataFrame"):
            return X.with_columns(**dict(zip(self.modelled, values.T, strict=True)))
        frame = frame.copy()
        for name, cells in zip(self.modelled, values.T, strict=True):
            frame.isetitem(names.index(name), cells)
        return frame if isinstance(X, pd.DataFrame) else frame.to_numpy()
