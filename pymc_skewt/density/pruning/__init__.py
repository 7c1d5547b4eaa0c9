"""Leave out the pairs of a row and a component that have no share in the row.

`bound` rules them out, and `pairs` evaluates the others.
"""

from .bound import Pruner, could_pay, make_pruner
from .pairs import pruned_rows, pruned_totals, write_pruned

__all__ = ["Pruner", "could_pay", "make_pruner", "pruned_rows", "pruned_totals", "write_pruned"]
