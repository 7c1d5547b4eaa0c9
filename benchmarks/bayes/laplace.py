"""The time and the importance-sampling diagnostic of `laplace`."""

import time
import warnings

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table


def measure(case):
    family, X, _ = cases.load(case)
    fit = cases.map_fit(X, family, n_init=4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The posterior is too far from normal")
        st.bayes.laplace(fit, X, draws=25)  # loads the kernels
        start = time.process_time()
        found = st.bayes.laplace(fit, X, random_seed=0).posterior.attrs
    seconds = time.process_time() - start
    return [case, f"{found['pareto_k']:.2f}", f"{found['importance_ess']:.0f}", f"{seconds:.1f}"]


if __name__ == "__main__":
    table("2000 draws", ["Case", "Pareto k", "Importance ESS", "CPU s"], map(measure, cases.CASES))
