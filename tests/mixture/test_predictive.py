"""Imputations, the frozen distribution and memberships as features, on all three estimators."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from partial_rows import LIMITS, holey_rows, integrate_mixture, mixture
from scipy import stats as sps
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import pymc_skewt as st
from pymc_skewt.density import Limits
from pymc_skewt.model.scorer import draw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

INF, NAN = np.inf, np.nan
ATHLETES = st.datasets.load_ais()
X = ATHLETES[["BMI", "LBM", "Bfat"]]


def fit_at(at, limits=None, **options):
    """Return an estimator whose parameters are exactly these."""
    g, _, q = at.delta.shape
    lower, upper = limits or (None, None)
    fit = st.SkewTMixture(g, q=q, lower=lower, upper=upper, init=vars(at), max_iter=1, **options)
    fit.fit(draw(at, 100, np.random.default_rng(0))[0])
    fit.weights_, fit.mu_, fit.scale_, fit.delta_, fit.nu_ = vars(at).values()
    return fit


@pytest.fixture(scope="module")
def limited():
    return fit_at(mixture(1), LIMITS)


def with_redundant_columns(table):
    return table.assign(total=table.BMI + table.LBM + table.Bfat, team=1.0)[
        ["total", "BMI", "team", "LBM", "Bfat"]
    ]


@pytest.fixture(scope="module", params=[st.AutoSkewTMixture, st.SkewTClassifier])
def screened(request):
    """A fit that set aside a total, a constant and a wild cell."""
    table = with_redundant_columns(X)
    table.loc[0, "LBM"] = -999
    estimator = request.param(random_state=0, upper={"total": 115})
    with pytest.warns(UserWarning, match="set aside|treated as missing"):
        return estimator.fit(table, ATHLETES["sex"])


def test_intervals_from_a_fit_cover_nine_in_ten_hidden_cells():
    rng = np.random.default_rng(0)
    truth = draw(mixture(2, p=3), 3000, rng)[0]
    hidden = rng.random(truth.shape) < 0.25
    rows = np.where(hidden, NAN, truth)
    fit = st.SkewTMixture(2, q=2, prior="auto", n_init=1, tol=0.1, random_state=0).fit(rows[:1000])
    draws = np.sort(fit.impute_draws(rows[1000:], 99, random_state=0), axis=0)
    covered = (draws[4] <= truth[1000:]) & (truth[1000:] <= draws[94])
    assert 0.87 < covered[hidden[1000:]].mean() < 0.93


@pytest.mark.parametrize("recorded", [False, True])
def test_draws_average_to_the_imputed_means_and_respect_the_limits(limited, recorded):
    rows = holey_rows(25)
    rows[0] = NAN
    draws = limited.impute_draws(rows, 4000, recorded, random_state=0)
    means = limited.impute(rows, recorded=recorded)
    assert (abs(draws.mean(axis=0) - means) <= 4.5 * sps.sem(draws) + 1e-12).all()

    censored = (rows <= LIMITS.lower) | (rows >= LIMITS.upper)
    kept = ~np.isnan(rows) & (recorded | ~censored)
    assert (draws[:, kept] == rows[kept]).all()
    assert (means[kept] == rows[kept]).all()
    outside = (draws < LIMITS.lower) | (draws > LIMITS.upper)
    assert outside[:, censored].all()
    assert outside[:, np.isnan(rows)].any() != recorded


@pytest.mark.parametrize(
    ("row", "column"),
    [([NAN, 0.3, 0.1, 1.0], 0), ([0.5, NAN, NAN, -2.0], 1), ([0.5, NAN, NAN, -2.0], 2)],
)
def test_a_recorded_mean_matches_quadrature_of_the_clipped_cell(limited, row, column):
    at = mixture(1)
    none = Limits(np.full(4, -INF), np.full(4, INF))
    ends = LIMITS.lower[column], LIMITS.upper[column]
    # Gauss-Legendre rules on the three pieces, in the angle whose tangent is the cell.
    nodes, weights = np.polynomial.legendre.leggauss(30)
    edges = np.unique(np.arctan([-INF, *ends, INF]))
    half = np.diff(edges)[:, None] / 2
    cells = np.tan(edges[:-1, None] + half * (nodes + 1)).ravel()
    rows = np.where(np.arange(4) == column, cells[:, None], row)
    densities = [integrate_mixture(at, each, none)[0].sum() for each in rows]
    masses = (half * weights).ravel() * (1 + cells**2) * densities
    expected = masses @ cells.clip(*ends) / masses.sum()
    assert_allclose(limited.impute([row], recorded=True)[0, column], expected, atol=1e-6)


def test_a_mean_far_beyond_a_limit_is_recorded_as_the_limit():
    at = mixture(1, (INF,), p=2)
    at.scale[0] = [[1, 0.9], [0.9, 1]]
    at.delta[:] = 0.1
    fit = fit_at(at, Limits(np.array([-1, -INF]), np.array([1, INF])))
    assert_allclose(fit.impute([[NAN, -500], [NAN, 1e4]], recorded=True)[:, 0], [-1, 1], 1e-6)


def test_draws_are_the_same_on_threads_on_dask_and_for_frames(monkeypatch):
    monkeypatch.setattr("pymc_skewt.mixture.predictive._CELLS_IN_A_BLOCK", 40)
    fit = fit_at(mixture(1), LIMITS, random_state=3)
    rows = np.tile(holey_rows(2, share=0.6), (20, 1))
    draws = fit.impute_draws(rows, 5)
    assert draws.shape == (5, 40, 4)
    gaps = draws[:, np.isnan(rows)]
    assert len(np.unique(gaps)) == gaps.size  # equal blocks do not share their random numbers

    assert_array_equal(fit.set_params(n_jobs=2).impute_draws(pd.DataFrame(rows), 5), draws)
    for table in da.from_array(rows, (7, 2)), dd.from_pandas(pd.DataFrame(rows), npartitions=3):
        lazy = fit.impute_draws(table, 5)
        assert (type(lazy), lazy.shape) == (da.Array, draws.shape)
        assert_array_equal(lazy.compute(), draws)
    assert_allclose(fit.impute(table, recorded=True).compute(), fit.impute(rows, recorded=True))
    assert not np.array_equal(fit.impute_draws(rows, 5, random_state=4), draws)


def test_many_blocks_show_progress(monkeypatch, capsys):
    fit = fit_at(mixture(1)).set_params(progressbar=True)
    monkeypatch.setattr("pymc_skewt.mixture.predictive._CELLS_IN_A_BLOCK", 40)
    fit.impute_draws(holey_rows(12), 5)
    assert "6 blocks" in capsys.readouterr().out


def shuffled(rows):
    return dd.from_pandas(pd.DataFrame(rows), npartitions=3).shuffle(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.impute_draws(holey_rows(1000), 10**12), "GB of memory"),
        (lambda fit: fit.impute_draws(da.zeros((9, 4)), np.int64(10**18)), "GB of memory"),
        (lambda fit: fit.impute_draws(shuffled(holey_rows(9)), 2), "Dask shuffle"),
        (lambda fit: fit.impute_draws(holey_rows(3), 0), "n_draws"),
        (lambda fit: fit.impute_draws(holey_rows(3), 2, recorded=7), "recorded must be"),
        (lambda fit: fit.impute(holey_rows(3), recorded="no"), "recorded must be"),
        (lambda fit: fit.impute_draws(holey_rows(3, p=2), 2), "2 features"),
    ],
)
def test_bad_requests_are_refused(limited, call, message):
    with pytest.raises(ValueError, match=message):
        call(limited)


@pytest.mark.parametrize("cls", [st.SkewTMixture, st.AutoSkewTMixture, st.SkewTClassifier])
def test_an_estimator_must_be_fitted_first(cls):
    for call in (cls().distribution, cls().get_feature_names_out, lambda: cls().impute_draws(X, 1)):
        with pytest.raises(NotFittedError):
            call()


def test_the_distribution_is_the_fit_and_outlives_it():
    fit = fit_at(mixture(2))
    law = fit.distribution()
    rows = holey_rows(5, share=0)
    scores = fit.score_samples(rows)
    blanked = fit.impute([[NAN, *rows[0, 1:]]])[0, :1]
    fit.mu_ += 1
    assert_allclose(law.logpdf(rows), scores, 1e-12)
    assert_allclose(law.conditional([1, 2, 3], rows[0, 1:]).mean(), blanked, 1e-9)


def test_the_distribution_has_the_redundant_columns_too(screened):
    table = with_redundant_columns(X)[1:6]
    law = pickle.loads(pickle.dumps(screened.distribution()))
    assert law.names == tuple(table.columns)
    assert_allclose(law.logpdf(table), screened.score_samples(table), 1e-10)
    assert_allclose(law.marginal("total").ppf(0.1), law.affine([0, 1, 0, 1, 1]).ppf(0.1), 1e-8)


def test_draws_are_conditioned_on_a_known_total(screened):
    table = with_redundant_columns(X)[5:6].assign(LBM=NAN, Bfat=NAN)
    total, bmi = table.iloc[0, :2]
    draws = screened.impute_draws(table, 3000, random_state=0)[:, 0]
    assert_array_equal(draws[:, :3], np.tile([total, bmi, 1], (3000, 1)))
    assert_allclose(draws[:, 3] + draws[:, 4], total - bmi, 1e-8)

    # Along the line on which the parts have that total, the density is proportional to the fit's.
    fat = np.linspace(-40, 80, 2401)
    line = with_redundant_columns(pd.DataFrame({"BMI": bmi, "LBM": total - bmi - fat, "Bfat": fat}))
    masses = np.exp(screened.score_samples(line))
    masses /= masses.sum()
    below = masses.cumsum() - masses / 2
    assert sps.kstest(draws[:, 4], lambda y: np.interp(y, fat, below)).pvalue > 0.001
    assert_allclose(screened.impute(table)["Bfat"], masses @ fat, 1e-3)


def test_a_known_total_gives_its_one_missing_part(screened):
    table = with_redundant_columns(X)[1:5]
    gaps = np.eye(5, dtype=bool)[:4]
    assert_allclose(screened.impute(table.mask(gaps)), table, 1e-9)
    assert_allclose(screened.impute_draws(table.mask(gaps), 2), [table, table], 1e-9)


def test_a_limit_on_a_total_is_respected(screened):
    table = with_redundant_columns(X)[:2].assign(total=[NAN, 115], BMI=27.0, LBM=NAN, Bfat=20.0)
    latent = screened.impute_draws(table, 4000, random_state=0)
    assert_allclose(latent[..., 0], latent[..., 3] + 47)
    assert (latent[:, 1, 0] > 115).all()
    clipped = latent[:, 0, 0].clip(max=115)
    assert 0.05 < (clipped == 115).mean() < 0.95
    recorded = screened.impute(table, recorded=True)["total"]
    assert_allclose(recorded, [clipped.mean(), 115], atol=4 * sps.sem(clipped))


def test_a_wild_cell_is_named_and_drawn_as_a_missing_one(screened):
    table = with_redundant_columns(X)[:3].assign(total=NAN)
    with pytest.warns(UserWarning, match=r"3 in column 'LBM' \(-999"):
        draws = screened.impute_draws(table.assign(LBM=-999), 4)
    assert_array_equal(draws, screened.impute_draws(table.assign(LBM=NAN), 4))


def test_transform_gives_named_memberships_and_its_setting_is_saved(screened, tmp_path):
    table = with_redundant_columns(X)[5:9]
    probabilities = screened.predict_proba(table)
    assert_array_equal(screened.transform(table), probabilities)

    pickle.loads(pickle.dumps(screened)).set_output(transform="pandas").save(tmp_path / "fit.json")
    frame = type(screened).load(tmp_path / "fit.json").transform(table)
    names = [f"{type(screened).__name__.lower()}{k}" for k in range(probabilities.shape[1])]
    pd.testing.assert_frame_equal(frame, pd.DataFrame(probabilities, table.index, names))


def test_memberships_feed_a_later_step_of_a_pipeline():
    features = st.SkewTMixture(2, family="restricted", prior="auto", n_init=2, random_state=0)
    pipeline = make_pipeline(features, LogisticRegression()).set_output(transform="pandas")
    pipeline.fit(X[::2], ATHLETES["sex"][::2])
    assert pipeline[-1].feature_names_in_.tolist() == ["skewtmixture0", "skewtmixture1"]
    assert pipeline.score(X[1::2], ATHLETES["sex"][1::2]) > 0.9


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_set_output_transform_polars,
    ],
)
def test_scikit_learns_checks_of_named_output(check):
    check("SkewTMixture", st.SkewTMixture(2, family="symmetric", n_init=1, max_iter=3))
