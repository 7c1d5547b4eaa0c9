"""The log likelihood of any rows under each of several components."""

import numpy as np

from pymc_skewt import tcdf

from .cells import OBSERVED
from .context import Context, Effects, PackedContext, place
from .evaluation import ClassOf, Components, evaluate, label_rows
from .pieces import cut
from .pruning import could_pay, make_pruner, write_pruned


def log_joint(
    y: np.ndarray,
    codes: np.ndarray | None,
    components: Components,
    method: str = "exact",
    n_points: int | None = None,
    negligible: float = 0.0,
    labels: np.ndarray | None = None,
    class_of: ClassOf = None,
    given: tuple[Context, Effects] | None = None,
) -> np.ndarray:
    """Return log(weight * likelihood), (g, n), of rows y (n, p) whose cells have these `codes`.

    It is -inf for a component outside the class of a row's label, and may be so for one with less
    than `negligible` times the likelihood of the row's best. `given` is the rows' context, with
    what it does to the components.
    """
    code, points = tcdf.check_options(method, n_points)
    shape = components.delta.shape

    def labels_of(rows: np.ndarray | slice) -> np.ndarray | None:
        return None if labels is None else labels[rows]

    def every_pair(rows: np.ndarray | slice) -> np.ndarray:
        values = y[rows]
        known = labels_of(rows)
        result = np.empty((shape[0], len(values)))
        for piece in cut(values, None if codes is None else codes[rows], shape, points):
            piece = label_rows(piece, known)
            by_row = None
            if given is not None:
                context, effects = given
                by_row = place(PackedContext.of(piece, context), components, effects, False)
            found = evaluate(
                piece, components, code, points, negligible, class_of=class_of, by_row=by_row
            )
            result[:, piece.rows] = found.log_joint.reshape(len(result), -1)[:, piece.lanes]
        return result

    if given is not None or not could_pay(shape, len(y), negligible):
        return every_pair(slice(None))
    complete = np.ones(len(y), bool) if codes is None else (codes == OBSERVED).all(axis=1)
    places = np.flatnonzero(complete)
    pruner = make_pruner(components, len(places), negligible, class_of)
    if pruner is None:
        return every_pair(slice(None))

    result = np.full((shape[0], len(y)), -np.inf)
    rows = slice(None) if codes is None else places
    write_pruned(y[rows], labels_of(rows), components, pruner, negligible, result, places)
    if len(places) < len(y):
        result[:, ~complete] = every_pair(~complete)
    return result


def component_logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: np.ndarray,
    method: str = "exact",
    n_points: int | None = None,
    codes: np.ndarray | None = None,
) -> np.ndarray:
    """Return the log likelihood (g, n) of rows y (n, p) under each of g components.

    Cells are observed unless `codes` (n, p) says otherwise. All but the missing must be finite.
    """
    components = Components.of(np.ones(len(nu)), mu, scale, delta, nu)
    return log_joint(y, codes, components, method, n_points)


def logpdf(
    y: np.ndarray,
    mu: np.ndarray,
    scale: np.ndarray,
    delta: np.ndarray,
    nu: float,
    method: str = "exact",
    n_points: int | None = None,
    codes: np.ndarray | None = None,
) -> np.ndarray:
    """Return `component_logpdf` (n,) for one component."""
    stacked = np.asarray(mu)[None], np.asarray(scale)[None], np.asarray(delta)[None]
    return component_logpdf(y, *stacked, np.array([nu]), method, n_points, codes)[0]
