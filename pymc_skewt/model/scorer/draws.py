"""New rows from a mixture."""

import numpy as np

from pymc_skewt import stats
from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.model.conditional import Conditional, common
from pymc_skewt.model.imputation import complete
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.stats.draws import draw_labels


def frozen_mixture(at: Parameters, n_points: int | None = None) -> stats.Mixture:
    """Return a distribution that holds a copy of these parameters."""
    components = [
        stats.cfust(mu=mu, scale=scale, delta=delta, nu=nu, n_points=n_points)
        for mu, scale, delta, nu in zip(at.mu, at.scale, at.delta, at.nu, strict=True)
    ]
    return stats.Mixture(at.weights, components)


def draw(at: Parameters, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rows from a mixture, and their components."""
    return frozen_mixture(at)._labelled_draws(n, rng)


def draw_given(
    at: Conditional, context: Context, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row for each row of a context, and its component."""
    blank = Chunk(np.full((len(context.groups), at.mu.shape[1]), np.nan))
    (components,) = draw_labels(np.exp(at.log_weights(context)), 1, rng)
    certain = np.eye(len(at.weights))[components]
    (rows,) = complete(common(at), blank, None, certain, n_draws=1, rng=rng)
    return rows + at.offsets(context, components), components
