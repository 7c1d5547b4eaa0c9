"""How often the posterior of an automatic fit covers the true shares and means of its clusters.

That posterior takes the fit's choice of shape as known, which could make its intervals too narrow.
So it is set beside the posterior of skewed components with full scales, which chooses nothing but
their number. Each table has two or three groups of 100 to 300 rows in all, in two or three columns.
Half of the tables have skew-t groups, and half have gamma ones, which the model only approximates.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pymc_skewt as st
from benchmarks.report import table

LEVEL = 0.9
# The least and the most distance between the groups' means, in their standard deviations.
APART = 3.0, 6.0
SIZE = {"draws": 1000, "tune": 150, "chains": 1}
FIGURES = "Shares", "Means", "Shares, general shape", "Means, general shape"


def standard_rows(kind, n, p, rng):
    """Return skewed rows with mean zero, and a variance of one in each column."""
    if kind == "gamma":
        shape = rng.uniform(3, 10, p)
        rotation = np.linalg.qr(rng.normal(size=(p, p))).Q
        return (rng.gamma(shape, size=(n, p)) - shape) / np.sqrt(shape) @ rotation
    delta = rng.normal(0, 1.5, p)
    law = st.stats.restricted_mst(
        mu=np.zeros(p), scale=np.eye(p), delta=delta, nu=rng.uniform(5, 20)
    )
    return (law.rvs(n, rng) - law.mean()) / np.sqrt(np.diag(law.cov()))


def simulate(kind, rng):
    """Return rows, and their groups' true shares and means."""
    g, p = rng.integers(2, 4, size=2)
    shares = rng.dirichlet(np.full(g, 8))
    corners = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])[:g]
    means = rng.uniform(*APART) * corners @ np.linalg.qr(rng.normal(size=(p, p))).Q[:2]
    counts = rng.multinomial(rng.integers(100, 301), shares)
    groups = [mean + standard_rows(kind, n, p, rng) for mean, n in zip(means, counts, strict=True)]
    return np.concatenate(groups), shares, means


def share_inside(draws, truth):
    low, high = np.nanquantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    return np.mean((low <= truth) & (truth <= high))


def covered(fit, X, names, truth, rng):
    """Return how many of the true shares and means lie inside their intervals."""
    idata = st.sample_posterior(fit, X, log_likelihood=False, random_seed=rng, quiet=True, **SIZE)
    drawn_shares, drawn_means = (idata.posterior[name].to_numpy()[0] for name in names)
    shares, means = truth
    distances = np.linalg.norm(means[:, None] - np.nanmedian(drawn_means, axis=0), axis=-1)
    _, order = linear_sum_assignment(distances)
    return share_inside(drawn_shares[:, order], shares), share_inside(drawn_means[:, order], means)


def replicate(number, seed):
    """Fit one table. If the search finds another number of clusters, it is given the true one."""
    rng = np.random.default_rng([seed, number])
    kind = ("skew-t", "gamma")[number % 2]
    X, *truth = simulate(kind, rng)
    count = len(truth[0])
    options = {"random_state": 0, "progressbar": False}
    fit = st.AutoSkewTMixture(**options).fit(X)
    found = fit.n_clusters_ == count
    if not found:
        fit.set_params(n_clusters=count).fit(X)
    general = st.SkewTMixture(count, family="restricted", prior=st.MixturePrior(), **options).fit(X)
    figures = (
        *covered(fit, X, ("cluster_weights", "cluster_mean"), truth, rng),
        *covered(general, X, ("weights", "mean"), truth, rng),
    )
    described = {"kind": kind, "number": "number found" if found else "number given"}
    return described | dict(zip(FIGURES, figures, strict=True))


def summarise(name, results):
    cells = [f"{results[c].mean():.1%} ± {results[c].sem():.1%}" for c in FIGURES]
    return [name, str(len(results)), *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = pd.DataFrame(replicate(number, options.seed) for number in range(options.tables))
    parts = [("all", results), *results.groupby("kind"), *results.groupby("number")]
    table(
        f"Coverage of {LEVEL:.0%} intervals, with its standard error",
        ["Tables", "Count", *FIGURES],
        (summarise(name, part) for name, part in parts),
    )


if __name__ == "__main__":
    main()
