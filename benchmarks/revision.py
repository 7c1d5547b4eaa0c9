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
KERNEL = """
import time
import numpy as np
from pymc_skewt import tcdf
rng = np.random.default_rng(0)
root = rng.normal(size=({q}, {q} + 2))
x, scale = 2 * rng.normal(size=(20_000, {q})), root @ root.T
tcdf.logcdf(x[:10], scale, 6.0, derivatives=True)
clock = [time.process_time()]
for _ in range(9):
    value = tcdf.logcdf(x, scale, 6.0, derivatives=True).value
    clock.append(time.process_time())
print([float(np.median(np.diff(clock))), float(value.sum())])
"""
EM_STEP = """
import time
import numpy as np
import pymc_skewt as st
rng, (g, p, q) = np.random.default_rng(0), {shape}
centers = rng.normal(0, 1.5, (g, p))  # they overlap, so that few pairs are pruned
laws = [
    st.stats.cfust(mu=center, scale=0.7 * np.eye(p) + 0.3, delta=delta, nu=6)
    for center, delta in zip(centers, rng.normal(size=(g, p, q)))
]
X = np.vstack([law.rvs(20_000 // g, rng) for law in laws])
model = dict(family="restricted") if q == 1 else dict(q=q)
options = dict(n_init=1, tol=0, accelerate=False, random_state=0, **model)
start = st.SkewTMixture(g, max_iter=5, **options).fit(X)
clock = [time.process_time()]
for max_iter in (1, 21) * 5:
    fit = st.SkewTMixture(g, init=start, max_iter=max_iter, **options).fit(X)
    clock.append(time.process_time())
short, long = np.median(np.diff(clock).reshape(-1, 2), axis=0)
print([float(long - short) / 20, fit.log_likelihood_])
"""
FIRST_USE = """
import os, tempfile, time
empty = tempfile.TemporaryDirectory()
os.environ.update(NUMBA_CACHE_DIR=empty.name, PYTENSOR_FLAGS="base_compiledir=" + empty.name)
import pymc as pm
import pymc_skewt as st
X = st.datasets.load_ais()[["BMI", "Bfat"]]
fit = st.AutoSkewTMixture(random_state=0).fit(X)
model = None
if {own_model}:
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=X)
st.sample_posterior(fit, X, model=model, cores=1, random_seed=0, quiet=True)
print([sum(os.times()[:4]), fit.log_likelihood_])
"""
POSTERIOR = """
import sys, time
sys.path.append({root!r})
import pymc_skewt as st
from benchmarks.bayes import cases
family, X, _ = cases.load({case!r})
clock = []
idata = st.sample_posterior(
    cases.map_fit(X, family), X, chains=2, cores=1, random_seed=0, quiet=True,
    log_likelihood=False, callback=lambda **_: clock.append(time.process_time()),
)
rhat, ess = cases.worst_rhat_and_ess(idata, cases.PARAMETERS)
print([ess / (clock[-1] - clock[0]), rhat])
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
    yield "Import and first fit, cold cache: AIS, CFUST, q = 2", COLD, 1
    for shape, target in ((10, 8, 1), 1.5), ((2, 2, 2), 1.3), ((2, 3, 3), 1.3):
        yield f"One EM step, (g, p, q) = {shape}, 20,000 rows", EM_STEP.format(shape=shape), target
    yield "AIS, CFUST, q = 5", warm(f"st.datasets.load_ais()[{AIS_COLUMNS[5]}]", 2, "cfust"), 2
    yield "iris, CFUST, g = 3", warm("load_iris().data", 3, "cfust"), 2
    for name, family, target in [("dlbcl", "cfust", 2), *((n, "restricted", 2) for n in FILES)]:
        if path := getattr(options, name):
            data = f"pd.read_csv({str(Path(path).resolve())!r})"
            yield f"{name}, {family}, g = {FILES[name]}", warm(data, FILES[name], family), target
    for q in 2, 3, 4, 5:
        yield f"log T with derivatives, q = {q}, 20,000 rows", KERNEL.format(q=q), 1


def side_by_side(revision, jobs):
    """Yield each job's label and target, with what its code printed then and now."""
    archive = subprocess.check_output(["git", "archive", revision, "pymc_skewt"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch:
        other = Path(scratch)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")
        for label, code, target in jobs:
            then, now = measure(code, other, other / "then"), measure(code, ROOT, other / "now")
            yield label, target, then, now


def compare(options, title, header, jobs, gain, form):
    if options.revision is None:
        print("\nGive --revision to compare with one.")
        return
    table(
        f"{title}, then ({options.revision}) and now.",
        [header[0], "Then", "Now", "Ratio", f"{header[1]} then", f"{header[1]} now"],
        (
            [
                *(label, number(then[0]), number(now[0]), at_least(gain(then[0], now[0]), target)),
                *(format(then[1], form), format(now[1], form)),
            ]
            for label, target, then, now in side_by_side(options.revision, jobs)
        ),
    )


def run(options):
    title, header = "CPU seconds of default calls on one thread", ("Work", "Log-likelihood")
    compare(options, title, header, cases(options), lambda then, now: then / now, ".2f")


def run_first_use(options):
    jobs = [
        ("The built-in model", FIRST_USE.format(own_model=False), 1.6),
        ("A model of one's own", FIRST_USE.format(own_model=True), 1.6),
    ]
    title = "CPU seconds from the import to a posterior, with every cache empty"
    compare(options, title, ("Model", "Log-likelihood"), jobs, lambda then, now: then / now, ".2f")


def run_posterior(options):
    jobs = [
        (case, POSTERIOR.format(root=str(ROOT), case=case), 3)
        for case in ("ais", "cfust", "cfust-3")
    ]
    title = "Effective draws a CPU second of tuning and sampling, in two chains"
    compare(options, title, ("Case", "R-hat"), jobs, lambda then, now: now / then, ".3f")
