"""A density for each class, and the temperature that calibrates their probabilities.

No one model is right, and an average predicts better than the best of them. Half of each class's
density is shared among the fits with one skew-t a class, by their scores. The other half is the
class's own best mixture, and its best of two components or more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

from pymc_skewt.data.sources import Chunk
from pymc_skewt.data.workers import Workers
from pymc_skewt.model import costs, likelihood
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.preparation import PreparedTable
from pymc_skewt.search import starts
from pymc_skewt.search.automatic.canonical import Canonical
from pymc_skewt.search.automatic.models import SHAPES, ModelSearch
from pymc_skewt.search.automatic.moves import Moves
from pymc_skewt.search.engine import Engine
from pymc_skewt.search.stages import Attempt, Candidate
from pymc_skewt.search.tuning import TUNING

_LOG_TEMPERATURES = (-1.0, 3.0)  # far wider than the prior lets it go


class Classes(NamedTuple):
    """Components in the fitter's units, whose weights sum to 1 in each class."""

    parameters: Parameters
    class_of: np.ndarray

    def log_densities(self, joint: np.ndarray) -> np.ndarray:
        """Add up the components' log(weight * density), class by class."""
        classes = range(self.class_of.max() + 1)
        return np.stack([logsumexp(joint[:, self.class_of == k], 1) for k in classes], 1)


class ClassFit(NamedTuple):
    """What the classifier is made of."""

    classes: Classes
    unlabelled_shares: np.ndarray  # of each class, among the rows without a label
    temperature: float


@dataclass(frozen=True)
class _Member:
    """One fit in the average, and the weights of the rows that it was fitted to."""

    fit: Attempt
    share: float
    weights: np.ndarray
    own_class: int | None = None  # None for a fit that has one component for each class


def _average(members: list[_Member], n_classes: int) -> Classes:
    parts: list[Parameters] = []
    class_of: list[int] = []
    for member in members:
        at = starts.pad_delta(member.fit.parameters, 1)
        if member.own_class is None:
            parts.append(replace(at, weights=np.full(n_classes, member.share)))
            class_of += range(n_classes)
        else:
            parts.append(replace(at, weights=member.share * at.weights))
            class_of += [member.own_class] * len(at.weights)
    joined = parts[0].join(*parts[1:])
    totals = np.bincount(class_of, joined.weights)[class_of]
    return Classes(replace(joined, weights=joined.weights / totals), np.array(class_of))


def fit_classes(
    prepared: PreparedTable, seed: int, workers: Workers, report: Callable[[str], None]
) -> ClassFit:
    """Fit the densities of a prepared table whose sample has labels and whose prior is adaptive."""
    form = Canonical.of(prepared)
    search = _ClassSearch(form.prepared(prepared), workers, report)
    members = search.one_component_a_class()
    memberships = search.memberships(max(members, key=lambda member: member.share).fit)
    members += search.own_mixtures(memberships)
    classes = _average(members, search.n_classes)
    unlabelled = (search.weights * (search.labels < 0)) @ memberships
    return ClassFit(
        classes=classes._replace(parameters=form.restore(classes.parameters)),
        unlabelled_shares=unlabelled / (unlabelled.sum() or 1.0),
        temperature=search.temperature(members, search.weights @ memberships, seed),
    )


class _ClassSearch:
    """The steps of one classifier's fit."""

    def __init__(
        self, prepared: PreparedTable, workers: Workers, report: Callable[[str], None]
    ) -> None:
        assert prepared.sample.labels is not None
        self._prepared = prepared
        self._workers = workers
        self._report = report
        self._values = prepared.sample.values
        self.labels = prepared.sample.labels
        self.weights = prepared.sample.counted
        self.n_classes = prepared.structure.n_components

    def _models(self, weights: np.ndarray, labelled: bool, workers: Workers) -> ModelSearch:
        """Return a search on the sample's rows, with other weights."""
        rows = Chunk(self._values, weights, self.labels if labelled else None).take(weights > 0)
        # A column that is constant in these rows still has the step that the others show.
        prepared = replace(self._prepared, sample=rows, known_rounding=self._prepared.rounding)
        return ModelSearch(prepared, Moves(prepared), Engine(workers, self._report), workers)

    def _log_joint(self, at: Parameters, values: np.ndarray) -> np.ndarray:
        return likelihood.log_joint(values, at, costs.COARSE_POINTS, self._prepared.sample_limits)

    def one_component_a_class(self) -> list[_Member]:
        """Fit each shape to all classes at once, and share the vote by score."""
        models = self._models(self.weights, labelled=True, workers=self._workers)
        models.run(models.moves.from_partition(self.labels, models.moves.rows, SHAPES))
        if not models.fits:
            raise ValueError("No fit has a finite likelihood on X. Look for placeholder values.")
        if (self.labels < 0).any():  # a few labels are a poor start, and one fit may do better
            models.reshape(models.best())
        fits = list(models.fits.values())
        score_a_row = np.array([fit.value for fit in fits]) / self.weights.sum()
        votes = softmax(score_a_row / TUNING.class_vote_width)
        return [
            _Member(fit=fit, share=vote, weights=self.weights)
            for fit, vote in zip(fits, votes, strict=True)
            if vote > TUNING.negligible_share
        ]

    def memberships(self, fit: Attempt) -> np.ndarray:
        """Return each row's share in each class: its label's, or else the fit's."""
        shares = softmax(self._log_joint(fit.parameters, self._values), 1)
        labelled = self.labels >= 0
        shares[labelled] = np.eye(self.n_classes)[self.labels[labelled]]
        return shares

    def own_mixtures(self, memberships: np.ndarray) -> list[_Member]:
        """Fit a mixture of its own to each class that has rows enough."""
        shares = np.where(memberships > TUNING.negligible_share, memberships, 0)
        found = self._workers.map(
            lambda k: self._own_mixture(k, self.weights * shares[:, k]), range(self.n_classes)
        )
        return [member for members in found for member in members]

    def _own_mixture(self, k: int, weights: np.ndarray) -> list[_Member]:
        needed = TUNING.class_rows_per_column * (self._values.shape[1] + 1)
        if min(weights.sum(), np.count_nonzero(weights)) < needed:
            return []
        models = self._models(weights, labelled=False, workers=Workers(1))
        models.explore(1, TUNING.most_class_components, most_proposals=1)
        if not models.fits:
            return []
        fits = [models.best()]
        if fits[0].structure.n_components == 1:
            models.run(models.moves.splits(fits[0], 1))
            fits += models.sized(2, np.inf) and [models.best(fewest=2)]
        return [_Member(fit=fit, share=1 / len(fits), weights=weights, own_class=k) for fit in fits]

    def temperature(self, members: list[_Member], shares: np.ndarray, seed: int) -> float:
        """Fit each member again without some rows, and match the probabilities to their labels."""
        folds = self._folds(seed)
        used = np.unique(folds[folds >= 0]).tolist()
        if not used:
            return 1.0
        held_out = self._workers.map(lambda fold: self._held_out(members, folds == fold), used)
        log_densities = np.concatenate(list(held_out))
        rows = np.concatenate([np.flatnonzero(folds == fold) for fold in used])

        def loss(log_temperature: float) -> float:
            # The temperature flattens the densities, and leaves the classes' shares as they are.
            scores = log_softmax(log_densities / np.exp(log_temperature) + np.log(shares), 1)
            of_labels = scores[np.arange(len(rows)), self.labels[rows]]
            of_prior = -0.5 * (log_temperature / TUNING.log_temperature_sd) ** 2
            return -of_prior - self.weights[rows] @ of_labels

        best = minimize_scalar(loss, bounds=_LOG_TEMPERATURES, method="bounded")
        return float(np.exp(best.x))

    def _folds(self, seed: int) -> np.ndarray:
        """Deal each class's rows to the folds. Those of no class, or of a tiny one, get -1."""
        folds = np.full(len(self.labels), -1)
        for k in range(self.n_classes):
            rows = np.random.default_rng([seed, k]).permutation(np.flatnonzero(self.labels == k))
            if len(rows) > 2:
                folds[rows] = (np.arange(len(rows)) + k) % TUNING.folds
        return folds

    def _held_out(self, members: list[_Member], left_out: np.ndarray) -> np.ndarray:
        """Return the classes' log densities of some rows, from fits to the other rows."""
        refitted = []
        for member in members:
            labelled = member.own_class is None
            models = self._models(member.weights * ~left_out, labelled, Workers(1))
            models.run([Candidate(member.fit.structure, member.fit.parameters)])
            refitted.append(replace(member, fit=models.fits.get(member.fit.structure, member.fit)))
        classes = _average(refitted, self.n_classes)
        return classes.log_densities(self._log_joint(classes.parameters, self._values[left_out]))
