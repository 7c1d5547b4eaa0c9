"""How far the kernels for q = 2 and 3 are from what one core's arithmetic allows.

The limit counts only the quadrature's nodes. A core's divider and its multipliers work at once,
so it is the time of whichever has more to do, at its measured peak rate.
"""

from functools import partial

import numba
import numpy as np

from benchmarks.kernels import fit_like_blocks, our_microseconds
from benchmarks.report import number, table, timed
from pymc_skewt.compilation.simd import LANES, broadcast, lane_sum, sqrt
from pymc_skewt.tcdf.radial import GAUSS_RULES

# For one vector of nodes: square roots, divisions, and additions or multiplications, where a fused
# pair counts as one. They are counted in the loops of tcdf/bivariate.py and tcdf/trivariate.py.
WEDGE, CONE = np.array([2, 1, 19]), np.array([4, 3, 116])
TURNS, CHAINS = 1_000_000, 8


def peak_nanoseconds(operation):
    """Return the time for one vector, with enough independent chains to keep the unit busy."""
    step = numba.njit(operation, inline="always")

    @numba.njit
    def repeat(seed):
        x = broadcast(seed)
        a, b, c, d, e, f, g, h = x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7
        for _ in range(TURNS):
            a, b, c, d = step(a, x), step(b, x), step(c, x), step(d, x)
            e, f, g, h = step(e, x), step(f, x), step(g, x), step(h, x)
        return lane_sum(a + b + c + d + e + f + g + h)

    repeat(0.3)
    return 1e9 * timed(partial(repeat, 0.3))[0] / (TURNS * CHAINS)


def node_vectors(starts, square, nu):
    """Return the vectors of nodes for edges that begin `starts` from their feet, at this rho^2."""
    least = (starts**2).min(axis=1) / (1 + square / nu)
    counts, _, thresholds = np.array(GAUSS_RULES).T
    rule = np.minimum((least[:, None] < thresholds).sum(axis=1), len(counts) - 1)
    return counts[rule] / LANES


def vertex_vectors(x, corr, nu):
    """Return each row's vectors of nodes at its region's vertex, and where its edges begin."""
    precision = np.linalg.inv(corr)
    starts = x @ precision / np.sqrt(precision.diagonal())
    return node_vectors(starts, np.einsum("ni,ij,nj->n", x, precision, x), nu), starts


def operations(x, corr, nu):
    """Return the mean vectors of nodes and operations for a row."""
    vectors, starts = vertex_vectors(x, corr, nu)
    if len(corr) == 2:
        return np.r_[vectors.mean(), vectors.mean() * WEDGE]
    wedges = 0.0
    for edge in range(3):  # one that passes its foot adds its faces' wedge
        faces = np.delete(np.arange(3), edge)
        own = vertex_vectors(x[:, faces], corr[np.ix_(faces, faces)], nu)[0]
        wedges += np.mean(own * (starts[:, edge] > 0))
    return np.r_[vectors.mean() + wedges, vectors.mean() * CONE + wedges * WEDGE]


def limit_row(q, rates):
    blocks = fit_like_blocks(q)
    vectors, *counts = np.mean([operations(*block) for block in blocks], axis=0)
    roots, divisions, products = np.multiply(counts, rates)
    limit = max(roots + divisions, products)
    measured = 1e3 * our_microseconds(blocks, derivatives=True)
    figures = vectors * LANES, roots + divisions, products, measured, measured / limit
    return [q, *map(number, figures)]


def run(options):
    rates = [
        peak_nanoseconds(lambda value, seed: sqrt(value + seed)),
        peak_nanoseconds(lambda value, seed: seed / value),
        peak_nanoseconds(lambda value, seed: value * seed + seed),
    ]
    table(
        "Nanoseconds a row, with derivatives. At the core's peak, a vector's square root, division "
        f"and multiply-add take {', '.join(map(number, rates))}.",
        ["q", "Nodes", "Divider", "Multipliers", "Measured", "Measured / limit"],
        (limit_row(q, rates) for q in (2, 3)),
    )
