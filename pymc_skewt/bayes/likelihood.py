"""The observed variable of the mixture model, for complete rows and for partly known ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.pytensorf import floatX

from pymc_skewt import tcdf
from pymc_skewt.bayes.context.effects import RowContexts
from pymc_skewt.bayes.dimensions import FEATURE
from pymc_skewt.density import NEGLIGIBLE, OBSERVED, Components, Limits, classify
from pymc_skewt.density.pieces import UNLABELLED
from pymc_skewt.distributions import CFUSTMixture
from pymc_skewt.ops.mixture_kernels import Known, mixture_into

OBS = "obs"
#: The name of the ``pm.Data`` that holds plain rows.
ROWS = "X"


@dataclass(frozen=True)
class Observations:
    """Rows and all that is known of them, with the options of their t-CDFs."""

    values: NDArray[np.float64]
    limits: Limits | None = None
    labels: NDArray[np.int_] | None = None  # -1 where the component is unknown
    method: str = "exact"
    n_points: int | None = None
    class_of: NDArray[np.int_] | None = None  # if labels name clusters, each component's cluster
    contexts: RowContexts | None = None

    @property
    def plain(self) -> bool:
        """Whether there are no gaps, limits, labels, covariates or groups."""
        known = self.limits, self.labels, self.contexts
        return all(each is None for each in known) and not np.isnan(self.values).any()

    def for_kernel(
        self, g: int, negligible: float = NEGLIGIBLE
    ) -> tuple[NDArray[np.float64], Known]:
        """Return the rows as the compiled likelihood of g components takes them."""
        values, codes = classify(self.values, self.limits)
        if codes is None:
            codes = np.full(values.shape, OBSERVED)
        labels = np.full(len(values), UNLABELLED) if self.labels is None else self.labels
        classes = np.arange(g) if self.class_of is None else self.class_of
        options = [*tcdf.check_options(self.method, self.n_points), negligible]
        known = Known(*map(tcdf.as_doubles, (codes, labels, classes, np.array(options))))
        return tcdf.as_doubles(values), known

    def log_likelihoods(self, draws: Iterable[Components]) -> Iterator[NDArray[np.float64]]:
        """Yield each row's log-likelihood under some mixtures of one shape, maybe by row."""
        known = None
        for weights, mu, scale, delta, nu in draws:
            if known is None:
                values, known = self.for_kernel(len(nu))
            if not delta.any():  # zeros only widen the t-CDF
                delta = np.empty((*delta.shape[:2], 0))
            if mu.ndim == 2:
                weights, mu = weights[None], mu[None]
            result = np.empty(len(values))
            mixture_into(weights, mu, scale, delta, nu, values, *known, result)
            yield result

    def add_to_model(
        self, parameters: dict[str, Any], replaceable: bool, negligible: float = NEGLIGIBLE
    ) -> None:
        """Add ``y`` to the current model. Plain rows that are `replaceable` are a ``pm.Data``."""
        observed = self.values
        if replaceable and self.plain:
            p = self.values.shape[1]
            observed = pm.Data(ROWS, floatX(self.values), dims=(OBS, FEATURE), shape=(None, p))
        lower, upper = self.limits or (None, None)
        CFUSTMixture(
            "y",
            **parameters,
            lower=lower,
            upper=upper,
            labels=self.labels,
            class_of=self.class_of,
            method=self.method,
            n_points=self.n_points,
            negligible=negligible,
            observed=observed,
            shape=observed.shape,
            dims=(OBS, FEATURE),
        )

    def add_minibatch_to_model(self, parameters: dict[str, Any], batch_size: Any) -> None:
        """Add ``y`` to the current model, as a random batch of the rows."""
        if not isinstance(batch_size, Integral) or batch_size < 1:
            raise ValueError(f"batch_size must be a positive integer, got {batch_size!r}.")
        if not self.plain:
            raise ValueError(
                "batch_size needs complete rows, with no limits or labels, and no covariates or "
                "groups. Drop it, or those."
            )
        CFUSTMixture(
            "y",
            **parameters,
            method=self.method,
            n_points=self.n_points,
            observed=pm.Minibatch(floatX(self.values), batch_size=int(batch_size)),
            total_size=len(self.values),
        )
