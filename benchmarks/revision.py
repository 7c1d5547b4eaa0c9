"""The waits of this checkout beside those of a git revision, in new processes that take turns."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.fits import AIS_COLUMNS, FILES
from benchmarks.report import at_least, number, table

ROOT = Path(__file__).parents[1]
COLD = """
import time
import pymc_skewt as st
fit = st.SkewTMixture(2, random_state=0).fit(st.datasets.load_ais()[["Ht", "Bfat"]])
print([time.process_time(), fit.log_likelihood_])
"""
WARM = """
import time
import pandas as pd
import pymc_skewt as st
from sklearn.datasets import load_iris
X = pd.DataFrame({data}).drop(columns="gate", errors="ignore").to_numpy(float)
model = st.SkewTMixture({g}, family={family!r}, random_state=0)
for method in ("exact", "sequential"):  # loads the kernels
    few = X[:: len(X) // 100]
    st.SkewTMixture(1, family=model.family, n_init=2, max_iter=2, method=method).fit(few)
start = time.process_time()
model.fit(X)
print([time.process_time() - start, model.log_likelihood_])
"""


def measure(code, folder, cache):
    settings = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | settings, capture_output=True, check=True
    )
    return json.loads(done.stdout)


def cases(options):
    def warm(data, g, family):
        return WARM.format(data=data, g=g, family=family)

    # The first case fills the caches for the others.
    yield "Import and first fit, cold cache: AIS, CFUST, q = 2", COLD, 3
    yield "AIS, CFUST, q = 5", warm(f"st.datasets.load_ais()[{AIS_COLUMNS[5]}]", 2, "cfust"), 4
    yield "iris, CFUST, g = 3", warm("load_iris().data", 3, "cfust"), 4
    for name, family, target in [("dlbcl", "cfust", 4), *((n, "restricted", 2) for n in FILES)]:
        if path := getattr(options, name):
            data = f"pd.read_csv({str(Path(path).resolve())!r})"
            yield f"{name}, {family}, g = {FILES[name]}", warm(data, FILES[name], family), target


def run(options):
    if options.revision is None:
        print("\nGive --revision to compare with one.")
        return
    archive = subprocess.check_output(["git", "archive", options.revision, "pymc_skewt"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch:
        other = Path(scratch)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")

        def row(label, code, target):
            then, now = measure(code, other, other / "then"), measure(code, ROOT, other / "now")
            times = number(then[0]), number(now[0]), at_least(then[0] / now[0], target)
            return [label, *times, f"{then[1]:.2f}", f"{now[1]:.2f}"]

        table(
            f"CPU seconds of default fits on one thread, then ({options.revision}) and now.",
            ["Fit", "Then", "Now", "Ratio", "Log-likelihood then", "Log-likelihood now"],
            (row(*case) for case in cases(options)),
        )
