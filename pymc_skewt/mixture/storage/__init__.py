"""Save a fitted estimator as versioned JSON, and load it with checks.

docs/saved-fits.md describes the format, and `schema.py` lists what is saved. To add an attribute,
set it in `fit`, list it there, check it in `checks.py`, and give it a value for older fits in the
estimator's `_upgrade`. A new type of value also needs a case in `encoding.py`.
"""

from pymc_skewt.mixture.storage.encoding import ESTIMATORS
from pymc_skewt.mixture.storage.files import VERSION, load, save

__all__ = ["ESTIMATORS", "VERSION", "load", "save"]
