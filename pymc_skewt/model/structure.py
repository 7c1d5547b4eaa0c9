"""Which parameters a mixture has: its family, and how scale matrices and nu are shared."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_skewt import tcdf

FAMILIES = ("cfust", "unrestricted", "restricted", "symmetric")
PARAMETERS = ("weights", "mu", "scale", "delta", "nu")
SCALE_TYPES = ("full", "tied", "diag", "spherical")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of the given strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


def check_count(name: str, value: Any, lowest: int = 1) -> int:
    """Refuse an option that is not a whole number of at least `lowest`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"{name} must be an integer of at least {lowest}, got {value!r}.")
    return int(value)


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
        return cls(n_components, n_features, family, columns, nu, scale_type)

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
        if not self.free["delta"].all():
            return ()
        if self.family != "cfust":
            return () if self.family == "symmetric" else ("symmetric",)
        return ("symmetric", "restricted", "unrestricted")[: 2 + (self.q >= self.n_features)]

    def with_family(self, family: str) -> "Structure":
        """Return the same structure for a nested family."""
        g, p = self.n_components, self.n_features
        nested = Structure.from_options(g, p, family, None, self.nu, self.scale_type)
        return replace(nested, held=self.held)

    @cached_property
    def free(self) -> dict[str, np.ndarray]:
        """For each parameter, the components in which the user does not hold it."""
        components = range(self.n_components)
        return {n: np.array([(n, k) not in self.held for k in components]) for n in PARAMETERS}

    @property
    def fits_nu(self) -> bool:
        """Whether nu is estimated."""
        return isinstance(self.nu, str)

    @cached_property
    def numbering(self) -> dict[str, np.ndarray]:
        """Number the free parameters from 0, in arrays of the parameters' shapes.

        Entries that are tied together share a number, and fixed ones get -1. `scale` is numbered
        in its lower triangle. The last free weight counts as fixed: the others determine it.
        """
        g, p = self.n_components, self.n_features
        lower = np.tri(p) if self.scale_type in ("full", "tied") else np.eye(p)
        # For each parameter: its shape, its free entries, and the axes along which they are tied.
        scale_ties = {"tied": (0,), "spherical": (1, 2)}.get(self.scale_type, ())
        layout: dict[str, tuple[tuple[int, ...], Any, tuple[int, ...]]] = {
            "weights": (
                (g,),
                np.arange(g) < np.flatnonzero(self.free["weights"]).max(initial=0),
                (),
            ),
            "mu": ((g, p), True, ()),
            "scale": ((g, p, p), lower > 0, scale_ties),
            "delta": ((g, p, self.q), self.delta_mask, ()),
            "nu": ((g,), self.fits_nu, (0,) if self.nu == "tied" else ()),
        }
        numbering, count = {}, 0
        for name, (shape, free, ties) in layout.items():
            labels = np.arange(int(np.prod(shape))).reshape(shape).min(axis=ties, keepdims=True)
            free = (np.broadcast_to(free, shape).T & self.free[name]).T
            distinct, rank = np.unique(np.broadcast_to(labels, shape)[free], return_inverse=True)
            numbering[name] = np.full(shape, -1)
            numbering[name][free] = count + rank
            count += distinct.size
        return numbering

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return 1 + max(int(numbers.max(initial=-1)) for numbers in self.numbering.values())
