"""The automatic fit's scikit-learn face, and what it says of its clusters."""

from pymc_skewt.mixture.auto.estimator import AutoSkewTMixture, unwrap

__all__ = ["AutoSkewTMixture", "unwrap"]
