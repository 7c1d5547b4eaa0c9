"""The skew-t of one variable."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import floatX, normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_skewt.density import ABOVE, BELOW, HALF_NORMAL_MEAN
from pymc_skewt.distributions import mathematics
from pymc_skewt.distributions.observed import ReadsTables
from pymc_skewt.ops.arguments import as_tensor, check_size
from pymc_skewt.ops.quantile import SkewTQuantile

_NAMES = ("nu", "mu", "sigma", "delta")
_CONDITIONS = "nu > 0, sigma > 0"
_LOG_HALF = float(np.log(0.5))


def _as_multivariate(nu: Any, mu: Any, sigma: Any, delta: Any) -> tuple[Any, Any, Any, Any]:
    return (
        nu,
        mu[..., None],
        pt.sqr(sigma.astype("float64"))[..., None, None],
        delta[..., None, None],
    )


class ScalarSkewTRV(SymbolicRandomVariable):
    name = "SkewT"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("SkewT", "\\operatorname{SkewT}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable from nu, mu, sigma and delta."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        check_size(size, dict(zip(_NAMES, parameters, strict=True)), cls.ndims_params)
        # Fresh inputs keep the inner graph right when one tensor serves as two parameters.
        nu, mu, sigma, delta = inner = [parameter.type() for parameter in parameters]
        next_rng, draws = mathematics.draws(
            rng, size, nu, mu[..., None], sigma[..., None, None], delta[..., None, None]
        )
        return cls([rng, size, *inner], [next_rng, draws[..., 0]])(rng, size, *parameters)


def _log_tail(side: int, value: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> TensorVariable:
    """Return the log probability on one side of a value, always from the smaller of the tails."""
    value = pt.as_tensor(value)
    ndim = max(tensor.ndim for tensor in (value, nu, mu, sigma, delta))
    sides = np.reshape([BELOW, ABOVE], (2, *[1] * ndim))
    parameters = _as_multivariate(nu, mu, sigma, delta)
    both, _ = mathematics.log_density(value[..., None], *parameters, code=sides)
    own, other = (both[0], both[1]) if side == BELOW else (both[1], both[0])
    # The bound keeps the unused branch, and so the gradient, finite.
    result = pt.switch(other < _LOG_HALF, pt.log1mexp(pt.minimum(other, _LOG_HALF / 2)), own)
    return check_parameters(result, nu > 0, sigma > 0, msg=_CONDITIONS)


class SkewT(ReadsTables):
    """Skew-t distribution of one variable: a `CFUST` with ``p = q = 1`` and ``Sigma = sigma**2``.

        Y = mu + (delta |U| + sigma E) / sqrt(W)
        U, E ~ N(0, 1),    W ~ Gamma(nu/2, rate nu/2)

    It has ``logcdf`` and ``icdf``, so ``pm.Censored``, ``pm.Truncated`` and ``pm.Mixture`` take it.

    This is the skew-t of Azzalini and Capitanio, with scale ``sqrt(sigma**2 + delta**2)`` and slant
    ``delta / sigma``. Both tails fall off with the power ``nu``. ``pm.SkewStudentT`` is another
    distribution, Jones and Faddy's, which is skewed because its two tails have different powers.

    | | |
    |---|---|
    | Support | all of `R` |
    | Mean | `mu + sqrt(nu/pi) Gamma((nu-1)/2) / Gamma(nu/2) delta`, if `nu > 1` |
    | Variance | `nu / (nu - 2) (sigma**2 + delta**2) - (mean - mu)**2`, if `nu > 2` |

    Parameters
    ----------
    nu : tensor_like
        Degrees of freedom, positive. ``np.inf`` gives the skew-normal.
    mu : tensor_like, default 0
        Location. It is not the mean.
    sigma : tensor_like, default 1
        Scale of the symmetric part, positive.
    delta : tensor_like
        Skewness, in the variable's units. Zero gives ``pm.StudentT``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_skewt as st
    >>> error = st.SkewT.dist(nu=5, sigma=1, delta=1)
    >>> round(float(pm.math.exp(pm.logcdf(error, 0)).eval()), 4)
    0.25
    """

    rv_type = ScalarSkewTRV
    rv_op = ScalarSkewTRV.rv_op

    @classmethod
    def dist(
        cls, *, nu: Any, mu: Any = 0.0, sigma: Any = 1.0, delta: Any, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed variable. The parameters are those of the class."""
        return super().dist(list(map(as_tensor, (nu, mu, sigma, delta), _NAMES)), **kwargs)

    # PyMC registers the following as plain functions, and calls them with no instance.
    @staticmethod
    def support_point(rv: Any, size: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> Any:
        """Return the skew-normal's mean, which lies in the bulk for every nu."""
        return pt.broadcast_to(mu + HALF_NORMAL_MEAN * delta, tuple(size))

    @staticmethod
    def logp(value: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> TensorVariable:
        """Return the log density."""
        value, parameters = pt.as_tensor(value), _as_multivariate(nu, mu, sigma, delta)
        finite = pt.switch(pt.isinf(value), 0.0, value)
        logp, _ = mathematics.log_density(finite[..., None], *parameters)
        logp = pt.switch(pt.isinf(value), -np.inf, logp)
        return check_parameters(logp, nu > 0, sigma > 0, msg=_CONDITIONS)

    @staticmethod
    def logcdf(value: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> TensorVariable:
        """Return log P(Y <= value)."""
        return _log_tail(BELOW, value, nu, mu, sigma, delta)

    @staticmethod
    def logccdf(value: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> TensorVariable:
        """Return log P(Y > value)."""
        return _log_tail(ABOVE, value, nu, mu, sigma, delta)

    @staticmethod
    def icdf(value: Any, nu: Any, mu: Any, sigma: Any, delta: Any) -> TensorVariable:
        """Return the quantile."""
        spread = pt.sqrt(pt.sqr(sigma.astype("float64")) + pt.sqr(delta.astype("float64")))
        arrays = pt.broadcast_arrays(value, delta / spread, nu)
        z = SkewTQuantile()(*(array.ravel() for array in arrays))[0].reshape(arrays[0].shape)
        result = check_icdf_value(floatX(mu + spread * z), value)
        return check_icdf_parameters(result, nu > 0, sigma > 0, msg=_CONDITIONS)
