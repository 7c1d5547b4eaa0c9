"""Say so before a result takes much memory."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

# About what a laptop can spare without notice.
LARGE_BYTES = 10**9


def warn_if_large(what: str, shape: Iterable[int], cure: str) -> None:
    """Warn that an array of this shape is about to be stored, and say how to do without it."""
    n_bytes = math.prod(shape) * np.dtype(float).itemsize
    if n_bytes > LARGE_BYTES:
        message = f"{what} will take {n_bytes / 1e9:.1f} GB of memory. {cure}"
        warnings.warn(message, UserWarning, stacklevel=3)


def warn_of_large_likelihood(n_chains: int, n_draws: int, n_rows: int) -> None:
    """Warn of the log-likelihood of many rows."""
    warn_if_large(
        f"The log-likelihood of {n_rows:,} rows in {n_chains * n_draws:,} draws",
        (n_chains, n_draws, n_rows),
        "Pass log_likelihood=False, unless you need az.loo.",
    )
