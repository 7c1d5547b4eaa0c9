"""Maximum likelihood against MAP on held-out AIS rows.

Run as `python -m benchmarks.cross_validation`.
"""

import numpy as np
from sklearn.model_selection import KFold, cross_val_score

import pymc_skewt as st
from benchmarks.report import table

CASES = [
    (["Ht", "Bfat"], "cfust"),
    (["BMI", "Bfat"], "cfust"),
    (["BMI", "Bfat"], "restricted"),
    (["BMI", "LBM", "Bfat"], "cfust"),
]


def row(columns, family):
    X, folds = st.datasets.load_ais()[columns], KFold(5, shuffle=True, random_state=0)
    likelihood, posterior = (
        cross_val_score(st.SkewTMixture(family=family, prior=prior, random_state=0), X, cv=folds)
        for prior in (None, st.MixturePrior())
    )
    wins = f"{np.sum(posterior > likelihood)} of {len(posterior)}"
    return [", ".join(columns), family, f"{likelihood.mean():.2f}", f"{posterior.mean():.2f}", wins]


if __name__ == "__main__":
    table(
        "Mean log density of a held-out row, over five folds; higher is better.",
        ["Columns", "Family", "Maximum likelihood", "MAP", "Folds that MAP wins"],
        (row(*case) for case in CASES),
    )
