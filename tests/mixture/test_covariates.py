"""Mixtures of regressions: the estimates, and every method that follows from them."""

import pickle

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from context_data import ROLES, crossing_lines, lines_log_joint, lines_score, mixed_context
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score

import pymc_skewt as st

TABLE, CLUSTER = mixed_context(600)
NO_SITES = TABLE.drop(columns="site")
OF_ROWS = ROLES | {"groups": None}


def named(table=NO_SITES, roles=OF_ROWS, known=None, **options):
    options = {"family": "restricted", "prior": "auto", "n_init": 2, "random_state": 0} | options
    return st.SkewTMixture(**options, **roles).fit(table, **(known or {}))


@pytest.fixture(scope="module")
def fit():
    return named()


@pytest.fixture(scope="module")
def lines():
    return st.AutoSkewTMixture(covariates="x", random_state=0).fit(crossing_lines(600)[0])


def test_one_normal_component_is_least_squares():
    roles = {"covariates": ["dose", "sex", "age"]}
    one = named(roles=roles, n_components=1, family="symmetric", nu=np.inf, prior=None)
    design = np.c_[np.ones(600), TABLE.dose, TABLE.sex == "male", TABLE.age]
    solution, squares, *_ = np.linalg.lstsq(design, TABLE[["a", "b"]])
    assert one.covariate_names_.tolist() == ["dose", "sex[male]", "age"]
    assert_allclose(np.c_[one.mu_[0], one.coef_[0]], solution.T, atol=1e-5)
    errors = one.standard_errors(NO_SITES)
    expected = np.sqrt(np.outer(squares / 600, np.linalg.inv(design.T @ design).diagonal()))
    assert_allclose(np.c_[errors.mu[0], errors.coef[0]], expected, rtol=1e-4)
    assert one.summary(NO_SITES).loc[(0, "coef[b, sex[male]]"), "std_error"] == errors.coef[0, 1, 1]


def test_with_every_label_the_weights_are_a_logistic_regression():
    labelled = named(known={"labels": CLUSTER}, prior=None, family="symmetric")
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(TABLE[["age"]], CLUSTER)
    assert_allclose(np.diff(labelled.weight_coef_, axis=0), peer.coef_, rtol=1e-3)
    assert_allclose(np.diff(np.log(labelled.weights_)), peer.intercept_, rtol=1e-3)


def test_the_automatic_fit_finds_crossing_lines(lines):
    test, truth = crossing_lines(4000, seed=1)
    best = adjusted_rand_score(truth, lines_log_joint(test).argmax(1))
    assert lines.n_clusters_ == 2
    assert adjusted_rand_score(truth, lines.predict(test)) > best - 0.05
    assert lines.score(test) > lines_score(test) - 0.05
    assert_allclose(np.sort(lines.coef_.ravel()), [-2, 2], atol=0.1)


def test_a_named_fit_finds_crossing_lines():
    found = named(crossing_lines(300)[0], {"covariates": ["x"]}, n_init="auto", prior=None)
    assert_allclose(np.sort(found.coef_.ravel()), [-2, 2], atol=0.1)


def test_predictive_intervals_cover_and_outliers_hold_their_level(lines):
    test, _ = crossing_lines(3000, seed=2)
    draws = lines.impute_draws(test.assign(y=np.nan), 300, random_state=0)
    low, high = np.quantile(draws[..., 0], [0.05, 0.95], axis=0)
    assert 0.87 < test.y.between(low, high).mean() < 0.93
    assert 0.025 < lines.outliers(test, 0.05).mean() < 0.065
    assert lines.outliers(pd.DataFrame({"x": [2.0, 0.0], "y": 0.3}), 0.01).tolist() == [True, False]


@pytest.mark.parametrize(("slopes", "expected"), [((0, 0), "none"), ((1, 1), "shared")])
def test_the_automatic_fit_leaves_out_what_the_rows_do_not_need(slopes, expected):
    rng = np.random.default_rng(0)
    x, cluster = rng.normal(size=500), rng.integers(2, size=500)
    X = np.c_[x, rng.normal(size=(500, 2)) + (6 * cluster + np.take(slopes, cluster) * x)[:, None]]
    chosen = st.AutoSkewTMixture(covariates=[0], weight_covariates=[0]).fit(X).mixture_
    assert (chosen.n_components, chosen.slopes, chosen.weight_slopes) == (2, expected, False)


def test_a_covariate_that_parts_the_clusters_has_a_finite_coefficient():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    X = np.c_[x, 8 * (x > 0) + rng.normal(size=200)]
    found = named(X, {"weight_covariates": [0]}, family="symmetric")
    assert 3 < np.abs(found.weight_coef_).max() < 15
    with pytest.warns(UserWarning, match="part the components fully"):
        named(X, {"weight_covariates": [0]}, family="symmetric", prior=None)


def test_each_method_agrees_with_the_mixture_that_the_attributes_describe(fit):
    rows = NO_SITES[:4].copy()
    rows.loc[1, "a"] = np.nan
    for number, row in rows.iterrows():
        mu = fit.mu_ + fit.coef_ @ [row.dose, row.sex == "male"]
        weights = softmax(np.log(fit.weights_) + fit.weight_coef_ @ [row.age])
        laws = [
            st.stats.cfust(mu=mu[k], scale=fit.scale_[k], delta=fit.delta_[k], nu=fit.nu_[k])
            for k in range(2)
        ]
        law = st.stats.Mixture(weights, laws)
        assert_allclose(fit.distribution(at=row).mean(), law.mean())
        if number == 1:
            assert_allclose(fit.score_samples(rows)[1], law.marginal([1]).logpdf([row.b]))
            assert_allclose(fit.impute(rows).a[1], law.conditional([1], [row.b]).mean(), rtol=1e-6)
        else:
            assert_allclose(fit.score_samples(rows)[number], law.logpdf([row.a, row.b]))
    drawn, _ = fit.sample(20_000, at=row.drop(["a", "b"]).to_dict())
    assert_allclose(drawn.mean(0), law.mean(), atol=0.1)
    assert fit.sample(at=rows)[0].shape == (4, 2)
    assert fit.impute(rows).drop(columns="a").equals(rows.drop(columns="a"))
    assert fit.log_likelihood_ == pytest.approx(fit.score_samples(NO_SITES).sum())


@pytest.mark.parametrize("estimator", [named, "automatic"])
def test_a_covariates_units_and_origin_change_nothing(estimator):
    if estimator == "automatic":
        estimator = lambda table: st.AutoSkewTMixture(**OF_ROWS).fit(table)  # noqa: E731
    moved = NO_SITES.assign(dose=TABLE.dose * 1e-6, age=TABLE.age * 365 + 1e7)
    plain, other = estimator(NO_SITES), estimator(moved)
    assert_allclose(other.score_samples(moved), plain.score_samples(NO_SITES), atol=1e-3)
    assert_allclose(other.coef_[..., 0] * 1e-6, plain.coef_[..., 0], atol=1e-3)


def test_the_default_prior_suits_the_residuals_however_steep_the_slope():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 200))
    options = {"n_components": 1, "family": "symmetric", "nu": np.inf, "prior": st.MixturePrior()}
    steep = named(np.c_[x, 300 * x + noise], {"covariates": [0]}, **options)
    assert_allclose(steep.scale_, noise.var(), rtol=0.05)


def test_weights_count_as_rows():
    counts = np.random.default_rng(0).integers(3, size=600)
    repeated = NO_SITES.loc[NO_SITES.index.repeat(counts)]
    assert_allclose(named(known={"sample_weight": counts}).coef_, named(repeated).coef_, atol=1e-4)


def as_anndata(table):
    obs = table[["dose", "sex", "age"]].rename(index=str).astype({"sex": "category"})
    return anndata.AnnData(table[["a", "b"]].rename(index=str), obs)


@pytest.mark.parametrize(
    "convert",
    [as_anndata, lambda table: pl.DataFrame(table.to_dict("list")), lambda t: dd.from_pandas(t, 3)],
    ids=["anndata", "polars", "dask"],
)
def test_other_containers_give_the_same_fit_and_predictions(fit, convert):
    assert_allclose(named(convert(NO_SITES)).coef_, fit.coef_, atol=1e-4)
    holey = NO_SITES.assign(a=NO_SITES.a.mask(TABLE.index % 3 == 0))
    assert_allclose(np.asarray(fit.score_samples(convert(holey))), fit.score_samples(holey))
    assert_allclose(np.asarray(fit.impute(convert(holey))["a"]), fit.impute(holey)["a"])
    draws = np.asarray(fit.impute_draws(convert(holey), 2, random_state=0))
    assert_allclose(draws, fit.impute_draws(holey, 2, random_state=0))


@pytest.mark.parametrize("convert", [np.asarray, lambda X: da.from_array(X, (250, 2))])
def test_an_arrays_columns_go_by_position(convert):
    X = TABLE.assign(sex=TABLE.sex == "male").to_numpy(float)
    found = named(convert(X), {"covariates": [0, 2], "weight_covariates": 4, "groups": -1})
    assert_allclose(found.coef_, named(TABLE, ROLES).coef_, atol=1e-3)
    assert (found.n_features_in_, found.fitted_columns_.tolist()) == (6, [1, 3])
    assert_array_equal(np.asarray(found.impute(convert(X))), X)


@pytest.mark.filterwarnings("ignore:Redundant columns", "ignore:Some cells lie far")
def test_limits_wild_cells_and_redundant_columns_keep_their_meaning():
    table = NO_SITES.assign(total=TABLE.a + 2 * TABLE.b)
    table.loc[0, ["a", "total"]] = -9999
    found = st.AutoSkewTMixture(**OF_ROWS).fit(table)
    assert found.fitted_columns_.tolist() == [1, 3]
    assert_allclose(found.impute(table[1:].assign(a=np.nan)).a, table.a[1:], atol=1e-8)
    censored = named(NO_SITES.assign(b=TABLE.b.clip(lower=2)), lower={"b": 2})
    assert_allclose(censored.coef_[:, 1, 1], 2, atol=0.5)


def test_a_fit_is_saved_pickled_restarted_and_cross_validated(fit, lines, tmp_path):
    for found, table in ((fit, NO_SITES), (lines, crossing_lines(20)[0])):
        found.save(tmp_path / "fit.json")
        for copy in (type(found).load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
            assert_array_equal(copy.score_samples(table), found.score_samples(table))
    assert_allclose(named(init=fit).coef_, fit.coef_, atol=0.02)
    assert np.isfinite(cross_val_score(fit, NO_SITES, cv=2)).all()


@pytest.mark.parametrize(
    ("change", "covariates", "cause"),
    [
        ({}, ["dosis"], "covariates names 'dosis', which is not a column"),
        ({"dose": TABLE.dose.mask(TABLE.index == 3)}, ["dose"], "'dose' is missing in 1 row"),
        ({"sex": TABLE.sex.mask(TABLE.index == 3)}, [], "'sex' is missing in 1 row"),
        ({"dose": np.inf}, ["dose"], "'dose' is infinite"),
        ({"dose": 0.1}, ["dose"], "'dose', which is constant"),
        ({"twice": 2 * TABLE.dose + 1}, ["dose", "age", "twice"], "'dose', 'twice', which are col"),
        ({"a": 3 * TABLE.dose + 1}, ["dose"], "'a' follows exactly from the covariates"),
        ({"name": TABLE.index.astype(str)}, ["name"], "'name' has 600 different values"),
        ({"day": pd.date_range("2020", periods=600)}, ["day"], "'day' holds datetime"),
        ({}, ["dose", "age", "a", "b"], "none is left to model"),
    ],
)
def test_bad_covariates_are_refused_by_name(change, covariates, cause):
    with pytest.raises(ValueError, match=cause):
        named(NO_SITES.assign(**change), {"covariates": [*covariates, "sex"]})


def test_new_rows_need_a_context_that_the_fit_knows(fit):
    with pytest.raises(ValueError, match="'sex' holds 'other', which the fit never saw"):
        fit.predict(NO_SITES.assign(sex="other"))
    with pytest.raises(ValueError, match="lacks the column.*'age'"):
        fit.predict(NO_SITES.drop(columns="age"))
    with pytest.raises(ValueError, match="pass at="):
        fit.sample(5)
    with pytest.raises(ValueError, match="fixed cannot hold mu"):
        named(fixed={"mu": {0: [0, 0]}})


@pytest.mark.parametrize("role", ["covariates", "weight_covariates"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_sentinel_in_a_covariate_is_named(role, lazy):
    table, _ = crossing_lines(300)
    table = table.assign(sex=["f", "m"] * 150, x=table.x.mask(table.index.isin([7, 250]), -999))
    one = st.SkewTMixture(1, family="symmetric", n_init=1, **{role: ["sex", "x"]})
    with pytest.warns(UserWarning, match=r"2 in column 'x' \(-999 in row 7, -999 in row 250\)"):
        one.fit(dd.from_pandas(table, 2) if lazy else table)
