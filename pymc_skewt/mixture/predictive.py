"""What a fit predicts beyond a number for each row: its distribution, and multiple imputations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_skewt import stats
from pymc_skewt.data.sources import Chunk, Context, InMemory, Source
from pymc_skewt.data.workers import Workers, available_memory
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.imputation import Imputer, whole_table_map
from pymc_skewt.model.scorer import Scorer, frozen_mixture
from pymc_skewt.search.progress import progress_bar

_CELLS_IN_A_BLOCK = 1 << 20  # of all draws together: 8 MB, and under a second's work
_BLOCKS_IN_A_TASK = 8  # on Dask
_FEW_BLOCKS = 4  # so few are done before a progress bar could be read
_BYTES_PER_CELL = 8
_WORKING_COPIES = 6  # of a block, while it is drawn


def distribution_of(
    scorer: Scorer, names: Sequence[str] | None
) -> stats.Mixture | stats.SingularMixture:
    """Return a fit's distribution over all the columns of its table."""
    mixture = frozen_mixture(scorer.parameters, scorer.n_points)
    redundancy = scorer.screen.redundancy
    if names is not None:
        mixture.names = tuple(scorer.screen.select(np.array(names, dtype=object)))
    if redundancy is None:
        return mixture
    return stats.SingularMixture(mixture, redundancy.kept, *whole_table_map(redundancy), names)


@dataclass(frozen=True)
class MultipleImputation:
    """A request for draws. Each block of rows has its own stream of random numbers.

    The blocks are the same for any number of threads and on Dask, and so are the draws.
    """

    imputer: Imputer
    n_draws: int
    recorded: bool
    seed: int
    most_rows: int  # in a block, for the cost of their memberships

    @property
    def _n_columns(self) -> int:
        return len(self.imputer.limits.lower)

    @property
    def block_rows(self) -> int:
        """The number of rows in a block."""
        in_memory = _CELLS_IN_A_BLOCK // (self.n_draws * self._n_columns)
        return max(1, min(in_memory, self.most_rows))

    def in_memory(self, source: Source, progressbar: bool | str = False) -> np.ndarray:
        """Return the draws for all rows, (n_draws, n, p)."""
        self._check_memory(source.n_rows)
        draws = np.empty((self.n_draws, source.n_rows, self._n_columns))
        n_blocks = math.ceil(source.n_rows / self.block_rows)
        show = progressbar if n_blocks > _FEW_BLOCKS else False
        row = 0
        with progress_bar(show, total=n_blocks, unit="blocks", done="drawn") as report:
            for block in source.map(self._draw_block, self.block_rows):
                draws[:, row : row + block.shape[1]] = block
                row += block.shape[1]
                report("drawing")
        return draws

    def on_dask(self, rows: Any) -> Any:
        """Return a lazy array of the draws for a Dask array of rows, followed by their context."""
        if hasattr(rows, "columns"):  # rows in no repeatable order come as a frame
            raise ValueError(
                "X's rows cannot be matched with an array of draws: a Dask shuffle (set_index, "
                "sort_values, merge) orders them anew each time. Call persist() on X first."
            )
        self._check_memory(self.block_rows)
        rows = rows.rechunk((_BLOCKS_IN_A_TASK * self.block_rows, -1))
        chunks = (self.n_draws,), rows.chunks[0], (self._n_columns,)
        return rows.map_blocks(self._draw_task, new_axis=0, chunks=chunks, meta=np.empty((0, 0, 0)))

    def _draw_task(self, values: np.ndarray, block_id: Any = None) -> np.ndarray:
        start = block_id[1] * _BLOCKS_IN_A_TASK * self.block_rows
        rows = Chunk(values[:, : self._n_columns], start=start)
        if isinstance(at := self.imputer.parameters, Conditional):
            x, z = np.split(values[:, self._n_columns : -1], [at.coef.shape[2]], axis=1)
            rows = rows._replace(context=Context(x, z, values[:, -1].astype(int)))
        return self.in_memory(InMemory(rows, Workers(1)))

    def _draw_block(self, chunk: Chunk) -> np.ndarray:
        rng = np.random.default_rng([self.seed, chunk.start])
        return self.imputer.draws(chunk.values, self.n_draws, self.recorded, rng, chunk.context)

    def _check_memory(self, n_rows: int) -> None:
        """Refuse draws that cannot fit. Linux would grant the array, and kill us as it fills."""
        rows_held = n_rows + _WORKING_COPIES * min(n_rows, self.block_rows)
        needed = _BYTES_PER_CELL * self.n_draws * rows_held * self._n_columns
        available = available_memory()
        if needed > available:
            raise ValueError(
                f"n_draws={self.n_draws} for {n_rows} rows of {self._n_columns} columns needs "
                f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available. "
                "Ask for fewer draws, pass the rows in parts, each with its own random_state, or "
                "pass a Dask array for a lazy result."
            )
