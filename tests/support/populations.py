"""Tables like cytometry's: populations that are on or off in each marker."""

import numpy as np


def populations(sizes, p, seed=0, skewed=True):
    """Return shuffled rows and their populations, by the stochastic representation."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centers = 3.0 * (rng.random((len(sizes), p)) < 0.3)
    noise = 0.4 * rng.normal(size=(len(labels), p))
    if skewed:
        noise += rng.normal(0, 0.3, centers.shape)[labels] * abs(rng.normal(size=(len(labels), 1)))
        noise /= np.sqrt(rng.gamma(3, 1 / 3, (len(labels), 1)))
    return centers[labels] + noise, labels


def worst_f1(labels, found):
    """Return the lowest, over the populations, of the F1 of each one's best cluster."""
    counts = np.zeros((labels.max() + 1, found.max() + 1))
    np.add.at(counts, (labels, found), 1)
    return (2 * counts / (counts.sum(1)[:, None] + counts.sum(0))).max(1).min()
