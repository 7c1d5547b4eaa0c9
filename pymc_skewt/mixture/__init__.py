"""Maximum-likelihood and MAP fitting of skew-t mixtures."""
