"""The columns of a table that are conditioned on: covariates, and each row's group."""

from pymc_skewt.data.context.coding import Coding
from pymc_skewt.data.context.roles import Roles, learn_coding, whitened, with_groups_of
from pymc_skewt.data.context.variables import Terms, Variable

__all__ = ["Coding", "Roles", "Terms", "Variable", "learn_coding", "whitened", "with_groups_of"]
