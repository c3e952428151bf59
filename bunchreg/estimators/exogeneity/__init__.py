"""Caetano's (2015) test of exogeneity."""
