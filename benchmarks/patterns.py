"""What missing and censored cells cost an iteration of EM."""

from functools import partial

import numpy as np

import pymc_skewt as st
from benchmarks.report import number, table, timed
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.costs import FIT_POINTS, chunk_rows
from pymc_skewt.model.parameters import Parameters

COMPONENTS, COLUMNS = 3, 10


def simulate(n, q):
    """Return overlapping components, and about n rows drawn from them."""
    rng, shape = np.random.default_rng(0), (COMPONENTS, COLUMNS)
    root = rng.normal(size=(*shape, COLUMNS))
    scale = root @ root.mT / COLUMNS + np.eye(COLUMNS)
    mu, delta, nu = rng.normal(size=shape), rng.normal(size=(*shape, q)), np.full(COMPONENTS, 6.0)
    parts = [
        st.stats.cfust(mu=mu[k], scale=scale[k], delta=delta[k], nu=nu[k]).rvs(n // COMPONENTS, rng)
        for k in range(COMPONENTS)
    ]
    return Parameters(np.full(COMPONENTS, 1 / COMPONENTS), mu, scale, delta, nu), np.vstack(parts)


def e_step_seconds(parameters, values, limits=None, **options):
    units, size = Units(np.zeros(COLUMNS), np.ones(COLUMNS)), chunk_rows(parameters.delta.shape, 0)
    rows = Standardised(InMemory(Chunk(values), Workers()), units, size, len(values), limits)
    step = partial(rows.sums, parameters, EStep(n_points=FIT_POINTS, **options))
    step()
    return timed(step, 0.2)[0]


def gaps():
    parameters, values = simulate(20_000, 1)
    complete = e_step_seconds(parameters, values)
    draws = np.random.default_rng(1).random(values.shape)
    for share in 0.05, 0.2, 0.5:
        patterns = len(np.unique(draws < share, axis=0))
        seconds = e_step_seconds(parameters, np.where(draws < share, np.nan, values))
        yield f"{share:.0%}", patterns, f"{number(seconds / complete)}x"


def censored():
    for k in 0, 1, 2, 3, 4, 6, 10:
        cells = [k]
        for q, options in (0, {}), (1, {}), (1, {"rough_from": 2}):
            parameters, values = simulate(1200, q)
            lower = np.where(np.arange(COLUMNS) < k, np.median(values, axis=0), -np.inf)
            values[:, :k] = lower[:k]
            limits = Limits(lower, np.full(COLUMNS, np.inf))
            seconds = e_step_seconds(parameters, values, limits, **options)
            cells.append(number(1e6 * seconds / (COMPONENTS * len(values))))
        yield cells


def run(options):
    table(
        "The restricted E-step on 20,000 x 10 rows with cells missing at random",
        ["Missing", "Patterns", "Time, relative to complete rows"],
        gaps(),
    )
    table(
        "Microseconds of the E-step for one row of 10 cells and one component",
        ["Censored cells", "Symmetric", "Restricted", "Restricted, sequential"],
        censored(),
    )
