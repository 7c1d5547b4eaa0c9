"""Batched linear algebra for the models that the measurements compare with."""

import pytensor.tensor as pt


def diagonal(matrices):
    return pt.diagonal(matrices, axis1=-2, axis2=-1)


def invert_lower(chol):
    return pt.linalg.solve_triangular(chol, pt.eye(chol.shape[-1]), lower=True, b_ndim=2)
