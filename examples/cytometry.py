"""From a study's FCS files to named populations, a comparison of two conditions, and an AnnData.

The files are simulated here, so that the truth is known: each has its own offsets, and the
treatment doubles the NK cells. You need `pip install anndata flowio flowutils`.
"""

import argparse
import tempfile
from pathlib import Path

import anndata
import flowio
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from flowutils.compensate import compensate, get_spill

import pymc_skewt as st

MARKERS = ["CD3", "CD4", "CD8", "CD45RA", "CD25", "CD19", "CD56", "CD16", "CD14", "HLA-DR", "CD123"]
# Each population's usual share of the events, and the markers that it carries.
POPULATIONS = {
    "naive CD4 T": (0.20, ["CD3", "CD4", "CD45RA"]),
    "memory CD4 T": (0.21, ["CD3", "CD4"]),
    "regulatory T": (0.025, ["CD3", "CD4", "CD25"]),
    "naive CD8 T": (0.11, ["CD3", "CD8", "CD45RA"]),
    "memory CD8 T": (0.10, ["CD3", "CD8"]),
    "B": (0.10, ["CD19", "CD45RA", "HLA-DR"]),
    "NK": (0.08, ["CD56", "CD16", "CD45RA"]),
    "classical monocyte": (0.15, ["CD14", "HLA-DR"]),
    "non-classical monocyte": (0.02, ["CD16", "HLA-DR"]),
    "plasmacytoid DC": (0.005, ["CD123", "HLA-DR", "CD45RA"]),
}
COFACTOR = 150  # of the arcsinh transform; 5 is usual for mass cytometry
SPILLOVER = 0.15  # the share of each dye's light that also reaches the next detector
OFFSET_SD = 0.25  # of a file's transformed readings, as staining and instruments drift
BRIGHT = 2.0  # a cluster carries a marker if its median lies above this
# Each donor gives one sample to each condition.
DESIGN = pd.DataFrame(
    [(donor, condition) for donor in "ABCDE" for condition in ("control", "treated")],
    columns=["donor", "condition"],
).rename(index=lambda number: f"tube {number}")


def simulate_population(n_events, carried, rng):
    """Return transformed readings. A marker that is carried is bright, and trails off downwards."""
    bright = np.isin(MARKERS, carried)
    population = st.stats.restricted_mst(
        mu=np.where(bright, np.linspace(3.4, 4.4, len(MARKERS)), 0.1),
        scale=np.diag(np.where(bright, 0.3, 0.35) ** 2),
        delta=np.where(bright, -0.45, 0.15),
        nu=8,
    )
    return population.rvs(n_events, rng)


def write_fcs(path, shares, n_events, rng):
    """Write what a cytometer would, and return each event's true population."""
    truth = rng.choice(list(POPULATIONS), n_events, p=shares)
    events = np.empty((n_events, len(MARKERS)))
    for name, (_, carried) in POPULATIONS.items():
        events[truth == name] = simulate_population((truth == name).sum(), carried, rng)
    events += rng.normal(0, OFFSET_SD, len(MARKERS))
    detectors = [f"FL{number}-A" for number in range(1, len(MARKERS) + 1)]
    spillover = np.eye(len(MARKERS)) + SPILLOVER * np.eye(len(MARKERS), k=1)
    readings = COFACTOR * np.sinh(events) @ spillover
    keywords = {"spillover": ",".join(map(str, [len(detectors), *detectors, *spillover.flat]))}
    with path.open("wb") as file:
        flowio.create_fcs(file, readings.ravel(), detectors, MARKERS, keywords)
    return truth


def write_study(folder, n_events, rng):
    """Write a file for each sample, and return the true populations of all their events."""
    usual = pd.Series({name: share for name, (share, _) in POPULATIONS.items()})
    of_donor = {donor: usual * rng.lognormal(0, 0.25, len(usual)) for donor in "ABCDE"}
    truth = []
    for sample, donor, condition in DESIGN.itertuples():
        abundance = of_donor[donor] * rng.lognormal(0, 0.05, len(usual))
        if condition == "treated":
            abundance["NK"] *= 2
        shares = abundance / abundance.sum()
        truth.append(write_fcs(folder / f"{sample}.fcs", shares, n_events, rng))
    return np.concatenate(truth)


def read_fcs(path):
    """Return the compensated readings of every channel.

    A column has its marker's name, or its detector's where the marker's is blank or repeated.
    """
    sample = flowio.FlowData(str(path))
    readings = sample.as_array()
    detectors = [label.strip() for label in sample.pnn_labels]
    markers = [label.strip() for label in sample.pns_labels]

    spill_text = sample.text.get("spillover", sample.text.get("spill", "")).strip()
    if spill_text:
        spillover, spilling = get_spill(spill_text)
        readings = compensate(readings, spillover, [detectors.index(name) for name in spilling])

    names = [
        marker if marker and markers.count(marker) == 1 else detector
        for marker, detector in zip(markers, detectors, strict=True)
    ]
    return pd.DataFrame(readings, columns=names)


def read_study(folder):
    """Return the transformed markers of all files, with each event's sample in obs."""
    events = {sample: read_fcs(folder / f"{sample}.fcs")[MARKERS] for sample in DESIGN.index}
    table = pd.concat(events, names=["sample"]).reset_index("sample").reset_index(drop=True)
    table.index = table.index.astype(str)
    obs = table[["sample"]].join(DESIGN, on="sample").astype("category")
    return anndata.AnnData(np.arcsinh(table[MARKERS] / COFACTOR), obs)


def name_clusters(profile):
    """Return the clusters that carry just the markers of each population, as `regroup` takes them.

    With your own files, read the names off the heat map instead.
    """
    carries = profile[MARKERS] > BRIGHT
    names = {}
    for name, (_, carried) in POPULATIONS.items():
        matches = (carries == np.isin(MARKERS, carried)).all(axis=1)
        if matches.any():
            names[name] = profile.index[matches].tolist()
    return names


def draw(fit, cells, counts):
    figure, axes = plt.subplots(1, 2, figsize=(13, 4.8), width_ratios=[3, 2], layout="constrained")
    st.plots.heatmap(fit, cells, ax=axes[0])
    st.plots.shares(counts, by=DESIGN["condition"], ax=axes[1])
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take few events and draws")
    parser.add_argument("--output", default="cytometry_heatmap.png", help="where to save the plot")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        truth = write_study(Path(folder), 200 if options.small else 5000, np.random.default_rng(0))
        cells = read_study(Path(folder))

    fit = st.AutoSkewTMixture(groups="sample", random_state=0).fit(cells)
    print(f"{cells.n_obs} events in {len(DESIGN)} files fall into {fit.n_clusters_} clusters.")
    fit = fit.regroup(name_clusters(fit.profile(cells)))
    counts = fit.counts(cells)

    cells.obs["population"] = pd.Categorical(counts.columns.astype(str)[fit.predict(cells)])
    cells.obsm["membership"] = fit.predict_proba(cells)
    print(f"{(cells.obs['population'] == truth).mean():.1%} of them get their true name.")

    sampling = {"draws": 20, "tune": 20, "chains": 2} if options.small else {}
    idata = st.bayes.compare_shares(counts, DESIGN, random_seed=0, **sampling)
    effect = idata.posterior["effect"].sel(term="condition[treated]")
    ratios = np.exp(effect).quantile([0.025, 0.5, 0.975], ("chain", "draw")).to_pandas().T
    cells.uns["odds_ratios"] = ratios.rename(index=str, columns="{:.1%}".format)
    print("\nEach population's odds, treated over control. The treatment doubled the NK cells,")
    print("which leaves the others about 0.93 of their shares:")
    print(cells.uns["odds_ratios"].round(2).to_string())
    print(f"\n{cells}")  # cells.write_h5ad(path) would keep all of it

    draw(fit, cells, counts).savefig(options.output)
    print(f"Saved the plot as {options.output}")


if __name__ == "__main__":
    main()
