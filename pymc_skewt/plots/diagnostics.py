"""Plots that check a fit: the path of EM, the models tried, and simulated data."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogFormatter, MaxNLocator, ScalarFormatter
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.mixture.auto import AutoSkewTMixture, unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.plots.common import (
    component_color,
    histogram_density,
    histogram_edges,
    literal,
    panels,
)

MARKERS = {"full": "o", "tied": "s", "diag": "^"}
CLOSE_SCORES = 10.0
MOST_IN_A_LEGEND = 10  # more would hide the panel
# The central intervals that a predictive check shades, each with its opacity.
BANDS = {0.9: 0.2, 0.5: 0.4}


def convergence(fit: SkewTMixture | AutoSkewTMixture, *, ax: Any = None) -> np.ndarray:
    """Draw the objective, and each component's nu, against the iteration.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
    ax : two Axes, or one, optional
        With one, nu is drawn against a second y axis.

    Returns
    -------
    ndarray of two Axes
        That of the objective, and that of nu.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.SkewTMixture(2, family="restricted", n_init=1, random_state=0).fit(X)
    >>> objective, tails = st.plots.convergence(fit)
    >>> objective.get_ylabel()
    'log-likelihood'
    """
    if not isinstance(fit, SkewTMixture | AutoSkewTMixture):
        raise TypeError(
            f"fit must be a SkewTMixture or an AutoSkewTMixture, got {type(fit).__name__}. Only "
            "they come from one run of EM; a classifier is an average of several."
        )
    check_is_fitted(fit)
    mixture, _ = unwrap(fit)
    axes = panels(2, [ax, ax.twinx()] if isinstance(ax, plt.Axes) else ax)
    objective, tails = axes
    iterations = np.arange(1, len(mixture.history_) + 1)
    ends = {"marker": "o", "markevery": slice(-1, None), "markersize": 4}

    objective.plot(iterations, mixture.history_, color="black", **ends)
    plain = mixture.prior_ is None and not np.any(mixture.nu_penalty) and mixture.groups is None
    objective.set_ylabel("log-likelihood" if plain else "penalised log-likelihood")
    objective.set_title("converged" if mixture.converged_ else "not converged", fontsize="medium")
    objective.ticklabel_format(axis="y", useOffset=False)

    if np.isfinite(mixture.nu_history_).any():
        for k, path in enumerate(mixture.nu_history_.T):
            tails.plot(iterations, path, color=component_color(k), label=f"component {k}", **ends)
        tails.set_yscale("log")
        tails.yaxis.set_major_formatter(LogFormatter())
        tails.yaxis.set_minor_formatter(LogFormatter())
        if mixture.n_components <= MOST_IN_A_LEGEND:
            tails.legend(fontsize="small")
    else:
        tails.text(0.5, 0.5, "no finite nu", ha="center", transform=tails.transAxes)
        tails.set(yticks=[], xlim=objective.get_xlim())
    tails.set_ylabel("nu")
    for panel in axes:
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return axes


def candidates(fit: AutoSkewTMixture, *, ax: Any = None) -> Any:
    """Draw the score of each model that an automatic fit tried, against its number of components.

    Parameters
    ----------
    fit : AutoSkewTMixture
    ax : Axes, optional

    Returns
    -------
    Axes
        Its scale is linear within 10 of the best score, and logarithmic below. Of models that
        differ only in their nu or their slopes, the best is drawn.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> fit = st.AutoSkewTMixture(random_state=0, progressbar=False).fit(X)
    >>> st.plots.candidates(fit).get_xlabel()
    'components'
    """
    if not isinstance(fit, AutoSkewTMixture):
        raise TypeError(f"fit must be an AutoSkewTMixture, got {type(fit).__name__}.")
    check_is_fitted(fit)
    table = fit.candidates_.assign(score=fit.candidates_.score - fit.candidates_.score.max())
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    for (q, scale_type), group in table.groupby(["q", "scale_type"]):
        best = group.groupby("n_components").score.max()
        style = {"color": component_color(q), "marker": MARKERS[scale_type], "linewidth": 0.8}
        ax.plot(best.index, best, label=f"q = {q}, {scale_type} scale", **style)
    chosen = table[table.chosen]
    ax.scatter(chosen.n_components, chosen.score, 220, "none", edgecolors="black", label="chosen")
    ax.set_yscale("symlog", linthresh=CLOSE_SCORES)
    ax.yaxis.set_major_formatter(ScalarFormatter())
    ax.set(xlabel="components", ylabel="score, less the best", ylim=(None, 0.2 * CLOSE_SCORES))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.legend(fontsize="small")
    return ax


def predictive_check(idata: Any, *, ax: Any = None, var_name: str = "y") -> np.ndarray:
    """Compare each observed column's histogram with those of data simulated from the posterior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With the groups ``observed_data`` and ``posterior_predictive``.
    ax : one Axes for each column, optional
    var_name : str
        The observed variable, of shape (rows, columns).

    Returns
    -------
    ndarray of Axes, one for each column

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]].to_numpy()
    >>> with pm.Model():
    ...     y = st.RestrictedMST(
    ...         "y", nu=8, mu=[22, 6], scale=[[8, 0], [0, 2]], delta=[1, 9], observed=X
    ...     )
    ...     idata = pm.sample_posterior_predictive([{}] * 50, random_seed=0, progressbar=False)
    >>> len(st.plots.predictive_check(idata))
    2
    """
    observed = _variable(idata, "observed_data", var_name)
    simulated = _variable(idata, "posterior_predictive", var_name)
    if observed.ndim != 2 or simulated.ndim != 4 or simulated.shape[-1] != observed.shape[-1]:
        raise ValueError(
            f"{var_name!r} must have shape (rows, columns) when observed and (chain, draw, rows, "
            f"columns) when simulated, but has {observed.shape} and {simulated.shape}."
        )
    names = observed[observed.dims[-1]].to_numpy()
    replicates = simulated.to_numpy().reshape(-1, *simulated.shape[2:])
    axes = panels(len(names), ax)
    for j, (panel, column) in enumerate(zip(axes, observed.to_numpy().T, strict=True)):
        edges = histogram_edges(column)
        # Where the rows correspond, cells that were not observed are left out of both sides.
        rows = ~np.isnan(column) if replicates.shape[1] == len(column) else slice(None)
        heights = np.array([histogram_density(draw[rows, j], edges) for draw in replicates])
        for mass, alpha in BANDS.items():
            low, high = np.quantile(heights, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
            label = f"simulated, {mass:.0%}"
            panel.stairs(high, edges, baseline=low, fill=True, color="C0", alpha=alpha, label=label)
        panel.stairs(histogram_density(column, edges), edges, color="black", label="observed")
        panel.set_xlabel(literal(names[j]) if isinstance(names[j], str) else f"column {names[j]}")
        panel.set_ylim(bottom=0)
    axes[0].set_ylabel("density")
    axes[0].legend(fontsize="small")
    return axes


def _variable(idata: Any, group: str, name: str) -> Any:
    dataset = getattr(idata, group, None)
    if dataset is None:
        raise ValueError(
            f"idata has no {group} group. Inside the model, run "
            "pm.sample_posterior_predictive(idata, extend_inferencedata=True)."
        )
    if name not in dataset.data_vars:
        raise ValueError(
            f"idata's {group} has no {name!r}. Set var_name to one of {list(dataset.data_vars)}."
        )
    return dataset[name]
