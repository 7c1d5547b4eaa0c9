"""Compare the clusters' shares between the samples of a study."""
