"""What a user must be told about a fit: what happened, why, and what to do."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_skewt.data.tables import column_label
from pymc_skewt.em.runs import Run
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import LOWEST_NU, Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.degeneracy import rows_held, spikes, too_small
from pymc_skewt.search.engine import Status
from pymc_skewt.search.stages import Attempt

# A value is a pile if it has this many rows, and this many times as many as the values next to it.
# Rounded measurements tie too, but their neighbours tie about as often.
_PILE_ROWS = 5
_PILE_RATIO = 6.0
_NEIGHBOURS = 2  # on each side
# A smaller pile on a column's extreme changes little.
_EXTREME_SHARE = 0.02
_EXTREME_ROWS = 10
# A component is a spike if one value has this share of its rows, and is a pile among them.
_SPIKE_SHARE = 0.5
_LISTED_SPIKES = 2  # in a warning, after the first; the rest are counted
_UNSEEN_ROWS = 0.5  # a component with fewer rows in a pair of columns has none
_SHEER = 20.0  # a change of log weight for one standard deviation of a covariate
_NEAR_LIMIT = 1.05  # a nu within this factor of the lowest was stopped by it
_ROUNDING = 1e-14  # what a zero is left with, for each unit of shift, after standardising and back


class _Column(NamedTuple):
    """A column's distinct values in the sample."""

    rows: np.ndarray  # those that have the cell
    value_of: np.ndarray  # each one's index into the arrays below
    values: np.ndarray  # in the data's units
    counts: np.ndarray
    piled: np.ndarray

    def has_pile_on(self, end: int) -> bool:
        """Tell whether a pile that matters lies on the lowest value (0) or the highest (-1)."""
        if len(self.values) <= _PILE_ROWS or not self.piled[end]:
            return False
        return self.counts[end] >= max(_EXTREME_ROWS, _EXTREME_SHARE * self.counts.sum())


def _row_counts(prepared: PreparedTable) -> np.ndarray:
    """Return the number of rows that each row of the sample stands for, however weights scale."""
    weights = prepared.sample.counted
    return weights * max(1.0, len(weights) / weights.sum())


def _sum_of_neighbours(counts: np.ndarray) -> np.ndarray:
    if not len(counts):
        return counts
    kernel = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    return np.convolve(counts, kernel)[_NEIGHBOURS:-_NEIGHBOURS]


def _piled(counts: np.ndarray) -> np.ndarray:
    """Tell which of a column's distinct values, in order, are piles."""
    n_neighbours = _sum_of_neighbours(np.ones(len(counts)))
    stands_out = counts * n_neighbours >= _PILE_RATIO * _sum_of_neighbours(counts)
    return (counts >= _PILE_ROWS) & stands_out


def _columns(prepared: PreparedTable) -> Iterator[_Column]:
    weights = _row_counts(prepared)
    units = prepared.units
    for j, column in enumerate(prepared.exact.T):
        rows = np.flatnonzero(~np.isnan(column))
        values, value_of = np.unique(column[rows], return_inverse=True)
        counts = np.bincount(value_of, weights[rows])
        values = values * units.spread[j] + units.shift[j]
        values[np.abs(values) < _ROUNDING * abs(units.shift[j])] = 0
        yield _Column(
            rows=rows, value_of=value_of, values=values, counts=counts, piled=_piled(counts)
        )


def _any_ties(columns: Iterable[_Column]) -> bool:
    return any((column.counts >= _PILE_ROWS).any() for column in columns)


def _memberships(prepared: PreparedTable, parameters: Parameters) -> np.ndarray:
    """Return how many rows each row of the sample adds to each component."""
    shares = likelihood.probabilities(
        parameters,
        costs.COARSE_POINTS,
        prepared.sample.values,
        prepared.sample_limits,
        prepared.sample.context,
    )
    labels = prepared.sample.labels
    if labels is not None:
        labelled = labels >= 0
        shares[labelled] = np.eye(shares.shape[1])[labels[labelled]]
    return shares * _row_counts(prepared)[:, None]


def unidentified(prepared: PreparedTable, parameters: Parameters) -> np.ndarray:
    """Tell, (g, p, p), which entries of Sigma no row informs; on the diagonal, which columns."""
    structure = prepared.structure
    seen = ~np.isnan(prepared.sample.values)
    if seen.all():
        return np.zeros(parameters.scale.shape, bool)
    members = _memberships(prepared, parameters).T
    together = np.array([seen.T * share @ seen for share in members])  # rows with both cells
    diagonal = np.eye(structure.n_features, dtype=bool)
    if structure.scale_type == "tied":  # any component's rows inform an entry, but not a column
        together = np.where(diagonal, together, together.sum(0))
    # A component that has hardly any rows at all gets a warning of its own.
    has_rows = members.sum(1) > _PILE_ROWS
    unseen = (together < _UNSEEN_ROWS) & has_rows[:, None, None]
    if structure.scale_type in ("diag", "spherical"):
        return unseen & diagonal
    return unseen


def _gaps(prepared: PreparedTable, unseen: np.ndarray) -> Iterator[str]:
    """Report the first column that a component lacks, and the first pair that it never has."""
    names = prepared.source.names
    empty = unseen.diagonal(0, 1, 2)
    never_together = unseen & ~empty[:, None] & ~empty[..., None]
    source = "their start" if prepared.prior is None else "the prior"
    if empty.any():
        k, j = np.argwhere(empty)[0]
        yield (
            f"Component {k} has no row with an observed cell in {column_label(names, j)}, so its "
            f"parameters for that column are not identified, and come from {source}. summary() "
            "marks them all. Drop the column, or do not rely on them."
        )
    if never_together.any():
        k, i, j = np.argwhere(never_together)[0]
        yield (
            f"X's {column_label(names, i)} and {column_label(names, j)} are never observed "
            f"together in component {k}, so their entry of its scale is not identified, and comes "
            f"from {source}. summary() marks all such entries. Drop one column, or fit a "
            "SkewTMixture with scale_type='diag'."
        )


def _piles_on_extremes(prepared: PreparedTable, columns: list[_Column]) -> Iterator[str]:
    """Report piles that look like a detection limit."""
    names = prepared.source.names
    for side, end, word in (("lower", 0, "lowest"), ("upper", -1, "highest")):
        found = [
            f"{c.counts[end] / c.counts.sum():.0%} of {column_label(names, j)} at {c.values[end]:g}"
            for j, c in enumerate(columns)
            if c.has_pile_on(end)
        ]
        if found:
            yield (
                f"Many cells are tied at their column's {word} value ({'; '.join(found)}). If that "
                f"is a detection limit or a clip, give it as {side}=, and they count as censored."
            )


def _is_spike(counts: np.ndarray, top: int) -> bool:
    """Tell whether a component, with these rows on each distinct value, sits on the `top` one."""
    beside = counts[max(top - 1, 0) : top + 2].sum() - counts[top]
    return counts[top] > max(_PILE_ROWS, _SPIKE_SHARE * counts.sum(), _PILE_RATIO * beside)


def _find_spikes(
    prepared: PreparedTable, parameters: Parameters, columns: list[_Column]
) -> Iterator[tuple[int, str]]:
    """Yield each component that sits on one value of some column, and words for that value."""
    if not _any_ties(columns):
        return
    for k, shares in enumerate(_memberships(prepared, parameters).T):
        for j, column in enumerate(columns):
            counts = np.bincount(column.value_of, shares[column.rows], minlength=1)
            top = int(counts.argmax())
            if not _is_spike(counts, top):
                continue
            if prepared.adaptive and column.piled[top] and top in (0, len(counts) - 1):
                continue  # reported as a pile, and this prior gives it a floor or a width
            share = counts[top] / counts.sum()
            label = column_label(prepared.source.names, j)
            yield k, f"{share:.0%} of its rows have {column.values[top]:g} in {label}"
            break


def _spikes_on_ties(
    prepared: PreparedTable, parameters: Parameters, columns: list[_Column]
) -> Iterator[str]:
    """Report all the spikes in one warning."""
    found = dict(_find_spikes(prepared, parameters, columns))
    if not found:
        return
    first, *others = found
    rest = "".join(f" So did component {k}: {found[k]}." for k in others[:_LISTED_SPIKES])
    if len(others) > _LISTED_SPIKES:
        rest += f" So did {len(others) - _LISTED_SPIKES} more."
    yield (
        f"Component {first} collapsed into a spike on tied values: {found[first]}.{rest} A spike "
        "describes the ties, not a cluster, and inflates the likelihood. Drop repeated rows, "
        "replace a placeholder by NaN, or give a limit as lower= or upper=."
    )


def _stretched_tails(prepared: PreparedTable, parameters: Parameters) -> Iterator[str]:
    """Report the first component whose estimated nu is the lowest allowed."""
    structure = prepared.structure
    at_limit = structure.free["nu"] & (parameters.nu < _NEAR_LIMIT * LOWEST_NU)
    if not (structure.fits_nu and at_limit.any()):
        return
    k = at_limit.argmax()
    ends = np.array([prepared.survey.lowest, prepared.survey.highest])
    farthest = np.abs(prepared.units.standardise(ends)).argmax()
    side, j = np.unravel_index(farthest, ends.shape)
    yield (
        f"Component {k} has nu = {parameters.nu[k]:.2g}, the lowest allowed: its tails were "
        "stretched to reach outliers, or to leave a spike on a few rows. The farthest cell is "
        f"{ends[side, j]:g} in {column_label(prepared.source.names, int(j))}. Correct such "
        "cells or replace them by NaN; AutoSkewTMixture sets them aside by itself."
    )


def of_data(prepared: PreparedTable, parameters: Parameters, unseen: np.ndarray) -> list[str]:
    """Return what gaps and ties in the data did to a fit, which is in the fitter's units."""
    columns = list(_columns(prepared))
    return [
        *_gaps(prepared, unseen),
        *_piles_on_extremes(prepared, columns),
        *_spikes_on_ties(prepared, parameters, columns),
    ]


def _advice(prepared: PreparedTable, given_start: bool, first: Sequence[str] = ()) -> str:
    """Advise what has not been tried, after the remedies in `first`."""
    remedies = list(first)
    if given_start:
        remedies.append("another init")
    elif prepared.structure.n_components > 1:
        remedies.append("fewer components")
    if prepared.prior is None:
        remedies.append("prior='auto' or prior=MixturePrior()")
    if not remedies:
        remedies = ["more rows", "a smaller family"]
    return f"Try {', or '.join(remedies)}."


def _cause_of_collapse(prepared: PreparedTable) -> str:
    if _any_ties(_columns(prepared)):
        return "tied values"
    if np.isnan(prepared.sample.values).any():
        return "the few rows that have some column observed"
    return "a few rows"


def _has_large_spike(prepared: PreparedTable, run: Run, floor: float) -> bool:
    """Tell whether a run of the user's model has a spike that holds more than a few rows."""
    if run.objective.structure != prepared.structure or run.state.value == -np.inf:
        return False
    at = run.state.parameters
    return bool((spikes(run.objective, at, floor) & ~too_small(run.objective, at)).any())


def _too_few_rows(prepared: PreparedTable, rows: float, given_start: bool) -> str:
    """Report that the smallest component has only so many rows."""
    if prepared.structure.n_components > 1:
        advice = _advice(prepared, given_start)
        return f"A component collapsed to {rows:.1f} rows, too few to estimate it. {advice}"
    advice = _advice(prepared, given_start=False, first=["more rows", "a smaller family"])
    return (
        f"X has too few rows, {rows:.0f}, for {prepared.structure.n_parameters} parameters. "
        f"{advice}"
    )


def of_search(
    prepared: PreparedTable,
    best: Run,
    parameters: Parameters,
    collapsed: Sequence[Run],
    rescued: bool,
    given_start: bool,
) -> list[str]:
    """Return what became of the runs behind a fit. `parameters` are the best run's, in order."""
    objective = best.objective
    floor = float(np.min(objective.floor))
    raised = f"Sigma was kept above {floor:g} of each column's variance (scale_floor)."
    if prepared.wide:
        return [
            "X has too few rows: no more distinct ones than columns, so every component collapses "
            f"and the likelihood has no maximum. {raised} Pass prior='auto' or "
            "prior=MixturePrior(), or use fewer columns."
        ]

    messages = []
    advice = (
        f"{_advice(prepared, given_start)} If a cluster is truly that narrow, lower scale_floor."
    )
    if rescued:
        where = "From the given init" if given_start else "In every start"
        messages.append(
            f"{where} a component collapsed onto {_cause_of_collapse(prepared)}. The fit was "
            f"restarted, and {raised} Its likelihood depends on that floor. {advice}"
        )
    elif any(_has_large_spike(prepared, run, floor) for run in collapsed):
        messages.append(
            f"In some starts a component collapsed onto {_cause_of_collapse(prepared)}. Those were "
            f"discarded, and the best of the others was kept. {advice}"
        )
    if too_small(objective, parameters).any() and not prepared.adaptive:
        fewest = rows_held(objective, parameters).min()
        messages.append(_too_few_rows(prepared, fewest, given_start))
    if (
        isinstance(parameters, Conditional)
        and np.abs(parameters.weight_coef).max(initial=0) > _SHEER
    ):
        messages.append(
            "weight_covariates part the components fully, so weight_coef_ has no finite estimate, "
            "and new rows near the border get memberships that are far too sure. Use prior='auto'."
        )
    messages.extend(_stretched_tails(prepared, parameters))
    return messages


def of_convergence(prepared: PreparedTable, winner: Attempt, given_start: bool) -> list[str]:
    """Return why the winner's last run did not pass the test of the optimum, if it did not."""
    if winner.status in (Status.CONVERGED, None):  # None is the budget's doing, which is reported
        return []
    if winner.stage.ranks_by_score:  # the automatic fit, which has none of the options below
        advice = "Its clusters may still be right: compare them with those of another sample."
    elif winner.status is Status.OUT_OF_ITERATIONS:
        faster = "" if winner.stage.run_options.accelerate else ", or use accelerate=True"
        advice = f"Raise max_iter{faster}."
    else:
        advice = _advice(prepared, given_start, first=[] if given_start else ["more starts"])
    n_iter = max(1, len(winner.run.trace))
    return [f"The fit did not converge to an optimum in {n_iter} iterations. {advice}"]
