"""The CFUST distribution and its restricted and unrestricted special cases."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import implicit_size_from_params, maybe_resize, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_skewt import tcdf
from pymc_skewt.compat import register_logcdf, register_logp, register_support_point
from pymc_skewt.density import BELOW, OBSERVED
from pymc_skewt.distributions import mathematics
from pymc_skewt.distributions.observed import ReadsTables
from pymc_skewt.distributions.with_options import RVWithOptions
from pymc_skewt.ops.arguments import (
    as_scale_or_cholesky,
    as_tensor,
    check_size,
    check_width,
    common_length,
    void_if_asymmetric,
)
from pymc_skewt.ops.layout import length_of


class SkewTRV(RVWithOptions):
    """The random variable of every family. They differ in how ``delta`` becomes a matrix."""

    def __init__(self, *args: Any, method: str, n_points: int | None, **kwargs: Any) -> None:
        self.cdf_options: dict[str, Any] = {"method": method, "n_points": n_points}
        super().__init__(*args, **kwargs)

    def density_options(self) -> Any:
        return self.cdf_options

    @staticmethod
    def delta_matrix(delta: TensorVariable) -> TensorVariable:
        """Return the ``(..., p, q)`` skewness matrix."""
        return delta

    @classmethod
    def rv_op(
        cls,
        nu: TensorVariable,
        mu: TensorVariable,
        scale: TensorVariable,
        delta: TensorVariable,
        *,
        method: str,
        n_points: int | None,
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """Build the variable."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        parameters = (nu, mu, scale, delta)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        names = ("nu", "mu", "scale", "delta")
        check_size(size, dict(zip(names, parameters, strict=True)), cls.ndims_params)
        # Fresh inputs keep the inner graph right when one tensor serves as two parameters.
        inner_nu, inner_mu, inner_scale, inner_delta = inner = [p.type() for p in parameters]
        chol = pt.linalg.cholesky(inner_scale)
        outputs = mathematics.draws(
            rng, size, inner_nu, inner_mu, chol, cls.delta_matrix(inner_delta)
        )
        op = cls([rng, size, *inner], list(outputs), method=method, n_points=n_points)
        return op(rng, size, *parameters)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, **(self.cdf_options | kwargs))


class CFUSTRV(SkewTRV):
    name = "CFUST"
    extended_signature = "[rng],[size],(),(p),(p,p),(p,q)->[rng],(p)"
    _print_name = ("CFUST", "\\operatorname{CFUST}")


class RestrictedMSTRV(SkewTRV):
    name = "RestrictedMST"
    extended_signature = "[rng],[size],(),(p),(p,p),(p)->[rng],(p)"
    _print_name = ("RestrictedMST", "\\operatorname{RestrictedMST}")

    @staticmethod
    def delta_matrix(delta: TensorVariable) -> TensorVariable:
        return delta[..., None]


class UnrestrictedMSTRV(SkewTRV):
    name = "UnrestrictedMST"
    extended_signature = "[rng],[size],(),(p),(p,p),(p)->[rng],(p)"
    _print_name = ("UnrestrictedMST", "\\operatorname{UnrestrictedMST}")

    @staticmethod
    def delta_matrix(delta: TensorVariable) -> TensorVariable:
        return delta[..., None] * pt.eye(length_of(delta, -1), dtype=delta.dtype)


def _log_likelihood(op: SkewTRV, value: Any, inputs: Any, code: int) -> TensorVariable:
    """Return the log likelihood of rows whose cells all have one code."""
    _, size, nu, mu, scale, delta = inputs
    value = as_tensor(value, "value", ("p",))
    p = common_length(value=(value, -1), scale=(scale, -1), mu=(mu, -1))
    nu, delta = void_if_asymmetric(nu, scale), op.delta_matrix(delta)
    if code != OBSERVED and (width := (p or 1) + (delta.type.shape[-1] or 1)) > tcdf.MAX_DIM:
        raise ValueError(
            f"logcdf needs a t-CDF in p + q = {width} dimensions; the limit is {tcdf.MAX_DIM}."
        )
    result, valid = mathematics.log_density(
        value, nu, mu, scale, delta, **op.cdf_options, code=code
    )
    checked = check_parameters(result, valid, msg="scale is symmetric and posdef, nu > 0")
    return maybe_resize(checked, size)


@register_logp(SkewTRV)
def _skewt_logp(op: SkewTRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _log_likelihood(op, values[0], inputs, OBSERVED)


@register_logcdf(SkewTRV)
def _skewt_logcdf(op: SkewTRV, value: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _log_likelihood(op, value, inputs, BELOW)


@register_support_point(SkewTRV)
def _skewt_support_point(op: SkewTRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    # The skew-normal's mean: it lies in the bulk, and unlike the mean it exists for every nu.
    _, size, _, mu, _, delta = inputs
    center = mu + mathematics.HALF_NORMAL_MEAN * op.delta_matrix(delta).sum(axis=-1)
    return pt.broadcast_to(center, (*size, center.shape[-1]))


def _parameters(
    rv_type: type[SkewTRV], nu: Any, mu: Any, scale: Any, chol: Any, delta: Any
) -> list[TensorVariable]:
    """Check the shapes that are known now, and expand a scalar ``mu``."""
    scale = as_scale_or_cholesky(scale, chol)
    core = ("p", "q")[: rv_type.ndims_params[-1]]
    nu, mu, delta = as_tensor(nu, "nu"), as_tensor(mu, "mu"), as_tensor(delta, "delta", core)
    if mu.ndim == 0:
        mu = pt.broadcast_to(mu, (length_of(scale, -1),))
    common_length(mu=(mu, -1), scale=(scale, -1), delta=(delta, -len(core)))
    q = rv_type.delta_matrix(delta).type.shape[-1]
    if q == 0:
        raise ValueError("delta needs at least one column. For no skewness, pass zeros.")
    if q is not None:
        tcdf.check_dimension(q)
    return [nu, mu, scale, delta]


class _SkewT(ReadsTables):
    """The constructor that the three distributions share."""

    @classmethod
    def dist(
        cls,
        *,
        nu: Any,
        mu: Any = 0,
        delta: Any,
        scale: Any = None,
        chol: Any = None,
        method: str = "exact",
        n_points: int | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed variable. The parameters are those of the class."""
        tcdf.check_options(method, n_points)
        parameters = _parameters(cls.rv_type, nu, mu, scale, chol, delta)
        check_width(kwargs.get("shape"), parameters[2])
        return super().dist(parameters, method=method, n_points=n_points, **kwargs)


class CFUST(_SkewT):
    """Canonical fundamental skew-t distribution.

        Y = mu + Delta |U| + E
        (U, E) | W ~ N(0, diag(I_q, Sigma) / W),    W ~ Gamma(nu/2, rate nu/2)

        f(y) = 2^q t_p(y; mu, Omega, nu) T_q(c sqrt((nu + p) / (nu + d)); Lambda, nu + p)
        Omega = Sigma + Delta Delta'        Lambda = I - Delta' Omega^-1 Delta
        c = Delta' Omega^-1 (y - mu)        d = (y - mu)' Omega^-1 (y - mu)

    | | |
    |---|---|
    | Support | all of `R^p` |
    | Mean | `mu + sqrt(nu/pi) Gamma((nu-1)/2) / Gamma(nu/2) Delta 1`, if `nu > 1` |
    | Variance | finite if `nu > 2` |

    ``pm.logcdf`` gives log P(Y <= y in every coordinate), by a t-CDF in ``p + q`` dimensions.

    Parameters
    ----------
    nu : tensor_like of shape (...)
        Degrees of freedom, positive. ``np.inf`` gives the skew-normal.
    mu : tensor_like of shape (..., p), default 0
        Location. It is not the mean.
    scale : tensor_like of shape (..., p, p), optional
        Sigma, symmetric and positive definite.
    chol : tensor_like of shape (..., p, p), optional
        The lower Cholesky factor of Sigma, in place of ``scale``.
    delta : tensor_like of shape (..., p, q)
        Skewness, with ``q`` at most 32.
    method : {"exact", "sequential"}
        How ``T_q`` is computed. With ``"sequential"`` the density is quicker for large ``q``, but
        it has small jumps, which slow NUTS down, and does not integrate to one, which biases the
        posterior. The manual's reference on posteriors gives sizes. Draws are always exact.
    n_points : int, optional
        Points of the t-CDF in six or more dimensions. More are slower and more accurate.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> rows = st.CFUST.dist(nu=5, scale=np.eye(3), delta=np.ones((3, 2)), size=10)
    >>> pm.draw(rows, random_seed=0).shape
    (10, 3)
    """

    rv_type = CFUSTRV
    rv_op = CFUSTRV.rv_op


class RestrictedMST(_SkewT):
    """Restricted multivariate skew-t distribution: a `CFUST` with one column of skewness.

    Its density needs only a univariate t-CDF, so it is cheap for any ``p``.

    Parameters
    ----------
    nu, mu, scale, chol
        As for `CFUST`.
    delta : tensor_like of shape (..., p)
        The direction and amount of skewness.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> rows = st.datasets.load_ais()[["BMI", "Bfat"]]
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 15, 10, shape=2)
    ...     delta = pm.Normal("delta", 0, 10, shape=2)
    ...     y = st.RestrictedMST("y", nu=5, mu=mu, scale=np.eye(2), delta=delta, observed=rows)
    """

    rv_type = RestrictedMSTRV
    rv_op = RestrictedMSTRV.rv_op


class UnrestrictedMST(_SkewT):
    """Unrestricted multivariate skew-t distribution: a `CFUST` with diagonal skewness.

    Parameters
    ----------
    nu, mu, scale, chol, method, n_points
        As for `CFUST`. ``method="sequential"`` is an unnormalised approximation.
    delta : tensor_like of shape (..., p)
        Each coordinate's own skewness. ``p`` is at most 32.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> row = st.UnrestrictedMST.dist(nu=np.inf, scale=np.eye(2), delta=[1.0, -1.0])
    >>> round(float(pm.math.exp(pm.logp(row, [0.0, 0.0])).eval() * 4 * np.pi), 6)
    1.0
    """

    rv_type = UnrestrictedMSTRV
    rv_op = UnrestrictedMSTRV.rv_op
