"""Mixtures, rows with all kinds of cell, and an oracle for them that uses none of the package.

The oracle starts from the density of (Y, U), which is 2^q times a multivariate t, and integrates
over U and the censored cells by Gauss-Legendre rules.
"""

import numpy as np
from scipy import special, stats

from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.units import Units
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import Limits
from pymc_skewt.em.rows import Standardised
from pymc_skewt.model.parameters import Parameters

LIMITS = Limits(np.array([-1.0, -np.inf, -0.5, -np.inf]), np.array([np.inf, 1.0, 2.0, np.inf]))


def mixture(q, nu=(4.5, 9.0), p=4, seed=0):
    rng, g = np.random.default_rng(seed), len(nu)
    root = rng.normal(size=(g, p, p))
    scale = root @ root.mT / p + 0.5 * np.eye(p)
    weights = rng.dirichlet(np.full(g, 10))
    return Parameters(
        weights, rng.normal(size=(g, p)), scale, rng.normal(size=(g, p, q)), np.array(nu, float)
    )


def holey_rows(n, p=4, share=0.2, seed=1):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((n, p)) < share, np.nan, 1.5 * rng.normal(size=(n, p)))


def standardised(values, limits=None, weights=None, labels=None, size=64, n_jobs=None, units=None):
    units = units or Units(np.zeros(values.shape[1]), np.ones(values.shape[1]))
    source = InMemory(Chunk(values, weights, labels), Workers(n_jobs))
    return Standardised(source, units, size, len(values), limits)


def orthant_rule(dimension, n):
    """Nodes and weights on (0, inf)^dimension: a radius, broken like a stick into coordinates."""
    if not dimension:
        return np.zeros((1, 0)), np.ones(1)
    nodes, weights = special.roots_legendre(n)
    grid = np.indices([n] * dimension).reshape(dimension, -1)
    (t, *breaks), weights = (nodes[grid] + 1) / 2, (weights[grid] / 2).prod(0)
    rest, weights, points = 2 * t / (1 - t) ** 2, weights * 2 * (1 + t) / (1 - t) ** 3, []
    for share in breaks:
        points.append(rest * share)
        rest, weights = rest * (1 - share), weights * rest
    return np.stack([*points, rest], 1), weights


def integrate(mu, scale, delta, nu, y, sides, n=60):
    """Return a row's likelihood, and its cells' conditional mean and covariance.

    `sides` is 0 for an observed cell, -1 or 1 for one below or above `y`, and NaN for a missing
    one. A missing cell is integrated in closed form, as a t given the others.
    """
    (p, q), sides = delta.shape, np.r_[sides, np.ones(delta.shape[1])]
    joint = np.block([[scale + delta @ delta.T, delta], [delta.T, np.eye(q)]])
    center, gone, free = np.r_[mu, np.zeros(q)], np.isnan(sides), np.flatnonzero(abs(sides) == 1)
    nodes, weights = orthant_rule(len(free), n)
    points = np.tile(np.r_[y, np.zeros(q)], (len(nodes), 1))
    points[:, free] += sides[free] * nodes
    known, block = (points - center)[:, ~gone], joint[np.ix_(~gone, ~gone)]
    law = stats.multivariate_t(shape=block, df=nu) if nu < np.inf else None
    density = (law or stats.multivariate_normal(cov=block)).pdf(known)
    mass = 2**q * weights * density
    slope = np.linalg.solve(block, joint[np.ix_(~gone, gone)])
    points[:, gone] = center[gone] + known @ slope
    mean = mass @ points / mass.sum()
    cov = (points - mean).T * mass @ (points - mean) / mass.sum()
    distance = (known * np.linalg.solve(block, known.T).T).sum(1)
    with np.errstate(divide="ignore"):
        inflation = mass @ (1 + distance / nu) / mass.sum() / (1 + (len(block) - 2) / nu)
    rest = joint[np.ix_(gone, gone)] - joint[np.ix_(gone, ~gone)] @ slope
    cov[np.ix_(gone, gone)] += inflation * rest
    return mass.sum(), mean[:p], cov[:p, :p]


def sides_of(row, limits):
    return np.where(np.isnan(row), np.nan, 1.0 * (row >= limits.upper) - (row <= limits.lower))


def integrate_mixture(parameters, row, limits, n=60):
    """Return weight times likelihood (g,), and the conditional means (g, p)."""
    y, sides = np.clip(row, *limits), sides_of(row, limits)
    arrays = parameters.mu, parameters.scale, parameters.delta, parameters.nu
    results = [integrate(*component, y, sides, n) for component in zip(*arrays, strict=True)]
    likelihoods, means, _ = map(np.array, zip(*results, strict=True))
    return parameters.weights * likelihoods, means
