"""Other libraries' signal handlers, Numba's off switch and internals, and a damaged cache."""

import ctypes
import importlib.util
import signal

import children
import numpy as np
import pytest
from numba.core import codegen

from pymc_skewt.compilation.jit import compiled, entry_point


@pytest.fixture
def fresh_kernel(tmp_path):
    """Return a maker of one small kernel, which each time has only its disk cache to go on."""
    path = tmp_path / "kernel.py"
    path.write_text("def triple(x):\n    return 3 * x\n")

    def make():
        specification = importlib.util.spec_from_file_location("kernel", path)
        module = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        module.__name__ = module.triple.__module__ = __name__  # a module that Numba can import
        return entry_point(module.triple)

    return make


@pytest.mark.parametrize("step", ["_optimize_final_module", "_finalize_final_module"])
def test_a_helper_is_optimised_and_assembled_only_within_its_caller(step, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    numbas_own = getattr(codegen.JITCodeLibrary, step)
    libraries = []

    def recorded(library):
        libraries.append(library.name)
        numbas_own(library)

    @compiled
    def helper(x):
        return 2 * x

    def caller(x):
        return helper(x) + 1

    monkeypatch.setattr(codegen.JITCodeLibrary, step, recorded)
    assert entry_point(caller)(3.0) == 7
    assert any("caller" in name for name in libraries)
    assert "helper" not in libraries


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:40], lambda content: bytes(len(content)), flip_a_bit],
    ids=["empty", "cut short", "zeros", "one bit"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(
    suffix, damage, fresh_kernel, tmp_path, monkeypatch
):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    fresh_kernel()(1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        kernel = fresh_kernel()
        assert kernel(2.0) == 6.0
        assert sum(kernel.stats.cache_hits.values()) == hits


def test_an_index_that_points_at_other_code_is_not_believed(fresh_kernel, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    kernel = fresh_kernel()
    assert (kernel(1), kernel(0.5)) == (3, 1.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh_kernel()(0.5) == 1.5


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGUSR1])
def test_a_handler_installed_from_c_survives_compiling(number, fresh_kernel):
    install = ctypes.CDLL(None).signal
    heard = []
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda number: heard.append(("C", number)))
    previous = signal.signal(number, lambda number, _: heard.append(("Python", number)))
    try:
        install(int(number), handler)
        assert fresh_kernel()(np.float32(1)) == 3
        signal.raise_signal(number)
    finally:
        signal.signal(number, previous)
    assert heard == [("C", number)]


def test_with_numba_switched_off_the_import_works_and_each_use_names_the_switch():
    code = """
    import numpy as np
    import pymc as pm
    import pymc_skewt as st

    X = np.random.default_rng(0).normal(size=(50, 2))
    shape = dict(nu=4.0, mu=np.zeros(2), scale=np.eye(2), delta=np.eye(2))
    for call in (
        lambda: st.SkewTMixture(1, n_init=1).fit(X),
        lambda: st.AutoSkewTMixture(progressbar=False).fit(X),
        lambda: st.stats.cfust(**shape).logpdf(X),
        lambda: st.stats.mvt_logcdf(X, np.eye(2), 4.0),
        lambda: st.mvt_logcdf(X, np.eye(2), 4.0).eval(mode="NUMBA"),
        lambda: pm.logp(st.CFUST.dist(**shape), X).eval(mode="NUMBA"),
    ):
        try:
            call()
        except RuntimeError as error:
            print("named" if "NUMBA_DISABLE_JIT" in str(error) else error)
    """
    assert children.run(code, NUMBA_DISABLE_JIT="1").split().count("named") == 6
