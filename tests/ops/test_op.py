"""`mvt_logcdf` as a PyTensor Op. Most tests use the Python back end, which compiles nothing."""

import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import children
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.gradient import verify_grad
from pytensor.graph import vectorize_graph
from scipy import stats

import pymc_skewt as st
from pymc_skewt import tcdf
from pymc_skewt.ops import MvtLogCDF

PYTHON = "FAST_COMPILE"
REWRITTEN = Mode(linker="py", optimizer="fast_run")
BACK_ENDS = {"python": PYTHON, "c": Mode("cvm", "fast_run"), "numba": "NUMBA", "jax": "JAX"}
CASES = json.loads((Path(__file__).parents[1] / "data" / "tcdf.json").read_text())


@pytest.fixture(autouse=True)
def no_c_compiler(request):
    """Even the Python back end would fold constants with it."""
    with pytensor.config.change_flags(**({} if request.node.name.endswith("[c]") else {"cxx": ""})):
        yield


def arguments(x_batch, scale_batch, nu_batch, q=2):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(*scale_batch, q, q + 2))
    scale = root @ np.swapaxes(root, -1, -2)
    return rng.normal(size=(*x_batch, q)), scale, rng.uniform(2, 9, size=nu_batch)


def symbols(values, static=True):
    return [
        pt.tensor(shape=[n if static or n == 1 else None for n in np.shape(value)])
        for value in values
    ]


def value_and_gradient(inputs):
    value = st.mvt_logcdf(*inputs)
    return [value, *pt.grad(value.sum(), inputs)]


def kernel_ops(function):
    return [n.op for n in function.maker.fgraph.apply_nodes if isinstance(n.op, MvtLogCDF)]


def test_values_match_the_reference_table():
    inputs = [pt.vector(), pt.matrix(), pt.scalar()]
    function = pytensor.function(inputs, st.mvt_logcdf(*inputs), mode=PYTHON)
    for case in CASES:
        q = len(case["x"])
        value = function(np.array(case["x"], dtype=float), case["scale"], float(case["nu"]))
        tolerance = 1e-8 if q <= 3 else 5e-3 if q <= 5 else 2e-2
        assert value == pytest.approx(case["logcdf"], abs=tolerance), case


@pytest.mark.parametrize("static", [True, False])
@pytest.mark.parametrize(
    "batches",
    [
        ((), (), ()),
        ((5,), (), ()),
        ((), (3,), ()),
        ((), (), (3,)),
        ((5, 3), (3,), (3,)),
        ((5, 1), (3,), ()),
        ((4, 5, 3), (4, 1, 1), (3,)),
        ((1, 3), (2, 1, 1), (4, 1)),
        ((0,), (), ()),
    ],
)
def test_batch_dimensions_broadcast(batches, static):
    x, scale, nu = values = arguments(*batches)
    shape = np.broadcast_shapes(*batches)
    x, scale = np.broadcast_to(x, (*shape, 2)), np.broadcast_to(scale, (*shape, 2, 2))
    nu = np.broadcast_to(nu, shape)
    one_by_one = [tcdf.logcdf(x[i], scale[i], nu[i]).value for i in np.ndindex(shape)]
    inputs = symbols(values, static)
    result = st.mvt_logcdf(*inputs)
    if static:
        assert result.type.shape == shape
    computed = pytensor.function(inputs, result, mode=PYTHON)(*values)
    np.testing.assert_allclose(computed, np.reshape(one_by_one, shape), rtol=1e-9, strict=True)


@pytest.mark.parametrize("method", ["exact", "sequential"])
@pytest.mark.parametrize("q", [1, 2, 3])
def test_gradient_matches_differences(q, method):
    verify_grad(
        lambda *inputs: st.mvt_logcdf(*inputs, method=method),
        arguments((3, 1), (2,), (), q),
        rng=np.random.default_rng(1),
        eps=1e-7,
        rel_tol=1e-5,
        abs_tol=1e-6,
        mode=PYTHON,
        no_debug_ref=False,
    )


def test_far_limits_have_a_finite_value_and_gradient():
    values = np.full(3, -1e4), 0.5 + 0.5 * np.eye(3), np.array(4.5)
    inputs = symbols(values)
    results = pytensor.function(inputs, value_and_gradient(inputs), mode=PYTHON)(*values)
    assert all(np.isfinite(result).all() for result in results)
    # Far out, T is proportional to |x|^-nu.
    assert results[1] @ values[0] == pytest.approx(-4.5, rel=1e-5)


def test_value_and_gradient_share_one_kernel_call():
    inputs = symbols(arguments((5, 3), (3,), (3,)))
    both = pytensor.function(inputs, value_and_gradient(inputs), mode=REWRITTEN)
    value = pytensor.function(inputs, st.mvt_logcdf(*inputs), mode=REWRITTEN)
    shape = pytensor.function(inputs, st.mvt_logcdf(*inputs).shape, mode=REWRITTEN)
    assert [op.derivatives for op in kernel_ops(both)] == [True]
    assert [op.derivatives for op in kernel_ops(value)] == [False]
    assert kernel_ops(shape) == []


def test_shapes_are_inferred_without_the_kernel():
    values = arguments((3, 5), (3,), (3,))
    inputs = symbols(values, static=False)
    shapes = [output.shape for output in MvtLogCDF()(*inputs)]
    function = pytensor.function(inputs, shapes, mode=REWRITTEN)
    assert kernel_ops(function) == []
    assert [tuple(s) for s in function(*values)] == [(3, 5), (3, 5, 2), (3, 5, 2, 2), (3, 5)]


@pytest.mark.slow
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_each_back_end_runs_the_kernel(back_end):
    x, scale, nu = values = arguments((5, 3), (3,), (3,))
    expected = tcdf.logcdf(*values, derivatives=True)
    inputs = symbols(values)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        both = pytensor.function(inputs, value_and_gradient(inputs), mode=BACK_ENDS[back_end])
        alone = pytensor.function(inputs, st.mvt_logcdf(*inputs), mode=BACK_ENDS[back_end])
        x = np.asfortranarray(x)
        x.flags.writeable = False
        value, d_x, d_scale, d_nu = both(x, scale, nu)
    np.testing.assert_allclose(alone(*values), expected.value, rtol=1e-10)
    np.testing.assert_allclose(value, expected.value, rtol=1e-10)
    np.testing.assert_allclose(d_x, expected.d_x, rtol=1e-10)
    np.testing.assert_allclose(d_scale, expected.d_scale.sum(axis=0), rtol=1e-10)
    np.testing.assert_allclose(d_nu, expected.d_nu.sum(axis=0), rtol=1e-10)


@pytest.mark.slow
def test_a_numba_function_loads_in_a_fresh_process_that_never_imports_jax():
    values = arguments((5, 3), (3,), (3,))
    inputs = symbols(values)
    function = pytensor.function(inputs, st.mvt_logcdf(*inputs), mode="NUMBA")
    script = (
        "import pickle, sys; function, values = pickle.load(sys.stdin.buffer);"
        "print(function(*values).sum(), 'jax' in sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-W", "error:Numba will use object mode", "-c", script],
        input=pickle.dumps((function, values)),
        capture_output=True,
        check=True,
    ).stdout.split()
    assert float(output[0]) == pytest.approx(tcdf.logcdf(*values).value.sum())
    assert output[1] == b"False"


@pytest.mark.slow
def test_a_jax_function_and_a_jax_nuts_step_load_in_a_fresh_process(tmp_path):
    x, scale, nu = arguments((5,), (), ())
    with pm.Model() as model:
        st.RestrictedMST("z", nu=nu, scale=scale, delta=[0.0, 0.0])
        step = pm.NUTS(compile_kwargs={"mode": "JAX"})
    function = pytensor.function(model.value_vars, model.logp(), mode="JAX")
    (tmp_path / "step").write_bytes(cloudpickle.dumps((step, function, x[0])))
    output = children.run(f"""
        import pathlib, pickle
        step, function, z = pickle.loads(pathlib.Path({str(tmp_path / "step")!r}).read_bytes())
        print(function(z), (step.step({{"z": z}})[0]["z"]).size)
    """).split()
    assert float(output[-2]) == pytest.approx(stats.multivariate_t(None, scale, +nu).logpdf(x[0]))
    assert output[-1] == "2"


def test_jax_differentiates_and_maps_the_op():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    x, scale, nu = arguments((4, 5), (), ())
    inputs = symbols((x[0], scale, nu))
    function = get_jaxified_graph(inputs, [st.mvt_logcdf(*inputs).sum()])
    gradient = jax.grad(lambda *values: function(*values)[0], argnums=(0, 1, 2))
    d_x, d_scale, d_nu = jax.jit(jax.vmap(gradient, (0, None, None)))(x, scale, nu)
    expected = tcdf.logcdf(x, scale, nu, derivatives=True)
    np.testing.assert_allclose(d_x, expected.d_x, rtol=1e-10)
    np.testing.assert_allclose(d_scale, expected.d_scale.sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(d_nu, expected.d_nu.sum(axis=1), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("back_end", ["python", "numba"])
def test_a_vectorised_graph_has_the_same_value_and_gradient(back_end):
    x, scale, nu = arguments((4, 5), (), (4,))
    core = [pt.tensor(shape=(5, 2)), pt.scalar()]
    batched = [pt.tensor(shape=(4, 5, 2)), pt.tensor(shape=(4,))]
    graph = st.mvt_logcdf(core[0], scale, core[1])
    value = vectorize_graph(graph, dict(zip(core, batched, strict=True)))
    outputs = [value, pt.grad(value.sum(), batched[1])]
    results = pytensor.function(batched, outputs, mode=BACK_ENDS[back_end])(x, nu)
    expected = tcdf.logcdf(x, scale, nu[:, None], derivatives=True)
    np.testing.assert_allclose(results[0], expected.value, rtol=1e-10)
    np.testing.assert_allclose(results[1], expected.d_nu.sum(axis=1), rtol=1e-10)


def test_a_computed_scale_that_is_not_symmetric_gives_nan():
    scale = pt.tensor(shape=(2, 2, 2))
    value = st.mvt_logcdf([0.0, 0.0], scale, 4.0)
    both = np.array([[[1.0, 0.5], [0.5, 1.0]], [[1.0, 0.0], [0.5, 1.0]]])
    np.testing.assert_allclose(value.eval({scale: both}, mode=PYTHON), [np.log(1 / 3), np.nan])


def test_float32_and_integer_inputs():
    x = pt.fvector()
    value = st.mvt_logcdf(x, np.eye(1, dtype="float32"), 3)
    assert value.dtype == pt.grad(value, x).dtype == "float32"
    assert value.eval({x: np.float32([1])}, mode=PYTHON) == pytest.approx(stats.t.logcdf(1, 3))
    whole = st.mvt_logcdf([1], [[1]], 3).eval(mode=PYTHON)
    assert whole == pytest.approx(stats.t.logcdf(1, 3), rel=1e-10)


def test_more_points_are_more_accurate():
    # With correlations of 1/2, an orthant has probability 1 / (q + 1).
    errors = [
        st.mvt_logcdf(np.zeros(8), 1 + np.eye(8), 5.0, n_points=n).eval(mode=PYTHON) + np.log(9)
        for n in (256, 65536)
    ]
    assert abs(errors[1]) < min(abs(errors[0]) / 5, 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": 1.0}, r"x must have shape \(\.\.\., q\)"),
        ({"x": np.zeros(3)}, r"x has shape \(3,\), scale has shape \(2, 2\)"),
        ({"scale": np.ones((2, 3))}, "scale must be square"),
        ({"scale": [[1.0, 0.0], [0.5, 1.0]]}, "scale must be symmetric"),
        ({"x": np.zeros((3, 2)), "nu": np.ones(4)}, "do not broadcast"),
        ({"x": np.zeros(33), "scale": np.eye(33)}, "limit of 32.*restricted"),
        ({"x": np.zeros(0), "scale": np.eye(0)}, "at least one"),
        ({"method": "fast"}, "method must be one of"),
        ({"n_points": -1}, "n_points must be"),
    ],
)
def test_bad_arguments_are_refused_when_the_graph_is_built(changes, message):
    with pytest.raises(ValueError, match=message):
        st.mvt_logcdf(**({"x": np.zeros(2), "scale": np.eye(2), "nu": 4.0} | changes))


@pytest.mark.parametrize("back_end", ["python", "numba"])
def test_bad_shapes_are_refused_at_run_time(back_end):
    inputs = [pt.vector(), pt.matrix()]
    function = pytensor.function(inputs, st.mvt_logcdf(*inputs, 4.0), mode=BACK_ENDS[back_end])
    with pytest.raises(ValueError, match=r"scale of shape \(\.\.\., q, q\)"):
        function(np.zeros(3), np.eye(2))
    with pytest.raises(ValueError, match="limit of 32"):
        function(np.zeros(33), np.eye(33))
