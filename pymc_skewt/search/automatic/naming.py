"""Which components belong to which class, by how densely their rows are labelled.

Any component holds a few labelled rows, from its neighbours' tails or by a slip. So a component is
of a class only if it is labelled about as densely as the class's best component.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import poisson

from pymc_skewt.model.clusters import NO_CLASS

# A component that is labelled under this share as densely as its class is mostly something else.
_LEAST_DENSITY = 0.5
_CHANCE = 0.01  # with which a component of a class may have too few labels


class Named(NamedTuple):
    """What the labels say of each component."""

    classes: np.ndarray  # its class, or NO_CLASS
    strangers: np.ndarray  # whether it has too few labels to be of any class


def name_components(
    shares: np.ndarray, weights: np.ndarray, labels: np.ndarray, n_classes: int
) -> Named:
    """Give each class a component, and each other component the class that it has labels for."""
    labelled = labels >= 0
    weights = weights / weights[labelled].min()
    members = np.eye(n_classes)[labels[labelled]] * weights[labelled, None]
    held = shares[labelled].T @ members  # (g, classes)
    sizes = weights @ shares + 1
    rates = held / sizes[:, None]
    components, classes = linear_sum_assignment(held * rates, maximize=True)
    class_rates = np.zeros(n_classes)
    class_rates[classes] = rates[components, classes]
    too_few = poisson.cdf(held, _LEAST_DENSITY * np.outer(sizes, class_rates)) < _CHANCE
    claims = np.where(too_few, 0, held)
    class_of = np.where(claims.max(1) >= 0.5, claims.argmax(1), NO_CLASS)
    class_of[components] = classes
    too_few_for_any = too_few.all(1) | (held.max(1) >= 0.5)
    return Named(classes=class_of, strangers=too_few_for_any & (class_of == NO_CLASS))
