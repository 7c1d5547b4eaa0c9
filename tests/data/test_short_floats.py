"""A cell that was clipped at a limit is censored there, in whatever type it was stored."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_skewt as st

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Both float32 and float16 round each of these toward the other.
LOWER, UPPER = 0.3, 1.3
LIMITS = {"lower": LOWER, "upper": UPPER}
ESTIMATORS = {
    "named": lambda: st.SkewTMixture(1, family="symmetric", n_init=1, random_state=0, **LIMITS),
    "automatic": lambda: st.AutoSkewTMixture(max_components=1, progressbar=False, **LIMITS),
    "classifier": lambda: st.SkewTClassifier(random_state=0, progressbar=False, **LIMITS),
}
short_floats = pytest.mark.parametrize("dtype", ["float32", "float16"])


@pytest.fixture(scope="module")
def exact():
    """Clipped rows, whose other cells are the same in every type."""
    rows = np.random.default_rng(0).normal(0.8, 0.6, (120, 1))
    return rows.astype("float16").astype(float).clip(LOWER, UPPER)


@pytest.fixture(scope="module")
def fit(exact):
    return ESTIMATORS["named"]().fit(exact)


@short_floats
@pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
def test_the_type_of_the_fitted_rows_changes_no_score(exact, make, dtype):
    y = np.arange(len(exact)) % 2
    expected = make().fit(exact, y).score_samples(exact)
    assert_array_equal(make().fit(exact.astype(dtype), y).score_samples(exact), expected)


@short_floats
def test_a_fit_on_dask_censors_them(exact, fit, dtype):
    lazy = ESTIMATORS["named"]().fit(da.from_array(exact.astype(dtype), chunks=50))
    assert lazy.log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=1e-3)


@short_floats
@pytest.mark.parametrize("store", [np.asarray, pd.DataFrame, da.from_array, np.float64])
def test_a_clipped_cell_scores_the_probability_of_its_tail(fit, store, dtype):
    t = stats.t(fit.nu_[0], fit.mu_[0, 0], np.sqrt(fit.scale_[0, 0, 0]))
    rows = store(np.array([[LOWER], [UPPER]], dtype))
    assert_allclose(fit.score_samples(rows), [t.logcdf(LOWER), t.logsf(UPPER)], rtol=1e-7)


@short_floats
def test_a_clipped_cell_is_imputed_beyond_its_limit(fit, dtype):
    rows = np.array([[LOWER], [UPPER]], dtype)
    for low, high in (fit.impute(rows), fit.impute_draws(rows, 1)[0]):
        assert low < LOWER and high > UPPER


def test_a_float32_limit_censors_float64_cells(exact):
    rows = exact.clip(0.7)  # which a float32 rounds down
    model = st.SkewTMixture(1, family="symmetric", n_init=1, lower=rows.astype("float32").min(0))
    assert model.fit(rows).impute([[0.7]]) < 0.6


@pytest.mark.parametrize(
    ("lower", "cell"), [(0.3, 0.3 + 1e-9), (0.9999, 1.0), (1 - 1e-9, 1.0), (-1e-9, 0), (2051, 2052)]
)
def test_an_exact_cell_just_inside_a_limit_stays_exact(exact, lower, cell):
    model = st.SkewTMixture(1, family="symmetric", n_init=1, lower=lower).fit(exact + lower)
    assert model.impute([[cell]]) == cell


def test_the_rounding_is_numpys_in_any_units():
    from pymc_skewt.data.units import stored_forms

    rng = np.random.default_rng(0)
    limits = rng.normal(size=2000) * 10.0 ** rng.integers(-20, 20, 2000)
    single, half = stored_forms(limits)
    assert np.isnan(single).mean() < 0.01
    assert np.isnan(half[(abs(limits) > 1e-6) & (abs(limits) < 0.01)]).mean() < 0.05
    for form, dtype in ((single, "float32"), (half, "float16")):
        telling = ~np.isnan(form)
        assert_array_equal(form[telling], limits[telling].astype(dtype))


@short_floats
@pytest.mark.parametrize("shared", [False, True], ids=["constants", "pm.Data"])
def test_a_model_gives_a_clipped_cell_the_probability_of_its_tail(shared, dtype):
    import pymc as pm

    with pm.Model() as model:
        given = {"observed": np.array([[LOWER], [UPPER]], dtype), **LIMITS}
        if shared:
            given = {name: pm.Data(name, np.float64(value)) for name, value in given.items()}
        st.CFUSTMixture("y", [1.0], nu=5, mu=[[0.0]], scale=[[1.0]], delta=[[[0.0]]], **given)
    logp = model.compile_logp(mode="FAST_COMPILE")({})
    assert logp == pytest.approx(stats.t.logcdf(LOWER, 5) + stats.t.logsf(UPPER, 5))


@short_floats
def test_a_posterior_censors_them(exact, fit, dtype):
    def logp(rows):
        model = st.bayes.model_from_fit(fit, rows)
        return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())

    assert logp(exact.astype(dtype)) == pytest.approx(logp(exact))
