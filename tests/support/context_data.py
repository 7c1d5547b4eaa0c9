"""Tables with covariates and groups, drawn from known models."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pymc_skewt as st

ERRORS = st.stats.restricted_mst(mu=[0], scale=[[0.1]], delta=[0.6], nu=6)
SLOPES = np.array([2.0, -2.0])


def crossing_lines(n, seed=0):
    """Return a frame of x and y, and each row's line."""
    rng = np.random.default_rng(seed)
    x, line = rng.uniform(-2, 2, n), rng.integers(2, size=n)
    return pd.DataFrame({"x": x, "y": SLOPES[line] * x + ERRORS.rvs(n, rng).ravel()}), line


def lines_log_joint(table):
    """Return log(weight * density) under the true lines, (n, 2)."""
    residuals = table.y.to_numpy()[:, None] - table.x.to_numpy()[:, None] * SLOPES
    return np.log(0.5) + np.column_stack([ERRORS.logpdf(each[:, None]) for each in residuals.T])


def lines_score(table):
    return logsumexp(lines_log_joint(table), axis=1).mean()


def sites(n_sites, rows, offset_sd, seed=0, evenness=10.0, centers=((0, 0), (6, 0), (0, 6))):
    """Return a frame of a, b and site, each row's cluster, and the sites' offsets."""
    rng = np.random.default_rng(seed)
    centers = np.array(centers, float)
    offsets = rng.normal(0, offset_sd, (n_sites, 2))
    shares = rng.dirichlet(np.full(len(centers), evenness), n_sites)
    site = np.arange(n_sites).repeat(rows)
    cluster = np.concatenate([rng.choice(len(centers), rows, p=own) for own in shares])
    values = centers[cluster] + offsets[site] + rng.normal(size=(len(site), 2))
    table = pd.DataFrame(values, columns=["a", "b"]).assign(site=[f"s{s:02}" for s in site])
    return table, cluster, offsets


def mixed_context(n, seed=0):
    """Return two clusters in a and b that a dose, a sex, an age and a site all affect."""
    rng = np.random.default_rng(seed)
    dose, age = rng.normal(10, 2, n), rng.uniform(20, 70, n)
    male, site = rng.random(n) < 0.5, rng.integers(4, size=n)
    odds = 0.06 * (age - 45) + np.array([-1, 0, 0, 1])[site]
    cluster = (rng.random(n) < 1 / (1 + np.exp(-odds))).astype(int)
    values = rng.standard_t(8, (n, 2)) + np.abs(rng.normal(size=(n, 1))) * [1.5, 0.5]
    values += np.outer(cluster, [7, 3]) + np.outer(dose - 10, [0.5, 0]) + np.outer(male, [0, 2])
    values += np.array([[0, 0], [1, 0], [0, -1], [-1, 1]])[site]
    sex = np.where(male, "male", "female")
    columns = {"dose": dose, "a": values[:, 0], "sex": sex, "b": values[:, 1], "age": age}
    return pd.DataFrame(columns).assign(site=site + 1), cluster


ROLES = {"covariates": ["dose", "sex"], "weight_covariates": ["age"], "groups": "site"}
