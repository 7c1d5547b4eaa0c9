"""False findings of `compare_shares`, over random splits of real samples into two conditions.

Each file is a study: a CSV with a row for each cell, and the columns `sample` and `label`. A split
has no true effect, so a 95% interval should exclude zero for 5% of the clusters. The peer is a
binomial model, which has no variation between samples.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
from scipy import stats

import pymc_skewt as st
from benchmarks.report import table
from pymc_skewt.bayes.shares.comparison import TARGET_ACCEPT, build_model

SIZE = {"draws": 600, "tune": 200, "chains": 1, "progress_bar": False}
FEW_SAMPLES = 6


def excludes_zero(compiled, counts, rng):
    """Sample the model of `compare_shares`, which is compiled once for all splits of one size."""
    cells = counts.to_numpy()
    model = compiled.with_data(cells=np.ascontiguousarray(cells), total=cells.sum(axis=1))
    idata = nutpie.sample(model, seed=rng.integers(2**30), target_accept=TARGET_ACCEPT, **SIZE)
    low, high = idata.posterior["effect"][:, :, 0].quantile([0.025, 0.975], ("chain", "draw"))
    return ((low > 0) | (high < 0)).to_numpy()


def binomial_rejects(counts, treated):
    pooled = counts.groupby(treated).sum().to_numpy()
    rest = pooled.sum(axis=1, keepdims=True) - pooled
    return [stats.fisher_exact(pair).pvalue < 0.05 for pair in zip(pooled.T, rest.T, strict=True)]


def false_findings(path, n_splits, rng):
    """Split all the samples in half, and then a few of them."""
    cells = pd.read_csv(path, usecols=["sample", "label"])
    whole = pd.crosstab(cells["sample"], cells["label"])
    for n_samples in (len(whole), FEW_SAMPLES):
        treated = np.arange(n_samples) % 2
        model = build_model(whole[:n_samples], pd.DataFrame({"treated": treated}))
        compiled = nutpie.compile_pymc_model(model)
        ours, peers = [], []
        for _ in range(n_splits):
            counts = whole.sample(n_samples, random_state=rng)
            ours.extend(excludes_zero(compiled, counts, rng))
            peers.extend(binomial_rejects(counts, treated))
        yield [path.name, str(n_samples), str(len(ours)), str(sum(ours)), str(sum(peers))]


def seconds_for_a_large_study(rng):
    shares = rng.dirichlet(np.ones(30)) * rng.lognormal(0, 0.4, (30, 30))
    counts = rng.multinomial(5000, shares / shares.sum(axis=1, keepdims=True))
    start = time.process_time()
    st.bayes.compare_shares(counts, np.arange(30) % 2, cores=1, random_seed=rng, quiet=True)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", type=Path)
    parser.add_argument("--splits", type=int, default=25)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    if not options.studies:
        print(f"30 clusters in 30 samples: {seconds_for_a_large_study(rng):.0f} CPU seconds")
        return
    table(
        "Intervals that exclude zero, with no true effect",
        ["Study", "Samples", "Intervals", "compare_shares", "Binomial"],
        (row for path in options.studies for row in false_findings(path, options.splits, rng)),
    )


if __name__ == "__main__":
    main()
