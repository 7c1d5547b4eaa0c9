"""The bias that `method="sequential"` gives a posterior, against `method="exact"`.

Two separate chains would differ mostly by their noise. So the exact posterior's draws are
reweighted by the ratio of the two likelihoods, which turns them into the sequential one's.
"""

import argparse

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table
from pymc_skewt.bayes.likelihood import Observations
from pymc_skewt.bayes.results.pointwise import log_likelihood
from pymc_skewt.compat import get_group

N_ROWS = 200
INTEGRAL_DRAWS = 20_000
GROUPS = (("mean",), ("mu", "delta"), ("scale",), ("nu",))
BATCHES = 10  # of successive draws; the spread of their shifts gives the Monte Carlo error


def shifts(draws, log_ratios):
    return softmax(log_ratios) @ draws - draws.mean(0)


def measure(q, n_draws):
    """One unrestricted component, with correlations of 1/2 and skewness of alternating sign."""
    delta = 2.0 * (-1) ** np.arange(q)
    truth = {"mu": np.zeros(q), "scale": (1 + np.eye(q)) / 2, "delta": delta, "nu": 6.0}
    exact = st.stats.unrestricted_mst(**truth)
    y = exact.rvs(INTEGRAL_DRAWS, 0)
    approximate = st.UnrestrictedMST.dist(**truth, method="sequential")
    integral = np.exp(pm.logp(approximate, y).eval() - exact.logpdf(y)).mean()

    X = y[:N_ROWS]
    fit = cases.map_fit(X, "unrestricted", n_components=1)
    idata = st.sample_posterior(fit, X, draws=n_draws, chains=1, random_seed=0, quiet=True)
    posterior, observed = get_group(idata, "posterior"), get_group(idata, "observed_data")["y"]
    biased = log_likelihood(posterior, Observations(X, method="sequential"), observed["obs"].values)
    log_ratios = (biased - get_group(idata, "log_likelihood"))["y"].sum("obs").to_numpy()[0]

    cells, error = [q, f"{integral:.3f}"], 0
    for names in GROUPS:
        draws = cases.varying_draws(idata, names)[0]
        draws /= draws.std(0)
        cells.append(f"{abs(shifts(draws, log_ratios)).max():.2f}")
        batches = map(shifts, np.array_split(draws, BATCHES), np.array_split(log_ratios, BATCHES))
        error = max(error, np.std(list(batches), axis=0, ddof=1).max() / np.sqrt(BATCHES))
    return [*cells, f"{error:.2f}", f"{1 / np.square(softmax(log_ratios)).sum():.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    table(
        "The largest shift of a posterior mean, in posterior standard deviations",
        [
            *("q", "Integral of the density", *(", ".join(g) for g in GROUPS)),
            *("Monte Carlo error", "Effective number of weights"),
        ],
        (measure(q, options.draws) for q in (3, 5)),
    )


if __name__ == "__main__":
    main()
