"""What the mixtures can do with covariates and groups, beyond what they do with any table."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from pymc_skewt.data.context import Coding, Roles, with_groups_of
from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.workers import Workers
from pymc_skewt.em.estep import add_up
from pymc_skewt.mixture.base.tables import TableEstimator, warn_of_ignored
from pymc_skewt.mixture.context import ContextAttributes
from pymc_skewt.model.scorer import Scorer
from pymc_skewt.search.adaptation import Adaptation


def _count_by_group(scorer: Scorer, n_known: int, shape: tuple[int, int], rows: Chunk) -> Any:
    """Count rows by group and cluster. The fit knows the first few groups."""
    assert rows.context is not None
    groups = rows.context.groups
    context = rows.context._replace(groups=np.where(groups < n_known, groups, -1))
    cells = np.ravel_multi_index((groups, scorer.labels(rows.values, context)), shape)
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


class ConditionalEstimator(ContextAttributes, TableEstimator):
    """An estimator whose rows may have a context."""

    def _roles(self) -> Roles:
        return Roles(self.covariates, self.weight_covariates, self.groups)

    def _upgrade(self) -> None:
        super()._upgrade()
        for role in Roles._fields:
            self.__dict__.setdefault(role, None)

    def _new_groups(self, X: Any, method: str) -> tuple[Coding, Coding]:
        """Return the fit's coding, and one that knows only the groups of X that the fit lacks."""
        check_is_fitted(self)
        coding = self._coding()
        if coding is None or coding.groups is None:
            raise ValueError(
                f"{method} needs a fit with groups=, the column that names the samples."
            )
        return coding, with_groups_of(X, coding)

    def _named_mixture(self) -> Any:
        """Return the `SkewTMixture` that holds the parameters."""
        return self

    def adapt(self, X: Any, sample_weight: Any = None) -> Self:
        """Return a fitted copy that also knows the groups of X that are new.

        Their weights and shifts are learned. The components, the clusters with their numbers and
        names, and the groups that the fit knew stay as they are. A warning names the columns in
        which a new group does not fit even so.

        Examples
        --------
        >>> import pymc_skewt as st
        >>> X = st.datasets.load_ais()[["LBM", "Bfat", "sport"]]
        >>> fit = st.SkewTMixture(2, family="symmetric", prior="auto", groups="sport", n_init=1)
        >>> fit.fit(X[X.sport != "Row"]).adapt(X).group_names_[-1]
        'Row'
        """
        coding, of_new = self._new_groups(X, "adapt")
        other = copy.deepcopy(self)
        if not len(of_new.group_names):
            return other
        mixture = other._named_mixture()
        at, _ = mixture._conditional()
        structure = mixture._fitted_structure()
        design = structure.design._replace(n_groups=len(of_new.group_names))
        with Workers(self.n_jobs) as workers:
            source = self._open(X, sample_weight, workers, coding=of_new)
            warn_of_ignored(self._screen(), source)
            adaptation = Adaptation(
                self._screen().view(source),
                replace(structure, design=design),
                at,
                mixture._limits(),
            )
            new = adaptation.run()
        if misfit := adaptation.describe_misfit(new, of_new.group_names, self._fitted_names()):
            warnings.warn(misfit, UserWarning, stacklevel=2)
        names = np.concatenate([coding.group_names, of_new.group_names])
        for estimator in (other, mixture):
            estimator.coding_ = estimator.coding_.with_groups(names)
        mixture._adopt_effects(at.with_groups_of(new))
        return other

    def counts(self, X: Any) -> pd.DataFrame:
        """Count the rows of each group of X in each cluster, by `predict`.

        The columns have the clusters' names, and the numbers of those that have none.

        Examples
        --------
        >>> import pymc_skewt as st
        >>> X = st.datasets.load_ais()[["LBM", "Bfat", "sport"]]
        >>> fit = st.SkewTMixture(2, family="symmetric", prior="auto", groups="sport", n_init=1)
        >>> fit.fit(X).counts(X).shape
        (10, 2)
        """
        coding, of_new = self._new_groups(X, "counts")
        assert coding.groups is not None
        if len(of_new.group_names):
            warnings.warn(coding.describe_unknown(of_new.group_names), UserWarning, stacklevel=2)
        groups = np.concatenate([coding.group_names, of_new.group_names])
        scorer = self._scorer()
        shape = len(groups), self._n_features_out
        with Workers(self.n_jobs) as workers:
            source = self._open(X, None, workers, coding=coding.with_groups(groups))
            warn_of_ignored(scorer.screen, source)
            count = partial(_count_by_group, scorer, len(coding.group_names), shape)
            counts = source.reduce(count, add_up, scorer.chunk_rows)
        clusters = [k if name is None else name for k, name in enumerate(self._given_names())]
        index = pd.Index(groups.tolist(), name=coding.groups.name, tupleize_cols=False)
        table = pd.DataFrame(counts, index, pd.Index(clusters, name="cluster"))
        return table[table.any(axis=1)]
