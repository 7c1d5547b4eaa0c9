"""The fixed points of the lattice rule: a shifted rank-1 lattice under the tent map."""

import numpy as np

from pymc_skewt.compilation.jit import inlined
from pymc_skewt.compilation.simd import LANES, Real, absolute, floor, load

FEWEST_POINTS, MOST_POINTS = 2**6, 2**20

# Good at every power of two from 2**9 to 2**20; found by benchmarks/lattice_search.py.
_GENERATOR = np.array(
    [1, 238813, 847175, 707097, 67969, 773987, 516845, 468871, 893119, 745867, 278873, 90779,
     44279, 321163, 313137, 804929, 664429, 680167, 205211, 44913, 248809, 655961, 577477,
     985813, 453785, 786671, 732779, 509187, 682543, 650745, 223571, 794955],
    dtype=float,
)  # fmt: skip
# Any shift would do. These are the fractional parts of the multiples of the golden ratio.
_SHIFT = np.arange(_GENERATOR.size) * (5**0.5 - 1) / 2 % 1
_LANE = np.arange(float(LANES))

MAX_DIM = _GENERATOR.size


@inlined
def coordinate(dimension: int, vector: int, n_points: int) -> Real:
    """Return one coordinate of LANES points. The quarter step keeps them off 0 and 1."""
    shift = floor(_SHIFT[dimension] * n_points) + 0.25
    x = ((load(_LANE, 0) + vector * LANES) * _GENERATOR[dimension] + shift) * (1.0 / n_points)
    return 1.0 - absolute(2.0 * (x - floor(x)) - 1.0)
