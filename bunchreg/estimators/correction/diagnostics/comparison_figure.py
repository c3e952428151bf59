"""The plot of `compare_first_steps`."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.point import Point
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.setup import Setup
from bunchreg.numerics.laws import Mixture
from bunchreg.numerics.weighted import quantiles
from bunchreg.report import plots
from bunchreg.report.result.kinds import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ("-", "--", "-", ":", "-.")
_SHAPES = "osD^vP<>Xph"


@dataclass(frozen=True)
class Densities:
    """The histogram of the doses off the point, and each first step's density on a grid."""

    point: Point
    share: float  # of the rows that are bunched
    edges: Floats
    heights: Floats
    grid: Floats
    curves: Sequence[Floats | None]
    own: str  # the fit's own first step

    @classmethod
    def of(
        cls, setup: Setup, mixtures: Sequence[Mixture | None], psi: Sequence[float], own: str
    ) -> "Densities":
        """Heights are shares of all the rows, so that the densities can be laid over them."""
        design, free = setup.design, setup.design.unbunched
        doses, weights = design.dose[free], design.weights[free] / design.weights.sum()
        reach = float(quantiles(doses, weights, 0.975))
        depths = [-float(design.point.dose(np.array(mean))) for mean in psi if np.isfinite(mean)]
        depth = max(2.5 * np.median(depths or [0]), 0.15 * reach)
        # Bars must be wide enough to see on an axis that is mostly the hidden part.
        width, start = reach / np.clip(np.sqrt(len(doses)), 8, 30), 0.0
        width = max(width, min((depth + reach) / 30, reach / 6))
        if setup.rounding is not None:  # whole steps to a bar, or some would hold more values
            step = setup.rounding.step
            width, start = step * np.ceil(width / step), step / 2
        edges = start + width * np.arange(np.ceil((reach - start) / width) + 1)
        heights = np.histogram(doses, edges, weights=weights * (doses != setup.step.top))[0] / width
        grid = np.append(np.linspace(-depth, 0, 200), np.linspace(0, edges[-1], 200)[1:])
        curves = [None if mixture is None else mixture.density(grid) for mixture in mixtures]
        return cls(design.point, 1 - float(weights.sum()), edges, heights, grid, curves, own)


def _short(name: str, width: int) -> str:
    """A row's name on at most three lines."""
    return textwrap.fill(name, width, max_lines=3, placeholder=" …")


def plot_comparison(ax: plots.Panels, found: Densities, result: Comparison) -> "list[Axes]":
    """The densities on the left, and on the right the effects, in the same colours."""
    estimates, psi, title = result._estimates, result._psi, result._report.title
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(10.5, 5), width_ratios=(3, 2), layout="constrained")[1]
    if len(panels := plots.panels_or(ax, 2)) != 2:
        raise OptionError("This plot has two panels. Pass two Axes, or none.")
    # The steps that have a density come first in the table, and get the colours.
    colours = iter(plots.COLOURS + ("black",) * len(psi))
    styles = [
        ("dimgrey" if curve is None else next(colours), _SHAPES[place % len(_SHAPES)])
        for place, curve in enumerate(found.curves)
    ]
    _draw_densities(panels[0], found, estimates.names, psi, styles)
    right = plots.axes(panels[1], "Estimate and 95% interval")
    right.locator_params(axis="x", nbins=5)  # the panel is narrow
    limits = estimates.interval(0.95)
    right.set_title(plots.literal(textwrap.fill(title, 34)), loc="left", fontsize=11)
    right.axvspan(*result.span, color="#f0f0f0", lw=0, zorder=0, label="Span of the trusted rows")
    for place, ((colour, shape), doubt) in enumerate(zip(styles, result._doubts, strict=True)):
        face, line = ("white", ":") if doubt else (colour, "-")
        right.hlines(place, *limits[place], color=colour, ls=line)
        right.plot(estimates.values[place], place, shape, color=colour, mfc=face)
        if np.isnan(estimates.values[place]):
            across = right.get_yaxis_transform()
            right.text(0.03, place, "no estimate", transform=across, va="center", color="dimgrey")
    if any(result._doubts):
        right.plot([], [], "o:", color="dimgrey", mfc="white", label="Has a warning")
    names = [name + (" (this fit)" if name == found.own else "") for name in estimates.names]
    plots.term_axis(right, [_short(name, 24) for name in names])
    plots.finish(right, below=True, columns=1)
    return panels


def _draw_densities(
    ax: "Axes",
    found: Densities,
    names: Sequence[str],
    psi: Sequence[float],
    styles: Sequence[tuple[str, str]],
) -> None:
    point, grid = found.point, found.point.value(found.grid)
    xlabel = f"Latent {point.variable}. Markers show ψ, the mean of the hidden part."
    plots.axes(ax, xlabel, "Density", f"What each first step assumes about {point.variable}")
    hidden = f"Hidden: the {found.share:.0%} at {point.at:g}"
    ax.axvspan(grid[0], point.at, color="#f0e9d6", lw=0, label=hidden)
    edges = point.value(found.edges)
    ax.bar(edges[:-1], found.heights, np.diff(edges), align="edge", color="#a9a9a9",
           edgecolor="white", lw=0.5, label="Observed")  # fmt: skip
    peaks = [curve.max() for curve in found.curves if curve is not None]
    # One sharp peak must not flatten the rest.
    top = 1.08 * max(found.heights.max(), min(max(peaks, default=0), 2.5 * found.heights.max()))
    for place, (curve, (colour, shape)) in enumerate(zip(found.curves, styles, strict=True)):
        if curve is not None:
            width, line = 2.4 if names[place] == found.own else 1.5, _LINES[place % len(_LINES)]
            label = plots.entry(f"{_short(names[place], 30)} (ψ = {psi[place]:.3g})")
            ax.plot(grid, curve, line, color=colour, lw=width, label=label)
        ax.plot(psi[place], -0.04 * top, shape, color=colour, mfc="none", mew=1.4)
    ax.axhline(0, color="grey", lw=0.8)
    ax.set_xlim(grid.min(), grid.max())
    ax.set_ylim(-0.08 * top, top)
    plots.finish(ax, below=True, columns=2)
