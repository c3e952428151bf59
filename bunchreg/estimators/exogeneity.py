"""Caetano's (2015) test of exogeneity: does the outcome jump at the bunching point?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import DataError, EstimationError, OptionError, listing, rows
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.jump import LinearJump
from bunchreg.formula.build import build_design
from bunchreg.formula.design import Design
from bunchreg.formula.point import describe_masses, snap
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.keywords import Data, Shared
from bunchreg.numerics.linear import gram, least_squares, orthonormalise, solve_normal
from bunchreg.numerics.local import KERNELS, local_weights, undersmoothed_bandwidth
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


class _LocalTest:
    """Regress on the bunched rows; then fit the others' residuals locally in the dose."""

    def __init__(self, design: Design, bandwidths: Floats | None, degree: int, kernel: str) -> None:
        self.design, self.degree, self.kernel = design, degree, kernel
        at, free, point = design.bunched, design.unbunched, design.point
        where = f"at {point}" if point.has_mass else f"on the other side of {point}"
        basis = design.require_variation(design.exogenous, at, where)
        self.matrix = basis.apply(design.matrix)
        if not point.has_mass:
            # Remark S1.1: that side is linear in the dose, and is extrapolated to the point.
            self.matrix = np.column_stack(
                [self.matrix, np.minimum(design.dose, 0) / design.dose.std()]
            )
            if len(orthonormalise(self.matrix[at], design.weights[at]).kept) < self.matrix.shape[1]:
                raise EstimationError(
                    f"{point.variable} does not vary {where}. Set at= to that value."
                )
        self.residuals = (
            design.y
            - self.matrix @ least_squares(self.matrix[at], design.y[at], design.weights[at])[0]
        )
        doses = design.dose[free]
        distinct = np.unique(doses)
        if len(distinct) <= degree:
            raise EstimationError(
                f"A local polynomial of degree {degree} needs {degree + 1} distinct values of "
                f"{point.variable} off the point, and there are {len(distinct)}. Lower degree=."
            )
        if bandwidths is None:
            bandwidths = np.array(
                [
                    undersmoothed_bandwidth(
                        doses, self.residuals[free], design.weights[free], degree, kernel
                    )
                ]
            )
        if (spanned := np.searchsorted(distinct, bandwidths.min())) <= degree:
            raise EstimationError(
                f"bandwidth={bandwidths.min():g} spans {spanned} distinct values of "
                f"{point.variable}, and degree {degree} needs {degree + 1}. Use one above "
                f"{distinct[degree]:g}, or leave it out."
            )
        self.bandwidths = bandwidths
        self.window = design.n_at + np.flatnonzero(doses < bandwidths.max())
        self.doses, self.near = design.dose[self.window], self.matrix[self.window]

    def _local(self, weights: Floats) -> list[Floats]:
        return [
            local_weights(self.doses, weights[self.window], h, self.degree, self.kernel)
            for h in self.bandwidths
        ]

    def estimate(self, weights: Floats) -> Floats:
        at = self.design.bunched
        # A level missing from a draw's bunched rows keeps the sample's coefficient.
        shift = least_squares(self.matrix[at], self.residuals[at], weights[at])[0]
        gaps = self.near @ shift - self.residuals[self.window]
        return np.array([local[0] @ gaps for local in self._local(weights)])

    def covariance(self) -> Floats:
        """The sandwich of the actual local weights, plus the first regression's variance."""
        design, at, window = self.design, self.design.bunched, self.window
        weights, residuals = design.weights, self.residuals
        influence = np.zeros((design.n, len(self.bandwidths)))
        powers = np.vander(self.doses, self.degree + 1, increasing=True)
        products = gram(self.matrix[at], weights[at])
        for place, local in enumerate(self._local(weights)):
            errors = residuals[window] - powers @ (local @ residuals[window])
            # Rows nearest the point pull the fit to themselves, so their residuals run small.
            leverage = np.minimum(np.einsum("ij,ji->i", powers, local), 0.9)
            influence[window, place] = -local[0] / weights[window] * errors / np.sqrt(1 - leverage)
            influence[at, place] = residuals[at] * (
                self.matrix[at] @ solve_normal(products, local[0] @ self.near)[0]
            )
        influence[at] *= np.sqrt(design.n_at / (design.n_at - len(products)))
        return outer_sum(
            lambda block: influence[block],
            len(self.bandwidths),
            sample_of(design),
            0 if design.clusters is None else 1,
        )

    def line(self) -> tuple[Floats, Floats]:
        grid = np.linspace(0, min(self.bandwidths[0], self.doses.max()), 30)
        fit = self._local(self.design.weights)[0] @ self.residuals[self.window]
        return grid, np.polynomial.polynomial.polyval(grid, fit)


@options.entry_point
def exogeneity_test(
    formula: str,
    data: Data,
    *,
    bandwidth: float | Sequence[float] | None = None,
    kernel: str = "epanechnikov",
    degree: int = 1,
    exclude: float | Sequence[float] = (),
    variant: str = "local",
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
    is_local = options.choice("variant", variant, ("local", "linear")) == "local"
    options.choice("kernel", kernel, KERNELS)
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
    test: _LocalTest | LinearJump
    if is_local:
        design = _comparable(design, design.bunched)
        test = _LocalTest(design, bandwidths, degree, kernel)
        names = (
            [TERM] if len(test.bandwidths) == 1 else [f"{TERM} (h={h:g})" for h in test.bandwidths]
        )
        residuals, line = test.residuals, test.line()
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
        residuals = design.y - test.matrix @ test.solve(design.weights)[1]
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
        notes=_verdict(design, estimates),
    )
    return ExogeneityResult(estimates, report, design, residuals, line)


def _without_heaps(design: Design, exclude: Any) -> Design:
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
