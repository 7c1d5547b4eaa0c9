"""Pose a structure on all of a setting's rows, or on some of its sample."""

import numpy as np

from pymc_skewt.data.sources import InMemory
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.objective import Problem
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model import costs
from pymc_skewt.model.prior_density import standardise_prior
from pymc_skewt.model.setting import Setting
from pymc_skewt.model.structure import Structure


def subsample(setting: Setting, n: int, seed: int) -> np.ndarray:
    """Choose n rows of the sample. Labelled ones come first, up to half of them."""
    order = np.random.default_rng(seed).permutation(len(setting.sample.values))
    labels = setting.sample.labels
    if labels is not None:
        known = labels[order] >= 0
        order = order[np.argsort(~(known & (known.cumsum() <= n // 2)), kind="stable")]
    return np.sort(order[:n])


def pose(
    setting: Setting,
    structure: Structure,
    rows: np.ndarray | slice | None,
    workers: Workers,
    floor: float,
    n_points: int,
    penalty: np.ndarray,
) -> Problem:
    """Return the problem on these rows of the sample, or with None on all of the source."""
    source, units, limits = setting.source, setting.units, setting.limits
    weight, censored = setting.survey.total_weight, setting.censored
    prior = None if setting.prior is None else standardise_prior(setting.prior, units)
    held = None if setting.held is None else setting.held.standardise(units)
    if rows is not None:
        chunk, limits = setting.sample.take(rows), setting.sample_limits
        source, weight = InMemory(chunk, workers), chunk.counted.sum()
        units = Units(np.zeros(source.n_features), np.ones(source.n_features))
    n_points = n_points if costs.lattice_share(structure.q, censored) else 0
    size = costs.chunk_rows(structure.shape, n_points, censored)
    data = Standardised(source, units, size, weight, limits)
    return Problem(
        structure, data, floor, penalty, prior, n_points, censored, held, setting.adapter
    )
