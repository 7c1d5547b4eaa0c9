"""Measure pymc-skewt beside its peers, and print the ratios and errors as Markdown tables."""

import argparse
import os
import platform
import re
import time
import warnings
from importlib.metadata import version
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from benchmarks import arithmetic, errors, fits, kernels, patterns, revision, scale, wide
from benchmarks.peers import r_version

SECTIONS = {
    "kernels": kernels.run,
    "arithmetic": arithmetic.run,
    "errors": errors.run,
    "wide": wide.run,
    "cfust": fits.run_cfust,
    "iterations": fits.run_iterations,
    "restricted": fits.run_restricted,
    "defaults": fits.run_defaults,
    "revision": revision.run,
    "posterior": revision.run_posterior,
    "first_use": revision.run_first_use,
    "patterns": patterns.run,
    "growth": scale.run_growth,
    "threads": scale.run_threads,
    "memory": scale.run_memory,
    "startup": scale.run_startup,
}


def existing_file(text):
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return text


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    for name in fits.FILES:
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=existing_file, metavar="CSV", help=f"the {name} data")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows of the memory section")
    parser.add_argument(
        "--revision", help="the git revision of the sections revision, posterior and first_use"
    )
    parser.add_argument("--picture", metavar="PNG", help="where the errors section draws")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
    return options


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    python = [f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "scikit-learn")]
    r = [
        f"{name} {r_version(name) or 'missing'}"
        for name in ("mvtnorm", "mnormt", "EMMIXcskew", "EMMIXskew")
    ]
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}: {', '.join(python)}. R: {', '.join(r)}."
    )


def main():
    options = parse_options()
    print(describe_machine())
    # Many fits here are cut short on purpose.
    warnings.simplefilter("ignore", ConvergenceWarning)
    start = time.perf_counter()
    with threadpool_limits(1):
        for name in options.sections or SECTIONS:
            print(f"\n## {name}")
            SECTIONS[name](options)
    print(f"\nMeasured in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
