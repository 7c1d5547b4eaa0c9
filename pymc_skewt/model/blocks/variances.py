"""Learn how much the groups differ, by empirical Bayes.

Each group's rows alone give a noisy estimate of each of its effects. The variance of the effects is
what those estimates vary by beyond their noise, so it is zero where the groups are alike. One group
may differ far more than the others, as when it lacks a population or comes from another instrument.
Such an effect gets a variance of its own, and is then hardly shrunk.
"""

from dataclasses import replace

import numpy as np

from pymc_skewt.model.blocks.expectations import Expectations
from pymc_skewt.model.blocks.groups import group_counts, unshrunk_shifts
from pymc_skewt.model.conditional import LEAST_VARIANCE, Conditional

_OUTLYING = 3.5  # standard deviations
_LEAST_GAIN = 2.0  # in log-likelihood, over no variance: chance gives as much one time in forty
_SCORING_STEPS = 8
_HALF_A_ROW = 0.5  # keeps the logarithm of a count finite


def _variance_beyond(squares: np.ndarray, noise: np.ndarray, axis: int | tuple) -> np.ndarray:
    """Return the likeliest variance that, with each one's noise, explains squared deviations."""
    variance = np.zeros(1)
    for _ in range(_SCORING_STEPS):
        weights = (variance + noise) ** -2.0
        variance = np.average(squares - noise, axis, weights, keepdims=True).clip(LEAST_VARIANCE)
    gains = 0.5 * (squares / noise - squares / (noise + variance) - np.log1p(variance / noise))
    return np.where(gains.sum(axis, keepdims=True) > _LEAST_GAIN, variance, LEAST_VARIANCE)


def _between_groups(effects: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return effects (s, ...) less their mean over the groups, and their variance."""
    s = len(effects)
    variance = np.zeros(1)
    for _ in range(2):  # the mean's weights depend on the variance
        deviations = effects - np.average(effects, axis=0, weights=1 / (variance + noise))
        variance = _variance_beyond(deviations**2 * s / max(s - 1, 1), noise, axis=0)
    return deviations, variance


def _allowing_outliers(variance: np.ndarray, effects: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.where(effects**2 > _OUTLYING**2 * (variance + noise), effects**2, variance)


def _noisy_logits(at: Conditional, expected: Expectations) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's unshrunk logits, (s, g), and their variances."""
    counts, foretold = (each.T + _HALF_A_ROW for each in group_counts(expected))
    return at.group_logits.T + np.log(counts / foretold), 2 / (counts + foretold)


def _noisy_shifts(at: Conditional, expected: Expectations) -> tuple[np.ndarray, np.ndarray]:
    """Return the unshrunk shifts, (g, s, p), and their variances."""
    shifts, weights = unshrunk_shifts(at, expected)
    return shifts, at.covariance.diagonal(0, 1, 2)[:, None] / weights


def _shared_part(
    shifts: np.ndarray, noise: np.ndarray, own_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each group's shifts over the components, and its variance."""
    precisions = 1 / (noise + own_variances)
    return np.average(shifts, axis=0, weights=precisions), 1 / precisions.sum(0)


def learn_variances(at: Conditional, expected: Expectations) -> Conditional:
    """Return the parameters with the variances that their groups show."""
    logits, logit_noise = _noisy_logits(at, expected)
    logits, of_logits = _between_groups(logits, logit_noise)
    of_logits = 0.5 * (of_logits + np.median(of_logits))  # few groups say little of one component

    shifts, noise = _noisy_shifts(at, expected)
    shared, shared_noise = _shared_part(shifts, noise, at.own_variances)
    own = shifts - shared
    own -= np.average(own, axis=1, weights=1 / (noise + at.own_variances), keepdims=True)
    # A component pulls the shared part toward itself, which hides some of its own.
    shown = np.maximum(1 - shared_noise / (noise + at.own_variances), 1e-3)
    of_own = _variance_beyond(own**2 / shown, noise, axis=(0, 1)).ravel()
    shared, shared_noise = _shared_part(shifts, noise, of_own)
    shared, of_shared = _between_groups(shared, shared_noise)
    return replace(
        at,
        logit_variances=_allowing_outliers(of_logits, logits, logit_noise).T,
        shared_variances=_allowing_outliers(of_shared, shared, shared_noise),
        own_variances=of_own,
    )


def allow_outliers(at: Conditional, expected: Expectations, usual: Conditional) -> Conditional:
    """Return new groups with the `usual` variances, but for the effects that lie far beyond."""
    logits = _noisy_logits(at, expected)
    shared = _shared_part(*_noisy_shifts(at, expected), at.own_variances)
    return replace(
        at,
        logit_variances=_allowing_outliers(usual.logit_variances.T, *logits).T,
        shared_variances=_allowing_outliers(usual.shared_variances, *shared),
    )
