"""Threads, growth with the number of rows, memory, and the wait in a new process."""

import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.fits import fit
from benchmarks.report import at_least, at_most, number, table, timed

BLOCK_ROWS = 10_000
# The timings of one ratio take turns, so that a change in the machine's speed touches them all.
ROUNDS = 3
# By family, the iterations to time on a million rows.
ITERATIONS = {"restricted": 15, "cfust": 2}
FIRST_FIT = """
import time
start = time.perf_counter()
import pymc_skewt as st
imported = time.perf_counter()
st.SkewTMixture(2, n_init=1, random_state=0).fit(st.datasets.load_ais()[["Ht", "Bfat"]])
print(imported - start, time.perf_counter() - imported)
"""


def simulate(n, seed=0):
    """Draw from two restricted components with p = 3, in blocks, to leave no peak in memory."""
    rng = np.random.default_rng(seed)
    parts = [
        st.stats.restricted_mst(mu=[0, 0, 0], scale=np.eye(3), delta=[2, 1, -1], nu=6),
        st.stats.restricted_mst(mu=[5, -3, 2], scale=np.eye(3) + 0.4, delta=[-1, 2, 1], nu=10),
    ]
    X = np.empty((n, 3))
    for start in range(0, n, BLOCK_ROWS):
        for k, part in enumerate(parts):
            rows = X[start + k : start + BLOCK_ROWS : 2]
            rows[:] = part.rvs(len(rows), rng)
    return X


def iteration_timer(X, family, iterations, n_jobs=1, clock=time.process_time):
    """Return a function that times plain EM iterations, as a long fit less a short one."""
    options = {"family": family, "n_init": 1, "accelerate": False}
    start = fit(X[:2000], 2, max_iter=1, **options)
    plain = partial(fit, X, 2, init=start, tol=0, n_jobs=n_jobs, **options)

    def seconds():
        short_seconds, short = timed(partial(plain, max_iter=1), 0, clock)
        long_seconds, long = timed(partial(plain, max_iter=1 + iterations), 0, clock)
        return (long_seconds - short_seconds) / (long.n_iter_ - short.n_iter_)

    return seconds


def in_turns(timers):
    return np.median([[timer() for timer in timers] for _ in range(ROUNDS)], axis=0)


def growth_row(family, iterations):
    small = iteration_timer(simulate(100_000), family, 5 * iterations)
    large = iteration_timer(simulate(1_000_000), family, iterations)
    tenth, million = in_turns([small, large])
    return [family, number(tenth), number(million), at_most(million / tenth, 11, "x")]


def threads_row(family, iterations):
    timer = partial(iteration_timer, simulate(1_000_000), family, iterations)
    one, two = in_turns([timer(n_jobs, time.perf_counter) for n_jobs in (1, 2)])
    return [family, number(one), number(two), at_least(one / two, 1.8)]


def large_fit(n):
    """Return a fit's seconds, and its process's peak bytes above the data's size."""
    X = simulate(n)
    with threadpool_limits(1):
        seconds, model = timed(
            partial(fit, X, 2, family="restricted", n_jobs=-1), 0, time.perf_counter
        )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return seconds, model.converged_, peak - X.nbytes


def run_growth(options):
    table(
        "CPU seconds for one plain EM iteration, with p = 3 and two components: the median of "
        f"{ROUNDS} rounds.",
        ["Family", "Rows: 100,000", "Rows: 1,000,000", "Growth"],
        (growth_row(*case) for case in ITERATIONS.items()),
    )


def run_threads(options):
    table(
        "Seconds on the clock for one plain EM iteration on a million rows, with p = 3 and two "
        f"components: the median of {ROUNDS} rounds. It needs two idle cores.",
        ["Family", "One thread", "Two threads", "Speed-up"],
        (threads_row(*case) for case in ITERATIONS.items()),
    )


def run_memory(options):
    # A fork server's child does not inherit this process's peak.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        seconds, converged, extra = pool.submit(large_fit, options.rows).result()
    table(
        "A default restricted fit on all cores, with p = 3 and two components, in a new process. "
        "Its memory includes Python and the libraries.",
        ["Rows", "Seconds", "Converged", "Peak memory above the data"],
        [[f"{options.rows:,}", number(seconds), converged, at_most(extra / 1e9, 1, " GB")]],
    )


def run_startup(options):
    # The first process fills the disk cache, if need be.
    for _ in range(2):
        output = subprocess.check_output([sys.executable, "-c", FIRST_FIT], text=True)
    importing, fitting = map(float, output.split())
    table(
        "The first fit in a second process: CFUST on AIS (Ht, Bfat), from one start.",
        ["`import pymc_skewt`", "From then to the end of the fit"],
        [[f"{number(importing)} s", at_most(fitting, 3, " s")]],
    )
