"""What a saved fit holds. An attribute or a field that is not listed here is not in the format."""

from pymc_skewt.data.context import Coding, Terms, Variable
from pymc_skewt.data.redundancy import Redundancy
from pymc_skewt.model.prior import AdaptedPrior, MixturePrior, ResolvedPrior

_COLUMNS = ("n_features_in_", "feature_names_in_", "lower_", "upper_")
_COMPONENTS = ("weights_", "mu_", "scale_", "delta_", "nu_")
_SCREEN = ("wild_bounds_", "redundancy_")
_ROWS = ("label_names_", "had_labels_", "had_weights_", "coding_")
_RUN = ("log_likelihood_", "history_", "nu_history_", "n_iter_", "converged_", "interrupted_")
_MODEL = ("effects_", "prior_", "scale_floor_", "unidentified_", "n_samples_", "n_parameters_")
_CLUSTERS = ("cluster_of_", "n_clusters_", "tree_", "valleys_", "n_modes_")
_CLASSES = ("classes_", "class_of_", "temperature_", "intercepts_")

#: The fitted attributes of each estimator, by the name of its class. A fit may lack some.
FITTED = {
    "SkewTMixture": (*_COMPONENTS, *_MODEL, *_RUN, *_ROWS, *_COLUMNS),
    "AutoSkewTMixture": ("mixture_", "candidates_", *_CLUSTERS, *_ROWS, *_SCREEN, *_COLUMNS),
    "SkewTClassifier": (*_COMPONENTS, *_CLASSES, "n_samples_", *_SCREEN, *_COLUMNS),
}

_PRIOR = (
    "concentration",
    "center_mean",
    "center_sd",
    "delta_sd",
    "scale_dof",
    "scale_psi",
    "nu_shape",
    "nu_rate",
    "nu_lower",
)

#: The data classes that those may hold, with their fields.
RECORDS: dict[type, tuple[str, ...]] = {
    MixturePrior: _PRIOR,
    ResolvedPrior: _PRIOR,
    AdaptedPrior: (*_PRIOR, "delta_correlation"),
    Redundancy: ("kept", "dropped", "intercepts", "slopes", "tolerances", "centers", "spreads"),
    Coding: ("columns", "named", "modelled", "covariates", "weight_covariates", "groups"),
    Terms: ("variables", "center", "whitener"),
    Variable: ("name", "levels"),
}
