"""The M-step, written as a correction to the current parameters.

Given the latent variables, y is a weighted regression on (1, U) with coefficients (mu, Delta).
By Fisher's identity, the expected cross-products of its current residuals are the score
multiplied by Sigma. That also holds when cells are missing, so they need no step of their own.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.em.estep import EStep
from pymc_skewt.em.objective import Objective, State
from pymc_skewt.model.parameters import Parameters

NU_UPDATES = ("ecm", "osl", "ecme")

_EMPTY_SHARE = 1e-12  # a component with less of the rows keeps its parameters
_ECME_EVALUATIONS = 30
_RANK_TOLERANCE = 1e-15  # as in `pinv`: an eigenvalue below this share of the largest is zero


def _least_squares(symmetric: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return pinv(symmetric) @ right. NumPy's `pinv` would take half of the M-step's time."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = abs(values) > _RANK_TOLERANCE * abs(values).max(axis=1, keepdims=True, initial=0)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
    return vectors @ (inverse[..., None] * (vectors.mT @ right))


def _two_steps(
    curvature: np.ndarray, score: np.ndarray, first: int, free: dict[str, np.ndarray]
) -> np.ndarray:
    """Maximise a quadratic over its `first` coordinates, those of mu, and then over Delta's."""
    head = (
        _least_squares(curvature[:, :first, :first], score[:, :first]) * free["mu"][:, None, None]
    )
    rest = score[:, first:] - curvature[:, first:, :first] @ head
    tail = _least_squares(curvature[:, first:, first:], rest) * free["delta"][:, None, None]
    return np.concatenate([head, tail], axis=1)


def _coefficient_step(objective: Objective, state: State) -> np.ndarray:
    """Return the change in (mu, Delta), shape (g, p, 1 + q): mu first, as in the papers."""
    structure, prior, scale = objective.structure, objective.density, state.parameters.scale
    score = np.concatenate([state.gradient.mu[..., None], state.gradient.delta], axis=-1)
    if prior is None and structure.delta_mask.all():  # Sigma cancels
        return _two_steps(state.sums.moments, (scale @ score).mT, 1, structure.free).mT
    columns, rows = np.nonzero(np.c_[np.ones(structure.n_features, bool), structure.delta_mask].T)
    precision = np.linalg.inv(scale)[:, rows[:, None], rows]
    curvature = precision * state.sums.moments[:, columns[:, None], columns]
    if prior is not None:
        loading = np.where(columns == 0, 1, HALF_NORMAL_MEAN) * np.sqrt(
            prior.center_precision[:, rows]
        )
        curvature += (rows[:, None] == rows) * loading[:, :, None] * loading[:, None]
        same = (columns[:, None] == columns) & (columns > 0)
        curvature += same * prior.delta_precision[:, rows[:, None], rows]
    step, free_score = np.zeros_like(score), score[:, rows, columns, None]
    step[:, rows, columns] = _two_steps(
        curvature, free_score, structure.n_features, structure.free
    )[..., 0]
    return step


def _scale_update(objective: Objective, state: State, step: np.ndarray) -> np.ndarray:
    sums, scale = state.sums, state.parameters.scale
    cross = scale @ np.concatenate([sums.d_mu[..., None], sums.d_delta], axis=-1) @ step.mT
    change = 2 * scale @ sums.d_scale @ scale - cross - cross.mT + step @ sums.moments @ step.mT
    sizes = np.maximum(sums.counts, _EMPTY_SHARE * sums.counts.sum())
    if (prior := objective.density) is not None:
        change, sizes = change + prior.psi - prior.count[:, None, None] * scale, sizes + prior.count
    return objective.constrain_scale(scale + change / sizes[:, None, None], sizes)


def _log_less_digamma(x: float) -> float:
    return np.log(x) - special.digamma(x) if x < 1e3 else (0.5 + (1 - 0.1 / x**2) / (12 * x)) / x


def _nu_groups(objective: Objective) -> list[list[int]]:
    """Return the sets of components that share a nu."""
    components = np.flatnonzero(objective.structure.free["nu"]).tolist()
    return [components] if objective.structure.nu == "tied" else [[k] for k in components]


def _nu_update(objective: Objective, state: State, one_step_late: bool) -> np.ndarray:
    """Solve n (log(nu/2) - digamma(nu/2) + 1 + E[log W - W]) / 2 = the penalty's slope.

    The current score of nu is this expression at the current nu. One-step-late drops the part of
    E[log W] that comes from T_q, which is the part of the score that does.
    """
    sums, old = state.sums, state.parameters.nu
    score = sums.d_nu[:, 0] if one_step_late else sums.d_nu.sum(1)
    constants = score - 0.5 * sums.counts * (
        objective.penalty + [_log_less_digamma(x) for x in old / 2]
    )
    nu, (lowest, highest) = old.copy(), np.log(objective.nu_range)

    def slope(log_nu: float, count: float, constant: float, group: list[int]) -> float:
        value = 0.5 * count * _log_less_digamma(np.exp(log_nu) / 2) + constant
        if objective.density is not None:
            value += objective.density.nu_term(np.exp(log_nu))[1][group].sum()
        return value

    for group in _nu_groups(objective):
        terms = sums.counts[group].sum(), constants[group].sum(), group
        if slope(highest, *terms) >= 0:
            nu[group] = objective.nu_range[1]
        elif slope(lowest, *terms) <= 0:
            nu[group] = objective.nu_range[0]
        else:
            nu[group] = np.exp(optimize.brentq(slope, lowest, highest, terms))
    return nu


def maximise_nu(objective: Objective, parameters: Parameters, e_step: EStep | None) -> Parameters:
    """Maximise the objective itself over nu, with all else fixed: the ECME step."""
    if not (free := objective.structure.free["nu"]).any():
        return parameters
    sharing = np.arange(free.sum()) * (objective.structure.nu != "tied")
    best, highest = parameters, -np.inf

    def loss(inverse: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, highest
        # In 1/nu the objective is close to a parabola, all the way to the normal.
        trial = replace(parameters, nu=parameters.nu.copy())
        trial.nu[free] = 1 / inverse[sharing]
        state = objective.evaluate(trial, e_step)
        if state.value > highest:
            best, highest = trial, state.value
        slope = np.bincount(sharing, state.gradient.nu[free] * trial.nu[free] ** 2)
        return -state.value / objective.rows.total_weight, slope / objective.rows.total_weight

    start = 1 / parameters.nu[free][: sharing[-1] + 1]
    bounds = [(1 / objective.nu_range[1], 1 / objective.nu_range[0])] * len(start)
    options = {"maxfun": _ECME_EVALUATIONS, "ftol": 1e-13, "gtol": 1e-7}
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def m_step(objective: Objective, state: State, nu_update: str, e_step: EStep | None) -> Parameters:
    """Return the next parameters. `e_step` is for the E-steps that ECME runs."""
    old, sizes = state.parameters, state.gradient.weights
    step = _coefficient_step(objective, state)
    step[state.sums.counts < _EMPTY_SHARE * sizes.sum()] = 0
    sizes = np.maximum(sizes, _EMPTY_SHARE * sizes.sum())
    scale = _scale_update(objective, state, step)
    new = Parameters(
        sizes / sizes.sum(), old.mu + step[..., 0], scale, old.delta + step[..., 1:], old.nu
    )
    if objective.structure.held:
        new = new.holding(old, objective.structure.free)
    if not (objective.structure.fits_nu and objective.structure.free["nu"].any()):
        return new
    if nu_update == "ecme":
        return maximise_nu(objective, new, e_step)
    return replace(new, nu=_nu_update(objective, state, nu_update == "osl"))
