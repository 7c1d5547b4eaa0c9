"""A real Ctrl-C, while a compiled density runs and while chains are sampled."""

import signal

import children
import numba
import numpy as np
import pytest

import pymc_skewt as st
from pymc_skewt.bayes.samplers.interrupts import plain_interrupts

pytestmark = pytest.mark.slow


def test_a_signal_during_numbas_return_is_a_keyboard_interrupt():
    send = numba.types.ExternalFunction("raise", numba.int32(numba.int32))
    number = int(signal.SIGUSR1)

    @numba.njit
    def two_arrays(number):
        send(number)
        return np.zeros(1), np.zeros(1)

    two_arrays(0)  # no signal: Numba's first return loads things, and would lose one
    previous = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), plain_interrupts():
            two_arrays(number)
    finally:
        signal.signal(number, previous)


def test_a_compiled_logp_answers_at_once():
    lines = children.interrupt(
        """
        import numpy as np, pymc as pm, pytensor, pytensor.tensor as pt, pymc_skewt as st
        y, nu = pt.matrix(shape=(None, 3)), pt.scalar()
        logp = pm.logp(st.CFUST.dist(nu=nu, scale=np.eye(3), delta=np.ones((3, 8))), y).sum()
        rows = np.random.default_rng(0).normal(size=(1_000_000, 3))  # minutes of work
        for mode in ("FAST_COMPILE", "NUMBA"):
            function = pytensor.function([y, nu], [logp, pt.grad(logp, nu)], mode=mode)
            before = function(rows[:2], 4.0)
            try:
                print("ready")
                function(rows, 4.0)
            except KeyboardInterrupt:
                print("stopped", function(rows[:2], 4.0) == before)
        """,
        after=1.0,
    )
    assert lines.count("stopped True") == 2


@pytest.mark.slow
def test_sampling_returns_the_draws_so_far_and_says_so():
    lines = children.interrupt(
        """
        import numpy as np, nutpie, pytensor, pymc_skewt as st
        from pymc_skewt.bayes.samplers import interrupts
        X = st.datasets.load_ais()[["Bfat"]]
        options = dict(family="symmetric", nu=5, scale_type="diag", prior=st.MixturePrior())
        fit = st.SkewTMixture(1, n_init=1, random_state=0, **options).fit(X)

        def report(**options):
            idata = st.sample_posterior(fit, X, draws=200_000, tune=20, quiet=True, **options)
            finite = np.isfinite(idata.posterior["mu"]).all().item()
            print("kept", idata.posterior.sizes["draw"], finite)

        def announce(self, trace, draw, record=interrupts.Progress.__call__):
            if draw.draw_idx >= 40 and not hasattr(self, "announced"):
                self.announced = print("ready")
            record(self, trace, draw)

        def sample(*args, sample=nutpie.sample, **options):
            print("ready")
            return sample(*args, **options)

        interrupts.Progress.__call__, nutpie.sample = announce, sample
        pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""
        report(chains=2, cores=1, nuts_sampler="pymc")
        report(chains=2, cores=2)
        report(chains=4, cores=1)
        """,
        after=0.5,
    )
    kept = [line.split()[1:] for line in lines if line.startswith("kept")]
    assert [(0 < int(n) < 200_000, finite) for n, finite in kept] == [(True, "True")] * 3, lines
    assert sum("Sampling was interrupted" in line for line in lines) == 3
    assert any("has no log_likelihood" in line for line in lines)


@pytest.mark.parametrize(
    ("step", "message", "has_likelihood"),
    [
        ("sampling.mixes_slowly", "Sampling was interrupted.*no log_likelihood", False),
        ("posterior.relabel", "without: relabelling.*log_likelihood.*convergence", False),
        ("results.pointwise.log_likelihood", "without: log_likelihood.*convergence", False),
        ("sampling.check_convergence", "without: a check of convergence", True),
    ],
)
def test_ctrl_c_after_sampling_keeps_the_draws(frame, step, message, has_likelihood, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    options = {"family": "symmetric", "nu": 5, "prior": "auto", "n_init": 1, "random_state": 0}
    rows = frame[:20]
    fit = st.SkewTMixture(1, **options).fit(rows)
    monkeypatch.setattr(f"pymc_skewt.bayes.{step}", interrupt)
    draws = {} if step == "sampling.mixes_slowly" else {"draws": 20}
    with pytest.warns(UserWarning, match=message):
        idata = st.sample_posterior(fit, rows, tune=20, chains=1, quiet=True, **draws)
    assert idata.posterior.sizes["draw"] == draws.get("draws", 1000)
    assert np.isfinite(idata.posterior["mu"]).all()
    assert hasattr(idata, "log_likelihood") == has_likelihood
