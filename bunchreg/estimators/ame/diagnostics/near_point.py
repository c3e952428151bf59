"""What the data near the point say about the assumptions of `ame`."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.estimators.ame.pooled import Pooled
from bunchreg.numerics.weighted import bin_codes, mean_by, quantiles, spread
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.table import decimals_for, p_phrase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Groups = dict[str, tuple[Floats, Floats]]  # a label, and its outcomes and weights


def _nearest_groups(design: Design, count: int) -> _Groups:
    """The bunched rows, and the nearest doses or bins of doses."""
    free, point = design.unbunched, design.point
    bins = np.zeros(design.n, dtype=int)
    most = int(np.clip(design.weights[free].sum() // 100, 3, 30))
    bins[free] = 1 + bin_codes(design.dose[free], design.weights[free], most)
    groups, decimals = {}, decimals_for(design.dose[bins == 1].max())
    for place in range(min(count, bins.max()) + 1):
        own = bins == place
        ends = point.value(np.array([design.dose[own].min(), design.dose[own].max()]))
        label = " to ".join(dict.fromkeys(f"{round(end, decimals):g}" for end in ends))
        groups[label] = design.y[own], design.weights[own]
    return groups


def _moments(design: Design, groups: _Groups) -> pd.DataFrame:
    records = []
    for y, weights in groups.values():
        mean, sd = np.average(y, weights=weights), spread(y, weights)
        third, fourth = (np.average(((y - mean) / (sd or 1)) ** p, weights=weights) for p in (3, 4))
        records.append((len(y), mean, sd, third, fourth - 3))
    columns = ["rows", "mean", "sd", "skewness", "excess_kurtosis"]
    return pd.DataFrame(records, pd.Index(list(groups), name=design.point.variable), columns)


def dose_means(design: Design, pooled: Pooled, components: pd.Series, error: float) -> Check:
    """Mean outcomes by dose (Figure 6)."""
    jump = components["discontinuity"]
    p = float(2 * special.ndtr(-abs(jump) / error))
    finding = (
        f"The method needs a jump at {design.point}. {design.formula.outcome.name} just "
        f"{design.point.side} it is {abs(jump):.4g} {'higher' if jump > 0 else 'lower'} than its "
        f"mean there ({p_phrase(p)})."
    )
    if p >= 0.05:
        finding += (
            " That is no evidence of selection, so the selection slope is noise. Report the "
            "regression slope too."
        )
    reach = max(max(part.group.tuning.slopes[0], part.group.tuning.level) for part in pooled.parts)
    draw = partial(_plot_means, design=design, pooled=pooled, components=components, reach=reach)
    frame = _moments(design, _nearest_groups(design, 10))[["rows", "mean"]]
    return Check("Outcome means by treatment value", finding, frame, draw, p < 0.05, p)


def _plot_means(
    ax: "Axes | None", design: Design, pooled: Pooled, components: pd.Series, reach: float
) -> "Axes":
    point, weights, at, y = design.point, design.weights, design.bunched, design.y
    label = design.formula.outcome.name
    if len(pooled.parts) > 1:
        cell_means = mean_by(pooled.codes[at], y[at], weights[at], pooled.codes.max() + 1)
        base = np.nan_to_num(cell_means, nan=y.mean())
        y = y - base[pooled.codes] + np.average(y[at], weights=weights[at])
        label = f"{label}, net of cells"
    title = "The slope beside the bunching point, with and without selection"
    ax = plots.axes(ax, point.variable, label, title)
    values = design.variables[point.variable]
    shown = (design.dose > 0) & (design.dose <= 2.5 * reach)
    plots.binned_means(ax, values[shown], y[shown], weights[shown], "Means by treatment value")
    plots.binned_means(ax, values[at], y[at], weights[at], f"Bunched at {point.at:g}", plots.ORANGE)
    mean = float(np.average(y[at], weights=weights[at]))
    limit, ends = mean + components["discontinuity"], point.value(np.array([0, reach]))
    plots.jump(ax, point.at, mean, limit)
    slope = components["regression_slope"]
    line = limit + slope * (ends - point.at)
    ax.plot(ends, line, "--", color=plots.PURPLE, label="Regression slope")
    effect = slope - components["selection_slope"]
    ax.plot(ends, limit + effect * (ends - point.at), color=plots.BLUE, lw=2, label="Causal effect")
    return plots.finish(ax)


def outcome_densities(design: Design) -> Check:
    """The outcome's density at the point and beside it (Figure 7)."""
    groups = _nearest_groups(design, 5)
    frame = _moments(design, groups)
    near = frame.iloc[1:].query("sd > 0")
    precision = 4 * near["rows"] / (np.maximum(near["excess_kurtosis"], 0) + 2)
    gaps = np.log(near["sd"]) - np.average(np.log(near["sd"]), weights=precision)
    p = float(special.chdtrc(max(len(near) - 1, 1), precision @ gaps**2))
    verdict = (
        "as the method assumes"
        if p >= 0.05
        else "so the noise in the bunched rows is uncertain. Try it in logs"
    )
    finding = (
        f"Near {design.point}, the spread of {design.formula.outcome.name} is "
        f"{'steady' if p >= 0.05 else 'changing'} ({p_phrase(p)}), {verdict}."
    )
    draw = partial(_plot_densities, design=design, groups=groups)
    return Check(
        "Outcome distributions near the bunching point", finding, frame, draw, p >= 0.05, p
    )


def _plot_densities(ax: "Axes | None", design: Design, groups: _Groups) -> "Axes":
    from scipy.ndimage import gaussian_filter1d

    title = "Beside the bunching point, the densities should be shifts of one another"
    ax = plots.axes(ax, design.formula.outcome.name, "Density", title)
    pooled = [np.concatenate(part) for part in zip(*groups.values(), strict=True)]
    low, high = quantiles(pooled[0], pooled[1], np.array([0.0005, 0.9995]))
    edges = np.linspace(low, high, 301)
    for place, (label, (y, weights)) in enumerate(groups.items()):
        heights = np.histogram(y, edges, weights=weights)[0] / weights.sum() / np.diff(edges)
        width = max(1.06 * spread(y, weights) * len(y) ** -0.2 / (edges[1] - edges[0]), 1)
        style: dict[str, Any] = {"color": plots.ORANGE, "lw": 2.2}
        if place:
            style = {"color": plots.BLUE, "alpha": 1.1 - 0.17 * place, "lw": 1.2}
        legend = plots.entry(f"{design.point.variable} = {label}")
        ax.plot(edges[1:], gaussian_filter1d(heights, width), label=legend, **style)
    return plots.finish(ax)


def qq(design: Design, is_assumed: bool) -> Check:
    """The outcome's quantiles against the normal's (Figure 9)."""
    groups = _nearest_groups(design, 5)
    frame = _moments(design, groups)[["rows", "skewness", "excess_kurtosis"]]
    near = frame.iloc[1:]
    statistic = near["rows"] @ (near["skewness"] ** 2 / 6 + near["excess_kurtosis"] ** 2 / 24)
    p = float(special.chdtrc(2 * len(near), statistic))
    finding = (
        f"Near {design.point}, {design.formula.outcome.name} "
        f"{'looks' if p >= 0.05 else 'does not look'} normal (Jarque–Bera {p_phrase(p)})."
    )
    if not is_assumed:
        finding += " This fit does not assume that it is, so either answer passes."
    elif p < 0.05:
        finding += " This fit assumes that it is. Use the default estimator, which does not."
    passed = p >= 0.05 or not is_assumed
    draw = partial(_plot_qq, design=design, groups=groups)
    return Check(
        "Normality of the outcome near the bunching point", finding, frame, draw, passed, p
    )


def _plot_qq(ax: plots.Panels, design: Design, groups: _Groups) -> list["Axes"]:
    every = plots.panels_or(ax, len(groups))
    for own, (label, (y, weights)) in zip(every, groups.items(), strict=False):
        levels = (np.arange(min(len(y), 200)) + 0.5) / min(len(y), 200)
        normal = np.average(y, weights=weights) + spread(y, weights) * special.ndtri(levels)
        title = f"{design.point.variable} = {label}"
        plots.axes(own, "Normal quantile", design.formula.outcome.name, title)
        own.plot(normal, normal, color="grey", lw=1)
        own.plot(normal, quantiles(y, weights, levels), ".", color=plots.BLUE, ms=4)
    return every


def selection_density(design: Design, pooled: Pooled) -> Check:
    """The fitted density of the selection term."""
    reach = max(4 * part.group.unit + 2 * part.group.tuning.deconvolution for part in pooled.parts)
    grid, curves, sizes, shaped = np.linspace(-reach, reach, 400), [], [], 0
    for part in pooled.parts:
        group, weights = part.group, design.weights[part.rows] * part.factor
        at = group.moments(weights)
        if group.calibration is None:
            group.calibrate(weights)
        assert group.calibration is not None
        size = -np.sign(at.jump) * grid / group.unit
        if (fit := group.calibration.fit) is None:
            density = np.exp(-np.abs(grid / at.jump)) / abs(at.jump)
        else:
            density = np.interp(size, group.sieve.nodes, fit.density, right=0) / group.unit
            shaped = shaped + 1
        curves.append([density * (size > 0), group.inverted(at, grid)[0]])
        at_point = design.bunched
        sizes.append(np.sum(design.weights[at_point][pooled.codes[at_point] == part.cell]))
    average = np.average(curves, axis=0, weights=sizes).T
    frame = pd.DataFrame(average, pd.Index(grid, name="selection term"), ["one_sided", "published"])
    middle = frame.iloc[199:201]
    finding = (
        "The selection slope divides by the selection term's density at zero, which is "
        f"{middle['one_sided'].sum():.3g} (the published estimator has "
        f"{middle['published'].mean():.3g})."
    )
    if shaped < len(sizes):
        where = f" in {len(sizes) - shaped} of the cells" if len(sizes) > 1 else ""
        finding += (
            f" The data do not show its shape{where}, so an exponential stands in. Compare "
            "br.correct."
        )
    else:
        finding += " The data show its shape well enough to estimate that."
    table = frame.iloc[19::40].rename(index=lambda value: f"{value:.3g}")
    draw = partial(_plot_selection, frame=frame)
    return Check("Density of the selection term", finding, table, draw, shaped == len(sizes))


def _plot_selection(ax: "Axes | None", frame: pd.DataFrame) -> "Axes":
    title = "Fourier inversion smooths away the jump at zero"
    ax = plots.axes(ax, "Selection term among the bunched rows", "Density", title)
    ax.plot(frame.index, frame["one_sided"], color=plots.BLUE, lw=2, label="One-sided")
    ax.plot(frame.index, frame["published"], "--", color=plots.PURPLE, label="Published")
    ax.axvline(0, color="grey", lw=0.8)
    return plots.finish(ax)
