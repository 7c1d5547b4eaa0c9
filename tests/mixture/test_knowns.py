"""Limits, labels and fixed values: each is used, or refused with its cause."""

import numpy as np
import pandas as pd
import pytest
from fitter_data import FAMILIES, estimates, fit, iterate, simulate, truth, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_skewt as st


def true_scores(family, rows):
    true = truth(family)
    parts = zip(*(true[name] for name in ("weights", "mu", "scale", "delta", "nu")), strict=True)
    densities = [
        w * st.stats.cfust(mu=m, scale=s, delta=d, nu=n).pdf(rows) for w, m, s, d, n in parts
    ]
    return np.log(sum(densities))


def test_a_censored_normal_is_scipys_maximum_likelihood():
    y = np.random.default_rng(0).normal(3, 2, 400).clip(2, 6)
    data = stats.CensoredData(y[(y > 2) & (y < 6)], left=y[y == 2], right=y[y == 6])
    mu, sd = stats.norm.fit(data)
    model = fit(y[:, None], 1, family="symmetric", nu=np.inf, lower=2, upper=6)
    assert_allclose([model.mu_.item(), model.scale_.item()], [mu, sd**2], 1e-3)
    normal = stats.norm(model.mu_.item(), model.scale_.item() ** 0.5)
    expected = [normal.logcdf(2), normal.logcdf(2), normal.logpdf(4), normal.logsf(6)]
    assert_allclose(model.score_samples([[-50], [2], [4], [6]]), expected, 1e-9)
    assert_allclose(model.history_[-1], model.log_likelihood_, 1e-10)
    assert_allclose(model.impute([[2]]), normal.expect(ub=2, conditional=True), 1e-7)
    assert model.standard_errors(y[:, None]).mu.item() > 1.05 * sd / 20


@pytest.mark.parametrize("family", ["restricted", "symmetric"])
def test_censored_rows_recover_the_true_density(family):
    X, new = simulate(family, 20_000)[0], simulate(family, 20_000, 1)[0]
    lower, upper = np.quantile(X[:, 0], 0.3), np.quantile(X[:, 1], 0.7)
    limits = {"lower": [lower, None], "upper": [None, upper]}
    model = fit(X.clip([lower, -np.inf], [np.inf, upper]), family=family, n_init=2, **limits)
    model.lower_[:], model.upper_[:] = -np.inf, np.inf
    assert true_scores(family, new).mean() - model.score(new) < 0.005


@pytest.mark.parametrize("family", FAMILIES)
def test_plain_em_climbs_on_rows_of_every_kind(family):
    X, known = simulate(family, 150)
    model = st.SkewTMixture(
        family=family, lower=0, upper=[16, 8], accelerate=False, max_iter=8, n_init=1
    )
    with pytest.warns(UserWarning, match="did not converge"):
        model.fit(with_holes(X), labels=np.where(np.arange(150) < 20, known, -1))
    assert np.diff(model.history_).min() > 0
    assert_allclose(model.history_[-1], model.log_likelihood_, 1e-6)


def test_impute_keeps_a_frame_and_regresses_on_the_other_columns():
    X = pd.DataFrame(simulate("symmetric", 300)[0], range(5, 305), ["a", "=b"])
    model = fit(X, 1, family="symmetric", nu=np.inf)
    filled = model.impute(X.assign(a=np.nan))
    assert (filled.index.equals(X.index), list(filled)) == (True, ["a", "=b"])
    assert_allclose(filled.a, np.polyval(np.polyfit(X["=b"], X.a, 1), X["=b"]), atol=1e-3)
    assert_array_equal(filled["=b"], X["=b"])


def test_all_labels_give_each_groups_own_fit():
    X = np.random.default_rng(0).normal(size=(200, 2))
    names = np.where(np.arange(200) < 60, "b", "a")
    model = st.SkewTMixture(family="symmetric", nu=np.inf, n_init=2).fit(X, labels=names)
    assert list(model.label_names_) == ["a", "b"]
    assert_allclose(model.weights_, [0.7, 0.3], atol=1e-5)
    assert_allclose(model.mu_, [X[60:].mean(0), X[:60].mean(0)], atol=1e-3)


@pytest.mark.parametrize("n", [400, 30_000])
@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, -1])
def test_a_few_labels_number_the_components(n, missing):
    X, known = simulate("restricted", n)
    labels = [1 - k if row < 4 else missing for row, k in enumerate(known)]
    model = st.SkewTMixture(family="restricted", n_init=2, random_state=0).fit(X, labels=labels)
    assert (model.predict(X) == 1 - known).mean() > 0.97


def test_a_fixed_mean_gives_the_closed_form_scale():
    X = np.random.default_rng(0).normal(1, 1, (200, 2))
    model = fit(X, 1, family="symmetric", nu=np.inf, fixed={"mu": {0: [0, 0]}})
    assert_allclose(model.scale_[0], X.T @ X / 200, 1e-3)
    assert (model.n_parameters_, model.standard_errors(X).mu.tolist()) == (3, [[0, 0]])


@pytest.mark.parametrize("prior", [None, st.MixturePrior(), "auto"], ids=["ml", "map", "auto"])
@pytest.mark.parametrize("name", ["weights", "mu", "scale", "delta", "nu"])
def test_a_fixed_parameter_stays_while_the_others_reach_their_optimum(name, prior, tmp_path):
    X, value = simulate("restricted", 500)[0], truth("restricted")[name][0]
    options = {"family": "restricted", "fixed": {name: {0: value}}}
    model = fit(X, prior=prior, init=truth("restricted"), **options)
    stepped = iterate(X, 30, init=model, prior=model.prior_, **options)
    for each in (model, stepped):
        assert_array_equal(estimates(each)[name][0], value)
    assert_allclose(stepped.history_, model.history_[-1], atol=1e-4)
    model.save(tmp_path / "fit.json")
    assert len(st.SkewTMixture.load(tmp_path / "fit.json").summary()) == 18


def test_a_fixed_location_claims_its_cluster():
    X, known = simulate("symmetric", 300)
    model = fit(X, family="symmetric", fixed={"mu": {0: [16, 7]}, "nu": {1: np.inf}})
    assert (model.predict(X) == 1 - known).mean() > 0.97
    assert model.nu_[1] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": [2, 1]}, "lower must be below upper.*column 'b'"),
        ({"lower": [0, 0, 0]}, "lower must be one number, or one for each of X's 2"),
        ({"upper": {"c": 1}}, "upper names 'c'"),
        ({"lower": "none"}, "lower must be"),
        ({"lower": {"a": 1e3}}, "column 'a' is censored in every row"),
        ({"fixed": {"mean": {0: 0}}}, "fixed names 'mean'"),
        ({"fixed": {"mu": [0, 0]}}, "fixed must map"),
        ({"fixed": {"mu": {2: [0, 0]}}}, "names component 2"),
        ({"fixed": {"mu": {0: [1, 2, 3]}}}, r"fixed\['mu'\]\[0\] has shape"),
        ({"fixed": {"scale": {0: [[1, 2], [2, 1]]}}}, "positive definite"),
        ({"fixed": {"weights": {0: 0.5, 1: 0.6}}}, "sum to 1.1"),
        ({"fixed": {"nu": {0: 3}}, "nu": 4}, "contradicts nu=4"),
        ({"fixed": {"nu": {0: 3, 1: 4}}, "nu": "tied"}, "which is tied"),
        ({"fixed": {"delta": {0: [1, 1]}}, "family": "symmetric"}, "does not allow"),
        ({"labels": [0, 1]}, "labels has shape"),
        ({"labels": [2] * 60}, "labels holds 2"),
        ({"labels": [0.5] * 60}, "labels holds 0.5"),
        ({"labels": ["a", "b", "c"] * 20}, "labels has 3 names"),
    ],
)
def test_a_contradiction_is_named(options, message):
    X, options = pd.DataFrame(simulate("cfust", 60)[0], columns=["a", "b"]), dict(options)
    labels = options.pop("labels", None)
    with pytest.raises(ValueError, match=message):
        st.SkewTMixture(**options).fit(X, labels=labels)


def test_too_many_censored_cells_are_refused():
    X = np.random.default_rng(0).normal(size=(300, 40))
    X[0] = -9
    with pytest.raises(ValueError, match="40 cells at or beyond.*limit of 32"):
        st.SkewTMixture(family="symmetric", lower=-5).fit(X)


def test_a_label_far_in_a_tail_does_not_swap_two_names():
    rng, sizes = np.random.default_rng(0), [200, 30]
    X = rng.standard_t(4, (230, 2)) + np.repeat([[0, 0], [12, 0]], sizes, axis=0)
    X[-1], labels = [-9, 40], np.full(230, -1)  # nearer the other cluster than its own
    X[0] = [7, 0]
    labels[:4], labels[-1] = 0, 1
    options = {"family": "symmetric", "nu": 4, "prior": "auto", "random_state": 0}
    swapped = np.repeat([1, 0], sizes)
    model = st.SkewTMixture(2, init=swapped, n_init=1, **options).fit(X, labels=labels)
    assert_allclose(model.weights_, np.divide(sizes, 230), atol=0.03)
