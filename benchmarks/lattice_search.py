"""Find the generating vector in pymc_skewt/tcdf/points.py, component by component.

Each component minimises the largest ratio, over the lattice sizes, of the squared worst-case error
in a weighted Korobov space to the best one possible at that size (Cools, Kuo and Nuyens 2006).
The low bits are searched for the usual sizes, and the high bits then for the large ones.
"""

import numpy as np

DIMENSIONS = 32
WEIGHTS = 0.25 / (1 + np.arange(DIMENSIONS) / 2) ** 1.5  # early variables matter most
USUAL, LARGE = range(9, 14), range(14, 21)


def kernel(z, power):
    x = np.arange(2**power) * z % 2**power / 2**power
    return 2 * np.pi**2 * (x * x - x + 1 / 6)


def best(candidates, products, weight, powers):
    errors = np.array(
        [
            [np.mean(products[k] * (1 + weight * kernel(z, k))) - 1 for k in powers]
            for z in candidates
        ]
    )
    return int(candidates[np.argmin((errors / errors.min(axis=0)).max(axis=1))])


def main():
    vector = [1]
    products = {k: 1 + WEIGHTS[0] * kernel(1, k) for k in (*USUAL, *LARGE)}
    for weight in WEIGHTS[1:]:
        low = best(np.arange(1, 2 ** (USUAL[-1] - 1), 2), products, weight, USUAL)
        z = best(np.arange(low, 2 ** LARGE[-1], 2 ** USUAL[-1]), products, weight, LARGE)
        vector.append(z)
        products = {k: values * (1 + weight * kernel(z, k)) for k, values in products.items()}
    print(vector)


if __name__ == "__main__":
    main()
