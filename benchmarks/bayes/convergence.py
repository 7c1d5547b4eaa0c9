"""R-hat, ESS, divergences and coverage of `sample_posterior` on simulated mixtures and on AIS."""

import argparse
import time

import numpy as np

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table
from pymc_skewt.compat import get_group

# Times run from the call to the result.
COLUMNS = ["Case", "R-hat", "ESS", "Divergent", "CPU s", "ESS a second", "In 95%", "Largest z"]


def coverage(idata, truth):
    """Count the true values inside their 95% intervals, and find the largest z-score."""
    posterior = get_group(st.bayes.relabel(idata, truth, column_dim=None), "posterior")
    if np.count_nonzero(truth["delta"]) > truth["mu"].size:
        posterior = get_group(st.bayes.relabel(idata, truth), "posterior")
    inside, scores = [], []
    for name in cases.PARAMETERS:
        draws = posterior[name].to_numpy()
        free = draws.std(axis=(0, 1)) > 0
        draws, true = draws[:, :, free], truth[name][free]
        low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        inside.extend((low <= true) & (true <= high))
        scores.extend(abs(draws.mean(axis=(0, 1)) - true) / draws.std(axis=(0, 1)))
    return f"{sum(inside)} of {len(inside)}", f"{max(scores):.1f}"


def measure(case, options):
    family, X, truth = cases.load(case, options.seed)
    fit = cases.map_fit(X, family, options.seed)
    start = time.process_time()
    size = {"tune": options.tune} if options.tune else {}
    idata = st.sample_posterior(
        fit,
        X,
        chains=options.chains,
        **size,
        cores=1,
        random_seed=options.seed,
        nuts_sampler=options.sampler,
        quiet=True,
    )
    seconds = time.process_time() - start
    rhat, ess = cases.worst_rhat_and_ess(idata, cases.PARAMETERS)
    return [
        case,
        f"{rhat:.3f}",
        f"{ess:.0f}",
        f"{cases.divergent_share(idata):.2%}",
        f"{seconds:.0f}",
        f"{ess / seconds:.0f}",
        *(coverage(idata, truth) if truth else ()),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases.CASES, default=cases.CASES)
    parser.add_argument("--sampler")
    parser.add_argument("--tune", type=int)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    table(
        f"{options.chains} chains of 1000 draws: the worst of weights, mu, delta and nu",
        COLUMNS,
        (measure(case, options) for case in options.cases),
    )


if __name__ == "__main__":
    main()
