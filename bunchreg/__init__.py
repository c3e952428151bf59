"""Causal inference when a variable piles up at one value."""

from bunchreg import datasets
from bunchreg.api import fit
from bunchreg.errors import BunchregError, BunchregWarning
from bunchreg.estimators.ame.entry import ame
from bunchreg.estimators.correction.bounds import bounds
from bunchreg.estimators.correction.entry import correct
from bunchreg.estimators.exogeneity import exogeneity_test
from bunchreg.estimators.selection.entry import selection
from bunchreg.estimators.sign.entry import sign_test
from bunchreg.inference.monte_carlo import monte_carlo
from bunchreg.report.etable import etable
from bunchreg.report.result import Result
from bunchreg.report.table import Table

__version__ = "0.1.0"

__all__ = [
    "BunchregError",
    "BunchregWarning",
    "Result",
    "Table",
    "ame",
    "bounds",
    "correct",
    "datasets",
    "etable",
    "exogeneity_test",
    "fit",
    "monte_carlo",
    "selection",
    "sign_test",
]
