"""Write a skew-t mixture with priors of your own, and start it from a fit."""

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
    size.setdefault("draws", 4000)  # one component's skewness could have either sign

    X = st.datasets.load_ais()[["BMI", "Bfat"]]
    X = (X - X.mean()) / X.std()
    fit = st.SkewTMixture(2, family="restricted", prior=st.MixturePrior(), random_state=0).fit(X)

    coords = {"component": [0, 1], "feature": X.columns}
    with pm.Model(coords=coords) as model:
        weights = pm.Dirichlet("weights", np.full(2, 4.0), dims="component")
        mu = pm.Normal("mu", 0, 2, dims=("component", "feature"))
        delta = pm.Normal("delta", 0, 1, dims=("component", "feature"))
        nu = pm.Gamma("nu", 2, 0.1, dims="component")
        spread = pm.LogNormal("spread", -1, 0.7, dims=("component", "feature"))
        correlation = pm.Uniform("correlation", -1, 1, dims="component")
        pattern = pt.switch(np.eye(2), 1, correlation[:, None, None])
        scale = spread[:, :, None] * pattern * spread[:, None, :]
        st.CFUSTMixture("y", weights, nu=nu, mu=mu, scale=scale, delta=delta[..., None], observed=X)

    # weights, mu, delta and nu start at the fit, and all six variables are relabelled together.
    idata = st.sample_posterior(fit, X, model=model, random_seed=0, **size)
    print(az.summary(idata, var_names=["weights", "mu", "delta", "nu"]))

    # Each arrow is one draw: it starts at a component's mu, and its length is that of delta.
    tails, arrows = (idata.posterior[name].to_numpy()[0, ::80] for name in ("mu", "delta"))
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(X["BMI"], X["Bfat"], ".", color="0.6")
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "alpha": 0.4}
    for k in coords["component"]:
        ax.quiver(*tails[:, k].T, *arrows[:, k].T, color=f"C{k}", zorder=3, **style)
    ax.set(xlabel="BMI, standardised", ylabel="Bfat, standardised", title="Draws of mu and delta")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
