"""The E-step over all rows of a source."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import raise_if_stopped
from pymc_skewt.density import Components, Limits
from pymc_skewt.density.pruning import make_pruner, pruned_rows
from pymc_skewt.density.sums import Sums
from pymc_skewt.em.estep import (
    EStep,
    Model,
    Task,
    add_up,
    make_table,
    piece_tasks,
    pruned_tasks,
    task_totals,
)
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters

# Data up to this many cells are standardised and sorted by pattern once. For larger data that is
# done chunk by chunk on every pass, and they are never copied.
_MOST_CELLS_KEPT = 1 << 22
# How the rows are cut depends on the model's shape and on n_points. This many ways are kept.
_CUTS_KEPT = 4


@dataclass(frozen=True)
class _Cutter:
    """Turns rows in the source's units into tasks. It holds no rows, so Dask can ship it."""

    units: Units
    limits: Limits | None
    most_rows: int  # of a piece

    def tasks(
        self, rows: Chunk, shape: tuple[int, ...], n_points: int, pruned: bool
    ) -> Iterator[Task]:
        table = make_table(rows, self.units, self.limits)
        make_tasks = pruned_tasks if pruned else piece_tasks
        return make_tasks(table, self.most_rows, shape, n_points)

    def task_list(
        self, rows: Chunk, shape: tuple[int, ...], n_points: int, pruned: bool
    ) -> list[Task]:
        return list(self.tasks(rows, shape, n_points, pruned))

    def totals(self, model: Model, options: EStep, chunk: Chunk) -> np.ndarray | None:
        def run(task: Task) -> np.ndarray:
            raise_if_stopped()
            return task_totals(model, options, task)

        shape = model.components.delta.shape
        tasks = self.tasks(chunk, shape, options.n_points, model.pruner is not None)
        return add_up(map(run, tasks))


@dataclass
class Standardised:
    """A source as the E-step sees it. `limits` are in the source's own units."""

    source: Source
    units: Units
    chunk_rows: int
    total_weight: float
    limits: Limits | None = None

    def __post_init__(self) -> None:
        self._cutter = _Cutter(self.units, self.limits, self.chunk_rows)
        self._kept_tasks: Callable[..., list[Task]] | None = None
        source = self.source
        if isinstance(source, InMemory) and source.rows.values.size <= _MOST_CELLS_KEPT:
            self._workers = source.workers
            self._kept_tasks = lru_cache(_CUTS_KEPT)(partial(self._cutter.task_list, source.rows))

    def sums(self, parameters: Parameters, options: EStep) -> Sums:
        """Run the E-step over all rows."""
        components = Components.of(*parameters.arrays)
        shape = components.delta.shape
        effects = parameters.effects if isinstance(parameters, Conditional) else None
        pruner = None
        if options.method == "exact" and effects is None:
            n_rows = self.source.n_rows
            pruner = make_pruner(components, n_rows, options.negligible, options.class_of)
        model = Model(components, effects, pruner)

        if self._kept_tasks is None:
            size = self.chunk_rows if pruner is None else pruned_rows(shape)
            function = partial(self._cutter.totals, model, options)
            totals = self.source.reduce(function, add_up, size)
        else:
            tasks = self._kept_tasks(shape, options.n_points, pruner is not None)
            run = partial(task_totals, model, options)
            totals = add_up(self._workers.gather(run, tasks))
        assert totals is not None  # the data were checked to have rows
        return model.unpack(totals)
