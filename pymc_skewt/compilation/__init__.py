"""How the package uses Numba: compiling, caching, signals and vectors. It holds no mathematics."""
