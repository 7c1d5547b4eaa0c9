"""Gate simulated cytometry events, with readings on the instrument's floor and a few labels."""

import argparse

import numpy as np
import pandas as pd

import pymc_skewt as st

MARKERS = ["CD3", "CD4", "CD19"]
# Each population's share of the events, location and skewness, in channels.
POPULATIONS = {
    "T helper": (0.55, [620, 560, 70], [-70, -60, 50]),
    "B": (0.37, [130, 80, 600], [60, 50, -80]),
    "monocyte": (0.08, [140, 380, 130], [50, 70, 40]),
}
FLOOR = 100  # the instrument reports any lower reading as this
MISSING_SHARE, LABELLED_SHARE = 0.05, 0.02


def simulate(n_events, rng):
    frames = []
    for name, (share, mu, delta) in POPULATIONS.items():
        population = st.stats.restricted_mst(mu=mu, scale=900 * np.eye(3), delta=delta, nu=5)
        events = population.rvs(round(share * n_events), rng).round().clip(FLOOR)
        frames.append(pd.DataFrame(events, columns=MARKERS).assign(population=name))
    events = pd.concat(frames, ignore_index=True)
    events.loc[rng.random(len(events)) < MISSING_SHARE, "CD4"] = np.nan
    return events


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take few events and draws")
    parser.add_argument("--output", default="cytometry_pairs.png", help="where to save the plot")
    options = parser.parse_args()
    size = {"draws": 20, "tune": 20, "chains": 2, "max_treedepth": 3} if options.small else {}

    rng = np.random.default_rng(0)
    events, new_events = simulate(400 if options.small else 2000, rng), simulate(500, rng)
    X = events[MARKERS]
    labels = events.groupby("population").sample(frac=LABELLED_SHARE, random_state=0)["population"]
    labels = labels.reindex(events.index)  # the other events have none
    print(f"{labels.count()} of {len(X)} events have a label. The share on the floor:")
    print((X == FLOOR).mean().round(2).to_string())

    fit = st.SkewTMixture(3, family="restricted", prior="auto", lower=FLOOR, random_state=0)
    fit.fit(X, labels=labels)
    st.plots.pairs(fit, X)[0, 0].figure.savefig(options.output)

    idata = st.sample_posterior(fit, X, labels=labels, log_likelihood=False, random_seed=0, **size)
    shares = idata.posterior["weights"].quantile([0.025, 0.5, 0.975], dim=("chain", "draw"))
    print("\nEach population's share of the events:")
    print(shares.to_pandas().T.set_axis(fit.label_names_).round(3))

    probabilities = st.bayes.membership(idata, new_events[MARKERS]).to_numpy()
    print("\nNew events, by true and most probable population:")
    gates = fit.label_names_[probabilities.argmax(axis=1)]
    print(pd.crosstab(new_events["population"], gates, colnames=["gate"]))
    print(f"\n{(probabilities.max(axis=1) < 0.9).sum()} of them are less than 90% certain.")
    print(f"Saved the plot as {options.output}")


if __name__ == "__main__":
    main()
