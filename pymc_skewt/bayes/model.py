"""The skew-t mixture as a PyMC model."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from pymc_skewt import tcdf
from pymc_skewt.bayes.likelihood import OBS, Observations
from pymc_skewt.bayes.parameters import Unknowns, coordinates
from pymc_skewt.bayes.starts import parameters_of, rough_start
from pymc_skewt.data.intake import check_paired
from pymc_skewt.data.sources import Chunk, InMemory
from pymc_skewt.data.tables import check_columns, read_labels, read_table
from pymc_skewt.data.workers import Workers
from pymc_skewt.density import classify
from pymc_skewt.mixture.auto import unwrap
from pymc_skewt.mixture.estimator import SkewTMixture
from pymc_skewt.mixture.knowns import read_fixed, read_limits
from pymc_skewt.model.prior import MixturePrior, ResolvedPrior
from pymc_skewt.model.setting import prepare
from pymc_skewt.model.structure import Structure

Prior = MixturePrior | ResolvedPrior | str | None

_SHARED = ("n_components", "family", "q", "nu", "scale_type", "n_points", "lower", "upper", "fixed")


@dataclass(frozen=True)
class Specification:
    """Checked arguments, from which a model is built."""

    unknowns: Unknowns
    rows: Observations
    coords: dict[str, Any]

    def build(self, batch_size: int | None = None) -> pm.Model:
        """Return the model that users see."""
        with pm.Model(coords=self.coords, model=None) as model:
            parameters = self.unknowns.add_to_model()
            if batch_size is None:
                self.rows.add_to_model(parameters)
            else:
                self.rows.add_minibatch_to_model(parameters, batch_size)
        return model

    def build_for_sampler(self, total_scale: bool, negligible: float) -> pm.Model:
        """Return a model with the same posterior that is quicker to sample, and fit for no more."""
        with pm.Model(coords=self.coords, model=None) as model:
            parameters = self.unknowns.add_to_model(total_scale)
            self.rows.add_to_model(parameters, negligible)
        return model


def mixture_model(
    X: Any,
    n_components: int = 2,
    family: str = "cfust",
    prior: Prior = None,
    *,
    q: int | None = None,
    nu: str | float = "free",
    scale_type: str = "full",
    method: str = "exact",
    n_points: int | None = None,
    batch_size: int | None = None,
    lower: Any = None,
    upper: Any = None,
    labels: Any = None,
    fixed: Any = None,
) -> pm.Model:
    """Build a mixture of skew-t components as a plain PyMC model.

    The model has the variables ``weights``, ``mu``, ``scale``, ``delta`` and ``nu``, in the shapes
    and units of `SkewTMixture`'s attributes, each component's ``mean``, and the observed
    ``y``. Its density in those variables, without a Jacobian, is what a MAP fit maximises.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        A row with NaN contributes the exact marginal density of its other cells. Wholly empty rows
        are left out, and the ``obs`` coordinate numbers the rows that remain. Complete data with
        no limits or labels are held in a ``pm.Data`` named ``X``.
    n_components, family, q, nu, scale_type, lower, upper, fixed
        As for `SkewTMixture`.
    prior : MixturePrior or "auto", optional
        By default ``MixturePrior()``. "auto" first fits X, for the adaptive prior's numbers.
    method : {"exact", "sequential"}
        ``"sequential"`` is an unnormalised approximation, which biases the posterior and can slow
        NUTS down. The manual's page on the Bayesian workflow gives sizes.
    n_points : int, optional
        Lattice points for the t-CDF in many dimensions.
    batch_size : int, optional
        Observe a ``pm.Minibatch`` of this many rows, for ``pm.fit``. Not for MCMC.
    labels : array of shape (n,), optional
        As for `SkewTMixture.fit`: the component of each row for which it is known.

    Returns
    -------
    pm.Model
    """
    options = SkewTMixture(
        n_components,
        family=family,
        q=q,
        nu=nu,
        scale_type=scale_type,
        n_points=n_points,
        lower=lower,
        upper=upper,
        fixed=fixed,
        prior=check_prior(prior),
        random_state=0,
    )
    tcdf.check_options(method, n_points)
    if isinstance(prior, str):
        return specify(options.fit(X, labels=labels), X, labels, method).build(batch_size)
    return specify(options, X, labels, method).build(batch_size)


def check_prior(prior: Any) -> MixturePrior | ResolvedPrior | str:
    """Return the prior, or the default in place of None."""
    if isinstance(prior, MixturePrior | ResolvedPrior) or (
        isinstance(prior, str) and prior == "auto"
    ):
        return prior
    if prior is None:
        return MixturePrior()
    raise TypeError(f"prior must be a MixturePrior, 'auto' or None, got {prior!r}.")


def specify(mixture: SkewTMixture, X: Any, labels: Any, method: str) -> Specification:
    """Read a mixture's options. One that is fitted also gives its prior, and the model's start."""
    check_paired(X, labels=labels)
    table = read_table(X)
    (n, p), fitted = table.values.shape, hasattr(mixture, "weights_")
    structure = Structure.from_options(
        mixture.n_components, p, mixture.family, mixture.q, mixture.nu, mixture.scale_type
    )
    structure, held = read_fixed(mixture.fixed, structure)
    limits = read_limits(mixture.lower, mixture.upper, p, table.names)
    known = None if labels is None else read_labels(labels, n, structure.n_components)[0]
    source = InMemory(Chunk(table.values, labels=known), Workers(), table.names)
    kept = np.flatnonzero(source.rows.counted)
    values, known = table.values[kept], None if known is None else known[kept]
    prior: Any
    if fitted:
        prior, start = mixture.prior_, parameters_of(mixture)
    else:
        prior = prepare(source, structure, mixture.prior, limits=limits, held=held).prior
        start = rough_start(classify(values, limits)[0], structure, prior, known)
    return Specification(
        Unknowns(structure, prior, held, start),
        Observations(values, limits, known, method, mixture.n_points),
        coordinates(structure, table.names) | {OBS: kept},
    )


def model_from_fit(fit: SkewTMixture, X: Any, **options: Any) -> pm.Model:
    """Build the model whose posterior `sample_posterior` gives, for predictions and the like.

    Parameters
    ----------
    fit : SkewTMixture or AutoSkewTMixture
        Gives the structure, limits and fixed values, and the prior if it is a MAP fit.
    X : array or data frame of shape (n, p)
    **options
        Arguments of `mixture_model` that replace the fit's. ``method`` is ``"exact"``
        unless given here. A fit does not keep its ``labels``, so give them again.
    """
    fit, X, options["labels"] = read_fit(fit, X, options.get("labels"))
    from_fit: dict[str, Any] = {name: getattr(fit, name) for name in _SHARED}
    from_fit["prior"] = fit.prior_
    return mixture_model(X, **(from_fit | options))


def read_fit(fit: Any, X: Any, labels: Any) -> tuple[SkewTMixture, Any, NDArray[np.int_] | None]:
    """Return the fitted mixture, the rows as it saw them, and the labels as its own numbers."""
    check_paired(X, labels=labels)
    fit, X = unwrap(fit, X)
    if not isinstance(fit, SkewTMixture):
        raise TypeError(f"fit must be a fitted SkewTMixture, got {type(fit).__name__}.")
    check_is_fitted(fit)
    table, names = read_table(X), getattr(fit, "label_names_", None)
    check_columns(table, fit.n_features_in_, getattr(fit, "feature_names_in_", None))
    if labels is None and names is not None:
        message = "The fit had labels, which it does not keep. Pass labels= to use them here too."
        warnings.warn(message, UserWarning, stacklevel=3)
    return fit, X, number_labels(labels, len(table.values), len(fit.weights_), names)


def number_labels(
    labels: Any, n_rows: int, n_components: int, names: Iterable[Any] | None
) -> NDArray[np.int_] | None:
    """Return each row's component, or -1. Named labels are numbered by their place in ``names``."""
    if labels is None:
        return None
    numbers, given = read_labels(labels, n_rows, n_components)
    if given is None:
        return numbers
    places = {name: k for k, name in enumerate(() if names is None else names)}
    if unknown := [name for name in given if name not in places]:
        raise ValueError(
            f"labels holds {unknown[0]!r}, but the fit's labels had the names {list(places)}. "
            "Use those, or the components' numbers."
        )
    return np.array([*(places[name] for name in given), -1])[numbers]
