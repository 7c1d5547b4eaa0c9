"""The skew-t's parameters, from those of the normal that it replaces."""

from math import prod
from typing import Any

import pytensor.tensor as pt
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable

from pymc_skewt.density import HALF_NORMAL_MEAN
from pymc_skewt.ops.arguments import as_cholesky, as_tensor, common_length
from pymc_skewt.ops.layout import length_of, matrix_product
from pymc_skewt.ops.mixture import TotalScale


def centered(mean: Any, chol: Any, skew: Any) -> dict[str, TensorVariable]:
    """Return ``mu``, ``scale`` and ``delta`` for a `CFUST` with a given center and spread.

    Whatever ``skew`` is, the CFUST with ``nu=np.inf`` has this mean and the covariance
    ``chol @ chol.T``. So the priors of an ``MvNormal`` keep their meaning, and the three arguments
    are nearly independent in the posterior, where ``mu``, ``scale`` and ``delta`` are not.

    Parameters
    ----------
    mean : tensor_like of shape (..., p)
    chol : tensor_like of shape (..., p, p)
        A lower Cholesky factor, as ``pm.LKJCholeskyCov`` gives.
    skew : tensor_like of shape (..., p, q)
        Any real numbers, without units. Zero is symmetric. A column of length 1 is mildly skewed,
        and one of length 3 has nearly the hard edge of a half-normal.

    Returns
    -------
    dict of tensors
        Pass it on as ``st.CFUST("y", nu=nu, **st.centered(mean, chol, skew))``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_skewt as st
    >>> given = st.centered(mean=[0.0, 0.0], chol=np.eye(2), skew=[[1.0], [0.0]])
    >>> given["delta"].eval().round(2).tolist()
    [[1.26], [0.0]]
    """
    mean = as_tensor(mean, "mean")
    chol = as_cholesky(chol)
    skew = as_tensor(skew, "skew", ("p", "q"))
    common_length(chol=(chol, -1), skew=(skew, -2), **({"mean": (mean, -1)} if mean.ndim else {}))
    *batch, p, q = (length_of(skew, axis) for axis in range(skew.ndim))
    stack = skew.reshape((prod(batch), p, q))
    g = length_of(stack, 0)
    scale, delta, _ = TotalScale()(pt.zeros((g, p * (p + 1) // 2)), stack, pt.ones((g, p)))
    delta = matrix_product(chol, delta.reshape((*batch, p, q)))
    scale = matrix_product(matrix_product(chol, scale.reshape((*batch, p, p))), chol.mT)
    mu = mean - HALF_NORMAL_MEAN * delta.sum(axis=-1)
    return {"mu": floatX(mu), "scale": floatX(scale), "delta": floatX(delta)}
