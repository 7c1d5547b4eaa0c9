"""Regress two responses on one predictor, with skewed and heavy-tailed errors."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_skewt as st

SLOPE = np.array([2.0, -1.0])
ERRORS = {"mu": np.zeros(2), "scale": [[1.0, 0.3], [0.3, 0.5]], "delta": [3.0, -2.0], "nu": 4.0}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="regression.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 10, "tune": 10, "chains": 2, "max_treedepth": 2} if options.small else {}

    rng = np.random.default_rng(0)
    dose = rng.normal(size=300)
    responses = np.outer(dose, SLOPE) + st.stats.unrestricted_mst(**ERRORS).rvs(len(dose), rng)

    with pm.Model(coords={"obs": range(len(dose)), "response": ["first", "second"]}):
        x = pm.Data("dose", dose, dims="obs")
        intercept = pm.Normal("intercept", 0, 5, dims="response")
        slope = pm.Normal("slope", 0, 5, dims="response")
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.7))
        st.UnrestrictedMST(
            "y",
            nu=pm.Gamma("nu", 2, 0.1),
            mu=intercept + x[:, None] * slope,
            chol=chol,
            delta=pm.Normal("delta", 0, 5, dims="response"),
            observed=responses,
            dims=("obs", "response"),
        )
        idata = pm.sample(random_seed=0, nuts_sampler="pymc", **size)

        new_doses = np.array([-2.0, 0.0, 2.0])
        pm.set_data({"dose": new_doses}, coords={"obs": range(len(new_doses))})
        predicted = pm.sample_posterior_predictive(idata, predictions=True, random_seed=0)

    print(f"True slope {SLOPE}, delta {ERRORS['delta']} and nu {ERRORS['nu']}")
    print(az.summary(idata, var_names=["slope", "delta", "nu"]))
    print(f"\nPredictive quantiles at doses {new_doses}:")
    quantiles = predicted.predictions["y"].quantile([0.05, 0.5, 0.95], dim=("chain", "draw"))
    print(quantiles.to_series().unstack("quantile").round(1))

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for j, ax in enumerate(axes):
        low, median, high = quantiles.to_numpy()[..., j]
        ax.plot(dose, responses[:, j], ".", color="0.6")
        ax.plot(new_doses, median)
        ax.fill_between(new_doses, low, high, alpha=0.2)
        ax.set(xlabel="dose", ylabel=f"response {j + 1}, with its 90% band")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
