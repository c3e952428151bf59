"""Caetano's (2015) test of exogeneity: does the outcome jump at the bunching point?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from bunchreg import literals, options
from bunchreg.arrays import Floats
from bunchreg.errors import DataError, OptionError, listing, rows
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.exogeneity.curvature import curvature_needed
from bunchreg.estimators.exogeneity.local import LocalTest
from bunchreg.estimators.jump import LinearJump
from bunchreg.estimators.rounding import find_rounding
from bunchreg.formula.build import build_design
from bunchreg.formula.design import Design
from bunchreg.formula.point import describe_masses, snap
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.keywords import Data, Shared
from bunchreg.numerics.weighted import quantiles
from bunchreg.report import plots
from bunchreg.report.result import Result
from bunchreg.report.summary import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TERM = "discontinuity"


@dataclass(frozen=True, repr=False, eq=False)
class ExogeneityResult(Result):
    """The discontinuity: the outcome at the point less its limit from the side, given controls."""

    _design: Design
    _residuals: Floats
    _line: tuple[Floats, Floats]  # doses, and the fit to the residuals there

    def augment(self) -> pd.DataFrame:
        """`residual`, the outcome less the test's first regression, and `bunched`."""
        design = self._design
        bunched = pd.array(design.dose == 0, dtype="boolean")
        return design.per_row({"residual": self._residuals, "bunched": bunched})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Mean residuals by dose, with the fit near the point and the jump."""
        design, (grid, line) = self._design, self._line
        point, weights, at = design.point, design.weights, design.bunched
        title = f"Exogeneity test: is there a jump at {point}?"
        ax = plots.axes(ax, point.variable, f"Mean residual of {self._report.outcome}", title)
        free = design.unbunched
        reach = max(grid[-1], quantiles(design.dose[free], weights[free], 0.95))
        values, shown = design.variables[point.variable], (design.dose > 0) & (design.dose <= reach)
        plots.binned_means(
            ax, values[shown], self._residuals[shown], weights[shown], "Means by dose"
        )
        label = f"Bunched at {point.at:g}" if point.has_mass else "The other side"
        plots.binned_means(ax, values[at], self._residuals[at], weights[at], label, plots.ORANGE)
        ax.plot(point.value(grid), line, color=plots.BLUE, lw=2, label="Fit to the unbunched rows")
        plots.jump(ax, point.at, line[0] + self._estimates.values[0], line[0])
        return plots.finish(ax)


@options.entry_point
def exogeneity_test(
    formula: str,
    data: Data,
    *,
    bandwidth: float | Sequence[float] | None = None,
    kernel: literals.Kernel = "epanechnikov",
    degree: int = 1,
    exclude: float | Sequence[float] = (),
    variant: literals.Variant = "local",
    **shared: Unpack[Shared],
) -> ExogeneityResult:
    """Test whether a bunched treatment is exogenous, given the controls.

    Estimates θ of equation (S1) in the supplement to Caetano (2015): the mean outcome at the
    point less its limit from the side. A jump reveals a confounder.

    Parameters
    ----------
    formula : str
        `outcome ~ x | bunch(x, at=0) + controls`. At an interior point with no mass, give
        `side`; the other side is then extrapolated to the point (Remark S1.1).
    data : pandas or polars frame, Arrow table, or dict of arrays
    bandwidth : float or list of float, optional
        In the treatment's units. A list gives one row for each. By default a plug-in rule,
        undersmoothed, that spans enough distinct values.
    kernel : {"epanechnikov", "triangular", "biweight", "uniform"}
    degree : int
        Of the local polynomial.
    exclude : list of float
        Heaped values of the treatment to leave out (Remark S1.2).
    variant : {"local", "linear"}
        "linear" fits the formula to all unbunched rows and averages the bunched rows'
        residuals, which signs δ (Remark 2.2 of the correction paper).
    {common}

    Returns
    -------
    ExogeneityResult

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> test = br.exogeneity_test("bwt ~ cigs | bunch(cigs) + faminc", births, bandwidth=[8, 15])
    >>> test.params.index.tolist()
    ['discontinuity (h=8)', 'discontinuity (h=15)']
    """
    plan = Plan.checked(shared).settled("", analytic=True)
    is_local = options.word("variant", variant, literals.Variant) == "local"
    options.word("kernel", kernel, literals.Kernel)
    options.whole("degree", degree, 0, 4)
    if not is_local and (bandwidth is not None or kernel != "epanechnikov" or degree != 1):
        raise OptionError(
            "variant='linear' uses every row, so bandwidth, kernel and degree do not apply. "
            "Leave them out."
        )
    bandwidths = None if bandwidth is None else pd.unique(options.reals("bandwidth", bandwidth, 0))
    design = build_design(
        formula,
        data,
        marker="bunch",
        shared=shared,
        needs_mass=not is_local,
    )
    if not design.has_intercept:
        raise OptionError("The test needs an intercept. Remove the - 1 or 0 + from the formula.")
    design = _without_heaps(design, exclude)
    test: LocalTest | LinearJump
    if is_local:
        design = _comparable(design, design.bunched)
        test = LocalTest(design, bandwidths, degree, kernel)
        names = (
            [TERM] if len(test.bandwidths) == 1 else [f"{TERM} (h={h:g})" for h in test.bandwidths]
        )
        residuals, line = test.residuals, test.line()
        net = residuals
        inside = listing(f"{np.count_nonzero(test.doses < h):,}" for h in test.bandwidths)
        chosen = "automatic, undersmoothed; " * (bandwidth is None)
        settings = [
            ("Local fit", f"degree {degree}, {kernel} kernel"),
            (
                "Bandwidth",
                f"{listing((f'{h:.4g}' for h in test.bandwidths), 20)} ({chosen}rows "
                f"inside: {inside})",
            ),
        ]
        stats = {"bandwidth": float(test.bandwidths[0])} if len(names) == 1 else {}
    else:
        design = _comparable(design, design.unbunched)
        test, names, settings, stats = LinearJump.of(design), [TERM], [], {}
        solution = test.solve(design.weights)[1]
        residuals, width = design.y - test.matrix @ solution, len(design.exogenous)
        net = design.y - design.matrix[:, test.kept[:width]] @ (test.back @ solution)[:width]
        line = (
            np.array([0, quantiles(design.dose, design.weights * (design.dose > 0), 0.95)]),
            np.zeros(2),
        )
    estimates = plan.infer(
        names,
        test.estimate(design.weights),
        sample_of(design),
        test.estimate,
        analytic=test.covariance,
        remark="including the first step",
    )
    if estimates.df is not None and (df := test.degrees_of_freedom() or 0) < estimates.df:
        note = f"; t with {df} degrees of freedom, for the clusters that it rests on"
        estimates = replace(estimates, df=df, description=estimates.description + note)
    notes, warnings = _verdict(design, estimates), list[str]()
    rounding = find_rounding(design) if design.point.has_mass else None
    if rounding is not None:
        settings.append(("Step", f"{rounding.step:g} ({rounding.origin})"))
        warnings += rounding.doubts
        for place in np.flatnonzero(estimates.pvalues < 0.05)[:1]:
            jump, error = estimates.values[place], estimates.errors[place]
            found = curvature_needed(design, net, rounding.step, jump, error)
            (warnings if found.is_open else notes).append(found.text)
    if not design.point.has_mass:
        settings.append(
            (
                "No mass",
                f"the {rows(design.n_at)} on the other side are extrapolated linearly to "
                f"{design.point}",
            )
        )
    shape = "continuous" if is_local else "as the formula says"
    report = Report.of(
        design,
        f"Test of the exogeneity of {design.point.variable}",
        "Exogeneity test" + ", linear" * (not is_local),
        f"The causal effect of {design.point.variable} is {shape} at the point, and the controls "
        "enter linearly.",
        settings=settings,
        stats=stats,
        notes=notes,
        warnings=warnings,
    )
    return ExogeneityResult(estimates, report, design, residuals, line)


def _without_heaps(design: Design, exclude: float | Sequence[float]) -> Design:
    """Leave out the listed values, and any further bunching point."""
    point = design.point
    heaps = [
        *(options.reals("exclude", exclude) if np.size(exclude) else ()),
        *(p.at for p in design.points[1:]),
    ]
    if not heaps:
        return design
    values, keep = design.variables[point.variable], np.ones(design.n, dtype=bool)
    for heap in heaps:
        found = snap(values, heap)[0] == heap
        if heap == point.at or not found.any():
            raise OptionError(
                f"exclude={heap:g} must be a value of {point.variable} other than the point. "
                f"{describe_masses(point.variable, values)}"
            )
        keep &= ~found
    if len(np.unique(design.dose[keep & (design.dose > 0)])) < 2:
        raise DataError("exclude= leaves no dose that varies. Exclude fewer values.")
    return design.keeping(
        keep, f"at the heaps {point.variable} = {listing(f'{heap:g}' for heap in heaps)}"
    )


def _comparable(design: Design, fitted: slice) -> Design:
    """Set aside levels that the first regression never sees, as it cannot predict them."""
    if len(design.basis(design.exogenous, fitted).kept) == len(design.exogenous):
        return design
    levels, holders = design.levels_absent(fitted)
    if not levels or holders[design.bunched].all() or holders[design.unbunched].all():
        return design
    return design.without_levels(
        holders, levels, f"lie on one side of the comparison at {design.point}"
    )


def _verdict(design: Design, estimates: Estimates) -> list[str]:
    if estimates.cov is None:
        return []
    rejected = estimates.pvalues < 0.05
    if not rejected.any():
        return [
            "Exogeneity is not rejected at the 5% level. That is no proof of it: see how wide "
            "the interval is."
        ]
    some = f" at {rejected.sum()} of {len(rejected)} bandwidths" * (len(rejected) > 1)
    sign = "positive" if design.point.sign * estimates.values[rejected][0] < 0 else "negative"
    return [
        f"Exogeneity is rejected at the 5% level{some}. In the correction's model δ is then "
        f"{sign}, and an uncorrected slope is too {'high' if sign == 'positive' else 'low'}."
    ]
