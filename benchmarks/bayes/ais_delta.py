"""Draw the posterior of Delta on the AIS data, and compare two modes."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="docs/images/ais_delta.png")
    options = parser.parse_args()

    family, X, _ = cases.load("ais")
    fit = cases.map_fit(X, family)
    idata = st.sample_posterior(fit, X, cores=1, random_seed=1, quiet=True)
    groups = [("weights", "mean"), ("mu", "delta")]
    worst = [cases.worst_rhat_and_ess(idata, names) for names in groups]
    table(
        f"Divergent draws: {cases.divergent_share(idata):.2%}",
        ["Variables", "R-hat", "ESS"],
        ([", ".join(g), f"{r:.3f}", f"{e:.0f}"] for g, (r, e) in zip(groups, worst, strict=True)),
    )

    sex = np.unique(st.datasets.load_ais()["sex"], return_inverse=True)[1]
    fits = {"default": fit, "labels by sex": cases.map_fit(X, family, init=sex)}
    wrong = {name: int((f.predict(X) != sex).sum()) for name, f in fits.items()}
    table(
        "Modes of the posterior",
        ["Start", "Log-likelihood", "Log-posterior", "Athletes apart from their sex"],
        (
            [
                n,
                f"{f.log_likelihood_:.1f}",
                f"{f.history_[-1]:.1f}",
                min(wrong[n], len(X) - wrong[n]),
            ]
            for n, f in fits.items()
        ),
    )

    delta = idata.posterior["delta"].to_numpy().reshape(-1, *fit.delta_.shape)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for k, ax in enumerate(axes):
        for j in range(2):
            ax.plot(*delta[:, k, :, j].T, ".", markersize=2, alpha=0.3, color=f"C{j}")
            ax.plot([], [], "o", color=f"C{j}", label=f"column {j}")
        ax.plot(*fit.delta_[k], "k+", markersize=10, label="MAP")
        ax.set(title=f"component {k}", xlabel="delta, Ht", ylabel="delta, Bfat")
    axes[0].legend(fontsize="small")
    figure.savefig(options.output, dpi=110)


if __name__ == "__main__":
    main()
