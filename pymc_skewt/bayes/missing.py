"""The mixture's exact marginal density on rows with missing cells, as a tensor expression.

The family is closed under marginalisation: drop rows of mu and Delta, and rows and columns of
Sigma. Rows with one pattern of gaps are cut into blocks of one size, so that a single batched
density serves any number of patterns.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_skewt.distributions.mathematics import log_density

# About how many rows cost as much as one block's factorisations and kernel set-up.
BLOCK_OVERHEAD_IN_ROWS = 32


def rows_by_pattern(observed: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    """Return the numbers of the rows that have each pattern of observed cells."""
    _, pattern, counts = np.unique(observed, axis=0, return_inverse=True, return_counts=True)
    return np.split(np.argsort(pattern.ravel(), kind="stable"), np.cumsum(counts)[:-1])


def _blocks(observed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return row numbers of shape (blocks, size). A short block repeats some of its rows."""
    patterns = rows_by_pattern(observed)
    counts = np.array([len(rows) for rows in patterns])
    sizes = 2 ** np.arange(int(counts.max()).bit_length() + 1)
    size = min(sizes, key=lambda s: np.ceil(counts / s).sum() * (s + BLOCK_OVERHEAD_IN_ROWS))
    return np.concatenate([np.resize(rows, (-(-len(rows) // size), size)) for rows in patterns])


def marginal_mixture_logp(
    value: TensorVariable,
    weights: TensorVariable,
    nu: TensorVariable,
    mu: TensorVariable,
    scale: TensorVariable,
    delta: TensorVariable,
    *,
    observed: NDArray[np.bool_],
    method: str,
    n_points: int | None,
) -> TensorVariable:
    """Return each row's log-density over the cells that ``observed`` marks."""
    blocks = _blocks(observed)
    position = np.empty(len(observed), dtype=int)
    position[blocks.ravel()] = np.arange(blocks.size)
    kept = observed[blocks[:, 0], None, None, :]  # (block, row, component, feature)
    rows = pt.specify_shape(value, observed.shape)[blocks][:, :, None, :]
    by_component, valid = log_density(rows, nu, mu, scale, delta, method, n_points, kept)
    logp = pt.logsumexp(pt.log(weights) + by_component, axis=-1).ravel()[position]
    return check_parameters(logp, valid, msg="posdef, nu > 0")
