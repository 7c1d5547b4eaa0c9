"""The skew-t mixture as a PyMC model."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import tcdf
from pymc_skewt.bayes.missing import marginal_mixture_logp
from pymc_skewt.bayes.parameters import FEATURE, add_parameters, coordinates
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import check_columns, read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.distributions import CFUST
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.setting import prepare
from pymc_skewt.model.structure import Structure

OBS = "obs"


def mixture_model(
    X: Any,
    n_components: int = 2,
    family: str = "cfust",
    prior: MixturePrior | ResolvedPrior | None = None,
    *,
    q: int | None = None,
    nu: str | float = "free",
    scale_type: str = "full",
    method: str = "exact",
    n_points: int | None = None,
    batch_size: int | None = None,
) -> pm.Model:
    """Build a mixture of skew-t components as a plain PyMC model.

    The model has the variables ``weights``, ``mu``, ``scale``, ``delta`` and ``nu``, in the shapes
    and units of `SkewTMixture`'s attributes, each component's ``mean``, and the observed
    ``y``. Its density in those variables, without a Jacobian, is what a MAP fit maximises.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        A row with NaN contributes the exact marginal density of its other cells. Wholly empty rows
        are left out, and the ``obs`` coordinate numbers the rows that remain. Complete data are
        held in a ``pm.Data`` named ``X``.
    n_components, family, q, nu, scale_type
        As for `SkewTMixture`.
    prior : MixturePrior, optional
        By default ``MixturePrior()``.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's page on the Bayesian workflow gives sizes.
    n_points : int, optional
        Lattice points for ``q >= 4``.
    batch_size : int, optional
        Observe a ``pm.Minibatch`` of this many rows, for ``pm.fit``. Not for MCMC.

    Returns
    -------
    pm.Model
    """
    if not isinstance(prior, MixturePrior | ResolvedPrior | None):
        raise TypeError(f"prior must be a MixturePrior or None, got {prior!r}.")
    table = read_table(X)
    structure = Structure.from_options(
        n_components, table.values.shape[1], family, q, nu, scale_type
    )
    tcdf.check_options(method, n_points)
    source = InMemory(Chunk(table.values), Workers(), table.names)
    resolved = prepare(source, structure, prior or MixturePrior()).prior
    assert resolved is not None
    rows = np.flatnonzero(source.rows.counted)
    values = table.values[rows]
    coords = coordinates(structure, table.names) | {OBS: rows}
    with pm.Model(coords=coords, model=None) as model:
        parameters = add_parameters(values, structure, resolved)
        _observe(values, parameters, method, n_points, batch_size)
    return model


def model_from_fit(fit: SkewTMixture, X: Any, **options: Any) -> pm.Model:
    """Build the model that `sample_posterior` samples, for predictive sampling and the like.

    Parameters
    ----------
    fit : SkewTMixture
        Gives the structure, and the prior if it is a MAP fit.
    X : array or data frame of shape (n, p)
    **options
        Arguments of `mixture_model` that replace the fit's. ``method`` is ``"exact"``
        unless given here.
    """
    check_fit(fit, X)
    shared = ("n_components", "family", "q", "nu", "scale_type", "n_points")
    from_fit: dict[str, Any] = {name: getattr(fit, name) for name in shared}
    from_fit["prior"] = fit.prior_
    return mixture_model(X, **(from_fit | options))


def check_fit(fit: Any, X: Any) -> None:
    """Refuse anything but a fitted mixture of data with these columns."""
    if not hasattr(fit, "family"):
        raise TypeError(f"fit must be a fitted SkewTMixture, got {type(fit).__name__}.")
    check_is_fitted(fit)
    check_columns(read_table(X), fit.n_features_in_, getattr(fit, "feature_names_in_", None))


def _observe(
    values: NDArray[np.float64],
    parameters: list[TensorVariable],
    method: str,
    n_points: int | None,
    batch_size: int | None,
) -> None:
    def components(nu: Any, mu: Any, scale: Any, delta: Any) -> TensorVariable:
        return CFUST.dist(nu=nu, mu=mu, scale=scale, delta=delta, method=method, n_points=n_points)

    weights, *shape_parameters = parameters
    observed, values = ~np.isnan(values), floatX(values)
    if batch_size is not None:
        if not isinstance(batch_size, Integral) or batch_size < 1:
            raise ValueError(f"batch_size must be a positive integer, got {batch_size!r}.")
        if not observed.all():
            raise ValueError("batch_size needs complete rows. Drop it, or the rows with NaN.")
        batch = pm.Minibatch(values, batch_size=int(batch_size))
        pm.Mixture(
            "y", weights, components(*shape_parameters), observed=batch, total_size=len(values)
        )
    elif observed.all():
        data = pm.Data("X", values, dims=(OBS, FEATURE), shape=(None, values.shape[1]))
        pm.Mixture(
            "y",
            weights,
            components(*shape_parameters),
            observed=data,
            shape=data.shape,
            dims=(OBS, FEATURE),
        )
    else:

        def mixture(weights: Any, nu: Any, mu: Any, scale: Any, delta: Any, size: Any) -> Any:
            return pm.Mixture.dist(weights, components(nu, mu, scale, delta), size=size)

        pm.CustomDist(
            "y",
            *parameters,
            class_name="Mixture",
            dist=mixture,
            logp=partial(
                marginal_mixture_logp, observed=observed, method=method, n_points=n_points
            ),
            signature="(g),(g),(g,p),(g,p,p),(g,p,q)->(p)",
            # As a tensor, so that PyMC does not impute the gaps.
            observed=pt.as_tensor(values),
            shape=values.shape,
            dims=(OBS, FEATURE),
        )
