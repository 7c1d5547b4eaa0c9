"""What covariates and groups cost, beside the same rows as a flat table.

    python -m benchmarks.context step           an EM step with five covariates
    python -m benchmarks.context covariates     a million rows with five covariates
    python -m benchmarks.context groups         200 samples of 5,000 rows

Times are CPU seconds on one thread. `--dask` passes a Dask array. Memory is NumPy's peak beyond
the table, as tracemalloc sees it.
"""

import argparse
import time
import tracemalloc
import warnings

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.report import number, table, timed

COVARIATES = 5


def clusters(n, g, p, rng):
    centers = 4.0 * rng.normal(size=(g, p))
    skews = rng.normal(size=(g, p))
    labels = rng.integers(g, size=n)
    return centers[labels] + rng.normal(size=(n, p)) + skews[labels] * abs(rng.normal(size=(n, 1)))


def with_covariates(n, g, p):
    """Return a flat table, the same rows with covariates in further columns, and their roles."""
    rng = np.random.default_rng(0)
    flat, x = clusters(n, g, p, rng), rng.normal(size=(n, COVARIATES))
    X = np.c_[flat + x @ rng.normal(0, 0.5, (COVARIATES, p)), x]
    return flat, X, {"covariates": list(range(p, p + COVARIATES))}


def with_groups(n_groups, rows, g, p):
    rng = np.random.default_rng(0)
    groups = np.arange(n_groups).repeat(rows)
    pooled = clusters(len(groups), g, p, rng) + rng.normal(0, 0.3, (n_groups, p))[groups]
    return pooled, np.c_[pooled, groups], {"groups": p}


def step_seconds(X, roles, **model):
    options = {"n_init": 1, "tol": 0, "accelerate": False, "random_state": 0, **model, **roles}
    start = st.SkewTMixture(max_iter=3, **options).fit(X)

    def seconds(max_iter):
        return timed(lambda: st.SkewTMixture(init=start, max_iter=max_iter, **options).fit(X))[0]

    return (seconds(41) - seconds(1)) / 40


def step_rows():
    for g, p, family in (
        (2, 2, "cfust"),
        (3, 3, "restricted"),
        (10, 8, "restricted"),
        (3, 3, "symmetric"),
    ):
        flat, X, roles = with_covariates(20_000, g, p)
        plain, given = (
            step_seconds(*each, n_components=g, family=family) for each in ((flat, {}), (X, roles))
        )
        yield [g, p, family, number(1e3 * plain), number(1e3 * given), number(given / plain)]


def fit_rows(flat, X, roles, lazy):
    st.AutoSkewTMixture(2, **roles).fit(X[:: len(X) // 4000])  # loads the kernels
    for name, rows, options in ("Flat", flat, {}), ("With the context", X, roles):
        rows = da.from_array(rows, (100_000, -1), name=False) if lazy else rows
        tracemalloc.start()
        start = time.process_time()
        fit = st.AutoSkewTMixture(random_state=0, progressbar=False, **options).fit(rows)
        seconds = time.process_time() - start
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        score = fit.log_likelihood_ / len(X)
        yield [name, fit.n_clusters_, number(seconds), number(peak / 1e6), f"{score:.5f}"]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.context",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("task", choices=["step", "covariates", "groups"])
    parser.add_argument("--dask", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        if options.task == "step":
            header = ["Components", "Columns", "Family", "Flat", "With covariates", "Ratio"]
            table("Milliseconds of an EM step on 20,000 rows.", header, step_rows())
            return
        if options.task == "covariates":
            tables = with_covariates(1_000_000, g=3, p=3)
        else:
            tables = with_groups(200, 5000, g=6, p=8)
        header = ["Fit", "Clusters", "Seconds", "Peak MB", "Score a row"]
        table("The automatic fit on a million rows.", header, fit_rows(*tables, options.dask))


if __name__ == "__main__":
    main()
