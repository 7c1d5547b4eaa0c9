"""The E-step over all rows of a source."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.density import Components, Limits
from pymc_skewt.density.sums import Sums, unpack
from pymc_skewt.em.estep import Recipe, Task, add_up, e_step, make_table, make_tasks
from pymc_skewt.model.parameters import Parameters

# Data up to this many cells are standardised and sorted by pattern once. For larger data that is
# done chunk by chunk on every pass, and they are never copied.
_MOST_CELLS_KEPT = 1 << 22
# How the rows are cut depends on the model's shape and on n_points. This many ways are kept.
_CUTS_KEPT = 4


def _chunk_totals(
    units: Units, limits: Limits | None, components: Components, recipe: Recipe, chunk: Chunk
) -> np.ndarray | None:
    table, most_rows = make_table(chunk, units, limits), max(1, len(chunk.values))
    tasks = make_tasks(table, most_rows, components.delta.shape, recipe.n_points)
    return add_up(e_step(components, recipe, task) for task in tasks)


def _all_tasks(
    rows: Chunk, units: Units, limits: Limits | None, size: int, shape: tuple[int, ...], points: int
) -> list[Task]:
    return list(make_tasks(make_table(rows, units, limits), size, shape, points))


@dataclass
class Standardised:
    """A source as the E-step sees it. `limits` are in the source's own units."""

    source: Source
    units: Units
    chunk_rows: int
    total_weight: float
    limits: Limits | None = None

    def __post_init__(self) -> None:
        self._kept, source = None, self.source
        if isinstance(source, InMemory) and source.rows.values.size <= _MOST_CELLS_KEPT:
            self._workers = source.workers
            tasks = partial(_all_tasks, source.rows, self.units, self.limits, self.chunk_rows)
            self._kept = lru_cache(_CUTS_KEPT)(tasks)

    def sums(self, parameters: Parameters, recipe: Recipe) -> Sums:
        """Run the E-step over all rows."""
        components = Components.of(*vars(parameters).values())
        if self._kept is None:
            function = partial(_chunk_totals, self.units, self.limits, components, recipe)
            totals = self.source.reduce(function, add_up, self.chunk_rows)
        else:
            tasks = self._kept(components.delta.shape, recipe.n_points)
            totals = add_up(self._workers.gather(partial(e_step, components, recipe), tasks))
        assert totals is not None  # the data were checked to have rows
        return unpack(totals, components)
