"""Screen a table before an automatic fit: set wild cells and redundant columns aside, and say so.

A `Screen` maps between the user's whole table and the columns that were fitted.
"""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_skewt.data.context import Coding
from pymc_skewt.data.redundancy import Redundancy, find_redundancy
from pymc_skewt.data.sources import Chunk, Source, covariates_of, transformed
from pymc_skewt.data.survey import PASS_ROWS, Bounds, Survey, Surveyed, survey_table, take_survey
from pymc_skewt.data.tables import column_label
from pymc_skewt.data.wild import find_wild, is_beyond, set_aside

Names = Sequence[str] | None

_LISTED_CELLS = 10  # of one column, in a warning; the rest are counted


@dataclass(frozen=True)
class Screen:
    """What is set aside. The bounds and limits are those of the whole table's columns."""

    wild: Bounds | None = None
    redundancy: Redundancy | None = None
    limits: Bounds | None = None

    @property
    def passes_all(self) -> bool:
        """Whether nothing is set aside."""
        return self.wild is None and self.redundancy is None

    def select(self, values: np.ndarray) -> np.ndarray:
        """Return the fitted columns of whole rows."""
        return values if self.redundancy is None else values.take(self.redundancy.kept, axis=-1)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the fitted columns of whole rows, with NaN for each wild cell."""
        return self.select(set_aside(self.wild, values))

    def expand(self, fitted: np.ndarray) -> np.ndarray:
        """Return whole rows for rows of the fitted columns, with the others by their formulas."""
        if self.redundancy is None:
            return fitted
        kept = self.redundancy.kept
        dropped = self.redundancy.dropped
        rows = np.empty((len(fitted), len(kept) + len(dropped)))
        rows[:, kept] = fitted
        rows[:, dropped] = self.redundancy.implied(fitted)
        return rows

    def wild_cells(self, values: np.ndarray) -> np.ndarray:
        """Tell which cells of whole rows are wild."""
        return is_beyond(self.wild, values)

    def contradictions(self, values: np.ndarray) -> np.ndarray:
        """Tell which cells of whole rows lie in a redundant column and differ from its formula."""
        found = np.zeros(values.shape, bool)
        if self.redundancy is not None:
            exact = set_aside(self.limits, set_aside(self.wild, values))
            found[:, self.redundancy.dropped] = self.redundancy.contradicted(exact)
        return found

    def trusted(self, values: np.ndarray) -> np.ndarray:
        """Return whole rows with NaN for each wild cell, and for those computed from one."""
        if self.wild is None or self.redundancy is None:
            return set_aside(self.wild, values)
        hidden = self.wild_cells(values)
        has_wild_term = self.select(hidden) @ (self.redundancy.slopes != 0).T
        hidden[:, self.redundancy.dropped] |= has_wild_term & ~self.redundancy.contradicted(values)
        return np.where(hidden, np.nan, values)

    def stand_ins(self, values: np.ndarray) -> np.ndarray:
        """Tell which cells of whole rows are known, and have a formula with a missing term."""
        found = np.zeros(values.shape, bool)
        if self.redundancy is not None:
            gaps = np.isnan(self.trusted(values))
            dropped = self.redundancy.dropped
            has_missing_term = self.select(gaps) @ (self.redundancy.slopes != 0).T
            found[:, dropped] = has_missing_term & ~gaps[:, dropped]
        return found

    def ambiguous_stand_ins(self, values: np.ndarray) -> np.ndarray:
        """Tell which stand-ins have a censored term too, and so cannot be used."""
        found = np.zeros(values.shape, bool)
        if self.redundancy is not None and self.limits is not None:
            censored = is_beyond(self.limits, set_aside(self.wild, values))
            has_censored_term = self.select(censored) @ (self.redundancy.slopes != 0).T
            found[:, self.redundancy.dropped] = has_censored_term
            found &= self.stand_ins(values)
        return found

    @property
    def fitted_limits(self) -> Bounds | None:
        """The limits of the fitted columns, or None if they have none."""
        if self.limits is None:
            return None
        lower, upper = self.select(np.array(self.limits))
        return (lower, upper) if np.isfinite([lower, upper]).any() else None

    def fitted_names(self, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Name the fitted columns. Those that lose their positions are called x0, x2 and so on."""
        if self.redundancy is None:
            return names
        return tuple(f"x{j}" if names is None else names[j] for j in self.redundancy.kept)

    def view(self, source: Source) -> Source:
        """Return the rows as the fit sees them."""
        if self.passes_all:
            return source
        return transformed(source, self.apply, self.fitted_names(source.names))


def _without_placeholders(wild: Bounds, values: np.ndarray) -> np.ndarray:
    """Empty the rows in which half of the cells or more are wild."""
    placeholder = is_beyond(wild, values).mean(1, keepdims=True) >= 0.5
    return np.where(placeholder, np.nan, values)


def _survey_for_constants(table: Surveyed, wild: Bounds | None) -> Survey:
    """Return a survey in which a row of sentinels does not hide that a column is constant.

    Such a column has no spread by which its own sentinel could be found wild.
    """
    if wild is None:
        return table.survey
    blank = partial(_without_placeholders, wild)
    sample = blank(table.sample.values)
    one_value = np.fmin.reduce(sample) == np.fmax.reduce(sample)
    if not (one_value & (table.survey.lowest < table.survey.highest)).any():
        return table.survey
    return take_survey(transformed(table.source, blank, table.source.names), table.limits)


def screen_table(
    source: Source, seed: int, limits: Bounds | None, keep_wild: bool
) -> tuple[Screen, Surveyed]:
    """Return what to set aside, and the rest of the table.

    A table that loses nothing is surveyed once. Otherwise the survey is taken of what is left, so
    that the fit is exactly that of a table which never had those cells and columns.
    """
    table = survey_table(source, seed, limits)
    if table.survey.n_rows < 2:  # too few to judge, and to fit
        return Screen(limits=limits), table
    wild = None if keep_wild else find_wild(table)
    exact = set_aside(limits, set_aside(wild, table.sample.values))
    redundancy = find_redundancy(exact, _survey_for_constants(table, wild))
    screen = Screen(wild=wild, redundancy=redundancy, limits=limits)
    if not screen.passes_all:
        table = survey_table(screen.view(source), seed, screen.fitted_limits)
    return screen, table


def describe_redundancy(redundancy: Redundancy, names: Names) -> str:
    """Name each redundant column, and what determines it."""
    parts = []
    formulas = zip(redundancy.dropped, redundancy.intercepts, redundancy.slopes, strict=True)
    for column, intercept, slopes in formulas:
        terms = [column_label(names, j) for j in redundancy.kept[slopes != 0]]
        reason = f"follows from {' and '.join(terms)}" if terms else f"is constant ({intercept:g})"
        parts.append(f"{column_label(names, column)} {reason}")
    return f"Redundant columns were set aside: {'; '.join(parts)}."


class _Found(NamedTuple):
    """The number of cells of some kind in each column, and the first few of them."""

    counts: np.ndarray
    listed: list[tuple[int, int, float]]  # column, row and value

    @staticmethod
    def of(marked: np.ndarray, chunk: Chunk) -> "_Found":
        rows = np.flatnonzero(marked.any(1))
        if chunk.weights is not None:
            rows = rows[chunk.weights[rows] > 0]
        counts = marked[rows].sum(0)
        listed = [
            (int(column), chunk.start + int(row), float(chunk.values[row, column]))
            for column in np.flatnonzero(counts)
            for row in rows[marked[rows, column]][:_LISTED_CELLS]
        ]
        return _Found(counts=counts, listed=listed)


def _find_ignored(screen: Screen, wild_too: bool, chunk: Chunk) -> list[_Found]:
    """Find a chunk's wild cells, contradictions and ambiguous stand-ins.

    Without `wild_too`, the wild cells of fitted columns are used.
    """
    wild = screen.wild_cells(chunk.values)
    if not wild_too:
        wild[:, screen.select(np.arange(wild.shape[1]))] = False
    kinds = wild, screen.contradictions(chunk.values), screen.ambiguous_stand_ins(chunk.values)
    return [_Found.of(marked, chunk) for marked in kinds]


def _list_cells(found: Sequence[_Found], names: Names, with_rows: bool) -> str:
    counts = np.sum([part.counts for part in found], 0)
    listed = [cell for part in found for cell in part.listed]
    places = []
    for column in np.flatnonzero(counts).tolist():
        own = [(row, value) for j, row, value in listed if j == column][:_LISTED_CELLS]
        cells = [f"{value:g} in row {row}" if with_rows else f"{value:g}" for row, value in own]
        if counts[column] > len(cells):
            cells.append(f"and {counts[column] - len(cells)} more")
        places.append(f"{counts[column]} in {column_label(names, column)} ({', '.join(cells)})")
    return "; ".join(places)


def _describe_ignored(chunks: Sequence[list[_Found]], names: Names, with_rows: bool) -> list[str]:
    wild, contradictions, ambiguous = (
        _list_cells(kind, names, with_rows) for kind in zip(*chunks, strict=True)
    )
    messages = []
    if wild:
        messages.append(
            f"Some cells lie far beyond all others, and are treated as missing: {wild}. "
            "outliers(X) finds their rows. If they are real, fit with wild='keep'."
        )
    if contradictions:
        messages.append(
            "Some cells of redundant columns differ from what the other columns imply, and are "
            f"ignored: {contradictions}. outliers(X) finds their rows."
        )
    if ambiguous:
        messages.append(
            "Some cells of redundant columns have both a missing and a censored part, and are "
            f"ignored: {ambiguous}. They may count the censored part at its limit or at its true "
            "value. If you know which, fill in the missing part."
        )
    return messages


def describe_ignored(screen: Screen, source: Source, wild_too: bool = True) -> list[str]:
    """Pass over the rows, and return warnings that name the cells which the screen hides."""
    if screen.passes_all:
        return []
    chunks = list(source.map(partial(_find_ignored, screen, wild_too), PASS_ROWS))
    return _describe_ignored(chunks, source.names, with_rows=True)


def describe_wild_covariates(source: Source, coding: Coding) -> str | None:
    """Return a warning that names wild cells among covariates, which are in the user's units.

    A covariate must be known, so such a cell cannot be set aside.
    """
    kinds = coding.covariates, coding.weight_covariates
    numeric = {each.name for terms in kinds for each in terms.variables if each.levels is None}
    names = [name for terms in kinds for name in terms.names]
    columns = {name: position for position, name in enumerate(names) if name in numeric}
    if not columns:
        return None
    covariates = covariates_of(source, columns)
    wild = find_wild(survey_table(covariates, seed=0, limits=None))
    if wild is None:
        return None
    chunks = covariates.map(partial(_find_ignored, Screen(wild=wild), True), PASS_ROWS)
    cells = _list_cells([found for found, _, _ in chunks], covariates.names, with_rows=True)
    return (
        f"Some covariates lie far beyond all others: {cells}. They are taken as they stand, and "
        "may decide the slopes alone. If they are placeholders or slips, mend or drop those rows."
    )


def warn_in_task(screen: Screen, names: Names, wild_too: bool, values: np.ndarray) -> None:
    """Name the hidden cells of a Dask block, whose rows' numbers are not known."""
    found = _find_ignored(screen, wild_too, Chunk(values))
    # A worker's own warnings reach only its log. Those of `distributed` reach the user too.
    warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    for message in _describe_ignored([found], names, with_rows=False):
        warn(message, UserWarning)
