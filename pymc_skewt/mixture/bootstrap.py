"""The parametric bootstrap test of one mixture against a larger one."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from pymc_skewt.data.tables import read_table
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.options import read_seed
from pymc_skewt.model.structure import check_count

_TIED = 1e-4  # statistics this close differ only by where the fits stopped


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and its value in each resample."""

    statistic: float
    pvalue: float
    null_distribution: np.ndarray


def _template(name: str, model: Any, seed: int) -> SkewTMixture:
    """Return an unfitted copy whose starts and prior do not depend on the observed rows."""
    if not isinstance(model, SkewTMixture):
        raise TypeError(f"{name} must be a SkewTMixture, got {type(model).__name__}.")
    if any(role is not None for role in model._roles()):
        raise ValueError(
            f"{name} has covariates or groups, which this test does not resample. Compare such "
            "fits by their score on rows that were held out."
        )
    options = model.get_params(deep=False) | {"warm_start": False, "progressbar": False}
    options["init"] = model.init if isinstance(model.init, str) else "auto"
    options["random_state"] = seed if model.random_state is None else model.random_state
    return type(model)(**options)


def _unwrap_both(smaller: Any, larger: Any, X: Any) -> tuple[Any, Any, Any]:
    """Return the two mixtures, and X without what either automatic fit has set aside."""
    smaller, for_smaller = unwrap(smaller, X)
    larger, for_larger = unwrap(larger, X)
    if for_smaller is X:  # it has set nothing aside
        return smaller, larger, for_larger
    if for_larger is X:
        return smaller, larger, for_smaller
    return smaller, larger, _common_cells(for_smaller, for_larger)


def _common_cells(first: Any, second: Any) -> pd.DataFrame:
    """Return the cells that both of two screened copies of a table have kept."""
    values, names = read_table(first)
    other_values, other_names = read_table(second)
    if names != other_names:
        raise ValueError("smaller and larger must have set the same columns of X aside.")
    values = np.where(np.isnan(other_values), np.nan, values)
    return pd.DataFrame(values, columns=names)


def _fit_both(models: list[SkewTMixture], X: Any, quiet: bool) -> list[SkewTMixture]:
    fits = []
    for model in models:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = clone(model).fit(X)
        if fit.interrupted_:
            raise KeyboardInterrupt
        if not quiet:
            for warning in caught:
                warnings.warn(warning.message, stacklevel=3)
        fits.append(fit)
    return fits


def _check_comparable(smaller: SkewTMixture, larger: SkewTMixture) -> None:
    if larger.n_parameters_ <= smaller.n_parameters_:
        raise ValueError(
            f"larger must have more parameters than smaller, but they have {larger.n_parameters_} "
            f"and {smaller.n_parameters_}. Swap them, or compare them by held-out score."
        )
    if not np.array_equal([smaller.lower_, smaller.upper_], [larger.lower_, larger.upper_]):
        raise ValueError("smaller and larger must have the same lower and upper limits.")


def _statistic(smaller: SkewTMixture, larger: SkewTMixture) -> float:
    return 2 * (larger.log_likelihood_ - smaller.log_likelihood_)


def likelihood_ratio_test(
    smaller: Any, larger: Any, X: Any, n_resamples: int = 99, random_state: Any = None
) -> LikelihoodRatio:
    """Test whether the larger model fits better than chance allows, by a parametric bootstrap.

    Both models are fitted to X, and then in the same way to each of `n_resamples` tables drawn
    from the smaller fit, with X's gaps and the models' limits. The chi-squared law does not hold
    for skewness or for the number of components; this test needs no such law.

    Parameters
    ----------
    smaller, larger : SkewTMixture or fitted AutoSkewTMixture
        They give the options, and are not changed. The first is a special case of the second.
    X : array or data frame of shape (n, p)
    n_resamples : int, default 99
        The p-value is at least ``1 / (n_resamples + 1)``.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    LikelihoodRatio
        With `statistic`, `pvalue` and `null_distribution`.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> ferritin = st.datasets.load_ais()[["Fe"]]
    >>> symmetric = st.SkewTMixture(1, family="symmetric", n_init=1)
    >>> skewed = st.SkewTMixture(1, family="restricted", n_init=1)
    >>> st.likelihood_ratio_test(symmetric, skewed, ferritin, 9, random_state=0).pvalue
    0.1
    """
    n_resamples = check_count("n_resamples", n_resamples)
    seed = read_seed(random_state)
    smaller, larger, X = _unwrap_both(smaller, larger, X)
    models = [_template("smaller", smaller, seed), _template("larger", larger, seed)]
    values, names = read_table(X)
    null, alternative = _fit_both(models, pd.DataFrame(values, columns=names), quiet=False)
    _check_comparable(null, alternative)
    statistic = _statistic(null, alternative)

    rng = np.random.default_rng(seed)
    resampled = np.empty(n_resamples)
    for number in range(n_resamples):
        drawn, _ = null.sample(len(values), rng)
        rows = pd.DataFrame(np.where(np.isnan(values), np.nan, drawn), columns=names)
        resampled[number] = _statistic(*_fit_both(models, rows, quiet=True))
    pvalue = (1 + np.sum(resampled >= statistic - _TIED)) / (1 + n_resamples)
    return LikelihoodRatio(statistic=statistic, pvalue=float(pvalue), null_distribution=resampled)
