"""Caetano's (2015) test of exogeneity: does the outcome jump at the bunching point?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.audit import Audit
from bunchreg.core.calls import public_method
from bunchreg.core.keywords import Data, Shared
from bunchreg.core.phrases import listing, rows
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.point import describe_masses, snap
from bunchreg.design.rank import keeping, levels_absent, without_levels
from bunchreg.errors import DataError, EstimationError, OptionError
from bunchreg.estimators.exogeneity.audit import CHECKS
from bunchreg.estimators.exogeneity.dummy import TERM, dummy_names, with_dummies
from bunchreg.estimators.exogeneity.found import Found, JumpFit, partners_in, verdict
from bunchreg.estimators.exogeneity.local import LocalTest
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.jump import Jump, LinearJump
from bunchreg.estimators.shared.least_squares import LeastSquares, fit_statistics, with_residual_df
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.wald import wald_test
from bunchreg.numerics.weighted import quantiles
from bunchreg.report import plots
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.result import Result
from bunchreg.report.summary import Report
from bunchreg.report.wald import WaldTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class ExogeneityResult(Result):
    """The discontinuity: the bunched rows' outcome less its limit from the side, given controls."""

    _design: Design
    _residuals: Floats
    _line: tuple[Floats, Floats]  # doses, and the fit to the residuals there

    @public_method
    def augment(self) -> pd.DataFrame:
        """`residual`, the outcome less the test's first regression, and `bunched`."""
        design = self._design
        bunched = pd.array(design.dose == 0, dtype="boolean")
        return design.per_row({"residual": self._residuals, "bunched": bunched})

    def joint_test(self) -> WaldTest:
        """The test that no discontinuity differs from zero."""
        return self.wald_test([name for name in self._estimates.names if name.startswith(TERM)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Mean residuals by treatment value, with the fit near the bunching point and the jump."""
        design, (grid, line) = self._design, self._line
        point, weights, at = design.point, design.weights, design.bunched
        title = f"Exogeneity test: is there a jump at {point}?"
        ax = plots.axes(ax, point.variable, f"Mean residual of {self._report.outcome}", title)
        free = design.unbunched
        reach = max(grid[-1], quantiles(design.dose[free], weights[free], 0.95))
        shown = (design.dose > 0) & (design.dose <= reach)
        plots.means_by_dose(ax, design, self._residuals, shown, "Means by treatment value")
        label = f"Bunched at {point.at:g}" if point.has_mass else "The other side"
        plots.means_by_dose(ax, design, self._residuals, at, label, plots.ORANGE)
        ax.plot(point.value(grid), line, color=plots.BLUE, lw=2, label="Fit to the unbunched rows")
        plots.jump(ax, point.at, line[0] + self._estimates.values[0], line[0])
        return plots.finish(ax, below=True)


@estimator(can_group=True)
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
        `side`; the other side is then extrapolated to the bunching point (Remark S1.1).
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    bandwidth : float or list of float, optional
        In the treatment's units. A list gives one row for each. By default a plug-in rule,
        undersmoothed, that spans enough distinct values.
    kernel : {"epanechnikov", "triangular", "biweight", "uniform"}
        How a row's weight falls with its distance from the bunching point.
    degree : int
        Of the local polynomial.
    exclude : list of float
        Heaped values of the treatment to leave out (Remark S1.2).
    variant : {"local", "linear", "dummy"}
        "linear" fits the formula to all unbunched rows and averages the bunched rows'
        residuals, which signs δ (Remark 2.2 of the correction paper). "dummy" adds a dummy for
        the bunched rows to the formula's own regression. It is one regression, so it allows any
        fixed effects and several bunched treatments, and it tests the functional form too.
    {common}

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> test = br.exogeneity_test("bwt ~ cigs | bunch(cigs) + faminc", births, bandwidth=[8, 15])
    >>> test.params.index.tolist()
    ['discontinuity (h=8)', 'discontinuity (h=15)']
    """
    plan = Plan.checked(shared).settled("", analytic=True)
    run = _VARIANTS[options.word("variant", variant, literals.Variant)]
    options.word("kernel", kernel, literals.Kernel)
    options.whole("degree", degree, 0, 4)
    if run is not _local and (bandwidth is not None or kernel != "epanechnikov" or degree != 1):
        raise OptionError(
            f"variant={variant!r} uses every row, so bandwidth, kernel and degree do not apply. "
            "Leave them out."
        )
    bandwidths = None if bandwidth is None else pd.unique(options.reals("bandwidth", bandwidth, 0))
    needs = Needs(
        "bunch", mass=run is not _local, several_treatments=run is _dummy, absorbs=True, sparse=True
    )
    design = build_design(formula, data, shared, needs)
    if not design.has_intercept:
        raise OptionError("The test needs an intercept. Remove the - 1 or 0 + from the formula.")
    heaps = [*(options.reals("exclude", exclude) if np.size(exclude) else ())]
    heaps += [point.at for point in design.points[1:] if run is not _dummy]
    found = run(_without_heaps(design, heaps), plan, _Window(bandwidths, degree, kernel))
    return ExogeneityResult(
        found.estimates, _report(found), found.design, found.residuals, found.line
    )


@dataclass(frozen=True)
class _Window:
    """The options of the local fit."""

    bandwidths: Floats | None
    degree: int
    kernel: literals.Kernel


def _inferred(test: Jump, names: list[str], plan: Plan) -> Estimates:
    design = test.design
    estimates = plan.infer(
        names,
        test.estimate(design.weights),
        sample_of(design),
        test.estimate,
        analytic=test.covariance,
        remark="including the first regression's error",
    )
    if estimates.df is not None and (df := test.degrees_of_freedom() or 0) < estimates.df:
        note = f"; t with {df} degrees of freedom, for the clusters that it rests on"
        return replace(estimates, df=df, description=estimates.description + note)
    return estimates


def _local(design: Design, plan: Plan, window: _Window) -> Found:
    design = _comparable(design, at_point=True)
    test = LocalTest(design, window.bandwidths, window.degree, window.kernel)
    widths = test.bandwidths
    names = [TERM] if len(widths) == 1 else [f"{TERM} (h={h:g})" for h in widths]
    inside = listing(f"{design.count(test.window[test.doses < h]):,}" for h in widths)
    chosen = "automatic; " if window.bandwidths is None else ""
    spans = listing((f"{h:.4g}" for h in widths), 20)
    settings = [
        (
            "Local fit",
            f"a polynomial of degree {window.degree} in the rows near {design.point}, weighted by "
            f"the {window.kernel} kernel",
        ),
        (
            "Bandwidth",
            f"it uses the rows within {spans} of {design.point.at:g} ({chosen}rows inside: "
            f"{inside})",
        ),
    ]
    if not design.point.has_mass:
        count = design.count(design.bunched)
        text = f"the {rows(count)} on the other side are extrapolated linearly to {design.point}"
        settings.append(("No mass", text))
    stats = {"bandwidth": float(widths[0])} if len(names) == 1 else {}
    estimates, residuals = _inferred(test, names, plan), test.residuals
    fit = JumpFit(residuals, {design.point.variable: residuals}, widths, window.degree)
    found = Found(design, estimates, len(names), residuals, fit, test.line())
    return replace(found, shape="is continuous (does not jump) at", settings=settings, stats=stats)


def _flat_line(design: Design) -> tuple[Floats, Floats]:
    reach = quantiles(design.dose, design.weights * (design.dose > 0), 0.95)
    return np.array([0, reach]), np.zeros(2)


def _formula_fit(design: Design, residuals: Floats, kept: Ints, slopes: Floats) -> JumpFit:
    """`slopes` belong to the columns `kept`. Interactions count among the other terms."""
    net, columns = {}, [design.columns[place] for place in kept]
    for name in {point.variable for point in design.all_points}:
        own = [name in c.variables and not partners_in(design, c, name) for c in columns]
        net[name] = residuals + design.stored[:, kept[own]] @ slopes[own]
    return JumpFit(residuals, net)


def _linear(design: Design, plan: Plan, window: _Window) -> Found:
    design = _comparable(design, at_point=False)
    test = LinearJump.of(design)
    residuals, slopes = test.residuals(), test.back @ test.solve(design.weights)[1]
    fit = _formula_fit(design, residuals, np.asarray(test.kept), slopes)
    estimates = _inferred(test, [TERM], plan)
    return Found(design, estimates, 1, residuals, fit, _flat_line(design), ", linear")


def _dummy(design: Design, plan: Plan, window: _Window) -> Found:
    terms, design = dummy_names(design), with_dummies(design)
    model = LeastSquares(design)
    kept, back = model.basis.kept, model.basis.back
    names, values = design.names(kept), back @ model.solution
    places = [names.index(term) for term in terms]
    estimates = plan.infer(
        names,
        values,
        sample_of(design),
        model.estimate,
        analytic=lambda: back @ model.covariance() @ back.T,
        required=np.array(places),
    )
    order = [*places, *(place for place in display_order(design, kept) if place not in places)]
    estimates = with_residual_df(estimates, design, len(kept)).take(order)
    fit = _formula_fit(design, model.residuals, np.asarray(kept), values)
    residuals = model.residuals + values[places[0]] * (design.dose == 0)
    stats = fit_statistics(design, model.residuals)
    if len(terms) > 1 and estimates.cov is not None:
        stats["joint_p_value"] = wald_test(estimates, terms).pvalue
    found = Found(design, estimates, len(terms), residuals, fit, _flat_line(design), ", dummy")
    return replace(found, stats=stats, points=design.all_points)


_VARIANTS: dict[literals.Variant, Callable[[Design, Plan, _Window], Found]] = {
    "local": _local,
    "linear": _linear,
    "dummy": _dummy,
}


def _report(found: Found) -> Report:
    design, jumps, points = found.design, found.jumps, found.tested
    names, settings = listing(design.formula.marked), [*found.settings]
    # Across a gap, curvature may explain a rejection, until its check says otherwise.
    findings = verdict(found, is_doubtful=bool(found.grids))
    for name, (_, rounding) in found.grids.items():
        settings.append(rounding.setting(name, "so the fit is extended across that gap"))
        findings += rounding.warnings
    return Report.of(
        design,
        f"Test of the exogeneity of {names}",
        f"Exogeneity test{found.suffix}",
        f"The causal effect of {names} {found.shape} {' and '.join(map(str, points))}, and the "
        "controls enter linearly.",
        settings=settings,
        stats=found.stats,
        findings=findings,
        audit=Audit.of(CHECKS, found),
        headline=Headline.of(
            f"At {design.point}, {design.formula.outcome.name} differs from what the rows "
            f"{design.point.side} it predict by",
            jumps,
            after=like_the_rest(found.count),
        ),
    )


def _without_heaps(design: Design, heaps: list[float]) -> Design:
    """Leave out these values of the treatment."""
    point = design.point
    if not heaps:
        return design
    values, keep = design.variables[point.variable], np.ones(design.n, dtype=bool)
    for heap in heaps:
        found = snap(values, heap)[0] == heap
        if heap == point.at or not found.any():
            raise OptionError(
                f"exclude={heap:g} must be a value of {point.variable} other than the bunching "
                f"point. {describe_masses(point.variable, values, design.counts)}"
            )
        keep &= ~found
    values_left_out = listing(f"{heap:g}" for heap in heaps)
    if len(np.unique(design.dose[keep & (design.dose > 0)])) < 2:
        raise DataError(
            f"Without the rows at {values_left_out}, which exclude= or a second bunch() leaves "
            f"out, {point.variable} does not vary beside {point}. Leave out fewer values."
        )
    return keeping(design, keep, f"at the heaps {point.variable} = {values_left_out}")


def _comparable(design: Design, at_point: bool) -> Design:
    """Set aside levels that the first regression never sees, as it cannot predict them."""
    seen = design.weights_in(design.bunched if at_point else design.unbunched)
    known = design.index_on(design.stored).identified(seen)
    if not (known[design.bunched].any() and known[design.unbunched].any()):
        raise EstimationError(
            f"No level of the fixed effects has rows both at {design.point} and off it. "
            "Use variant='dummy', or coarser groups."
        )
    if not known.all():
        design = keeping(design, known, "in levels that lie on one side of the comparison")
    fitted = design.bunched if at_point else design.unbunched
    if len(design.basis(design.exogenous, fitted).kept) == len(design.exogenous):
        return design
    levels, holders = levels_absent(design, fitted)
    if not levels or holders[design.bunched].all() or holders[design.unbunched].all():
        return design
    reason = f"lie on one side of the comparison at {design.point}"
    return without_levels(design, holders, levels, reason)
