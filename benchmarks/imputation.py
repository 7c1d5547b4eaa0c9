"""Multiple imputation beside scikit-learn's IterativeImputer: the coverage and error of its draws.

Run as `python -m benchmarks.imputation [FOLDER]`. Without a folder, the tables are simulated
skew-t mixtures. Each CSV file in a folder is a table; its columns `label` and `fold` are left out.
Cells are hidden at random. Both methods fit half of the rows, and fill the other half's gaps.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_skewt as st

with warnings.catch_warnings(action="ignore"):  # only scikit-learn before 1.10 needs the first
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

HIDDEN_SHARE = 0.15
N_DRAWS = 99  # the 5th and the 95th of 99 draws enclose a further draw with probability 0.9
LEVEL = 0.9
SIMULATED_ROWS = 3000
# The simulated tables' components, columns, skewing directions and degrees of freedom.
SIMULATED = [(1, 3, 1, 4), (2, 4, 2, 5), (3, 5, 1, 3), (3, 6, 2, 8), (4, 8, 1, 6)]


def simulated_tables():
    rng = np.random.default_rng(0)
    for g, p, q, nu in SIMULATED:
        components = []
        for _ in range(g):
            root = rng.normal(size=(p, p))
            scale = root @ root.T / p + 0.2 * np.eye(p)
            delta = 2 * rng.normal(size=(p, q))
            components.append(
                st.stats.cfust(mu=3 * rng.normal(size=p), scale=scale, delta=delta, nu=nu)
            )
        mixture = st.stats.Mixture(rng.dirichlet(np.full(g, 8)), components)
        yield f"g={g} p={p} q={q} nu={nu}", mixture.rvs(SIMULATED_ROWS, rng)


def stored_tables(folder):
    for path in sorted(set(folder.glob("*.csv*")) - {folder / "peers.csv"}):
        table = pd.read_csv(path).drop(columns=["label", "fold"], errors="ignore")
        yield path.name.split(".")[0], table.to_numpy(float)


def ours(train, test):
    fit = st.AutoSkewTMixture(random_state=0, progressbar=False).fit(train)
    return fit.impute_draws(test, N_DRAWS, random_state=0)


def iterative(train, test):
    imputer = IterativeImputer(sample_posterior=True, random_state=0).fit(train)
    return imputer.transform(np.tile(test, (N_DRAWS, 1))).reshape(N_DRAWS, *test.shape)


def judge(draws, truth):
    """Score draws (N_DRAWS, cells) of standardised cells. A lower interval score is better."""
    low, high = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="weibull")
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "coverage": np.mean(miss == 0),
        "width": np.mean(high - low),
        "interval score": np.mean(high - low + 2 / (1 - LEVEL) * miss),
        "error": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)),
    }


def compare(X):
    rng = np.random.default_rng(0)
    X = rng.permutation((X - X.mean(axis=0)) / X.std(axis=0))
    hidden = rng.random(X.shape) < HIDDEN_SHARE
    holey = np.where(hidden, np.nan, X)
    half = len(X) // 2
    figures = {}
    for method in (ours, iterative):
        start = time.process_time()
        draws = method(holey[:half], holey[half:])
        seconds = time.process_time() - start
        scores = judge(draws[:, hidden[half:]], X[half:][hidden[half:]]) | {"seconds": seconds}
        figures |= {(name, method.__name__): value for name, value in scores.items()}
    return figures


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.imputation", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    tables = dict(simulated_tables() if folder is None else stored_tables(folder))
    if not tables:
        parser.error(f"{folder} holds no CSV file")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = pd.DataFrame({name: compare(X) for name, X in tables.items()}).T
    found.loc["mean"] = found.mean()
    print(found.sort_index(axis=1).round(3).to_string())


if __name__ == "__main__":
    main()
