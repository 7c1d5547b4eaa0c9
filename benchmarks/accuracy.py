"""Errors of the t-CDF: on the reference table, and of the lattice as matrices near singularity.

Run as `python -m benchmarks.accuracy`.
"""

import json
from pathlib import Path

import numpy as np
from scipy.stats import ortho_group

from benchmarks.report import table
from pymc_skewt import tcdf

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "tcdf.json"
CASES = 200
MORE_POINTS, DENSE_POINTS = 2**11, 2**16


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


def lattice_rows(q, condition):
    rng = np.random.default_rng(0)
    axes = ortho_group.rvs(q, CASES, random_state=rng)
    scale = axes * np.geomspace(1, 1 / condition, q) @ axes.mT
    x = rng.normal(rng.choice([1, 0, -2], (CASES, 1)), 1, (CASES, q))
    x *= np.sqrt(scale.diagonal(0, 1, 2))
    nu = rng.choice([4.5, 10, 50, np.inf], CASES)

    def evaluate(n_points):
        result = tcdf.logcdf(x, scale, nu, "exact", n_points, True)
        return result.value, np.c_[result.d_x, result.d_scale.reshape(CASES, -1), result.d_nu]

    dense_value, expected = evaluate(DENSE_POINTS)
    for n_points in (None,) if q <= 5 else (None, MORE_POINTS):
        value, found = evaluate(n_points)
        gradient = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
        errors = *summary(np.abs(value - dense_value)), *summary(gradient)
        yield [q, f"{condition:g}", n_points or "default", *errors]


if __name__ == "__main__":
    table(
        "Absolute error of log T on the reference table.",
        ["q", "Cases", "Exact: median", "Largest", "Sequential: median", "Largest"],
        reference_rows(),
    )
    table(
        f"The lattice against {DENSE_POINTS} points, on {CASES} random cases each. The "
        "gradient's error is relative to its norm.",
        ["q", "Condition", "Points", "log T: median", "Largest", "Gradient: median", "Largest"],
        (row for q in (4, 5, 10) for c in (10, 1e2, 1e3, 1e6) for row in lattice_rows(q, c)),
    )
