"""The posterior of a fit with covariates and groups."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.special import softmax

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.bayes.compiled import coordinates
from pymc_skewt.bayes.posterior import Posterior
from tests.support.context_data import ROLES, SLOPES, crossing_lines, mixed_context, sites

SHORT = {"chains": 1, "draws": 150, "tune": 100, "random_seed": 0, "quiet": True}
NAMED = {"family": "restricted", "prior": "auto", "n_init": 2, "random_state": 0}
LOWER = -0.5


@pytest.fixture(scope="module")
def table():
    table, _ = mixed_context(240)
    table.loc[::17, "a"] = np.nan
    return table.assign(b=table.b.clip(lower=LOWER))


@pytest.fixture(scope="module")
def fit(table):
    return st.SkewTMixture(2, **NAMED, **ROLES, lower={"b": LOWER}).fit(table)


@pytest.fixture(scope="module")
def idata(fit, table):
    return st.sample_posterior(fit, table, **SHORT)


@pytest.fixture(scope="module")
def few(idata):
    return idata.isel(draw=slice(0, 150, 50))


def plain_mixtures(idata, row):
    """Yield each draw's weights and components for a row, from the documented formulas."""
    posterior = compat.get_group(idata, "posterior")
    for draw in range(posterior.sizes["draw"]):
        at = posterior.isel(chain=0, draw=draw).sel(group=row.site)
        mu = (at.mu + at.group_shifts).values + at.coef.values @ [row.dose, row.sex == "male"]
        weights = softmax(np.log(at.group_weights.values) + at.weight_coef.values @ [row.age])
        parts = zip(mu, at.scale.values, at.delta.values, at.nu.values, strict=True)
        yield weights, [st.stats.cfust(mu=m, scale=s, delta=d, nu=nu) for m, s, d, nu in parts]


def plain_density(law, row):
    if np.isnan(row.a):
        second = law.marginal([1])
        return second.pdf([row.b]) if row.b > LOWER else second.cdf([LOWER])
    if row.b > LOWER:
        return law.pdf([row.a, row.b])
    below = quad(lambda b: law.pdf([row.a, b]), -np.inf, LOWER)
    return below[0]


def test_the_draws_mean_what_the_fits_attributes_do(fit, idata):
    posterior = idata.posterior
    assert posterior["coef"].dims == ("chain", "draw", "component", "feature", "covariate")
    assert posterior["covariate"].values.tolist() == ["dose", "sex[male]"]
    assert posterior["group"].values.tolist() == [1, 2, 3, 4]
    for name in ("mu", "weights", "coef", "weight_coef", "group_weights", "group_shifts"):
        draws = posterior[name].values[0]
        distance = np.abs(np.median(draws, axis=0) - getattr(fit, f"{name}_"))
        assert (distance <= draws.std(axis=0) + 1e-9).all(), name
    errors = posterior["coef"].values[0] - [[0.5, 0], [0, 2]]
    assert (np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0)).all()


def test_rows_are_judged_as_by_a_plain_loop(table, few):
    places = [0, 1, 2, int(np.flatnonzero((table.b == LOWER) & table.a.notna())[0])]
    rows = table.iloc[places]
    joint = np.array(
        [
            [
                w * [np.squeeze(plain_density(law, row)) for law in laws]
                for w, laws in plain_mixtures(few, row)
            ]
            for row in rows.itertuples()
        ]
    )  # (row, draw, component)
    densities = joint.sum(axis=-1)
    np.testing.assert_allclose(st.bayes.score_samples(few, rows), np.log(densities.mean(1)), 1e-5)
    np.testing.assert_allclose(few.log_likelihood["y"][0, :, places].T, np.log(densities), 1e-5)
    expected = (joint / densities[..., None]).mean(axis=1)
    np.testing.assert_allclose(st.bayes.membership(few, rows), expected, atol=1e-5)


def test_derive_takes_a_context(table, few):
    row = table.iloc[5]
    expected = [w @ [law.mean() for law in laws] for w, laws in plain_mixtures(few, row)]
    np.testing.assert_allclose(st.bayes.derive(few, lambda law: law.mean(), at=row)[0], expected)
    with pytest.raises(ValueError, match="conditioned on .*pass at="):
        st.bayes.derive(few, lambda law: law.mean())
    with pytest.raises(ValueError, match="at must be one row"):
        st.bayes.derive(few, lambda law: law.mean(), at=table)


def test_what_lacks_the_context_is_refused(fit, table, few, monkeypatch):
    with pytest.raises(ValueError, match=r"lacks the column.*dose"):
        st.bayes.score_samples(few, table[["a", "b"]])
    with pytest.warns(UserWarning, match="does not know the group"):
        st.bayes.membership(few, table.assign(site=9))
    with pm.Model(), pytest.raises(ValueError, match="pass X="):
        st.bayes.component_priors(fit)
    with pytest.raises(TypeError, match="cannot take.*n_components"):
        st.bayes.model_from_fit(fit, table, n_components=3)
    lacking = compat.get_group(few, "posterior").drop_vars("coef")
    with pytest.raises(ValueError, match=r"lacks \['coef'\]"):
        st.bayes.impute(compat.with_group(few, "posterior", lacking), table)
    monkeypatch.setattr(coordinates, "MOST_EFFECTS", 5)
    with pytest.raises(ValueError, match="effects, and a posterior can take 5"):
        st.bayes.laplace(fit, table)


@pytest.mark.parametrize(
    "options",
    [{}, {"slopes": "shared", "weight_slopes": False}, {"slopes": "none", "groups": None}],
    ids=str,
)
def test_the_compiled_gradient_is_that_of_its_value(table, options):
    rows = table if "groups" not in options else table.drop(columns="site")
    fit = st.SkewTMixture(2, **NAMED, **ROLES | options, lower={"b": LOWER}).fit(rows)
    posterior = Posterior.near(fit, rows, None, None, "exact").compiled()
    position = np.random.default_rng(0).normal(0, 0.05, posterior.size)
    steps = 1e-5 * np.eye(posterior.size)
    differences = (
        posterior.log_density(position + steps)[0] - posterior.log_density(position - steps)[0]
    )
    np.testing.assert_allclose(posterior.gradient(position), differences / 2e-5, atol=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("python_back_end")
@pytest.mark.parametrize("slopes", ["own", "shared"])
def test_the_graph_has_the_compiled_density_and_the_results_variables(table, slopes):
    fit = st.SkewTMixture(2, **NAMED, **ROLES, slopes=slopes, lower={"b": LOWER}).fit(table)
    target = Posterior.near(fit, table, None, None, "exact")
    compiled = target.compiled()
    positions = np.random.default_rng(0).normal(0, 0.1, (1, 3, compiled.size))
    positions[..., : target.specification.unknowns.structure.n_parameters] = 0  # no Jacobian
    like = xr.Dataset(coords={"chain": [0], "draw": range(3)})
    draws = target.as_dataset(compiled.parameters(positions), compiled.effects(positions), like)
    model, _ = target.model(total_scale=False)
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    outputs = [plain.logp(), *plain.replace_rvs_by_values(plain.deterministics)]
    function = plain.compile_fn(outputs, inputs=plain.value_vars)
    values = []
    for place in range(3):
        draw = draws.isel(chain=0, draw=place)
        value, *derived = function({rv.name: draw[rv.name].values for rv in plain.free_RVs})
        values.append(value)
        for variable, found in zip(plain.deterministics, derived, strict=True):
            np.testing.assert_allclose(found, draw[variable.name], atol=1e-9)
    np.testing.assert_allclose(
        np.diff(values), np.diff(compiled.log_density(positions)[0][0]), atol=0.01
    )


def test_a_skewness_that_the_rows_hardly_show_stays_in_doubt():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    table = pd.DataFrame({"x": x, "y": 2 * x + rng.normal(size=60)})
    fit = st.SkewTMixture(1, **NAMED, covariates=["x"]).fit(table)
    delta = st.sample_posterior(fit, table, **SHORT | {"draws": 400}).posterior["delta"]
    # A Delta of 0.8 standard deviations is a skewness of 0.1, and 60 rows have an error of 0.3.
    assert (abs(delta) > 0.8).mean() > 0.2


def test_swapped_lines_are_told_apart_by_their_slopes_alone():
    table, _ = crossing_lines(200)
    fit = st.SkewTMixture(2, **NAMED, covariates=["x"]).fit(table)
    target = Posterior.near(fit, table, None, None, "exact")
    posterior = compat.get_group(st.sample_posterior(fit, table, **SHORT), "posterior")
    swapped = posterior.copy(deep=True)
    for name in ("coef", "coef_whitened"):
        swapped[name].values[0, :100] = posterior[name].values[0, :100, ::-1]
    slopes = target.relabelled(swapped)["coef"].values[0, :, :, 0, 0]
    assert (np.sign(slopes) == np.sign(fit.coef_.ravel())).all()


@pytest.mark.parametrize("kind", ["automatic", "no prior"])
def test_a_steep_line_far_from_zero_keeps_its_slope_and_its_small_scale(kind):
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 80)
    table = pd.DataFrame({"year": year, "y": 50 * year + rng.normal(0, 0.1, 80)})
    fit = st.SkewTMixture(1, family="symmetric", nu=np.inf, covariates=["year"])
    if kind == "automatic":
        fit = st.AutoSkewTMixture(covariates=["year"], random_state=0, progressbar=False)
    idata = st.sample_posterior(fit.fit(table), table, **SHORT)
    (slope, _), covariance = np.polyfit(year, table.y, 1, cov=True)
    draws = idata.posterior["coef"].values.ravel()
    assert draws.mean() == pytest.approx(slope, abs=np.sqrt(covariance[0, 0]) / 2)
    assert draws.std() == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.3)
    assert np.sqrt(idata.posterior["scale"].median()) == pytest.approx(0.1, rel=0.25)


def test_blank_responses_are_predicted_on_their_lines_and_laplace_agrees():
    table, _ = crossing_lines(400)
    fit = st.SkewTMixture(2, **NAMED, covariates=[0]).fit(table.to_numpy())
    with warnings.catch_warnings(action="ignore"):
        idata = st.bayes.laplace(fit, table.to_numpy(), chains=1, draws=400, random_seed=0)
    slopes = idata.posterior["coef"].mean(("chain", "draw")).values.ravel()
    np.testing.assert_allclose(np.sort(slopes), np.sort(SLOPES), atol=0.1)
    total = idata.log_likelihood["y"].sum("obs").mean()
    assert total == pytest.approx(fit.log_likelihood_ - fit.n_parameters_ / 2, abs=4)
    predicted = st.bayes.impute(idata, np.array([[2.0, np.nan]]), random_seed=0).values.ravel()
    for sign in (-1, 1):  # the errors' mean is 0.55
        assert predicted[sign * predicted > 0].mean() == pytest.approx(4 * sign + 0.55, abs=0.2)


@pytest.mark.slow
def test_clusters_are_averages_over_the_rows_after_regrouping_too():
    table, _, _ = sites(4, 70, offset_sd=1.0, evenness=2.0)
    table = table.assign(total=table.a + table.b)
    fit = st.AutoSkewTMixture(3, groups="site", random_state=0, progressbar=False)
    with warnings.catch_warnings(action="ignore"):
        fit = fit.fit(table).regroup({"pair": [0, 1]})
    idata = st.sample_posterior(fit, table, **SHORT)
    found = fit.predict(table)
    posterior = idata.posterior
    shares = posterior["cluster_weights"].mean(("chain", "draw"))
    np.testing.assert_allclose(shares, np.bincount(found) / len(table), atol=0.02)
    means = table[posterior["feature"].values].groupby(found).mean()
    np.testing.assert_allclose(posterior["cluster_mean"].mean(("chain", "draw")), means, atol=0.2)
    memberships = st.bayes.membership(idata.isel(draw=slice(10)), table, by="cluster")
    assert (memberships.argmax("cluster") == found).mean() > 0.98


def test_a_regrouped_fit_is_sampled_with_its_new_clusters():
    table, _, _ = sites(1, 150, offset_sd=0.0)
    X = table[["a", "b"]]
    fit = st.AutoSkewTMixture(3, random_state=0, progressbar=False).fit(X).regroup(2)
    shares = st.sample_posterior(fit, X, **SHORT).posterior["cluster_weights"]
    np.testing.assert_allclose(
        shares.mean(("chain", "draw")), np.bincount(fit.predict(X)) / 150, atol=0.03
    )


@pytest.mark.slow
@pytest.mark.usefixtures("python_back_end")
def test_a_model_predicts_each_row_in_its_context(fit, table, idata):
    rows = table.head(4).assign(dose=[0.0, 0.0, 40.0, 40.0], a=0.0, b=0.0)
    model = st.bayes.model_from_fit(fit, rows)
    assert {rv.name for rv in model.free_RVs} <= set(idata.posterior)
    predicted = pm.sample_posterior_predictive(idata, model, random_seed=0, progressbar=False)
    means = predicted.posterior_predictive["y"].sel(feature="a").mean(("chain", "draw"))
    np.testing.assert_allclose(means, fit.impute(rows.assign(a=np.nan, b=np.nan)).a, atol=1.2)

    few = idata.isel(draw=slice(3))
    own = st.bayes.score_samples(few, rows, model=model)
    np.testing.assert_allclose(own, st.bayes.score_samples(few, rows))
    with pytest.raises(ValueError, match="not those for which the model was built"):
        st.bayes.score_samples(few, table.head(4), model=model)


@pytest.mark.slow
@pytest.mark.usefixtures("python_back_end")
def test_an_own_model_starts_at_the_fit_and_keeps_its_slopes():
    table, _ = crossing_lines(150)
    fit = st.AutoSkewTMixture(2, covariates=["x"], random_state=0, progressbar=False).fit(table)
    with pm.Model() as model:
        prior = st.bayes.component_priors(fit, X=table)
        st.CFUSTMixture("y", **prior, observed=table[["y"]])
    assert prior["w"].eval().shape == (150, fit.mixture_.n_components)
    np.testing.assert_allclose(st.bayes.starting_values(fit, model)["mu"], fit.mixture_.mu_)
    options = SHORT | {"draws": 20, "tune": 20, "max_treedepth": 3}
    posterior = st.sample_posterior(fit, table, model=model, **options).posterior
    np.testing.assert_allclose(posterior["coef"].mean(("chain", "draw")), fit.coef_, atol=0.15)
    np.testing.assert_allclose(posterior["cluster_weights"].mean(("chain", "draw")), 0.5, atol=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("python_back_end")
@pytest.mark.parametrize(("slope", "warns"), [(2.0, True), (0.05, False)])
def test_own_covariates_that_leave_the_prior_too_wide_get_a_warning(slope, warns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    Y = (slope * x + rng.normal(0, 0.1, 100))[:, None]
    fit = st.SkewTMixture(1, family="symmetric", nu=np.inf, prior="auto").fit(Y)
    with pm.Model() as model:
        prior = st.bayes.component_priors(fit)
        mu = prior["mu"] + x[:, None, None] * pm.Normal("slope", 0, 5)
        st.CFUSTMixture("y", **prior | {"mu": mu}, observed=Y)
    with warnings.catch_warnings(record=True, action="always") as caught:
        st.sample_posterior(fit, Y, model=model, **SHORT | {"draws": 30, "tune": 30})
    assert any("far too wide" in str(each.message) for each in caught) == warns
