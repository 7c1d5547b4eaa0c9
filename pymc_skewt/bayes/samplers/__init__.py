"""Hand a posterior to nutpie, PyMC or NumPyro, and take back the chains."""
