"""Labels, weights and known totals reach the posterior, or a warning says that they do not."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore:Redundant columns", "ignore:The posterior is too")

SHORT = {"draws": 20, "tune": 30, "chains": 1, "quiet": True, "random_seed": 0}
LABELS = np.repeat([0, -1, 1, -1], [10, 50, 10, 80])
WEIGHTS = np.tile([0.5, 1.5], 75)
ESTIMATORS = {
    "named": lambda: st.SkewTMixture(2, family="symmetric", prior="auto", n_init=1, random_state=0),
    "automatic": lambda: st.AutoSkewTMixture(2, random_state=0, progressbar=False),
}
CALLS = {
    "standard_errors": lambda fit, X: fit.standard_errors(X),
    "sample_posterior": lambda fit, X: st.sample_posterior(fit, X, **SHORT),
    "laplace": lambda fit, X: st.bayes.laplace(fit, X, draws=25),
    "model_from_fit": st.bayes.model_from_fit,
}


@pytest.fixture(scope="module", params=ESTIMATORS)
def informed_fit(request, frame):
    return ESTIMATORS[request.param]().fit(frame, sample_weight=WEIGHTS, labels=LABELS)


@pytest.mark.parametrize("call", CALLS)
def test_labels_and_weights_that_are_left_out_are_named(informed_fit, frame, call, recwarn):
    CALLS[call](informed_fit, frame)
    said = " ".join(str(warning.message) for warning in recwarn)
    assert "The fit had labels" in said
    assert "sample_weight" in said


def test_a_saved_fit_remembers_too(informed_fit, frame, tmp_path):
    informed_fit.save(tmp_path / "fit.json")
    loaded = type(informed_fit).load(tmp_path / "fit.json")
    for fit in (loaded, pickle.loads(pickle.dumps(informed_fit))):
        with pytest.warns(UserWarning, match="Pass sample_weight="):
            fit.standard_errors(frame, labels=LABELS)


@pytest.mark.filterwarnings("error:The fit had")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_unit_weights_and_unknown_labels_are_nothing_to_remember(frame, estimator):
    fit = ESTIMATORS[estimator]().fit(frame, sample_weight=np.ones(150), labels=np.full(150, -1))
    assert (fit.had_labels_, fit.had_weights_) == (False, False)
    fit.standard_errors(frame)


@pytest.mark.usefixtures("python_back_end")
def test_an_own_model_without_the_fits_labels_is_told(frame):
    fit = ESTIMATORS["named"]().fit(frame, labels=LABELS)
    with pm.Model() as model:
        st.CFUSTMixture("y", **st.bayes.component_priors(fit), observed=frame)
    with pytest.warns(UserWarning, match="the model has none"), pytest.raises(ValueError):
        st.sample_posterior(fit, frame, model=model, var_names=["stops it before sampling"])


def test_only_a_named_models_log_likelihood_includes_the_labels(frame):
    X = frame.assign(left=frame["left"] % 5, right=frame["right"] % 5)  # so that labels matter
    automatic = ESTIMATORS["automatic"]().fit(X, labels=LABELS)
    assert automatic.log_likelihood_ == pytest.approx(automatic.score_samples(X).sum())
    named = ESTIMATORS["named"]().fit(X, labels=LABELS)
    of_labels = named.predict_log_proba(X)[np.arange(150), LABELS][LABELS >= 0].sum()
    assert of_labels < -1
    assert named.log_likelihood_ == pytest.approx(named.score_samples(X).sum() + of_labels)


def test_a_cluster_without_a_name_may_stand_before_one_with(frame):
    fit = ESTIMATORS["automatic"]().fit(frame)
    fit.label_names_ = np.array([None, "B"], dtype=object)
    idata = st.sample_posterior(fit, frame, **SHORT)
    found = st.bayes.membership(idata, frame, labels=["B"] * 150, by="cluster")
    np.testing.assert_allclose(found.sel(cluster=1), 1)


@pytest.fixture(scope="module")
def with_total():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(200, 3)) + np.repeat([[0, 0, 0], [12, 0, 0]], 100, axis=0)
    X = pd.DataFrame(parts, columns=["a", "b", "c"]).eval("total = a + b + c")
    fit = st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(X)
    return fit, X, st.sample_posterior(fit, X, **SHORT)


def test_a_total_determines_its_one_missing_part(with_total):
    fit, X, idata = with_total
    rows = X[::20].assign(a=np.nan)
    drawn = st.bayes.impute(idata, rows, random_seed=0)
    np.testing.assert_allclose(drawn.sel(feature="a")[0], np.tile(X["a"][::20], (20, 1)), atol=1e-8)
    # Only the missing column tells the clusters apart.
    found = st.bayes.membership(idata, rows, by="cluster")
    np.testing.assert_allclose(found, np.eye(2)[fit.predict(X[::20])], atol=0.01)


def test_two_missing_parts_add_up_to_their_total_in_their_labelled_cluster(with_total):
    fit, X, idata = with_total
    rows = X[:2].assign(a=np.nan, b=np.nan)
    other = 1 - fit.predict(X[:1])[0]
    drawn = st.bayes.impute(idata, rows, random_seed=0, labels=[-1, other])[0]
    np.testing.assert_allclose(drawn.sum("feature"), np.tile(rows["total"], (20, 1)), atol=1e-8)
    unlabelled, labelled = drawn.sel(feature="a").mean("draw")
    assert unlabelled < 2 < labelled


@pytest.mark.usefixtures("python_back_end")
def test_an_own_model_says_that_it_ignores_a_total(with_total):
    fit, X, idata = with_total
    rows = X[:3].assign(a=np.nan)
    model = st.bayes.model_from_fit(fit, rows)
    with pytest.warns(UserWarning, match="In 3 row.*total"):
        st.bayes.impute(idata, rows, model=model)
