"""The E-step with many components in many columns, beside scikit-learn's normal mixture."""

from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture

import pymc_skewt as st
from benchmarks.report import number, table, timed
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.costs import chunk_rows
from pymc_skewt.model.parameters import Parameters

ROWS, NU = 24_000, 6.0
SIZES = [(25, 20), (25, 40), (100, 40)]  # components and columns
NEGLIGIBLE = (0.0, 1e-10, 1e-4)


def simulate(g, p):
    """Return restricted components, each bright in a third of the markers, and their rows."""
    rng = np.random.default_rng(0)
    mu = 3.0 * (rng.random((g, p)) < 0.3)
    root = rng.normal(size=(g, p, p))
    scale = 0.12 * (root @ root.mT / p + np.eye(p))
    delta = 0.3 * rng.normal(size=(g, p, 1))
    laws = (st.stats.cfust(mu=mu[k], scale=scale[k], delta=delta[k], nu=NU) for k in range(g))
    rows = rng.permutation(np.vstack([law.rvs(ROWS // g, rng) for law in laws]))
    return Parameters(np.full(g, 1 / g), mu, scale, delta, np.full(g, NU)), rows


def normal_iteration_seconds(parameters, X):
    """Time an iteration, which is nearly all the memberships and the sums that our E-step gives."""
    start = {
        "weights_init": parameters.weights,
        "means_init": parameters.center,
        "precisions_init": np.linalg.inv(parameters.covariance),
    }

    def seconds(max_iter):
        model = GaussianMixture(len(parameters.nu), tol=0, max_iter=max_iter, **start)
        return timed(partial(model.fit, X), 0)[0]

    return (seconds(3) - seconds(1)) / 2


def wide_row(g, p):
    parameters, X = simulate(g, p)
    units, size = Units(np.zeros(p), np.ones(p)), chunk_rows(parameters.delta.shape, 0)
    rows = Standardised(InMemory(Chunk(X), Workers()), units, size, len(X))
    seconds = []
    for negligible in NEGLIGIBLE:
        step = partial(rows.sums, parameters, EStep(negligible=negligible))
        step()
        seconds.append(timed(step)[0])
    seconds.append(normal_iteration_seconds(parameters, X))
    return [g, p, *(number(1e6 * each / len(X)) for each in seconds)]


def run(options):
    table(
        f"Microseconds a row for one restricted E-step on {ROWS:,} rows, by the share of a row "
        "below which a component is ignored.",
        ["Components", "Columns", *(f"{share:g}" for share in NEGLIGIBLE), "GaussianMixture"],
        (wide_row(*size) for size in SIZES),
    )
