"""`compare_shares`: its estimates against a known truth, and the designs that it refuses."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pymc_skewt as st
from pymc_skewt.bayes.shares.tables import read_counts, read_design

NAMES = list("abcdef")
COUNTS = pd.DataFrame({"T": [70, 65, 72, 42, 48, 0], "B": [30, 35, 28, 58, 52, 9]}, index=NAMES)
DESIGN = pd.DataFrame({"condition": ["control"] * 3 + ["treated"] * 3}, index=NAMES)


@pytest.mark.slow
def test_effects_and_spreads_of_a_paired_study_are_recovered():
    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(4), 8)
    dose = np.tile([0.0, 1e-3], 16)  # in units that would ruin an unscaled prior
    effects = np.array([1500.0, 0, 0])
    spreads = np.array([0.1, 0.1, 0.6])
    log_odds = -3.5 + rng.normal(0, 0.4, (4, 3))[donor] + dose[:, None] * effects
    shares = expit(log_odds + spreads * rng.normal(size=(32, 3)))
    cells = rng.multinomial(20_000, np.c_[shares, 1 - shares.sum(axis=1)])
    counts = pd.DataFrame(cells, columns=["rises", "steady", "noisy", "rest"]).rename("s{}".format)
    design = pd.DataFrame({"dose": dose, "donor": pd.Categorical(donor)}, counts.index)
    options = {"draws": 400, "chains": 2, "random_seed": 0, "quiet": True, "log_prior": True}
    idata = st.bayes.compare_shares(counts, design.sample(frac=1, random_state=0), **options)

    assert idata.posterior["effect"].dims == ("chain", "draw", "term", "cluster")
    effect = idata.posterior["effect"].sel(term="dose")[..., :3]
    mean, sd = effect.mean(("chain", "draw")), effect.std(("chain", "draw"))
    assert (abs(mean - effects) < 3 * sd).all()
    # The standard error of a difference between two means of 16.
    np.testing.assert_allclose(sd * 1e-3, spreads * np.sqrt(2 / 16), rtol=0.4)
    found = idata.posterior["spread"].median(("chain", "draw"))[:3]
    np.testing.assert_allclose(found, spreads, rtol=0.35)
    assert idata.log_likelihood["counts"].shape == (2, 400, 32, 4)
    assert "spread" in idata.log_prior
    printed = az.summary(idata, kind="stats", round_to=6).loc["effect[dose, noisy]", "mean"]
    assert float(printed) == pytest.approx(mean[2].item(), rel=1e-4)


def test_levels_become_terms_and_rows_are_matched_by_name():
    order = pd.Categorical(DESIGN["condition"], ["unused", "treated", "control"])
    design = DESIGN.assign(condition=order, old=[True, False] * 3)
    terms = read_design(design[::-1], read_counts(COUNTS))
    assert terms.index.tolist() == NAMES
    assert terms.to_dict("list") == {"condition[control]": [1, 1, 1, 0, 0, 0], "old": [1, 0] * 3}


def test_rows_without_names_are_matched_by_position(recwarn):
    treated = [0, 0, 0, 1, 1, 1]
    assert read_design(np.array(treated), COUNTS)["0"].tolist() == treated
    assert not recwarn
    with pytest.warns(UserWarning, match="matched by position"):
        assert read_design(pd.Series(treated, name="x"), COUNTS)["x"].tolist() == treated


@pytest.mark.parametrize(
    ("counts", "design", "message"),
    [
        (COUNTS[2:4], DESIGN[2:4], "no replicate"),
        (COUNTS, DESIGN.assign(sample=NAMES), "no replicate"),
        (COUNTS, DESIGN.assign(batch=list("xxxyyy")), r"'batch\[y\]' is confounded"),
        (COUNTS, DESIGN.rename({"f": "g"}), "design lacks 'f' and counts lacks 'g'"),
        (COUNTS, np.arange(5), "it has 5, for 6 groups"),
        (COUNTS, DESIGN.rename({"f": "a"}), "more than one row for 'a'"),
        (COUNTS, DESIGN.assign(one=1), "'one' is the same for every group"),
        (COUNTS, DESIGN.assign(age=[1, 2, None, 4, 5, 6]), "'age' is missing or infinite for 'c'"),
        (COUNTS, DESIGN[[]], "at least one column"),
        (COUNTS / 100, DESIGN, "not shares or gaps, but has 0.7 for 'a' in 'T'"),
        (-COUNTS, DESIGN, "whole numbers"),
        (COUNTS.assign(B=0), DESIGN, "no cells for 'f'"),
        (COUNTS[["T"]], DESIGN, "at least two clusters"),
        (COUNTS.reset_index(), DESIGN, "its column 'index' does not"),
    ],
)
def test_a_study_that_cannot_be_compared_is_refused_with_the_cause(counts, design, message):
    with pytest.raises(ValueError, match=message):
        st.bayes.compare_shares(counts, design)
