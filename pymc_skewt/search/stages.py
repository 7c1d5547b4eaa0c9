"""EM as the engine sees it: a `Stage` is some rows and some accuracy, an `Attempt` a run."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import NEGLIGIBLE
from pymc_skewt.em.objective import Objective
from pymc_skewt.em.rows import Standardised
from pymc_skewt.em.runs import Run, RunOptions, Start
from pymc_skewt.model import costs
from pymc_skewt.model.blocks.groups import occam_factor
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.prior_density import standardise_prior
from pymc_skewt.model.structure import Structure
from pymc_skewt.search import degeneracy, evidence, starts
from pymc_skewt.search.engine import Status

_STEPS_BETWEEN_CHECKS = 10  # for a collapse: a look costs a good part of a small step


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, with parameters in the fitter's units to start from."""

    structure: Structure
    parameters: Parameters
    class_of: tuple[int, ...] | None = None  # each component's label, if some share one


@dataclass(frozen=True, eq=False)
class Stage:
    """Where and how candidates are run."""

    name: str
    prepared: PreparedTable
    rows: Chunk | None  # in the fitter's units; None is all rows of the source
    workers: Workers
    run_options: RunOptions
    max_iter: int
    floor: float | np.ndarray  # under Sigma, as in `Objective`
    spike_floor: float = 0.0  # a component that is about this narrow has collapsed
    penalty: np.ndarray | None = None  # FiMReSt's beta
    n_points: int = 0  # of the t-CDF's coarse rule; 0 leaves the rule to the kernel
    rough_from: int = 0  # as in `Objective`
    negligible: float = NEGLIGIBLE  # as in `EStep`
    ranks_by_score: bool = False  # rank by the score that compares models, not by the objective
    _objectives: dict[Structure, Objective] = field(default_factory=dict, init=False)

    @property
    def n_rows(self) -> int:
        """The number of rows in one pass."""
        return self.prepared.n_rows if self.rows is None else len(self.rows.values)

    def objective(self, structure: Structure) -> Objective:
        """Return the objective of a structure on this stage's rows."""
        if structure not in self._objectives:
            self._objectives[structure] = self._pose(structure)
        return self._objectives[structure]

    def _pose(self, structure: Structure) -> Objective:
        prepared = self.prepared
        n_points = self.n_points if costs.lattice_share(structure.q, prepared.censored) else 0
        chunk_rows = costs.chunk_rows(structure.shape, n_points, prepared.censored)
        return Objective(
            structure=structure,
            rows=self._standardised(chunk_rows),
            floor=self.floor,
            penalty=np.zeros(structure.n_components) if self.penalty is None else self.penalty,
            prior=prepared.prior and standardise_prior(prepared.prior, prepared.units),
            n_points=n_points,
            censored=prepared.censored,
            held=prepared.held and prepared.held.standardise(prepared.units),
            adapter=prepared.adapter,
            rough_from=self.rough_from,
            negligible=self.negligible,
        )

    def _standardised(self, chunk_rows: int) -> Standardised:
        prepared = self.prepared
        if self.rows is None:
            weight = prepared.survey.total_weight
            return Standardised(
                prepared.source, prepared.units, chunk_rows, weight, prepared.limits
            )
        source = InMemory(self.rows, self.workers)
        units = Units(np.zeros(source.n_features), np.ones(source.n_features))
        weight = self.rows.counted.sum()
        return Standardised(source, units, chunk_rows, weight, prepared.sample_limits)

    def start(self, entrant: "Candidate | Attempt") -> "Attempt":
        """Begin an attempt. One from another stage brings along what still holds here."""
        objective = self.objective(entrant.structure)
        if entrant.class_of is not None:
            objective = replace(objective, class_of=entrant.class_of)
        start = Start(starts.conform(objective, entrant.parameters))
        if isinstance(entrant, Attempt):
            start = self._continued(entrant, start)
        return Attempt(self, Run(objective, start, self.run_options))

    def _continued(self, earlier: "Attempt", start: Start) -> Start:
        run = earlier.run
        if self.n_rows >= costs.GUIDED_ROWS_RATIO * earlier.stage.n_rows and self.rows is None:
            return start._replace(guide=run.objective.rows)
        same_objective = earlier.stage.rows is self.rows and not earlier.stage.rough_from
        return start._replace(trace=run.trace if same_objective else (), ascent=run.ascent)


class Attempt:
    """A run of EM at one stage."""

    def __init__(self, stage: Stage, run: Run) -> None:
        self.stage = stage
        self.run = run
        self.structure = run.objective.structure
        self.class_of = run.objective.class_of

    @property
    def parameters(self) -> Parameters:
        """The estimates so far, in the fitter's units."""
        return self.run.state.parameters

    @property
    def value(self) -> float:
        """The objective, or the score by which models are chosen."""
        state = self.run.state
        n = self.run.objective.rows.total_weight
        if not self.stage.ranks_by_score:
            return state.value - occam_factor(state.parameters, n)
        return evidence.score(
            self.structure,
            state.parameters,
            n=n,
            likelihood=state.sums.log_likelihood,
            value=state.value,
        )

    @property
    def sound(self) -> bool:
        """Whether each component has rows enough. The score has its own price for small ones."""
        return (
            self.stage.ranks_by_score
            or not degeneracy.too_small(self.run.objective, self.parameters).any()
        )

    @property
    def status(self) -> Status | None:
        """How the run ended, or None if it can go on."""
        if self._has_collapsed():
            return Status.COLLAPSED
        if self.run.ended:
            return Status.CONVERGED if self.run.converged else Status.STALLED
        return Status.OUT_OF_ITERATIONS if len(self.run.trace) >= self.stage.max_iter else None

    def _has_collapsed(self) -> bool:
        if self.run.state.value == -np.inf:
            return True
        floor = self.stage.spike_floor
        return floor > 0 and any(degeneracy.spikes(self.run.objective, self.parameters, floor))

    @cached_property
    def _step_seconds(self) -> float:
        stage = self.stage
        return stage.prepared.step_seconds(
            self.structure, stage.n_rows, self.run.objective.n_points
        )

    @property
    def cost(self) -> float:
        """The estimated seconds of the steps so far."""
        return self.run.n_steps * self._step_seconds

    @property
    def description(self) -> str:
        """What a progress bar says meanwhile."""
        if self.stage.ranks_by_score:
            return f"{self.structure.n_components} component(s): {self.stage.name}"
        return f"{self.structure.family}: {self.stage.name}"

    def step(self) -> bool:
        """Do one iteration, and tell whether there may be another."""
        run = self.run
        run.step()
        if run.ended or len(run.trace) >= self.stage.max_iter:
            return False
        return run.n_steps % _STEPS_BETWEEN_CHECKS != 0 or not self._has_collapsed()
