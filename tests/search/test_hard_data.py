"""Awkward data give a usable fit or a clear error, and nothing is lost."""

import _thread
import signal
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from fitter_data import FAMILIES, estimates, fit, simulate, truth, with_holes
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import pymc_skewt as st
from pymc_skewt.mixture import estimator
from pymc_skewt.tcdf import MAX_DIM

pytestmark = pytest.mark.slow


def hard_data(kind):
    rng = np.random.default_rng(0)
    X = simulate("cfust", 300)[0]
    return {
        "zeros": np.clip(np.round(X * 20), 0, None),
        "saturated": np.clip(np.round(X * 20), -60, 270),
        "duplicates": np.r_[X[:150], np.tile(X[0], (100, 1))],
        "few levels": rng.integers(0, 3, (300, 2)).astype(float),
        "outlier": np.r_[X, [[1e8, 1e8]]],
        "outliers": np.r_[X, [[1e8, 1e8], [-3e11, -8e11]]],
        "cauchy": rng.normal(size=(300, 2)) / np.abs(rng.normal(size=(300, 1))),
        "edge": np.abs(rng.normal(size=(300, 2))),
        "one cluster": rng.normal(size=(60, 2)),
    }[kind]


def fit_and_warnings(X, n_components=2, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = st.SkewTMixture(n_components, random_state=0, **options).fit(X)
    assert all(warning.category is ConvergenceWarning for warning in caught), caught[0]
    return model, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "kind",
    ["zeros", "saturated", "duplicates", "few levels", "outlier", "cauchy", "edge", "one cluster"],
)
def test_hard_data_give_a_finite_fit_with_no_spike(kind, family):
    X = hard_data(kind)
    model, messages = fit_and_warnings(
        X, 4 if kind == "one cluster" else 2, family=family, n_init=3
    )
    assert all(np.isfinite(value).all() for value in estimates(model).values())
    assert np.isfinite(model.score_samples(X)).all()
    assert_allclose(model.predict_proba(X).sum(1), 1)
    spread = np.ptp(np.quantile(X, [0.1, 0.9], axis=0), axis=0) / 2.56
    omega = (model.scale_ + model.delta_ @ model.delta_.mT) / np.outer(spread, spread)
    assert np.linalg.eigvalsh(omega).min() > 1e-4
    if kind in ("duplicates", "few levels"):
        assert "collapsed" in messages


@pytest.mark.parametrize(
    "options",
    [
        {"nu": np.inf},
        {"accelerate": False, "max_iter": 50},
        {"prior": st.MixturePrior()},
        {"prior": st.MixturePrior(), "nu": np.inf, "family": "unrestricted"},
    ],
)
@pytest.mark.parametrize("kind", ["outlier", "outliers", "zeros"])
def test_hard_data_with_other_options(kind, options):
    X = hard_data(kind)
    model, _ = fit_and_warnings(X, n_init=2, **options)
    assert np.isfinite(model.log_likelihood_)
    assert_allclose(model.predict_proba(X).sum(1), 1)


def test_an_outlier_does_not_move_the_clusters():
    X, labels = simulate("cfust", 300)
    model = fit(hard_data("outlier"), n_init=4)
    assert (model.predict(X) == labels).mean() > 0.97


def test_cauchy_tails_give_nu_near_one():
    assert 0.8 < fit(hard_data("cauchy"), 1).nu_[0] < 1.25


def test_a_hard_edge_is_found():
    model = fit(hard_data("edge"), 1, family="unrestricted")
    assert_allclose(model.mu_, 0, atol=0.03)
    assert_allclose(model.delta_[0], np.eye(2), atol=0.15)


@pytest.mark.parametrize("distance", [30, 1e4])
def test_clusters_far_apart_keep_their_own_scale(distance):
    X = np.random.default_rng(0).normal(size=(400, 2))
    X[:150] += distance
    model = fit(X, family="symmetric", nu=np.inf, n_init="auto")
    assert_allclose(model.scale_, [np.cov(X[150:].T, ddof=0), np.cov(X[:150].T, ddof=0)], atol=1e-4)


def test_missing_cells_contribute_their_marginal_density():
    X = with_holes(simulate("cfust", 300)[0])
    model = fit(X)
    components = [
        st.stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu)
        for _, mu, scale, delta, nu in zip(*estimates(model).values(), strict=True)
    ]
    rows = np.array([[1.0, np.nan], [np.nan, 4.0], [np.nan, np.nan]])
    joint = model.weights_ * [
        [c.marginal([j]).pdf(rows[j, [j]]) for c in components] for j in (0, 1)
    ]
    assert_allclose(model.score_samples(rows), [*np.log(joint.sum(1)), 0])
    assert_allclose(
        model.predict_proba(rows), [*(joint / joint.sum(1, keepdims=True)), model.weights_]
    )


@pytest.mark.parametrize("n", [200, 12_000])
def test_empty_rows_change_nothing(n):
    X = simulate("restricted", n)[0]
    padded = np.insert(X, [0, 50, 50, n], np.nan, axis=0)
    plain, model = fit(X, family="restricted"), fit(padded, family="restricted")
    assert_allclose(model.mu_, plain.mu_, rtol=1e-9)
    for name in ("score", "bic", "icl"):
        assert_allclose(getattr(model, name)(padded), getattr(plain, name)(X), rtol=1e-10)


def frame(n=100):
    return pd.DataFrame(simulate("cfust", n)[0], columns=["a", "b"])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (frame().assign(c=7), "column 'c' is constant.*Drop"),
        (frame().assign(c=np.nan), "column 'c' is missing in every row"),
        (
            frame().eval("c = 2 * a - b + 1"),
            "'c' is exactly collinear with column 'a' and column 'b'",
        ),
        (
            frame().eval("c = 0.1 * b").astype("float32"),
            "'c' is exactly collinear with column 'b',",
        ),
        (frame(5), "too few rows"),
        (frame().assign(c=[1e300, *range(99)]), "column 'c' ranges.*placeholder"),
        (np.random.default_rng(0).normal(size=(200, MAX_DIM + 1)), "smaller q.*restricted"),
        (np.random.default_rng(0).normal(size=(2000, 20)), "minutes.*smaller q.*pass q=20"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(X, message):
    with pytest.raises(ValueError, match=message):
        st.SkewTMixture().fit(X)


def test_a_long_fit_is_announced_before_it_starts():
    with pytest.raises(UserWarning, match="may take about"):
        fit(np.random.default_rng(0).normal(size=(2000, 20)), q=20)


def test_no_more_rows_than_columns_gives_a_warning():
    X = np.random.default_rng(0).normal(size=(10, 12))
    assert "too few rows" in fit_and_warnings(X, 1, family="restricted")[1]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0),
        ("n_components", 2.0),
        ("family", "skew"),
        ("q", 0),
        ("nu", -1),
        ("nu", "fixed"),
        ("nu", np.nan),
        ("scale_type", "band"),
        ("method", "fast"),
        ("nu_update", "em"),
        ("nu_penalty", -1),
        ("nu_penalty", [1, 2, 3]),
        ("prior", "flat"),
        ("prior", st.MixturePrior(concentration=0.5)),
        ("accelerate", "no"),
        ("n_init", 0),
        ("init", "best"),
        ("init", [0, 1]),
        ("init", np.zeros(100)),
        ("init", {"mu": 0}),
        ("init", st.SkewTMixture()),
        ("init", truth("cfust") | {"scale": [[[1, 0.5], [0, 1]]] * 2}),
        ("init", truth("cfust") | {"scale": [[[1, 2], [2, 1]]] * 2}),
        ("init", truth("cfust") | {"mu": np.zeros((3, 2))}),
        ("init", truth("cfust") | {"delta": np.ones((2, 2, 3))}),
        ("nu_init", 0),
        ("max_iter", 0),
        ("tol", -1),
        ("scale_floor", 0),
        ("n_points", 5),
        ("n_jobs", 0),
        ("random_state", "seed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        st.SkewTMixture(**{name: value}).fit(frame())


def test_a_failed_refit_leaves_the_earlier_fit():
    model = fit(frame())
    before = model.score_samples(frame())
    with pytest.raises(ValueError, match="constant"):
        model.fit(frame().assign(c=1))
    assert_array_equal(model.score_samples(frame()), before)
    assert list(model.feature_names_in_) == ["a", "b"]


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("stage", ["symmetric: starts", "cfust: starts", "cfust: finishing"])
def test_ctrl_c_keeps_the_best_estimate_so_far(monkeypatch, stage, n_jobs):
    X, stages, once = frame(400), [], threading.Lock()

    @contextmanager
    def interrupting(show):
        def report(name):
            stages.append(name)
            if stages.count(stage) >= 3 and once.acquire(blocking=False):
                _thread.interrupt_main()

        yield report

    monkeypatch.setattr(estimator, "progress_bar", interrupting)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        model = st.SkewTMixture(n_jobs=n_jobs, n_init=8, random_state=0).fit(X)
    assert stages[-1] == stage
    assert not model.converged_
    assert model.delta_.shape == (2, 2, 2)
    assert_allclose(model.log_likelihood_, model.score_samples(X).sum())
    assert model.log_likelihood_ > fit(X, 1, family="symmetric").log_likelihood_
