"""What a user must be told about a fit: what happened, why, and what to do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_skewt.data.tables import column_label
from pymc_skewt.em.runs import Run
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.parameters import LOWEST_NU, Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.degeneracy import rows_held, spikes, too_small
from pymc_skewt.search.engine import Status
from pymc_skewt.search.levels import Climb

# A value is a pile if it has this many rows, and this many times as many as the values next to it.
# Rounded measurements tie too, but their neighbours tie about as often.
_PILE_ROWS, _PILE_RATIO, _NEIGHBOURS = 5, 6.0, 2
_EXTREME_SHARE, _EXTREME_ROWS = 0.02, 10  # a smaller pile on a column's extreme changes little
# A component is a spike if one value has this share of its rows, and is a pile among them.
_SPIKE_SHARE = 0.5
_UNSEEN_ROWS = 0.5  # a component with fewer rows in a pair of columns has none
_NEAR_LIMIT = 1.05
_ROUNDING = 1e-14  # what a zero is left with, for each unit of shift, after standardising and back


class _Column(NamedTuple):
    """A column's distinct values in the sample."""

    rows: np.ndarray  # those that have the cell
    level: np.ndarray  # each one's index into the arrays below
    values: np.ndarray  # in the data's units
    counts: np.ndarray
    piled: np.ndarray


def _row_counts(prepared: PreparedTable) -> np.ndarray:
    """Return the number of rows that each row of the sample stands for, however weights scale."""
    weights = prepared.sample.counted
    return weights * max(1.0, len(weights) / weights.sum())


def _columns(prepared: PreparedTable) -> Iterator[_Column]:
    weights, units = _row_counts(prepared), prepared.units
    kernel = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    for j, column in enumerate(prepared.exact.T):
        rows = np.flatnonzero(~np.isnan(column))
        values, level = np.unique(column[rows], return_inverse=True)
        counts = np.bincount(level, weights[rows])
        near, beside = (
            np.convolve(each, kernel)[_NEIGHBOURS:-_NEIGHBOURS] if len(rows) else each
            for each in (counts, np.ones(len(counts)))
        )
        piled = (counts >= _PILE_ROWS) & (counts * beside >= _PILE_RATIO * near)
        values = values * units.spread[j] + units.shift[j]
        values[np.abs(values) < _ROUNDING * abs(units.shift[j])] = 0
        yield _Column(rows, level, values, counts, piled)


def _memberships(prepared: PreparedTable, parameters: Parameters) -> np.ndarray:
    shares = likelihood.probabilities(
        parameters, costs.SCREEN_POINTS, prepared.sample.values, limits=prepared.sample_limits
    )
    if (known := prepared.sample.labels) is not None:
        shares[known >= 0] = np.eye(shares.shape[1])[known[known >= 0]]
    return shares * _row_counts(prepared)[:, None]


def unidentified(prepared: PreparedTable, parameters: Parameters) -> np.ndarray:
    """Tell, (g, p, p), which entries of Sigma no row informs; on the diagonal, which columns."""
    seen, structure = ~np.isnan(prepared.sample.values), prepared.structure
    if seen.all():
        return np.zeros(parameters.scale.shape, bool)
    members = _memberships(prepared, parameters).T
    together = np.array([seen.T * share @ seen for share in members])
    own = together.diagonal(0, 1, 2)[:, None] * np.eye(structure.n_features)
    if structure.scale_type == "tied":
        together = together.sum(0) * (1 - np.eye(structure.n_features)) + own
    # A component that has hardly any rows at all gets a warning of its own.
    unseen = (together < _UNSEEN_ROWS) & (members.sum(1) > _PILE_ROWS)[:, None, None]
    if structure.scale_type in ("diag", "spherical"):
        return unseen & np.eye(structure.n_features, dtype=bool)
    return unseen


def _gaps(prepared: PreparedTable, unseen: np.ndarray) -> Iterator[str]:
    empty, names = unseen.diagonal(0, 1, 2), prepared.source.names
    source = "their start" if prepared.prior is None else "the prior"
    for k, j in np.argwhere(empty)[:1]:
        yield (
            f"Component {k} has no row with an observed cell in {column_label(names, j)}, so its "
            f"parameters for that column are not identified, and come from {source}. summary() "
            "marks them all. Drop the column, or do not rely on them."
        )
    for k, i, j in np.argwhere(unseen & ~empty[:, None] & ~empty[..., None])[:1]:
        yield (
            f"X's {column_label(names, i)} and {column_label(names, j)} are never observed "
            f"together in component {k}, so their entry of its scale is not identified, and comes "
            f"from {source}. summary() marks all such entries. Drop one column, or use "
            "scale_type='diag'."
        )


def _ties(prepared: PreparedTable, parameters: Parameters) -> Iterator[str]:
    """Report piles on a column's extreme, and components that sit on tied values."""
    columns, names = list(_columns(prepared)), prepared.source.names
    for side, end, word in (("lower", 0, "lowest"), ("upper", -1, "highest")):
        found = [
            f"{c.counts[end] / c.counts.sum():.0%} of {column_label(names, j)} at {c.values[end]:g}"
            for j, c in enumerate(columns)
            if len(c.values) > _PILE_ROWS
            and c.piled[end]
            and c.counts[end] >= max(_EXTREME_ROWS, _EXTREME_SHARE * c.counts.sum())
        ]
        if found:
            yield (
                f"Many cells are tied at their column's {word} value ({'; '.join(found)}). If that "
                f"is a detection limit or a clip, give it as {side}=, and they count as censored."
            )
    if not any((c.counts >= _PILE_ROWS).any() for c in columns):
        return
    for k, shares in enumerate(_memberships(prepared, parameters).T):
        for j, c in enumerate(columns):
            mass = np.bincount(c.level, shares[c.rows], 1)
            top = mass.argmax()
            beside = mass[max(top - 1, 0) : top + 2].sum() - mass[top]
            # Such a pile was reported above, and under the adaptive prior has a floor or a width.
            on_an_end = prepared.adaptive and c.piled[top] and top in (0, len(mass) - 1)
            if not on_an_end and mass[top] > max(
                _PILE_ROWS, _SPIKE_SHARE * mass.sum(), _PILE_RATIO * beside
            ):
                yield (
                    f"Component {k} collapsed into a spike on tied values: "
                    f"{mass[top] / mass.sum():.0%} of its rows have {c.values[top]:g} in "
                    f"{column_label(names, j)}. It describes the ties, not a cluster, and inflates "
                    "the likelihood. Drop repeated rows, replace a placeholder by NaN, or give a "
                    "limit as lower= or upper=."
                )
                break


def _tails(prepared: PreparedTable, parameters: Parameters) -> Iterator[str]:
    survey, units = prepared.survey, prepared.units
    if not prepared.structure.fits_nu:
        return
    ends = np.array([survey.lowest, survey.highest])
    side, j = np.unravel_index(np.abs(units.standardise(ends)).argmax(), ends.shape)
    for k in np.flatnonzero(
        prepared.structure.free["nu"] & (parameters.nu < _NEAR_LIMIT * LOWEST_NU)
    )[:1]:
        yield (
            f"Component {k} has nu = {parameters.nu[k]:.2g}, the lowest allowed: its tails were "
            "stretched to reach outliers, or to leave a spike on a few rows. The farthest cell is "
            f"{ends[side, j]:g} in {column_label(prepared.source.names, int(j))}. Correct such "
            "cells or replace them by NaN; AutoSkewTMixture sets them aside by itself."
        )


def of_data(prepared: PreparedTable, parameters: Parameters, unseen: np.ndarray) -> list[str]:
    """Return what gaps and ties in the data did to a fit, which is in the fitter's units."""
    return [*_gaps(prepared, unseen), *_ties(prepared, parameters)]


def cure(prepared: PreparedTable, started: bool, *first: str) -> str:
    """Advise what has not been tried. `started` says that the user gave the start."""
    cures = [*first, "another init"] if started else list(first)
    if not started and prepared.structure.n_components > 1:
        cures.append("fewer components")
    if prepared.prior is None:
        cures.append("prior='auto' or prior=MixturePrior()")
    return f"Try {', or '.join(cures or ['more rows, or a smaller family'])}."


def of_search(
    prepared: PreparedTable,
    best: Run,
    parameters: Parameters,
    collapsed: Sequence[Run],
    rescued: bool,
    started: bool,
) -> list[str]:
    """Return what became of the runs behind a fit. `parameters` are the best run's, in order."""
    objective, messages, advice = best.objective, [], cure(prepared, started)
    floor = float(np.min(objective.floor))
    raised = f"Sigma was kept above {floor:g} of each column's variance (scale_floor)."
    if prepared.wide:
        return [
            "X has too few rows: no more distinct ones than columns, so every component collapses "
            f"and the likelihood has no maximum. {raised} Pass prior='auto' or "
            "prior=MixturePrior(), or use fewer columns."
        ]
    tied = any((c.counts >= _PILE_ROWS).any() for c in _columns(prepared))
    cause = "tied values" if tied else "a few rows"
    if not tied and np.isnan(prepared.sample.values).any():
        cause = "the few rows that have some column observed"
    narrow = "If a cluster is truly that narrow, lower scale_floor."
    if rescued:
        messages.append(
            f"{'From the given init' if started else 'In every start'} a component collapsed onto "
            f"{cause}. The fit was restarted, and {raised} Its likelihood depends on that floor. "
            f"{advice} {narrow}"
        )
    elif any(
        (
            spikes(run.objective, run.state.parameters, floor)
            & ~too_small(run.objective, run.state.parameters)
        ).any()
        for run in collapsed
        if run.objective.structure == prepared.structure and run.state.value > -np.inf
    ):
        messages.append(
            f"In some starts a component collapsed onto {cause}. Those were discarded, and the "
            f"best of the others was kept. {advice} {narrow}"
        )
    if too_small(objective, parameters).any() and not prepared.adaptive:
        rows = rows_held(objective, parameters).min()
        messages.append(
            f"A component collapsed to {rows:.1f} rows, too few to estimate it. {advice}"
            if len(parameters.nu) > 1
            else f"X has too few rows, {rows:.0f}, for {prepared.structure.n_parameters} "
            f"parameters. {cure(prepared, False, 'more rows', 'a smaller family')}"
        )
    return [*messages, *_tails(prepared, parameters)]


def of_convergence(prepared: PreparedTable, winner: Climb, started: bool) -> list[str]:
    """Return why the winner's last run did not pass the test of the optimum, if it did not."""
    if winner.status is Status.CONVERGED:
        return []
    if winner.level.by_evidence:  # the automatic fit, which has none of the options below
        advice = "Its clusters may still be right: compare them with those of another sample."
    elif winner.status is Status.OUT_OF_ITERATIONS:
        faster = "" if winner.level.run_options.accelerate else ", or use accelerate=True"
        advice = f"Raise max_iter{faster}."
    else:
        advice = cure(prepared, started) if started else cure(prepared, started, "more starts")
    n_iter = max(1, len(winner.run.trace))
    return [f"The fit did not converge to an optimum in {n_iter} iterations. {advice}"]
