"""Causal inference when a variable piles up at one value."""

import importlib
from typing import TYPE_CHECKING

from bunchreg import released_paths
from bunchreg.core.version import __version__ as __version__
from bunchreg.errors import BunchregError, BunchregWarning

if TYPE_CHECKING:
    from bunchreg import datasets
    from bunchreg.api import fit
    from bunchreg.api.studies import monte_carlo
    from bunchreg.core.characters import Latex
    from bunchreg.core.findings import Finding
    from bunchreg.estimators.ame.entry import ame
    from bunchreg.estimators.correction.bounds.entry import bounds
    from bunchreg.estimators.correction.entry import correct
    from bunchreg.estimators.exogeneity.describe import describe
    from bunchreg.estimators.exogeneity.entry import exogeneity_test
    from bunchreg.estimators.selection.decomposition import decompose
    from bunchreg.estimators.selection.entry import selection
    from bunchreg.estimators.sign.entry import sign_test
    from bunchreg.report.coefplot import coefplot
    from bunchreg.report.etable import etable
    from bunchreg.report.loading import load
    from bunchreg.report.result import Result
    from bunchreg.report.result.several import Results
    from bunchreg.report.table import Table

released_paths.install()

__all__ = [
    "BunchregError",
    "BunchregWarning",
    "Finding",
    "Latex",
    "Result",
    "Results",
    "Table",
    "ame",
    "bounds",
    "coefplot",
    "correct",
    "datasets",
    "decompose",
    "describe",
    "etable",
    "exogeneity_test",
    "fit",
    "load",
    "monte_carlo",
    "selection",
    "sign_test",
]

# Each name is imported on first use, so a worker process loads only the estimator it runs.
_HOMES = {
    "Finding": "core.findings",
    "Latex": "core.characters",
    "Result": "report.result.base",
    "Results": "report.result.several",
    "Table": "report.table",
    "ame": "estimators.ame.entry",
    "bounds": "estimators.correction.bounds.entry",
    "coefplot": "report.coefplot",
    "correct": "estimators.correction.entry",
    "decompose": "estimators.selection.decomposition",
    "describe": "estimators.exogeneity.describe",
    "etable": "report.etable",
    "exogeneity_test": "estimators.exogeneity.entry",
    "fit": "api",
    "load": "report.loading",
    "monte_carlo": "api.studies",
    "selection": "estimators.selection.entry",
    "sign_test": "estimators.sign.entry",
}


if not TYPE_CHECKING:  # so that type checkers still catch misspelt names

    def __getattr__(name: str) -> object:
        if name == "datasets":
            return importlib.import_module("bunchreg.datasets")
        if name not in _HOMES:
            raise AttributeError(
                f"module 'bunchreg' has no attribute {name!r}. Start from bunchreg.fit."
            )
        return getattr(importlib.import_module(f"bunchreg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
