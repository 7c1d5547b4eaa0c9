"""Ways in which a correct posterior could reach the user wrong."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_skewt as st
from pymc_skewt import compat
from pymc_skewt.bayes.samplers import chains

pytestmark = pytest.mark.usefixtures("python_back_end")

N_DRAWS = 60
X_VALUES = np.linspace(-1, 1, 150)
NO_EXTRAS = {"log_likelihood": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def fit(frame):
    options = {"family": "restricted", "prior": "auto", "n_init": 1, "random_state": 0}
    return st.SkewTMixture(2, **options).fit(frame)


def alike_components(fit, rng):
    """Return draws of a fit's variables in which nothing tells the components apart."""
    size = 2, N_DRAWS, 2
    return {
        "weights": rng.dirichlet([50, 50], size[:2]),
        "mu": fit.mu_.mean(axis=0) + rng.normal(size=(*size, 2)),
        "scale": rng.gamma(50, 0.02, (*size, 1, 1)) * np.eye(2),
        "delta": rng.normal(size=(*size, 2, 1)),
        "nu": 1 + rng.gamma(5, size=size),
    }


def result_of(draws, fit, frame, model, monkeypatch):
    """Return what `sample_posterior` makes of a sampler's draws."""
    posterior = xr.Dataset(coords={"chain": [0, 1], "draw": range(N_DRAWS)})
    for name, value in draws.items():
        unnamed = [f"{name}_{axis}" for axis in range(value.ndim - 2)]
        posterior[name] = ("chain", "draw", *model.named_vars_to_dims.get(name, unnamed)), value
    posterior = posterior.assign_coords({dim: range(n) for dim, n in posterior.sizes.items()})
    trace = compat.make_trace(posterior=posterior, sample_stats=xr.Dataset())
    monkeypatch.setattr(chains, "sample_graph", lambda *_: chains.Chains(trace, False))
    return st.sample_posterior(fit, frame, model=model, **NO_EXTRAS)


def lines(prior, frame, slope):
    mu = prior["mu"] + X_VALUES[:, None, None] * slope[:, None]
    st.CFUSTMixture("y", **prior | {"mu": mu}, observed=frame)


def lines_in_pymcs_mixture(prior, frame, slope):
    mu = prior["mu"] + X_VALUES[:, None, None] * slope[:, None]
    parts = st.CFUST.dist(nu=prior["nu"], mu=mu, scale=prior["scale"], delta=prior["delta"])
    pm.Mixture("y", prior["w"], parts, observed=frame.to_numpy())


def weights_by_row(prior, frame, slope):
    w = pt.special.softmax(pt.log(prior["w"]) + X_VALUES[:, None] * slope, axis=-1)
    st.CFUSTMixture("y", **prior | {"w": w}, observed=frame)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("switches", [False, True])
@pytest.mark.parametrize(
    ("likelihood", "dims"),
    [(lines, "component"), (weights_by_row, None), (lines_in_pymcs_mixture, None)],
)
def test_a_users_variable_that_alone_tells_components_apart_decides_their_order(
    fit, frame, likelihood, dims, switches, monkeypatch
):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        prior = st.bayes.component_priors(fit)
        likelihood(prior, frame, pm.Normal("slope", 0, 3, dims=dims, shape=2))
    draws = alike_components(fit, rng) | {"slope": rng.normal([2, -2], 0.05, (2, N_DRAWS, 2))}
    expected = draws["mu"].copy()
    if switches:
        for value in draws.values():
            value[1, 20:] = value[1, 20:, ::-1].copy()
    posterior = result_of(draws, fit, frame, model, monkeypatch).posterior
    first = int(posterior["slope"][0, 0].to_numpy().argmax())
    assert (posterior["slope"][..., first] > 1).all()
    np.testing.assert_array_equal(posterior["mu"][:, :, first], expected[:, :, 0])


@pytest.mark.filterwarnings("error::UserWarning")
def test_separate_variables_that_never_switch_are_not_said_to(fit, frame, monkeypatch):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        prior = st.bayes.component_priors(fit)
        lines(prior, frame, pt.stack([pm.Normal("up"), pm.Normal("down")]))
    draws = alike_components(fit, rng)
    draws["mu"] += 0.3 * np.sign(fit.mu_ - fit.mu_.mean(axis=0))  # on average in the fit's order
    draws["weights"] = rng.dirichlet(10 * fit.weights_, (2, N_DRAWS))
    draws |= {"up": rng.normal(2, 0.05, (2, N_DRAWS)), "down": rng.normal(-2, 0.05, (2, N_DRAWS))}
    posterior = result_of(draws, fit, frame, model, monkeypatch).posterior
    np.testing.assert_array_equal(posterior["mu"], draws["mu"])


def test_relabel_uses_variables_that_its_reference_lacks():
    rng = np.random.default_rng(0)
    dims = "chain", "draw", "component"
    slope = rng.normal([2, 0, -2], 0.05, (1, 200, 3))
    noise = rng.normal(size=(1, 200, 3, 1))
    posterior = xr.Dataset({"slope": (dims, slope), "mu": ((*dims, "feature"), noise)})
    result = st.bayes.relabel(compat.make_trace(posterior=posterior), {"mu": [[-1], [0], [1]]})
    assert result.posterior["slope"].std("draw").max() < 0.1


def assert_summary_is_true(idata):
    summary = az.summary(idata, kind="stats", round_to=8)
    for name, variable in compat.get_group(idata, "posterior").items():
        means = variable.mean(("chain", "draw"))
        for index in np.ndindex(means.shape):
            entry = means[index]
            label = ", ".join(str(entry[dim].item()) for dim in means.dims)
            printed = summary.loc[f"{name}[{label}]" if label else name, "mean"]
            assert float(printed) == pytest.approx(entry.item(), rel=1e-6, abs=1e-7), name


@pytest.mark.filterwarnings("ignore:The posterior is too far")
def test_arviz_prints_each_entry_of_an_automatic_fit_under_its_name(frame, caplog):
    auto = st.AutoSkewTMixture(2, random_state=0, progressbar=False).fit(frame)
    short = {"draws": 20, "tune": 20, "chains": 2, "quiet": True}
    assert_summary_is_true(st.sample_posterior(auto, frame, **short))
    assert_summary_is_true(st.bayes.laplace(auto, frame, draws=25))
    names = ["mu", "cluster_mean", "cluster_weights"]
    assert_summary_is_true(st.sample_posterior(auto, frame, var_names=names, **short))
    assert "wrong names" not in caplog.text
    st.sample_posterior(
        auto, frame, var_names=names[:2], **short | {"quiet": False}
    )  # no order serves these
    assert ("['cluster_mean'] under the wrong names" in caplog.text) == compat.PYMC_6


def test_arviz_prints_each_entry_of_a_users_variable_under_its_name(fit, frame, monkeypatch):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"site": range(3)}) as model:
        prior = st.bayes.component_priors(fit)
        shares = pm.Dirichlet("shares", np.ones(2), dims=("site", "component"))
        st.CFUSTMixture("y", **prior | {"w": shares[np.arange(150) % 3]}, observed=frame)
    draws = alike_components(fit, rng) | {"shares": rng.dirichlet([2, 9], (2, N_DRAWS, 3))}
    assert_summary_is_true(result_of(draws, fit, frame, model, monkeypatch))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_a_longer_run_reports_every_divergence(monkeypatch):
    # Whether these chains mix slowly or lie apart is a matter of chance.
    monkeypatch.setattr("pymc_skewt.bayes.sampling.mixes_slowly", lambda idata: True)
    Y = np.random.default_rng(5).gamma(2, size=(30, 1))
    fit = st.SkewTMixture(2, family="restricted", prior="auto", n_init=1, random_state=0).fit(Y)
    options = {"cores": 1, "chains": 2, "random_seed": 0, "quiet": True, "target_accept": 0.6}
    stats = st.sample_posterior(fit, Y, log_likelihood=False, **options).sample_stats
    assert stats.sizes["draw"] == 5000
    assert stats["diverging"].sum() == stats["divergences"][:, -1].sum() > 0


def test_set_data_refuses_other_columns_and_gaps(frame):
    model = st.mixture_model(frame, family="symmetric")
    coords = {"obs": range(5)}
    with pytest.raises(ValueError, match="same order"):
        pm.set_data({"X": frame[:5].iloc[:, ::-1]}, model=model, coords=coords)
    with pytest.raises(ValueError, match="unseen at fit time"):
        model.set_data("X", frame[:5].add_prefix("new_"), coords=coords)
    with pytest.raises(ValueError, match="only complete rows"):
        model.set_data("X", frame[:5].assign(left=np.nan).to_numpy(), coords=coords)
    np.testing.assert_array_equal(model["X"].get_value(), frame)
    model.set_data("X", frame[:5], coords=coords)
    np.testing.assert_array_equal(model["X"].get_value(), frame[:5])


def test_a_minibatch_model_is_not_sampled(fit, frame):
    model = st.bayes.model_from_fit(fit, frame, batch_size=16)
    with pytest.raises(ValueError, match="observes a minibatch"):
        st.sample_posterior(fit, frame, model=model, draws=1, tune=0, chains=1)
