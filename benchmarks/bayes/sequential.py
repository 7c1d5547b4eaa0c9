"""The bias that `method="sequential"` gives a posterior, against `method="exact"`.

Exact draws are reweighted by the ratio of the two likelihoods. That resolves far smaller shifts
than a second run would, the more so as NUTS mixes badly across the sequential density's jumps.
"""

import argparse

import numpy as np
from scipy.special import softmax

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table
from pymc_skewt import density
from pymc_skewt.compat import get_group

N_ROWS = 200
INTEGRAL_DRAWS = 20_000
GROUPS = (("mean",), ("mu", "delta"), ("scale",), ("nu",))


def log_ratio(y, *parameters):
    return density.logpdf(y, *parameters, "sequential") - density.logpdf(y, *parameters, "exact")


def measure(q, draws):
    """One unrestricted component, with correlations of 1/2 and skewness of alternating sign."""
    delta = 2.0 * (-1) ** np.arange(q)
    truth = {"mu": np.zeros(q), "scale": (1 + np.eye(q)) / 2, "delta": delta, "nu": 6.0}
    exact = st.stats.unrestricted_mst(**truth)
    y = exact.rvs(INTEGRAL_DRAWS, 0)
    integral = np.exp(log_ratio(y, truth["mu"], truth["scale"], np.diag(delta), truth["nu"])).mean()

    X = y[:N_ROWS]
    fit = cases.map_fit(X, "unrestricted", n_components=1)
    settings = {"draws": draws, "tune": 300, "chains": 1, "random_seed": 0, "quiet": True}
    idata = st.sample_posterior(fit, X, log_likelihood=False, **settings)
    posterior = get_group(idata, "posterior").isel(chain=0, component=0)
    parameters = [posterior[name].to_numpy() for name in ("mu", "scale", "delta", "nu")]
    weights = softmax([log_ratio(X, *draw).sum() for draw in zip(*parameters, strict=True)])
    cells = [q, f"{integral:.3f}"]
    for names in GROUPS:
        values = cases.varying_draws(idata, names)[0]
        cells.append(f"{np.max(abs(weights @ values - values.mean(0)) / values.std(0)):.2f}")
    return [*cells, f"{1 / (weights @ weights) / draws:.0%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=600)
    options = parser.parse_args()
    table(
        "The largest shift of a posterior mean, in posterior standard deviations",
        ["q", "Integral of the density", *(", ".join(g) for g in GROUPS), "Weights' efficiency"],
        (measure(q, options.draws) for q in (3, 5)),
    )


if __name__ == "__main__":
    main()
