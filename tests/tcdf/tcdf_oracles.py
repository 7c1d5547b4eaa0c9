"""Values of log T by dense quadrature, by other methods than the kernel that they check."""

import numpy as np
from scipy import linalg, special, stats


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


def log_integral(log_function, low, high, tolerance=1e-11):
    """The log of an integral, by Lobatto's rule on panels that are halved until they agree."""
    legendre = np.polynomial.Legendre.basis(8)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    log_weights = -np.log(36 * legendre(nodes) ** 2)

    def rule(middles, radii):
        values = log_function((middles[:, None] + radii[:, None] * nodes).ravel())
        return special.logsumexp(values.reshape(-1, 9) + log_weights, axis=1) + np.log(radii)

    radii = np.full(40, (high - low) / 80)
    middles = low + (2 * np.arange(40) + 1) * radii
    whole, halves = rule(middles, radii), np.empty((0, 2))
    for _ in range(60):
        new, radius = middles[len(halves) :], radii[len(halves) :] / 2
        halves = np.r_[halves, np.c_[rule(new - radius, radius), rule(new + radius, radius)]]
        total = special.logsumexp(halves)
        gap = np.exp(np.minimum(whole - total, 1)) - np.exp(halves - total).sum(1)
        split = np.abs(gap) > tolerance * (1 + abs(total))
        if not split.any():
            return total
        new, radius = middles[split], radii[split] / 2
        middles = np.r_[middles[~split], new - radius, new + radius]
        radii = np.r_[radii[~split], radius, radius]
        whole, halves = np.r_[whole[~split], halves[split].T.ravel()], halves[~split]
        assert len(whole) < 5000, "the integrand is too rough"
    raise AssertionError("the integral did not converge")


def by_conditioning(smaller_logcdf, x, scale, nu, tolerance=1e-11):
    """log T for any matrix, as an integral over the first variable of log T in the others."""
    sd, slope = np.sqrt(scale[0, 0]), scale[0, 1:] / np.sqrt(scale[0, 0])
    rest = scale[1:, 1:] - np.outer(slope, slope)

    def integrand(s):
        y = x[0] / sd - np.exp(s)
        stretch = np.sqrt((1 + 1 / nu) / (1 + y * y / nu))[:, None]
        inner = smaller_logcdf((x[1:] - np.outer(y, slope)) * stretch, rest, nu + 1)
        return s + stats.t.logpdf(y, nu) + inner

    return log_integral(integrand, -45, 12 + 30 / nu, tolerance)


def by_blocks(logcdf, x, blocks, nu):
    """log T and its flat gradient for a block-diagonal scale.

    Given the radius, the blocks are independent normals, each small enough for the edge integrals.
    """
    parts = np.split(x, np.cumsum([len(block) for block in blocks[:-1]]))

    def given(radii):
        pairs = zip(parts, blocks, strict=True)
        return [logcdf(np.outer(radii, a), b, np.inf, derivatives=True) for a, b in pairs]

    def log_density(s, nu):
        return stats.chi.logpdf(np.exp(s), nu, scale=nu**-0.5) + s

    s, log_weights, score = np.zeros(1), 0.0, np.zeros(1)
    if np.isfinite(nu):
        s, width = np.arange(-16, 2, 0.5), nu**-0.5
        peak = s[np.argmax(log_density(s, nu) + sum(part.value for part in given(np.exp(s))))]
        s = peak + np.arange(-0.5 - 5 * width - 24 / nu, 0.5 + 5 * width, 0.3 * min(width, 0.6))
        log_weights = log_density(s, nu) + np.log(s[1] - s[0])
        score = (log_density(s, nu + 1e-5) - log_density(s, nu - 1e-5)) / 2e-5
    results = given(np.exp(s))
    terms = log_weights + sum(part.value for part in results)
    share, d_x = special.softmax(terms), np.hstack([part.d_x for part in results])
    within = linalg.block_diag(*[np.tensordot(share, part.d_scale, 1) for part in results])
    same = linalg.block_diag(*map(np.ones_like, blocks)) > 0
    d_scale = np.where(same, within, (share * d_x.T) @ d_x / 2)
    return special.logsumexp(terms), np.r_[
        (share * np.exp(s)) @ d_x, d_scale.ravel(), share @ score
    ]


def random_limits(rng, scale):
    """Limits in the bulk or in a tail, most of them far from a thin distribution's plane."""
    return rng.normal(rng.choice([1, 0, -2]), 1, len(scale)) * np.sqrt(np.diag(scale))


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
