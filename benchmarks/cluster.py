"""Fits on a local Dask cluster, of more rows than its workers may hold.

Run as `python -m benchmarks.cluster [ROWS]`. The blocks are drawn on the workers, which spill them
to disk. A pass's bytes are the pickled sizes of its tasks and of its results.
"""

import argparse
import pickle
import time
import warnings

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import pymc_skewt as st
from benchmarks.report import number, table
from benchmarks.scale import simulate

BLOCK_ROWS, WORKERS = 500_000, 2
LIBRARY_BYTES = 600e6  # a worker needs this much before it holds a row
FLOOR = -1.0  # of the first column: about 3% of the rows


def block(seed):
    return simulate(BLOCK_ROWS, seed)


def worker_seconds():
    return time.process_time()


def row(label, model, X, client):
    """Fit, and note each pass over the rows: its seconds, and the bytes of graph and results."""
    passes, compute = [], dask.compute

    def watched(*tasks, **options):
        start, results = time.perf_counter(), compute(*tasks, **options)
        seconds = time.perf_counter() - start
        graph = pickle.dumps(dict(tasks[0].__dask_graph__()))
        passes.append((seconds, len(graph) * len(tasks) + len(pickle.dumps(results))))
        return results

    def clocks():
        scheduler = client.run_on_scheduler(time.thread_time)
        return np.array([time.perf_counter(), scheduler, sum(client.run(worker_seconds).values())])

    before, dask.compute = clocks(), watched
    try:
        model.fit(X)
    finally:
        dask.compute = compute
    wall, scheduler, workers = clocks() - before
    seconds, sent = np.median(passes, 0)
    share = f"{scheduler / (scheduler + workers):.1%}"
    return [label, number(wall), len(passes), number(len(X) / seconds), number(sent / 1e3), share]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="?", default=100_000_000)
    count = -(-parser.parse_args().rows // BLOCK_ROWS)
    X = da.concatenate(
        [
            da.from_delayed(dask.delayed(block)(seed), (BLOCK_ROWS, 3), float)
            for seed in range(count)
        ]
    )
    limit = max(LIBRARY_BYTES, 0.35 * X.nbytes)
    models = {
        "Automatic": st.AutoSkewTMixture(random_state=0, progressbar=False),
        "Restricted, g = 2, one column censored": st.SkewTMixture(
            2, family="restricted", lower=[FLOOR, None, None], n_init=1, tol=1.0, random_state=0
        ),
    }
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=WORKERS, memory_limit=int(limit), silence_logs=40, **options)
    with cluster, Client(cluster) as client, warnings.catch_warnings(action="ignore"):
        table(
            f"{len(X):,} rows of 3 columns ({X.nbytes / 1e9:.1f} GB) on {WORKERS} workers of "
            f"{limit / 1e9:.2f} GB each. Figures for a pass are medians.",
            ["Fit", "Seconds", "Passes", "Rows a second", "kB a pass", "Scheduler's share of CPU"],
            (row(label, model, X, client) for label, model in models.items()),
        )


if __name__ == "__main__":
    main()
