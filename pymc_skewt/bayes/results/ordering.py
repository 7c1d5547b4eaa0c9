"""Order a result's variables so that ArviZ prints each entry under its own name.

ArviZ 1 flattens a variable in the order in which its dimensions first appear in the whole dataset,
but labels the entries in the variable's own order. The two must therefore agree.
"""

import logging
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

from pymc_skewt import compat

_log = logging.getLogger("pymc")  # where the sampler's other notes go


def in_safe_order(idata: Any) -> Any:
    """Return a trace whose posterior introduces its dimensions in the order that variables use.

    Some sets of variables have no such order. The log then names those that may be misprinted.
    """
    posterior = compat.get_group(idata, "posterior")
    waiting = {name: variable.dims for name, variable in posterior.items()}
    pairs = {pair for dims in waiting.values() for pair in combinations(dims, 2)}
    seen: list[Hashable] = []
    order = []
    while waiting:
        ready = [name for name, dims in waiting.items() if _may_follow(seen, dims, pairs)]
        name = (ready or list(waiting))[0]
        seen += waiting.pop(name)
        order.append(name)
    misread = [
        name
        for name in order
        if list(posterior[name].dims) != sorted(posterior[name].dims, key=seen.index)
    ]
    if misread and compat.PYMC_6:
        _log.warning(
            "az.summary may print the entries of %s under the wrong names, unless var_names asks "
            "for one variable at a time.",
            misread,
        )
    return compat.with_group(idata, "posterior", posterior[order])


def _may_follow(seen: Sequence[Hashable], dims: Sequence[Hashable], pairs: set[tuple]) -> bool:
    """Tell whether each new dimension would come after all that precede it in any variable."""
    known = set(seen)
    for dim in dims:
        if dim not in known and any(late == dim and early not in known for early, late in pairs):
            return False
        known.add(dim)
    return True
