"""One estimator for each paper. None imports another."""
