"""A dose moves two skewed populations, each by its own slope, and some readings are missing."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_skewt as st

POPULATIONS = [
    {"mu": [0.0, 0.0], "scale": [[1.0, 0.3], [0.3, 1.0]], "delta": [2.5, 1.0], "nu": 6.0},
    {"mu": [12.0, 8.0], "scale": [[1.0, -0.2], [-0.2, 0.6]], "delta": [-1.0, 2.5], "nu": 8.0},
]
SLOPES = np.array([[1.5, -0.8], [-0.5, 1.0]])  # for each population and response
N_ROWS = 400
MISSING_SHARE = 0.1  # of the second response


def simulate(rng):
    """Return a table of the dose and two responses."""
    dose = rng.normal(size=N_ROWS)
    population = rng.choice(2, N_ROWS, p=[0.4, 0.6])
    draws = np.array([st.stats.restricted_mst(**each).rvs(N_ROWS, rng) for each in POPULATIONS])
    responses = draws[population, np.arange(N_ROWS)] + dose[:, None] * SLOPES[population]
    responses[rng.random(N_ROWS) < MISSING_SHARE, 1] = np.nan
    return pd.DataFrame(responses, columns=["a", "b"]).assign(dose=dose)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="mixture_regression.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    table = simulate(np.random.default_rng(0))
    fit = st.SkewTMixture(2, family="restricted", prior="auto", covariates=["dose"], random_state=0)
    fit.fit(table)
    idata = st.sample_posterior(fit, table, random_seed=0, **size)

    print(f"True slopes {SLOPES.tolist()}")
    print(az.summary(idata, var_names=["weights", "coef"]))

    some = idata.isel(draw=slice(None, None, 10))
    second = st.bayes.membership(some, table).sel(component=1)
    gaps = table[table["b"].isna()]
    completed = st.bayes.impute(some, gaps, random_seed=0).sel(feature="b")
    low, high = completed.quantile([0.05, 0.95], ("chain", "draw"))

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.scatter(table["dose"], table["b"], c=second, s=8, cmap="coolwarm")
    ax.vlines(gaps["dose"], low, high, color="0.3", linewidth=1, label="90% of a missing reading")
    ax.set(xlabel="dose", ylabel="response b")
    ax.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
