"""Fit several mixtures and compare them in one table."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import pandas as pd

from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.structure import FAMILIES, check_choice, check_count

_CRITERIA = ("bic", "aic", "icl")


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
    q, rows = options.pop("q", None), []
    for family in families:
        for count in counts:
            fit = SkewTMixture(count, family=family, q=q if family == "cfust" else None, **options)
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit.fit(X, sample_weight=sample_weight)
            for warning in caught:
                message = f"family={family!r}, n_components={count}: {warning.message}"
                warnings.warn(message, warning.category, stacklevel=2)
            rows.append(
                {
                    "family": family,
                    "n_components": count,
                    "n_parameters": fit.n_parameters_,
                    "log_likelihood": fit.log_likelihood_,
                    **{name: getattr(fit, name)(X, sample_weight) for name in _CRITERIA},
                    "converged": fit.converged_,
                    "fit": fit,
                }
            )
            if fit.interrupted_:
                return pd.DataFrame(rows).sort_values(criterion, ignore_index=True)
    return pd.DataFrame(rows).sort_values(criterion, ignore_index=True)
