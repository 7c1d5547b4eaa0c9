"""Measurements of the Bayesian workflow. Run one with `python -m benchmarks.bayes.NAME`."""
