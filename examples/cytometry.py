"""Find the cell populations in an FCS file, and draw a heat map of their markers.

The file is simulated here, so that the true populations are known. To read it, or a file of your
own, you need `pip install flowio flowutils`.
"""

import argparse
import tempfile
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
from flowutils.compensate import compensate, get_spill

import pymc_skewt as st

MARKERS = ["CD3", "CD4", "CD8", "CD45RA", "CD25", "CD19", "CD56", "CD16", "CD14", "HLA-DR", "CD123"]
# Each population's share of the events, and the markers that it carries.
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


def simulate_population(n_events, carried, rng):
    """Return transformed readings. A marker that is carried is bright, and trails off downwards."""
    bright = np.isin(MARKERS, carried)
    population = st.stats.restricted_mst(
        mu=np.where(bright, rng.uniform(3.4, 4.4, len(MARKERS)), 0.1),
        scale=np.diag(np.where(bright, 0.3, 0.35) ** 2),
        delta=np.where(bright, -0.45, 0.15),
        nu=8,
    )
    return population.rvs(n_events, rng)


def write_fcs(path, n_events, rng):
    """Write what a cytometer would, and return each event's true population."""
    shares = [share for share, _ in POPULATIONS.values()]
    truth = rng.choice(list(POPULATIONS), n_events, p=shares)
    events = np.empty((n_events, len(MARKERS)))
    for name, (_, carried) in POPULATIONS.items():
        events[truth == name] = simulate_population((truth == name).sum(), carried, rng)
    detectors = [f"FL{number}-A" for number in range(1, len(MARKERS) + 1)]
    spillover = np.eye(len(MARKERS)) + SPILLOVER * np.eye(len(MARKERS), k=1)
    readings = COFACTOR * np.sinh(events) @ spillover
    keywords = {"spillover": ",".join(map(str, [len(detectors), *detectors, *spillover.flat]))}
    with path.open("wb") as file:
        flowio.create_fcs(file, readings.ravel(), detectors, MARKERS, keywords)
    return truth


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take few events")
    parser.add_argument("--output", default="cytometry_heatmap.png", help="where to save the plot")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "blood.fcs"
        truth = write_fcs(path, 2000 if options.small else 50_000, np.random.default_rng(0))
        events = read_fcs(path)

    X = np.arcsinh(events[MARKERS] / COFACTOR)
    fit = st.AutoSkewTMixture(random_state=0).fit(X)
    clusters = fit.predict(X)
    print(f"{len(X)} events of {X.shape[1]} markers fall into {fit.n_clusters_} clusters.")

    counts = pd.crosstab(clusters, truth, rownames=["cluster"])
    matches = {
        "events": counts.sum(axis=1),
        "commonest population": counts.idxmax(axis=1),
        "purity": (counts.max(axis=1) / counts.sum(axis=1)).round(3),
    }
    print("\nEach cluster, against the populations that the fit never saw:")
    print(pd.DataFrame(matches).to_string())

    st.plots.heatmap(fit, X).figure.savefig(options.output)
    print(f"Saved the plot as {options.output}")


if __name__ == "__main__":
    main()
