"""Write a skew-t mixture with `pm.Mixture` and priors of your own, and start it from EM."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_skewt as st


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="mixture_by_hand.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    X = st.datasets.load_ais()[["BMI", "Bfat"]]
    X = (X - X.mean()) / X.std()
    fit = st.SkewTMixture(2, family="restricted", prior=st.MixturePrior(), random_state=0).fit(X)

    coords = {"component": [0, 1], "feature": X.columns, "feature_bis": X.columns}
    with pm.Model(coords=coords):
        weights = pm.Dirichlet("weights", np.full(2, 4.0), dims="component")
        mu = pm.Normal("mu", 0, 2, dims=("component", "feature"))
        delta = pm.Normal("delta", 0, 1, dims=("component", "feature"))
        nu = pm.Gamma("nu", 2, 0.1, dims="component")
        factors = [
            pm.LKJCholeskyCov(
                f"chol_{k}", n=2, eta=2, sd_dist=pm.LogNormal.dist(-1, 0.7), store_in_trace=False
            )[0]
            for k in coords["component"]
        ]
        # With the component dimension, relabelling permutes this along with the rest.
        chol = pm.Deterministic(
            "chol", pt.stack(factors), dims=("component", "feature", "feature_bis")
        )
        components = st.RestrictedMST.dist(nu=nu, mu=mu, chol=chol, delta=delta)
        pm.Mixture("y", weights, components, observed=X)

        names = {f"chol_{k}": ("chol_packed", k) for k in coords["component"]}
        start = st.bayes.starting_values(fit, names=names)
        idata = pm.sample(
            initvals=start,
            init="adapt_diag",  # the default adds a jitter, which would lose the fit's mode
            nuts_sampler="pymc",
            target_accept=0.9,
            var_names=["weights", "mu", "delta", "nu", "chol"],
            compute_convergence_checks=False,  # they mean nothing until the labels are settled
            random_seed=0,
            **size,
        )

    idata = st.bayes.relabel(idata, start)
    print(az.summary(idata, var_names=["weights", "mu", "delta", "nu"]))

    # Each arrow is one draw: it starts at a component's mu, and its length is that of delta.
    tails, arrows = (idata.posterior[name].to_numpy()[0, ::20] for name in ("mu", "delta"))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(X["BMI"], X["Bfat"], ".", color="0.6")
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "alpha": 0.4}
    for k in coords["component"]:
        ax.quiver(*tails[:, k].T, *arrows[:, k].T, color=f"C{k}", zorder=3, **style)
    ax.set(xlabel="BMI, standardised", ylabel="Bfat, standardised", title="Draws of mu and delta")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
