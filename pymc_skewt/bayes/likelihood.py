"""The observed variable of the mixture model, for complete rows and for partly known ones."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable

from pymc_skewt.bayes.parameters import FEATURE
from pymc_skewt.density import OBSERVED, Limits, classify
from pymc_skewt.distributions import CFUST
from pymc_skewt.ops.mixture import mixture_log_likelihood

OBS = "obs"


@dataclass(frozen=True)
class Observations:
    """Rows and all that is known of them, with the options of their t-CDFs."""

    values: NDArray[np.float64]
    limits: Limits | None = None
    labels: NDArray[np.int_] | None = None  # -1 where the component is unknown
    method: str = "exact"
    n_points: int | None = None

    @property
    def plain(self) -> bool:
        """Whether there are no gaps, limits or labels."""
        return self.limits is None and self.labels is None and not np.isnan(self.values).any()

    def components(self, mu: Any, scale: Any, delta: Any, nu: Any) -> TensorVariable:
        """Return the components as one batch."""
        options: dict[str, Any] = {"method": self.method, "n_points": self.n_points}
        return CFUST.dist(nu=nu, mu=mu, scale=scale, delta=delta, **options)


def observe_plain(rows: Observations, parameters: list[TensorVariable], batch_size: Any) -> None:
    """Add ``y`` to the current model as a ``pm.Mixture``, whose data can be replaced."""
    weights, components, values = parameters[0], rows.components(*parameters[1:]), rows.values
    if batch_size is None:
        data = pm.Data("X", floatX(values), dims=(OBS, FEATURE), shape=(None, values.shape[1]))
        pm.Mixture("y", weights, components, observed=data, shape=data.shape, dims=(OBS, FEATURE))
        return
    if not isinstance(batch_size, Integral) or batch_size < 1:
        raise ValueError(f"batch_size must be a positive integer, got {batch_size!r}.")
    if not rows.plain:
        raise ValueError(
            "batch_size needs complete rows, with no limits or labels. Drop it, or those."
        )
    batch = pm.Minibatch(floatX(values), batch_size=int(batch_size))
    pm.Mixture("y", weights, components, observed=batch, total_size=len(values))


def observe(
    rows: Observations,
    parameters: list[TensorVariable],
    shape: tuple[int, int, int],
    negligible: float,
) -> None:
    """Add ``y`` to the current model, with the exact likelihood of what is known of each row.

    Its draws are as the instrument would record them: from the labelled component, if there is one,
    and clipped at the limits.
    """
    (values, codes), (g, _, q) = classify(rows.values, rows.limits), shape
    codes = np.full(values.shape, OBSERVED, np.int8) if codes is None else codes

    def dist(weights: Any, mu: Any, scale: Any, delta: Any, nu: Any, size: Any) -> Any:
        if rows.labels is not None:
            known = rows.labels[:, None]
            weights = pt.switch(known < 0, weights, floatX(known == np.arange(g)))
        draws = pm.Mixture.dist(weights, rows.components(mu, scale, delta, nu), size=size)
        return draws if rows.limits is None else pt.clip(draws, *map(floatX, rows.limits))

    def logp(value: Any, weights: Any, mu: Any, scale: Any, delta: Any, nu: Any) -> Any:
        arrays = weights, mu, scale, delta if q else delta[..., :0], nu
        options = rows.method, rows.n_points, negligible
        result = mixture_log_likelihood(value, arrays, shape, codes, rows.labels, *options)
        return result.astype(pytensor.config.floatX)

    pm.CustomDist(
        "y",
        *parameters,
        class_name="Mixture",
        dist=dist,
        logp=logp,
        signature="(g),(g,p),(g,p,p),(g,p,q),(g)->(p)",
        # As a tensor, so that PyMC does not impute the gaps.
        observed=pt.as_tensor(floatX(values)),
        shape=values.shape,
        dims=(OBS, FEATURE),
    )
