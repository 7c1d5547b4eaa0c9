"""The bias that `method="sequential"` gives a posterior, against `method="exact"`."""

import argparse

import numpy as np
import pymc as pm

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table

N_ROWS = 200
INTEGRAL_DRAWS = 20_000
GROUPS = (("mean",), ("mu", "delta"), ("scale",), ("nu",))


def measure(q, draws):
    """One unrestricted component, with correlations of 1/2 and skewness of alternating sign."""
    delta = 2.0 * (-1) ** np.arange(q)
    truth = {"mu": np.zeros(q), "scale": (1 + np.eye(q)) / 2, "delta": delta, "nu": 6.0}
    exact = st.stats.unrestricted_mst(**truth)
    y = exact.rvs(INTEGRAL_DRAWS, 0)
    approximate = st.UnrestrictedMST.dist(**truth, method="sequential")
    integral = np.exp(pm.logp(approximate, y).eval() - exact.logpdf(y)).mean()

    X = y[:N_ROWS]
    fit = cases.map_fit(X, "unrestricted", n_components=1)
    settings = {"draws": draws, "tune": 300, "chains": 1, "random_seed": 0, "quiet": True}
    traces = [
        st.sample_posterior(fit, X, method=method, log_likelihood=False, **settings)
        for method in ("exact", "sequential")
    ]
    cells = [q, f"{integral:.3f}"]
    for names in GROUPS:
        right, biased = (cases.varying_draws(idata, names)[0] for idata in traces)
        cells.append(f"{np.max(abs(biased.mean(0) - right.mean(0)) / right.std(0)):.2f}")
    error = np.sqrt(sum(1 / cases.worst_rhat_and_ess(t, cases.PARAMETERS)[1] for t in traces))
    return [*cells, f"{error:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    table(
        "The largest shift of a posterior mean, in posterior standard deviations",
        ["q", "Integral of the density", *(", ".join(g) for g in GROUPS), "Monte Carlo error"],
        (measure(q, options.draws) for q in (3, 5)),
    )


if __name__ == "__main__":
    main()
