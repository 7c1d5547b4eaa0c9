"""Fit one model that the user has named."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_skewt.data.survey import SAMPLE_ROWS, take_rows
from pymc_skewt.data.workers import Workers
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.model.prior_density import check_has_mode
from pymc_skewt.search import degeneracy, starts
from pymc_skewt.search.engine import Engine, Status
from pymc_skewt.search.named.multistart import Multistart
from pymc_skewt.search.named.options import FitOptions
from pymc_skewt.search.named.proposals import Partition
from pymc_skewt.search.outcome import Outcome, make_outcome
from pymc_skewt.search.rows import StartRows
from pymc_skewt.search.stages import Attempt


def find_best(
    prepared: PreparedTable, options: FitOptions, workers: Workers, report: Callable[[str], None]
) -> Outcome:
    """Search for the best fit. If every start collapses, search again with a higher floor.

    `report` is called after every iteration of every run, with the stage's name.
    """
    if prepared.prior is not None:
        check_has_mode(prepared.prior, prepared.structure)
    floors = degeneracy.choose_floors(prepared, options.floor)
    if prepared.wide:  # every start would collapse, and alike
        options = replace(options, n_init=options.n_init or 1)
    for last_resort in [True] if prepared.wide else [False, True]:
        floor = floors.rescue if last_resort else floors.usual
        engine: Engine[Attempt] = Engine(workers, report)
        given = _given_start(prepared, options, floor)
        multistart = Multistart(prepared, options, engine, workers, floor, last_resort, given)
        result = engine.search(multistart.best)
        if result.status is Status.COLLAPSED:
            continue
        return make_outcome(
            prepared,
            result.winner or multistart.hurried(),
            result.status,
            floor=floor,
            given_start=not isinstance(options.init, str),
            collapsed=[attempt.run for attempt in engine.collapsed],
            rescued=last_resort,
        )
    raise ValueError(
        "No start has a finite likelihood on X. Look for placeholder values in X, check "
        "init, or let nu be estimated."
    )


def _given_start(
    prepared: PreparedTable, options: FitOptions, floor: float
) -> Parameters | Partition:
    """Return the user's start or partition, in the fitter's units."""
    if isinstance(options.init, str):
        return None
    if isinstance(options.init, Parameters):
        return options.init.standardise(prepared.units)
    return _clusters_of_labels(prepared, options.init, options.run.seed, floor)


def _clusters_of_labels(
    prepared: PreparedTable, labels: np.ndarray, seed: int, floor: float
) -> list[starts.Cluster]:
    """Summarise the rows of each label, from an equal sample of each."""
    g = prepared.structure.n_components
    rng = np.random.default_rng(seed)
    members = [np.flatnonzero(labels == k) for k in range(g)]
    sampled = [rng.permutation(rows)[: SAMPLE_ROWS // g] for rows in members]
    stands_for = np.divide([len(rows) for rows in members], [len(rows) for rows in sampled])
    rows, indices = take_rows(prepared.source, np.concatenate(sampled))
    rows = rows._replace(
        values=prepared.units.standardise(rows.values),
        weights=rows.counted * stands_for[labels[indices]],
    )
    start_rows = StartRows.of(rows, prepared.sample_limits, prepared.structure.design)
    members = [labels[indices] == k for k in range(g)]
    return start_rows.clusters(members, floor, prepared.structure.slopes)
