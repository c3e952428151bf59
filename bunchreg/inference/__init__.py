"""Sandwich variances, the bootstrap and Monte Carlo studies."""
