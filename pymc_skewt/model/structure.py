"""Which parameters a mixture has: its family, and how scale matrices and nu are shared."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from pymc_skewt import tcdf

FAMILIES = ("cfust", "unrestricted", "restricted", "symmetric")
PARAMETERS = ("weights", "mu", "scale", "delta", "nu")
SCALE_TYPES = ("full", "tied", "diag", "spherical")
SLOPES = ("own", "shared", "none")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of the given strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


def check_count(name: str, value: Any, lowest: int = 1) -> int:
    """Refuse an option that is not a whole number of at least `lowest`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"{name} must be an integer of at least {lowest}, got {value!r}.")
    return int(value)


class _Layout(NamedTuple):
    """One parameter's array, for all components."""

    shape: tuple[int, ...]
    estimated: np.ndarray | bool  # the entries that the model leaves free; it broadcasts to `shape`
    tied_axes: tuple[int, ...] = ()  # along these, the entries are equal


class Design(NamedTuple):
    """What the rows are conditioned on, and how much of it a model uses."""

    n_covariates: int = 0
    n_weight_covariates: int = 0
    n_groups: int = 0
    slopes: str = "own"  # of the locations
    weight_slopes: bool = True


@dataclass(frozen=True)
class Structure:
    """The shape of a mixture model. `q` is 0 for the symmetric family."""

    n_components: int
    n_features: int
    family: str
    q: int
    nu: str | float
    scale_type: str
    held: frozenset[tuple[str, int]] = frozenset()  # the parameters and components of `fixed`
    design: Design | None = None

    @classmethod
    def from_options(
        cls, n_components: Any, n_features: int, family: Any, q: Any, nu: Any, scale_type: Any
    ) -> "Structure":
        """Check the options that users pass, and fill in `q`."""
        n_components = check_count("n_components", n_components)
        check_choice("family", family, FAMILIES)
        check_choice("scale_type", scale_type, SCALE_TYPES)
        if isinstance(nu, Real) and not isinstance(nu, bool) and float(nu) > 0:
            nu = float(nu)
        elif not isinstance(nu, str) or nu not in ("free", "tied"):
            raise ValueError(f"nu must be 'free', 'tied', a positive number or np.inf, got {nu!r}.")
        columns = {"restricted": 1, "symmetric": 0}.get(family, n_features)
        if q is not None and family == "cfust":
            columns = check_count("q", q)
        elif q is not None and check_count("q", q, 0) != columns:
            raise ValueError(
                f"q={q!r} contradicts family={family!r}, which has q = {columns}. "
                "Leave q as None, or use family='cfust'."
            )
        tcdf.check_dimension(columns)
        return cls(
            n_components=n_components,
            n_features=n_features,
            family=family,
            q=columns,
            nu=nu,
            scale_type=scale_type,
        )

    @cached_property
    def delta_mask(self) -> np.ndarray:
        """The free entries of one component's Delta."""
        if self.family == "unrestricted":
            return np.eye(self.n_features, dtype=bool)
        return np.ones((self.n_features, self.q), dtype=bool)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of all components' Delta."""
        return self.n_components, self.n_features, self.q

    @property
    def nested_families(self) -> tuple[str, ...]:
        """The other families that are special cases of this one, smallest first."""
        if self.family == "symmetric" or not self.free["delta"].all():
            return ()
        if self.family != "cfust":
            return ("symmetric",)
        if self.q < self.n_features:
            return ("symmetric", "restricted")
        return ("symmetric", "restricted", "unrestricted")

    def with_family(self, family: str) -> "Structure":
        """Return the same structure for a nested family."""
        nested = Structure.from_options(
            self.n_components,
            self.n_features,
            family,
            q=None,
            nu=self.nu,
            scale_type=self.scale_type,
        )
        return replace(nested, held=self.held, design=self.design)

    @cached_property
    def free(self) -> dict[str, np.ndarray]:
        """For each parameter, the components in which the user does not hold it."""
        components = range(self.n_components)
        return {
            name: np.array([(name, k) not in self.held for k in components]) for name in PARAMETERS
        }

    @property
    def slopes(self) -> str:
        """How covariates move the locations."""
        return "none" if self.design is None else self.design.slopes

    @property
    def fits_nu(self) -> bool:
        """Whether nu is estimated."""
        return isinstance(self.nu, str)

    def _layouts(self) -> dict[str, _Layout]:
        g, p, q = self.shape
        last_free_weight = np.flatnonzero(self.free["weights"]).max(initial=0)
        of_scale = np.tri(p) if self.scale_type in ("full", "tied") else np.eye(p)
        scale_ties = {"tied": (0,), "spherical": (1, 2)}.get(self.scale_type, ())
        nu_ties = (0,) if self.nu == "tied" else ()
        layouts = {
            "weights": _Layout(shape=(g,), estimated=np.arange(g) < last_free_weight),
            "mu": _Layout(shape=(g, p), estimated=True),
            "scale": _Layout(shape=(g, p, p), estimated=of_scale > 0, tied_axes=scale_ties),
            "delta": _Layout(shape=(g, p, q), estimated=self.delta_mask),
            "nu": _Layout(shape=(g,), estimated=self.fits_nu, tied_axes=nu_ties),
        }
        if (design := self.design) is not None:
            layouts["coef"] = _Layout(
                shape=(g, p, design.n_covariates),
                estimated=design.slopes != "none",
                tied_axes=(0,) if design.slopes == "shared" else (),
            )
            layouts["weight_coef"] = _Layout(
                shape=(g, design.n_weight_covariates),
                estimated=(np.arange(g) < g - 1)[:, None] & design.weight_slopes,
            )
        return layouts

    @cached_property
    def numbering(self) -> dict[str, np.ndarray]:
        """Number the free parameters from 0, in arrays of the parameters' shapes.

        Entries that are tied together share a number, and fixed ones get -1. `scale` is numbered
        in its lower triangle. The last free weight counts as fixed: the others determine it.
        The groups' effects are random, and so are not among these.
        """
        numbering = {}
        count = 0
        for name, (shape, estimated, tied_axes) in self._layouts().items():
            free = np.broadcast_to(estimated, shape).copy()
            if name in PARAMETERS:
                free[~self.free[name]] = False
            # Entries that are tied together all take the position of the first of them.
            positions = np.arange(math.prod(shape)).reshape(shape)
            shared = np.broadcast_to(
                positions.min(axis=tied_axes, keepdims=True, initial=positions.size), shape
            )
            distinct, rank = np.unique(shared[free], return_inverse=True)
            numbering[name] = np.full(shape, -1)
            numbering[name][free] = count + rank
            count += distinct.size
        return numbering

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return 1 + max(int(numbers.max(initial=-1)) for numbers in self.numbering.values())
