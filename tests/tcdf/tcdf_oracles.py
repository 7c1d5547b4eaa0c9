"""Values of log T by dense quadrature, sharing no code or method with the kernels."""

import numpy as np
from scipy import special, stats


def radial_rule(nu, step=0.04):
    """Nodes r and log weights for the mean over r, where nu r^2 is chi-squared."""
    if np.isinf(nu):
        return np.ones(1), np.zeros(1)
    step = min(step * 4, 0.35 / np.sqrt(nu))
    s = np.arange(-max(32 / nu + 4, 16 / np.sqrt(nu)) if nu < 50 else -16 / np.sqrt(nu), 2.6, step)
    s = s[s < 9 / np.sqrt(nu)]
    r = np.exp(s)
    return r, stats.chi.logpdf(r, nu, scale=1 / np.sqrt(nu)) + s + np.log(step)


def factor_scale(loadings, noise):
    return loadings @ loadings.T + np.diag(noise**2)


def factor_logcdf(x, loadings, noise, nu, step=0.2, reach=12):
    """log T for scale = loadings loadings' + diag(noise^2): given the factors, a product."""
    line = np.arange(-reach, reach + step / 2, step)
    grid = np.stack(np.meshgrid(*[line] * loadings.shape[1]), -1).reshape(-1, loadings.shape[1])
    log_weights = (stats.norm.logpdf(grid) + np.log(step)).sum(1)
    shifts = grid @ loadings.T
    radii, log_radial = radial_rule(nu)
    inner = [
        special.logsumexp(log_weights + special.log_ndtr((r * x - shifts) / noise).sum(1))
        for r in radii
    ]
    return special.logsumexp(log_radial + inner)


def random_scale(rng, q, condition):
    """A scale matrix with this condition number, in a random orientation."""
    rotation = np.linalg.qr(rng.normal(size=(q, q)))[0]
    eigenvalues = condition ** -np.r_[0, rng.uniform(size=max(q - 2, 0)), 1][:q]
    matrix = rotation * eigenvalues @ rotation.T
    return (matrix + matrix.T) / 2


def numerical_gradient(function, x, scale, nu, step=1e-5):
    """Central differences in x, the symmetric scale and nu, flattened."""
    q, sd = len(x), np.sqrt(np.diag(scale))
    d_x = [
        (function(x + h, scale, nu) - function(x - h, scale, nu)) / (2 * h.sum())
        for h in step * np.diag(sd)
    ]
    d_scale = np.empty((q, q))
    for i, j in zip(*np.tril_indices(q), strict=True):
        h = np.zeros((q, q))
        h[i, j] = h[j, i] = step * sd[i] * sd[j]
        change = function(x, scale + h, nu) - function(x, scale - h, nu)
        d_scale[i, j] = d_scale[j, i] = change / (2 * h.sum())
    d_nu = 0.0
    if np.isfinite(nu):
        d_nu = function(x, scale, nu * (1 + step)) - function(x, scale, nu * (1 - step))
        d_nu /= 2 * step * nu
    return np.r_[d_x, d_scale.ravel(), d_nu]


def flat_gradient(result):
    return np.r_[result.d_x, result.d_scale.ravel(), result.d_nu]
