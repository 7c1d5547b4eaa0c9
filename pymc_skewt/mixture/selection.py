"""Fit several mixtures and compare them in one table."""

import warnings
from collections.abc import Iterable
from itertools import product
from numbers import Integral
from typing import Any

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.structure import FAMILIES, check_choice, check_count

_CRITERIA = ("bic", "aic", "icl")


def _fit_with_named_warnings(model: SkewTMixture, X: Any, sample_weight: Any) -> None:
    """Fit a model, and say in each of its warnings which model it is."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, sample_weight=sample_weight)
    for warning in caught:
        message = f"family={model.family!r}, n_components={model.n_components}: {warning.message}"
        warnings.warn(message, warning.category, stacklevel=3)


def _row(fit: SkewTMixture, X: Any, sample_weight: Any) -> dict[str, Any]:
    return {
        "family": fit.family,
        "n_components": fit.n_components,
        "n_parameters": fit.n_parameters_,
        "log_likelihood": fit.log_likelihood_,
        **{name: getattr(fit, name)(X, sample_weight) for name in _CRITERIA},
        "converged": fit.converged_,
        "fit": fit,
    }


def compare_mixtures(
    X: Any,
    n_components: int | Iterable[int] = (1, 2, 3),
    families: str | Iterable[str] = FAMILIES,
    criterion: str = "bic",
    sample_weight: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every family with every number of components.

    Parameters
    ----------
    X : array or data frame
    n_components : int or iterable of int, default (1, 2, 3)
    families : str or iterable of str, default all four
    criterion : {"bic", "aic", "icl"}, default "bic"
        The column to sort by.
    sample_weight : array of shape (n,), optional
    **options
        Passed to `SkewTMixture`. `q` applies to "cfust" alone.

    Returns
    -------
    DataFrame
        One row for each model, best first, with the fitted estimator in the column `fit`.
        Ctrl-C returns the table so far.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> ferritin = st.datasets.load_ais()[["Fe"]]
    >>> table = st.compare_mixtures(ferritin, 1, ["symmetric", "restricted"], random_state=0)
    >>> table["family"].tolist()
    ['restricted', 'symmetric']
    """
    check_choice("criterion", criterion, _CRITERIA)
    counts = [n_components] if isinstance(n_components, Integral) else n_components
    counts = [check_count("n_components", count) for count in counts]  # type: ignore[union-attr]
    families = [families] if isinstance(families, str) else list(families)
    for family in families:
        check_choice("families", family, FAMILIES)
    if not counts or not families:
        raise ValueError("n_components and families must each have at least one entry.")
    q = options.pop("q", None)
    rows = []
    for family, count in product(families, counts):
        fit = SkewTMixture(count, family=family, q=q if family == "cfust" else None, **options)
        try:
            _fit_with_named_warnings(fit, X, sample_weight)
            rows.append(_row(fit, X, sample_weight))
        except KeyboardInterrupt:  # outside a search, which would have kept its best so far
            if not rows:
                raise
            message = f"The comparison was interrupted after {len(rows)} model(s)."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            break
        if fit.interrupted_:
            break
    return pd.DataFrame(rows).sort_values(criterion, ignore_index=True)
