"""CPU seconds from the call to the result, for three shapes of model in one new process.

PyTensor's cache is empty, and that of the package's own kernels is full. `sample_posterior` is set
beside `pm.sample` on the same posterior, or beside itself in another checkout.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.report import number, table

ROOT = Path(__file__).parents[2]
CASES = {
    "Restricted, p = 2": (["BMI", "Bfat"], {"family": "restricted"}),
    "Symmetric, p = 3": (["BMI", "Bfat", "LBM"], {"family": "symmetric", "nu": "tied"}),
    "CFUST, p = q = 2, tied scale": (["Ht", "Bfat"], {"family": "cfust", "scale_type": "tied"}),
}
PROGRAM = """
import time
import pymc as pm
import pymc_skewt as st
{setup}
seconds = []
for columns, options in {cases}:
    X = st.datasets.load_ais()[columns]
    fit = st.SkewTMixture(2, prior="auto", random_state=0, **options).fit(X)
    size = dict(cores=1, random_seed=0, quiet=True, **{size})
    start = time.process_time()
    {call}
    seconds.append(time.process_time() - start)
print(seconds)
"""
OURS = "st.sample_posterior(fit, X, **size)"
PYMCS = (
    "with st.bayes.model_from_fit(fit, X): pm.sample(initvals=st.bayes.starting_values(fit), "
    "init='adapt_diag', nuts_sampler='pymc', **size)"
)
COMPILE_NOTHING = "import pytensor; pytensor.config.mode, pytensor.config.cxx = 'FAST_COMPILE', ''"


def run(folder, call, setup, size):
    code = PROGRAM.format(setup=setup, cases=list(CASES.values()), size=size, call=call)
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPATH": str(folder), "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        command = [sys.executable, "-W", "ignore", "-c", code]
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | settings)
    return json.loads(printed)


def measure(folder, call):
    run(folder, call, COMPILE_NOTHING, {"draws": 2, "tune": 2, "chains": 1})  # fills our cache
    seconds = run(folder, call, "", {"chains": 4})
    return [*seconds, sum(seconds)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, help="the folder of another version")
    checkout = parser.parse_args().checkout
    ours = measure(ROOT, OURS)
    theirs = measure(ROOT, PYMCS) if checkout is None else measure(checkout.resolve(), OURS)
    table(
        "Four chains of 1000 draws on 202 rows, with two components",
        ["Model", "`sample_posterior`", str(checkout or "`pm.sample`"), "Share"],
        (
            [name, number(own), number(other), f"{own / other:.2f}"]
            for name, own, other in zip([*CASES, "All three"], ours, theirs, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
