"""Causal inference when a variable piles up at one value."""

from bunchreg import datasets
from bunchreg.api import fit
from bunchreg.errors import BunchregError, BunchregWarning
from bunchreg.estimators.correction.bounds import bounds
from bunchreg.estimators.correction.entry import correct
from bunchreg.estimators.exogeneity import exogeneity_test
from bunchreg.report.etable import etable
from bunchreg.report.result import Result
from bunchreg.report.table import Table

__version__ = "0.1.0"

__all__ = [
    "BunchregError",
    "BunchregWarning",
    "Result",
    "Table",
    "bounds",
    "correct",
    "datasets",
    "etable",
    "exogeneity_test",
    "fit",
]
