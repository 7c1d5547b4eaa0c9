"""The groups' own log weights and shifts, each normal about zero with a variance that is given.

`variances` learns those. The coordinates are laid out group by group, each with its g logits, its p
shared shifts and its g p own shifts.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax, wrightomega

from pymc_skewt.model.blocks.base import Arrays, Block, Coordinates, Origin, PullBack
from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.blocks.weights import step_length
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters

_TINY = 1e-100  # of a count, in place of zero


def _effects_and_variances(at: Conditional) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {
        "group_logits": (at.group_logits, at.logit_variances),
        "shared_shifts": (at.shared_shifts, at.shared_variances),
        "own_shifts": (at.own_shifts, at.own_variances),
    }


def _information(at: Conditional, n: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what n rows tell of each logit, shared shift and own shift, if the rest were known."""
    counts = n * at.group_shares[:, :-1]
    of_logits = counts * (1 - counts / np.maximum(counts.sum(0), _TINY))
    of_own = counts[..., None] / at.covariance.diagonal(0, 1, 2)[:, None]
    return of_logits, of_own.sum(0), of_own


def _by_group(logits: np.ndarray, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Lay out a number for each effect as a row for each group."""
    g, s, p = own.shape
    return np.hstack([logits.T, shared, own.swapaxes(0, 1).reshape(s, g * p)])


def _signal_to_noise(at: Conditional, n: float) -> np.ndarray:
    """Return each effect's prior variance over the variance of its estimate, group by group."""
    of_logits, _, of_own = _information(at, n)
    of_shared = (of_own / (1 + of_own * at.own_variances)).sum(0)
    return _by_group(
        at.logit_variances * of_logits, at.shared_variances * of_shared, at.own_variances * of_own
    )


def costs_by_group(at: Conditional, n: float) -> np.ndarray:
    """Return what each group's log-likelihood loses when its effects are integrated out."""
    pairs = _effects_and_variances(at).values()
    squares = _by_group(*(effect**2 / variance for effect, variance in pairs))
    return 0.5 * (squares + np.log1p(_signal_to_noise(at, n))).sum(1)


def group_parameters(at: Parameters, n: float) -> float:
    """Count the groups' effects, each by the share of it that the rows decide."""
    if not isinstance(at, Conditional) or not at.group_logits.size:
        return 0.0
    ratios = _signal_to_noise(at, n)
    return float((ratios / (1 + ratios)).sum())


def occam_factor(at: Parameters, n: float) -> float:
    """Return what the objective loses when the groups' effects are integrated out, by Laplace."""
    if not isinstance(at, Conditional) or not at.group_logits.size:
        return 0.0
    return 0.5 * float(np.log1p(_signal_to_noise(at, n)).sum())


def group_log_prior(at: Parameters) -> float:
    """Return the groups' log prior density, less that at zero."""
    if not isinstance(at, Conditional) or not at.group_logits.size:
        return 0.0
    pairs = _effects_and_variances(at).values()
    return -0.5 * sum(float((effect**2 / variance).sum()) for effect, variance in pairs)


class Groups(Block):
    """The groups' effects. They have their prior even where the other parameters have none."""

    def log_prior(self, at: Conditional) -> tuple[float, Arrays]:
        pairs = _effects_and_variances(at).items()
        return group_log_prior(at), {name: -effect / variance for name, (effect, variance) in pairs}

    def coordinates(self, origin: Origin) -> Coordinates:
        at = origin.at
        g, s, p = at.own_shifts.shape
        # A unit step is one standard deviation of a row, or of the prior if that is less.
        variances = at.covariance.diagonal(0, 1, 2)
        logit_unit = np.sqrt(np.minimum(1.0, at.logit_variances))
        shared_unit = np.sqrt(np.minimum(at.shares @ variances, at.shared_variances))
        own_unit = np.sqrt(np.minimum(variances, at.own_variances))[:, None]

        def pull_back(at: Conditional, slope: Arrays) -> np.ndarray:
            return _by_group(
                slope["group_logits"] * logit_unit,
                slope["shared_shifts"] * shared_unit,
                slope["own_shifts"] * own_unit,
            ).ravel()

        def place(point: np.ndarray) -> tuple[Arrays, PullBack]:
            logits, shared, own = np.split(point.reshape(s, -1), [g, g + p], axis=1)
            effects = {
                "group_logits": at.group_logits + logit_unit * logits.T,
                "shared_shifts": at.shared_shifts + shared_unit * shared,
                "own_shifts": at.own_shifts + own_unit * own.reshape(s, g, p).swapaxes(0, 1),
            }
            return effects, pull_back

        of_logits, of_shared, of_own = _information(at, origin.n)
        information = _by_group(
            (of_logits + 1 / at.logit_variances) * logit_unit**2,
            (of_shared + 1 / at.shared_variances) * shared_unit**2,
            (of_own + 1 / at.own_variances) * own_unit**2,
        )
        return Coordinates(information.ravel(), place)

    def maximise(self, at: Conditional, expected: Expectations) -> Parameters:
        return _recentred(self.maximise_alone(at, expected))

    def maximise_alone(self, at: Conditional, expected: Expectations) -> Conditional:
        """Take the M-step without touching what the groups have in common."""
        shared, own = _best_shifts(at, expected)
        expected.shift(shared + own - at.shifts)
        step = step_length(self.structure) * (_best_logits(at, expected) - at.group_logits)
        logits = at.group_logits + step
        # A constant in a group's logits changes none of its weights.
        logits -= np.average(logits, axis=0, weights=1 / at.logit_variances)
        return replace(at, group_logits=logits, shared_shifts=shared, own_shifts=own)


def group_counts(expected: Expectations) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's rows in each group, and the rows that the weights foretold."""
    assert expected.sums.context is not None and expected.foretold is not None
    return expected.sums.context.counts[:-1].T, expected.foretold[:, :-1]


def unshrunk_shifts(at: Conditional, expected: Expectations) -> tuple[np.ndarray, np.ndarray]:
    """Return the shifts that each group's rows alone would give, and the rows' total weights."""
    weights = np.maximum(expected.group_moments[..., :1], _TINY)
    return at.shifts + expected.group_residuals / weights, weights


def _best_logits(at: Conditional, expected: Expectations) -> np.ndarray:
    """Solve count = foretold exp(logit - old logit) + logit / variance."""
    counts, foretold = group_counts(expected)
    highest = at.logit_variances * counts
    log_scale = np.log(at.logit_variances * np.maximum(foretold, _TINY)) - at.group_logits
    return highest - wrightomega(log_scale + highest)


def _best_shifts(at: Conditional, expected: Expectations) -> tuple[np.ndarray, np.ndarray]:
    """Return the shared and own shifts.

    An unshrunk shift is normal about the shared one, with the covariance Sigma / weight + B, where
    B holds the own variances. In the basis of each component that is used here, both are diagonal.
    """
    unshrunk, weights = unshrunk_shifts(at, expected)
    whitener = np.linalg.inv(np.linalg.cholesky(at.scale))
    own_variances, axes = np.linalg.eigh(whitener * at.own_variances @ whitener.mT)
    basis = axes.mT @ whitener
    precisions = weights / (1 + weights * np.maximum(own_variances, 0)[:, None])

    def times_precision(shifts: np.ndarray) -> np.ndarray:
        return (shifts @ basis.mT * precisions) @ basis

    s, p = at.shared_shifts.shape
    outer_products = basis[..., None] * basis[..., None, :]
    curvature = precisions.swapaxes(0, 1).reshape(s, -1) @ outer_products.reshape(-1, p * p)
    curvature = curvature.reshape(s, p, p) + np.eye(p) / at.shared_variances[:, None]
    shared = np.linalg.solve(curvature, times_precision(unshrunk).sum(0)[..., None])[..., 0]
    return shared, at.own_variances * times_precision(unshrunk - shared)


def _recentred(at: Conditional) -> Conditional:
    """Move the groups' mean effects into mu and the weights, which leaves the density as it is."""
    logits = np.average(at.group_logits, axis=1, weights=1 / at.logit_variances)
    shared = np.average(at.shared_shifts, axis=0, weights=1 / at.shared_variances)
    own = at.own_shifts.mean(1)
    return replace(
        at,
        weights=softmax(np.log(at.weights) + logits),
        mu=at.mu + shared + own,
        group_logits=at.group_logits - logits[:, None],
        shared_shifts=at.shared_shifts - shared,
        own_shifts=at.own_shifts - own[:, None],
    )
