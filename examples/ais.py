"""Fit two CFUST components to the height and body fat of 202 athletes, then run NUTS."""

import argparse
import os

import arviz as az
import matplotlib.pyplot as plt

import pymc_skewt as st


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="ais_contours.png", help="where to save the plot")
    options = parser.parse_args()

    athletes = st.datasets.load_ais()
    X = athletes[["Ht", "Bfat"]]

    print("Fitting by EM. The first run also compiles the kernels, which takes a minute.")
    fit = st.SkewTMixture(
        n_components=2, family="cfust", prior=st.MixturePrior(), random_state=0, progressbar=True
    ).fit(X)
    print(fit.summary())
    print("\nAthletes in each cluster:")
    print(athletes.assign(cluster=fit.predict(X)).value_counts(["cluster", "sex"]).sort_index())

    figure, ax = plt.subplots(layout="constrained")
    st.plots.contours(fit, X, ax=ax)
    figure.savefig(options.output, dpi=150)

    print("\nSampling the posterior with NUTS, from that fit.")
    size = {"tune": 500, "cores": min(4, os.cpu_count() or 1)}
    if options.small:
        size = {"draws": 20, "tune": 20, "chains": 2, "max_treedepth": 3}
    idata = st.sample_posterior(fit, X, random_seed=0, **size)
    print(az.summary(idata, var_names=["weights", "mean", "nu"]))
    print("\ndelta has several modes on these data, and mixes more slowly: see docs/bayesian.md.")
    print(f"Saved the contour plot as {options.output}")


if __name__ == "__main__":
    main()
