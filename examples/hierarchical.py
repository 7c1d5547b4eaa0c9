"""Several samples share two skewed clusters, and each has its own weights and shifts."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_skewt as st

CLUSTERS = [
    {"mu": [0.0, 0.0], "scale": [[1.0, 0.3], [0.3, 1.0]], "delta": [2.5, 1.0], "nu": 6.0},
    {"mu": [12.0, 6.0], "scale": [[1.0, -0.2], [-0.2, 0.6]], "delta": [-1.0, 2.5], "nu": 8.0},
]
SHARES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # of the first cluster, in each sample
SHIFT_SD = 0.5
ROWS_PER_SAMPLE = 150


def simulate(rng):
    """Return rows, and the number of each one's sample."""
    sample = np.repeat(np.arange(len(SHARES)), ROWS_PER_SAMPLE)
    cluster = (rng.random(len(sample)) > SHARES[sample]).astype(int)
    draws = np.array([st.stats.restricted_mst(**each).rvs(len(sample), rng) for each in CLUSTERS])
    shifts = rng.normal(0, SHIFT_SD, (len(SHARES), 2, 2))
    return draws[cluster, np.arange(len(sample))] + shifts[sample, cluster], sample


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="hierarchical.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    X, sample = simulate(np.random.default_rng(0))
    # A fit to the pooled rows names the clusters, and starts the chains in them.
    pooled = st.SkewTMixture(2, family="restricted", prior=st.MixturePrior(), random_state=0).fit(X)
    order = np.argsort(pooled.mu_[:, 0])
    delta = pooled.delta_[order]
    start = {
        "center": pooled.mu_[order] + np.sqrt(2 / np.pi) * delta[..., 0],
        "skew": delta / np.linalg.norm(delta, axis=1, keepdims=True),
    }

    coords = {"specimen": range(len(SHARES)), "component": [0, 1], "feature": ["x", "y"], "q": [0]}
    with pm.Model(coords=coords):
        center = pm.Normal("center", X.mean(axis=0), 10, dims=("component", "feature"))
        skew = pm.Normal("skew", 0, 1.4, dims=("component", "feature", "q"))
        nu = pm.Gamma("nu", 2, 0.1, dims="component")
        chol = pt.stack(
            [
                pm.LKJCholeskyCov(f"chol_{k}", n=2, eta=2, sd_dist=pm.HalfNormal.dist(3))[0]
                for k in coords["component"]
            ]
        )

        # The shifts sum to zero over the samples, so that they do not compete with the centers.
        shift_sd = pm.HalfNormal("shift_sd", 1)
        shift = pm.ZeroSumNormal("shift", shift_sd, dims=("component", "feature", "specimen"))
        weights = pm.Dirichlet("weights", np.full(2, 2.0), dims=("specimen", "component"))

        # Only the location differs between rows, which costs nothing more than sharing it.
        mean = (center + shift.transpose(2, 0, 1))[sample]
        components = st.CFUST.dist(nu=nu, **st.centered(mean, chol, skew))
        pm.Mixture("y", weights[sample], components, observed=X)
        idata = pm.sample(
            initvals=start, init="adapt_diag", nuts_sampler="pymc", random_seed=0, **size
        )

    print(f"True shares of the first cluster {SHARES}, and shift_sd {SHIFT_SD}")
    print(az.summary(idata, var_names=["weights", "shift_sd", "nu"]))

    draws = idata.posterior["weights"].to_numpy()[..., 0].reshape(-1, len(SHARES))
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.violinplot(draws, coords["specimen"], showextrema=False)
    ax.plot(SHARES, "k_", markersize=15, label="truth")
    ax.set(xlabel="sample", ylabel="posterior share of the first cluster")
    ax.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
