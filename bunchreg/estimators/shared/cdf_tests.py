"""Tests that an observed distribution function is an assumed one, in each of some cells.

The two are compared on a grid. The critical values allow for the estimation of every parameter:
through its influence function, or through draws that estimate it again.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.progress import working_on
from bunchreg.inference.bootstrap import Sample
from bunchreg.inference.estimates import normal_draws
from bunchreg.inference.parallel import task_random
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import Scores, outer_sum
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.table import p_phrase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12
_NORMAL_DRAWS = 5_000
_TESTS = {"p_KS": "Kolmogorov–Smirnov", "p_GK": "Goldman–Kaplan", "p_means": "means"}


@dataclass(frozen=True)
class Claim:
    """The words of a test: that `variable` has a `shape`, and what to do if it has not."""

    shape: str
    variable: str
    advice: str
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class _Gaps:
    """One cell's observed less assumed distribution function, and its band under the null."""

    label: str
    grid: Floats
    gap: Floats
    margin: Floats


def cdf_test(
    claim: Claim,
    grids: Mapping[str, Floats],
    gaps: Callable[[Floats], Floats],
    sample: Sample,
    plan: Plan,
    influences: Iterable[Scores] = (),
) -> Check:
    """`gaps` turns row weights into the differences on each cell's grid, one after another.

    Under an analytic plan, `influences` has each row's influence on those of each cell.
    """
    found = gaps(sample.weights)
    if plan.vcov == "analytic":
        draws = _normal_noise(grids, influences, sample, plan.seed)
        how = "draws from a normal distribution with the gaps' own covariance"
    else:
        draws, how = plan.draw(gaps, sample, required=slice(0)).values - found, "bootstrap draws"
    records, panels, start = [], [], 0
    for label, grid in grids.items():
        gap, noise = found[start : start + len(grid)], draws[:, start : start + len(grid)]
        noise, start = noise[np.isfinite(noise).all(axis=1)], start + len(grid)
        errors = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), 1e-9)
        both = np.vstack([gap, noise])
        # Dividing by the standard error gives every point the same level, as Goldman and Kaplan do.
        standardised = np.abs(both / errors).max(axis=1)
        area = np.abs(both @ np.gradient(grid) if len(grid) > 1 else both[:, 0])
        statistics = np.array([np.abs(both).max(axis=1), standardised, area])
        records.append([statistics[0, 0], *np.mean(statistics >= statistics[:, :1], axis=1)])
        panels.append(_Gaps(label, grid, gap, errors * np.quantile(standardised[1:], 0.95)))
    frame = pd.DataFrame(records, pd.Index(list(grids), name="cell"), ["largest_gap", *_TESTS])
    overall = np.minimum(frame[list(_TESTS)].min() * len(grids), 1)
    frame.loc["all (Bonferroni)"] = [frame["largest_gap"].max(), *overall]
    passed, finding = _verdict(claim, overall, len(grids), len(draws))
    notes = [
        "Each test compares the observed with the assumed distribution function, in each cell (a "
        "group of rows with similar controls). KS (Kolmogorov–Smirnov) takes the largest gap, "
        "and GK (Goldman–Kaplan), which decides the verdict, the largest in standard errors. The "
        f"last row allows for the number of cells. {len(draws):,} {how}, seed {plan.seed}.",
        *claim.notes,
    ]
    draw = partial(_plot, variable=claim.variable, panels=panels)
    return Check(
        f"Tests of {claim.shape}", finding, frame, draw, passed, float(overall["p_GK"]), notes
    )


def _normal_noise(
    grids: Mapping[str, Floats], influences: Iterable[Scores], sample: Sample, seed: int
) -> Floats:
    """Each cell is tested alone, so its draws need no covariance with the others'."""
    found = []
    with working_on("cells", len(grids)) as task:
        for grid, scores in zip(grids.values(), influences, strict=True):
            cov = outer_sum(scores, len(grid), sample)
            found.append(normal_draws(cov, _NORMAL_DRAWS, task_random(seed, task.done)))
            task.done += 1
    return np.hstack(found)


def _verdict(claim: Claim, overall: pd.Series, cells: int, draws: int) -> tuple[bool | None, str]:
    values = ", ".join(f"{name} {p_phrase(overall[key])}" for key, name in _TESTS.items())
    what = f"{claim.shape} for {claim.variable} ({values})"
    if overall["p_GK"] < 0.05:
        return False, f"The data reject {what}. {claim.advice}"
    if overall.min() < 0.05:
        return (
            None,
            f"The tests disagree about {what}: the one that decides, Goldman–Kaplan, does not "
            "reject, but another does.",
        )
    if cells / (draws + 1) >= 0.05:
        return None, f"With only {draws} bootstrap draws this test can never reject. Raise reps."
    return True, f"The data do not reject {what}."


def _plot(ax: plots.Panels, variable: str, panels: Sequence[_Gaps]) -> list["Axes"]:
    """Up to twelve cells, or as many as the axes that were passed."""
    every = plots.panels_or(ax, min(len(panels), _MOST_PANELS))[: len(panels)]
    for own, panel in zip(every, panels, strict=False):
        plots.axes(own, variable, "Observed less assumed", f"Cell {panel.label}")
        label = "95% band under the null"
        own.fill_between(
            panel.grid, -panel.margin, panel.margin, color="grey", alpha=0.25, lw=0, label=label
        )
        own.plot(panel.grid, panel.gap, ".-", color=plots.BLUE)
    plots.finish(every[0])
    return every
