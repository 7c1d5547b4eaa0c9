"""What is done with draws after sampling: clusters, records, relabelling and convergence."""
