"""Say which quantity the chains disagree on, beginning with those that a user reports."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth

from pymc_skewt import compat
from pymc_skewt.bayes.context.effects import WEIGHTS_AT_MEAN
from pymc_skewt.bayes.parameters import COMPONENT, DIMS, FORMS
from pymc_skewt.bayes.results.clusters import CLUSTER_VARIABLES
from pymc_skewt.bayes.results.modes import find_modes
from pymc_skewt.bayes.starts import FREE

# The thresholds of Vehtari et al. (2021), which PyMC uses too.
MOST_RHAT = 1.01
LEAST_ESS_PER_CHAIN = 100
# With fewer draws, or one chain, the diagnostics themselves mean nothing.
FEWEST_DRAWS = 100
# Above this R-hat the chains are in different places, and a longer run seldom joins them.
APART_RHAT = 1.1
# A component whose weight falls below this share of its fitted one has emptied.
EMPTY_SHARE = 0.1


class Worst(NamedTuple):
    """The worst diagnostics among some variables, and the entries that have them."""

    rhat: float
    rhat_entry: str
    ess: float
    ess_entry: str
    least_ess: float

    @property
    def passes(self) -> bool:
        """Whether the chains agree, and are long enough."""
        return self.rhat <= MOST_RHAT and self.ess >= self.least_ess

    def describe(self) -> str:
        """Name what falls short."""
        faults = []
        if self.rhat > MOST_RHAT:
            faults.append(f"R-hat is {self.rhat:.3f} for {self.rhat_entry}, above {MOST_RHAT}")
        if self.ess < self.least_ess:
            faults.append(
                f"the effective sample size is {self.ess:.0f} for {self.ess_entry}, below "
                f"{self.least_ess:.0f}"
            )
        return " and ".join(faults)


def _varying_entries(posterior: xr.Dataset, names: Sequence[str]) -> tuple[list[str], list[Any]]:
    """Name those entries of some variables that vary, and return their (chain, draw) draws."""
    entries = []
    columns = []
    for name in names:
        variable = posterior[name].transpose("chain", "draw", ...)
        draws = variable.to_numpy().astype(float)
        for index in np.ndindex(draws.shape[2:]):
            column = draws[:, :, *index]
            if np.isfinite(column).all() and not _is_constant(column):
                entries.append(_name_entry(variable, index))
                columns.append(column)
    return entries, columns


def find_worst(posterior: xr.Dataset, names: Sequence[str]) -> Worst | None:
    """Diagnose those entries of some variables that vary, if there are any, and draws enough."""
    n_chains = posterior.sizes["chain"]
    if n_chains < 2 or posterior.sizes["draw"] < FEWEST_DRAWS:
        return None
    entries, columns = _varying_entries(posterior, names)
    if not columns:
        return None
    rhat, ess = compat.rhat_and_ess(np.stack(columns, axis=-1))
    return Worst(
        rhat=float(rhat.max()),
        rhat_entry=entries[rhat.argmax()],
        ess=float(ess.min()),
        ess_entry=entries[ess.argmin()],
        least_ess=LEAST_ESS_PER_CHAIN * n_chains,
    )


def _is_constant(column: np.ndarray) -> bool:
    """Tell whether draws differ by rounding alone, as the weight of a lone cluster does."""
    return np.ptp(column) <= 8 * np.finfo(float).eps * np.abs(column).max()


def _name_entry(variable: xr.DataArray, index: tuple[int, ...]) -> str:
    labels = [str(variable[dim].values[i]) for dim, i in zip(variable.dims[2:], index, strict=True)]
    return f"{variable.name}[{', '.join(labels)}]" if labels else str(variable.name)


def reported_names(posterior: xr.Dataset) -> list[str]:
    """Name what is identified: shares and means, by cluster if possible, and a user's variables."""
    ours = {*FORMS, *(form + FREE for form in FORMS), "mean", *CLUSTER_VARIABLES}
    headline = CLUSTER_VARIABLES if CLUSTER_VARIABLES[0] in posterior else ("weights", "mean")
    own = [str(name) for name in posterior if name not in ours]
    return [name for name in headline if name in posterior] + own


def mixes_slowly(idata: Any) -> bool:
    """Tell whether what is identified has not converged, but would in longer chains."""
    posterior = compat.get_group(idata, "posterior")
    worst = find_worst(posterior, reported_names(posterior))
    return worst is not None and not worst.passes and worst.rhat <= APART_RHAT


def check_convergence(
    idata: Any,
    free_names: Sequence[str],
    fitted_weights: np.ndarray,
    log_likelihood: Callable | None = None,
) -> Any:
    """Warn of chains that disagree, and return the trace with their modes if they have several.

    Of a user's variables, only those among `free_names` are judged. `log_likelihood` gives that
    group for a part of the trace, by which the modes are weighed.
    """
    posterior = compat.get_group(idata, "posterior")
    judged = {*DIMS, "mean", *CLUSTER_VARIABLES, *free_names}
    reported = [name for name in reported_names(posterior) if name in judged]
    details = [name for name in ("mean", *DIMS) if name in posterior and name not in reported]
    first = find_worst(posterior, reported)
    if first is not None and not first.passes:
        modes = None
        if first.rhat > APART_RHAT:
            entries, columns = _varying_entries(posterior, reported)
            modes = find_modes(idata, entries, np.stack(columns, axis=-1), log_likelihood)
        advice = _describe_empty_component(posterior, fitted_weights)
        if modes is not None:
            idata = modes.add_to(idata)
            advice = f"{advice} {modes.describe()}".lstrip()
        message = f"The chains have not converged: {first.describe()}. {advice or _advice(first)}"
        warnings.warn(message, UserWarning, stacklevel=3)
    else:
        second = find_worst(posterior, details)
        if second is not None and not second.passes:
            warnings.warn(
                f"The chains agree on {', '.join(reported)}, which you can report. The data say "
                f"less of the components' own parameters: {second.describe()}. To report those "
                "too, raise draws.",
                UserWarning,
                stacklevel=3,
            )
    log_sampler_warnings(idata)
    return idata


def log_sampler_warnings(idata: Any) -> None:
    """Log PyMC's own notes on divergences and on the depth of the trees."""
    log_warnings(warn_divergences(idata) + warn_treedepth(idata))


def _describe_empty_component(posterior: xr.Dataset, fitted_weights: np.ndarray) -> str:
    name = WEIGHTS_AT_MEAN if WEIGHTS_AT_MEAN in posterior else "weights"
    if name in posterior and posterior[name].dims[2:] == (COMPONENT,):
        typical = posterior[name].median("draw").to_numpy()
        chains, components = np.nonzero(typical < EMPTY_SHARE * fitted_weights)
        if len(chains):
            return (
                f"Component {components[0]} empties in chain {chains[0]}, so the data and the "
                "prior also allow a mixture without it. Fit fewer components, or keep it in its "
                "place with labels or a narrower center_sd in the prior."
            )
    return ""


def _advice(worst: Worst) -> str:
    if worst.rhat > APART_RHAT:
        return (
            "They move between different explanations of the data: plot that quantity's trace, "
            "and raise draws, fit a simpler mixture or add labels."
        )
    return "They mix slowly: raise draws."
