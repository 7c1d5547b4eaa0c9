"""Simulation-based calibration (Talts et al. 2018) of one small CFUST model.

Parameters and rows are drawn from the model's prior; then the rank of each true value among
thinned posterior draws must be uniform. The quantities do not depend on the order of Delta's
columns. The log-likelihood is one of them, because it alone detects ignored data.
"""

import argparse

import numpy as np
import pymc as pm
from scipy import stats

import pymc_skewt as st
from benchmarks.report import table

N_ROWS = 25
N_BINS = 10
KEPT_DRAWS, THINNING, TUNING = 49, 6, 200
PRIOR = st.MixturePrior(center_mean=0, center_sd=1, delta_sd=1, scale_dof=5, scale_psi=2)
NAMES = ("mu", "scale", "delta", "nu")


def quantities(parameters, rows):
    mu, scale, delta, nu = (parameters[name][0] for name in NAMES)
    return {
        "mu[0]": mu[0],
        "mu[1]": mu[1],
        "scale[0, 0]": scale[0, 0],
        "scale[0, 1]": scale[0, 1],
        "scale[1, 1]": scale[1, 1],
        "sum of delta[0]": delta[0].sum(),
        "sum of delta[1]": delta[1].sum(),
        "norm of delta": np.linalg.norm(delta),
        "nu": nu,
        "log-likelihood": st.stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu).logpdf(rows).sum(),
    }


def ranks(replicates, seed):
    """Yield each replicate's ranks. The model is compiled once, and only its data change."""
    rng = np.random.default_rng(seed)
    model = st.mixture_model(rng.normal(size=(N_ROWS, 2)), n_components=1, prior=PRIOR)
    simulated = pm.draw([model[name] for name in (*NAMES, "y")], replicates, random_seed=rng)
    natural = model.compile_fn(model.replace_rvs_by_values([model[name] for name in NAMES]))
    step = pm.NUTS(model=model, target_accept=0.9, rng=rng)
    start = model.initial_point()
    for *truth, rows in zip(*simulated, strict=True):
        model.set_data("X", rows)
        step.reset_tuning()
        point, draws = start, []
        for iteration in range(-TUNING, KEPT_DRAWS * THINNING):
            if iteration == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if iteration >= 0 and iteration % THINNING == 0:
                draws.append(quantities(dict(zip(NAMES, natural(point), strict=True)), rows))
        true = quantities(dict(zip(NAMES, truth, strict=True)), rows)
        yield {name: sum(draw[name] < true[name] for draw in draws) for name in true}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    results = list(ranks(options.replicates, options.seed))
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
