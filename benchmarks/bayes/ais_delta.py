"""Draw the posterior of Delta on the AIS data, and find its modes."""

import argparse
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table

THINNING = 10


def modes(idata, X, family):
    names = (*cases.PARAMETERS, "scale")
    draws = [idata.posterior[name].to_numpy()[:, ::THINNING] for name in names]
    found = defaultdict(list)
    for index in np.ndindex(draws[0].shape[:2]):
        start = {name: values[index] for name, values in zip(names, draws, strict=True)}
        fit = cases.map_fit(X, family, init=start)
        found[round(fit.history_[-1], 1)].append(fit.delta_)
    for height, deltas in sorted(found.items(), reverse=True):
        columns = [", ".join(f"({a:.1f}, {b:.1f})" for a, b in delta.T) for delta in deltas[0]]
        yield [f"{height:.1f}", len(deltas), *columns]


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

    table(
        f"The modes that the fitter reaches from every {THINNING}th draw",
        ["Log-posterior", "Draws", "Columns of the first Delta", "Of the second"],
        modes(idata, X, family),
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
