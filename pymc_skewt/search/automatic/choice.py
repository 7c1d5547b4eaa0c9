"""The automatic fit, from a prepared table to a finished mixture and its clusters.

Parameters pass through three forms. Models are compared in the *canonical* form, whose columns are
sorted. The last run is *standardised*, with the table's own order of columns. Only the `Outcome` is
in the data's units.
"""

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
from pymc_skewt.model.clusters import Clustering
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search.automatic import rare, voting
from pymc_skewt.search.automatic.canonical import Canonical
from pymc_skewt.search.automatic.models import ModelSearch, has_large_sample
from pymc_skewt.search.automatic.moves import Moves
from pymc_skewt.search.engine import Engine, Status
from pymc_skewt.search.levels import Candidate, Climb, Level
from pymc_skewt.search.outcome import Outcome, make_outcome
from pymc_skewt.search.tuning import TUNING

_MAX_ITER = 1000
_FINISHING = "finishing"  # the name of the last level
_NO_FINITE_FIT = "No fit has a finite likelihood on X. Look for placeholder values in X."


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
    prepared: PreparedTable, request: Request, workers: Workers, on_step: Callable[[str], None]
) -> Choice:
    """Find the model for a prepared table with an adaptive prior. Ctrl-C keeps the best so far."""
    engine: Engine[Climb] = Engine(workers, on_step, TUNING.budget_seconds * request.effort)
    search = _AutomaticSearch(prepared, request, engine, workers)
    result = engine.search(search.run)
    if result.status is Status.INTERRUPTED:
        return search.make_choice(search.best_so_far(result.winner), result.status)
    if result.winner is None:
        raise ValueError(_NO_FINITE_FIT)
    return search.make_choice(result.winner, result.status)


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
        moves = Moves(canonical, request.n_classes, widen_piles=has_large_sample(canonical))
        self._models = ModelSearch(canonical, moves, engine, workers)
        self._floor = self._form.restore_floor(self._models.level.floor)
        self._capped = False  # whether a component more than is allowed would have gained
        self._chosen: Candidate | Climb | None = None  # canonical; kept for the event of Ctrl-C

    def run(self) -> Climb | None:
        """Choose a model on the sample, add what the sample missed, and finish on all rows."""
        self._chosen = self._choose_on_sample()
        if self._models.sample_is_large or not self._prepared.sample_is_whole:
            rows = self._wider_sample()
            self._chosen = self._with_rare_populations(self._chosen, rows)
            if self._prepared.n_rows > TUNING.wider_climb_ratio * len(rows.values):
                self._chosen = self._climb_on(rows, self._chosen)
        standardised = self._standardised(self._chosen)
        return self._engine.finish([standardised], self._final_level(standardised))

    def _choose_on_sample(self) -> Climb:
        models, request = self._models, self._request
        models.explore(request.fewest, request.most, request.n_clusters)
        if request.fewest == 1 and not models.fits:
            raise ValueError(_NO_FINITE_FIT)
        if not models.sized(request.fewest, request.most):
            asked = "n_clusters" if request.n_clusters == request.fewest else "n_classes"
            raise ValueError(
                f"X's rows do not support {asked}={request.fewest}. Use fewer clusters, or look "
                "for placeholder values in X."
            )
        self._capped = models.try_one_beyond_cap()
        models.refine()
        if request.n_clusters is None:
            return models.best_allowed()
        return voting.elect(models, request.n_clusters, request.most)

    def _wider_sample(self) -> Chunk:
        prepared = self._prepared
        if prepared.sample_is_whole:
            return self._models.prepared.sample
        rows = survey.take_sample(
            prepared.source, prepared.survey, self._request.seed, prepared.limits, TUNING.wider_rows
        )
        return self._form.rows(rows._replace(values=prepared.units.standardise(rows.values)))

    def _with_rare_populations(self, fit: Candidate | Climb, rows: Chunk) -> Candidate | Climb:
        """Add components for the groups that show only among these rows."""
        moves = self._models.moves.on(rows, self._models.prepared.sample_limits)
        groups = rare.missed_groups(moves, fit)
        if self._request.n_clusters is not None:
            groups = self._own_clusters(moves, fit, groups)
        room = self._request.most - fit.structure.n_components
        if len(groups) > room:
            self._capped = True
            groups = groups[: int(room)]
        if not groups:
            return fit
        larger = moves.adding(fit, groups)
        self._models.fits.pop(larger.structure, None)  # another fit, whose score is not this one's
        return larger

    def _climb_on(self, rows: Chunk, fit: Candidate | Climb) -> Candidate | Climb:
        """Climb on more rows than the sample's, which saves passes over all of them."""
        run_options = self._options_for_long_run(fit, rows.counted.sum())
        level = replace(self._models.level, name="on more rows", rows=rows, run_options=run_options)
        return self._engine.finish([fit], level) or fit

    def _own_clusters(
        self, moves: Moves, fit: Candidate | Climb, groups: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the groups that would not just be merged away, to reach `n_clusters`."""
        if not groups:
            return []
        g = fit.structure.n_components
        larger = moves.adding(fit, groups)
        cluster_of = self._models.cluster(larger, self._request.n_clusters).cluster_of
        return [
            rows for k, rows in enumerate(groups, start=g) if cluster_of[k] not in cluster_of[:g]
        ]

    def _options_for_long_run(self, fit: Candidate | Climb, n: float) -> RunOptions:
        """Return options that stop once a step gains far less than the noise of n rows."""
        lowest, highest = TUNING.rise_a_row
        within_noise = TUNING.rise_a_parameter * fit.structure.n_parameters
        least_rise = float(np.clip(within_noise, lowest * n, highest * n))
        return replace(
            self._models.level.run_options,
            tol=TUNING.rises_in_tolerance * least_rise,
            least_rise=least_rise,
            adaptations=0,
            warm_up=TUNING.wide_warm_up,
        )

    def _standardised(self, canonical: Candidate | Climb) -> Candidate:
        parameters = self._form.restore(canonical.parameters)
        return Candidate(canonical.structure, parameters, canonical.class_of)

    def _final_level(self, fit: Candidate) -> Level:
        prepared, structure = self._prepared, fit.structure
        # The coarse rule moves the optimum by far less than its sampling noise, in half the time.
        # `log_likelihood_` is computed afterwards, with the full rule.
        n_points = costs.COARSE_POINTS if prepared.limits else 0
        seconds = costs.run_seconds(structure, prepared.n_rows, n_points, prepared.censored)
        quick = prepared.sample_is_whole and seconds < TUNING.quick_seconds
        run_options = replace(self._models.level.run_options, tol=TUNING.final_tol, least_rise=0.0)
        if not quick:
            run_options = self._options_for_long_run(fit, prepared.survey.total_weight)
        run_options = replace(run_options, confirm=True, measure=False)
        return Level(
            name=_FINISHING,
            prepared=prepared,
            rows=prepared.sample if prepared.sample_is_whole else None,
            workers=self._workers,
            run_options=run_options,
            max_iter=_MAX_ITER,
            floor=self._floor,
            negligible=TUNING.final_negligible,
            n_points=n_points,
            ranks_by_score=True,
        )

    def best_so_far(self, furthest: Climb | None) -> Climb:
        """Return a standardised climb, after Ctrl-C. With none, pass Ctrl-C on."""
        if furthest is not None and furthest.level.name == _FINISHING:
            return furthest
        canonical = self._chosen or self._best_compared() or furthest
        if canonical is None:
            raise KeyboardInterrupt
        level = replace(
            self._at_rest, prepared=self._prepared, rows=self._prepared.sample, floor=self._floor
        )
        return level.start(self._standardised(canonical))

    def _best_compared(self) -> Climb | None:
        allowed = self._models.sized(self._request.fewest, self._request.most)
        return max(allowed, key=lambda fit: fit.height, default=None)

    @property
    def _at_rest(self) -> Level:
        """The level of the canonical sample, where starting a climb only scores a fit."""
        level = self._models.level
        return replace(level, run_options=replace(level.run_options, adaptations=0))

    def make_choice(self, winner: Climb, status: Status) -> Choice:
        """Return a standardised winner in the data's units, with its clusters and its rivals."""
        prepared = replace(
            self._prepared,
            structure=winner.structure,
            source=without_labels(self._prepared.source),
            sample=self._prepared.sample._replace(labels=None),
        )
        outcome = make_outcome(prepared, winner, status, floor=self._floor)
        canonical = self._canonical(winner, outcome.order)
        clustering = self._models.cluster(canonical, self._request.n_clusters)
        troubles = [*self._cut_short(status), *self._doubts(clustering), *outcome.troubles]
        return Choice(
            prepared=prepared,
            outcome=replace(outcome, troubles=troubles),
            clusters=clustering.cluster_of,
            candidates=self._table(self._at_rest.start(canonical)),
        )

    def _canonical(self, standardised: Climb, order: np.ndarray) -> Candidate:
        """Return a fit in the canonical form, with its components in this order."""
        parameters = standardised.parameters.reorder(order).reorder_columns(self._form.order)
        class_of = standardised.class_of
        if class_of is not None:
            class_of = tuple(class_of[k] for k in order)
        return Candidate(standardised.structure, parameters, class_of)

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
            other_cure = ", or give n_clusters" if request.n_clusters is None else ""
            messages.append(
                f"The search used up its budget (effort={request.effort:g}) with models left to "
                f"try, so clusters may be missing. Raise effort to let it go on{other_cure}."
            )
        return messages

    def _doubts(self, clustering: Clustering) -> list[str]:
        """Return a warning if the number of clusters is not the one asked for, or is a guess."""
        asked = self._request.n_clusters
        n = self._prepared.survey.n_rows
        p = self._prepared.structure.n_features
        if asked is None and n <= p:
            return [
                f"X has {n} rows for {p} columns, too few to tell the number of clusters: all but "
                "the clearest are missed. Give n_clusters, or use fewer columns."
            ]
        if asked is not None and clustering.n_clusters < asked:
            return [
                f"The fit has {clustering.n_clusters} clusters, not n_clusters={asked}. Each class "
                "in labels is one cluster, and no further group lies apart from the labelled rows."
            ]
        return []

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
