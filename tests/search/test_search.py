"""Default fits beat those of other methods; every kind of start works."""

import numpy as np
import pytest
from fitter_data import AIS, FAMILIES, estimates, fit, iterate, simulate, standardised, truth
from numpy.testing import assert_allclose, assert_array_equal

import pymc_skewt as st
from pymc_skewt.em import newton

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("X", "options", "target"),
    [
        # Lin (2010).
        (AIS[["BMI", "Bfat"]], {"family": "symmetric", "nu": np.inf}, -1097.790),
        (AIS[["BMI", "Bfat"]], {"family": "symmetric", "nu": "tied"}, -1093.585),
        (AIS[["BMI", "Bfat"]], {"family": "unrestricted", "nu": np.inf}, -1080.647),
        (AIS[["BMI", "Bfat"]], {"family": "unrestricted", "nu": "tied"}, -1077.760),
        # Lee and McLachlan (2014).
        (AIS[["Ht", "Bfat"]], {"family": "unrestricted"}, -1340.95),
        # Mehrdad and Atashzar's FiMReSt, Table II.
        (AIS[["BMI", "LBM", "Bfat"]], {"family": "unrestricted"}, -1725.01),
        (AIS[["BMI", "LBM", "Bfat"]], {"nu_penalty": 1e-4}, -1692.08),
        # Not published: our run of the R package EMMIXskew.
        (AIS[["BMI", "Bfat"]], {"family": "restricted"}, -1068.19),
        # Not published: our runs of L-BFGS on the exact likelihood, rounded down. The papers
        # have -1335.60 (FiMReSt, Table I) and -487.54 (Kim 2020, Table 3).
        (AIS[["Ht", "Bfat"]], {}, -1326),
        (standardised(["BMI", "Bfat"]), {}, -480),
    ],
)
def test_default_fits_reach_the_log_likelihoods_of_other_methods(X, options, target):
    model = fit(X, n_init="auto", **options)
    assert model.log_likelihood_ > target - 0.05
    assert model.weights_.min() >= 0.15
    assert model.converged_


@pytest.mark.parametrize("columns", [["RCC", "Fe"], ["WCC", "SSF"]])
def test_no_family_ends_below_one_nested_in_it(columns):
    cfust, unrestricted, restricted, symmetric = (
        fit(AIS[columns], family=family, n_init=2).log_likelihood_ for family in FAMILIES
    )
    assert cfust >= max(unrestricted, restricted) - 1e-6
    assert min(unrestricted, restricted) >= symmetric - 1e-6


@pytest.fixture(scope="module")
def data():
    X, labels = simulate("cfust", 500)
    return X, labels, fit(X, init=truth("cfust")).log_likelihood_


@pytest.mark.parametrize("init", ["kmeans", "random", "symmetric", "restricted", "unrestricted"])
def test_each_named_start_finds_the_optimum_near_the_truth(data, init):
    X, _, optimum = data
    assert fit(X, init=init, n_init=4).log_likelihood_ > optimum - 1e-3


def test_given_labels_number_the_components(data):
    X, labels, optimum = data
    model = fit(X, init=np.array(["second", "first"])[labels], n_init=3)
    assert (model.predict(X) == 1 - labels).mean() > 0.97
    assert model.log_likelihood_ > optimum - 1e-3


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_smaller_familys_fit_is_a_start_that_em_can_leave(data, family):
    X = data[0]
    smaller = fit(X, family=family)
    assert iterate(X, 150, init=smaller).log_likelihood_ > smaller.log_likelihood_ + 1


def test_warm_start_continues_the_iterations(data):
    X = data[0]
    halves = iterate(X, 10, warm_start=True)
    with pytest.warns(UserWarning, match="did not converge"):
        halves.fit(X)
    assert_allclose(halves.history_, iterate(X, 20).history_[10:], rtol=1e-12)


@pytest.mark.parametrize(
    ("n", "options"), [(300, {"n_init": 6}), (30_000, {"family": "restricted"})]
)
def test_threads_do_not_change_a_bit(n, options):
    X = simulate("cfust", n)[0]
    one, three = (fit(X, n_jobs=n_jobs, **options) for n_jobs in (1, 3))
    for name, value in estimates(one).items():
        assert_array_equal(estimates(three)[name], value)
    assert_array_equal(one.predict_proba(X), three.predict_proba(X))
    assert_allclose(one.history_[-1], one.score_samples(X).sum(), rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        *({"scale_type": kind} for kind in ("full", "tied", "diag", "spherical")),
        *({"family": family} for family in FAMILIES[1:]),
        {"prior": st.MixturePrior()},
    ],
    ids=lambda options: str(*options.values())[:12],
)
def test_shifting_and_rescaling_columns_changes_nothing_else(options):
    X = AIS[["Ht", "Bfat"]].to_numpy()
    plain = fit(X, n_init=4, **options)
    for shift, factor in [(1e9, [1, 1]), (0, [1e9, 1e-6]), (-3e-4, [1e-6, 1e-6])]:
        factor = np.array(factor[:1] * 2 if "spherical" in options.values() else factor)
        moved = fit(X * factor + shift, n_init=4, **options)
        assert_allclose(
            moved.log_likelihood_ + len(X) * np.log(factor).sum(), plain.log_likelihood_, atol=1e-3
        )
        assert_allclose((moved.mu_ - shift) / factor, plain.mu_, atol=1e-2)
        assert_allclose(moved.delta_ / factor[:, None], plain.delta_, atol=1e-2)
        assert_allclose(moved.scale_ / np.outer(factor, factor), plain.scale_, rtol=1e-3, atol=1e-2)


def test_weights_count_as_repeated_rows_in_any_order():
    X = simulate("restricted", 200)[0]
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 4, len(X))
    weighted = fit(X, sample_weight=counts, family="restricted", n_init=3)
    repeated = fit(rng.permutation(X.repeat(counts, 0)), family="restricted", n_init=3)
    assert_array_equal(weighted.mu_, repeated.mu_)
    assert_allclose(weighted.log_likelihood_, counts @ weighted.score_samples(X))
    assert_allclose(weighted.bic(X, counts), repeated.bic(X.repeat(counts, 0)))
    for factor in (1e-9, 1e6):
        scaled = fit(X, sample_weight=counts * factor, family="restricted", n_init=3)
        assert_allclose(scaled.mu_, weighted.mu_, atol=2e-2)


def test_a_fit_with_many_parameters_converges():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 24)) + 3 * np.abs(rng.normal(size=(1500, 1))) * np.linspace(0, 1, 24)
    X[:600] += 6
    model = fit(X, family="restricted", nu=np.inf)
    assert model.n_parameters_ == 1 + 2 * (24 + 300 + 24)
    assert model.converged_
    assert (
        iterate(X, 50, family="restricted", nu=np.inf, init=model).log_likelihood_
        < model.log_likelihood_ + 1e-3
    )
    assert np.abs(model.delta_[..., 0] - 3 * np.linspace(0, 1, 24)).max() < 0.6


def test_limited_memory_updates_reach_the_same_optimum(data, monkeypatch):
    X, _, optimum = data
    monkeypatch.setattr(newton, "_DENSE_UP_TO", 0)
    assert_allclose(fit(X, init=truth("cfust")).log_likelihood_, optimum, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_more_starts_include_the_fewer(seed):
    X = np.random.default_rng(seed).uniform(size=(120, 2))
    heights = [
        st.SkewTMixture(family="restricted", n_init=n, random_state=seed).fit(X).log_likelihood_
        for n in (1, 2, 3, 6)
    ]
    assert np.diff(heights).min() > -1e-9
