"""The result of `selection`: every estimand of the paper's section 3 is one of its methods."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.calls import public_method
from bunchreg.core.emit import to_emit, warn
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Given, Level, Levels, Numbers
from bunchreg.design.counterfactual import Changes, matrix_at
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations
from bunchreg.design.new_rows import checked_changes, lacking
from bunchreg.design.prediction import predicted
from bunchreg.design.ready_made import with_functions_of
from bunchreg.errors import BunchregError, OptionError
from bunchreg.estimators.selection.answer import Estimand
from bunchreg.estimators.selection.audit import audit_estimand, audit_second_stage
from bunchreg.estimators.selection.bounds import bounds
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.headlines import feature
from bunchreg.estimators.selection.outcome import FirstStage, Stages, relations_among
from bunchreg.estimators.selection.population import Population, population_of
from bunchreg.estimators.selection.requests import Request
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.scores import LARGE
from bunchreg.estimators.selection.second_stages import SecondStage, second_stage
from bunchreg.estimators.selection.structural import structural
from bunchreg.numerics.weighted import bin_codes, quantiles
from bunchreg.report import plots
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.result import Bounds, Curve, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _coefficients(stages: Stages, weights: Floats, first: FirstStage, theta: Floats) -> Floats:
    return stages.back @ theta[0]


def _slope_in_v(
    scenario: Scenario, people: Population, weights: Floats, first: FirstStage, theta: Floats
) -> Floats:
    stages = scenario.stages
    ranks = people.ranks(stages, first, weights)
    return theta @ sum(mass @ stages.slopes_in_v(v, scenario.matrix) for v, mass in ranks)


@dataclass(frozen=True, repr=False, eq=False)
class SelectionResult(Result):
    """A selection model. `params` are the least-squares coefficients of the second stage.

    The methods describe the first variable of interest, or the one named by `variable`, through
    all its terms.
    """

    _fitted: FittedStages

    def _unheard(self, findings: Sequence[Finding]) -> list[Finding]:
        """The columns of one table share their warnings, so each is emitted once for a fit."""
        heard = vars(self).setdefault("_heard", set())
        new = [finding for finding in super()._unheard(findings) if finding not in heard]
        heard.update(new)
        return new

    @cached_property
    def _headline(self) -> Headline | None:
        """The average derivative. It takes a pass over every draw, so it waits to be read."""
        if self._report.headline is not None:
            return self._report.headline
        if self._stages.design.n < LARGE:
            with contextlib.suppress(BunchregError), np.errstate(all="ignore"):
                request = Request(None, None, None, None, None, None, "selected", derivative=True)
                answer = structural(self._fitted, request)
                if not (answer.warnings or audit_estimand(answer.estimand).findings):
                    return answer.headline
        return Headline(
            "These coefficients are not effects, since each regressor is also multiplied by V. "
            "For an effect with its interval, call derivative() or effect()."
        )

    @property
    def _stages(self) -> Stages:
        return self._fitted.stages

    @property
    def control_function(self) -> pd.Series:
        """V = F(C|Z) on the index of the data; missing for rows that are not selected."""
        return self.augment()["V"]

    @public_method
    def augment(self) -> pd.DataFrame:
        """`V`, `selected`, `propensity`, and on the rows used `fitted` and `residual`."""
        stages, design, control = self._stages, self._stages.design, self._stages.control
        v, fitted = np.full((2, design.n), np.nan)
        selected = np.arange(design.n_at, design.n)
        v[selected] = stages.oriented(control.values(control.coefficients, selected))
        solution = stages.mean(v[stages.used], design.weights)[0]
        fitted[stages.used] = stages.regressors(v[stages.used]) @ solution
        columns = {
            "V": v,
            "selected": pd.array(design.dose > 0, dtype="boolean"),
            "propensity": special.expit(-control.matrix @ control.coefficients[0]),
            "fitted": fitted,
            "residual": design.y - fitted,
        }
        return design.per_row(columns)

    @public_method
    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values of the selected rows, with `at` set and each row keeping its own V."""
        changes = checked_changes(at, self._fitted.regressors)
        design = with_functions_of(self._stages.design, changes)
        warn(to_emit(partial(Result._unheard, self, design.warnings)))
        held = changes.keys() & design.formula.selected_only_variables  # V needs the others
        predictor = partial(self._predicted, changes)
        return predicted(design, data, predictor, instruments=True, held=held)

    def _predicted(self, changes: Changes, design: Design) -> pd.Series:
        stages, control = self._stages, self._stages.control.on(design)
        reach = stages.design.dose[stages.used].max()
        rows = np.flatnonzero((design.dose > 0) & (design.dose <= reach))
        reporting = np.flatnonzero(np.isin(design.rows, stages.design.rows[stages.reporting]))
        is_unknown = relations_among(design, reporting).unknown_levels(rows, changes)
        is_unknown |= Relations.of(design, with_instruments=True).unknown_levels(rows, {})
        rows = rows[~(is_unknown | lacking(design, changes)[rows])]
        v = stages.oriented(control.values(control.coefficients, rows))
        matrix = stages.basis.apply(matrix_at(design, rows, changes))
        solution = stages.mean(stages.unpack(self._fitted.packed).v, stages.design.weights)[0]
        return pd.Series(stages.regressors(v, matrix) @ solution, design.rows[rows])

    def _curve(self, title: str, request: Request) -> Curve:
        answer = structural(self._fitted, request)
        title = title if request.v is None else f"Local {title[0].lower()}{title[1:]}"
        audit = audit_estimand(answer.estimand)
        report = self._derived(title, answer.settings, answer.warnings, answer.headline, audit)
        label = f"P({report.outcome} ≤ y)" if request.y is not None else report.outcome
        if request.derivative or request.base is not None:
            label = f"{'Slope of' if request.derivative else 'Effect on'} {label}"
        return Curve(
            answer.estimates, report, answer.grid, answer.axis, answer.lines, _ylabel=label
        )

    @public_method
    def asf(
        self,
        x: Levels,
        v: Numbers | None = None,
        given: Given | None = None,
        *,
        variable: str | None = None,
        controls: Mapping[str, Level] | None = None,
        bandwidth: float | None = None,
        population: literals.Population = "selected",
    ) -> Curve:
        """The average structural function: the mean outcome were the variable set to `x` (3.3)."""
        request = Request(x, v, given, variable, controls, bandwidth, population)
        return self._curve("Average structural function", request)

    @public_method
    def dsf(
        self,
        x: Levels,
        y: Numbers | None = None,
        v: Numbers | None = None,
        given: Given | None = None,
        *,
        variable: str | None = None,
        controls: Mapping[str, Level] | None = None,
        bandwidth: float | None = None,
        population: literals.Population = "selected",
    ) -> Curve:
        """The distribution structural function at `y`; by default at the outcome's deciles."""
        stages = self._stages
        if y is None:
            y = quantiles(stages.y, stages.design.weights[stages.reporting], np.arange(1, 10) / 10)
        request = Request(x, v, given, variable, controls, bandwidth, population, y=y)
        return self._curve("Distribution structural function", request)

    @public_method
    def qsf(
        self,
        x: Levels,
        quantile: Numbers = 0.5,
        v: Numbers | None = None,
        given: Given | None = None,
        *,
        variable: str | None = None,
        controls: Mapping[str, Level] | None = None,
        method: literals.QuantileMethod | None = None,
        bandwidth: float | None = None,
        population: literals.Population = "selected",
    ) -> Curve:
        """The quantile structural function."""
        options.reals("quantile", quantile, 0, 1)
        request = Request(
            x, v, given, variable, controls, bandwidth, population, quantile=quantile, method=method
        )
        return self._curve("Quantile structural function", request)

    @public_method
    def effect(
        self,
        x0: Level,
        x1: Levels,
        quantile: Numbers | None = None,
        v: Numbers | None = None,
        given: Given | None = None,
        *,
        variable: str | None = None,
        controls: Mapping[str, Level] | None = None,
        method: literals.QuantileMethod | None = None,
        bandwidth: float | None = None,
        population: literals.Population = "selected",
    ) -> Curve:
        """The effect of moving the variable from `x0` to `x1`: equations (3.4) and (3.7).

        Parameters
        ----------
        x0 : value
            The variable's starting value.
        x1 : value or list
            What it moves to.
        """
        title = "Average effect" if quantile is None else "Quantile effect"
        request = Request(
            x1,
            v,
            given,
            variable,
            controls,
            bandwidth,
            population,
            base=x0,
            quantile=quantile,
            method=method,
        )
        return self._curve(title, request)

    @public_method
    def derivative(
        self,
        x: Levels | None = None,
        quantile: Numbers | None = None,
        v: Numbers | None = None,
        given: Given | None = None,
        *,
        y: Numbers | None = None,
        variable: str | None = None,
        controls: Mapping[str, Level] | None = None,
        method: literals.QuantileMethod | None = None,
        bandwidth: float | None = None,
        population: literals.Population = "selected",
    ) -> Curve:
        """The slope of a structural function at `x`, or averaged over the rows' own values (3.8).

        With `y`, it is the slope of the distribution function there.

        Parameters
        ----------
        x : value or list, optional
            Where to take the slope; by default at each row's own value.
        """
        title = "Average derivative" if quantile is None else "Quantile derivative"
        title = title if y is None else "Distribution derivative"
        request = Request(
            x,
            v,
            given,
            variable,
            controls,
            bandwidth,
            population,
            quantile=quantile,
            y=y,
            method=method,
        )
        return self._curve(title, replace(request, derivative=True))

    @public_method
    def bounds(
        self,
        x0: Levels,
        x1: Levels | None = None,
        quantile: Numbers | None = None,
        *,
        y: Numbers | None = None,
        population: literals.Population = "selected",
        control: literals.Support = "V",
        variable: str | None = None,
        given: Given | None = None,
    ) -> Bounds:
        """Bounds that do not extrapolate in V (section 3.4).

        They bound a quantile, by default the median, or the distribution function at `y`.

        Parameters
        ----------
        x0 : value
            The variable's starting value.
        x1 : value or list, optional
            What it moves to, for bounds on an effect.
        control : {"V", "propensity"}
            Whose support limits the bounds.
        """
        answer, ends = bounds(
            self._fitted, x0, x1, quantile, y, population, control, variable, given
        )
        what = "quantile" if y is None else "distribution"
        title = f"Bounds on the {what} {'function' if x1 is None else 'effect'}"
        return Bounds(
            answer.estimates,
            self._derived(title, answer.settings, answer.warnings, answer.headline),
            ends,
        )

    def _regression(self, quantile: Numbers | None) -> SecondStage:
        levels = None if quantile is None else pd.unique(options.reals("quantile", quantile, 0, 1))
        return second_stage(self._stages, levels, None, by_quantile_regression=True)

    @public_method
    def selection_test(
        self,
        quantile: Numbers | None = None,
        *,
        given: Given | None = None,
        population: literals.Population = "selected",
    ) -> Result:
        """The average derivative of the outcome in V, which is zero without selection (Table 3)."""
        if not self._stages.degree:
            raise OptionError("This fit has no control function. Fit with degree=1 or more.")
        second, name = self._regression(quantile), self._stages.v_name
        stages, names = self._stages, [name]
        people = population_of(self._fitted, population, given, self._fitted.variable(None))
        if people.is_whole and stages.design.treated:
            raise OptionError(
                f"{stages.design.point.variable} is a regressor, and rows that are not selected "
                "have no value of it. Leave population= out."
            )
        scenario = Scenario(stages, stages.design, people.rows, {})
        settings = [("Averaged over", people.text)]
        if second.levels is not None:
            settings.append(("At quantile", ", ".join(f"{q:g}" for q in second.levels)))
            if len(second.levels) > 1:
                names = [f"{name}, quantile = {q:g}" for q in second.levels]
        estimates = self._fitted.estimates(names, second, partial(_slope_in_v, scenario, people))
        point = self._stages.design.point
        note = (
            f"A positive slope means that what raises {point.variable} raises "
            f"{self._report.outcome} too."
        )
        title = "Test for selection: the average derivative in V"
        findings = [Finding.note("how-to-read", note)]
        audit = audit_estimand(Estimand(self._fitted, second, "", [None], [scenario], None, people))
        before = (
            f"The slope of {feature(self._report.outcome, second)} in {name}, which is 0 without "
            "selection, averages"
        )
        headline = Headline.of(before, estimates, after=like_the_rest(len(names)))
        return Result(estimates, self._derived(title, settings, findings, headline, audit))

    @public_method
    def quantile_regression(self, quantile: float = 0.5) -> Result:
        """The coefficients of the second stage as a quantile regression.

        Parameters
        ----------
        quantile : float
            Between 0 and 1.
        """
        stages = self._stages
        second = self._regression(options.real("quantile", quantile, 0, 1))
        estimates = self._fitted.estimates(stages.names, second, partial(_coefficients, stages))
        title = f"Quantile regression at {quantile:g}, corrected for selection"
        headline = Headline(
            f"For an effect at this quantile, call derivative(quantile={quantile:g})."
        )
        report = self._derived(title, headline=headline, audit=audit_second_stage(second))
        report = replace(report, method=f"Selection, quantile {quantile:g}")
        order = [stages.names.index(name) for name in self._estimates.names]
        return Result(estimates.take(order), report)

    def plot(self, ax: "Axes | None" = None, by: str | None = None) -> "Axes":
        """The support of V in groups of the first variable of interest, or of `by` (Figure 2).

        Parameters
        ----------
        by : str, optional
            The variable that forms the groups.
        """
        stages, design, name = self._stages, self._stages.design, self._fitted.variable(by)
        v, weights = stages.unpack(self._fitted.packed).v, design.weights[stages.used]
        values = pd.Series(design.variables[name][stages.used])
        if design.is_categorical(name):
            groups = pd.Categorical(values).remove_unused_categories().codes
        else:
            groups = bin_codes(values.to_numpy(), weights, 6)
        title = "Global effects need the same support of V in every group"
        ax = plots.axes(ax, "V, the control function", name, title)
        edges, labels = np.linspace(0, 1, 26), []
        for group in range(groups.max() + 1):
            own = groups == group
            heights = np.histogram(v[own], edges, weights=weights[own])[0]
            tops = group + 0.75 * heights / heights.max()
            ax.stairs(tops, edges, baseline=group, fill=True, color=plots.SKY, alpha=0.7)
            ax.plot([v[own].min(), v[own].max()], [group] * 2, "|-", color=plots.BLUE, lw=2)
            ends = np.sort(values[own].unique())[[0, -1]]
            texts = [f"{end:.4g}" if isinstance(end, float) else str(end) for end in ends]
            labels.append(" to ".join(dict.fromkeys(texts)))
        ax.set_yticks(range(len(labels)), [plots.literal(label) for label in labels])
        return ax
