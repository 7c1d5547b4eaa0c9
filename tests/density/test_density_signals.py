"""Each way into the compiled density answers a real signal promptly, and survives it."""

import children

# The child sends itself a timer's signal, whose handler raises.
CODE = """
import signal, time
import numpy as np
from partial_rows import holey_rows, mixture, standardised
from pymc_skewt import density
from pymc_skewt.em.estep import EStep
from pymc_skewt.model import likelihood
from pymc_skewt.ops import split_kernels

wide, narrow = mixture(1, p=300), mixture(1, p=12)
wide_rows, gappy = holey_rows(20_000, 300, 0), holey_rows(5000, 300, 0.1)
low = np.minimum(holey_rows(20_000, 12, 0), 0)
limits = density.Limits(np.full(12, -0.1), np.full(12, np.inf))
components = wide.mu, wide.scale, wide.delta, wide.nu


def split(n):
    n = min(n, 60)
    y, codes = np.zeros((n, 100, 300)), np.ones((n, 300))
    inputs = y, *(array[np.zeros(n, int)] for array in components[1:]), codes
    split_kernels.backward(*inputs, *split_kernels.forward(*inputs))


def e_step(method):
    options = EStep(method, draws=50, seed=(0,))
    return lambda n: standardised(low[:n], limits, size=4096).sums(narrow, options)


calls = {
    "logpdf": lambda n: density.component_logpdf(wide_rows[:n], *components),
    "patterns": lambda n: standardised(gappy[:n], size=4096).sums(wide, EStep()),
    "exact": e_step("exact"),
    "sequential": e_step("sequential"),
    "monte_carlo": e_step("monte_carlo"),
    "scores": lambda n: likelihood.log_densities(narrow, None, low[:n], limits),
    "imputed": lambda n: likelihood.imputed(narrow, None, low[:n], limits),
    "split": split,
}
signal.signal(signal.SIGPROF, signal.default_int_handler)
for name, call in calls.items():
    call(1 if name in ("patterns", "split") else 300)
    for delay in 0.03, 0.15:
        start = time.process_time()
        try:
            signal.setitimer(signal.ITIMER_PROF, delay)
            while True:
                call(10**6)
        except KeyboardInterrupt:
            print("answered", name, time.process_time() - start - delay < 1)
"""


def test_a_signal_raises_its_own_exception_within_a_second_of_work():
    answers = [line for line in children.run(CODE).splitlines() if line.startswith("answered")]
    assert len(answers) == 16
    assert [line for line in answers if not line.endswith("True")] == []
