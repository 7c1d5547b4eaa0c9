"""Simulation-based calibration (Talts et al. 2018) of a two-component model with gaps and limits.

Parameters and rows are drawn from `mixture_model`'s prior, and cells are removed at random. The
rank of each true value among thinned draws of `sample_posterior` must then be uniform. The
log-likelihood is one of the quantities, because it alone detects ignored data. Another is a removed
cell, ranked among the draws of `impute`.
"""

import argparse
import warnings

import numpy as np
import pymc as pm
from scipy import stats

import pymc_skewt as st
from benchmarks.report import table
from pymc_skewt import compat, density
from pymc_skewt.model.structure import PARAMETERS

N_ROWS = 40
MISSING_SHARE = 0.15
N_BINS = 10
KEPT_DRAWS = 49
THINNING = 5
TUNING = 150
# The centres' priors overlap, but tell the components apart, so that each has ranks of its own.
PRIOR = st.MixturePrior(
    concentration=4,
    center_mean=[[-2, -2], [2, 2]],
    center_sd=1,
    delta_sd=1,
    scale_dof=6,
    scale_psi=3,
)
LIMITS = density.Limits(lower=np.array([-3.0, -np.inf]), upper=np.array([np.inf, 3.0]))
MODEL = {"n_components": 2, "family": "restricted", "prior": PRIOR, **LIMITS._asdict()}


def quantities(parameters, rows):
    weights, mu, scale, delta, nu = parameters
    joint = density.log_joint(*density.classify(rows, LIMITS), density.Components.of(*parameters))
    found = {"weights[0]": weights[0]}
    for k in range(2):
        found |= {
            f"mu[{k}, {k}]": mu[k, k],
            f"scale[{k}, {k}, {k}]": scale[k, k, k],
            f"scale[{k}, 0, 1]": scale[k, 0, 1],
            f"delta[{k}, {k}]": delta[k, k, 0],
            f"nu[{k}]": nu[k],
        }
    return found | {"log-likelihood": np.logaddexp.reduce(joint).sum()}


def replicate(truth, whole, rng):
    """Return the ranks of the truth in one posterior."""
    rows = np.where(rng.random(whole.shape) < MISSING_SHARE, np.nan, whole)
    rows[0] = whole[0, 0], np.nan
    fit = st.SkewTMixture(**MODEL, n_init=2, random_state=rng, progressbar=False).fit(rows)
    size = {"draws": KEPT_DRAWS * THINNING, "tune": TUNING, "chains": 1}
    idata = st.sample_posterior(
        fit, rows, log_likelihood=False, random_seed=rng, quiet=True, **size
    )
    idata = idata.isel(draw=slice(None, None, THINNING))
    arrays = [idata.posterior[name].to_numpy()[0] for name in PARAMETERS]
    draws = [quantities(draw, rows) for draw in zip(*arrays, strict=True)]
    true = quantities(truth, rows)
    ranks = {name: sum(draw[name] < true[name] for draw in draws) for name in true}

    # The simulated cell was clipped at its limit, so it takes a random place among any ties.
    imputed = st.bayes.impute(idata, rows[:1], rng).to_numpy()[0, :, 0, 1].clip(max=LIMITS.upper[1])
    ties = rng.integers((imputed == whole[0, 1]).sum() + 1)
    return ranks | {"a missing cell": (imputed < whole[0, 1]).sum() + ties}


def all_ranks(replicates, seed):
    rng = np.random.default_rng(seed)
    model = st.mixture_model(rng.normal(size=(N_ROWS, 2)), **MODEL)
    with compat.python_back_end():
        simulated = pm.draw([model[name] for name in (*PARAMETERS, "y")], replicates, rng)
    return [replicate(truth, rows, rng) for *truth, rows in zip(*simulated, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # of small components, which the prior allows
    results = all_ranks(options.replicates, options.seed)
    counts = {
        name: np.histogram([r[name] for r in results], N_BINS, (0, KEPT_DRAWS + 1))[0]
        for name in results[0]
    }
    table(
        f"Ranks of the truth in {options.replicates} replicates",
        ["Quantity", "Counts in each tenth", "p (chi-square)"],
        ([n, " ".join(map(str, c)), f"{stats.chisquare(c).pvalue:.2f}"] for n, c in counts.items()),
    )


if __name__ == "__main__":
    main()
