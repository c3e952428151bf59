"""Real data sets, and simulations of the papers' designs."""

from bunchreg.datasets.real import load
from bunchreg.datasets.simulated import simulate

__all__ = ["load", "simulate"]
