"""How often the posterior of a mixture of regressions covers the true slopes and scales.

Each table has two crossing lines with restricted skew-t errors, 200 to 400 rows, and a covariate
in its own units and origin. The lines meet at the mean covariate, so only their slopes part them.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_skewt as st
from benchmarks.bayes.coverage import LEVEL, share_inside
from benchmarks.report import table

SIZE = {"draws": 400, "tune": 150, "chains": 1}
PRIORS = {"auto": "auto", "none": None}
QUANTITIES = ("coef", "scale", "delta", "weights")


def simulate(rng):
    """Return a table, and the true parameters in the order of their slopes."""
    n = rng.integers(200, 401)
    origin, unit = rng.uniform(-50, 50), 10 ** rng.uniform(-1, 1)
    share = rng.uniform(0.3, 0.7)
    sigma = rng.uniform(0.2, 0.5, 2)
    truth = {
        "coef": rng.uniform(1, 3, 2) * [-1, 1] / unit,
        "scale": sigma**2,
        "delta": sigma * rng.uniform(-3, 3, 2),
        "weights": np.array([share, 1 - share]),
    }
    laws = [
        st.stats.restricted_mst(mu=[0], scale=[[scale]], delta=[delta], nu=rng.uniform(4, 15))
        for scale, delta in zip(truth["scale"], truth["delta"], strict=True)
    ]
    errors = np.hstack([law.rvs(n, rng).reshape(n, 1) for law in laws])
    line = rng.choice(2, n, p=truth["weights"])
    x = unit * rng.uniform(-2, 2, n)
    y = truth["coef"][line] * x + errors[np.arange(n), line]
    return pd.DataFrame({"x": origin + x, "y": y}), truth


def replicate(number, seed, prior):
    rng = np.random.default_rng([seed, number])
    X, truth = simulate(rng)
    fit = st.SkewTMixture(2, family="restricted", prior=prior, covariates=["x"], random_state=0)
    fit.fit(X)
    idata = st.sample_posterior(fit, X, log_likelihood=False, random_seed=rng, quiet=True, **SIZE)
    order = np.argsort(fit.coef_.ravel())
    draws = {name: idata.posterior[name].to_numpy().reshape(-1, 2) for name in QUANTITIES}
    return {name: share_inside(draws[name][:, order], truth[name]) for name in QUANTITIES}


def summarise(name, tables, seed):
    results = pd.DataFrame(replicate(number, seed, PRIORS[name]) for number in range(tables))
    cells = [f"{results[c].mean():.1%} ± {results[c].sem():.1%}" for c in QUANTITIES]
    return [name, str(tables), *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--prior", choices=PRIORS, default="auto", help="that of the fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table(
        f"Coverage of {LEVEL:.0%} intervals, with its standard error",
        ["Prior", "Tables", "Slopes", "Scales", "Delta", "Weights"],
        [summarise(options.prior, options.tables, options.seed)],
    )


if __name__ == "__main__":
    main()
