"""From a fitted mixture to its posterior."""

from pymc_skewt.bayes.approximation import laplace
from pymc_skewt.bayes.model import component_priors, mixture_model, mixture_priors, model_from_fit
from pymc_skewt.bayes.relabelling import relabel
from pymc_skewt.bayes.results.pointwise import impute, membership, select_feature
from pymc_skewt.bayes.results.questions import derive, score_samples
from pymc_skewt.bayes.sampling import sample_posterior
from pymc_skewt.bayes.shares.comparison import compare_shares
from pymc_skewt.bayes.starts import starting_values

__all__ = [
    "compare_shares",
    "component_priors",
    "derive",
    "impute",
    "laplace",
    "membership",
    "mixture_model",
    "mixture_priors",
    "model_from_fit",
    "relabel",
    "sample_posterior",
    "score_samples",
    "select_feature",
    "starting_values",
]
