"""Real data sets, and simulations of the papers' designs."""

from bunchreg.datasets.real import load

__all__ = ["load"]
