"""Error against time at q = 10, beside SciPy and mvtnorm, each given more and more points."""

from functools import partial

import numpy as np
from scipy.stats import multivariate_t

from benchmarks.kernels import standardised
from benchmarks.peers import PeerUnavailable, r_cdf
from benchmarks.report import at_least, number, table, timed
from pymc_skewt import tcdf
from tests.tcdf.tcdf_oracles import factor_logcdf, factor_scale

Q, CASES = 10, 24
NUS = (4, 8, 25)  # whole numbers, as mvtnorm needs
OURS = "pymc-skewt"
POINTS = {
    OURS: [2**power for power in range(7, 20)],
    "SciPy": [1000, 10_000, 100_000],  # its default is the second
    "mvtnorm": [25_000, 250_000],  # its default is the first, and fewer take as long
}
TARGET = 50


def ordinary_case(rng):
    """Two factors and much noise, with limits in the bulk."""
    loadings, noise = 0.6 * rng.normal(size=(Q, 2)), rng.uniform(0.5, 1, Q)
    return rng.normal(1, 0.8, Q), loadings, noise, 0.3


def nearly_singular_case(rng):
    """One factor, which leaves some variables as little as 0.2% of their variance."""
    noise = 10 ** rng.uniform(-1.35, -0.1, Q)
    loadings = rng.choice([-1, 1], Q) * np.sqrt(1 - noise**2)
    return rng.normal(1, 0.8, Q), loadings[:, None], noise, 0.01


KINDS = {"Ordinary": ordinary_case, "Nearly singular": nearly_singular_case}


def make_cases(make_case):
    """Return blocks of one row each, and log T by quadrature over the factors."""
    rng, blocks, expected = np.random.default_rng(0), [], []
    for index in range(CASES):
        x, loadings, noise, step = make_case(rng)
        nu = NUS[index % len(NUS)]
        blocks.append(standardised(x[None], factor_scale(loadings, noise), nu))
        expected.append(factor_logcdf(x, loadings, noise, nu, step, reach=9))
    return blocks, np.array(expected)


def run_once(name, blocks, points):
    """Return the seconds for all blocks, and their log T."""
    if name == OURS:
        x, scale, nu = (np.array(part) for part in zip(*blocks, strict=True))
        tcdf.logcdf(x[0], scale[0], nu[0], n_points=points)
        seconds, result = timed(partial(tcdf.logcdf, x[:, 0], scale, nu, n_points=points), 0.1)
        return seconds, result.value

    def scipy_pass():
        laws = ((multivariate_t(shape=corr, df=nu, seed=0), x) for x, corr, nu in blocks)
        return np.hstack([law.cdf(x, maxpts=points) for law, x in laws])

    if name == "SciPy":
        seconds, values = timed(scipy_pass, 0)
    else:
        seconds, values = r_cdf("mvtnorm points", blocks, 0, points)
    with np.errstate(divide="ignore"):
        return seconds, np.log(np.maximum(values, 0))


def measure(name, blocks, expected, sizes):
    """Return microseconds a row, the median error and the largest, for each number of points."""
    lines = []
    for points in sizes:
        seconds, found = run_once(name, blocks, points)
        errors = np.abs(found - expected)
        lines.append((1e6 * seconds / len(blocks), np.median(errors), errors.max()))
    return np.array(lines)


def time_for_error(curve, error):
    """Read a curve's time at a median error, between its points. Beyond them, take its end."""
    times, errors = np.log(curve[:, 0]), np.minimum.accumulate(np.log(curve[:, 1]))
    return np.exp(np.interp(-np.log(error), -errors, times))


def draw(curves, defaults, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for panel, (kind, by_name) in zip(panels, curves.items(), strict=True):
        for name, curve in by_name.items():
            panel.loglog(curve[:, 0], curve[:, 1], "o-", markersize=4, label=name)
        panel.loglog(*defaults[kind][:2], "k*", markersize=11, label=f"{OURS}, by default")
        panel.set(title=kind, xlabel="Microseconds a row")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Median error of log T")
    panels[0].legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=100)


def rows(curves, defaults):
    for kind, by_name in curves.items():
        time, median, largest = defaults[kind]
        yield kind, OURS, "default", number(time), f"{median:.0e}", f"{largest:.0e}"
        for name in [name for name in by_name if name != OURS]:
            for points, (time, median, largest) in zip(POINTS[name], by_name[name], strict=True):
                ratio = at_least(time / time_for_error(by_name[OURS], median), TARGET)
                yield kind, name, points, number(time), f"{median:.0e}", f"{largest:.0e}", ratio


def run(options):
    curves, defaults = {}, {}
    for kind, make_case in KINDS.items():
        cases = make_cases(make_case)
        defaults[kind] = measure(OURS, *cases, [None])[0]
        curves[kind] = {}
        for name, sizes in POINTS.items():
            try:
                curves[kind][name] = measure(name, *cases, sizes)
            except PeerUnavailable as reason:
                print(f"\n{reason}")
    table(
        f"log T alone at q = {Q}, on {CASES} cases of each kind. The ratio is to our time for the "
        "same median error.",
        ["Cases", "Method", "Points", "Microseconds", "Median error", "Largest", "Ratio"],
        rows(curves, defaults),
    )
    if options.picture:
        draw(curves, defaults, options.picture)
