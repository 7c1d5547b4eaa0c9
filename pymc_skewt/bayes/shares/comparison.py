"""A beta-binomial regression of each cluster's count on the design.

For group i with n_i cells, and cluster k:

    logit(p_ik) = baseline_k + (x_i - mean x) @ effect_k
    share_ik ~ Beta(1 / (spread_k^2 (1 - p_ik)), 1 / (spread_k^2 p_ik))
    count_ik ~ Binomial(n_i, share_ik)

The share has mean p_ik, and its log odds have a standard deviation near spread_k. Each cluster has
its own spread: under the single one of a Dirichlet, the variable clusters would seem to change.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX
from scipy.special import logit

from pymc_skewt import compat
from pymc_skewt.bayes.results import own_model
from pymc_skewt.bayes.results.clusters import CLUSTER
from pymc_skewt.bayes.results.convergence import find_worst, log_sampler_warnings
from pymc_skewt.bayes.results.ordering import in_safe_order
from pymc_skewt.bayes.samplers import chains, interrupts
from pymc_skewt.bayes.shares.tables import read_counts, read_design

GROUP = "group"  # ArviZ keeps the name "sample" for its own use
TERM = "term"

# The prior sd of a change in log odds over a term's whole range. A change of 150-fold is two of
# them, and the effect stays finite where one condition has no cell of a cluster.
EFFECT_SD = 2.5
# About an even split, this covers shares of one in a million.
BASELINE_SD = 5.0
# Replicates differ by a few percent, and donors by a factor of two or more. The prior of the
# typical spread has its median between those, and both within two sds of its logarithm.
TYPICAL_SPREAD = 0.3
TYPICAL_LOG_SPREAD_SD = 1.5
# The sd of a cluster's log spread about the typical one. It lets a study with few samples borrow
# from the other clusters, and yet allows one cluster to vary seven times as much as most.
LOG_SPREAD_SD = 1.0
# Steps as long as PyMC's 0.8 allows mirror each draw about the mean, and mix the tails slowly.
TARGET_ACCEPT = 0.9
TUNING_DRAWS = 400  # nutpie's


def compare_shares(
    counts: Any,
    design: Any,
    *,
    log_likelihood: bool = True,
    log_prior: bool = False,
    **options: Any,
) -> Any:
    """Estimate how each cluster's share changes with the conditions of a study.

    Samples of one condition differ by more than counting would explain, and the model learns by
    how much for each cluster. Shares are relative: if one cluster grows, all the others fall.

    Parameters
    ----------
    counts : data frame or array of shape (groups, clusters)
        The number of each sample's cells in each cluster, from any method of clustering.
    design : data frame, Series or array with a row for each group
        Its rows are matched with those of `counts` by their index. A column of numbers is one
        term. A column of text or categories gives the term ``column[level]`` for each level but
        the first, with which those are compared. Give no intercept.
    log_likelihood, log_prior, **options
        As for `sample_posterior`: ``draws``, ``chains``, ``cores``, ``random_seed`` and so on.

    Returns
    -------
    DataTree (PyMC 6) or InferenceData (PyMC 5)
        The posterior has ``effect`` (term, cluster), the change in a cluster's log odds for one
        unit of a term; ``baseline`` (cluster), its log odds at the design's mean; and ``spread``
        (cluster), the standard deviation of its log odds between like samples.

    Raises
    ------
    ValueError
        If the design has no replicate, confounds two terms, or does not match the counts.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_skewt as st
    >>> counts = pd.DataFrame({"T": [700, 650, 420, 480], "B": [300, 350, 580, 520]})
    >>> design = pd.DataFrame({"treated": [0, 0, 1, 1]})
    >>> idata = st.bayes.compare_shares(counts, design, random_seed=0)  # doctest: +SKIP
    >>> idata.posterior["effect"].dims  # doctest: +SKIP
    ('chain', 'draw', 'term', 'cluster')
    """
    refused = sorted(options.keys() & {"model", "prior", "method", "labels"})
    if refused:
        raise TypeError(f"compare_shares takes no {refused[0]}, which describes a mixture.")
    table = read_counts(counts)
    model = build_model(table, read_design(design, table))
    wants_checks = options.pop("compute_convergence_checks", True)
    var_names = options.pop("var_names", None)
    chains.check_names(var_names, [variable.name for variable in model.unobserved_RVs])
    options = chains.read_options(options, TARGET_ACCEPT)
    if options["nuts_sampler"] is None and chains.suits_nutpie(options):
        options["nuts_sampler"] = "nutpie"
        options.setdefault("tune", TUNING_DRAWS)

    pooled = (table.sum() + 0.5) / (table.to_numpy().sum() + 1)
    start = {"baseline": floatX(logit(pooled.to_numpy()))}
    idata, interrupted = chains.sample_graph(model, start, options)
    if interrupted:
        interrupts.warn_of_interruption(idata, log_likelihood=False)
    steps: dict[str, Any] = {}
    if log_prior and not interrupted:
        steps["log_prior"] = partial(own_model.with_log_prior, model)
    if log_likelihood and not interrupted:
        steps["log_likelihood"] = partial(_with_log_likelihood, model)
    if wants_checks:
        steps["a check of convergence"] = _checked
    idata = interrupts.apply_steps(idata, steps)
    posterior = compat.get_group(idata, "posterior")
    kept = var_names or ["effect", "baseline", "spread", "typical_spread"]
    return in_safe_order(compat.with_group(idata, "posterior", posterior[list(kept)]))


def _labels(index: pd.Index) -> list[Any]:
    """Return labels that a trace can be saved with: whole numbers, or else text."""
    return index.tolist() if index.dtype.kind in "iu" else list(map(str, index))


def build_model(counts: pd.DataFrame, terms: pd.DataFrame) -> pm.Model:
    """Return the model. Samplers move each effect over its term's range, which has no units."""
    coords = {
        GROUP: _labels(counts.index),
        CLUSTER: _labels(counts.columns),
        TERM: list(terms.columns),
    }
    observed = counts.to_numpy()
    with pm.Model(coords=coords, model=None) as model:
        # As data, and not constants, these let PyTensor reuse what it compiled for another study.
        centred = pm.Data("centred_design", (terms - terms.mean()).to_numpy(), dims=(GROUP, TERM))
        ranges = pm.Data("term_range", np.ptp(terms.to_numpy(), axis=0), dims=TERM)
        totals = pm.Data("total", observed.sum(axis=1), dims=GROUP)
        cells = pm.Data("cells", observed, dims=(GROUP, CLUSTER))
        even_split = logit(1 / counts.shape[1])
        baseline = pm.Normal("baseline", even_split, BASELINE_SD, dims=CLUSTER)
        over_range = pm.Normal("effect_over_range", 0, EFFECT_SD, dims=(TERM, CLUSTER))
        effect = pm.Deterministic("effect", over_range / ranges[:, None], dims=(TERM, CLUSTER))
        typical = pm.LogNormal("typical_spread", np.log(TYPICAL_SPREAD), TYPICAL_LOG_SPREAD_SD)
        spread = pm.LogNormal("spread", pt.log(typical), LOG_SPREAD_SD, dims=CLUSTER)
        odds = pt.exp(baseline + centred @ effect)
        pm.BetaBinomial(
            "counts",
            n=totals[:, None],
            alpha=(1 + odds) / spread**2,
            beta=(1 + 1 / odds) / spread**2,
            observed=cells,
            dims=(GROUP, CLUSTER),
        )
    return model


def _with_log_likelihood(model: pm.Model, idata: Any) -> Any:
    return compat.with_group(idata, "log_likelihood", own_model.log_likelihood(idata, model))


def _checked(idata: Any) -> Any:
    worst = find_worst(compat.get_group(idata, "posterior"), ["effect"])
    if worst is not None and not worst.passes:
        message = f"The chains have not converged: {worst.describe()}. Raise draws."
        warnings.warn(message, UserWarning, stacklevel=4)
    log_sampler_warnings(idata)
    return idata
