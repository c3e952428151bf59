"""The one result type, and its forms for curves and for bounds."""

from bunchreg.report.result.base import Result
from bunchreg.report.result.bounds import Bounds
from bunchreg.report.result.curve import Curve

__all__ = ["Bounds", "Curve", "Result"]
