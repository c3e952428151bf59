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

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.phrases import listing
from bunchreg.core.progress import working_on
from bunchreg.inference.bootstrap import Sample
from bunchreg.inference.estimates import normal_draws
from bunchreg.inference.parallel import task_random
from bunchreg.inference.plan import FEW_CLUSTERS, Plan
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
class Tested:
    """One cell: the values at which its distribution is compared, and the rows that show it."""

    grid: Floats
    rows: Ints

    def clusters(self, sample: Sample) -> float:
        """How many clusters those rows lie in. Without clusters there is no limit."""
        return np.inf if sample.clusters is None else len(np.unique(sample.clusters[self.rows]))


@dataclass(frozen=True)
class Linearised:
    """What stands in for a bootstrap: the observed shares, and each row's influence on the gaps."""

    shares: Floats  # on each cell's grid, one after another
    influences: Iterable[Scores]  # for each cell


@dataclass(frozen=True)
class _Gaps:
    """One cell's observed less assumed distribution function, and its band under the null."""

    label: str
    grid: Floats
    gap: Floats
    margin: Floats


def cdf_test(
    claim: Claim,
    cells: Mapping[str, Tested],
    gaps: Callable[[Floats], Floats],
    sample: Sample,
    plan: Plan,
    linearised: Linearised | None = None,
) -> Check:
    """`gaps` turns row weights into the differences on each cell's grid, one after another.

    They are bootstrapped unless they come `linearised`.
    """
    found = gaps(sample.weights)
    if linearised is not None:
        draws = _normal_noise(cells, linearised.influences, sample, plan.seed)
        how = "draws with the covariance that a formula gives the gaps"
        stretches = _stretches(linearised.shares, linearised.shares - found)
    else:
        stretches = np.ones(len(found))
        draws, how = plan.draw(gaps, sample, required=slice(0)).values - found, "bootstrap draws"
    records, panels, start = [], [], 0
    for label, cell in cells.items():
        grid = cell.grid
        own, start = slice(start, start + len(grid)), start + len(grid)
        gap, noise = found[own], draws[np.isfinite(draws[:, own]).all(axis=1), own]
        errors = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), 1e-9)
        both = np.vstack([gap, noise])
        # Dividing by the standard error gives every point the same level, as Goldman and Kaplan do.
        standardised = np.abs(np.vstack([gap / stretches[own], noise]) / errors).max(axis=1)
        area = np.abs(both @ np.gradient(grid) if len(grid) > 1 else both[:, 0])
        statistics = np.array([np.abs(both).max(axis=1), standardised, area])
        records.append([statistics[0, 0], *np.mean(statistics >= statistics[:, :1], axis=1)])
        margin = errors * stretches[own] * np.quantile(standardised[1:], 0.95)
        panels.append(_Gaps(label, grid, gap, margin))
    frame = pd.DataFrame(records, pd.Index(list(cells), name="cell"), ["largest_gap", *_TESTS])
    overall = np.minimum(frame[list(_TESTS)].min() * len(cells), 1)
    passed, finding = _verdict(claim, overall, len(cells), len(draws))
    # Each gap's own variance is too noisy in a cell of few clusters, so such cells decide nothing.
    thin = [label for label, cell in cells.items() if cell.clusters(sample) < FEW_CLUSTERS]
    others = frame["p_GK"].drop(thin) * len(cells)
    if thin and (others.empty or (not passed and others.min() >= 0.05)):
        passed, finding = None, _too_few_clusters(claim, thin, sample)
    frame.loc["all (Bonferroni)"] = [frame["largest_gap"].max(), *overall]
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
    cells: Mapping[str, Tested], influences: Iterable[Scores], sample: Sample, seed: int
) -> Floats:
    """Each cell is tested alone, so its draws need no covariance with the others'."""
    found = []
    with working_on("cells", len(cells)) as task:
        for cell, scores in zip(cells.values(), influences, strict=True):
            random, df = task_random(seed, task.done), max(cell.clusters(sample) - 1, 1)
            draws = normal_draws(outer_sum(scores, len(cell.grid), sample), _NORMAL_DRAWS, random)
            if np.isfinite(df):  # Student's t, like every other statistic with clusters
                draws /= np.sqrt(random.chisquare(df, (_NORMAL_DRAWS, 1)) / df)
            found.append(draws)
            task.done += 1
    return np.hstack(found)


def _stretches(observed: Floats, assumed: Floats) -> Floats:
    """Factors that move each standard error halfway to what it would be at the assumed share.

    A share far in a cell's tail rests on a few rows, so it is skewed, and its own standard error
    is smallest when it is farthest out. This is the square-root cure for a count.
    """
    seen, other = (np.sqrt(np.maximum(share * (1 - share), 0)) for share in (observed, assumed))
    return (seen + other) / (2 * seen)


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


def _too_few_clusters(claim: Claim, thin: Sequence[str], sample: Sample) -> str:
    text = f"The test of {claim.shape} for {claim.variable} is unreliable"
    if (sample.n_clusters or 0) < FEW_CLUSTERS:
        return f"{text} with only {sample.n_clusters} clusters. Judge from the plot."
    return (
        f"{text}, because it rests on cells whose rows lie in fewer than {FEW_CLUSTERS} clusters "
        f"({listing(thin)}). Use fewer cells, or judge from the plot."
    )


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
