"""The result of `ame`, and the effects and checks that follow from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.audit import Audit
from bunchreg.core.calls import public_method
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.estimators.ame.audit import far_doses
from bunchreg.estimators.ame.deconvolution import Deconvolution
from bunchreg.estimators.ame.diagnostics import near_point
from bunchreg.estimators.ame.diagnostics.normality import normality_test
from bunchreg.estimators.ame.group import (
    CURVATURE,
    DENSITY,
    FIELDS,
    JUMP,
    LIMIT,
    PUBLISHED,
    SELECTION,
    SHARE,
    SIZE,
)
from bunchreg.estimators.ame.pooled import Pooled, cell_shares
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.bootstrap import Draws
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.check import Check, Diagnosis, run_each
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.result import Curve, Result
from bunchreg.report.table import Table, decimals_for, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLOPE = len(FIELDS)  # the first regression slope


def _slopes_and_effect(selection: int, tables: Floats) -> Floats:
    slope, removed = tables[..., _SLOPE], tables[..., selection]
    return np.stack([slope, removed, slope - removed], axis=-1)


@dataclass(frozen=True, eq=False)
class FittedCells:
    """Each cell's components on the sample and in every draw."""

    design: Design
    cells: Cells
    exact: Pooled
    coarse: Pooled
    plan: Plan
    cell_weights: literals.CellWeights
    table: Floats
    draws: Draws | None

    @property
    def tables(self) -> Floats:
        """The sample's table, and then each draw's."""
        if self.draws is None:
            return self.table[None]
        return np.vstack([self.table[None], self.draws.values.reshape(-1, *self.table.shape)])

    def estimates(self, names: Sequence[str], values: Floats) -> Estimates:
        """From a quantity computed on each of `tables`."""
        found = Estimates(tuple(names), values[0])
        if self.draws is None:
            return found
        draws = replace(self.draws, values=values[1:])
        return self.plan.from_draws(found, draws, self.coarse.sample)

    def averaged(
        self, names: Sequence[str], pick: Callable[[Floats], Floats], signed: bool
    ) -> Estimates:
        """The mean over cells of some columns. A `signed` slope takes the user's direction."""
        tables = self.tables
        values = (cell_shares(tables, self.cell_weights)[..., None] * pick(tables)).sum(axis=1)
        return self.estimates(names, values * (self.design.point.sign if signed else 1))

    def comparison(self, method: Deconvolution) -> Table:
        """The two slopes and the effect, beside the published estimator's."""
        columns = {method.label: SELECTION, "Published": PUBLISHED}
        labels = ["Regression slope", "less selection slope", "= effect"]
        found = [
            self.averaged(labels, partial(_slopes_and_effect, place), signed=True)
            if np.isfinite(self.table[:, place]).all()
            else None
            for place in columns.values()
        ]
        assert found[0] is not None
        decimals = decimals_for(found[0].values, found[0].errors)

        def cell(estimates: Estimates | None, row: int) -> str:
            if estimates is None:
                return "undefined"
            error = number(estimates.errors[row], decimals)
            return number(estimates.values[row], decimals) + (f" ({error})" if error else "")

        body = [
            [label, *(cell(estimates, row) for estimates in found)]
            for row, label in enumerate(labels)
        ]
        note = (
            "Standard errors are in parentheses. The paper's own estimator, under Published, "
            "smooths over a jump in a density, which inflates its selection slope."
        )
        return Table([["", *columns]], [body], notes=([note] if not method.is_published else []))


@dataclass(frozen=True, repr=False, eq=False)
class AMEResult(Result):
    """The average marginal effect at the bunching point."""

    _fitted: FittedCells

    @property
    def components(self) -> pd.Series:
        """The two slopes, the discontinuity E[Y|0⁺] − E[Y|0], the density and the bunched share."""
        table, sign = self._fitted.table, self._fitted.design.point.sign
        mean = cell_shares(table, self._fitted.cell_weights) @ table
        overall = np.average(table, axis=0, weights=table[:, SIZE])
        values = {
            "regression_slope": sign * mean[_SLOPE],
            "selection_slope": sign * mean[SELECTION],
            "discontinuity": mean[JUMP],
            "boundary_density": overall[DENSITY],
            "bunched_share": overall[SHARE],
        }
        return pd.Series(values, name="component")

    @property
    def published(self) -> Result:
        """The published estimator's effect, on the same bandwidths and draws."""
        estimates = self._fitted.averaged(
            self._estimates.names, lambda t: t[..., _SLOPE:] - t[..., [PUBLISHED]], True
        )
        assert self._headline is not None
        headline = replace(self._headline, estimate=estimates.take([0]))
        report = self._derived(f"{self._report.title}, as published", headline=headline)
        return Result(estimates, replace(report, method="AME, published"))

    @public_method
    def augment(self) -> pd.DataFrame:
        """`bunched`, `cell`, and that cell's `effect`."""
        fitted, design = self._fitted, self._fitted.design
        effects = self.cell_table().to_frame()["effect"].reindex(fitted.cells.labels).to_numpy()
        bunched = pd.array(design.dose == 0, dtype="boolean")
        cells = fitted.cells
        return design.per_row(
            {"bunched": bunched, "cell": cells.column, "effect": effects[cells.codes]}
        )

    def cell_table(self) -> Table:
        """Each cell's weight in the average, its components and its effect."""
        fitted, sign = self._fitted, self._fitted.design.point.sign
        table = fitted.table
        tables = fitted.tables
        used = [part.cell for part in fitted.exact.parts]
        labels = [fitted.cells.labels[cell] for cell in used]
        effects = fitted.estimates(labels, sign * (tables[..., _SLOPE] - tables[..., SELECTION]))
        columns = {
            "rows": np.bincount(fitted.cells.codes)[used],
            "weight": cell_shares(table, fitted.cell_weights),
            "discontinuity": table[:, JUMP],
            "regression_slope": sign * table[:, _SLOPE],
            "selection_slope": sign * table[:, SELECTION],
            "effect": effects.values,
            "std_error": effects.errors,
        }
        frame = pd.DataFrame(columns, pd.Index(labels, name="cell"))
        return Table.from_frame(frame, "Effects by cell")

    def bandwidth_table(self) -> Table:
        """The effect at each slope bandwidth, across the page as in the paper's Table 1."""
        estimates, widths = self._estimates, self._fitted.exact.parts[0].group.tuning.slopes
        decimals = decimals_for(estimates.values, estimates.errors)
        body = [["AME", *(number(value, decimals) for value in estimates.values)]]
        if estimates.cov is not None:
            body.append(["", *(f"({number(error, decimals)})" for error in estimates.errors)])
        note = (
            "Standard errors in parentheses. The selection slope is "
            f"{self.components['selection_slope']:.3g}."
        )
        return Table([["", *(f"h = {width:.3g}" for width in widths)]], [body], notes=[note])

    @public_method
    def att(
        self, x: float | Sequence[float] | Floats, degree: int = 1, bandwidth: float | None = None
    ) -> Curve:
        """The effect of taking `x` and not the bunching point, on those who do (Corollary 4.1).

        The selection term is extrapolated by a polynomial of the first or second `degree`, so
        stay near it. `bandwidth` is that of E[Y|X=x].

        Parameters
        ----------
        x : float or list of float
            Values of the treatment.
        degree : {1, 2}
            Of the extrapolation.
        bandwidth : float, optional
            In the treatment's units.
        """
        fitted, design = self._fitted, self._fitted.design
        values, name = pd.unique(options.reals("x", x)), design.point.variable
        doses = design.point.dose(values)
        options.whole("degree", degree, 1, 2)
        if bandwidth is not None:
            options.real("bandwidth", bandwidth, 0)
        if doses.min() < 0 or doses.max() > design.dose.max():
            raise OptionError(
                f"x={x!r} must lie among the values of {name}, {design.point.side} "
                f"{design.point.at:g}."
            )
        parts = fitted.exact.parts
        reaches = [
            part.group.reach(design.weights[part.rows] * part.factor, doses, bandwidth)
            for part in parts
        ]
        settings = doses, reaches, float(np.max(reaches))
        with np.errstate(all="ignore"):
            found = [fitted.exact.regressions(*settings, design.weights)]
            if fitted.draws is not None:
                # The same seed gives the same weights, so these join the stored draws.
                statistic = partial(fitted.coarse.regressions, *settings)
                found += list(fitted.plan.draw(statistic, fitted.coarse.sample).values)
            means, around = np.moveaxis(np.reshape(found, (len(found), len(parts), 2, -1)), 2, 0)
            tables = fitted.tables[..., None]
            bend = (degree - 1) * tables[:, :, CURVATURE] * doses**2 / 2
            selection = tables[:, :, SELECTION] * doses + bend
            by_cell = means - tables[:, :, LIMIT] - selection
            effects = (around * by_cell).sum(axis=1) / around.sum(axis=1)
        labels = [f"{name} = {value:g}" for value in values]
        estimates = fitted.estimates(labels, effects * (doses > 0))
        text = (
            f"the selection term is extended from {design.point} by a polynomial of degree "
            f"{degree}; the mean at each value has a bandwidth of up to {settings[2]:.3g}"
        )
        title = f"Effect of {name} on the treated, against {design.point}"
        before = (
            f"For the rows with {labels[0]}, having that and not {design.point.at:g} changes "
            f"{self._report.outcome} by"
        )
        headline = Headline.of(before, estimates, after=like_the_rest(len(labels)))
        report = self._derived(
            title, [("Extrapolation", text)], (), headline, Audit.of([far_doses], (design, doses))
        )
        reference = self.components["discontinuity"], "The discontinuity"
        return Curve(
            estimates, report, tuple(values), name, (), reference, f"Effect on {report.outcome}"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Outcome means by treatment value, with the jump, the regression slope and the effect."""
        drawn = self.dose_means().plot(ax)
        return drawn[0] if isinstance(drawn, list) else drawn

    def dose_means(self) -> Check:
        """The outcome's mean at each treatment value near the bunching point (Figure 6)."""
        fitted = self._fitted
        errors = np.array([part.group.tuning.jump_error for part in fitted.exact.parts])
        error = float(np.linalg.norm(cell_shares(fitted.table, fitted.cell_weights) * errors))
        if fitted.draws is not None:
            error = fitted.averaged(["jump"], lambda t: t[..., [JUMP]], signed=False).errors[0]
        return near_point.dose_means(fitted.design, fitted.exact, self.components, error)

    def outcome_densities(self) -> Check:
        """The outcome's density in the bunched rows and in the nearest others (Figure 7)."""
        return near_point.outcome_densities(self._fitted.design)

    def qq(self) -> Check:
        """The outcome's quantiles against a normal's, near the bunching point (Figure 9)."""
        return near_point.qq(self._fitted.design, not self._fitted.exact.parts[0].group.empirical)

    def selection_density(self) -> Check:
        """The deconvolved density of the selection term among the bunched rows."""
        return near_point.selection_density(self._fitted.design, self._fitted.exact)

    @public_method
    def distribution_test(self, reps: int | None = None) -> Check:
        """Tests that the outcome beside the bunching point is normal, in each cell (Remark 5.1)."""
        fitted = self._fitted
        plan = fitted.plan.bootstrapping(reps)
        return normality_test(fitted.design, fitted.exact, fitted.cells.labels, plan)

    @public_method
    def diagnose(self, reps: int | None = None) -> Diagnosis:
        """Run every check that applies, and give each one a verdict."""
        methods = (self.dose_means, self.outcome_densities, self.qq, self.selection_density)
        checks: dict[str, Callable[[], Check]] = {method.__name__: method for method in methods}
        if not self._fitted.exact.parts[0].group.empirical:
            self._fitted.plan.bootstrapping(reps)  # a bad `reps` is an error, and no check not run
            checks["distribution_test"] = partial(self.distribution_test, reps)
        return Diagnosis("Checks of the average marginal effect", *run_each(checks))
