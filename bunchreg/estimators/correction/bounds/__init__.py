"""Bounds on the effect, from the shape of the latent density alone."""

from bunchreg.estimators.correction.bounds.entry import bounds
from bunchreg.estimators.correction.bounds.result import BoundsResult

__all__ = ["BoundsResult", "bounds"]
