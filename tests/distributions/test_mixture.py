"""`CFUSTMixture`: its density against quadrature, its derivatives, its draws and its manners."""

import numpy as np
import pandas as pd
import partial_rows
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import pymc_skewt as st
from pymc_skewt.density import Limits

N_ROWS = 12
AT = partial_rows.mixture(1, p=3)
SHARED = {"w": AT.weights, "nu": AT.nu, "mu": AT.mu, "scale": AT.scale, "delta": AT.delta}


def by_row(names, seed=0):
    """Return the arguments, of which those named differ by row."""
    rng = np.random.default_rng(seed)
    varying = {
        "w": rng.dirichlet([2, 2], N_ROWS),
        "mu": AT.mu + rng.normal(size=(N_ROWS, 2, 3)),
    }
    return SHARED | {name: varying[name] for name in names}


@pytest.fixture(scope="module")
def known():
    """Rows with gaps, a limit for each row and some labels."""
    rng = np.random.default_rng(2)
    rows = partial_rows.holey_rows(N_ROWS, p=3)
    rows[1] = np.nan
    lower = np.full(rows.shape, -np.inf)
    upper = np.full(rows.shape, np.inf)
    lower[:, 0] = rng.uniform(-1, 1, N_ROWS)
    upper[::2, 1] = rng.uniform(-1, 1, N_ROWS // 2)
    return rows, {"lower": lower, "upper": upper, "labels": np.resize([-1, -1, 0, -1, 1], N_ROWS)}


@pytest.mark.parametrize("names", [(), ("w",), ("mu",), ("w", "mu")], ids=str)
def test_logp_is_that_of_quadrature_with_gaps_labels_and_limits_by_row(known, names):
    (rows, knowns), given = known, by_row(names)
    found = pm.logp(st.CFUSTMixture.dist(**given, **knowns), rows).eval()
    weights = np.broadcast_to(given["w"], (N_ROWS, 2))
    mu = np.broadcast_to(given["mu"], (N_ROWS, 2, 3))
    for i, label in enumerate(knowns["labels"]):
        at = partial_rows.Parameters(weights[i], mu[i], AT.scale, AT.delta, AT.nu)
        limits = Limits(knowns["lower"][i], knowns["upper"][i])
        joint = partial_rows.integrate_mixture(at, rows[i], limits, n=70)[0]
        expected = np.log(joint.sum() if label < 0 else joint[label])
        assert found[i] == pytest.approx(expected, abs=1e-6)


def symbolic_cost(known, names):
    """Return inputs, their values, and a sum of the rows' logp with weights of both signs."""
    rows, knowns = known
    given = by_row(names) | {"value": rows, "lower": knowns["lower"]}
    inputs = {name: pt.tensor(name, shape=value.shape) for name, value in given.items()}
    arguments = knowns | {name: inputs[name] for name in given if name != "value"}
    logp = pm.logp(st.CFUSTMixture.dist(**arguments), inputs["value"])
    return list(inputs.values()), given, (logp * np.cos(np.arange(N_ROWS))).sum()


@pytest.mark.parametrize("names", [(), ("w", "mu")], ids=str)
def test_gradients_are_those_of_differences(known, names):
    inputs, given, cost = symbolic_cost(known, names)
    function = pytensor.function(inputs, [cost, *pt.grad(cost, inputs)])
    rng = np.random.default_rng(0)
    for name, gradient in zip(given, function(**given)[1:], strict=True):
        direction = rng.normal(size=gradient.shape)
        if name == "scale":
            direction += direction.mT
        if name == "w":
            direction -= direction.mean(axis=-1, keepdims=True)
        up, down = (
            function(**given | {name: given[name] + step * direction})[0] for step in (1e-6, -1e-6)
        )
        assert np.vdot(gradient, direction) == pytest.approx((up - down) / 2e-6, rel=1e-5), name


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_back_ends_agree(known, mode):
    inputs, given, cost = symbolic_cost(known, ("w", "mu"))
    outputs = [cost, *pt.grad(cost, inputs[:3])]
    expected = pytensor.function(inputs, outputs)(**given)
    found = pytensor.function(inputs, outputs, mode=mode)(**given)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_constant_zero_skewness_gives_a_mixture_of_t_for_values_of_any_shape():
    values = np.random.default_rng(0).normal(size=(2, 5, 3))
    chol = np.linalg.cholesky(AT.scale[0])
    mixture = st.CFUSTMixture.dist(AT.weights, nu=4, mu=AT.mu, chol=chol, delta=0 * AT.delta)
    densities = [stats.multivariate_t(mu, AT.scale[0], df=4).logpdf(values) for mu in AT.mu]
    expected = special.logsumexp(np.stack(densities, axis=-1), b=AT.weights, axis=-1)
    np.testing.assert_allclose(pm.logp(mixture, values).eval(), expected, rtol=1e-10)
    assert pm.logp(mixture, values[0, 0]).eval() == pytest.approx(expected[0, 0])


def test_a_label_may_allow_several_components(known):
    rows, three = known[0], partial_rows.mixture(1, nu=(4.0, 6.0, 9.0), p=3)
    given = {name: getattr(three, name) for name in ("nu", "mu", "scale", "delta")}
    labelled = st.CFUSTMixture.dist(three.weights, **given, labels=1, class_of=[1, 0, 1])
    share = three.weights[[0, 2]].sum()
    two = st.CFUSTMixture.dist(three.weights * [1, 0, 1] / share, **given)
    expected = np.log(share) + pm.logp(two, rows).eval()
    np.testing.assert_allclose(pm.logp(labelled, rows).eval(), expected)
    np.testing.assert_allclose(*(pm.draw(each, 20, random_seed=0) for each in (labelled, two)))


def test_a_component_with_a_tiny_weight_does_not_hide_the_others():
    given = {"nu": np.inf, "mu": [[0, 0], [9, 9]], "scale": np.eye(2), "delta": np.eye(2)[None]}
    far = st.stats.cfust(mu=[9, 9], scale=np.eye(2), delta=np.eye(2), nu=np.inf).logpdf([0, 0])
    found = pm.logp(st.CFUSTMixture.dist([[0, 1], [1e-200, 1]], **given), np.zeros((2, 2))).eval()
    np.testing.assert_allclose(found, far)


def test_draws_follow_each_rows_weights_location_limits_and_label():
    given = {name: SHARED[name] for name in ("nu", "scale", "delta")}
    weights = np.array([[0.2, 0.8], [0.9, 0.1], [0.9, 0.1]])
    mu = AT.mu + np.array([0.0, 3.0, -2.0])[:, None, None]
    upper = np.array([np.inf, 3.5, np.inf])[:, None]
    mixture = st.CFUSTMixture.dist(
        weights, mu=mu, **given, upper=upper, labels=[-1, -1, 1], size=(4000, 3)
    )
    draws = pm.draw(mixture, random_seed=0)
    assert draws[:, 1].max() == 3.5
    weights[2] = [0, 1]
    for i in range(3):
        corner = mu[i].mean(axis=0) + 0.4
        below = [
            st.stats.cfust(mu=mu[i, k], **{n: v[k] for n, v in given.items()}).cdf(corner)
            for k in range(2)
        ]
        corner = np.minimum(corner, np.nextafter(upper[i], 0))
        assert (draws[:, i] <= corner).all(axis=1).mean() == pytest.approx(
            weights[i] @ below, abs=0.025
        )


@pytest.mark.parametrize("container", [np.array, np.ma.masked_invalid, pd.DataFrame, "nullable"])
def test_gaps_make_no_variable_and_predictions_say_that_they_ignore_them(known, container, recwarn):
    rows, _ = known
    data = pd.DataFrame(rows).astype("Float64") if container == "nullable" else container(rows)
    with pm.Model(coords={"obs": range(N_ROWS), "f": list("abc")}) as model:
        mu = pm.Normal("mu", AT.mu)
        st.CFUSTMixture("y", **SHARED | {"mu": mu}, observed=data, dims=("obs", "f"))
        found = model.compile_fn(model.datalogp)({"mu": AT.mu})
        model.dlogp()
        pm.model_to_graphviz(model)
    assert [str(w.message) for w in recwarn if issubclass(w.category, UserWarning)] == []
    assert model.free_RVs == [mu]
    assert found == pytest.approx(pm.logp(st.CFUSTMixture.dist(**SHARED), rows).sum().eval())
    with pytest.warns(UserWarning, match="ignore a row's other cells.*impute"):
        y = pm.sample_prior_predictive(2, model=model, random_seed=0).prior_predictive["y"]
    assert y.dims == ("chain", "draw", "obs", "f")
    assert np.isfinite(y).all()


def test_data_and_limits_can_be_replaced(known):
    rows = np.nan_to_num(known[0])
    with pm.Model() as model:
        data = pm.Data("rows", rows)
        lower = pm.Data("lower", np.full((N_ROWS, 1), -9.0), shape=(None, 1))
        y = st.CFUSTMixture("y", **SHARED, lower=lower, observed=data)
        logp = model.compile_logp(sum=False)
        pm.set_data({"rows": rows[:5], "lower": np.linspace(-1, 1, 5)[:, None]})
    fresh = st.CFUSTMixture.dist(**SHARED, lower=np.linspace(-1, 1, 5)[:, None])
    np.testing.assert_allclose(logp({})[0], pm.logp(fresh, rows[:5]).eval())
    assert pm.draw(y).shape == (5, 3)


def test_a_free_variable_starts_at_the_center_of_its_components():
    with pm.Model() as model:
        st.CFUSTMixture("y", **SHARED, labels=[-1, 1])
    centers = AT.mu + np.sqrt(2 / np.pi) * AT.delta.sum(axis=-1)
    np.testing.assert_allclose(model.initial_point()["y"], [AT.weights @ centers, centers[1]])


def test_invalid_parameters_have_no_density():
    w = pt.vector(shape=(2,))
    logp = pm.logp(st.CFUSTMixture.dist(**SHARED | {"w": w}), np.zeros(3))
    for weights in ([0.5, 0.6], [-0.5, 1.5]):
        with pytest.raises(ParameterValueError, match="sum"):
            logp.eval({w: weights})
    indefinite = st.CFUSTMixture.dist(**SHARED | {"scale": AT.scale - 9 * np.eye(3)})
    assert pm.logp(indefinite, np.zeros(3)).eval() == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": [0.2, 0.2]}, "w must not be negative, and must sum to 1"),
        ({"w": [0.2, 0.2, 0.6]}, r"w has shape \(3,\)"),
        ({"mu": np.zeros((2, 4))}, r"mu has shape \(2, 4\)"),
        ({"delta": np.zeros((2, 3))}, r"delta must have shape \(..., g, p, q\)"),
        ({"nu": np.ones((N_ROWS, 2))}, "Only w, mu, lower and upper may differ by row"),
        ({"chol": np.eye(3)}, "exactly one of scale and chol"),
        ({"lower": [0, 0]}, r"lower has shape \(2,\)"),
        ({"lower": 1, "upper": [2, 2, 1]}, "lower must be below upper"),
        ({"labels": [2] * N_ROWS}, "labels holds 2, which is not a component's number"),
        ({"labels": ["a"] * N_ROWS}, "labels must hold numbers"),
        ({"labels": [0, 1]}, "labels has batch shape"),
        ({"observed": np.zeros((5, 2))}, "must be p = 3"),
        ({"observed": np.full((5, 3), np.inf)}, "observed holds an infinite value"),
    ],
)
def test_mistakes_are_named(change, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        st.CFUSTMixture("y", **SHARED | {"observed": np.zeros((N_ROWS, 3))} | change)


def test_columns_in_another_order_than_the_models_features_are_refused():
    rows = pd.DataFrame(np.zeros((2, 3)), columns=["a", "b", "c"])
    with pm.Model(coords={"feature": ["a", "b", "c"]}):
        st.CFUSTMixture("same", **SHARED, observed=rows)
        st.CFUSTMixture("others", **SHARED, observed=rows.add_prefix("log_"))
        with pytest.raises(ValueError, match=r"in the order \['a', 'b', 'c'\]"):
            st.CFUSTMixture("y", **SHARED, observed=rows[["b", "a", "c"]])


@pytest.mark.parametrize("container", [dict, pd.Series, lambda limits: pd.DataFrame([limits])])
def test_limits_that_name_their_columns_are_read_by_name(container):
    rows = pd.DataFrame(np.zeros((2, 3)), columns=["a", "b", "c"])
    with pm.Model():
        y = st.CFUSTMixture("y", **SHARED, lower=container({"c": 900, "a": 500}), observed=rows)
        with pytest.raises(ValueError, match="upper names 'd'"):
            st.CFUSTMixture("z", **SHARED, upper=container({"d": 1}), observed=rows)
    drawn = pm.draw(y, random_seed=0)
    np.testing.assert_array_equal(drawn[:, [0, 2]], [[500, 900]] * 2)
    assert (drawn[:, 1] < 500).all()


def test_limits_by_name_need_named_columns():
    with pytest.raises(ValueError, match="lower names its columns"):
        st.CFUSTMixture.dist(**SHARED, lower=pd.Series({"c": 0, "b": 1, "a": 2}))


def test_classes_may_have_any_numbers():
    rows = np.ones((2, 3))
    by_class = st.CFUSTMixture.dist(**SHARED, labels=[1, 2], class_of=[1, 2])
    expected = [
        np.log(AT.weights[k])
        + st.stats.cfust(mu=AT.mu[k], scale=AT.scale[k], delta=AT.delta[k], nu=AT.nu[k]).logpdf(row)
        for k, row in enumerate(rows)
    ]
    np.testing.assert_allclose(pm.logp(by_class, rows).eval(), expected)
    unknown = st.CFUSTMixture.dist(**SHARED, labels=-1, class_of=[7, 2])
    np.testing.assert_allclose(pm.logp(unknown, rows[0]).eval(), special.logsumexp(expected))
    with pytest.raises(ValueError, match="labels holds 3, which class_of gives to no component"):
        st.CFUSTMixture.dist(**SHARED, labels=[1, 3], class_of=[1, 2])
