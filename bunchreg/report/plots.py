"""The marks that plots share. matplotlib is imported when the first plot is drawn."""

import textwrap
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.data.stand_ins import StandIns, counts_of
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.inference.bootstrap import Sample
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.weighted import bin_codes, mean_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, PURPLE, SKY = "#0072b2", "#d55e00", "#cc79a7", "#56b4e9"
COLOURS = (BLUE, ORANGE, "#009e73", PURPLE, SKY, "#e69f00")
_THIN = 30  # rows
_SHIELD = "\N{ZERO WIDTH SPACE}"

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def entry(text: str) -> str:
    """A name for the legend, from which matplotlib would drop one that starts with `_`."""
    return _SHIELD * text.startswith("_") + literal(text)


def axes(
    ax: "Axes | None", xlabel: str = "", ylabel: str = "", title: str = "", height: float = 4.2
) -> "Axes":
    """The axes that were passed, or new ones, with labels in the house style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    if not hasattr(ax, "spines"):
        raise OptionError(
            f"plot() takes a matplotlib Axes or nothing, not {ax!r}. Call it as .plot()."
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    lines = (textwrap.fill(line, 64) for line in title.splitlines())
    ax.set_title(literal("\n".join(lines)), loc="left", fontsize=11)
    return ax


def panels(count: int, columns: int = 3, size: tuple[float, float] = (3.6, 2.8)) -> list["Axes"]:
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def panels_or(ax: Panels, count: int) -> list["Axes"]:
    """The axes that were passed, or `count` new ones."""
    return panels(count) if ax is None else list(np.ravel(np.array(ax, dtype=object)))


def finish(ax: "Axes", below: bool = False, columns: int | None = None) -> "Axes":
    """Add the legend, if anything has a label. Placed `below` the axes, it covers no data."""
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return ax
    if below:
        from matplotlib.transforms import ScaledTranslation

        beneath = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
        columns = columns or (3 if max(map(len, labels)) < 30 else 2)
        legend = ax.legend(
            frameon=False,
            fontsize=9,
            ncols=columns,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=beneath,
        )
    else:
        legend = ax.legend(frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))
    return ax


def spans(ax: "Axes", bars: Sequence[tuple[float, Floats, str]]) -> None:
    """Bounds as thick bars inside their thin intervals. An open end gets an arrow.

    Each is a row, the two ends followed by the interval's, and a colour.
    """
    ends = [*ax.get_xlim(), *(end for _, own, _ in bars for end in own if np.isfinite(end))]
    left, right = min(ends) - 0.05 * np.ptp(ends), max(ends) + 0.05 * np.ptp(ends)
    for row, own, colour in bars:
        ax.hlines(row, *np.clip(own[2:], left, right), color=colour, lw=1.2)
        ax.hlines(row, *np.clip(own[:2], left, right), color=colour, lw=6)
        for side in np.flatnonzero(np.isinf(own[:2])):
            ax.plot((left, right)[side], row, "<>"[side], color=colour, ms=12)


def term_axis(ax: "Axes", names: Collection[str]) -> None:
    ax.axvline(0, color="grey", lw=0.8)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def coefficients(ax: "Axes | None", tidy: pd.DataFrame, title: str) -> "Axes":
    ax = axes(ax, "Estimate and 95% interval", title=title)
    ax.hlines(range(len(tidy)), tidy["conf_low"], tidy["conf_high"], color=BLUE)
    ax.plot(tidy["estimate"], range(len(tidy)), "o", color=BLUE)
    term_axis(ax, tidy["term"])
    return ax


def bounds(ax: "Axes | None", ends: Floats, limits: pd.DataFrame, title: str) -> "Axes":
    ax = axes(ax, "Bounds (thick) and 95% interval (thin)", title=title)
    everything = np.concatenate([ends.ravel(), limits.to_numpy().ravel(), [0.0]])
    finite = everything[np.isfinite(everything)]
    margin = 0.25 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    for values, width in ((limits.to_numpy(), 1.2), (ends, 6)):
        ax.hlines(range(len(ends)), *np.clip(values, left, right).T, color=BLUE, lw=width)
    for place, side in np.argwhere(np.isinf(ends)):
        ax.plot((left, right)[side], place, "<>"[side], color=BLUE, ms=13)
    term_axis(ax, limits.index)
    return ax


def curve(
    ax: "Axes", grid: Floats, estimates: Estimates, band: Floats, label: str, colour: str
) -> None:
    """One line of a curve. The `band` is its part of the band of all the lines."""
    order = np.argsort(grid)
    marker = "o" if len(grid) <= 12 else ""
    ax.plot(grid[order], estimates.values[order], color=colour, marker=marker, label=entry(label))
    if estimates.cov is None:
        return
    for limits, alpha, name in (
        (estimates.interval(0.95), 0.22, "95% pointwise intervals"),
        (band, 0.10, "95% uniform band"),
    ):
        ax.fill_between(
            grid[order],
            *limits[order].T,
            color=colour,
            alpha=alpha,
            lw=0,
            label=None if label else name,
        )


def means_by_dose(
    ax: "Axes",
    design: Design,
    y: Floats,
    rows: Ints | Mask | slice,
    label: str = "",
    colour: str = "grey",
    most: int = 25,
) -> None:
    """`binned_means` against the treatment, in some of a design's rows."""
    x, stand_ins = (
        design.variables[design.point.variable],
        design.stand_ins and design.stand_ins[rows],
    )
    binned_means(ax, x[rows], y[rows], design.weights[rows], label, colour, most, stand_ins)


def binned_means(
    ax: "Axes",
    x: Floats,
    y: Floats,
    weights: Floats,
    label: str = "",
    colour: str = "grey",
    most: int = 25,
    stand_ins: StandIns | None = None,
) -> None:
    """Means of y in bins of x, with 95% intervals. Bins too small for one are faint."""
    bins = bin_codes(x, weights, most)
    centres, means = mean_by(bins, x, weights), mean_by(bins, y, weights)
    counts, total = np.bincount(bins, counts_of(stand_ins, len(y))), np.bincount(bins, weights)
    sample = Sample(
        weights, copies=None if stand_ins is None else stand_ins.copies, stand_ins=stand_ins
    )
    gaps = y - means[bins]
    own = np.bincount(bins, sample.weighted(gaps[:, None])[:, 0] ** 2) / total**2
    # A thin bin may not vary at all by chance, so it is given at least the variance of all bins.
    pooled = np.average(gaps**2, weights=weights) * np.bincount(bins, sample.squares) / total**2
    errors = np.sqrt(np.maximum(own, pooled * np.minimum(_THIN / counts, 1)))
    full = counts >= 5
    if full.any():
        ax.errorbar(
            centres[full], means[full], 1.96 * errors[full], fmt="o", color=colour, ms=4.5, lw=0.9,
            label=entry(label),
        )  # fmt: skip
    # A bin of one or two rows must not set the scale of the plot.
    ax.plot(centres[~full], means[~full], ".", color=colour, alpha=0.4, scaley=not full.any())


def jump(ax: "Axes", at: float, bunched: float, limit: float) -> None:
    """The limit from the side as an open circle, and its distance from the bunched rows."""
    ax.plot(at, limit, "o", color=ORANGE, mfc="white", zorder=4)
    ax.plot(
        [at, at], [bunched, limit], color=ORANGE, lw=2, label=f"Jump of {abs(bunched - limit):.3g}"
    )
