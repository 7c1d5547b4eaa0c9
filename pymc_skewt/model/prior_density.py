"""The prior's log density and gradient, with respect to (weights, mu, Sigma, Delta, nu)."""

from functools import cached_property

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
    return prior.rescaled(1 / units.spread, -units.shift / units.spread)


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


def scale_count(dof: float, structure: Structure) -> float:
    """Return the number of rows that the prior adds to each component's Sigma."""
    g, p = structure.n_components, structure.n_features
    matrix, variance = dof + p + 1, dof - p + 3
    counts = {"full": matrix, "tied": matrix / g, "diag": variance, "spherical": variance / p}
    return counts[structure.scale_type]


class PriorDensity:
    """A prior on the free parameters of one structure. Held parameters add no term.

    Each component's Sigma adds -tr(psi Sigma^-1) / 2 - count log|Sigma| / 2.
    """

    def __init__(self, prior: ResolvedPrior, structure: Structure) -> None:
        self._prior, self._structure, free = prior, structure, structure.free
        g, p, _ = structure.shape
        kind, identity = structure.scale_type, np.eye(p)
        psi, self._covariance = prior.psi_matrices, prior.delta_covariance
        if kind == "tied":
            psi = np.tile(psi.mean(0) / g, (g, 1, 1))
        elif kind == "diag":
            psi = psi * identity
        elif kind == "spherical":
            psi = np.trace(psi, axis1=1, axis2=2)[:, None, None] / p**2 * identity
        if structure.family == "unrestricted":
            self._covariance = self._covariance * identity
        count = scale_count(prior.scale_dof, structure)
        self.psi, self.count = psi * free["scale"][:, None, None], count * free["scale"]
        self.center_precision = free["mu"][:, None] / prior.center_sd**2
        self.delta_precision = np.linalg.inv(self._covariance) * free["delta"][:, None, None]
        self._pseudo_rows = (prior.concentration - 1) * free["weights"]
        self._nu_share = free["nu"] * structure.fits_nu / (g if structure.nu == "tied" else 1)
        self._peak = 0.0
        if prior.adapted:
            # Runs then have different priors. Measured from its own peak, each only ever costs,
            # and costs the same in any units.
            self._peak = -0.5 * self.count @ (p + np.linalg.slogdet(psi / count)[1])

    @cached_property
    def normaliser(self) -> float:
        """The part of the log density that does not depend on the parameters."""
        prior, structure, free = self._prior, self._structure, self._structure.free
        (_, p, q), dof, kind = structure.shape, prior.scale_dof, structure.scale_type
        concentration, total = prior.concentration[free["weights"]], self._peak
        if len(concentration):
            total += gammaln(concentration.sum()) - gammaln(concentration).sum()
        total -= (np.log(prior.center_sd[free["mu"]]) + 0.5 * _LOG_2PI).sum()
        logs = np.linalg.slogdet(self._covariance[free["delta"]])[1] + p * _LOG_2PI
        total -= 0.5 * logs.sum() * (1 if structure.family == "unrestricted" else q)
        psi = prior.psi_matrices[free["scale"]]
        if kind == "tied" and len(psi):
            psi = psi.mean(0, keepdims=True)
        if kind in ("full", "tied"):
            total += np.sum(0.5 * dof * np.linalg.slogdet(psi / 2)[1] - multigammaln(dof / 2, p))
        else:
            rates, shape = psi.diagonal(0, 1, 2) / 2, (dof - p + 1) / 2
            total += np.sum(
                shape * np.log(rates if kind == "diag" else rates.mean(1)) - gammaln(shape)
            )
        of_nu = prior.nu_shape * np.log(prior.nu_rate) - gammaln(prior.nu_shape)
        return float(total + of_nu * self._nu_share.sum())

    def nu_term(self, nu: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's part of the log density of nu, and its derivative."""
        prior, share = self._prior, self._nu_share
        excess, power = np.where(share > 0, nu - prior.nu_lower, 1.0), prior.nu_shape - 1
        value = xlogy(power, excess) - prior.nu_rate * excess
        return share * value, share * (power / excess - prior.nu_rate)

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return the log density less `normaliser`, and its gradient (in log weights)."""
        offset, weights = self._prior.center_mean - parameters.center, parameters.weights
        d_center, pull = offset * self.center_precision, self.delta_precision @ parameters.delta
        precision = np.linalg.inv(parameters.scale)
        ratio, (nu_value, d_nu) = precision @ self.psi, self.nu_term(parameters.nu)
        if self._structure.held:  # the free weights share what the held ones leave
            weights = weights / (weights @ self._structure.free["weights"] or 1.0)
        value = xlogy(self._pseudo_rows, weights).sum() + nu_value.sum() - self._peak
        value -= 0.5 * (
            np.vdot(d_center, offset)
            + np.vdot(pull, parameters.delta)
            + np.vdot(precision, self.psi)
            + self.count @ np.linalg.slogdet(parameters.scale)[1]
        )
        d_scale = 0.5 * (ratio @ precision - self.count[:, None, None] * precision)
        d_delta = HALF_NORMAL_MEAN * d_center[..., None] - pull
        return float(value), Parameters(self._pseudo_rows, d_center, d_scale, d_delta, d_nu)
