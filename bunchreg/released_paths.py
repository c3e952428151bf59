"""Modules that a release's reference named, and that have moved since. Both paths import."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "bunchreg.characters": "bunchreg.core.characters",
    "bunchreg.studies": "bunchreg.api.studies",
    "bunchreg.report.kinds": "bunchreg.report.result.kinds",
    "bunchreg.report.results": "bunchreg.report.result.several",
    "bunchreg.report.storage": "bunchreg.report.loading",
    "bunchreg.estimators.correction.comparison": (
        "bunchreg.estimators.correction.diagnostics.comparison"
    ),
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Let Python find those modules under their old paths, after it has looked everywhere else."""
    sys.meta_path.append(_OldPaths())
