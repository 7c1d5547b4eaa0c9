"""The table of estimates, and what to say of their standard errors."""

import html
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Structure


def describe_boundaries(errors: Bunch, has_prior: bool) -> str | None:
    """Return a warning for standard errors that are not what they seem."""
    parts = [
        f"{name} of component(s) {np.flatnonzero(flags).tolist()} is on a boundary ({kind})"
        for (name, flags), kind in zip(
            errors.boundary.items(), ("singular", "a limit"), strict=True
        )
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


def table(
    structure: Structure,
    estimates: Parameters,
    names: Sequence[str],
    errors: Bunch | None,
    unseen: np.ndarray,
) -> pd.DataFrame:
    """List each component's parameters, leaving out the zeros that the structure imposes."""
    rows, empty = {}, unseen.diagonal(0, 1, 2)
    structure = replace(structure, held=frozenset())
    for k in range(structure.n_components):
        for name in ("weights", "mu", "delta", "scale", "nu"):
            free = structure.numbering[name][k] >= 0
            for index in [()] if free.ndim == 0 else map(tuple, np.argwhere(free)):
                axes = [names[i] for i in (index[:1] if name == "delta" else index)]
                if name == "delta" and structure.family == "cfust":
                    axes.append(str(index[1]))
                label = f"{name}[{', '.join(axes)}]" if axes else name.removesuffix("s")
                row = {"estimate": getattr(estimates, name)[k][index]}
                if errors is not None:
                    row["std_error"] = errors[name][k][index]
                    row["on_boundary"] = name in errors.boundary and bool(errors.boundary[name][k])
                if unseen.any():
                    gap = unseen[k][index] if name == "scale" else index and empty[k, index[0]]
                    row["identified"] = not gap
                rows[k, label] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["component", "parameter"])


class Captioned(pd.DataFrame):
    """A table that prints a caption above itself. What is derived from it is a plain table."""

    def __repr__(self) -> str:
        return f"{self.attrs.get('caption', '')}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        caption = html.escape(self.attrs.get("caption", "")).replace("\n", "<br>")
        return f"<p>{caption}</p>{super()._repr_html_() or ''}"
