"""What the two automatic estimators share: they screen a table, and choose their own model."""

import warnings
from typing import Any

import numpy as np

from pymc_skewt.data.context import Coding
from pymc_skewt.data.screening import (
    Screen,
    describe_ignored,
    describe_redundancy,
    screen_table,
)
from pymc_skewt.data.sources import Source
from pymc_skewt.data.survey import Surveyed, on_limits
from pymc_skewt.data.tables import column_label
from pymc_skewt.mixture.base import TableEstimator
from pymc_skewt.mixture.knowns import bounds_if_any, limit_arrays, read_limits
from pymc_skewt.model.structure import check_choice

_WILD_RULES = ("auto", "keep")
# With more, the matrices of a single start would take longer than a whole search may.
_MOST_COLUMNS = 1000

# A mean weight below this was probably normalised, not meant as a count.
_LIGHT_WEIGHTS = 0.5
# Above these, weights are probably a survey's, which would make chance patterns look real. Whole
# numbers may well be counts of repeated rows, so they get more room.
_HEAVY_WEIGHTS = 1.5
_HEAVY_COUNTS = 3.0


def _describe_weights(table: Surveyed) -> str | None:
    """Return a warning for weights that may not have been meant as numbers of rows."""
    n_rows = table.survey.n_rows
    total = table.survey.total_weight
    if n_rows < 2:
        return None
    cure = "If the weights are relative, as a survey's are, divide them by their mean."
    if total < _LIGHT_WEIGHTS * n_rows:
        return (
            f"sample_weight counts as rows, and {total:.3g} rows support only a simple model. "
            f"{cure}"
        )
    if total > (_HEAVY_COUNTS if table.survey.whole_weights else _HEAVY_WEIGHTS) * n_rows:
        return (
            f"sample_weight counts as rows, so these {n_rows} rows are taken for {total:.3g}, and "
            f"chance patterns among them may be taken for real. {cure}"
        )
    return None


class ScreenedEstimator(TableEstimator):
    """An estimator that sets wild cells and redundant columns aside, in fits and predictions."""

    lower: Any
    upper: Any
    wild: str

    def _screen_table(self, source: Source, seed: int) -> tuple[Screen, Surveyed]:
        """Return what to set aside and the rest of the table, and warn of the former."""
        check_choice("wild", self.wild, _WILD_RULES)
        if source.n_features > _MOST_COLUMNS:
            raise ValueError(
                f"X has {source.n_features:,} columns, and {type(self).__name__} takes at most "
                f"{_MOST_COLUMNS:,}. Select columns, or reduce them with PCA."
            )
        limits = read_limits(self.lower, self.upper, source.n_features, source.names)
        screen, table = screen_table(source, seed, limits, keep_wild=self.wild == "keep")
        messages = [_describe_weights(table), *describe_ignored(screen, on_limits(source, limits))]
        if screen.redundancy is not None:
            messages.append(describe_redundancy(screen.redundancy, source.names))
        for message in filter(None, messages):
            warnings.warn(message, UserWarning, stacklevel=3)
        return screen, table

    def _adopt_screen(self, screen: Screen, source: Source, coding: Coding | None = None) -> None:
        """Record the whole table's columns, and what was set aside."""
        self._adopt_columns(source, coding)
        self.wild_bounds_ = np.array(limit_arrays(screen.wild, source.n_features))
        self.redundancy_ = screen.redundancy
        self.lower_, self.upper_ = limit_arrays(screen.limits, source.n_features)

    def _screen(self) -> Screen:
        return Screen(
            wild=bounds_if_any(*self.wild_bounds_),
            redundancy=self.redundancy_,
            limits=bounds_if_any(self.lower_, self.upper_),
        )

    def _upgrade(self) -> None:
        state = self.__dict__
        state.setdefault("wild", "auto")
        if "n_features_in_" in state:
            state.setdefault("redundancy_", None)
            state.setdefault("wild_bounds_", np.array(limit_arrays(None, self.n_features_in_)))

    def _describe_screen(self) -> list[str]:
        """Return a summary's lines on what was set aside."""
        names = self._header().names
        lines = [
            f"Cells of {column_label(names, j)} outside ({low:g}, {high:g}) were set aside."
            for j, (low, high) in enumerate(self.wild_bounds_.T)
            if np.isfinite([low, high]).any()
        ]
        if self.redundancy_ is not None:
            lines.append(describe_redundancy(self.redundancy_, names))
        return lines
