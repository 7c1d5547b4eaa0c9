"""Real signals, in a new process, during each long call of an estimator."""

import signal

import children
import pytest

# Each call would take far longer than the patience.
CODE = """
    import warnings
    from contextlib import nullcontext
    import numpy as np
    import pymc_skewt as st
    from pymc_skewt.mixture.auto import estimator as auto

    def alarm(*_):
        raise TimeoutError

    def announced(method, rows):
        print("ready")
        return method(rows)

    def announce_the_first_step(show):
        # Before it the automatic fit has nothing to keep, and a busy machine is slow to get there.
        unsaid = iter(["ready\\n"])
        return nullcontext(lambda stage: print(next(unsaid, ""), end=""))

    auto.progress_bar = announce_the_first_step
    signal.signal(signal.SIGALRM, alarm)
    X = np.random.default_rng(0).gamma(2, size=(30_000, 3))
    warnings.simplefilter("ignore")
    small = st.SkewTMixture(n_init=1, max_iter=2).fit(X[:100])
    small.score(X[:9])
    many = np.broadcast_to(X[0], (30_000_000, 3))
    for call in (
        lambda: announced(st.SkewTMixture(8, n_init=500, n_jobs={n_jobs}, random_state=0).fit, X),
        lambda: st.AutoSkewTMixture(40, n_jobs={n_jobs}).fit(X).mixture_,
        lambda: announced(small.set_params(n_jobs={n_jobs}).standard_errors, np.tile(X, (30, 1))),
        lambda: announced(small.score_samples, many),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                print(np.isfinite(call().mu_).all(), "interrupted" in str(caught[-1].message))
            except (KeyboardInterrupt, TimeoutError) as error:
                print(type(error).__name__)
"""


@pytest.mark.parametrize(
    ("number", "n_jobs", "expected"),
    [
        (signal.SIGINT, 1, ["True True"] * 2 + ["KeyboardInterrupt"] * 2),
        (signal.SIGINT, 2, ["True True"] * 2 + ["KeyboardInterrupt"] * 2),
        (signal.SIGALRM, 1, ["TimeoutError"] * 4),
    ],
)
def test_each_call_answers(number, n_jobs, expected):
    assert children.interrupt(CODE.format(n_jobs=n_jobs), 1.5, number, patience=20) == expected
