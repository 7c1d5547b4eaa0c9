"""Measurements beside other implementations. Run ``python -m benchmarks --help``."""
