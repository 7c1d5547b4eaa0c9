"""Compare mixture families on the athletes' data by leave-one-out cross-validation."""

import argparse

import arviz as az
import matplotlib.pyplot as plt

import pymc_skewt as st


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take only a few draws")
    parser.add_argument("--output", default="families.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 50, "tune": 20, "chains": 2, "max_treedepth": 2} if options.small else {}
    families = ["symmetric", "restricted", *([] if options.small else ["unrestricted", "cfust"])]

    X = st.datasets.load_ais()[["Ht", "Bfat"]]
    fits, traces = {}, {}
    for family in families:
        fit = st.SkewTMixture(2, family=family, prior=st.MixturePrior(), random_state=0).fit(X)
        fits[family] = fit
        traces[family] = st.sample_posterior(fit, X, random_seed=0, **size)
    print(az.compare(traces))

    figure, axes = plt.subplots(1, len(fits), figsize=(12, 3.4), sharey=True, layout="constrained")
    for ax, (family, fit) in zip(axes, fits.items(), strict=True):
        st.plots.contours(fit, X, ax=ax).set_title(family)
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
