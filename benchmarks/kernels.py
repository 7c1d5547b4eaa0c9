"""The t-CDF beside SciPy, mvtnorm and mnormt: time per row, and error.

To measure without AVX-512, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import multivariate_t, ortho_group

from benchmarks.peers import PeerUnavailable, r_cdf
from benchmarks.report import MIN_SECONDS, at_least, number, table, timed
from pymc_skewt import stats, tcdf

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "tcdf.json"
PEERS = ("SciPy", "mvtnorm", "mvtnorm TVPACK", "mnormt")
# By q: how many times faster than the fastest peer, and than SciPy, we aim to be.
TARGETS = {2: 50, 3: 50, 4: 50, 5: 50, 10: 50}
SCIPY_TARGETS = {2: 1000, 3: 200, 5: 50}
SEQUENTIAL_TARGET = {5: 20}
# Sigma's smallest eigenvalue in each block: fits begin at the first and often end at the last.
SMALLEST_EIGENVALUES = (0.3, 0.03, 0.001)
# A whole number, as the R routines need.
NU = 6
ROWS = 1000
SMALL_ROWS = 100
FEW_POINTS = 128


def fit_like_blocks(q):
    """Return the `(x, corr, nu)` that an E-step asks for: half its rows are another cluster's."""
    rng = np.random.default_rng(q)
    blocks = []
    for smallest in SMALLEST_EIGENVALUES:
        axes = ortho_group.rvs(q, random_state=rng)
        sigma = (axes * np.geomspace(smallest, 1, q)) @ axes.T
        delta = rng.normal(size=(q, q)) / np.sqrt(q)
        y = stats.cfust(mu=np.zeros(q), scale=sigma, delta=delta, nu=NU).rvs(ROWS, rng)
        away = rng.normal(size=q)
        y[1::2] += 3 * away / np.linalg.norm(away)
        precision = np.linalg.inv(sigma + delta @ delta.T)
        distance = np.einsum("ni,ij,nj->n", y, precision, y)
        x = y @ precision @ delta * np.sqrt((NU + q) / (NU + distance))[:, None]
        blocks.append(standardised(x, np.eye(q) - delta.T @ precision @ delta, NU + q))
    return blocks


def standardised(x, scale, nu):
    spread = np.sqrt(np.diag(scale))
    corr = scale / np.outer(spread, spread)
    corr = (corr + corr.T) / 2
    np.fill_diagonal(corr, 1)
    return x / spread, corr, nu


def first_rows(blocks, rows):
    return [(x[:rows], corr, nu) for x, corr, nu in blocks]


def ours(blocks, **options):
    return np.concatenate([tcdf.logcdf(*block, **options).value for block in blocks])


def our_microseconds(blocks, **options):
    ours(first_rows(blocks, 2), **options)
    seconds, values = timed(partial(ours, blocks, **options))
    return 1e6 * seconds / len(values)


def peer_cdf(peer, blocks, seconds):
    """Return a peer's seconds for one pass over the blocks, and its probabilities."""
    if peer == "mvtnorm TVPACK" and len(blocks[0][1]) > 3:
        raise PeerUnavailable("q <= 3 only")
    if peer != "SciPy":
        return r_cdf(peer, blocks, seconds)

    def scipy_pass():
        return np.hstack(
            [multivariate_t(shape=corr, df=nu, seed=0).cdf(x) for x, corr, nu in blocks]
        )

    return timed(scipy_pass, seconds)


def speed_row(q):
    blocks = fit_like_blocks(q)
    full = our_microseconds(blocks, derivatives=True)
    sequential = our_microseconds(blocks, derivatives=True, method="sequential")
    own = (
        full,
        our_microseconds(first_rows(blocks, SMALL_ROWS), derivatives=True),
        our_microseconds(blocks),
        our_microseconds(blocks, derivatives=True, n_points=FEW_POINTS),
        sequential,
    )
    peers, cells = {}, []
    for peer in PEERS:
        try:
            seconds, values = peer_cdf(peer, first_rows(blocks, 50 if q <= 3 else 10), MIN_SECONDS)
            peers[peer] = 1e6 * seconds / len(values)
            cells.append(number(peers[peer]))
        except PeerUnavailable as reason:
            cells.append(reason)

    def ratio(value, targets):
        return at_least(value, targets[q]) if q in targets else f"{number(value)}x"

    fastest = min(peers, key=peers.get)
    return [
        q,
        *map(number, own),
        *cells,
        f"{ratio(peers[fastest] / full, TARGETS)}, {fastest}",
        ratio(peers["SciPy"] / full, SCIPY_TARGETS),
        ratio(full / sequential, SEQUENTIAL_TARGET),
    ]


def group_row(q):
    """The cost of a row as fewer and fewer rows share a scale matrix and nu."""
    rng = np.random.default_rng(q)
    x, group = rng.normal(size=(ROWS, q)), np.arange(ROWS)
    scale = (0.5 + 0.5 * np.eye(q)) * rng.uniform(0.5, 2, (ROWS, 1, 1))
    same, varied = np.full(ROWS, float(NU)), rng.uniform(NU - 2, NU + 2, ROWS)
    costs = []
    for nu, groups in [(same, 0 * group), (same, group), (varied, group)]:
        call = partial(tcdf.logcdf_rows, x, scale, nu, groups, tcdf.EXACT, 0, True)
        call()
        costs.append(1e6 * timed(call)[0] / ROWS)
    return [q, number(costs[0]), *(f"{number(cost / costs[0])}x" for cost in costs[1:])]


def error_row(q, cases):
    cases = [c for c in cases if len(c["x"]) == q and float(c["nu"]) == np.round(float(c["nu"]))]
    blocks = [standardised(np.array([c["x"]]), np.array(c["scale"]), float(c["nu"])) for c in cases]

    def summary(log_values):
        errors = np.abs(log_values - [case["logcdf"] for case in cases])
        errors[np.isnan(errors)] = np.inf
        return f"{np.median(errors):.0e} / {errors.max():.0e}"

    row = [q, len(cases), summary(ours(blocks)), summary(ours(blocks, method="sequential"))]
    for peer in PEERS:
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                row.append(summary(np.log(peer_cdf(peer, blocks, 0)[1])))
        except PeerUnavailable as reason:
            row.append(reason)
    return row


def run(options):
    table(
        f"Microseconds a row, on three blocks of {ROWS} rows. Ours include all derivatives unless "
        "marked. The peers give the value alone, at their default tolerances, on the first 50 "
        "rows of each block (10 for q >= 4). Ratios are to our first column.",
        [
            *("q", "Exact", f"Exact, {SMALL_ROWS} rows a call", "Exact, value only"),
            *(f"Exact, {FEW_POINTS} points", "Sequential"),
            *(*PEERS, "Fastest peer / exact", "SciPy / exact", "Exact / sequential"),
        ],
        map(speed_row, TARGETS),
    )
    table(
        f"Microseconds a row with derivatives, on {ROWS} rows, and ratios to that.",
        ["q", "All shared", "A scale for each row", "A scale and nu for each row"],
        map(group_row, range(1, 6)),
    )
    cases = json.loads(REFERENCE.read_text())
    table(
        "Median / largest error in log T, on the reference cases whose nu is whole or infinite. "
        "A probability of zero or less counts as inf.",
        ["q", "Cases", "Exact", "Sequential", *PEERS],
        (error_row(q, cases) for q in TARGETS),
    )
