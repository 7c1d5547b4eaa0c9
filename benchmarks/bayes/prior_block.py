"""How the manual's replacement for an MvNormal samples, with all of `pm.sample`'s defaults."""

import numpy as np
import pymc as pm

import pymc_skewt as st
from benchmarks.bayes import cases
from benchmarks.report import table

N_ROWS, P = 500, 5
DELTAS = {"skewed": np.array([2.0, -1.5, 1.0, 0.0, 0.5]), "symmetric": np.zeros(P)}


def measure(name):
    law = st.stats.restricted_mst(
        mu=np.zeros(P), scale=0.6 * np.eye(P) + 0.4, delta=DELTAS[name], nu=6
    )
    X = law.rvs(N_ROWS, random_state=0)
    with pm.Model():
        mean = pm.Normal("mean", 0, 5, shape=P)
        chol, _, _ = pm.LKJCholeskyCov("chol", n=P, eta=2, sd_dist=pm.Exponential.dist(0.5))
        skew = pm.Normal("skew", 0, 2 / np.sqrt(P), shape=(P, 1))
        nu = pm.Gamma("nu", 2, 0.1)
        st.CFUST("y", nu=nu, **st.centered(mean, chol, skew), observed=pm.Data("X", X))
        idata = pm.sample(chains=4, cores=1, nuts_sampler="pymc", random_seed=0, quiet=True)
    rhat, ess = cases.worst_rhat_and_ess(idata, ("mean", "chol", "skew", "nu"))
    divergent = round(4000 * cases.divergent_share(idata))
    return [name, f"{rhat:.3f}", f"{ess:.0f}", divergent, f"{cases.gradients(idata) / 4000:.0f}"]


if __name__ == "__main__":
    columns = ["Data", "R-hat", "ESS", "Divergences", "Gradients a draw"]
    table(f"{N_ROWS} x {P} rows, 4 chains of 1000 draws", columns, map(measure, DELTAS))
