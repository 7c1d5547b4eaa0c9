"""The approximate E-steps of Kim (2020) and Lin (2010).

Each returns what the exact E-step takes from the t-CDF: log T, and (g, G, g_m, x . g). For
V ~ Gamma(m/2, rate m/2) and Z | V ~ N(0, Lambda / V), given Z <= x, these are the moments

    E[V] = 1 + x . g / m,     E[V Z] = -Lambda g,     E[V Z Z'] = Lambda + 2 Lambda G Lambda,
    E[log V] = 2 g_m + E[V] - 1 - log(m/2) + digamma(m/2).
"""

import numpy as np
from scipy import special

from pymc_skewt import density, tcdf

Moments = tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]


def _sequential(x: np.ndarray, scale: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Approximate log T for x (g, n, q), scale (g, q, q) and m (g,)."""
    return tcdf.logcdf(x, scale[:, None], m[:, None], "sequential").value


def _log_boundary(x: np.ndarray, scale: np.ndarray, m: np.ndarray, fixed: list[int]) -> np.ndarray:
    """Return log dT/dx_i for one fixed variable, or log dT/dLambda_ij for two.

    Each is a closed form times the CDF of the other variables, given that the fixed ones lie at
    their limits (Ho et al. 2012). That CDF has m + 1 or m degrees of freedom.
    """
    rest = [i for i in range(x.shape[-1]) if i not in fixed]
    block = scale[:, fixed][:, :, fixed]
    precision = np.linalg.inv(block)
    regression = precision @ scale[:, fixed][:, :, rest]
    conditional = scale[:, rest][:, :, rest] - scale[:, rest][:, :, fixed] @ regression
    square = ((x[..., fixed] @ precision) * x[..., fixed]).sum(-1)
    extra, e = 2 - len(fixed), 1 / m[:, None]
    finite = np.where(np.isinf(m), 1e300, m)[:, None]
    log_kernel = -0.5 * (finite + extra) * np.log1p(square / finite)
    constant = np.full_like(e, -np.log(2 * np.pi))
    if extra:
        constant = np.log(special.poch(finite / 2, 0.5) / np.sqrt(np.pi * finite))
    limits = x[..., rest] - x[..., fixed] @ regression
    limits *= np.sqrt((1 + extra * e) / (1 + e * square))[..., None]
    log_root = 0.5 * np.linalg.slogdet(block)[1][:, None]
    return constant - log_root + log_kernel + _sequential(limits, conditional, m + extra)


def sequential_moments(terms: density.Terms) -> Moments:
    """Put sequential CDFs into the exact formulas for the moments, as Kim does.

    The derivatives of the approximation itself would lead to its own, biased, optimum.
    """
    (g, _, q), scale, m = terms.skew.shape, terms.conditional, terms.dof
    x = terms.limits.reshape(g, -1, q)
    log_cdf = tcdf.logcdf(x, scale[:, None], m[:, None], "sequential", derivatives=True)
    value = log_cdf.value
    d_x, d_scale = np.empty(x.shape), np.zeros((*x.shape, q))
    for i in range(q):
        d_x[..., i] = np.exp(np.minimum(_log_boundary(x, scale, m, [i]) - value, _LARGEST_RATIO))
        for j in range(i):
            ratio = np.minimum(_log_boundary(x, scale, m, [i, j]) - value, _LARGEST_RATIO)
            d_scale[..., i, j] = d_scale[..., j, i] = 0.5 * np.exp(ratio)
    diagonal = -0.5 * x * d_x - (d_scale * scale[:, None]).sum(-1)
    d_scale[..., range(q), range(q)] = diagonal / scale.diagonal(0, 1, 2)[:, None]
    raised = _sequential(x * np.sqrt(1 + 2 / m)[:, None, None], scale, m + 2)
    excess = np.where(np.isinf(m), 0, m)[:, None] * np.expm1(raised - value)
    rows = d_x.reshape(-1, q), d_scale.reshape(-1, q, q), log_cdf.d_nu.ravel(), excess.ravel()
    return value.ravel(), rows


# Far in a tail, where a row has no weight, two approximations can differ by any factor.
_LARGEST_RATIO = 100.0


def _sample_moments(
    x: np.ndarray, scale: np.ndarray, m: float, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Estimate one component's (g, G, g_m, x . g) from weighted draws of (V, Z), Z <= x."""
    n, q = x.shape
    standard = x / np.sqrt(scale.diagonal())
    order = np.argsort(standard, axis=1)
    factor = np.linalg.cholesky(scale[order[:, :, None], order[:, None, :]])
    limits = np.take_along_axis(x, order, 1)
    v, log_weights = np.ones((n, draws)), np.zeros((n, draws))
    if np.isfinite(m):  # a limit far below zero makes small V likely
        pull = np.minimum(standard.min(1, keepdims=True), 0) ** 2
        v = rng.gamma(m / 2, 2 / (m + pull), (n, draws))
        log_weights = 0.5 * pull * v
    y = np.zeros((n, draws, q))  # sqrt(V) Z = factor y
    for i in range(q):
        bound = np.sqrt(v) * limits[:, [i]] - (y @ factor[:, i, :, None])[..., 0]
        log_mass = special.log_ndtr(bound / factor[:, [i], i])
        y[..., i] = special.ndtri_exp(log_mass - rng.exponential(size=(n, draws)))
        log_weights += log_mass
    weights = special.softmax(log_weights, axis=1)
    back = np.take_along_axis(np.linalg.inv(factor), np.argsort(order, axis=1)[:, None], 2)
    d_x = -((weights * np.sqrt(v))[:, None] @ y @ back)[:, 0]
    d_scale = 0.5 * back.mT @ ((weights[..., None] * y).mT @ y - np.eye(q)) @ back
    if np.isinf(m):
        return d_x, d_scale, np.zeros(n), np.zeros(n)
    d_m = 0.5 * ((weights * (np.log(v) - v + 1)).sum(1) + np.log(m / 2) - special.digamma(m / 2))
    return d_x, d_scale, d_m, m * ((weights * v).sum(1) - 1)


def monte_carlo_moments(
    terms: density.Terms, n_points: int, draws: int, rng: np.random.Generator
) -> Moments:
    """Estimate the moments from random draws. Responsibilities use the exact CDF, as Lin's do.

    The draws are independent and weighted: a Gibbs sampler stalls when Lambda is nearly singular.
    """
    g, _, q = terms.skew.shape
    components = zip(terms.limits.reshape(g, -1, q), terms.conditional, terms.dof, strict=True)
    parts = [_sample_moments(*component, draws, rng) for component in components]
    d_x, d_scale, d_m, excess = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    value = density.log_cdf(terms, tcdf.EXACT, n_points)
    return value, (d_x, d_scale, d_m, excess)
