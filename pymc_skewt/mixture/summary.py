"""The table of estimates, and what to say of their standard errors."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from pymc_skewt.data.context import Coding
from pymc_skewt.model.structure import Structure

_BOUNDARIES = {"scale": "singular", "nu": "a limit"}
_ROW_ORDER = ("weights", "weight_coef", "mu", "coef", "delta", "scale", "nu")


def describe_boundaries(errors: Bunch, has_prior: bool) -> str | None:
    """Return a warning for standard errors that are not what they seem."""
    parts = [
        f"{name} of component(s) {np.flatnonzero(flags).tolist()} is on a boundary "
        f"({_BOUNDARIES[name]})"
        for name, flags in errors.boundary.items()
        if flags.any()
    ]
    if not errors.identified:
        parts.append("the information matrix is singular, or the fit is not at an optimum for X")
    if not parts:
        return None
    cure = "sample_posterior" if has_prior else "A MAP fit or sample_posterior"
    return (
        f"Some standard errors are NaN: {'; '.join(parts)}. The others treat those parameters as "
        f"known, and can be far too small. {cure} avoids boundaries."
    )


def _entries(free: np.ndarray) -> list[tuple[int, ...]]:
    """Return the index of each free entry of a component's parameter. A scalar's is empty."""
    return [()] if free.ndim == 0 else [tuple(index) for index in np.argwhere(free)]


def _label(
    name: str, index: tuple[int, ...], names: Sequence[str], family: str, coding: Coding | None
) -> str:
    """Name an entry, as in ``weight`` or ``scale[Ht, Wt]``."""
    if not index:
        return name.removesuffix("s")
    if coding is not None and name == "coef":
        axes = [names[index[0]], coding.covariates.names[index[1]]]
    elif coding is not None and name == "weight_coef":
        axes = [coding.weight_covariates.names[index[0]]]
    elif name != "delta":
        axes = [names[i] for i in index]
    elif family in ("restricted", "unrestricted"):  # the row says which entry it is
        axes = [names[index[0]]]
    else:
        axes = [names[index[0]], str(index[1])]
    return f"{name}[{', '.join(axes)}]"


def _is_identified(name: str, index: tuple[int, ...], unseen: np.ndarray) -> bool:
    """Tell whether any row informs an entry, given the entries of Sigma that none does."""
    if not index or name == "weight_coef":
        return True
    return not unseen[index if name == "scale" else (index[0], index[0])]


def table(
    structure: Structure,
    estimates: Mapping[str, np.ndarray],
    names: Sequence[str],
    errors: Bunch | None,
    unseen: np.ndarray,
    coding: Coding | None = None,
) -> pd.DataFrame:
    """List each component's parameters, leaving out the zeros that the structure imposes."""
    numbering = replace(structure, held=frozenset()).numbering
    shown = {name: numbering[name] >= 0 for name in _ROW_ORDER if name in numbering}
    if coding is not None:  # the last component's follow from the others'
        shown["weight_coef"] |= shown["weight_coef"].any(0)
    rows = {}
    for k, name in product(range(structure.n_components), shown):
        for index in _entries(shown[name][k]):
            row = {"estimate": estimates[name][k][index]}
            if errors is not None:
                row["std_error"] = errors[name][k][index]
                row["on_boundary"] = name in errors.boundary and bool(errors.boundary[name][k])
            if unseen.any():
                row["identified"] = _is_identified(name, index, unseen[k])
            rows[k, _label(name, index, names, structure.family, coding)] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["component", "parameter"])


class Captioned(pd.DataFrame):
    """A table that prints a caption above itself. What is derived from it is a plain table."""

    def __repr__(self) -> str:
        return f"{self.attrs.get('caption', '')}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        caption = html.escape(self.attrs.get("caption", "")).replace("\n", "<br>")
        return f"<p>{caption}</p>{super()._repr_html_() or ''}"
