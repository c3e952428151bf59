"""A paper's first table and figure: who is at the point, and what jumps there."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Shared
from bunchreg.core.phrases import listing
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.estimators.exogeneity.jumps import Described, Jumps
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.grouping import without_fully_bunched_levels
from bunchreg.inference.plan import Plan
from bunchreg.numerics.weighted import quantiles, tabulate
from bunchreg.report import plots
from bunchreg.report.headline import Headline
from bunchreg.report.result.kinds import Description
from bunchreg.report.summary import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_BARS = 24, 60


@dataclass(frozen=True, repr=False, eq=False)
class DescriptionResult(Description):
    """The table of `describe`, and its figure."""

    _design: Design = field(kw_only=True)

    def plot(self, ax: plots.Panels = None) -> "list[Axes]":  # type: ignore[override]
        """The treatment's histogram, and each variable's mean along it, in up to 24 panels.

        Parameters
        ----------
        ax : list of matplotlib Axes, optional
            Where to draw; by default a new figure.
        """
        design, described = self._design, Described(self._design)
        point, weights, at, free = design.point, design.weights, design.bunched, design.unbunched
        first, *others = plots.panels_or(ax, min(1 + len(described.names), _MOST_PANELS))
        reach = quantiles(design.dose[free], weights[free], 0.98)
        shown = (design.dose > 0) & (design.dose <= reach)
        bins = int(np.clip(design.count(shown) // 20, 5, 25))
        _histogram(first, design, reach)
        for number, (own, name) in enumerate(zip(others, described.names, strict=False)):
            column = described.column(number)
            plots.axes(own, point.variable, "Mean", name)
            plots.means_by_dose(own, design, column, shown, most=bins)
            plots.means_by_dose(own, design, column, at, colour=plots.ORANGE)
        return [first, *others[: len(described.names)]]


def _histogram(ax: "Axes", design: Design, reach: Floats) -> None:
    point, share = design.point, design.weights / design.weights.sum()
    doses, mass = tabulate(design.dose[design.unbunched], share[design.unbunched])
    doses, mass = doses[doses <= reach], mass[doses <= reach]
    width = max(np.diff(doses, prepend=0).min(), reach / _MOST_BARS)
    if len(doses) > _MOST_BARS:
        mass, edges = np.histogram(doses, _MOST_BARS // 2, (0, float(reach)), weights=mass)
        doses, width = edges[1:], edges[1]
    bunched = share[design.bunched].sum()
    plots.axes(ax, point.variable, "Share of rows", f"{bunched:.0%} are at {point}")
    ax.bar(point.value(doses), mass, 0.9 * width, color="grey")
    ax.bar(point.at, bunched, 0.9 * width, color=plots.ORANGE)


@estimator(can_group=True)
def describe(
    formula: str, data: Data, *, bandwidth: float | None = None, **shared: Unpack[Shared]
) -> DescriptionResult:
    """Describe who is at the bunching point, and whether each variable jumps there.

    A jump is the bunched rows' mean less the limit of a local linear fit from the side: the test
    of Caetano (2015) with no controls. Controls that jump suggest that unobserved causes do too.

    Parameters
    ----------
    formula : str
        `outcome ~ x | bunch(x, at=0) + controls`, as for the fit, so that the rows are the same.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    bandwidth : float, optional
        In the treatment's units. By default each variable has its own, from a plug-in rule.
    {common}

    Returns
    -------
    DescriptionResult
        `tidy()` has `term`, `mean_bunched`, `mean_other`, `jump`, `std_error` and `p_value`;
        `table` can be saved; `plot()` draws the histogram and each mean by treatment value.

    Examples
    --------
    >>> import bunchreg as br
    >>> found = br.describe("bwt ~ cigs | bunch(cigs) + motheduc", br.datasets.load("births"))
    >>> found.tidy()["mean_bunched"].round(1).tolist()
    [3404.0, 13.2]
    """
    plan = Plan.checked(shared).settled("", analytic=True)
    widths = None if bandwidth is None else np.array([options.real("bandwidth", bandwidth, 0)])
    needs = Needs("bunch", absorbs=True, sparse=True, drops_corners=True)
    whole = build_design(formula, data, shared, needs)
    # The summary counts the rows that the correction would set aside. Only the fit warns of them.
    design = replace(without_fully_bunched_levels(whole), warnings=whole.warnings)
    described, point = Described(design), design.point
    jumps = Jumps(described, widths)
    estimates, count = jumps.infer(plan), len(described.names)
    sides = (
        described.means(design.weights_in(rows)) for rows in (design.bunched, design.unbunched)
    )
    means = [(float(at), float(off)) for at, off in zip(*sides, strict=True)]
    message = f"A jump is the mean at {point} less the mean just {point.side} it, with no controls."
    notes = [Finding.note("how-to-read", message)]
    if count > 1 and estimates.cov is not None:
        jumping = np.array(estimates.names[1:])[estimates.pvalues[1:] < 0.05]
        text = f"At the 5% level, {len(jumping)} of {count - 1} controls jump"
        text += f": {listing(jumping)}. Unobserved causes may well jump too" if len(jumping) else ""
        notes.append(Finding.note("controls-that-jump", f"{text}."))
    used = np.sort(jumps.fits.bandwidths)
    span = " to ".join(dict.fromkeys(f"{h:.4g}" for h in (used[0], used[-1])))
    report = Report.of(
        design,
        f"Who is at {point}",
        "Jumps at the bunching point",
        f"Each variable's mean changes smoothly with {point.variable} {point.side} {point.at:g}.",
        settings=[
            (
                "Local fit",
                f"a line through the rows near {point} (epanechnikov kernel, bandwidth {span})",
            )
        ],
        findings=notes,
        headline=Headline.of(
            f"With no controls, {estimates.names[0]} at {point} differs from its value just "
            f"{point.side} by",
            estimates,
        ),
    )
    sample = [fact for fact in report.sample if fact[0] != "Fixed effects"]
    report = replace(report, sample=sample, effects=())
    return DescriptionResult(estimates, report, means, _design=design)
