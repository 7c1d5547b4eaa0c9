"""The names of the dimensions of a model and of its result."""

from pymc_skewt.distributions import mixture

COMPONENT = "component"
FEATURE = mixture.FEATURE
FEATURE_BIS = "feature_bis"
SKEW = "skew"
COVARIATE = "covariate"
WEIGHT_COVARIATE = "weight_covariate"
GROUP = "group"
