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
from pymc_skewt.model import costs
from pymc_skewt.model.clusters import NO_CLASS, Tree
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.structure import Design
from pymc_skewt.search import evidence
from pymc_skewt.search.automatic import election, rare
from pymc_skewt.search.automatic.canonical import Canonical
from pymc_skewt.search.automatic.grouping import Grouping
from pymc_skewt.search.automatic.models import ModelSearch
from pymc_skewt.search.automatic.moves import Moves
from pymc_skewt.search.engine import Engine, Status
from pymc_skewt.search.outcome import Outcome, make_outcome
from pymc_skewt.search.stages import Attempt, Candidate, Stage
from pymc_skewt.search.tuning import TUNING

_MAX_ITER = 1000
_NEGLIGIBLE = 1e-10  # the last run skips no component that could change a figure
_RISES_IN_TOLERANCE = 20.0  # it has converged when a fresh run gains under so many least rises
_FINISHING = "finishing"  # the name of the last stage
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
    def seconds_for_choosing(self) -> float:
        """The half of the budget that choosing the model may take."""
        return TUNING.budget_seconds * self.effort / 2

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
    tree: Tree
    candidates: pd.DataFrame


def _describe_design(design: Design | None) -> dict[str, str | bool]:
    """Return the choices that a design makes, as columns of the table of candidates."""
    choices: dict[str, str | bool] = {}
    if design is not None and design.n_covariates:
        choices["slopes"] = design.slopes
    if design is not None and design.n_weight_covariates:
        choices["weight_slopes"] = design.weight_slopes
    return choices


def choose(
    prepared: PreparedTable, request: Request, workers: Workers, on_step: Callable[[str], None]
) -> Choice:
    """Find the model for a prepared table with an adaptive prior. Ctrl-C keeps the best so far."""
    engine: Engine[Attempt] = Engine(workers, on_step, budget=request.seconds_for_choosing)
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
        self, prepared: PreparedTable, request: Request, engine: Engine[Attempt], workers: Workers
    ) -> None:
        self._prepared = prepared
        self._request = request
        self._engine = engine
        self._workers = workers
        if not prepared.survey.whole_weights:
            prepared = replace(prepared, sample=self._sample(survey.SAMPLE_ROWS))
        self._form = Canonical.of(prepared)
        canonical = self._form.prepared(prepared)
        moves = Moves(canonical, request.n_classes)
        self._models = ModelSearch(canonical, moves, engine, workers)
        self._floor = self._form.restore_floor(self._models.stage.floor)
        self._capped = False  # whether a component more than is allowed would have gained
        self._chosen: Candidate | Attempt | None = None  # canonical; kept for the event of Ctrl-C

    def run(self) -> Attempt | None:
        """Choose a model on the sample, add what the sample missed, and finish on all rows."""
        self._chosen = self._choose_on_sample()
        # Finishing has a budget of its own, for each million rows.
        millions = max(1.0, self._prepared.n_rows / 1e6)
        self._engine.budget = self._engine.spent + self._engine.budget * millions
        rows = self._wider_sample()
        self._chosen = self._with_rare_populations(self._chosen, rows)
        if self._is_long:
            self._chosen = self._run_on(rows, self._chosen)
        standardised = self._standardised(self._chosen)
        return self._engine.finish([standardised], self._final_stage(standardised))

    @property
    def _is_long(self) -> bool:
        """Whether a run on the wider sample saves more than it costs."""
        return self._prepared.n_rows > 2 * TUNING.wider_rows

    def _choose_on_sample(self) -> Attempt:
        models, request = self._models, self._request
        most = request.most
        if request.n_clusters is not None:
            most = min(most, TUNING.components_a_cluster * (request.n_clusters + 1))
        models.explore(request.fewest, most)
        if request.fewest == 1 and not models.fits:
            raise ValueError(_NO_FINITE_FIT)
        if not models.fits:
            asked = "n_clusters" if request.n_clusters == request.fewest else "n_classes"
            raise ValueError(
                f"X's rows do not support {asked}={request.fewest}. Use fewer clusters, or look "
                "for placeholder values in X."
            )
        self._capped = most == request.most and models.gains_beyond_the_cap()
        if request.n_clusters is None:
            return models.best()
        return election.elect(models, request.n_clusters)

    def _sample(self, size: int) -> Chunk:
        """Return standardised rows, weighted by their worth as evidence."""
        prepared = self._prepared
        rows = survey.take_sample(
            prepared.source,
            prepared.survey,
            self._request.seed,
            prepared.limits,
            size,
            as_evidence=True,
        )
        return rows._replace(values=prepared.units.standardise(rows.values))

    def _wider_sample(self) -> Chunk:
        if self._prepared.sample_is_whole:
            return self._models.prepared.sample
        return self._form.rows(self._sample(TUNING.wider_rows))

    def _with_rare_populations(self, fit: Candidate | Attempt, rows: Chunk) -> Candidate | Attempt:
        """Add components for the groups that show only among these rows."""
        moves = self._models.moves.on(rows, self._models.prepared.sample_limits)
        missed = rare.missed_components(moves, fit, self._request.seconds_for_choosing)
        if missed is None:
            return fit
        wanted = np.arange(len(missed.weights))
        if self._request.n_clusters is not None:
            wanted = wanted[self._in_clusters_of_their_own(moves.adding(fit, missed), len(wanted))]
        room = self._request.most - fit.structure.n_components
        if len(wanted) > room:
            self._capped = True
            wanted = wanted[: int(room)]
        if not len(wanted):
            return fit
        larger = moves.adding(fit, missed.reorder(wanted))
        self._models.fits.pop(larger.structure, None)  # another fit, whose score is not this one's
        return larger

    def _run_on(self, rows: Chunk, fit: Candidate | Attempt) -> Candidate | Attempt:
        """Run on more rows than the sample's, which saves passes over all of them."""
        run_options = self._finishing_options(fit, len(rows.values), rows.counted.sum())
        stage = replace(
            self._models.stage,
            name="on more rows",
            rows=rows,
            run_options=run_options,
            max_iter=_MAX_ITER,
        )
        return self._engine.finish([fit], stage) or fit

    def _in_clusters_of_their_own(self, fit: Candidate, count: int) -> np.ndarray:
        """Tell which of a fit's last components would not be merged away to reach `n_clusters`."""
        cluster_of = self._clusters(self._group(fit))
        return ~np.isin(cluster_of[-count:], cluster_of[:-count])

    def _group(self, canonical: Candidate | Attempt) -> Grouping:
        return self._models.group(canonical.parameters, self._request.n_clusters)

    def _clusters(self, grouping: Grouping) -> np.ndarray:
        """Return each component's cluster. Those of the classes come first, in their order."""
        count = min(self._request.n_clusters or grouping.n_clusters, grouping.most_clusters)
        cluster_of = grouping.tree.cut(count)
        classes = grouping.evidence.classes
        ranks = np.full(count, np.inf)
        ranks[cluster_of[classes != NO_CLASS]] = classes[classes != NO_CLASS]
        return np.argsort(np.argsort(ranks, kind="stable"))[cluster_of]

    def _finishing_options(self, fit: Candidate | Attempt, n_rows: int, n: float) -> RunOptions:
        """Return options that stop where a step gains too little for its cost.

        A fit to the wider sample falls short of the optimum on all rows by its sampling noise, of
        half a unit for each parameter. A pass over more rows must gain a good part of that.
        """
        rise_a_row = TUNING.rise_a_row
        if n_rows > TUNING.wider_rows:
            noise_a_row = 0.5 * fit.structure.n_parameters / TUNING.wider_rows
            rise_a_row = max(rise_a_row, noise_a_row * (1 - TUNING.wider_rows / n_rows) / 2)
        seconds = self._prepared.step_seconds(fit.structure, n_rows, costs.COARSE_POINTS)
        least_rise = rise_a_row * n * min(1.0, seconds / TUNING.dear_step_seconds)
        return replace(
            self._models.trial_stage.run_options,
            tol=_RISES_IN_TOLERANCE * least_rise,
            least_rise=least_rise,
        )

    def _standardised(self, canonical: Candidate | Attempt) -> Candidate:
        parameters = self._form.restore(canonical.parameters)
        return Candidate(canonical.structure, parameters, canonical.class_of)

    def _final_stage(self, fit: Candidate) -> Stage:
        prepared = self._prepared
        # The coarse rule moves the optimum by far less than its sampling noise, in half the time.
        # `log_likelihood_` is computed afterwards, with the full rule.
        n_points = costs.COARSE_POINTS if prepared.limits else 0
        run_options = self._finishing_options(fit, prepared.n_rows, prepared.survey.total_weight)
        run_options = replace(run_options, confirm=True, measure=False)
        if self._is_long:  # what is left is noise, which EM takes out in the fewest passes
            run_options = replace(run_options, warm_up=_MAX_ITER, quasi_newton=False)
        return Stage(
            name=_FINISHING,
            prepared=prepared,
            rows=prepared.sample if prepared.sample_is_whole else None,
            workers=self._workers,
            run_options=run_options,
            max_iter=_MAX_ITER,
            floor=self._floor,
            negligible=_NEGLIGIBLE,
            n_points=n_points,
            ranks_by_score=True,
        )

    def best_so_far(self, furthest: Attempt | None) -> Attempt:
        """Return a standardised attempt, after Ctrl-C. With none, pass Ctrl-C on."""
        if furthest is not None and furthest.stage.name == _FINISHING:
            return furthest
        canonical = self._chosen or self._best_compared() or furthest
        if canonical is None:
            raise KeyboardInterrupt
        stage = replace(
            self._models.trial_stage,
            prepared=self._prepared,
            rows=self._prepared.sample,
            floor=self._floor,
        )
        return stage.start(self._standardised(canonical))

    def _best_compared(self) -> Attempt | None:
        allowed = self._models.sized(self._request.fewest, self._request.most)
        return max(allowed, key=lambda fit: fit.value, default=None)

    def make_choice(self, winner: Attempt, status: Status) -> Choice:
        """Return a standardised winner in the data's units, with its clusters and its rivals."""
        prepared = replace(
            self._prepared,
            structure=winner.structure,
            source=without_labels(self._prepared.source),
            sample=self._prepared.sample._replace(labels=None),
        )
        outcome = make_outcome(prepared, winner, status, floor=self._floor)
        canonical = self._canonical(winner, outcome.order)
        grouping = self._group(canonical)
        cluster_of = self._clusters(grouping)
        troubles = [
            *self._cut_short(status),
            *self._doubts(grouping.tree, cluster_of),
            *outcome.troubles,
        ]
        return Choice(
            prepared=prepared,
            outcome=replace(outcome, troubles=troubles),
            clusters=cluster_of,
            tree=grouping.tree,
            candidates=self._table(self._models.trial_stage.start(canonical)),
        )

    def _canonical(self, standardised: Attempt, order: np.ndarray) -> Candidate:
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

    def _doubts(self, tree: Tree, cluster_of: np.ndarray) -> list[str]:
        """Return a warning if the number of clusters is not the one asked for, or is a guess."""
        asked = self._request.n_clusters
        found = cluster_of.max() + 1
        n = self._prepared.survey.n_rows
        p = self._prepared.structure.n_features
        if asked is None and n <= p:
            return [
                f"X has {n} rows for {p} columns, too few to tell the number of clusters: all but "
                "the clearest are missed. Give n_clusters, or use fewer columns."
            ]
        if asked is not None and found < asked:
            return [
                f"The fit has {found} clusters, not n_clusters={asked}. Each class "
                "in labels is one cluster, and no further group lies apart from the labelled rows."
            ]
        mode_of = tree.cut(tree.n_modes)
        in_one_mode = max(np.unique(cluster_of[mode_of == mode]).size for mode in mode_of)
        if asked is None and in_one_mode > 2:
            return [
                f"No valley in the rows parts {in_one_mode} of the {found} clusters, so they may "
                "be parts of one skewed or curved population. regroup('modes') gives the "
                f"{tree.n_modes} group(s) that valleys do part, and profile(X) each border."
            ]
        return []

    def _table(self, chosen: Attempt) -> pd.DataFrame:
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
                **_describe_design(structure.design),
                "log_likelihood": fit.run.state.sums.log_likelihood + offset,
                "effective_parameters": evidence.effective_parameters(structure, fit.parameters, n),
                "score": compared.get(structure, fit).value + offset,
                "chosen": fit is chosen,
            }
            for structure, fit in fits.items()
        ]
        return pd.DataFrame(rows).sort_values("score", ascending=False, ignore_index=True)
