"""A first look at the data: totals over all rows, a bounded sample, and what rules out a fit."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_skewt.data.sources import SAMPLE_ROWS as SAMPLE_ROWS
from pymc_skewt.data.sources import Chunk, Source, transformed
from pymc_skewt.data.tables import column_label
from pymc_skewt.data.units import Units, robust_scale, snap_to_limits, stored_forms

#: The lower and upper limits of each column, at which cells are censored.
Bounds = tuple[np.ndarray, np.ndarray]

_FEWEST_OF_A_GROUP = 10  # rows in a sample, if the group has so many
_MOST_LABELLED = 2000  # labelled rows that join the sample besides
PASS_ROWS = 1 << 15  # in one chunk of a pass that does little with each row
# However wide the table, no more rows than these are demanded, of each group and of all.
_FEWEST_ROWS_A_GROUP = 4
_FEWEST_ROWS = 8
_MOST_EVIDENCE = 2.0  # of a row with a relative weight: twice that of a typical one
_COLLINEAR_BELOW = 3e-7  # a relative singular value; rounding to float32 stays under it
_LARGEST_SIZE = 1e140  # of a standardised value, a spread or its inverse: squares stay finite


@dataclass(frozen=True)
class Survey:
    """Facts about the rows that count: those with some weight and some observed cell."""

    n_rows: int
    total_weight: float
    squared_weight: float  # the sum of the weights' squares
    whole_weights: bool
    n_groups: int
    observed_weight: np.ndarray  # (p,), of the cells that are neither missing nor censored
    censored: np.ndarray  # (p + 1,): the number of rows with 0, 1, ... censored cells
    lowest: np.ndarray
    highest: np.ndarray
    counts: dict[int, int]  # the number of such rows in the chunk that starts at each index

    def as_evidence(self, weights: np.ndarray) -> np.ndarray:
        """Return the number of independent observations that rows of these weights are worth.

        Whole numbers count repeated rows. Other weights are relative, as a survey's are. They are
        scaled down to Kish's effective sample size, and trimmed, since a row is still one row.
        """
        if self.whole_weights:
            return weights
        factor = min(1.0, self.total_weight / self.squared_weight)
        return np.minimum(factor * weights, _MOST_EVIDENCE)


@dataclass(frozen=True)
class Surveyed:
    """A table with its survey and its sample, each taken once."""

    source: Source
    limits: Bounds | None
    survey: Survey
    seed: int

    @cached_property
    def sample(self) -> Chunk:
        """All distinct rows, or a random sample of them, with censored cells at their limits."""
        return take_sample(self.source, self.survey, self.seed, self.limits)


def on_limits(source: Source, limits: Bounds | None) -> Source:
    """Return the rows with the cells that a short float has moved off a limit put back on it."""
    if limits is None or np.isnan(stored_forms(np.array(limits))).all():
        return source
    return transformed(source, partial(snap_to_limits, limits), source.names)


def survey_table(source: Source, seed: int, limits: Bounds | None) -> Surveyed:
    """Survey a table. Its sample is drawn when it is first used."""
    source = on_limits(source, limits)
    survey = take_survey(source, limits)
    check_any_row(survey.n_rows)
    return Surveyed(source=source, limits=limits, survey=survey, seed=seed)


def check_any_row(n_rows: int) -> None:
    """Refuse a table in which no row counts."""
    if n_rows == 0:
        raise ValueError(
            "X has too few rows: 0 sample(s) with data and weight, as every cell is missing or in "
            "a row of weight zero. If X comes from a file, check how it was read."
        )


def _distinct(rows: Chunk) -> Chunk:
    """Sort and merge equal rows, so that neither order nor repetition can affect a fit."""
    keys = rows.keys
    order = np.lexsort(keys.T)
    differs = (keys[order[1:]] != keys[order[:-1]]).any(1)
    firsts = np.flatnonzero(np.r_[True, differs])
    weights = np.add.reduceat(rows.counted[order], firsts)
    return rows.take(order[firsts])._replace(weights=weights)


def _survey_chunk(limits: Bounds | None, chunk: Chunk) -> Survey:
    values = chunk.values
    weights = chunk.counted
    if not weights.all():
        values = values[weights > 0]
        weights = weights[weights > 0]
    p = values.shape[1]
    lowest = np.fmin.reduce(values, initial=np.inf)
    highest = np.fmax.reduce(values, initial=-np.inf)
    inexact = np.isnan(values)
    censored_cells = np.zeros(len(values), int)
    if limits is not None:
        beyond = (values <= limits[0]) | (values >= limits[1])
        inexact |= beyond
        censored_cells = beyond.sum(1)
        seen = lowest <= highest
        lowest = np.where(seen, lowest.clip(*limits), lowest)
        highest = np.where(seen, highest.clip(*limits), highest)
    observed_weight = np.full(p, weights.sum())
    for j in np.flatnonzero(inexact.any(0)):
        observed_weight[j] = (weights * ~inexact[:, j]).sum()
    return Survey(
        n_rows=len(weights),
        total_weight=weights.sum(),
        squared_weight=weights @ weights,
        whole_weights=not (weights % 1).any(),
        n_groups=1 + int(chunk.context.groups.max(initial=-1)) if chunk.context else 0,
        observed_weight=observed_weight,
        censored=np.bincount(censored_cells, minlength=p + 1),
        lowest=lowest,
        highest=highest,
        counts={chunk.start: len(weights)},
    )


def take_survey(source: Source, limits: Bounds | None = None) -> Survey:
    """Pass over all rows once."""
    parts = list(source.map(partial(_survey_chunk, limits), PASS_ROWS))
    return Survey(
        n_rows=sum(part.n_rows for part in parts),
        total_weight=float(sum(part.total_weight for part in parts)),
        squared_weight=float(sum(part.squared_weight for part in parts)),
        whole_weights=all(part.whole_weights for part in parts),
        n_groups=max(part.n_groups for part in parts),
        observed_weight=np.sum([part.observed_weight for part in parts], 0),
        censored=np.sum([part.censored for part in parts], 0),
        lowest=np.min([part.lowest for part in parts], 0),
        highest=np.max([part.highest for part in parts], 0),
        counts={start: count for part in parts for start, count in part.counts.items()},
    )


def _of_each_label(labels: np.ndarray, most: int) -> np.ndarray:
    """Choose up to so many labelled rows at random, and besides one row of every label."""
    labelled = np.random.default_rng(0).permutation(np.flatnonzero(labels >= 0))
    _, firsts = np.unique(labels[labelled], return_index=True)
    return np.union1d(labelled[:most], labelled[firsts]) if most else labelled[:0]


def _pick(
    wanted: np.ndarray, ranks: dict[int, int] | None, most_labelled: int, chunk: Chunk
) -> tuple[Chunk, np.ndarray]:
    weights = chunk.counted
    rows = np.flatnonzero(weights)
    numbers = chunk.start + rows if ranks is None else ranks[chunk.start] + np.arange(len(rows))
    kept = np.isin(numbers, wanted)
    if chunk.labels is not None:  # a few labels must not be lost to the sampling
        kept[_of_each_label(chunk.labels[rows], most_labelled)] = True
    return chunk._replace(weights=weights).take(rows[kept]), chunk.start + rows[kept]


def take_rows(
    source: Source, wanted: np.ndarray, ranks: dict[int, int] | None = None
) -> tuple[Chunk, np.ndarray]:
    """Return the wanted rows that count, and their indices.

    With `ranks`, the number of such rows before each chunk, `wanted` numbers only those rows.
    """
    labelled_per_chunk = math.ceil(_MOST_LABELLED / len(ranks)) if ranks else 0
    picks = source.map(partial(_pick, wanted, ranks, labelled_per_chunk), PASS_ROWS)
    chunks, indices = zip(*picks, strict=True)
    return Chunk.join(chunks), np.concatenate(indices)


def _first_rows_at(ends: np.ndarray, limits: Bounds | None, chunk: Chunk) -> Chunk:
    """Return the first row that counts with each of these values, (2, p), in its column."""
    rows = chunk._replace(weights=chunk.counted).take(chunk.counted > 0)
    if limits is not None:
        rows = rows._replace(values=rows.values.clip(*limits))
    matches = np.hstack([rows.values == end for end in ends])
    firsts = [column.argmax() for column in matches.T if column.any()]
    return rows.take(np.unique(np.array(firsts, int)))


def with_rare_values(rows: Chunk, source: Source, survey: Survey, limits: Bounds | None) -> Chunk:
    """Add a row for each end of a column that varies in the table, but not in the sampled rows.

    A search would take that column for a spike, and could miss clusters in the others. Censored
    cells are put on their limits.
    """
    if limits is not None:
        rows = rows._replace(values=rows.values.clip(*limits))
    lowest = np.fmin.reduce(rows.values, initial=np.inf)
    highest = np.fmax.reduce(rows.values, initial=-np.inf)
    flat = (lowest >= highest) & (survey.lowest < survey.highest)
    if not flat.any():
        return rows
    ends = np.array([survey.lowest, survey.highest])
    pick = partial(_first_rows_at, np.where(flat & (ends != lowest), ends, np.nan), limits)
    of_each_chunk = Chunk.join(list(source.map(pick, PASS_ROWS)))
    return Chunk.join([rows, pick(of_each_chunk)])


def _first_rows_of(groups: np.ndarray, chunk: Chunk) -> Chunk:
    """Return the first few rows that count of each of these groups."""
    assert chunk.context is not None
    rows = np.flatnonzero(np.isin(chunk.context.groups, groups) & (chunk.counted > 0))
    rows = rows[np.argsort(chunk.context.groups[rows], kind="stable")]
    own = chunk.context.groups[rows]
    ranks = np.arange(len(rows)) - np.searchsorted(own, own)
    return chunk._replace(weights=chunk.counted).take(rows[ranks < _FEWEST_OF_A_GROUP])


def _with_every_group(rows: Chunk, source: Source, survey: Survey) -> Chunk:
    """Take the groups that the sampled rows hardly have by their first rows instead."""
    if rows.context is None or len(rows.values) >= survey.n_rows:
        return rows
    sampled = np.bincount(rows.context.groups + 1, minlength=survey.n_groups + 1)[1:]
    scarce = np.flatnonzero(sampled < _FEWEST_OF_A_GROUP)
    if not len(scarce):
        return rows
    pick = partial(_first_rows_of, scarce)
    of_each_chunk = Chunk.join(list(source.map(pick, PASS_ROWS)))
    return Chunk.join([rows.take(~np.isin(rows.context.groups, scarce)), pick(of_each_chunk)])


def take_sample(
    source: Source,
    survey: Survey,
    seed: int,
    limits: Bounds | None = None,
    size: int = SAMPLE_ROWS,
    as_evidence: bool = False,
) -> Chunk:
    """Return all distinct rows, or a random sample of them that does not depend on the chunks."""
    n = survey.n_rows
    wanted = np.random.default_rng(seed).choice(n, min(n, size), replace=False)
    before = np.cumsum([0, *survey.counts.values()])[:-1].tolist()
    rows, _ = take_rows(source, wanted, ranks=dict(zip(survey.counts, before, strict=True)))
    rows = _with_every_group(rows, source, survey)
    rows = with_rare_values(rows, source, survey, limits)
    if as_evidence:
        rows = rows._replace(weights=survey.as_evidence(rows.counted))
    return _distinct(rows)


def _rows_for_scale_matrices(g: int, p: int) -> int:
    """A scale matrix needs p + 1 rows. Wide data may have fewer, and then get a warning instead."""
    for_each = min(p + 1, _FEWEST_ROWS_A_GROUP)
    return max(g * for_each, min(p + 1, _FEWEST_ROWS))


def check_survey(
    survey: Survey, g: int, names: tuple[str, ...] | None, lenient: bool, counted: str
) -> None:
    """Refuse too few rows for g groups, and columns that are empty or constant."""
    p = len(survey.lowest)
    needed = g + 1 if lenient else _rows_for_scale_matrices(g, p)
    if max(survey.n_rows, survey.total_weight) < needed or survey.n_rows < max(g, 2):
        raise ValueError(
            f"X has too few rows: {survey.n_rows} sample(s) with data and weight, where "
            f"{counted}={g} and {p} column(s) need at least {needed}. Add rows, or use fewer "
            f"{counted[2:]} or columns."
        )
    for j in range(p):
        if survey.observed_weight[j] == 0 and survey.lowest[j] <= survey.highest[j]:
            raise ValueError(
                f"X's {column_label(names, j)} is censored in every row: no cell lies between "
                "lower and upper. Check the limits, or drop the column."
            )
        if survey.observed_weight[j] == 0:
            raise ValueError(f"X's {column_label(names, j)} is missing in every row. Drop it.")
        if survey.lowest[j] == survey.highest[j]:
            raise ValueError(
                f"X's {column_label(names, j)} is constant (always {survey.lowest[j]:g}), so it "
                "has no density. Drop it."
            )


def choose_units(
    sample: Chunk, survey: Survey, alike: bool, names: tuple[str, ...] | None
) -> Units:
    """Return the shift and spread of each column, with one spread for all if `alike`."""
    shift, spread = robust_scale(sample.values, sample.weights)
    varies_in_sample = np.fmax.reduce(sample.values) > np.fmin.reduce(sample.values)
    spread = np.where(varies_in_sample, spread, survey.highest - survey.lowest)
    reach = np.maximum(survey.highest - shift, shift - survey.lowest) / spread
    too_large = np.max([reach, spread, 1 / spread], 0) > _LARGEST_SIZE
    if too_large.any():
        j = int(too_large.argmax())
        raise ValueError(
            f"X's {column_label(names, j)} ranges from {survey.lowest[j]:g} to "
            f"{survey.highest[j]:g}, and its variance does not fit a float64. Rescale it, or "
            "replace placeholder values with NaN."
        )
    if alike:
        spread = np.full_like(spread, np.exp(np.log(spread).mean()))
    return Units(shift, spread)


def check_distinct(sample: Chunk, g: int, counted: str) -> None:
    """Refuse fewer distinct rows than components."""
    if len(sample.values) < g:
        raise ValueError(
            f"X has only {len(sample.values)} distinct rows, too few for "
            f"{counted}={g}. Use fewer {counted[2:]}."
        )


def regression_residuals(rows: Chunk) -> np.ndarray:
    """Return each column less its least-squares fit to the covariates, if it has cells enough."""
    assert rows.context is not None
    root_weights = np.sqrt(rows.counted)
    design = np.c_[np.ones(len(rows.values)), rows.context.covariates]
    residuals = np.array(rows.values)
    for column in residuals.T:
        seen = ~np.isnan(column) & (root_weights > 0)
        if seen.sum() > design.shape[1]:
            weighted = design[seen] * root_weights[seen, None]
            column -= design @ np.linalg.lstsq(weighted, (column * root_weights)[seen])[0]
    return residuals


def check_not_determined(sample: Chunk, names: tuple[str, ...] | None) -> None:
    """Refuse a column of a standardised sample that its covariates give exactly."""
    if sample.context is None or not sample.context.covariates.size:
        return
    largest = np.fmax.reduce(np.abs(regression_residuals(sample)))
    ranges = np.fmax.reduce(sample.values) - np.fmin.reduce(sample.values)
    for j in range(len(ranges)):
        if largest[j] < _COLLINEAR_BELOW * ranges[j]:
            raise ValueError(
                f"X's {column_label(names, j)} follows exactly from the covariates, so it has no "
                "density given them. Drop it, or a covariate that it is computed from."
            )


def check_rank(sample: Chunk, names: tuple[str, ...] | None) -> None:
    """Refuse exactly collinear columns."""
    complete = sample.values[~np.isnan(sample.values).any(1)]
    if len(complete) <= complete.shape[1]:
        return
    varying = np.flatnonzero(np.ptp(complete, axis=0) > 0)
    shift, spread = robust_scale(complete[:, varying])
    rows = np.c_[(complete[:, varying] - shift) / spread, np.ones(len(complete))]
    rows /= np.abs(rows).max(1, keepdims=True)  # or one outlier would look like a line
    _, singular, directions = np.linalg.svd(rows, full_matrices=False)
    if singular[-1] < _COLLINEAR_BELOW * singular[0]:
        involved = varying[np.abs(directions[-1, :-1]) > 1e3 * _COLLINEAR_BELOW]
        *others, last = (column_label(names, j) for j in involved)
        raise ValueError(
            f"X's {last} is exactly collinear with {' and '.join(others)}, so the data have no "
            "density. Drop one of them, or use AutoSkewTMixture, which sets it aside."
        )
