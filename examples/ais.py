"""Cluster 202 athletes by their body mass index and body fat, then sample the posterior."""

import argparse

import arviz as az
import pandas as pd

import pymc_skewt as st


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="ais_contours.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 20, "tune": 20, "chains": 2, "max_treedepth": 3} if options.small else {}

    athletes = st.datasets.load_ais()
    X = athletes[["BMI", "Bfat"]]

    fit = st.AutoSkewTMixture(random_state=0).fit(X)
    print(fit.summary())
    print("\nThe clusters, against the sex that the fit never saw:")
    print(pd.crosstab(fit.predict(X), athletes["sex"], rownames=["cluster"]))
    st.plots.contours(fit, X).figure.savefig(options.output)

    idata = st.sample_posterior(fit, X, random_seed=0, **size)
    print("\nThe posterior:")
    print(az.summary(idata, var_names=["cluster_weights", "cluster_mean"], kind="stats"))
    print(f"\nSaved the plot as {options.output}")


if __name__ == "__main__":
    main()
