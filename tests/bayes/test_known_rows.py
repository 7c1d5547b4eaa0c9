"""The PyMC mixture with limits, gaps, labels, fixed values and the adaptive prior."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import partial_rows
import pymc as pm
import pytensor
import pytest
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.conditioning import remove_value_transforms

import pymc_skewt as st
from pymc_skewt import density
from pymc_skewt.bayes.posterior import Posterior
from pymc_skewt.density import Limits
from pymc_skewt.em.estep import EStep
from pymc_skewt.model.blocks import Blocks, Problem
from pymc_skewt.model.structure import PARAMETERS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("python_back_end")]

LIMITS = {"lower": [0.5, None], "upper": [None, 22.0]}
LABELS = np.select([np.arange(150) < 4, np.arange(150) > 146], [0, 1], -1)
SHORT = {"draws": 6, "tune": 6, "chains": 1, "max_treedepth": 2, "random_seed": 0, "quiet": True}
SCALE = [[1.0, 0.2], [0.2, 1.5]]
CASES = [
    {"family": "cfust", "prior": "auto"},
    {"family": "cfust", "fixed": {"mu": {0: [0, 0]}, "weights": {0: 0.4}, "nu": {1: 9}}},
    {
        "family": "restricted",
        "prior": "auto",
        "fixed": {"scale": {1: SCALE}, "delta": {0: [3, -2]}},
    },
    {"family": "restricted", "prior": "auto", "scale_type": "tied", "nu": "tied"},
    {"family": "unrestricted", "prior": "auto", "scale_type": "diag", "fixed": {"delta": {1: 0}}},
    {"family": "symmetric", "scale_type": "spherical", "fixed": {"scale": {0: 4 * np.eye(2)}}},
    {"family": "symmetric", "n_components": 3, "nu": 5, "fixed": {"weights": {2: 0.1}}},
]


@pytest.fixture(scope="module")
def holey(frame):
    return frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)


def fitted(X, labels=LABELS, **options):
    options = {"prior": st.MixturePrior(), "n_init": 1, "random_state": 0} | LIMITS | options
    return st.SkewTMixture(**options).fit(X, labels=labels)


def point_at(model, start):
    return make_initial_point_fn(model=model, overrides=start, jitter_rvs=set())(0)


@pytest.mark.parametrize("options", CASES, ids=str)
def test_the_model_has_the_objective_and_the_mode_of_em(holey, options):
    fit = fitted(holey, **options)
    model = st.bayes.model_from_fit(fit, holey, labels=LABELS)
    outputs = [model.logp(jacobian=False), model.datalogp, model.dlogp(jacobian=False)]
    outputs += model.replace_rvs_by_values([model[name] for name in PARAMETERS])
    point = point_at(model, st.bayes.starting_values(fit, model))
    logp, likelihood, gradient, *values = model.compile_fn(outputs, inputs=model.value_vars)(point)
    assert logp == pytest.approx(fit.history_[-1], abs=1e-7)
    assert likelihood == pytest.approx(fit.log_likelihood_, abs=1e-7)
    assert np.abs(gradient).max() < 0.02
    for name, value in zip(PARAMETERS, values, strict=True):
        np.testing.assert_allclose(value, getattr(fit, f"{name}_"), rtol=1e-9, strict=True)


def test_likelihood_and_score_match_quadrature_and_em_on_rows_with_every_kind_of_cell():
    limits = Limits(np.array([-1.0, -np.inf, -np.inf]), np.array([np.inf, 1.0, np.inf]))
    X, labels = partial_rows.holey_rows(60, p=3), np.resize([-1, -1, 0, 1, -1], 60)
    X[0] = [-2.0, np.nan, 0.3]
    X, at = X[~np.isnan(X).all(axis=1)], partial_rows.mixture(1, p=3)
    labels = labels[: len(X)]
    model = st.mixture_model(
        X, 2, "restricted", lower=limits.lower, upper=limits.upper, labels=labels
    )
    model = remove_value_transforms(model)
    (rows,), inputs = (
        model.logp(model["y"], sum=False),
        [model.rvs_to_values[model[n]] for n in PARAMETERS],
    )
    function = pytensor.function(inputs, [rows, *pytensor.grad(rows.sum(), inputs)])
    found, *score = function(*vars(at).values())

    for row, label, value in list(zip(X, labels, found, strict=True))[:12]:
        joint = partial_rows.integrate_mixture(at, row, limits, n=40)[0]
        assert value == pytest.approx(np.log(joint.sum() if label < 0 else joint[label]), abs=1e-7)
    sums = partial_rows.standardised(X, limits, labels=labels).sums(at, EStep())
    assert found.sum() == pytest.approx(sums.log_likelihood, abs=1e-9)
    expected = (
        sums.counts / at.weights,
        sums.d_mu,
        sums.d_scale,
        sums.d_delta,
        sums.d_nu.sum(axis=1),
    )
    for ours, ems in zip(score, expected, strict=True):
        np.testing.assert_allclose(ours, ems, atol=1e-9)
    step = partial_rows.mixture(1, nu=(1.0, -2.0), p=3, seed=5)
    up, down = (
        function(*(x + h * u for x, u in zip(vars(at).values(), vars(step).values(), strict=True)))[
            0
        ]
        for h in (1e-6, -1e-6)
    )
    slope = sum(np.vdot(g, u) for g, u in zip(score, vars(step).values(), strict=True))
    assert slope == pytest.approx((up - down).sum() / 2e-6, rel=1e-6)


@pytest.mark.parametrize("options", [{"prior": "auto"}, {"family": "restricted"}], ids=str)
def test_the_samplers_model_has_the_same_posterior(holey, options):
    fit = fitted(holey, **options)
    quick, start = Posterior.near(fit, holey, LABELS, None, "exact").model()
    plain = remove_value_transforms(st.bayes.model_from_fit(fit, holey, labels=LABELS))
    outputs = [quick.logp(), *quick.replace_rvs_by_values([quick[name] for name in PARAMETERS])]
    function, plain_logp = quick.compile_fn(outputs, inputs=quick.value_vars), plain.compile_logp()
    mode, rng, gaps = point_at(quick, start), np.random.default_rng(0), []
    ends = np.cumsum([value.size for value in mode.values()])

    def evaluate(x):
        parts = zip(mode.items(), np.split(x, ends[:-1]), strict=True)
        logp, *values = function({name: v + part.reshape(v.shape) for (name, v), part in parts})
        weights, mu, scale, delta, nu = values
        entries = [weights[:1], mu, scale[:, *np.tril_indices(2)], delta, nu]
        return logp, values, np.concatenate([entry.ravel() for entry in entries])

    for x in rng.normal(0, 0.1, (3, ends[-1])):
        logp, values, _ = evaluate(x)
        columns = [evaluate(x + h)[2] - evaluate(x - h)[2] for h in 1e-5 * np.eye(len(x))]
        log_jacobian = np.linalg.slogdet(np.array(columns)).logabsdet
        gaps.append(logp - log_jacobian - plain_logp(dict(zip(PARAMETERS, values, strict=True))))
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("options", [*CASES, {"n_components": 1, "nu": np.inf}], ids=str)
def test_the_compiled_posterior_is_that_of_em_with_its_jacobian(holey, options):
    labels = LABELS if options.get("n_components") != 1 else None
    fit = fitted(holey, labels, **options)
    target = Posterior.near(fit, holey, labels, None, "exact")
    posterior, unknowns = target.compiled(), target.specification.unknowns
    structure, rows = unknowns.structure, target.specification.rows
    prior = Blocks(Problem(structure, unknowns.prior))
    start = posterior.parameters(np.zeros(posterior.size))
    for name in PARAMETERS:
        np.testing.assert_allclose(getattr(start, name), getattr(unknowns.start, name), atol=1e-9)

    def free_entries(positions):
        at, entries = posterior.parameters(positions), np.empty(positions.shape)
        for name, numbers in structure.numbering.items():
            values = getattr(at, name)[..., : numbers.shape[-1]]
            entries[:, numbers[numbers >= 0]] = values[:, numbers >= 0]
        return entries

    steps, gaps = 1e-5 * np.eye(posterior.size), []
    for x in np.random.default_rng(0).normal(0, 0.2, (3, posterior.size)):
        value, gradient = posterior.log_density(x)
        slopes = (posterior.log_density(x + steps)[0] - posterior.log_density(x - steps)[0]) / 2e-5
        np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-2)
        log_jacobian = np.linalg.slogdet(free_entries(x + steps) - free_entries(x - steps))[1]
        at = posterior.parameters(x)
        at = replace(at, delta=at.delta[..., : structure.q])
        cells = density.classify(rows.values, rows.limits)
        joint = density.log_joint(*cells, density.Components.of(*astuple(at)), labels=rows.labels)
        gaps.append(
            value - log_jacobian - prior.add_log_prior(at, {}) - np.logaddexp.reduce(joint).sum()
        )
    assert np.ptp(gaps) < 1e-3


def test_sampling_follows_the_fits_limits_labels_and_fixed_values(holey):
    names = np.array(["low", "high", None])[LABELS]  # sorted, "high" is component 0
    fit = fitted(holey, names, family="restricted", fixed={"mu": {1: [0, 0]}, "nu": {0: 9}})
    idata = st.sample_posterior(fit, holey, labels=names, **SHORT)
    assert set(idata.posterior.data_vars) == {*PARAMETERS, "mean", "mu_free", "nu_free"}
    np.testing.assert_array_equal(idata.posterior["mu_free"], idata.posterior["mu"][:, :, :1])
    assert (idata.posterior["mu"][0, :, 1] == 0).all()
    assert (idata.posterior["nu"][0, :, 0] == 9).all()
    assert len(np.unique(idata.posterior["nu"])) > 2

    draw = {name: idata.posterior[name][0, -1].to_numpy() for name in PARAMETERS}
    at, limits = partial_rows.Parameters(**draw), Limits(fit.lower_, fit.upper_)
    rows = np.intersect1d(np.r_[0:8, 143:150], idata.observed_data["obs"])  # not the empty ones
    joint = np.array(
        [
            partial_rows.integrate_mixture(at, row, limits, n=300)[0]
            for row in holey.to_numpy()[rows]
        ]
    )
    one = idata.isel(draw=[-1])
    shares = st.bayes.membership(one, holey.iloc[rows])
    np.testing.assert_allclose(shares, joint / joint.sum(axis=1, keepdims=True), atol=1e-6)
    joint *= (LABELS[rows, None] < 0) | (LABELS[rows, None] == [1, 0])
    stored = one.log_likelihood["y"].sel(obs=rows)[0, 0]
    np.testing.assert_allclose(stored, np.log(joint.sum(axis=1)), atol=1e-6)
    assert st.bayes.membership(one, holey[-1:], labels=["low"]).values.tolist() == [[0, 1]]

    model = st.bayes.model_from_fit(fit, holey, labels=names)
    with pytest.warns(UserWarning, match="ignore a row's other cells"):
        y = pm.sample_posterior_predictive(idata, model, random_seed=0).posterior_predictive["y"]
    assert (y[..., 0].min(), y[..., 1].max()) == (0.5, 22)
    assert (y.sel(obs=slice(0, 3)).median("draw") < 10).all()
    assert (y.sel(obs=slice(147, 149)).median("draw") > 10).all()

    with pytest.warns(UserWarning, match="Pass labels="):
        st.bayes.model_from_fit(fit, holey)
    with pytest.raises(ValueError, match="labels holds 'middle'"):
        st.sample_posterior(fit, holey, labels=["middle"] * 150)


def test_prior_draws_of_the_adaptive_prior_have_its_correlations(frame):
    X = frame @ [[1.0, 1.0], [0.0, 0.3]]
    fit = st.SkewTMixture(2, family="restricted", prior="auto", random_state=0).fit(X)
    model = st.mixture_model(X, 2, "restricted", "auto")
    delta, scale = pm.draw([model["delta"], model["scale"]], 1500, random_seed=0)
    for k, covariance in enumerate(fit.prior_.delta_covariance):
        np.testing.assert_allclose(np.cov(delta[:, k, :, 0].T), covariance, rtol=0.15)
    precision = fit.prior_.scale_dof * np.linalg.inv(fit.prior_.psi_matrices)
    np.testing.assert_allclose(np.linalg.inv(scale).mean(axis=0), precision, rtol=0.1)
    start = point_at(model, {"weights": fit.weights_})  # the others start at the fit by themselves
    assert model.compile_logp(jacobian=False)(start) == pytest.approx(fit.history_[-1])


def test_a_model_with_labels_starts_each_component_at_its_own_rows(frame):
    for labels in (LABELS, np.where(LABELS == 1, 0, -1)):
        model = st.mixture_model(frame, labels=labels)
        (mu,) = model.replace_rvs_by_values([model["mu"]])
        mu = model.compile_fn(mu, inputs=model.value_vars, on_unused_input="ignore")(
            model.initial_point()
        )
        assert np.argmax(mu[:, 0]) == labels[-1]
        assert np.ptp(mu[:, 0]) > 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 3, "upper": 2}, "lower must be below upper"),
        ({"lower": pd.Series({"middle": 0})}, "lower names 'middle'"),
        ({"labels": [0, 1]}, r"labels has shape \(2,\)"),
        ({"labels": np.full(150, 2)}, "not a component's number"),
        ({"fixed": {"mu": {2: [0, 0]}}}, "names component 2"),
        ({"lower": 0, "batch_size": 8}, "batch_size needs complete rows, with no limits"),
    ],
)
def test_contradictions_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        st.mixture_model(frame, **options)
