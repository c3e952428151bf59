"""Plots of the corrected regression and of its checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.design.counterfactual import matrix_at
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.numerics.linear import least_squares, orthonormalise
from bunchreg.numerics.sparse import side_by_side
from bunchreg.numerics.weighted import quantiles
from bunchreg.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _ROWS_A_BIN = 12, 30


def _coefficients(design: Design, subset: slice) -> Floats:
    basis, full = design.basis(design.regressors, subset), np.zeros(len(design.columns))
    matrix = basis.transform(design.stored[subset])
    solution = least_squares(matrix, design.y[subset], design.weights[subset])[0]
    full[basis.kept] = basis.back @ solution
    return full


def _without_effects(design: Design) -> Design:
    matrix = side_by_side([design.stored, design.dose[:, None] == 0])
    index = design.index_on(matrix)
    inner, y = index.within(design.weights, design.y)
    basis = orthonormalise(inner, design.weights)
    slopes = basis.back @ least_squares(basis.transform(inner), y, design.weights)[0]
    rest = design.y - matrix[:, basis.kept] @ slopes
    fitted = index.projection(design.weights).fit(design.weights * rest)
    y = design.y - fitted + np.average(fitted, weights=design.weights)
    return replace(design, y=y, effects={})


def plot_correction(
    ax: "Axes | None", design: Design, params: pd.Series, confounded: float
) -> "Axes":
    """Means by dose, the jump, and both lines. `confounded` is the bunched rows' mean δψ."""
    if design.effects:
        design = _without_effects(design)
    point, weights, exogenous = design.point, design.weights, design.exogenous
    uncorrected = _coefficients(design, slice(None))
    off_point = _coefficients(design, design.unbunched)
    corrected = params.reindex(design.column_names, fill_value=0).to_numpy()
    centre = weights @ design.stored / weights.sum()
    of_controls = design.stored[:, exogenous] @ off_point[exogenous]
    adjusted = design.y - (of_controls - np.average(of_controls, weights=weights))

    free = design.unbunched
    grid = point.value(np.linspace(0, quantiles(design.dose[free], weights[free], 0.95), 40))
    rows = np.unique(np.linspace(0, design.n - 1, 400).astype(int))
    matrices = (matrix_at(design, rows, {point.variable: x}) for x in grid)
    typical = np.array([np.average(matrix, axis=0, weights=weights[rows]) for matrix in matrices])
    typical[:, exogenous] = centre[exogenous]
    # A dummy for a further point is not part of any curve.
    further = [p for p in design.treated if design.columns[p].name not in design.encoder.names]
    typical[:, further] = 0
    remark = ", adjusted for the controls" if design.control_variables else ""
    title = "The jump in the means, and the jump that the fit implies"
    ax = plots.axes(ax, point.variable, design.formula.outcome.name + remark, title)
    shown = design.n_at + np.flatnonzero(design.dose[free] <= point.dose(grid[-1]) * (1 + 1e-9))
    bins = int(np.clip(design.count(shown) // _ROWS_A_BIN, 4, 20))
    plots.means_by_dose(ax, design, adjusted, shown, "Means by treatment value", most=bins)
    at = design.bunched
    plots.means_by_dose(ax, design, adjusted, at, f"Bunched at {point.at:g}", plots.ORANGE)
    observed = typical @ off_point
    level = float(np.average(adjusted[at], weights=weights[at]))
    plots.jump(ax, point.at, level, observed[0])
    # The fit also uses how the jump varies with the controls, so δψ need not be the mean jump.
    ax.plot(
        [point.at] * 2, [level, level - confounded], color=plots.ORANGE, lw=9, alpha=0.3,
        solid_capstyle="butt", label=f"The fit's jump, |δψ| = {abs(confounded):.3g}",
    )  # fmt: skip
    ax.plot(grid, typical @ uncorrected, "--", color=plots.PURPLE, label="Uncorrected")
    line = observed[0] + (typical - typical[0]) @ corrected
    ax.plot(grid, line, color=plots.BLUE, lw=2, label="Corrected")
    # The fit to the unbunched rows is left out when it would only lie on the corrected line.
    apart = np.abs((typical - typical[0]) @ (corrected - off_point)).max()
    if apart > 0.1 * np.ptp(ax.get_ylim()):
        ax.plot(grid, observed, ":", color="grey", label="Fit to the unbunched rows")
    return plots.finish(ax, below=True)


def plot_path(
    ax: "Axes | None",
    grid: Floats,
    frame: pd.DataFrame,
    title: str,
    ylabel: str = "Corrected effect",
    apart: bool = False,
) -> "Axes":
    """Estimates with intervals along a grid. With `apart`, the first is the bunching point."""
    ax = plots.axes(ax, str(frame.index.name), ylabel, title)
    ax.axhline(0, color="grey", lw=0.8)
    colours = [plots.ORANGE if apart and place == 0 else plots.BLUE for place in range(len(grid))]
    ax.vlines(grid, frame["conf_low"], frame["conf_high"], colors=colours)
    ax.scatter(grid, frame["estimate"], c=colours, zorder=3)
    ax.plot(grid[apart:], frame["estimate"].iloc[int(apart) :], color=plots.BLUE, lw=0.8)
    return ax


@dataclass(frozen=True)
class Distributions:
    """One cell's observed and fitted distribution functions, each as doses and shares."""

    label: str
    observed: tuple[Floats, Floats]
    fitted: tuple[Floats, Floats]


def plot_distributions(
    ax: plots.Panels, point: Point, panels: Sequence[Distributions]
) -> list["Axes"]:
    """Up to twelve cells, or as many as the axes that were passed."""
    every = plots.panels_or(ax, min(len(panels), _MOST_PANELS))[: len(panels)]
    for own, panel in zip(every, panels, strict=False):
        (doses, cumulative), (grid, fitted) = panel.observed, panel.fitted
        plots.axes(own, point.variable, "Cumulative share", f"Cell {panel.label}")
        shown = (doses >= 0) & (doses <= grid[-1])
        values = point.value(doses[shown])
        own.plot(values, cumulative[shown], color=plots.ORANGE, lw=2, label="Observed")
        own.plot(point.value(grid), fitted, "--", color=plots.BLUE, label="Fitted")
        own.axvline(point.at, color="grey", lw=0.8)
    plots.finish(every[0])
    return every
