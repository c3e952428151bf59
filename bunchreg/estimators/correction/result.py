"""The result of a corrected regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.audit import Audit
from bunchreg.core.calls import public_call, public_method
from bunchreg.core.keywords import Among, Data, Level, Numbers
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.audit.first_step import check_step
from bunchreg.estimators.correction.diagnostics import distribution, linearity
from bunchreg.estimators.correction.diagnostics.by_cells import by_cells
from bunchreg.estimators.correction.diagnostics.comparison import (
    FirstStepComparison,
    compare_first_steps,
)
from bunchreg.estimators.correction.diagnostics.figures import plot_correction
from bunchreg.estimators.correction.diagnostics.jump_test import jump_test
from bunchreg.estimators.correction.diagnostics.placebo import placebo
from bunchreg.estimators.correction.diagnostics.sensitivity import sensitivity
from bunchreg.estimators.correction.diagnostics.simulation import Simulator
from bunchreg.estimators.correction.first_step_result import first_step_result
from bunchreg.estimators.correction.outcomes.base import fit_outcome
from bunchreg.estimators.correction.prediction import predict
from bunchreg.estimators.correction.setup import Setup, cell_frame, prepare, second_point_names
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.grouping import Cells, make_cells
from bunchreg.estimators.shared.headlines import CAUSES, slopes_headline
from bunchreg.estimators.shared.marginal import (
    chosen_rows,
    require_within,
    rows_phrase,
    slope_contrast,
    steps_left_out,
)
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.shared.totals import Totals
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.numerics.laws import Laws
from bunchreg.report import plots
from bunchreg.report.check import Check, Diagnosis, run_each
from bunchreg.report.result import Curve, Result
from bunchreg.report.result.kinds import Sensitivity
from bunchreg.report.result.placebo import Placebo
from bunchreg.report.table import Table, p_phrase
from bunchreg.report.wald import WaldTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_SIMULATED = 100_000_000  # rows


@dataclass(frozen=True, repr=False, eq=False)
class CorrectionResult(Result):
    """A corrected regression, with the checks of the paper's section 5.2 as methods."""

    _base: Design  # as the formula gave it, before cells or further points changed it
    _design: Design
    _spec: Spec
    _plan: Plan
    _cells: Cells | None
    _latent: Floats  # E[X* | X, Z] as doses
    _fitted: Floats
    _kept: Setup | None  # left out of pickles, since it is large and can be made again

    def _setup(self) -> Setup:
        same_rows = self._design.n == self._base.n
        return self._kept or prepare(self._base, self._spec, self._cells if same_rows else None)

    def __reduce__(self) -> tuple[Callable[..., Result], tuple[type, bytes]]:
        return Result.__reduce__(replace(self, _kept=None))

    @cached_property
    def first_step(self) -> Result:
        """The first step's own estimates: for the Tobit, its coefficients and its `scale`."""
        with public_call("first_step", self._progress):
            setup = self._setup()
            audit = self._report.audit.replaced_by(Audit(partial(check_step, setup.home)))
            return first_step_result(setup, self._plan, replace(self._report, audit=audit))

    @public_method
    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values on the index of `data`. `at` sets the treatment, and not the confounder."""
        return predict(self._base, self._setup(), self._fitted, data, at)

    @public_method
    def sensitivity(
        self, expectation: Numbers | None = None, *, jump: Numbers | None = None
    ) -> Sensitivity:
        """The effect for each mean ψ of the bunched rows, and the `breakdown` at which it is 0.

        Parameters
        ----------
        expectation : float or list of float, optional
            Mean ψ of the bunched rows, in the treatment's units. By default 21 values around the
            fit's own.
        jump : float or list of float, optional
            Suppose that the treatment's own effect jumps by this much, in the outcome's units, as
            soon as it leaves the bunching point. Each value gives one curve.
        """
        name = self._design.point.variable
        report = self._derived(f"Sensitivity of the effect of {name} to the first step")
        found = self._base, self._setup(), self._latent, self._estimates
        return sensitivity(*found, self._plan, report, expectation, jump)

    @public_method
    def placebo(
        self,
        terms: str | Sequence[str] | None = None,
        expectation: literals.Expectation | Sequence[literals.Expectation] | None = None,
        reps: int | None = None,
    ) -> Placebo:
        """The bias that leaving out each control would give, without the correction and with it.

        Each control column in turn is the outcome, and is left out of both steps. This shows what
        the correction would do about a confounder like that control. It is no test of the model.

        Parameters
        ----------
        terms : str or list of str, optional
            The controls to use, by their names in the table or by variable; by default all. Choose
            ones that the treatment cannot have changed.
        expectation : str or list of str, optional
            The first steps to compare; by default the fit's own.
        reps : int, optional
            Bootstrap draws for the first steps that have no analytic errors. By default there are
            50, or none on more than 50,000 rows.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", br.datasets.load("births"))
        >>> fit.placebo(["faminc", "motheduc"]).params.index.tolist()
        ['faminc', 'motheduc']
        """
        reps = None if reps is None else self._plan.bootstrapping(reps).reps
        found = self._base, self._setup(), self._estimates, self._plan, self._derived("")
        return placebo(*found, terms, expectation, reps)

    @public_method
    def jump_test(self, reps: int | None = None) -> Check:
        """Whether a jump is left at the point: does its mean agree with how it varies?

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", br.datasets.load("births"))
        >>> fit.jump_test().tidy()["term"].tolist()
        ['jump left', 'cigs, from the variation', 'cigs, from the mean jump', 'cigs, this fit']
        """
        return jump_test(self._setup(), self._estimates, self._plan, reps)

    @public_method
    def compare_first_steps(self, reps: int | None = None) -> FirstStepComparison:
        """The effect under each first step that applies, and how well each fits the treatment.

        Each row is this fit with another `expectation=`, less any option which that one refuses.

        Parameters
        ----------
        reps : int, optional
            Bootstrap draws for the first steps that have no analytic errors. By default there are
            50, or none on more than 50,000 rows.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + faminc", br.datasets.load("births"))
        >>> fit.compare_first_steps(reps=5).tidy().columns.tolist()
        ['term', 'estimate', 'std_error', 'psi', 'distance']
        """
        reps = None if reps is None else self._plan.bootstrapping(reps).reps
        setup, report = self._setup(), self._derived("")
        return compare_first_steps(self._base, setup, self._estimates, self._plan, report, reps)

    @cached_property
    def _calibration(self) -> tuple[Simulator, dict[str, Laws]]:
        """What simulations draw from, and the laws of each shape that has been asked for."""
        return Simulator.of(self._setup()), {}

    @public_method
    def simulate(
        self,
        n: int | None = None,
        shape: literals.Shape = "normal",
        seed: int = 0,
        *,
        delta: float | None = None,
    ) -> pd.DataFrame:
        """Simulated data like this fit's own, in which its estimates are the truth.

        The controls are drawn from the fit's rows, and the latent treatment and the outcome from
        the fitted model (section 3 of the paper's appendix). Pass this method to `monte_carlo`.

        Parameters
        ----------
        n : int, optional
            The number of rows; by default as many as the fit used.
        shape : str
            The distribution of the latent treatment given the controls: "normal",
            "heteroskedastic", "logistic", "triangular", "uniform", "mixture" or "skewed".
        seed : int
            The same seed gives the same data.
        delta : float, optional
            The confounder's effect, in place of the fit's. At 0 the treatment is exogenous.

        Returns
        -------
        DataFrame
            With the true values in `attrs["truth"]`, and the latent treatment in `latent`.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + faminc", br.datasets.load("births"))
        >>> bool(fit.simulate(500).attrs["truth"]["effect"] == fit.params["cigs"])
        True
        """
        count = sample_of(self._design).size if n is None else n
        count, seed = options.whole("n", count, 1, _MOST_SIMULATED), options.whole("seed", seed, 0)
        delta = None if delta is None else options.real("delta", delta)
        calibration, laws = self._calibration
        if options.word("shape", shape, literals.Shape) not in laws:
            laws[shape] = calibration.laws(shape)
        return calibration.sample(count, laws[shape], shape, seed, delta)

    @public_method
    def augment(self) -> pd.DataFrame:
        """`fitted`, `residual`, `bunched`, `expectation` (ψ), `latent` and any `cell`.

        With `expectation="ranks"` there is no ψ, and `latent` is in standard deviations.
        """
        design = self._design
        bunched = np.arange(design.n) < design.n_at
        latent = design.point.value(self._latent)
        psi = np.where(bunched, latent, np.nan)
        if not self._spec.first_step.has_units:
            latent, psi = design.point.sign * self._latent, np.full(design.n, np.nan)
        columns = {
            "fitted": self._fitted,
            "residual": design.y - self._fitted,
            "bunched": pd.array(bunched, dtype="boolean"),
            "expectation": psi,
            "latent": latent,
        }
        if self._cells is not None:
            columns["cell"] = self._cells.column
        return design.per_row(columns)

    def cell_table(self) -> Table:
        """Each cell's rows, bunched share and ψ."""
        if self._cells is None:
            raise OptionError("This fit has no cells. Fit it with cells=10, or with your own.")
        with np.errstate(all="ignore"):
            frame = cell_frame(self._design, self._cells, self._latent)
        has_psi = self._spec.first_step.has_units
        return Table.from_frame(frame if has_psi else frame.drop(columns="expectation"), "Cells")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The outcome against the treatment, with the jump and both regression lines."""
        if not self._spec.outcome_model.is_plain:
            free = self._design.dose[self._design.unbunched]
            doses = np.unique(np.quantile(free, np.linspace(0.05, 0.9, 8)))
            return self.marginal_effects(at=self._design.point.value(doses)).plot(ax)
        design, setup = self._design, self._setup()
        at, deltas = design.bunched, self.params[setup.delta_names].to_numpy()
        slopes = deltas[0] if setup.modifiers is None else setup.modifiers[at] @ deltas
        parts = design.point.sign * slopes * self._latent[at]
        confounded = float(np.average(parts, weights=design.weights[at]))
        return plot_correction(ax, design, self.params, confounded)

    @public_method
    def marginal_effects(
        self,
        at: float | Sequence[float] | Floats | None = None,
        given: Among | None = None,
        unbunched: bool = False,
    ) -> Curve:
        """The average marginal effect of the treatment; for a probit, the average partial effect.

        Parameters
        ----------
        at : float or list of float, optional
            Treatment values at which to take the slope; by default each row's own.
        given : dict, optional
            Keep the rows whose controls have these values.
        unbunched : bool
            Average over the unbunched rows alone.
        """
        design, name = self._design, self._design.point.variable
        rows, model = chosen_rows(design, given, design.n_at * unbunched), self._spec.outcome_model
        warnings = steps_left_out(design, name, self.params)
        doses = None if at is None else options.reals("at", at)
        require_within(design, name, doses)
        names = [name] if doses is None else [f"{name} = {dose:g}" for dose in doses]
        with np.errstate(all="ignore"):
            if model.is_linear:
                contrasts = [
                    slope_contrast(design, self._estimates.names, rows, dose)
                    for dose in ([None] if doses is None else doses)
                ]
                estimates = self._estimates.linear(np.array(contrasts), names)
            else:
                fitted = fit_outcome(self._setup())
                estimates = fitted.infer_averages(names, fitted.slopes(rows, doses), self._plan)
        settings = [
            ("Averaged over", model.averages_over.format(rows_phrase(design.count(rows), given)))
        ]
        outcome = model.moved_quantity.format(self._report.outcome)
        headline = slopes_headline(name, outcome, estimates, doses)
        report = self._derived(f"Average marginal effect of {name}", settings, warnings, headline)
        return Curve(
            estimates,
            report,
            () if doses is None else tuple(doses),
            name,
            _ylabel=f"Slope of {outcome}",
            _redrawn=self._redrawn and partial(self._drawn_slopes, doses, given, unbunched),
        )

    def _drawn_slopes(self, at: Floats | None, given: Among | None, unbunched: bool) -> Estimates:
        plan = self._plan.bootstrapping(self._spec.outcome_model.default_reps)
        return replace(self, _plan=plan).marginal_effects(at, given, unbunched)._estimates

    @public_method
    def att(self, given: Among | None = None) -> Curve:
        """The treatment's total effect on the treated: their own values against the bunching point.

        It is the mean over the unbunched rows, with each row's confounder held as it is.

        Parameters
        ----------
        given : dict, optional
            Keep the rows whose controls have these values.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", br.datasets.load("births"))
        >>> fit.att().params.round().to_dict()
        {'Total effect of cigs': -88.0}
        """
        point = self._design.point
        return self._totals(Totals.on_the_treated(self._design, point.variable, point.at, given))

    @public_method
    def effect(self, x0: float, x1: Numbers, given: Among | None = None) -> Curve:
        """The mean effect of moving the treatment from `x0` to `x1`, over all the rows.

        Parameters
        ----------
        x0 : float
            The treatment's starting value.
        x1 : float or list of float
            What it moves to.
        given : dict, optional
            Keep the rows whose controls have these values.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", br.datasets.load("births"))
        >>> fit.effect(0, [10, 20]).params.round().to_dict()
        {'cigs from 0 to 10': -65.0, 'cigs from 0 to 20': -129.0}
        """
        design = self._design
        return self._totals(Totals.between(design, design.point.variable, x0, x1, given))

    def _totals(self, totals: Totals) -> Curve:
        model = self._spec.outcome_model
        totals.require_known(self._design)
        if model.is_linear:
            contrasts = totals.contrasts(self._design, self._estimates.names)
            estimates = self._estimates.linear(contrasts, totals.names)
        else:
            fitted = fit_outcome(self._setup())
            changes = fitted.changes(totals.rows, totals.moves)
            estimates = fitted.infer_averages(totals.names, changes, self._plan)
        return totals.curve(
            estimates,
            model.moved_quantity.format(self._report.outcome),
            CAUSES,
            lambda title, settings, headline: self._derived(title, settings, headline=headline),
        )

    def delta_test(self, constant: bool = True) -> WaldTest:
        """Test that δ does not vary with `delta_by`; with `constant=False`, that it is 0.

        Parameters
        ----------
        constant : bool
            Test only that δ is the same everywhere.
        """
        base = f"bunch({self._design.point.variable})"
        terms = [name for name in self._estimates.names if name.startswith(f"{base}:")]
        if constant and not terms:
            raise OptionError(
                "δ does not vary in this fit. Fit it with delta_by=, or pass constant=False."
            )
        return self.wald_test(terms if constant else [base, *terms])

    def second_point_test(self) -> WaldTest:
        """The test of Remark 2.3: no jump remains at the further bunching points."""
        design = self._design
        if len(design.points) < 2:
            raise OptionError("There is one point. Add another: bunch(x, at=0) + bunch(x, at=52).")
        return self.wald_test(second_point_names(design))

    @property
    def _is_mirrored(self) -> bool:
        """Whether the first step assumes symmetry and no family."""
        return self._spec.first_step.family is None and self._spec.first_step.is_symmetric

    def _check_cells(self, setup: Setup, cells: int | None) -> Cells:
        if cells is not None and setup.cells is not None:
            raise OptionError(
                "This fit has its own cells, and the check uses them. Leave cells= out."
            )
        if cells is None:
            return setup.cells or self._default_cells
        return make_cells(setup.design, options.whole("cells", cells, 1))

    @cached_property
    def _default_cells(self) -> Cells:
        """They take a while to build, and three checks use them."""
        return make_cells(self._setup().home.design, None)

    @public_method
    def distribution_fit(self, cells: int | None = None) -> Check:
        """The fitted against the observed distribution of the treatment, by cell (Figures 5-8)."""
        setup = self._setup().home
        return distribution.distribution_fit(setup, self._check_cells(setup, cells))

    @public_method
    def distribution_test(self, cells: int | None = None, reps: int | None = None) -> Check:
        """Tests of the first step's distribution, or of its symmetry, by cell (Remark 4.1)."""
        if self._is_mirrored:
            return self.symmetry_test(cells, reps)
        setup = self._setup().home
        groups = self._check_cells(setup, cells)
        return distribution.distribution_test(setup, groups, self._plan, reps)

    @public_method
    def symmetry_test(self, cells: int | None = None, reps: int | None = None) -> Check:
        """Tests that the treatment is symmetric about each cell's median (Remark 4.1)."""
        setup = self._setup().home
        groups = self._check_cells(setup, cells)
        plan = self._plan.bootstrapping(reps)
        return distribution.symmetry_test(setup.design, groups, plan)

    @public_method
    def residual_check(self, reps: int | None = None) -> Check:
        """Mean residuals along the treatment, from a fit to the unbunched rows (appendix 2.1)."""
        return linearity.residual_check(self._setup(), self._plan, reps)

    @public_method
    def by_truncation(
        self, limits: Sequence[float] | None = None, reps: int | None = None
    ) -> Check:
        """The effect when rows beyond each limit leave the outcome equation (appendix 2.2).

        Parameters
        ----------
        limits : list of float, optional
            The largest treatment values to keep; by default quantiles of the treatment.
        """
        return linearity.by_truncation(self._setup(), limits, self._plan, reps)

    @public_method
    def by_cells(
        self, counts: Sequence[int] = (1, 2, 5, 10, 20, 40), reps: int | None = None
    ) -> Check:
        """The effect against the number of cells (Figure 9).

        Parameters
        ----------
        counts : list of int
            The numbers of cells to try.
        """
        return by_cells(self._base, self._setup(), counts, self._plan, reps, self._report.ignored)

    @public_method
    def diagnose(self, reps: int | None = None) -> Diagnosis:
        """Run every check that applies, and give each one a verdict."""
        checks: dict[str, Callable[[], Check]] = {
            "compare_first_steps": lambda: self.compare_first_steps(reps)._as_check(),
            "jump_test": partial(self.jump_test, reps=reps),
            "distribution_fit": self.distribution_fit,
            "distribution_test": partial(self.distribution_test, reps=reps),
            "symmetry_test": partial(self.symmetry_test, reps=reps),
            "residual_check": partial(self.residual_check, reps=reps),
            "by_truncation": partial(self.by_truncation, reps=reps),
            "by_cells": partial(self.by_cells, reps=reps),
        }
        if self._is_mirrored:
            del checks["distribution_test"]
        if not self._spec.first_step.is_symmetric:
            del checks["symmetry_test"]
        if not self._spec.first_step.has_units:
            for name in ("distribution_fit", "distribution_test", "residual_check", "by_cells"):
                del checks[name]
        self._plan.bootstrapping(reps)  # a bad `reps` is an error, not a check that does not apply
        done, skipped = run_each(checks)
        # The fit is the picture of the test, so the two share a verdict.
        tested = "symmetry_test" if self._is_mirrored else "distribution_test"
        test = done.get(tested)
        if test is not None and "distribution_fit" in done:
            own = done["distribution_fit"]
            text = (
                f"{own.finding} This is a picture of {tested}, and not a second test, so it has "
                "the same verdict."
            )
            done["distribution_fit"] = replace(own, passed=test.passed, finding=text)
        if len(self._design.points) > 1 and self._estimates.cov is not None:
            done["second_point_test"] = self._second_point_check()
        return Diagnosis(f"Checks of the correction ({self._report.method})", done, skipped)

    def _second_point_check(self) -> Check:
        p, title = self.second_point_test().pvalue, "Jump left at the second point"
        text = f"No jump is found at the second bunching point ({p_phrase(p)})."
        if p < 0.05:
            text = (
                f"A jump remains at the second bunching point ({p_phrase(p)}), so some confounding "
                "may be left. Compare other choices of expectation=."
            )
        tidy = self.tidy()[self.params.index.isin(second_point_names(self._design))]
        draw = partial(plots.coefficients, tidy=tidy, title=title)
        return Check(title, text, tidy.set_index("term"), draw, p >= 0.05, p)
