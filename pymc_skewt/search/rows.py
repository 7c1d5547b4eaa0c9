"""Rows as starts see them: less what their context explains, so that moments describe clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_skewt.data.sources import Chunk, Context
from pymc_skewt.density import Limits
from pymc_skewt.model.conditional import Conditional
from pymc_skewt.model.parameters import Parameters
from pymc_skewt.model.structure import Design
from pymc_skewt.search.partitions.alignment import guess_shifts
from pymc_skewt.search.partitions.fragments import Points
from pymc_skewt.search.starts import Cluster, uncensored

_RIDGE = 0.1  # rows that hold a start's slopes at zero, so that a few rows give some
_CLIP = 6.0  # robust standard deviations of the whole column: one wild cell must not set a slope


@dataclass(frozen=True)
class StartRows:
    """Rows in the fitter's units, with censored cells scattered and the groups' shifts taken out.

    With a context, a cluster of them inherits its other effects from the component of `parent` that
    most of its rows are of.
    """

    values: np.ndarray
    weights: np.ndarray
    context: Context | None = None
    parent: Conditional | None = None
    components: np.ndarray | None = None  # of each row, under `parent`

    @classmethod
    def of(cls, rows: Chunk, limits: Limits | None, design: Design | None) -> "StartRows":
        """Return rows whose context has had no effect so far."""
        values = uncensored(rows.values, limits)
        if design is None:
            return cls(values, rows.counted)
        p = values.shape[1]
        anywhere = Parameters(
            np.ones(1), np.zeros((1, p)), np.eye(p)[None], np.zeros((1, p, 0)), np.ones(1)
        )
        parent = Conditional.without_effects(anywhere, design)
        return cls(values, rows.counted, rows.context, parent, np.zeros(len(values), int))

    def under(self, fit: Parameters, components: np.ndarray) -> "StartRows":
        """Return the rows less the shifts that a fit gives them, as members of these components."""
        if self.context is None or self.parent is None:
            return self
        assert isinstance(fit, Conditional)
        groups = self.context.groups
        change = fit.effects.shifts[groups, components]
        change = change - self.parent.effects.shifts[groups, self.components]
        return replace(self, values=self.values - change, parent=fit, components=components)

    def aligned(self) -> "StartRows":
        """Return the rows less a first guess at each group's shift."""
        assert self.context is not None and self.parent is not None and self.components is not None
        points = Points(self.residuals.clip(-_CLIP, _CLIP), self.weights)
        shifts = guess_shifts(points, self.context.groups, len(self.parent.shared_shifts))
        return self.under(replace(self.parent, shared_shifts=shifts), self.components)

    @property
    def covariates(self) -> np.ndarray:
        """The covariates of the locations, of which there may be none."""
        return self.values[:, :0] if self.context is None else self.context.covariates

    def _products(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows' centred covariates' products with themselves, and with the cells."""
        weights = self.weights[rows]
        cells = self.values[rows].clip(-_CLIP, _CLIP)
        seen = ~np.isnan(cells)
        cells = np.where(seen, cells, 0)
        residuals = (cells - weights @ cells / np.maximum(weights @ seen, 1e-300)) * seen
        x = self.covariates[rows] - weights @ self.covariates[rows] / max(weights.sum(), 1e-300)
        return x.T * weights @ x, x.T * weights @ residuals

    def slopes(self, members: Sequence[np.ndarray | slice], kind: str) -> np.ndarray:
        """Return each set of rows' slopes by least squares, (g, p, k): its own, shared or none."""
        products = [self._products(rows) for rows in members]
        scatter, cross = (np.array(each) for each in zip(*products, strict=True))
        if kind == "shared":
            scatter, cross = scatter.sum(0), cross.sum(0)
        slopes = np.linalg.solve(scatter + _RIDGE * np.eye(scatter.shape[-1]), cross).mT
        return np.broadcast_to(slopes * (kind != "none"), (len(members), *slopes.shape[-2:]))

    @cached_property
    def residuals(self) -> np.ndarray:
        """The values, less one regression of them all."""
        if not self.covariates.size:
            return self.values
        return self.values - self.covariates @ self.slopes([slice(None)], "own")[0].T

    def clusters(self, members: Sequence[np.ndarray], floor: float, slopes: str) -> list[Cluster]:
        """Summarise sets of rows about their regressions. `slopes` may also be "inherited"."""
        if self.parent is None or self.components is None:
            return [Cluster(self.values[rows], self.weights[rows], floor) for rows in members]
        parents = [np.bincount(self.components[rows], minlength=1).argmax() for rows in members]
        effects = self.parent.reorder(np.array(parents))
        if slopes != "inherited" and self.covariates.size:
            effects = replace(effects, coef=self.slopes(members, slopes))
        found = []
        for k, rows in enumerate(members):
            residuals = self.values[rows] - self.covariates[rows] @ effects.coef[k].T
            own = effects.reorder(np.array([k]))
            found.append(Cluster(residuals, self.weights[rows], floor, own))
        return found
