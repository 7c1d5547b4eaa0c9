"""The estimators: they check arguments, call search/, and report and store the result."""
