"""Whole fits and single iterations, beside EMMIXcskew and EMMIXskew."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import pymc_skewt as st
from benchmarks.peers import PeerUnavailable, r_fit
from benchmarks.report import at_least, at_most, number, table, timed

# The AIS columns of the published fits, by q.
AIS_COLUMNS = {
    2: ["Ht", "Bfat"],
    3: ["BMI", "LBM", "Bfat"],
    4: ["BMI", "Bfat", "LBM", "Fe"],
    5: ["BMI", "Bfat", "LBM", "Fe", "Hg"],
}
# The flow cytometry files, with their numbers of components.
FILES = {"dlbcl": 4, "gvhd_pos": 5, "lympho": 2}
# One start can be lucky or unlucky, so the median over these is reported.
SEEDS = range(5)
MAX_ITER = 1024
# For each peer: the family it fits, how many starts we may use, and the ratio we aim at.
# EMMIXskew tries ten starts by default.
RACES = {"EMMIXcskew": ("cfust", 1, 2000), "EMMIXskew": ("restricted", 10, 100)}


def ais(q):
    return st.datasets.load_ais()[AIS_COLUMNS[q]].to_numpy(float)


def data_file(options, name):
    """Read a file's measurements, or return None. `gate` is a manual label, not a measurement."""
    path = getattr(options, name)
    return path and pd.read_csv(path).drop(columns="gate", errors="ignore").to_numpy(float)


def fit(X, n_components, **options):
    defaults = {"n_jobs": 1, "random_state": 0}
    return st.SkewTMixture(n_components, **defaults | options).fit(X)


def one_start(target, X, n_components, **options):
    """Time the whole `fit` call with the smallest max_iter that reaches `target`.

    Returns the seconds and True, or those of the run to its end and False.
    """

    def attempt(max_iter):
        return fit(X, n_components, n_init=1, max_iter=max_iter, **options)

    too_few, enough = 0, 1
    while True:
        seconds, result = timed(partial(attempt, enough), 0)
        if result.log_likelihood_ >= target:
            break
        if result.converged_ or enough >= MAX_ITER:
            return seconds, False
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if attempt(middle).log_likelihood_ < target:
            too_few = middle
        else:
            enough = middle
    return timed(partial(attempt, enough), 0.2)[0], True


def seconds_to_reach(target, X, n_components, family, seed, most_starts):
    """Add up the times of starts until one reaches `target`. Returns the seconds and a label."""
    total = 0
    for start in range(most_starts):
        state = seed + start * len(SEEDS)
        seconds, reached = one_start(target, X, n_components, family=family, random_state=state)
        total += seconds
        if reached:
            return total, number(total) + (f" ({start + 1} starts)" if start else "")
    return np.inf, "never"


def seconds_per_iteration(X, n_components, iterations, **options):
    """Time plain EM iterations, as the difference between a longer fit and a shorter one."""
    start = fit(X, n_components, n_init=1, max_iter=1, accelerate=False, **options)
    plain = partial(fit, X, n_components, init=start, n_init=1, tol=0, accelerate=False, **options)
    short_seconds, short = timed(partial(plain, max_iter=1))
    long_seconds, long = timed(partial(plain, max_iter=1 + iterations))
    return (long_seconds - short_seconds) / (long.n_iter_ - short.n_iter_)


def race_row(package, label, X, n_components):
    if X is None:
        return [label, "file not given"]
    try:
        peer = r_fit(package, X, n_components)
    except PeerUnavailable as reason:
        return [label, reason]
    family, most_starts, target = RACES[package]
    reach = partial(seconds_to_reach, peer.log_likelihood, X, n_components, family)
    times, labels = zip(*(reach(seed, most_starts) for seed in SEEDS), strict=True)
    return [
        *(label, peer.iterations, f"{peer.log_likelihood:.2f}", number(peer.seconds)),
        ", ".join(labels),
        at_least(peer.seconds / np.median(times), target),
    ]


def race(package, cases):
    table(
        f"Seconds to reach the log-likelihood at which {package} stops with its defaults, on one "
        "thread. Both sides' times include finding the start. Ours are from one start unless "
        "marked, and then include the starts that fell short, each run to its end.",
        ["Fit", "Its iterations", "Its log-likelihood", "Its time", "Ours, by seed", "To median"],
        (race_row(package, *case) for case in cases),
    )


def run_cfust(options):
    race("EMMIXcskew", [(f"AIS, CFUST, q = {q}", ais(q), 2) for q in (2, 3)])


def run_restricted(options):
    cases = [
        (f"{name}, restricted, g = {g}", data_file(options, name), g) for name, g in FILES.items()
    ]
    race("EMMIXskew", cases)


def iteration_row(label, X, n_components):
    if X is None:
        return [label, "file not given"]
    own = seconds_per_iteration(X, n_components, 5)
    try:
        peer = r_fit("EMMIXcskew", X, n_components, max_iter=1).seconds_per_iteration
    except PeerUnavailable as reason:
        return [label, number(own), reason]
    return [label, number(own), number(peer), at_least(peer / own, 100)]


def run_iterations(options):
    cases = [
        ("AIS, q = 4", ais(4), 2),
        ("AIS, q = 5", ais(5), 2),
        ("dlbcl, g = 4", data_file(options, "dlbcl"), 4),
    ]
    table(
        "Seconds for one plain EM iteration of CFUST, on one thread, without finding the start.",
        ["Fit", "Ours", "EMMIXcskew", "Ratio"],
        (iteration_row(*case) for case in cases),
    )


def defaults_row(label, X, n_components, family, target):
    if X is None:
        return [label, "file not given"]
    fit(X[:: max(1, len(X) // 200)], n_components, family=family, n_init=1, max_iter=1)
    model = st.SkewTMixture(n_components, family=family, random_state=0)
    seconds, _ = timed(partial(model.fit, X))
    normal = GaussianMixture(n_components, n_init=5, random_state=0).fit(X).score(X) * len(X)
    time = at_most(seconds, target, " s") if target else f"{number(seconds)} s"
    return [label, time, f"{model.log_likelihood_:.2f}", model.converged_, f"{normal:.2f}"]


def run_defaults(options):
    cases = [
        ("AIS, CFUST, q = 2", ais(2), 2, "cfust", 3),
        ("AIS, CFUST, q = 5", ais(5), 2, "cfust", 60),
        ("dlbcl, CFUST, g = 4", data_file(options, "dlbcl"), 4, "cfust", 120),
    ] + [
        (f"{name}, restricted, g = {g}", data_file(options, name), g, "restricted", None)
        for name, g in FILES.items()
    ]
    table(
        "Fits with every default, kernels loaded, beside scikit-learn's normal mixture (5 starts).",
        ["Fit", "Time", "Log-likelihood", "Converged", "Normal mixture's log-likelihood"],
        (defaults_row(*case) for case in cases),
    )
