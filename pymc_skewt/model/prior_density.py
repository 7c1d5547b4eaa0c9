"""The prior's log density and gradient, with respect to (weights, mu, Sigma, Delta, nu)."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, multigammaln, xlogy

from pymc_skewt.data.units import Units
from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior import ResolvedPrior
from pymc_skewt.model.structure import Structure

_LOG_2PI = np.log(2 * np.pi)


def check_has_mode(prior: ResolvedPrior, structure: Structure) -> None:
    """Refuse a prior whose density is unbounded, since no MAP estimate then exists."""
    for name, unbounded in (
        ("concentration", structure.n_components > 1 and prior.concentration.min() < 1),
        ("nu_shape", structure.fits_nu and prior.nu_shape < 1),
    ):
        if unbounded:
            raise ValueError(
                f"The prior's {name} is below 1, so its density has no maximum and there is no "
                f"MAP estimate. Use {name} >= 1 to fit."
            )


def standardise_prior(prior: ResolvedPrior, units: Units) -> ResolvedPrior:
    """Express the prior in the fitter's units."""
    return replace(
        prior,
        center_mean=(prior.center_mean - units.shift) / units.spread,
        center_sd=prior.center_sd / units.spread,
        delta_sd=prior.delta_sd / units.spread,
        scale_psi=prior.scale_psi / units.spread**2,
    )


def log_jacobian(structure: Structure, units: Units) -> float:
    """Return the log prior density in the fitter's units less that in the data's."""
    log = np.log(units.spread)
    powers = {"mu": log, "scale": log[:, None] + log, "delta": log[:, None]}
    total = 0.0
    for name, power in powers.items():
        numbers = structure.numbering[name]
        distinct, first = np.unique(numbers, return_index=True)
        total += np.broadcast_to(power, numbers.shape).ravel()[first[distinct >= 0]].sum()
    return float(total)


def scale_pseudo_data(prior: ResolvedPrior, structure: Structure) -> tuple[np.ndarray, float]:
    """Return (psi, a) such that each component adds -tr(diag(psi) Sigma^-1)/2 - a log|Sigma|/2."""
    g, p = structure.n_components, structure.n_features
    psi, dof = prior.scale_psi, prior.scale_dof
    if structure.scale_type == "full":
        return psi, dof + p + 1
    if structure.scale_type == "tied":
        return psi / g, (dof + p + 1) / g
    if structure.scale_type == "diag":
        return psi, dof - p + 3
    return np.full(p, psi.mean() / p), (dof - p + 3) / p


def log_normaliser(prior: ResolvedPrior, structure: Structure) -> float:
    """Return the part of the log density that does not depend on the parameters."""
    g, p = structure.n_components, structure.n_features
    psi, dof, shape = prior.scale_psi, prior.scale_dof, (prior.scale_dof - p + 1) / 2
    total = gammaln(prior.concentration.sum()) - gammaln(prior.concentration).sum()
    total -= (np.log(prior.center_sd) + 0.5 * _LOG_2PI).sum()
    total -= g * structure.delta_mask.sum(1) @ (np.log(prior.delta_sd) + 0.5 * _LOG_2PI)
    if structure.scale_type in ("full", "tied"):
        one = 0.5 * dof * np.log(psi / 2).sum() - multigammaln(dof / 2, p)
    else:
        rates = psi / 2 if structure.scale_type == "diag" else psi.mean() / 2
        one = np.sum(shape * np.log(rates) - gammaln(shape))
    total += one * (1 if structure.scale_type == "tied" else g)
    if structure.fits_nu:
        one = prior.nu_shape * np.log(prior.nu_rate) - gammaln(prior.nu_shape)
        total += one * (1 if structure.nu == "tied" else g)
    return float(total)


def nu_term(
    prior: ResolvedPrior, structure: Structure, nu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's part of the log density of nu, and its derivative."""
    if not structure.fits_nu:
        return np.zeros_like(nu), np.zeros_like(nu)
    share = 1 / structure.n_components if structure.nu == "tied" else 1.0
    excess, power = nu - prior.nu_lower, prior.nu_shape - 1
    value = xlogy(power, excess) - prior.nu_rate * excess
    return share * value, share * (power / excess - prior.nu_rate)


def log_prior(
    prior: ResolvedPrior, structure: Structure, parameters: Parameters
) -> tuple[float, Parameters]:
    """Return the log density less `log_normaliser`, and its gradient (in log weights)."""
    d_center = (prior.center_mean - parameters.center) / prior.center_sd**2
    d_delta = -parameters.delta / prior.delta_sd[:, None] ** 2
    psi, count = scale_pseudo_data(prior, structure)
    precision = np.linalg.inv(parameters.scale)
    nu_value, d_nu = nu_term(prior, structure, parameters.nu)
    value = (
        xlogy(prior.concentration - 1, parameters.weights).sum()
        - 0.5 * ((d_center * prior.center_sd) ** 2).sum()
        + 0.5 * (d_delta * parameters.delta).sum()
        - 0.5 * (precision.diagonal(0, 1, 2) * psi).sum()
        - 0.5 * count * np.linalg.slogdet(parameters.scale)[1].sum()
        + nu_value.sum()
    )
    d_scale = 0.5 * (precision * psi @ precision - count * precision)
    d_delta += HALF_NORMAL_MEAN * d_center[..., None]
    return float(value), Parameters(prior.concentration - 1, d_center, d_scale, d_delta, d_nu)
