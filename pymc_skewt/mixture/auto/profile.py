"""A table with a row for each cluster, by which people name and judge the clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_skewt.data import survey
from pymc_skewt.data.sources import Chunk, InMemory, Source
from pymc_skewt.data.wild import set_aside
from pymc_skewt.model import clusters
from pymc_skewt.model.scorer import Scorer

_MOST_LAZY_ROWS = 100_000  # taken from Dask
_OWN_COLUMNS = ("name", "share", "nearest", "valley", "parted")


def _sample(source: Source, size: int) -> Chunk:
    table = survey.survey_table(source, seed=0, limits=None)
    return survey.take_sample(source, table.survey, table.seed, size=size)


def _shares_and_medians(scorer: Scorer, source: Source, columns: list[str]) -> pd.DataFrame:
    """Count each row in its most probable cluster."""
    if isinstance(source, InMemory):
        rows = source.rows
        labels = source.rowwise(scorer.labels, scorer.chunk_rows)
        values = rows.values
    else:
        rows = _sample(source, _MOST_LAZY_ROWS)
        repeated = np.repeat(np.arange(len(rows.values)), rows.counted.astype(int))
        labels = scorer.labels(rows.values, rows.context)[repeated]
        values = rows.values[repeated]
    count = scorer.group_of.max() + 1
    cells = set_aside(scorer.screen.wild, values).clip(*scorer.whole_limits)
    table = pd.DataFrame(cells, columns=columns).groupby(labels).median().reindex(range(count))
    table.insert(0, "share", np.bincount(labels, minlength=count) / len(labels))
    return table


def _borders(scorer: Scorer, source: Source) -> pd.DataFrame:
    rows = _sample(scorer.screen.view(source), survey.SAMPLE_ROWS)
    at = scorer.parameters
    evidence = clusters.read_evidence(at, rows, scorer.limits, n=np.inf)
    nearest, ratios = clusters.nearest_clusters(at, evidence, scorer.group_of)
    table = pd.DataFrame({"nearest": pd.array(nearest, "Int64"), "valley": ratios})
    table["parted"] = ratios < clusters.VALLEY
    if len(table) == 1:
        table.loc[0, ["nearest", "valley"]] = None
    return table


def profile(
    scorer: Scorer, source: Source, columns: Sequence[str], names: Sequence[Any] | None
) -> pd.DataFrame:
    """Return what `AutoSkewTMixture.profile` does, given the columns' and the clusters' names."""
    distinct = [f"{name} (median)" if name in _OWN_COLUMNS else name for name in columns]
    table = _shares_and_medians(scorer, source, distinct).join(_borders(scorer, source))
    if names is not None:
        table.insert(0, "name", names)
    return table.rename_axis("cluster")
