"""Standard errors, tables, sampling and scikit-learn's conventions."""

import numpy as np
import pandas as pd
import pytest
from fitter_data import AIS, estimates, fit, simulate, truth
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_skewt as st


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([st.SkewTMixture(n_init=1, max_iter=10)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_a_grid_search_in_a_pipeline_finds_two_components():
    pipeline = make_pipeline(
        StandardScaler(), st.SkewTMixture(family="restricted", n_init=2, random_state=0)
    )
    search = GridSearchCV(pipeline, {"skewtmixture__n_components": [1, 2]}, cv=3)
    X, labels = simulate("restricted", 600)
    assert (search.fit(X).predict(X) == labels).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("family", ["restricted", "cfust"])
def test_standard_errors_match_the_spread_of_estimates(family):
    found, reported = [], []
    for seed in range(60):
        X = simulate(family, 2500, seed)[0]
        model = fit(X, family=family, init=truth(family), tol=1e-3)
        found.append(np.concatenate(list(estimates(model).values()), axis=None))
        if seed < 7:
            errors = model.standard_errors(X)
            reported.append(np.concatenate([errors[name] for name in truth(family)], axis=None))
    ratios = np.median(reported, 0) / np.std(found, 0, ddof=1)
    # The standard deviation of 60 estimates is itself uncertain by 9%.
    assert_allclose(ratios, 1, atol=0.35)
    assert abs(np.median(ratios) - 1) < 0.1


def test_standard_errors_of_a_normal_have_closed_forms():
    X = np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 0.5], [0, 1e3]]
    model = fit(X, 1, family="symmetric", nu=np.inf)
    errors, scale = model.standard_errors(X), np.cov(X.T, ddof=0)
    variances = scale.diagonal()
    assert_allclose(errors.mu[0], np.sqrt(variances / 200), rtol=1e-4)
    assert_allclose(
        errors.scale[0], np.sqrt((scale**2 + np.outer(variances, variances)) / 200), 1e-4
    )
    assert errors.nu[0] == errors.weights[0] == 0


def test_standard_errors_say_where_a_parameter_is_on_a_boundary():
    X = np.random.default_rng(0).uniform(size=(300, 1)) ** 1.5
    model = fit(X, 1, family="restricted")
    with pytest.warns(UserWarning, match=r"scale of component\(s\) \[0\].*nu of component"):
        table = model.summary(X).loc[0]
    assert list(table.index[table.on_boundary]) == ["scale[x0, x0]", "nu"]
    assert_array_equal(table.std_error.isna(), table.on_boundary)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 1 + 2 * (3 + 6 + 9 + 1)),
        ({"q": 2, "nu": "tied"}, 1 + 2 * (3 + 6 + 6) + 1),
        ({"family": "unrestricted", "scale_type": "tied"}, 1 + 2 * (3 + 3 + 1) + 6),
        ({"family": "restricted", "scale_type": "diag", "nu": 4}, 1 + 2 * (3 + 3 + 3)),
        ({"family": "symmetric", "scale_type": "spherical"}, 1 + 2 * (3 + 1 + 1)),
    ],
)
def test_criteria_count_the_free_parameters(options, count):
    X = AIS[["BMI", "LBM", "Bfat"]]
    model = fit(X, **options)
    assert_allclose(model.aic(X), 2 * count - 2 * model.log_likelihood_)
    assert_allclose(model.bic(X), np.log(202) * count - 2 * model.log_likelihood_)
    assert len(np.unique(model.summary().estimate)) <= count + 1 + (model.nu == 4)


def test_summary_names_the_columns():
    X = pd.DataFrame(simulate("cfust", 200)[0], columns=["=a", "1"])
    model = fit(X, q=3, prior=st.MixturePrior())
    table = model.summary().estimate
    assert table[1, "delta[1, 2]"] == model.delta_[1, 1, 2]
    assert table[0, "scale[1, =a]"] == model.scale_[0, 1, 0]
    assert len(table) == 2 * (1 + 2 + 6 + 3 + 1)


def test_samples_follow_the_fit():
    model = fit(simulate("restricted", 500)[0], family="restricted", nu=np.inf)
    rows, labels = model.sample(40_000)
    assert_allclose(np.bincount(labels) / 40_000, model.weights_, atol=0.01)
    means = model.mu_ + np.sqrt(2 / np.pi) * model.delta_[..., 0]
    assert_allclose([rows[labels == k].mean(0) for k in (0, 1)], means, atol=0.06)
    assert model.sample(1)[0].shape == (1, 2)


def test_the_comparison_table_puts_the_true_model_first():
    X = simulate("restricted", 800)[0]
    table = st.compare_mixtures(
        X, [1, 2], ["symmetric", "restricted", "cfust"], n_init=2, random_state=0
    )
    assert len(table) == 6
    assert (table.family[0], table.n_components[0]) == ("restricted", 2)
    assert table.bic[0] == table.fit[0].bic(X)


def test_the_progress_bar_prints_only_when_asked(capsys):
    fit(AIS[["Ht"]])
    assert capsys.readouterr().out == ""
    fit(AIS[["Ht"]], progressbar=True)
    assert "iterations" in capsys.readouterr().out


def test_a_grid_search_sets_the_priors_numbers():
    prior = st.MixturePrior(nu_rate=0.5)
    model = st.SkewTMixture(family="symmetric", prior=prior, n_init=1, random_state=0)
    X = np.random.default_rng(0).standard_t(2, size=(600, 2))
    best = GridSearchCV(model, {"prior__nu_lower": [30, 1]}, cv=2).fit(X).best_estimator_
    assert (best.prior_.nu_lower, best.prior_.nu_rate) == (1, 0.5)
    assert model.set_params(prior__nu_lower=4).get_params()["prior__nu_lower"] == 4
    assert prior.nu_lower == 1
    with pytest.raises(ValueError, match="prior__nu_lower needs prior=MixturePrior"):
        st.SkewTMixture().set_params(prior__nu_lower=4)
