"""The E-step over all rows of a source."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import raise_if_stopped
from pymc_skewt.density import Components, Limits
from pymc_skewt.density.pairs import screened_rows
from pymc_skewt.density.screening import Screen, make_screen
from pymc_skewt.density.sums import Sums, unpack
from pymc_skewt.em.estep import (
    EStep,
    Task,
    add_up,
    make_table,
    piece_tasks,
    screened_tasks,
    task_totals,
)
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
        self, rows: Chunk, shape: tuple[int, ...], n_points: int, screened: bool
    ) -> Iterator[Task]:
        table = make_table(rows, self.units, self.limits)
        make_tasks = screened_tasks if screened else piece_tasks
        return make_tasks(table, self.most_rows, shape, n_points)

    def task_list(
        self, rows: Chunk, shape: tuple[int, ...], n_points: int, screened: bool
    ) -> list[Task]:
        return list(self.tasks(rows, shape, n_points, screened))

    def totals(
        self, components: Components, options: EStep, screen: Screen | None, chunk: Chunk
    ) -> np.ndarray | None:
        def run(task: Task) -> np.ndarray:
            raise_if_stopped()
            return task_totals(components, options, screen, task)

        tasks = self.tasks(chunk, components.delta.shape, options.n_points, screen is not None)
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
        screen = None
        if options.method == "exact":
            n_rows = self.source.n_rows
            screen = make_screen(components, n_rows, options.negligible, options.class_of)

        if self._kept_tasks is None:
            size = self.chunk_rows if screen is None else screened_rows(shape)
            function = partial(self._cutter.totals, components, options, screen)
            totals = self.source.reduce(function, add_up, size)
        else:
            tasks = self._kept_tasks(shape, options.n_points, screen is not None)
            run = partial(task_totals, components, options, screen)
            totals = add_up(self._workers.gather(run, tasks))
        assert totals is not None  # the data were checked to have rows
        return unpack(totals, components)
