"""Default fits beside every published log-likelihood on the AIS data.

Run as `python -m benchmarks.published`. It exits with 1 if any fit falls short.
"""

import sys
from functools import partial

import numpy as np

import pymc_skewt as st
from benchmarks.report import number, table, timed

SEEDS = range(5)
SLACK = 0.05  # the published figures are rounded
SMALLEST_SHARE = 0.15  # a smaller component would be a spurious maximum, not a better fit

UNRESTRICTED = {"family": "unrestricted"}
# Columns, whether they are standardised, options, the published figure and its source.
FITS = [
    ("BMI Bfat", False, {"family": "symmetric", "nu": np.inf}, -1097.790, "Lin 2010"),
    ("BMI Bfat", False, {"family": "symmetric", "nu": "tied"}, -1093.585, "Lin 2010"),
    ("BMI Bfat", False, UNRESTRICTED | {"nu": np.inf}, -1080.647, "Lin 2010"),
    ("BMI Bfat", False, UNRESTRICTED | {"nu": "tied"}, -1077.760, "Lin 2010"),
    ("BMI Bfat", False, {"family": "restricted"}, -1075.2, "Kim 2012"),
    ("Ht Bfat", False, UNRESTRICTED, -1340.95, "Lee and McLachlan 2014"),
    ("Ht Bfat", False, {}, -1335.60, "FiMReSt"),
    ("Ht Bfat", False, {"nu_penalty": 5e-6}, -1335.20, "FiMReSt"),
    ("BMI LBM Bfat", False, UNRESTRICTED, -1725.01, "FiMReSt"),
    ("BMI LBM Bfat", False, {}, -1700.17, "FiMReSt"),
    ("BMI LBM Bfat", False, {"nu_penalty": 1e-4}, -1692.08, "FiMReSt"),
    ("BMI Bfat", True, {}, -487.54, "Kim 2020"),
    ("LBM Ht Bfat", True, {}, -627.99, "Kim 2020"),
    ("BMI Bfat LBM Fe", True, {}, -808.97, "Kim 2020"),
    ("BMI Bfat LBM Fe Hg", True, {}, -992.0, "Kim 2020"),
]


def span(values, form):
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def measure(columns, standardise, options, published, source):
    ais = st.datasets.load_ais()
    X = ais[columns.split()]
    X = (X - X.mean()) / X.std() if standardise else X
    runs = [timed(partial(st.SkewTMixture(random_state=s, **options).fit, X), 0) for s in SEEDS]
    seconds, fits = zip(*runs, strict=True)
    values = [fit.log_likelihood_ for fit in fits]
    share = min(fit.weights_.min() for fit in fits)
    wrong = [int((fit.predict(X) != ais.sex.factorize()[0]).sum()) for fit in fits]
    model = [options.get("family", "cfust")]
    model += [f"{name}={value}" for name, value in options.items() if name != "family"]
    return [
        ", ".join(columns.split()) + " (standardised)" * standardise,
        ", ".join(model),
        f"{published} ({source})",
        span(values, ".2f"),
        f"{share:.2f}",
        span([min(count, len(X) - count) for count in wrong], "d"),
        number(np.median(seconds)),
        "yes" if min(values) > published - SLACK and share >= SMALLEST_SHARE else "NO",
    ]


def main():
    verdicts = []

    def rows():
        for case in FITS:
            row = measure(*case)
            verdicts.append(row[-1])
            yield row

    st.SkewTMixture(n_init=1, random_state=0).fit(st.datasets.load_ais()[["Ht", "Bfat"]])
    header = ["Columns", "Model", "Published", "Ours", "Smallest weight", "Wrong sex", "Seconds"]
    table("Two components and default options, with seeds 0 to 4.", [*header, "Reached"], rows())
    return "NO" in verdicts


if __name__ == "__main__":
    sys.exit(main())
