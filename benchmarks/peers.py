"""Run the R packages that we compare with, each in a process of its own, on one thread."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

SCRIPT = Path(__file__).with_name("peers.R")
# EMMIXcskew imports rgl, which would otherwise look for a display.
ENVIRONMENT = {"RGL_USE_NULL": "TRUE", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class PeerUnavailable(Exception):
    """A peer is not installed, or it failed. The text goes into the table in place of a figure."""


@dataclass(frozen=True)
class PeerFit:
    seconds: float
    log_likelihood: float
    iterations: int
    # EMMIXcskew only: timed between its progress lines, so its starting values are left out.
    seconds_per_iteration: float | None


@cache
def r_version(package):
    """The installed version of an R package, or None."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout.strip() if done.returncode == 0 else None


def r_cdf(task, blocks, seconds, *points):
    """Return the seconds for one pass over the `(x, corr, nu)` blocks, and the probabilities."""
    table = [
        [number, nu, *row] for number, (x, corr, nu) in enumerate(blocks) for row in (*corr, *x)
    ]
    results, _ = _run(task, table, seconds, *points)
    return results["seconds"][0], results["values"]


def r_fit(package, X, n_components, max_iter=100):
    """Fit CFUST with EMMIXcskew, for `max_iter` iterations, or restricted with EMMIXskew."""
    results, stamps = _run(package, X, n_components, max_iter)
    return PeerFit(
        results["seconds"][0],
        results["log_likelihood"][0],
        int(results["iterations"][0]),
        (stamps[max(stamps)] - stamps[0]) / max(stamps) if len(stamps) > 1 else None,
    )


def r_mclust(task, X, labels, folds):
    """Return mclust's figures for `clusters` or `classes`, as benchmarks.tables defines them."""
    results, _ = _run(f"mclust {task}", np.c_[labels, folds, X])
    return {name: values[0] for name, values in results.items()}


def _run(task, table, *numbers):
    """Return the script's results by name, and when each iteration's progress line arrived."""
    package = task.split()[0]
    if r_version(package) is None:
        raise PeerUnavailable(f"{package} missing")
    results, stamps, last_lines = {}, {}, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.csv")
        np.savetxt(path, table, delimiter=",", fmt="%.17g")
        with subprocess.Popen(
            ["Rscript", SCRIPT, task, path, *map(str, numbers)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | ENVIRONMENT,
        ) as process:
            for line in process.stdout:
                last_lines = [*last_lines[-2:], line.strip()]
                if line.startswith("result "):
                    _, name, *values = line.replace("NA", "nan").split()
                    results[name] = np.array(values, dtype=float)
                elif match := re.match(r"\s*Iteration\s+(\d+)", line):
                    stamps.setdefault(int(match[1]), time.perf_counter())
    if process.returncode != 0:
        raise PeerUnavailable(f"{package} failed: {' '.join(last_lines)}")
    return results, stamps
