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
from pymc_skewt.ops.layout import matrix_product

# A sampler's unit, in prior standard deviations. PyMC jitters starting points by up to one unit,
# and a whole standard deviation of a wide prior would throw a component far from the data.
UNIT = 0.1

Dims = tuple[str, ...] | None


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
        self.rows, self.columns = np.tril_indices(units.shape[-1])
        self.on_diagonal = self.rows == self.columns

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        chol = pt.linalg.cholesky(value / self.units[..., None] / self.units[..., None, :])
        packed = chol[..., self.rows, self.columns]
        return pt.switch(self.on_diagonal, pt.log(pt.abs(packed)), packed)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        p = self.units.shape[-1]
        position = np.zeros((p, p), dtype=int)
        position[self.rows, self.columns] = np.arange(len(self.rows))
        packed = pt.switch(self.on_diagonal, pt.exp(value * self.on_diagonal), value)
        chol = packed[..., position] * floatX(np.tri(p) * self.units[..., None])
        return matrix_product(chol, chol.mT)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        p = self.units.shape[-1]
        powers = floatX(self.on_diagonal * (p + 1 - self.rows))
        constant = p * np.log(2) + (p + 1) * np.log(self.units).sum(axis=-1)
        return (value * powers).sum(axis=-1) + floatX(constant)


class Simplex(Transform):
    """PyMC's coordinates for shares, without the concatenation whose gradient compiles slowly."""

    name = "simplex"
    ndim_supp = 1

    def __init__(self, size: int) -> None:
        self.size = size

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pm.distributions.transforms.simplex.forward(value)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.exp(self._log_shares(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._log_shares(value).sum(axis=-1) + floatX(np.log(self.size))

    def _log_shares(self, value: TensorVariable) -> TensorVariable:
        to_logits = np.eye(self.size - 1, self.size)
        to_logits[:, -1] = -1  # the logits sum to zero
        logits = (value[..., None] * floatX(to_logits)).sum(axis=-2)
        return pt.special.log_softmax(logits, axis=-1)


def dirichlet(name: str, concentration: NDArray[np.float64], *, dims: Dims) -> TensorVariable:
    """Add a Dirichlet variable to the current model."""
    transform = Simplex(len(concentration))
    return pm.Dirichlet(name, floatX(concentration), dims=dims, default_transform=transform)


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
        replicates = lengths[: max(len(lengths) - len(batch), 0)]
        return dist(*parameters, (*replicates, *batch))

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
    name: str, mean: Any, sd: Any, *, start: NDArray[np.float64], dims: Dims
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


def normal_columns_logp(value: TensorVariable, covariance: NDArray[np.float64]) -> TensorVariable:
    """Return each entry's log density given those above it, for centred normal columns."""
    root = np.linalg.cholesky(covariance)
    whitened = matrix_product(floatX(np.linalg.inv(root)), value)
    spread = np.diagonal(root, axis1=-2, axis2=-1)[..., None]
    return -0.5 * whitened**2 - floatX(np.log(np.sqrt(2 * np.pi) * spread))


def normal_columns(
    name: str, covariance: NDArray[np.float64], *, start: NDArray[np.float64], dims: Dims
) -> TensorVariable:
    """Add matrices whose columns are independent and centred normal to the current model."""
    root = floatX(np.linalg.cholesky(covariance))[..., None]
    return _register(
        name,
        "MvNormal",
        [0.0, np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]],  # for the transform
        start,
        dist=lambda _, __, size: (root * pm.Normal.dist(size=size)[..., None, :, :]).sum(axis=-2),
        logp=lambda value, *_: normal_columns_logp(value, covariance),
        default_transform=Standardise(),
        dims=dims,
    )


def inverse_gamma(
    name: str, alpha: float, beta: Any, *, start: NDArray[np.float64], dims: Dims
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
    dims: Dims,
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


def inverse_wishart_logp(
    value: TensorVariable, dof: float, psi: NDArray[np.float64]
) -> TensorVariable:
    """Return the log density, which is -inf for a matrix that is not positive definite."""
    p = psi.shape[-1]
    root = np.linalg.cholesky(psi)
    # It is a product of normal densities: at each column of psi's root, and dof + 1 at zero.
    points = floatX(np.concatenate([root.mT, np.zeros((*psi.shape[:-2], 1, p))], axis=-2))
    counts = floatX(np.append(np.ones(p), dof + 1))
    constant = dof / 2 * np.linalg.slogdet(psi / 2)[1] - multigammaln(dof / 2, p)
    constant += (dof + p + 1) * p / 2 * np.log(2 * np.pi)
    normals = normal_log_density(pt.as_tensor(points), value[..., None, :, :])
    result = floatX(constant) + (counts * normals).sum(axis=-1)
    return pt.switch(pt.isnan(result), -np.inf, result)


def inverse_wishart(
    name: str,
    dof: float,
    psi: NDArray[np.float64],
    *,
    start: NDArray[np.float64],
    dims: Dims,
) -> TensorVariable:
    """Add an inverse Wishart variable, with one scale matrix or a stack, to the current model."""
    p = psi.shape[-1]
    upper = floatX(np.linalg.cholesky(psi).mT)

    def bartlett(dof: TensorVariable, psi: TensorVariable, size: Any) -> TensorVariable:
        chi = pt.sqrt(pm.ChiSquared.dist(dof - np.arange(p), size=(*size, p)))
        below = pm.Normal.dist(size=(*size, p, p)) * np.tri(p, k=-1)
        factor = below + chi[..., None] * np.eye(p)
        root = pt.linalg.solve_triangular(factor, upper, lower=True, b_ndim=2)
        return (root.mT @ root).astype(psi.dtype)

    return _register(
        name,
        "InverseWishart",
        [dof, psi],
        start,
        dist=bartlett,
        ndim_supp=2,
        logp=lambda value, *_: inverse_wishart_logp(value, dof, psi),
        signature="(),(p,p)->(p,p)",
        default_transform=LogCholesky(np.sqrt(np.diagonal(psi, axis1=-2, axis2=-1))),
        dims=dims,
    )
