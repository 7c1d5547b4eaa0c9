"""Errors of the t-CDF: on the reference table, and against other methods near singularity.

Run as `python -m benchmarks.accuracy`.
"""

import json
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from benchmarks.report import number, table
from pymc_skewt import tcdf
from tests.tcdf.tcdf_oracles import (
    by_blocks,
    by_conditioning,
    flat_gradient,
    random_limits,
    random_scale,
)

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "tcdf.json"
CASES = 100
NUS = (0.7, 4.5, 10, 50, np.inf)
CONDITIONS = (1e2, 1e6)
# The blocks of each kind of matrix, and the values of n_points to try on it.
KINDS = {
    (4,): (None, 128),
    (5,): (None, 128),
    (3, 2): (None, 128),
    (3, 3): (None, 512),
    (5, 5): (None, 512),
    (5, 5, 5, 5): (None,),
}


def summary(errors):
    return [f"{np.median(errors):.0e}", f"{np.max(errors):.0e}"]


def reference_rows():
    cases = json.loads(REFERENCE.read_text())
    for q in sorted({len(case["x"]) for case in cases}):
        chosen = [case for case in cases if len(case["x"]) == q]
        row = [q, len(chosen)]
        for method in tcdf.METHODS:
            found = [tcdf.logcdf(c["x"], c["scale"], float(c["nu"]), method).value for c in chosen]
            row += summary(np.abs(np.subtract(found, [case["logcdf"] for case in chosen])))
        yield row


def one_factor_rows():
    cases = json.loads(REFERENCE.with_name("tcdf_one_factor.json").read_text())
    problems = [(case["x"], case["scale"], case["nu"]) for case in cases]
    tcdf.logcdf(*problems[0], tol=1e-3)
    for tol in None, 1e-4, 1e-5:
        start = time.process_time()
        found = [tcdf.logcdf(*problem, tol=tol).value for problem in problems]
        milliseconds = 1e3 * (time.process_time() - start) / len(cases)
        errors = np.abs(np.subtract(found, [case["logcdf"] for case in cases]))
        yield [tol or "default", *summary(errors), number(milliseconds)]


def random_case(rng, sizes, condition):
    """Return a problem, its log T, and its gradient if the matrix has blocks."""
    blocks = [random_scale(rng, size, condition) for size in sizes]
    scale = block_diag(*blocks)
    x, nu = random_limits(rng, scale), rng.choice(NUS)
    if len(blocks) > 1:
        return (x, scale, nu), *by_blocks(tcdf.logcdf, x, blocks, nu)
    value = by_conditioning(lambda *point: tcdf.logcdf(*point).value, x, scale, nu)
    return (x, scale, nu), value, None


def singular_rows(sizes, condition):
    rng = np.random.default_rng(0)
    cases = [random_case(rng, sizes, condition) for _ in range(CASES)]
    for n_points in KINDS[sizes]:
        values, gradients = [], []
        for problem, value, gradient in cases:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = tcdf.logcdf(*problem, "exact", n_points, gradient is not None)
            if not caught:
                values.append(abs(found.value - value))
            if not caught and gradient is not None:
                error = np.linalg.norm(flat_gradient(found) - gradient)
                gradients.append(error / np.linalg.norm(gradient))
        kind = " + ".join(map(str, sizes)), f"{condition:g}", n_points or "default"
        yield [*kind, CASES - len(values), *summary(values), *(gradients and summary(gradients))]


if __name__ == "__main__":
    table(
        "Absolute error of log T on the reference table.",
        ["q", "Cases", "Exact: median", "Largest", "Sequential: median", "Largest"],
        reference_rows(),
    )
    table(
        "Absolute error of log T on nearly singular matrices with one factor, at q = 6, 8 and 10.",
        ["tol", "Median", "Largest", "Milliseconds a row"],
        one_factor_rows(),
    )
    table(
        f"Errors on {CASES} random cases a line, without those that warned. The gradient's is "
        "relative to its norm.",
        [
            *("q", "Condition", "Points", "Warned"),
            *("log T: median", "Largest", "Gradient: median", "Largest"),
        ],
        (row for sizes in KINDS for c in CONDITIONS for row in singular_rows(sizes, c)),
    )
