"""Free variables whose samplers work in coordinates without units.

Each has its natural prior and name. Its transform divides by the prior's own scale, so a sampler
sees the same numbers whatever the data's units are.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval, Transform
from pymc.pytensorf import floatX
from pytensor.tensor import TensorVariable
from scipy.special import multigammaln

from pymc_skewt.distributions.mathematics import normal_log_density

# A sampler's unit, in prior standard deviations. PyMC jitters starting points by up to one unit,
# and a whole standard deviation of a wide prior would throw a component far from the data.
UNIT = 0.1


class Standardise(Transform):
    """A normal variable's scaled distance from its mean, which may depend on other variables."""

    name = "standard"
    ndim_supp = 0

    # A CustomDist's inputs are its size, its parameters and its generator.
    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        mean, sd = inputs[1:3]
        return (value - mean) / (UNIT * sd)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        mean, sd = inputs[1:3]
        return mean + UNIT * sd * value

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.zeros_like(value) + pt.log(UNIT * inputs[2])


class LogCholesky(Transform):
    """The packed Cholesky factor of a matrix, in the given units, with the log of its diagonal."""

    name = "logchol"
    ndim_supp = 1

    def __init__(self, units: NDArray[np.float64]) -> None:
        self.units = floatX(units)
        self.rows, self.columns = np.tril_indices(len(units))
        self.on_diagonal = self.rows == self.columns

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        chol = pt.linalg.cholesky(value / np.outer(self.units, self.units))
        packed = chol[..., self.rows, self.columns]
        return pt.switch(self.on_diagonal, pt.log(pt.abs(packed)), packed)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        p = len(self.units)
        position = np.zeros((p, p), dtype=int)
        position[self.rows, self.columns] = np.arange(len(self.rows))
        packed = pt.switch(self.on_diagonal, pt.exp(value * self.on_diagonal), value)
        chol = packed[..., position] * floatX(np.tri(p) * self.units[:, None])
        # Not a matrix product, whose BLAS bindings take ten seconds to compile.
        return (chol[..., :, None, :] * chol[..., None, :, :]).sum(axis=-1)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        p = len(self.units)
        powers = floatX(self.on_diagonal * (p + 1 - self.rows))
        constant = p * np.log(2) + (p + 1) * np.log(self.units).sum()
        return (value * powers).sum(axis=-1) + floatX(constant)


def _register(
    name: str,
    family: str,
    parameters: list[Any],
    start: NDArray[np.float64],
    dist: Callable[..., TensorVariable],
    ndim_supp: int = 0,
    **options: Any,
) -> TensorVariable:
    batch = start.shape[: start.ndim - ndim_supp]

    def with_static_shape(*inputs: Any) -> TensorVariable:
        # PyMC 5 passes a symbolic size, and the variable's type would lose its lengths.
        *parameters, size = inputs
        lengths = () if rv_size_is_none(size) else tuple(size)
        return dist(*parameters, (*lengths[: max(len(lengths) - len(batch), 0)], *batch))

    # The start is a support point, because PyMC's model transformations refuse an `initval`.
    return pm.CustomDist(
        name,
        *(p if isinstance(p, TensorVariable) else floatX(np.asarray(p)) for p in parameters),
        class_name=family,
        dist=with_static_shape,
        support_point=lambda rv, *_: pt.as_tensor(floatX(start)),
        shape=start.shape,
        **options,
    )


def normal(
    name: str, mean: Any, sd: Any, *, start: NDArray[np.float64], dims: tuple[str, ...]
) -> TensorVariable:
    """Add a normal variable to the current model."""
    return _register(
        name,
        "Normal",
        [mean, sd],
        start,
        dist=lambda mean, sd, size: pm.Normal.dist(mean, sd, size=size),
        logp=pm.Normal.logp,
        default_transform=Standardise(),
        dims=dims,
    )


def inverse_gamma(
    name: str, alpha: float, beta: Any, *, start: NDArray[np.float64], dims: tuple[str, ...]
) -> TensorVariable:
    """Add an inverse gamma variable to the current model."""
    return _register(
        name,
        "InverseGamma",
        [alpha, beta],
        start,
        dist=lambda alpha, beta, size: pm.InverseGamma.dist(alpha, beta, size=size),
        logp=pm.InverseGamma.logp,
        default_transform=pm.distributions.transforms.log,
        dims=dims,
    )


def shifted_gamma(
    name: str,
    shape: float,
    rate: float,
    lower: float,
    *,
    start: NDArray[np.float64],
    dims: tuple[str, ...],
) -> TensorVariable:
    """Add ``lower`` plus a gamma variable to the current model."""
    return _register(
        name,
        "ShiftedGamma",
        [shape, rate, lower],
        start,
        dist=lambda shape, rate, lower, size: lower + pm.Gamma.dist(shape, rate, size=size),
        logp=lambda value, shape, rate, lower: pm.Gamma.logp(value - lower, shape, 1 / rate),
        default_transform=Interval(lower=lower),
        dims=dims,
    )


def inverse_wishart(
    name: str,
    dof: float,
    psi: NDArray[np.float64],
    *,
    start: NDArray[np.float64],
    dims: tuple[str, ...],
) -> TensorVariable:
    """Add an inverse Wishart variable with scale matrix ``diag(psi)`` to the current model."""
    p = len(psi)
    # The density is a product of normal ones: at each row of psi's root, and dof + 1 at zero.
    points = floatX(np.vstack([np.diag(np.sqrt(psi)), np.zeros(p)]))
    counts = floatX(np.append(np.ones(p), dof + 1))
    constant = dof / 2 * np.log(psi / 2).sum() - multigammaln(dof / 2, p)
    constant += (dof + p + 1) * p / 2 * np.log(2 * np.pi)

    def bartlett(dof: TensorVariable, psi: TensorVariable, size: Any) -> TensorVariable:
        chi = pt.sqrt(pm.ChiSquared.dist(dof - np.arange(p), size=(*size, p)))
        below = pm.Normal.dist(size=(*size, p, p)) * np.tri(p, k=-1)
        root = pt.linalg.solve_triangular(
            below + chi[..., None] * np.eye(p), pt.diag(pt.sqrt(psi)), lower=True, b_ndim=2
        )
        return (root.mT @ root).astype(psi.dtype)

    def logp(value: TensorVariable, dof: TensorVariable, psi: TensorVariable) -> TensorVariable:
        normals = normal_log_density(pt.as_tensor(points), value[..., None, :, :])
        result = floatX(constant) + (counts * normals).sum(axis=-1)
        return pt.switch(pt.isnan(result), -np.inf, result)

    return _register(
        name,
        "InverseWishart",
        [dof, psi],
        start,
        dist=bartlett,
        ndim_supp=2,
        logp=logp,
        signature="(),(p)->(p,p)",
        default_transform=LogCholesky(np.sqrt(psi)),
        dims=dims,
    )
