"""How often outlier flags and the bootstrap test fire on data that follow the smaller model.

Run as `python -m benchmarks.levels`.
"""

import warnings

import numpy as np

import pymc_skewt as st
from benchmarks.report import table

TRUTH = st.stats.restricted_mst(mu=[0, 0], scale=[[1, 0.3], [0.3, 1]], delta=[2, 1], nu=6)
SYMMETRIC = st.stats.restricted_mst(mu=[0, 0], scale=[[1, 0.3], [0.3, 1]], delta=[0, 0], nu=6)
LEVELS = (0.05, 0.01, 0.001)
TABLES, RESAMPLES, ROWS = 100, 19, 150


def outlier_row(n):
    rng = np.random.default_rng(n)
    fits = (st.AutoSkewTMixture(random_state=rng).fit(TRUTH.rvs(n, rng)) for _ in range(10))
    rates = [[fit.outliers(TRUTH.rvs(50_000, rng), a).mean() for a in LEVELS] for fit in fits]
    return [n, *(f"{rate:.4f}" for rate in np.mean(rates, 0))]


def model(n_components, family):
    return st.SkewTMixture(
        n_components, family=family, n_init=1, tol=0.1, max_iter=30, random_state=0
    )


def bootstrap_row(question, larger):
    rng, smaller = np.random.default_rng(0), model(1, "symmetric")
    pvalues = np.array(
        [
            st.likelihood_ratio_test(
                smaller, larger, SYMMETRIC.rvs(ROWS, rng), RESAMPLES, rng
            ).pvalue
            for _ in range(TABLES)
        ]
    )
    return [question, *(int(np.sum(pvalues <= level + 1e-9)) for level in (0.05, 0.1, 0.5))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table(
        "The share of new rows that an automatic fit flags, over ten fits.",
        ["Rows fitted", *(f"level={level}" for level in LEVELS)],
        map(outlier_row, (200, 2000)),
    )
    table(
        f"Rejections in {TABLES} tables of {ROWS} rows from one t, with {RESAMPLES} resamples.",
        ["Larger model", "At 0.05", "At 0.1", "At 0.5"],
        (
            bootstrap_row(*case)
            for case in (
                ("Skewed", model(1, "restricted")),
                ("Two components", model(2, "symmetric")),
            )
        ),
    )
