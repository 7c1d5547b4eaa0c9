"""The problem that every kernel is handed."""

from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """Rows of finite, standardised limits that share a correlation matrix and m.

    A kernel writes log T for each of `rows` to `value`. If `derivatives` is set, it also writes
    the derivatives of log T; that in correlation (i, j) goes to `d_correlation[row, i, j]`, j < i.
    """

    rows: np.ndarray  # indices into the arrays below
    limits: np.ndarray  # (N, q)
    correlation: np.ndarray  # (q, q), positive definite
    m: float
    derivatives: bool
    value: np.ndarray  # (N,)
    d_limits: np.ndarray  # (N, q)
    d_correlation: np.ndarray  # (N, q, q)
    d_m: np.ndarray  # (N,)
