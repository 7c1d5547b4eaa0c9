"""The M-step, written as a correction to the current parameters.

Given the latent variables, y is a weighted regression on (1, U) with coefficients (mu, Delta).
By Fisher's identity, the expected cross-products of its current residuals are the score
multiplied by Sigma. That also holds when cells are missing, so they need no step of their own.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.objective import Objective, State
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.prior_density import PriorDensity

NU_UPDATES = ("ecm", "osl", "ecme")

_EMPTY_SHARE = 1e-12  # a component with less of the rows keeps its parameters
# For the ECME step's search, on the objective for each row: to rounding, in a bounded time.
_ECME_OPTIONS = {"maxfun": 30, "ftol": 1e-13, "gtol": 1e-7}
_SERIES_FROM = 1e3  # from here on, log(x) - digamma(x) loses more digits than its series
_RANK_TOLERANCE = 1e-15  # as in `pinv`: an eigenvalue below this share of the largest is zero


def _least_squares(symmetric: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return pinv(symmetric) @ right. NumPy's `pinv` would take half of the M-step's time."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = abs(values) > _RANK_TOLERANCE * abs(values).max(axis=1, keepdims=True, initial=0)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
    return vectors @ (inverse[..., None] * (vectors.mT @ right))


def _mu_then_delta(
    curvature: np.ndarray, score: np.ndarray, n_mu: int, free: dict[str, np.ndarray]
) -> np.ndarray:
    """Maximise a quadratic over its first `n_mu` coordinates, mu's, and then over Delta's."""
    mu_step = _least_squares(curvature[:, :n_mu, :n_mu], score[:, :n_mu])
    mu_step = mu_step * free["mu"][:, None, None]
    delta_score = score[:, n_mu:] - curvature[:, n_mu:, :n_mu] @ mu_step
    delta_step = _least_squares(curvature[:, n_mu:, n_mu:], delta_score)
    delta_step = delta_step * free["delta"][:, None, None]
    return np.concatenate([mu_step, delta_step], axis=1)


def _add_prior_curvature(
    curvature: np.ndarray, prior: PriorDensity, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Add, in place, the log prior's curvature in these entries of the matrix (mu, Delta)."""
    # One normal prior is on the centre, which mu and every column of Delta move.
    moves_center = np.where(columns == 0, 1, HALF_NORMAL_MEAN)
    loading = moves_center * np.sqrt(prior.center_precision[:, rows])
    same_row = rows[:, None] == rows
    curvature += same_row * loading[:, :, None] * loading[:, None]
    # Another is on each column of Delta.
    same_delta_column = (columns[:, None] == columns) & (columns > 0)
    curvature += same_delta_column * prior.delta_precision[:, rows[:, None], rows]


def _coefficient_step(objective: Objective, state: State) -> np.ndarray:
    """Return the change in (mu, Delta), shape (g, p, 1 + q): mu first, as in the papers."""
    structure = objective.structure
    prior = objective.density
    scale = state.parameters.scale
    score = np.concatenate([state.gradient.mu[..., None], state.gradient.delta], axis=-1)
    if prior is None and structure.delta_mask.all():  # Sigma cancels
        return _mu_then_delta(state.sums.moments, (scale @ score).mT, 1, structure.free).mT

    # Otherwise the free entries are solved for as one vector, column after column.
    free_entries = np.c_[np.ones(structure.n_features, bool), structure.delta_mask]
    columns, rows = np.nonzero(free_entries.T)
    precision = np.linalg.inv(scale)[:, rows[:, None], rows]
    curvature = precision * state.sums.moments[:, columns[:, None], columns]
    if prior is not None:
        _add_prior_curvature(curvature, prior, rows, columns)
    free_score = score[:, rows, columns, None]
    free_step = _mu_then_delta(curvature, free_score, structure.n_features, structure.free)
    step = np.zeros_like(score)
    step[:, rows, columns] = free_step[..., 0]
    return step


def _scale_update(objective: Objective, state: State, step: np.ndarray) -> np.ndarray:
    """Return Sigma from the residuals that are left after this step in (mu, Delta)."""
    sums = state.sums
    scale = state.parameters.scale
    score = np.concatenate([sums.d_mu[..., None], sums.d_delta], axis=-1)
    cross = scale @ score @ step.mT
    change = 2 * scale @ sums.d_scale @ scale - cross - cross.mT + step @ sums.moments @ step.mT
    sizes = np.maximum(sums.counts, _EMPTY_SHARE * sums.counts.sum())
    prior = objective.density
    if prior is not None:
        change = change + prior.psi - prior.count[:, None, None] * scale
        sizes = sizes + prior.count
    return objective.constrain_scale(scale + change / sizes[:, None, None], sizes)


def _log_less_digamma(x: float) -> float:
    if x < _SERIES_FROM:
        return np.log(x) - special.digamma(x)
    return (0.5 + (1 - 0.1 / x**2) / (12 * x)) / x


def _nu_groups(objective: Objective) -> list[list[int]]:
    """Return the sets of components that share a nu."""
    components = np.flatnonzero(objective.structure.free["nu"]).tolist()
    return [components] if objective.structure.nu == "tied" else [[k] for k in components]


def _nu_update(objective: Objective, state: State, one_step_late: bool) -> np.ndarray:
    """Solve n (log(nu/2) - digamma(nu/2) + 1 + E[log W - W]) / 2 = the penalty's slope.

    The current score of nu is this expression at the current nu. One-step-late drops the part of
    E[log W] that comes from T_q, which is the part of the score that does.
    """
    sums = state.sums
    old = state.parameters.nu
    score = sums.d_nu[:, 0] if one_step_late else sums.d_nu.sum(1)
    at_old = np.array([_log_less_digamma(x) for x in old / 2])
    constants = score - 0.5 * sums.counts * (objective.penalty + at_old)

    def slope(log_nu: float, count: float, constant: float, group: list[int]) -> float:
        value = 0.5 * count * _log_less_digamma(np.exp(log_nu) / 2) + constant
        if objective.density is not None:
            _, prior_slope = objective.density.nu_term(np.exp(log_nu))
            value += prior_slope[group].sum()
        return value

    lowest, highest = objective.nu_range
    log_lowest, log_highest = np.log(objective.nu_range)
    nu = old.copy()
    for group in _nu_groups(objective):
        group_slope = partial(
            slope, count=sums.counts[group].sum(), constant=constants[group].sum(), group=group
        )
        if group_slope(log_highest) >= 0:
            nu[group] = highest
        elif group_slope(log_lowest) <= 0:
            nu[group] = lowest
        else:
            nu[group] = np.exp(optimize.brentq(group_slope, log_lowest, log_highest))
    return nu


def maximise_nu(
    objective: Objective, parameters: Parameters, e_step: EStep | None = None
) -> Parameters:
    """Maximise the objective itself over nu, with all else fixed: the ECME step."""
    free = objective.structure.free["nu"]
    if not free.any():
        return parameters
    n_free = free.sum()
    # The coordinate of the search that sets each free nu.
    coordinate = np.zeros(n_free, int) if objective.structure.nu == "tied" else np.arange(n_free)
    n_coordinates = coordinate[-1] + 1
    n = objective.rows.total_weight
    best = parameters
    best_value = -np.inf

    def loss(inverse_nu: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, best_value
        # In 1/nu the objective is close to a parabola, all the way to the normal.
        trial = replace(parameters, nu=parameters.nu.copy())
        trial.nu[free] = 1 / inverse_nu[coordinate]
        state = objective.evaluate(trial, e_step)
        if state.value > best_value:
            best = trial
            best_value = state.value
        slope = np.bincount(coordinate, state.gradient.nu[free] * trial.nu[free] ** 2)
        return -state.value / n, slope / n

    lowest, highest = objective.nu_range
    start = 1 / parameters.nu[free][:n_coordinates]
    bounds = [(1 / highest, 1 / lowest)] * n_coordinates
    optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_ECME_OPTIONS
    )
    return best


def m_step(
    objective: Objective, state: State, nu_update: str, e_step: EStep | None = None
) -> Parameters:
    """Return the next parameters. ECME runs E-steps: `e_step`, or by default the objective's."""
    structure = objective.structure
    old = state.parameters
    sizes = state.gradient.weights  # each component's rows, and the prior's
    least_size = _EMPTY_SHARE * sizes.sum()

    step = _coefficient_step(objective, state)
    step[state.sums.counts < least_size] = 0
    sizes = np.maximum(sizes, least_size)
    new = Parameters(
        weights=sizes / sizes.sum(),
        mu=old.mu + step[..., 0],
        scale=_scale_update(objective, state, step),
        delta=old.delta + step[..., 1:],
        nu=old.nu,
    )
    if structure.held:
        new = new.holding(old, structure.free)
    if not (structure.fits_nu and structure.free["nu"].any()):
        return new
    if nu_update == "ecme":
        return maximise_nu(objective, new, e_step)
    return replace(new, nu=_nu_update(objective, state, one_step_late=nu_update == "osl"))
