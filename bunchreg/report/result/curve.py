"""A result on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.keywords import Level
from bunchreg.errors import OptionError
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.etable import etable
from bunchreg.report.result.base import Result
from bunchreg.report.result.curve_tests import curve_test, deviations
from bunchreg.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Result):
    """A quantity on a grid, such as an effect at each treatment value or quantile."""

    _grid: Sequence[Level | None] = ()
    _axis: str = ""
    _series_names: Sequence[str] = ()  # which line each point belongs to, if there are several
    _reference: tuple[float, str] | None = None
    _ylabel: str = ""
    _KIND = "curve"
    _SAVED: ClassVar[tuple[str, ...]] = ("grid", "axis", "series_names", "reference", "ylabel")

    def _saved_table(self) -> Table:
        return etable(self, caption=self._report.title)

    def test(self, null: literals.CurveNull = "zero", line: str | None = None) -> Check:
        """Test the whole curve at once, with the draws that make its `band`.

        Parameters
        ----------
        null : {"zero", "constant"}
            That the curve is zero at every point, or that each of its lines is flat.
        line : str, optional
            One line of a curve that has several, as the plot's legend names it.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs + I(cigs^2) | faminc", br.datasets.load("births"))
        >>> fit.marginal_effects(at=[0, 10, 20]).test("zero").pvalue < 0.01
        True
        """
        options.word("null", null, literals.CurveNull)
        self._estimates.require_errors("A test of the curve")
        lines = np.array(self._series_names or [""] * len(self._estimates.names))
        if null == "constant" and not self._grid:
            raise OptionError(
                "These terms are different quantities, and not points of one curve. Ask for a list "
                "of quantiles to get curves, or compare the terms with wald_test()."
            )
        if line is not None and not self._series_names:
            raise OptionError("This curve has one line. Leave line= out.")
        own = np.arange(len(lines))
        if line is not None:
            own = np.flatnonzero(
                lines == options.choice("line", line, dict.fromkeys(lines.tolist()))
            )
        tested = self._estimates.take(own)
        tested = tested if null == "zero" else deviations(tested, lines[own].tolist())
        shown = Curve(
            tested,
            self._report,
            [self._grid[place] for place in own.tolist()] if self._grid else (),
            self._axis,
            lines[own].tolist() if self._series_names else (),
            (0.0, "Zero"),
            self._ylabel if null == "zero" else "Distance from the mean of the curve",
        )
        return curve_test(tested, null, "the curve" if line is None else line, shown.plot)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve with its pointwise intervals and uniform band."""
        if len(self._grid) < 2 or isinstance(self._grid[0], str):
            return plots.coefficients(ax, self.tidy(), self._report.title)
        ax = plots.axes(ax, self._axis, self._ylabel or self._report.outcome, self._report.title)
        lines = np.array(self._series_names or [""] * len(self._grid))
        has_band = self._estimates.cov is not None
        band = self._estimates.band(0.95) if has_band else np.full((len(lines), 2), np.nan)
        for place, line in enumerate(dict.fromkeys(lines)):
            points = np.flatnonzero(lines == line)
            part = self._estimates.take(points)
            plots.curve(
                ax, np.array(self._grid)[points], part, band[points], line, plots.COLOURS[place % 6]
            )
        if self._reference is not None:
            height, name = self._reference
            ax.axhline(height, color="grey", ls="--", lw=1, label=plots.entry(name))
        return plots.finish(ax, below=True)
