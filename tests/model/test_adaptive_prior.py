"""`prior="auto"` is an ordinary prior once it has adapted, and has no units."""

import numpy as np
import pytest
from fitter_data import AIS, FAMILIES, fit, iterate, simulate
from numpy.testing import assert_allclose
from scipy import stats

X = AIS[["BMI", "LBM", "Bfat"]].to_numpy()


@pytest.mark.parametrize("family", FAMILIES)
def test_shifting_and_rescaling_columns_changes_nothing_else(family):
    rows, factor = X[:, ::2], np.array([1e5, 1e-3])
    plain, moved = (fit(each, family=family, prior="auto") for each in (rows, rows * factor + 7))
    expected = plain.score_samples(rows) - np.log(factor).sum()
    assert_allclose(moved.score_samples(rows * factor + 7), expected, atol=1e-2)


@pytest.mark.parametrize("scale_type", ["full", "tied"])
def test_the_fit_is_the_mode_under_the_numbers_that_it_reports(scale_type):
    options = {"family": "restricted", "scale_type": scale_type}
    model = fit(X, prior="auto", n_init=3, **options)
    prior, delta = model.prior_, model.delta_[..., 0]
    expected = stats.dirichlet.logpdf(model.weights_, prior.concentration)
    expected += stats.norm.logpdf(
        model.mu_ + np.sqrt(2 / np.pi) * delta, prior.center_mean, prior.center_sd
    ).sum()
    expected += stats.gamma.logpdf(
        model.nu_, prior.nu_shape, prior.nu_lower, 1 / prior.nu_rate
    ).sum()
    for k in range(2):
        expected += stats.multivariate_normal.logpdf(delta[k], cov=prior.delta_covariance[k])
        if k == 0 or scale_type == "full":
            expected += stats.invwishart.logpdf(
                model.scale_[k], prior.scale_dof, prior.scale_psi[k]
            )
    assert_allclose(model.history_[-1], model.log_likelihood_ + expected, rtol=1e-10)
    assert_allclose(
        iterate(X, 20, init=model, prior=prior, **options).history_, model.history_[-1], atol=1e-4
    )


def test_skewness_that_the_rows_do_not_support_shrinks_to_nothing():
    tables = np.random.default_rng(1).normal(size=(9, 150, 3))
    fits = [fit(normal, 1, family="restricted", prior="auto") for normal in tables]
    # A Delta of 0.2 standard deviations is a skewness of 0.002. The sample's own is about 0.2.
    assert np.median([np.abs(each.delta_).max() for each in fits]) < 0.2
    skewed = fit(simulate("restricted", 2000)[0], family="restricted", prior="auto", n_init=3)
    assert_allclose(skewed.delta_[..., 0], [[2.5, 1], [-1.5, 2]], atol=0.35)


def test_a_small_cluster_borrows_the_correlation_of_a_large_one():
    rng = np.random.default_rng(0)
    rows = np.r_[
        rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 300), 30 + np.eye(2), 30 - np.eye(2)
    ]
    scale = fit(rows, family="symmetric", prior="auto", n_init=4).scale_[1]
    assert scale[0, 1] / np.sqrt(scale[0, 0] * scale[1, 1]) > 0.5
