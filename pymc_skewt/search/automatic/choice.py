"""The automatic fit, from a prepared table to a finished mixture and its clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np
import pandas as pd

from pymc_skewt.data import survey
from pymc_skewt.data.sources import Chunk, without_labels
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.runs import RunOptions
from pymc_skewt.model import costs, evidence
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.automatic import rare, voting
from pymc_skewt.search.automatic.canonical import Canonical
from pymc_skewt.search.automatic.models import ModelSearch, is_large
from pymc_skewt.search.automatic.moves import Moves
from pymc_skewt.search.engine import Engine, Status
from pymc_skewt.search.levels import Candidate, Climb, Level
from pymc_skewt.search.outcome import Outcome, make_outcome
from pymc_skewt.search.tuning import TUNING

_MAX_ITER = 1000


@dataclass(frozen=True)
class Request:
    """What the user asked of the automatic fit."""

    n_clusters: int | None = None
    max_components: int | None = None
    effort: float = 1.0
    n_classes: int = 0  # among the rows' labels
    seed: int = 0

    @property
    def fewest(self) -> int:
        """The fewest components that will do."""
        return max(self.n_clusters or 1, self.n_classes)

    @property
    def most(self) -> float:
        """The most components that are allowed."""
        return max(self.max_components or inf, self.fewest)


@dataclass(frozen=True)
class Choice:
    """The chosen fit, with its own structure in `prepared`."""

    prepared: PreparedTable
    outcome: Outcome
    clusters: np.ndarray  # of each component; cluster k is class k, if the rows have labels
    candidates: pd.DataFrame


def choose(
    prepared: PreparedTable, request: Request, workers: Workers, report: Callable[[str], None]
) -> Choice:
    """Find the model for a prepared table with an adaptive prior. Ctrl-C keeps the best so far."""
    engine: Engine[Climb] = Engine(workers, report, TUNING.budget_seconds * request.effort)
    search = _AutomaticSearch(prepared, request, engine, workers)
    result = engine.search(search.run)
    if result.status is Status.INTERRUPTED:
        return search.report(search.best_so_far(result.winner), result.status)
    if result.winner is None:
        raise ValueError("No fit has a finite likelihood on X. Look for placeholder values in X.")
    return search.report(result.winner, result.status)


class _AutomaticSearch:
    """The steps of one automatic fit."""

    def __init__(
        self, prepared: PreparedTable, request: Request, engine: Engine[Climb], workers: Workers
    ) -> None:
        self._prepared = prepared
        self._request = request
        self._engine = engine
        self._workers = workers
        self._form = Canonical.of(prepared)
        canonical = self._form.prepared(prepared)
        # On a small table the prior is strong enough to keep components off the piles.
        moves = Moves(canonical, request.n_classes, widen_piles=is_large(canonical))
        self._models = ModelSearch(canonical, moves, engine, workers)
        self._floor = self._form.restore_floor(self._models.level.floor)
        self._capped = False  # whether a component more than is allowed would have gained

    def run(self) -> Climb | None:
        """Choose a model on the sample, add what the sample missed, and finish on all rows."""
        chosen: Candidate | Climb = self._choose_on_sample()
        if self._models.is_large or not self._prepared.complete:
            chosen = self._with_rare_populations(chosen)
        return self._engine.finish([self._restored(chosen)], self._final_level(chosen))

    def _choose_on_sample(self) -> Climb:
        models, request = self._models, self._request
        models.explore(request.fewest, request.most, request.n_clusters)
        if not models.sized(request.fewest, request.most):
            asked = "n_clusters" if request.n_clusters == request.fewest else "components"
            raise ValueError(
                f"X's rows do not support {asked}={request.fewest}. Use fewer clusters, or look "
                "for placeholder values in X."
            )
        self._capped = models.would_gain_beyond_most()
        models.refine()
        if request.n_clusters is None:
            return models.best(request.fewest, request.most)
        return voting.elect(models, request.n_clusters, request.most)

    def _wider_sample(self) -> Chunk:
        prepared = self._prepared
        if prepared.complete:
            return self._models.prepared.sample
        rows = survey.take_sample(
            prepared.source, prepared.survey, self._request.seed, prepared.limits, TUNING.wider_rows
        )
        return self._form.rows(rows._replace(values=prepared.units.standardise(rows.values)))

    def _with_rare_populations(self, fit: Candidate | Climb) -> Candidate | Climb:
        """Add components for groups that show only among more rows, and climb on those rows."""
        models, rows = self._models, self._wider_sample()
        moves = models.moves.on(rows, models.prepared.sample_limits)
        run_options = self._costly_options(fit, rows.counted.sum())
        level = replace(models.level, name="on more rows", rows=rows, run_options=run_options)
        groups = rare.missed_groups(moves, fit)
        if self._request.n_clusters is not None:
            groups = self._own_clusters(moves, fit, groups)
        room = self._request.most - fit.structure.n_components
        self._capped |= len(groups) > room
        if groups := groups[: int(min(room, len(groups)))]:
            fit = moves.replacing(fit, [], groups)
        if self._prepared.n_rows > 2 * len(rows.values):
            fit = self._engine.finish([fit], level) or fit
        return fit

    def _own_clusters(
        self, moves: Moves, fit: Candidate | Climb, groups: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the groups that would not just be merged away, to reach `n_clusters`."""
        if not groups:
            return []
        g = fit.structure.n_components
        cluster_of = self._models.cluster(
            moves.replacing(fit, [], groups), self._request.n_clusters
        ).cluster_of
        return [
            rows for k, rows in enumerate(groups, start=g) if cluster_of[k] not in cluster_of[:g]
        ]

    def _costly_options(self, fit: Candidate | Climb, n: float) -> RunOptions:
        least_rise = min(
            TUNING.rise_a_row * n, TUNING.rise_a_parameter * fit.structure.n_parameters
        )
        return replace(
            self._models.level.run_options,
            tol=TUNING.rises_in_tolerance * least_rise,
            least_rise=least_rise,
            adaptations=0,
            warm_up=TUNING.wide_warm_up,
        )

    def _restored(self, fit: Candidate | Climb) -> Candidate:
        return Candidate(fit.structure, self._form.restore(fit.parameters), fit.class_of)

    def _final_level(self, fit: Candidate | Climb) -> Level:
        prepared, structure = self._prepared, fit.structure
        n_points = costs.SCREEN_POINTS if prepared.limits else 0
        seconds = costs.run_seconds(structure, prepared.n_rows, n_points, prepared.censored)
        quick = prepared.complete and seconds < TUNING.quick_seconds
        run_options = replace(self._models.level.run_options, tol=TUNING.final_tol, least_rise=0.0)
        if not quick:
            run_options = self._costly_options(fit, prepared.survey.total_weight)
        run_options = replace(run_options, confirm=True, measure=False)
        return Level(
            name="finishing",
            prepared=prepared,
            rows=prepared.sample if prepared.complete else None,
            workers=self._workers,
            run_options=run_options,
            max_iter=_MAX_ITER,
            floor=self._floor,
            negligible=TUNING.final_negligible,
            n_points=n_points,
            by_evidence=True,
        )

    def best_so_far(self, furthest: Climb | None) -> Climb:
        """Return a climb in the table's own form, after Ctrl-C. With none, pass Ctrl-C on."""
        if furthest is not None and furthest.level.prepared is self._prepared:
            return furthest
        if self._models.sized(self._request.fewest, self._request.most):
            furthest = self._models.best(self._request.fewest, self._request.most)
        if furthest is None:
            raise KeyboardInterrupt
        return self._standing(self._restored(furthest), self._prepared)

    def _standing(self, fit: Candidate, prepared: PreparedTable) -> Climb:
        """Return a fit as a climb on a table's sample that has not moved."""
        run_options = replace(self._models.level.run_options, adaptations=0)
        level = replace(
            self._models.level,
            floor=self._floor if prepared is self._prepared else self._models.level.floor,
            prepared=prepared,
            rows=prepared.sample,
            run_options=run_options,
        )
        return level.start(fit)

    def report(self, winner: Climb, status: Status) -> Choice:
        """Return the winner in the data's units, with its clusters and its rivals."""
        prepared = replace(
            self._prepared,
            structure=winner.structure,
            source=without_labels(self._prepared.source),
            sample=self._prepared.sample._replace(labels=None),
        )
        outcome = make_outcome(prepared, winner, status, floor=self._floor)
        outcome = replace(outcome, troubles=[*self._cut_short(status), *outcome.troubles])
        at = winner.parameters.reorder(outcome.order).reorder_columns(self._form.order)
        class_of = winner.class_of and tuple(np.take(winner.class_of, outcome.order).tolist())
        chosen = Candidate(winner.structure, at, class_of)
        cluster_of = self._models.cluster(chosen, self._request.n_clusters).cluster_of
        return Choice(
            prepared=prepared,
            outcome=outcome,
            clusters=cluster_of,
            candidates=self._table(self._standing(chosen, self._models.prepared)),
        )

    def _cut_short(self, status: Status) -> list[str]:
        """Return a warning for each limit that ended the search early."""
        request, messages = self._request, []
        if self._capped:
            messages.append(
                f"The search stopped at max_components={request.max_components} while a further "
                "component still gained, so clusters may be missing. Raise max_components, or "
                "leave it as None."
            )
        if status is Status.OUT_OF_BUDGET:
            messages.append(
                f"The search used up its budget (effort={request.effort:g}) with models left to "
                "try, so clusters may be missing. Raise effort to let it go on, or give n_clusters."
            )
        return messages

    def _table(self, chosen: Climb) -> pd.DataFrame:
        """Return the figures of each model, on the sample and in the data's units."""
        prepared = self._prepared
        observed = prepared.sample.counted @ ~np.isnan(prepared.exact)
        offset = -observed @ np.log(prepared.units.spread)
        compared = {fit.structure: fit for fit in self._models.sized(1, self._request.most)}
        fits = compared | {chosen.structure: chosen}
        n = prepared.sample.counted.sum()
        rows = [
            {
                "n_components": structure.n_components,
                "family": structure.family,
                "q": structure.q,
                "scale_type": structure.scale_type,
                "nu": structure.nu,
                "log_likelihood": fit.run.state.sums.log_likelihood + offset,
                "effective_parameters": evidence.effective_parameters(structure, fit.parameters, n),
                "score": compared.get(structure, fit).height + offset,
                "chosen": fit is chosen,
            }
            for structure, fit in fits.items()
        ]
        return pd.DataFrame(rows).sort_values("score", ascending=False, ignore_index=True)
