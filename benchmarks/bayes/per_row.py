"""The cost of a compiled logp and gradient when each row has its own scale, Delta or nu."""

import time
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_skewt as st
from benchmarks.report import table

N_ROWS, P, REPEATS = 2000, 2, 100
CASES = ((), ("scale",), ("delta",), ("nu",), ("scale", "delta", "nu"))
SHARED = {
    "scale": np.array([[1.0, 0.3], [0.3, 0.8]]),
    "delta": np.array([[2.0, 0.5], [-0.5, 1.5]]),
    "nu": np.array(5.0),
}


def gradient_call(varying):
    """Return a call in which the parameters named in `varying` differ by row."""
    factors = np.random.default_rng(0).uniform(0.7, 1.4, N_ROWS)
    y = st.stats.cfust(mu=np.zeros(P), **SHARED).rvs(N_ROWS, random_state=0)
    values = {n: np.multiply.outer(factors, v) if n in varying else v for n, v in SHARED.items()}
    inputs = {name: pt.tensor(name, shape=value.shape) for name, value in values.items()}
    logp = pm.logp(st.CFUST.dist(**inputs), y).sum()
    outputs = [logp, *pt.grad(logp, [*inputs.values()])]
    return partial(pytensor.function([*inputs.values()], outputs, mode="NUMBA"), **values)


def rows():
    calls, times = [gradient_call(varying) for varying in CASES], np.empty((REPEATS, len(CASES)))
    for repeat, case in np.ndindex(times.shape):  # in turn, so that all meet the same load
        start = time.process_time()
        calls[case]()
        times[repeat, case] = time.process_time() - start
    costs = 1e6 * np.median(times, axis=0) / N_ROWS
    for varying, cost in zip(CASES, costs, strict=True):
        yield [", ".join(varying) or "nothing", f"{cost:.2f}", f"{cost / costs[0]:.1f}"]


if __name__ == "__main__":
    table(f"CFUST, p = q = {P}", ["Differs by row", "Microseconds a row", "Ratio"], rows())
