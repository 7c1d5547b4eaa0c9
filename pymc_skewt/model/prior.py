"""The prior that the MAP fitter and the PyMC mixture model share."""

from dataclasses import dataclass, fields, replace
from math import ceil
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_skewt.data.units import robust_scale
from pymc_skewt.stats.checks import check_scales

# A robust spread describes the largest cluster only, so the others may lie many spreads away.
CENTER_SPREADS = 5.0
# Half-normal data have delta = 1.7 standard deviations.
DELTA_SPREADS = 2.0
# Sigma is only the symmetric part of a component's variance, and an inverse Wishart all but
# forbids values far below its psi. So psi is a small share of the variance expected.
PSI_SHARE = 0.1
# The shortest half of a normal sample is 1.35 standard deviations long. Where clusters overlap it
# understates their spread, so it is doubled before it is allowed to narrow the prior.
SPREAD_PER_SHORTEST_HALF = 2 / 1.35
# A shortest half of fewer distinct values than this is mostly noise.
MIN_HALF_COUNT = 20

_MAY_BE_ANY_SIGN = ("center_mean",)
_MATRICES = ("scale_psi", "delta_correlation")
_MAY_BE_ZERO = ("nu_lower",)
_SCALARS = ("scale_dof", "nu_shape", "nu_rate", "nu_lower")


@dataclass(frozen=True, eq=False)
class ResolvedPrior:
    """A `MixturePrior` with every number filled in, in the data's units.

    For ``g`` components and ``p`` features, ``concentration`` has shape ``(g,)``, ``center_mean``
    and ``center_sd`` have ``(g, p)``, and ``delta_sd`` and ``scale_psi`` have ``(p,)``.
    """

    concentration: NDArray[np.float64]
    center_mean: NDArray[np.float64]
    center_sd: NDArray[np.float64]
    delta_sd: NDArray[np.float64]
    scale_dof: float
    scale_psi: NDArray[np.float64]
    nu_shape: float
    nu_rate: float
    nu_lower: float

    adapted: ClassVar[bool] = False  #: whether these are the numbers of ``prior="auto"``

    def resolve(
        self, values: NDArray[np.float64], n_components: int, weights: ArrayLike | None = None
    ) -> "ResolvedPrior":
        """Return the same numbers, after checking that they suit the data's shape."""
        return _shaped(vars(self), n_components, values.shape[1])

    @property
    def exchangeable(self) -> bool:
        """Whether all components have the same prior, so that their labels mean nothing."""
        parts = (self.concentration, self.center_mean, self.center_sd)
        matrices = (self.psi_matrices, self.delta_covariance)
        return all(bool(np.all(part == part[0])) for part in (*parts, *matrices))

    @property
    def psi_matrices(self) -> NDArray[np.float64]:
        """Each component's inverse Wishart matrix, of shape ``(g, p, p)``."""
        return np.tile(np.diag(self.scale_psi), (len(self.concentration), 1, 1))

    @property
    def delta_covariance(self) -> NDArray[np.float64]:
        """The covariance of a column of each component's Delta, of shape ``(g, p, p)``."""
        return np.tile(np.diag(self.delta_sd**2), (len(self.concentration), 1, 1))

    def rescaled(self, factor: np.ndarray, shift: np.ndarray) -> Self:
        """Return the prior for the data ``y * factor + shift``."""
        psi_factor = np.outer(factor, factor) if self.adapted else factor**2
        return replace(
            self,
            center_mean=self.center_mean * factor + shift,
            center_sd=self.center_sd * factor,
            delta_sd=self.delta_sd * factor,
            scale_psi=self.scale_psi * psi_factor,
        )


@dataclass(frozen=True, eq=False)
class AdaptedPrior(ResolvedPrior):
    """The numbers of ``prior="auto"``, which differ between components and follow correlations.

    ``scale_psi`` holds matrices ``(g, p, p)``. A column of Delta has the standard deviations
    ``delta_sd`` ``(g, p)`` and the correlations ``delta_correlation`` ``(g, p, p)``.
    """

    delta_correlation: NDArray[np.float64]

    adapted: ClassVar[bool] = True

    @property
    def psi_matrices(self) -> NDArray[np.float64]:
        """Each component's inverse Wishart matrix, of shape ``(g, p, p)``."""
        return self.scale_psi

    @property
    def delta_covariance(self) -> NDArray[np.float64]:
        """The covariance of a column of each component's Delta, of shape ``(g, p, p)``."""
        return self.delta_sd[:, None] * self.delta_correlation * self.delta_sd[..., None]

    def reorder(self, order: NDArray[np.intp]) -> Self:
        """Return the prior for the components in another order."""
        arrays = {name: value for name, value in vars(self).items() if name not in _SCALARS}
        return replace(self, **{name: array[order] for name, array in arrays.items()})


@dataclass(frozen=True)
class MixturePrior:
    """A proper, weakly informative prior for a skew-t mixture.

    With ``center = mu + sqrt(2 / pi) * delta.sum(-1)``, a component's mean when ``nu`` is
    infinite:

        weights        ~ Dirichlet(concentration)
        center[k, i]   ~ Normal(center_mean[k, i], center_sd[k, i])
        delta[k, i, j] ~ Normal(0, delta_sd[i])
        scale[k]       ~ InverseWishart(scale_dof, diag(scale_psi))
        nu[k]          ~ nu_lower + Gamma(nu_shape, rate=nu_rate)

    The variances of a diagonal scale have the inverse Wishart's marginals,
    ``InverseGamma((scale_dof - p + 1) / 2, scale_psi[i] / 2)``; a spherical scale uses the mean of
    ``scale_psi``. Numbers are in the data's units, and those left as None are set from the data.

    Parameters
    ----------
    concentration : float or array of shape (g,), default 2
    center_mean : float or array of shape (p,) or (g, p), optional
        By default each column's median.
    center_sd : float or array of shape (p,) or (g, p), optional
        By default 5 robust standard deviations of each column.
    delta_sd : float or array of shape (p,), optional
        By default 2 robust standard deviations of each column.
    scale_dof : float, optional
        More than ``p - 1``; by default ``p``.
    scale_psi : float or array of shape (p,), optional
        By default a tenth of the variance that one component is expected to have in each column.
    nu_shape, nu_rate : float, default 2 and 0.1
    nu_lower : float, default 1
        The default makes every component's mean exist. Use 0 for tails heavier than Cauchy's.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> X = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> prior = st.MixturePrior(nu_lower=4)  # every component then has a kurtosis
    >>> fit = st.SkewTMixture(2, family="restricted", prior=prior, random_state=0).fit(X)
    >>> bool((fit.nu_ > 4).all())
    True
    """

    concentration: ArrayLike = 2.0
    center_mean: ArrayLike | None = None
    center_sd: ArrayLike | None = None
    delta_sd: ArrayLike | None = None
    scale_dof: float | None = None
    scale_psi: ArrayLike | None = None
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    nu_lower: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            left_to_the_data = value is None and field.default is None
            if not left_to_the_data:
                _checked(field.name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments, which an estimator then offers as ``prior__nu_lower`` and so on."""
        return dict(vars(self))

    def resolve(
        self, values: NDArray[np.float64], n_components: int, weights: ArrayLike | None = None
    ) -> ResolvedPrior:
        """Fill in the defaults from the data.

        Parameters
        ----------
        values : array of shape (n, p)
            The data, with NaN for missing cells.
        n_components : int
        weights : array of shape (n,), optional
            How many times each row counts.
        """
        values = np.asarray(values, dtype=float)
        row_weights = np.ones(len(values)) if weights is None else np.asarray(weights, dtype=float)
        n_features = values.shape[1]
        median, spread = robust_scale(values, row_weights)
        counted = row_weights > 0
        densest = [_densest_spread(column[counted], n_components) for column in values.T]
        # Components that shared the data's volume equally would have the first of these spreads.
        component_spread = np.minimum(spread / n_components ** (1 / n_features), densest)
        defaults = {
            "center_mean": median,
            "center_sd": CENTER_SPREADS * spread,
            "delta_sd": DELTA_SPREADS * spread,
            "scale_dof": n_features,
            "scale_psi": PSI_SHARE * component_spread**2,
        }
        given = {name: value for name, value in vars(self).items() if value is not None}
        return _shaped(defaults | given, n_components, n_features)


def _densest_spread(column: NDArray[np.float64], n_components: int) -> float:
    """Estimate one cluster's spread, however far apart the clusters lie.

    It measures the shortest interval with half a component's share of the values. Tied values
    count once, so that a pile at zero does not pass for a narrow cluster.
    """
    distinct = np.unique(column[~np.isnan(column)])
    count = ceil(len(distinct) / (2 * n_components))
    if count < MIN_HALF_COUNT:
        return np.inf
    return SPREAD_PER_SHORTEST_HALF * float(np.min(distinct[count:] - distinct[:-count]))


def _checked(name: str, value: object, signed: bool = False) -> NDArray[np.float64]:
    """Return one of the prior's numbers as an array. A `signed` one may have any sign."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"The prior's {name} must be numeric, got {value!r}.") from None
    if not np.all(np.isfinite(array)):
        raise ValueError(f"The prior's {name} must be finite, got {value!r}.")
    if name in _SCALARS and array.ndim:
        raise ValueError(f"The prior's {name} must be one number, got {value!r}.")
    if name in _MAY_BE_ZERO:
        if np.any(array < 0):
            raise ValueError(f"The prior's {name} must be zero or more, got {value!r}.")
    elif name not in _MAY_BE_ANY_SIGN and not signed and np.any(array <= 0):
        raise ValueError(f"The prior's {name} must be positive, got {value!r}.")
    return array


def _shaped(parts: dict[str, object], n_components: int, n_features: int) -> ResolvedPrior:
    """Check the prior's numbers, and broadcast them to their full shapes."""
    adapted = "delta_correlation" in parts

    def number(name: str) -> float:
        return float(_checked(name, parts[name]))

    def array(name: str, *shape: int) -> NDArray[np.float64]:
        value = _checked(name, parts[name], signed=adapted and name in _MATRICES)
        try:
            return np.broadcast_to(value, shape).copy()
        except ValueError:
            raise ValueError(
                f"The prior's {name} has shape {value.shape}, but {n_components} components and "
                f"{n_features} features need one that broadcasts to {shape}."
            ) from None

    if number("scale_dof") <= n_features - 1:
        raise ValueError(
            f"The prior's scale_dof must exceed {n_features - 1}, the number of features less "
            f"one, for the prior to be proper; got {parts['scale_dof']!r}."
        )
    shapes = _array_shapes(n_components, n_features, adapted)
    values: dict[str, Any] = {name: array(name, *shape) for name, shape in shapes.items()}
    if adapted:
        for name in _MATRICES:
            check_scales(values[name], f"The prior's {name}")
    values |= {name: number(name) for name in _SCALARS}
    return AdaptedPrior(**values) if adapted else ResolvedPrior(**values)


def _array_shapes(g: int, p: int, adapted: bool) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of a `ResolvedPrior`, or of an `AdaptedPrior`."""
    common = {"concentration": (g,), "center_mean": (g, p), "center_sd": (g, p)}
    if adapted:
        return {
            **common,
            "delta_sd": (g, p),
            "scale_psi": (g, p, p),
            "delta_correlation": (g, p, p),
        }
    return {**common, "delta_sd": (p,), "scale_psi": (p,)}
