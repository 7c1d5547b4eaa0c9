"""Outlier flags and the bootstrap test hold their levels, by simulation."""

import numpy as np
import pytest
from fitter_data import fit, simulate, with_holes
from scipy import stats

import pymc_skewt as st

QUICK = {"nu": np.inf, "n_init": 1, "tol": 1e-2, "random_state": 0}


@pytest.mark.parametrize("level", [0.05, 1e-3, 1e-6])
def test_a_normal_fits_outliers_lie_beyond_the_chi_squared_quantile(level):
    model = fit(np.random.default_rng(0).normal(size=(500, 2)), 1, family="symmetric", nu=np.inf)
    radius, root = stats.chi2.isf(level, 2) ** 0.5, np.linalg.cholesky(model.scale_[0])
    rows = model.mu_ + np.outer([0.98, 1.02], root[:, 0]) * radius
    assert model.outliers(rows, level).tolist() == [False, True]


@pytest.mark.parametrize("options", [{}, {"lower": [None, 0.5]}], ids=["gaps", "limits"])
def test_new_rows_are_flagged_at_the_level(options):
    model = fit(simulate("restricted", 20_000)[0], family="restricted", **options)
    new = with_holes(simulate("restricted", 100_000, 1)[0], 0.2)
    for rows in (new[np.isnan(new).sum(1) == 0], new[np.isnan(new).sum(1) == 1]):
        assert model.outliers(rows, 0.01).mean() == pytest.approx(0.01, rel=0.2)
    assert not model.outliers([[np.nan, np.nan]], 0.5).any()
    with pytest.raises(ValueError, match="level"):
        model.outliers(new, 5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "larger",
    [
        st.SkewTMixture(1, family="restricted", **QUICK),
        st.SkewTMixture(2, family="symmetric", scale_type="tied", **QUICK),
    ],
    ids=["skewness", "component"],
)
def test_the_bootstrap_test_holds_its_level_and_has_power(larger):
    smaller, rng = st.SkewTMixture(1, family="symmetric", **QUICK), np.random.default_rng(0)
    pvalues = [
        st.likelihood_ratio_test(smaller, larger, rng.normal(size=(60, 1)), 4, rng).pvalue
        for _ in range(40)
    ]
    assert stats.binomtest(int(np.sum(np.equal(pvalues, 0.2))), 40, 0.2).pvalue > 0.01
    X = rng.exponential(size=(200, 1))
    result = st.likelihood_ratio_test(smaller, larger, X, 19, rng)
    normal = stats.norm.logpdf(X, X.mean(), X.std()).sum()
    assert result.statistic == pytest.approx(
        2 * (fit(X, **larger.get_params()).log_likelihood_ - normal), abs=0.05
    )
    assert result.pvalue == 0.05
    with pytest.raises(ValueError, match="larger must have more parameters"):
        st.likelihood_ratio_test(larger, smaller, X)
