"""The E-step over all rows of a source."""

from dataclasses import dataclass
from functools import partial

from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.units import Units
from pymc_skewt.em.estep import Recipe, add_up, e_step, make_pieces
from pymc_skewt.em.sums import Sums
from pymc_skewt.model.parameters import Parameters

# Data up to this many cells are standardised once. Larger data are standardised chunk by chunk
# on every pass, and never copied.
_MOST_CELLS_KEPT = 1 << 22


def _chunk_sums(units: Units, parameters: Parameters, recipe: Recipe, chunk: Chunk) -> Sums | None:
    return e_step(make_pieces(chunk, units), chunk.start, parameters, recipe)


@dataclass
class Standardised:
    """A source as the E-step sees it."""

    source: Source
    units: Units
    chunk_rows: int
    total_weight: float

    def __post_init__(self) -> None:
        self._kept, source = None, self.source
        if isinstance(source, InMemory) and source.rows.values.size <= _MOST_CELLS_KEPT:
            self._workers = source.workers
            self._kept = list(
                source.map(lambda c: (make_pieces(c, self.units), c.start), self.chunk_rows)
            )

    def sums(self, parameters: Parameters, recipe: Recipe) -> Sums:
        """Run the E-step over all rows."""
        if self._kept is None:
            function = partial(_chunk_sums, self.units, parameters, recipe)
            total = self.source.reduce(function, add_up, self.chunk_rows)
        else:
            total = add_up(
                self._workers.gather(lambda c: e_step(c[0], c[1], parameters, recipe), self._kept)
            )
        assert total is not None  # the data were checked to have rows
        return total
