"""Save a fitted estimator as versioned JSON, and load it with checks.

docs/saved-fits.md describes the format. Every attribute whose name ends in an underscore is saved.
To add one, set it in `fit`, check it in `checks.py`, and give it a value for older fits in the
estimator's `_upgrade`. A new type of value also needs a case in `encoding.py`.
"""

from pymc_skewt.mixture.storage.encoding import ESTIMATORS
from pymc_skewt.mixture.storage.files import VERSION, load, save

__all__ = ["ESTIMATORS", "VERSION", "load", "save"]
