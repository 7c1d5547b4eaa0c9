"""A density for each class, and the temperature that calibrates their probabilities.

No one model is right, and an average predicts better than the best of them. Half of each class's
density is shared among the fits with one skew-t a class, by their scores. The other half is the
class's own best mixture, and its best of two components or more.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.workers import Workers
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.setting import Setting
from pymc_skewt.search import starts
from pymc_skewt.search.automatic.growth import SHAPES, Candidate, Growth

_VOTE_WIDTH = 0.15  # a fit's share falls by a factor e for this much less score a row
_NEGLIGIBLE = 0.02  # a smaller share, of a fit or of an unlabelled row, is left out
_ROWS_PER_COLUMN = 6  # that a class needs for a mixture of its own, counting one more column
_MOST_COMPONENTS, _FOLDS = 3, 4
_LOG_TEMPERATURE_SD = 0.25  # of a prior that keeps it near 1 when the rows say little
_LOG_TEMPERATURES = -1.0, 3.0


class Classes(NamedTuple):
    """Components in the fitter's units, whose weights sum to 1 in each class."""

    parameters: Parameters
    class_of: np.ndarray

    def log_densities(self, joint: np.ndarray) -> np.ndarray:
        """Add up the components' log(weight * density), class by class."""
        classes = range(self.class_of.max() + 1)
        return np.stack([logsumexp(joint[:, self.class_of == k], 1) for k in classes], 1)


@dataclass(frozen=True)
class _Member:
    """One fit in the average: of all classes, or of class `own` on rows with these weights."""

    fit: Candidate
    share: float
    own: int | None = None
    weights: np.ndarray | None = None


def _growth(setting: Setting, weights: np.ndarray, labelled: bool, seed: int) -> Growth:
    """Return a search on the sample's rows, with other weights."""
    sample = setting.sample
    rows = Chunk(sample.values, weights, sample.labels if labelled else None).take(weights > 0)
    return Growth(replace(setting, sample=rows), seed, Workers(1), lambda stage: None, lean=True)


def _average(members: list[_Member], n_classes: int) -> Classes:
    parts: list[Parameters] = []
    class_of: list[int] = []
    for member in members:
        at = starts.widen(member.fit.parameters, 1)
        joint = member.own is None
        parts.append(
            replace(at, weights=member.share * (np.ones(n_classes) if joint else at.weights))
        )
        class_of += range(n_classes) if member.own is None else [member.own] * len(at.nu)
    merged = Parameters(
        *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
    )
    totals = np.bincount(class_of, merged.weights)[class_of]
    return Classes(replace(merged, weights=merged.weights / totals), np.array(class_of))


def _log_joint(setting: Setting, at: Parameters, values: np.ndarray) -> np.ndarray:
    return likelihood.log_joint(values, at, costs.SCREEN_POINTS, setting.sample_limits)


def _temperature(
    setting: Setting, members: list[_Member], shares: np.ndarray, seed: int, workers: Workers
) -> float:
    """Fit each member again without some rows, and match the probabilities to their labels."""
    (values, _, labels, _), weights = setting.sample, setting.sample.counted
    assert labels is not None
    folds = np.full(len(values), -1)
    for k in range(len(shares)):
        rows = np.random.default_rng([seed, k]).permutation(np.flatnonzero(labels == k))
        folds[rows] = (np.arange(len(rows)) + k) % _FOLDS if len(rows) > 2 else -1

    def held_out(fold: int) -> np.ndarray:
        refitted = []
        for member in members:
            kept = (weights if member.weights is None else member.weights) * (folds != fold)
            growth = _growth(setting, kept, member.own is None, seed)
            growth.finish([(member.fit.structure, member.fit.parameters)])
            refitted.append(
                replace(member, fit=growth.candidates.get(member.fit.structure, member.fit))
            )
        classes = _average(refitted, len(shares))
        return classes.log_densities(_log_joint(setting, classes.parameters, values[folds == fold]))

    if not (used := np.unique(folds[folds >= 0]).tolist()):
        return 1.0
    rows = np.concatenate([np.flatnonzero(folds == fold) for fold in used])
    joint = np.concatenate(list(workers.map(held_out, used))) + np.log(shares)

    def loss(log_temperature: float) -> float:
        scores = log_softmax(joint / np.exp(log_temperature), 1)[np.arange(len(rows)), labels[rows]]
        return 0.5 * (log_temperature / _LOG_TEMPERATURE_SD) ** 2 - weights[rows] @ scores

    return float(np.exp(minimize_scalar(loss, bounds=_LOG_TEMPERATURES, method="bounded").x))


def fit_classes(setting: Setting, seed: int, workers: Workers) -> tuple[Classes, np.ndarray, float]:
    """Return the densities, the classes' shares of the unlabelled rows, and the temperature."""
    (values, _, labels, _), weights = setting.sample, setting.sample.counted
    assert labels is not None
    count, p, _ = setting.structure.shape
    growth = Growth(setting, seed, workers, lambda stage: None)
    clusters = growth.clusters(labels, count)
    growth.finish([growth.entry(growth.structure(count, *shape), clusters) for shape in SHAPES])
    if (labels < 0).any():  # a few labelled rows are a poor start, and one fit may have done better
        growth.reshape(count)
    fits = list(growth.candidates.values())
    votes = softmax([fit.score / weights.sum() / _VOTE_WIDTH for fit in fits])
    members = [_Member(f, vote) for f, vote in zip(fits, votes, strict=True) if vote > _NEGLIGIBLE]

    memberships = softmax(_log_joint(setting, growth.best().parameters, values), 1)
    memberships[labels >= 0] = np.eye(count)[labels[labels >= 0]]

    def own_mixtures(k: int) -> list[_Member]:
        own = weights * np.where(memberships[:, k] > _NEGLIGIBLE, memberships[:, k], 0)
        if min(own.sum(), np.count_nonzero(own)) < _ROWS_PER_COLUMN * (p + 1):
            return []
        search = _growth(setting, own, False, seed)
        search.grow(2, _MOST_COMPONENTS, most_q=1)
        largest = max(structure.n_components for structure in search.candidates)
        found = dict.fromkeys([search.best(), search.best(min(2, largest))])
        return [_Member(fit, 1 / len(found), k, own) for fit in found]

    members += [member for found in workers.map(own_mixtures, range(count)) for member in found]
    temperature = _temperature(setting, members, weights @ memberships, seed, workers)
    unlabelled = (weights * (labels < 0)) @ memberships
    return _average(members, count), unlabelled / (unlabelled.sum() or 1.0), temperature
