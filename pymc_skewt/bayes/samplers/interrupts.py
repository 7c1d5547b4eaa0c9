"""Ctrl-C during sampling and after it: keep the draws so far, and say what they lack."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_skewt import compat


class Chains(NamedTuple):
    """What a sampler returned."""

    idata: Any
    interrupted: bool


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Unwrap a Ctrl-C that arrived while Numba was handing a function's results to Python."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


class Progress:
    """A callback for ``pm.sample`` that knows which chains were cut short, and calls the user's."""

    def __init__(self, callback: Callable | None) -> None:
        self.callback = callback
        self.unfinished: set[int] = set()

    def __call__(self, trace: Any, draw: Any) -> None:
        self.unfinished.discard(draw.chain)
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)  # it may raise, to end its chain on purpose
        if draw.draw_idx + 1 < getattr(trace, "draws", 0):
            self.unfinished.add(draw.chain)


class InterruptibleNUTS(pm.NUTS):
    """PyMC's NUTS, which one Ctrl-C stops for good. On one core, the next chain would begin."""

    #: That of a `Progress`. Another process has a copy, which stays empty.
    unfinished: Collection[int] = ()

    def astep(self, q0: Any) -> Any:
        if self.iter_count == 0 and self.unfinished:
            raise KeyboardInterrupt
        with plain_interrupts():
            return super().astep(q0)


def without_padding(idata: Any, variable: str, n_draws: int) -> Chains:
    """Keep the most draws that chains of one length can. After Ctrl-C, nutpie pads with NaN."""
    if not hasattr(idata, "posterior") or not idata.posterior.sizes.get("draw"):
        raise KeyboardInterrupt("Sampling was interrupted during tuning, so there are no draws.")
    values = idata.posterior[variable].to_numpy()
    lengths = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=-1).sum(axis=1)
    if (lengths == n_draws).all():
        return Chains(idata, interrupted=False)
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    chains = np.flatnonzero(lengths >= length)
    for name in ("posterior", "sample_stats", "log_prior"):
        if hasattr(idata, name):
            kept = compat.get_group(idata, name).isel(chain=chains, draw=slice(length))
            idata = compat.with_group(idata, name, kept)
    return Chains(idata, interrupted=True)


def improved(chains: Chains, is_needed: Callable[[], bool], run: Callable[[], Chains]) -> Chains:
    """Return a second run if one is needed. Ctrl-C during it keeps the first, which is whole."""
    try:
        if chains.interrupted or not is_needed():
            return chains
    except KeyboardInterrupt:
        return chains._replace(interrupted=True)
    try:
        second = run()
    except KeyboardInterrupt:
        return chains
    return chains if second.interrupted else second


def warn_of_interruption(idata: Any, log_likelihood: bool) -> None:
    """Say how much was drawn."""
    sizes = idata.posterior.sizes
    message = f"Sampling was interrupted, with {sizes['chain']} chain(s) of {sizes['draw']} draws."
    if log_likelihood:
        message += (
            " The result has no log_likelihood, which takes time. pm.compute_log_likelihood adds "
            "it, with your model or the one from model_from_fit."
        )
    warnings.warn(message, UserWarning, stacklevel=3)


def apply_steps(idata: Any, steps: dict[str, Callable[[Any], Any]]) -> Any:
    """Pass a trace through some steps. After Ctrl-C, a warning names those that are left."""
    pending = list(steps)
    try:
        with plain_interrupts():
            for name, step in steps.items():
                idata = step(idata)
                pending.remove(name)
    except KeyboardInterrupt:
        message = f"Interrupted after sampling. The draws are kept, without: {'; '.join(pending)}."
        warnings.warn(message, UserWarning, stacklevel=3)
    return idata
