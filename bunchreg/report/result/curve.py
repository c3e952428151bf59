"""A result on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bunchreg.core.keywords import Level
from bunchreg.report import plots
from bunchreg.report.etable import etable
from bunchreg.report.result.base import Result
from bunchreg.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Result):
    """A quantity on a grid, such as an effect at each dose or quantile."""

    _grid: Sequence[Level | None] = ()
    _axis: str = ""
    _series_names: Sequence[str] = ()  # which line each point belongs to, if there are several
    _reference: tuple[float, str] | None = None
    _ylabel: str = ""
    _KIND = "curve"
    _SAVED: ClassVar[tuple[str, ...]] = ("grid", "axis", "series_names", "reference", "ylabel")

    def _saved_table(self) -> Table:
        return etable(self, caption=self._report.title)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve with its pointwise intervals and uniform band."""
        if len(self._grid) < 2 or isinstance(self._grid[0], str):
            return plots.coefficients(ax, self.tidy(), self._report.title)
        ax = plots.axes(ax, self._axis, self._ylabel or self._report.outcome, self._report.title)
        lines = np.array(self._series_names or [""] * len(self._grid))
        for place, line in enumerate(dict.fromkeys(lines)):
            points = np.flatnonzero(lines == line)
            part = self._estimates.take(points)
            plots.curve(ax, np.array(self._grid)[points], part, line, plots.COLOURS[place % 6])
        if self._reference is not None:
            ax.axhline(self._reference[0], color="grey", ls="--", lw=1, label=self._reference[1])
        return plots.finish(ax)
