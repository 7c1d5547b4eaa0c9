"""Several samples share two skewed clusters, and each has its own shares and detection limit."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_skewt as st

CLUSTERS = [
    {"mu": [0.0, 0.0], "scale": [[1.0, 0.3], [0.3, 1.0]], "delta": [2.5, 1.0], "nu": 6.0},
    {"mu": [12.0, 6.0], "scale": [[1.0, -0.2], [-0.2, 0.6]], "delta": [-1.0, 2.5], "nu": 8.0},
]
SHARES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # of the first cluster, in each sample
LIMITS = np.array([-1.0, 0.0, 0.5, -0.5, 1.0])  # the lowest that each sample can read
ROWS_PER_SAMPLE = 150


def simulate(rng):
    """Return rows, and the number of each one's sample."""
    sample = np.repeat(np.arange(len(SHARES)), ROWS_PER_SAMPLE)
    cluster = (rng.random(len(sample)) > SHARES[sample]).astype(int)
    draws = np.array([st.stats.restricted_mst(**each).rvs(len(sample), rng) for each in CLUSTERS])
    return np.maximum(draws[cluster, np.arange(len(sample))], LIMITS[sample, None]), sample


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="hierarchical.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    X, sample = simulate(np.random.default_rng(0))
    # A fit to the pooled rows, at the highest of the limits, gives the priors and the start.
    pooled = st.SkewTMixture(
        2, family="restricted", prior="auto", lower=LIMITS.max(), random_state=0
    ).fit(X)

    coords = {"specimen": range(len(SHARES))}
    with pm.Model(coords=coords) as model:
        components = st.bayes.component_priors(pooled, weights=False)
        shares = pm.Dirichlet("shares", np.full(2, 2.0), dims=("specimen", "component"))
        st.CFUSTMixture("y", shares[sample], **components, lower=LIMITS[sample, None], observed=X)
    idata = st.sample_posterior(pooled, X, model=model, random_seed=0, **size)

    print(f"True shares of the first cluster {SHARES}")
    print(az.summary(idata, var_names=["shares", "nu"]))

    draws = idata.posterior["shares"].to_numpy()[..., 0].reshape(-1, len(SHARES))
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.violinplot(draws, coords["specimen"], showextrema=False)
    ax.plot(SHARES, "k_", markersize=15, label="truth")
    ax.set(xlabel="sample", ylabel="posterior share of the first cluster")
    ax.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
