"""A multivariate probit: three correlated yes-or-no answers, with no latent variables."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_skewt as st

SLOPE = np.array([1.0, -0.5, 0.3])
CORRELATION = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.1], [-0.3, 0.1, 1.0]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="probit.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1))
    answers = x * SLOPE + rng.multivariate_normal(np.zeros(3), CORRELATION, len(x)) > 0

    # P(each s_j Z_j > 0) for Z ~ N(m, R) and signs s is the normal CDF of s m, with scale s R s.
    signs = np.where(answers, 1.0, -1.0)
    with pm.Model():
        mean = pm.Normal("intercept", shape=3) + x * pm.Normal("slope", shape=3)
        _, corr, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))
        scale = signs[:, :, None] * corr * signs[:, None, :]
        pm.Potential("answers", st.mvt_logcdf(signs * mean, scale, nu=np.inf))
        pm.Deterministic("correlation", corr[np.tril_indices(3, -1)])
        idata = pm.sample(random_seed=0, nuts_sampler="pymc", **size)

    print(f"True slope {SLOPE} and correlations {CORRELATION[np.tril_indices(3, -1)]}")
    print(az.summary(idata, var_names=["slope", "correlation"]))

    draws = idata.posterior["correlation"].to_numpy().reshape(-1, 3)
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.violinplot(draws, range(3), showextrema=False)
    ax.plot(CORRELATION[np.tril_indices(3, -1)], "k_", markersize=15, label="truth")
    ax.set_xticks(range(3), ["1 and 2", "1 and 3", "2 and 3"])
    ax.set(xlabel="answers", ylabel="posterior correlation")
    ax.legend()
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
