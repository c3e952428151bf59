"""Least squares, 2SLS and probits, as columns for comparison."""

from bunchreg.estimators.baseline.result import RegressionResult

__all__ = ["RegressionResult"]
