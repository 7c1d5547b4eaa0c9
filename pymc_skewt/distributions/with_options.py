"""The base of the random variables whose density has options."""

from typing import Any

from pymc.distributions.distribution import SymbolicRandomVariable


class RVWithOptions(SymbolicRandomVariable):
    """PyTensor merges equal variables, and compares only their draws. Options must match too."""

    def density_options(self) -> Any:
        """Return what changes the density but not the draws."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RVWithOptions):
            return False
        return self.density_options() == other.density_options() and super().__eq__(other) is True

    def __hash__(self) -> int:
        return super().__hash__()
