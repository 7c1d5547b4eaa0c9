"""The density, draws and mean of the skew-t family, as tensor expressions.

    Y = mu + Delta |U| + E,   (U, E) | W ~ N(0, diag(I_q, Sigma) / W),   W ~ Gamma(nu/2, rate nu/2)
    f(y) = 2^q t_p(y; mu, Omega, nu) T_q(c sqrt((nu + p) / (nu + d)); Lambda, nu + p)

with Omega = Sigma + Delta Delta', Lambda = I - Delta' Omega^-1 Delta, c = Delta' Omega^-1 (y - mu)
and d = (y - mu)' Omega^-1 (y - mu). The work is in float64, whatever ``floatX`` is.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_skewt.compat import draw
from pymc_skewt.density import HALF_NORMAL_MEAN, OBSERVED
from pymc_skewt.ops.layout import GroupedLayout, length_of
from pymc_skewt.ops.logcdf import grouped_logcdf
from pymc_skewt.ops.split import SplitDensity

# Above this, two terms of the series for E|t| are good to 1e-12, and a difference of log-gamma
# functions is worse.
SERIES_FROM_NU = 1e4


def log_density(
    value: TensorVariable,
    nu: TensorVariable,
    mu: TensorVariable,
    scale: TensorVariable,
    delta: TensorVariable,
    method: str = "exact",
    n_points: int | None = None,
    code: Any = OBSERVED,
) -> tuple[TensorVariable, TensorVariable]:
    """Return log f(value), broadcast over batch dimensions, and whether the parameters are valid.

    With a ``code`` of BELOW or ABOVE, or a batch of those, it is the log probability that every
    coordinate lies on that side of the value.
    """
    layout, (log_t, limits, latent_scale, dof) = _split(
        value.astype("float64") - mu, scale, delta, nu, code
    )
    log_cdf = grouped_logcdf(limits, latent_scale, dof, method, n_points)
    return layout.restore(log_t + log_cdf).astype(pytensor.config.floatX), pt.all(dof > 0)


def normal_log_density(value: TensorVariable, scale: TensorVariable) -> TensorVariable:
    """Return log N(value; 0, scale) by the same Op, or NaN if scale is not positive definite."""
    no_skewness = pt.zeros((length_of(scale, -1), 0))
    layout, (log_t, *_) = _split(value, scale, no_skewness, pt.as_tensor(np.inf), OBSERVED)
    return layout.restore(log_t).astype(pytensor.config.floatX)


def _split(
    residual: TensorVariable,
    scale: TensorVariable,
    delta: TensorVariable,
    nu: TensorVariable,
    code: Any,
) -> tuple[GroupedLayout, list[TensorVariable]]:
    codes = np.asarray(code, float)[..., None] * pt.ones((length_of(scale, -1),))
    layout = GroupedLayout(residual, (scale, 2), (delta, 2), (nu, 0), (codes, 1))
    return layout, SplitDensity(bool(np.any(code != OBSERVED)))(layout.vectors, *layout.parameters)


def mean(nu: TensorVariable, mu: TensorVariable, delta: TensorVariable) -> TensorVariable:
    """Return E[Y], which is NaN for ``nu <= 1``."""
    nu = nu.astype("float64")
    half = pt.clip(nu, 1, SERIES_FROM_NU) / 2
    direct = pt.sqrt(half) * pt.exp(pt.gammaln(half - 0.5) - pt.gammaln(half))
    series = 1 + (3 / 4 + 25 / 32 / nu) / nu
    inflation = pt.switch(nu > SERIES_FROM_NU, series, pt.switch(nu > 1, direct, np.nan))
    shift = HALF_NORMAL_MEAN * inflation[..., None] * delta.sum(axis=-1)
    return (mu + shift).astype(pytensor.config.floatX)


def draws(
    rng: Any,
    size: Any,
    nu: TensorVariable,
    mu: TensorVariable,
    chol: TensorVariable,
    delta: TensorVariable,
) -> tuple[Any, TensorVariable]:
    """Return the generator's next state, and draws of shape ``(*size, p)``."""
    p, q = length_of(chol, -1), length_of(delta, -1)
    normal = pt.isinf(nu) & (nu > 0)
    nu = pt.switch(normal, 1.0, nu).astype(pytensor.config.floatX)
    rng, chi_square = draw(pt.random.chisquare, nu, size=size, rng=rng)
    rng, noise = draw(pt.random.normal, size=(*size, p), rng=rng)
    rng, latent = draw(pt.random.normal, size=(*size, q), rng=rng)
    skew_normal = (chol * noise[..., None, :]).sum(axis=-1)
    skew_normal += (delta * pt.abs(latent)[..., None, :]).sum(axis=-1)
    spread = pt.switch(normal, 1.0, pt.sqrt(nu / chi_square))
    return rng, (mu + spread[..., None] * skew_normal).astype(pytensor.config.floatX)
