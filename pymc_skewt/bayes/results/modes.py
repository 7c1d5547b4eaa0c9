"""Sort chains that disagree into modes, and weigh the modes by stacking.

Stacking (Yao, Vehtari and Gelman 2022) takes the weights under which the modes together predict
left-out rows best. The number of chains in a mode says only where they happened to go.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from pymc_skewt import compat

Array = NDArray[np.float64]

# Two chains are in different modes if their medians of some quantity lie this many of their
# standard deviations apart. One such chain in four gives an R-hat of 1.1.
APART_SPREADS = 1.0
# Each mode's predictions come from about this many draws, or from fewer if there are many rows.
_STACKED_DRAWS = 1000
_FEWEST_STACKED_DRAWS = 100
_STACKED_CELLS = 10**7
# Stacking has a Dirichlet prior of this many rows for each mode. Modes that predict alike then
# share the weight, where noise would give it all to one.
_PRIOR_ROWS = 0.1
_MOST_ROUNDS = 10_000
_WEIGHT_TOLERANCE = 1e-7
_NAMED_DIFFERENCES = 3


@dataclass(frozen=True)
class Modes:
    """The chains' modes, what differs between those, and their weights if they have any."""

    mode_of: NDArray[np.int_]  # each chain's
    differences: dict[str, Array]  # the medians in each mode of the quantities that differ most
    weights: Array | None

    def describe(self) -> str:
        """Say which chains are where, and how to use the weights."""
        lines = [f"They are in {self.mode_of.max() + 1} modes, which explain the data differently:"]
        for mode in range(self.mode_of.max() + 1):
            chains = np.flatnonzero(self.mode_of == mode).tolist()
            weight = "" if self.weights is None else f", stacking weight {self.weights[mode]:.2f}"
            values = (f"{name} = {each[mode]:.4g}" for name, each in self.differences.items())
            lines.append(f"  mode {mode} (chains {chains}{weight}): {', '.join(values)}")
        advice = "sample_stats['mode'] has each chain's mode. Report the modes apart"
        if self.weights is not None:
            advice += ", or weigh the draws by sample_stats['stacking_weight']"
        return "\n".join([*lines, f"{advice}."])

    def add_to(self, idata: Any) -> Any:
        """Return a trace whose statistics have each draw's mode, and its chain's weight."""
        by_chain: dict[str, NDArray] = {"mode": self.mode_of}
        if self.weights is not None:
            by_chain["stacking_weight"] = (self.weights / np.bincount(self.mode_of))[self.mode_of]
        statistics = compat.get_group(idata, "sample_stats")
        n_draws = compat.get_group(idata, "posterior").sizes["draw"]
        for name, values in by_chain.items():
            statistics[name] = ("chain", "draw"), np.repeat(values[:, None], n_draws, axis=1)
        return compat.with_group(idata, "sample_stats", statistics)


def find_modes(
    idata: Any, entries: Sequence[str], draws: Array, log_likelihood: Callable | None
) -> Modes | None:
    """Return the modes among (chain, draw, entry) draws, or None if the chains share one.

    `log_likelihood` gives that group for a part of the trace.
    """
    medians = np.median(draws, axis=1)
    variances = draws.var(axis=1)
    spreads = np.sqrt((variances[:, None] + variances) / 2)
    gaps = np.abs(medians[:, None] - medians) / np.maximum(spreads, np.finfo(float).tiny ** 0.5)
    n_modes, mode_of = connected_components(gaps.max(axis=-1) < APART_SPREADS)
    if n_modes == 1:
        return None
    widest = gaps[mode_of[:, None] != mode_of].max(axis=0)
    chosen = [j for j in np.argsort(-widest)[:_NAMED_DIFFERENCES] if widest[j] >= APART_SPREADS]
    members = [np.flatnonzero(mode_of == mode) for mode in range(n_modes)]
    differences = {
        entries[j]: np.array([np.median(draws[chains, :, j]) for chains in members]) for j in chosen
    }
    if log_likelihood is None:
        return Modes(mode_of=mode_of, differences=differences, weights=None)
    scores = [_left_out_scores(idata, chains, log_likelihood) for chains in members]
    return Modes(mode_of=mode_of, differences=differences, weights=stack(np.transpose(scores)))


def _left_out_scores(idata: Any, chains: NDArray, log_likelihood: Callable) -> Array:
    """Return each row's log density given the other rows, by the draws of some chains."""

    def as_matrix(draws: slice) -> Array:
        part = compat.get_group(idata, "posterior").isel(chain=chains, draw=draws)
        group: xr.Dataset = log_likelihood(compat.make_trace(posterior=part))
        n = part.sizes["chain"] * part.sizes["draw"]
        return np.hstack([variable.to_numpy().reshape(n, -1) for variable in group.values()])

    n_rows = as_matrix(slice(1)).shape[1]
    wanted = np.clip(_STACKED_CELLS // n_rows, _FEWEST_STACKED_DRAWS, _STACKED_DRAWS)
    available = len(chains) * compat.get_group(idata, "posterior").sizes["draw"]
    return compat.leave_one_out(as_matrix(slice(None, None, math.floor(available / wanted) or 1)))


def stack(scores: Array) -> Array:
    """Return the weights whose mixture of the columns' densities scores best over the rows.

    Those are a mixture's weights with its components held, which EM finds.
    """
    densities = softmax(scores, axis=1)
    weights = np.full(scores.shape[1], 1 / scores.shape[1])
    for _ in range(_MOST_ROUNDS):
        counts = weights * ((1 / (densities @ weights)) @ densities) + _PRIOR_ROWS
        previous = weights
        weights = counts / counts.sum()
        if np.abs(weights - previous).max() < _WEIGHT_TOLERANCE:
            break
    return weights
