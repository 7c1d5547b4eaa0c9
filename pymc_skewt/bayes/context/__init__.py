"""What covariates and groups add to a posterior: their effects, as arrays and as a graph."""
