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
    log_units = {"mu": log, "scale": log[:, None] + log, "delta": log[:, None]}
    total = 0.0
    for name, log_unit in log_units.items():
        numbers = structure.numbering[name]
        distinct, first = np.unique(numbers, return_index=True)
        free_entries = first[distinct >= 0]  # tied ones count once
        total += np.broadcast_to(log_unit, numbers.shape).ravel()[free_entries].sum()
    return float(total)


def scale_count(dof: float, structure: Structure) -> float:
    """Return the number of rows that the prior adds to each component's Sigma."""
    g, p, _ = structure.shape
    matrix = dof + p + 1  # of an inverse Wishart
    variance = dof - p + 3  # of its marginal, an inverse gamma
    counts = {"full": matrix, "tied": matrix / g, "diag": variance, "spherical": variance / p}
    return counts[structure.scale_type]


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.slogdet(matrices).logabsdet


def _component_psi(prior: ResolvedPrior, structure: Structure) -> np.ndarray:
    """Return the psi in each component's term. A Sigma or a variance that is shared counts once."""
    g, p, _ = structure.shape
    psi = prior.psi_matrices
    if structure.scale_type == "tied":
        return np.tile(psi.mean(0) / g, (g, 1, 1))
    if structure.scale_type == "diag":
        return psi * np.eye(p)
    if structure.scale_type == "spherical":
        return np.trace(psi, axis1=1, axis2=2)[:, None, None] / p**2 * np.eye(p)
    return psi


class PriorDensity:
    """A prior on the free parameters of one structure. Held parameters add no term.

    Each component's Sigma adds -tr(psi Sigma^-1) / 2 - count log|Sigma| / 2.
    """

    def __init__(self, prior: ResolvedPrior, structure: Structure) -> None:
        self._prior = prior
        self._structure = structure
        g, p, _ = structure.shape
        free = structure.free

        self._pseudo_rows = (prior.concentration - 1) * free["weights"]
        self.center_precision = free["mu"][:, None] / prior.center_sd**2

        self._delta_covariance = prior.delta_covariance
        if structure.family == "unrestricted":
            self._delta_covariance = self._delta_covariance * np.eye(p)
        self.delta_precision = np.linalg.inv(self._delta_covariance) * free["delta"][:, None, None]

        sharing_nu = g if structure.nu == "tied" else 1
        self._nu_share = free["nu"] * structure.fits_nu / sharing_nu

        psi = _component_psi(prior, structure)
        count = scale_count(prior.scale_dof, structure)
        self.psi = psi * free["scale"][:, None, None]
        self.count = count * free["scale"]
        self._peak = 0.0
        if prior.adapted:
            # Runs then have different priors. Measured from its own peak, each only ever costs,
            # and costs the same in any units.
            self._peak = -0.5 * self.count @ (p + _log_det(psi / count))

    @cached_property
    def normaliser(self) -> float:
        """The part of the log density that does not depend on the parameters."""
        return float(
            self._peak
            + self._weights_normaliser()
            + self._center_normaliser()
            + self._delta_normaliser()
            + self._scale_normaliser()
            + self._nu_normaliser()
        )

    def _weights_normaliser(self) -> float:
        concentration = self._prior.concentration[self._structure.free["weights"]]
        if not len(concentration):
            return 0.0
        return gammaln(concentration.sum()) - gammaln(concentration).sum()

    def _center_normaliser(self) -> float:
        sd = self._prior.center_sd[self._structure.free["mu"]]
        return -(np.log(sd) + 0.5 * _LOG_2PI).sum()

    def _delta_normaliser(self) -> float:
        structure = self._structure
        covariance = self._delta_covariance[structure.free["delta"]]
        of_a_column = -0.5 * (_log_det(covariance) + structure.n_features * _LOG_2PI).sum()
        n_columns = 1 if structure.family == "unrestricted" else structure.q  # its diagonal is one
        return of_a_column * n_columns

    def _scale_normaliser(self) -> float:
        kind = self._structure.scale_type
        p = self._structure.n_features
        dof = self._prior.scale_dof
        psi = self._prior.psi_matrices[self._structure.free["scale"]]
        if kind == "tied" and len(psi):
            psi = psi.mean(0, keepdims=True)
        if kind in ("full", "tied"):  # inverse Wisharts
            return np.sum(0.5 * dof * _log_det(psi / 2) - multigammaln(dof / 2, p))
        shape = (dof - p + 1) / 2  # of inverse gammas
        rates = psi.diagonal(0, 1, 2) / 2
        if kind == "spherical":
            rates = rates.mean(1)
        return np.sum(shape * np.log(rates) - gammaln(shape))

    def _nu_normaliser(self) -> float:
        prior = self._prior
        of_one = prior.nu_shape * np.log(prior.nu_rate) - gammaln(prior.nu_shape)
        return of_one * self._nu_share.sum()

    def nu_term(self, nu: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's part of the log density of nu, and its derivative."""
        prior = self._prior
        share = self._nu_share
        excess = np.where(share > 0, nu - prior.nu_lower, 1.0)
        power = prior.nu_shape - 1
        value = xlogy(power, excess) - prior.nu_rate * excess
        return share * value, share * (power / excess - prior.nu_rate)

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return the log density less `normaliser`, and its gradient (in log weights)."""
        weights = parameters.weights
        if self._structure.held:  # the free weights share what the held ones leave
            weights = weights / (weights @ self._structure.free["weights"] or 1.0)
        offset = self._prior.center_mean - parameters.center
        d_center = offset * self.center_precision
        weighted_delta = self.delta_precision @ parameters.delta
        precision = np.linalg.inv(parameters.scale)
        nu_value, d_nu = self.nu_term(parameters.nu)

        value = xlogy(self._pseudo_rows, weights).sum() + nu_value.sum() - self._peak
        value -= 0.5 * (
            np.vdot(d_center, offset)
            + np.vdot(weighted_delta, parameters.delta)
            + np.vdot(precision, self.psi)
            + self.count @ _log_det(parameters.scale)
        )
        gradient = Parameters(
            weights=self._pseudo_rows,
            mu=d_center,
            scale=0.5 * (precision @ self.psi @ precision - self.count[:, None, None] * precision),
            delta=HALF_NORMAL_MEAN * d_center[..., None] - weighted_delta,
            nu=d_nu,
        )
        return float(value), gradient
