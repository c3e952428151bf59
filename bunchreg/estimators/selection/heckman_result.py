"""What Heckman's estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import literals, options
from bunchreg.core.arrays import Ints, Mask
from bunchreg.core.calls import public_call, public_method
from bunchreg.core.emit import warn
from bunchreg.core.keywords import Among, Data, Level, Numbers
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.counterfactual import Changes, matrix_at, slope_matrix
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations, require_known
from bunchreg.design.new_rows import checked_changes, lacking
from bunchreg.design.prediction import predicted
from bunchreg.design.ready_made import moved_with, with_functions_of
from bunchreg.design.thin import has_levels
from bunchreg.errors import OptionError
from bunchreg.estimators.selection.outcome import relations_among
from bunchreg.estimators.selection.two_steps import SURE, TERM, Slopes, TwoSteps
from bunchreg.estimators.shared.headlines import main_variable, slopes_headline
from bunchreg.estimators.shared.marginal import (
    chosen_rows,
    require_within,
    rows_phrase,
    steps_left_out,
)
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.plan import Plan
from bunchreg.numerics.families import mills
from bunchreg.report.headline import Headline
from bunchreg.report.result import Curve, Result


@dataclass(frozen=True, repr=False, eq=False)
class HeckmanResult(Result):
    """Heckman's two steps. The coefficients describe everyone, selected or not."""

    _model: TwoSteps
    _plan: Plan

    @public_method
    def augment(self) -> pd.DataFrame:
        """`selected`, `propensity`, and for selected rows the ratio, `fitted` and `residual`."""
        model, design = self._model, self._model.design
        fitted = np.where(lacking(design, {}), np.nan, model.matrix @ model.solution)
        own = {TERM: mills(model.index), "fitted": fitted, "residual": design.y - fitted}
        columns = {
            "selected": pd.array(design.dose > 0, dtype="boolean"),
            "propensity": special.ndtr(model.index),
            **{name: np.where(design.dose > 0, values, np.nan) for name, values in own.items()},
        }
        return design.per_row(columns)

    @cached_property
    def first_step(self) -> Result:
        """The probit for being selected, as a result of its own for a table's second column."""
        model, design = self._model, self._model.design
        kept, point = model.first_basis.kept, design.point
        with public_call("first_step", self._progress):
            estimates = self._plan.infer(
                design.names(kept),
                model.first_basis.back @ model.gamma,
                sample_of(design),
                model.first_step,
                analytic=model.first_covariance,
                required=slice(0),
                drawn="of the probit",
            )
        selected = f"{point.variable} {'>' if point.sign > 0 else '<'} {point.at:g}"
        used = f"{design.count(model.in_probit):,} used, once those in the note are set aside"
        sample = [(k, used if k == "Rows" and model.levels else v) for k, v in self._report.sample]
        report = replace(
            self._derived("First step: who is selected", findings=model.set_aside),
            method="Probit",
            outcome=selected,
            nobs=design.count(model.in_probit),
            sample=sample,
            settings=(),
            stats={"n_bunched": design.count(model.in_probit & (design.dose == 0))},
            headline=Headline(f"These are coefficients of the probit index for {selected}."),
        )
        return Result(estimates.take(display_order(design, kept)), report)

    @property
    def _variables(self) -> list[str]:
        design = self._model.design
        return list(
            dict.fromkeys([*design.control_variables, *design.formula.instruments.variables])
        )

    def _relations(self, design: Design) -> tuple[Relations, Relations]:
        """Those of the outcome equation and of the probit, in a design with the fit's rows."""
        model, used = self._model, self._model.design.rows
        reporting = np.flatnonzero(np.isin(design.rows, used[model.reporting]))
        weights = design.weights * np.isin(design.rows, used[model.in_probit])
        return relations_among(design, reporting), Relations.of(
            design, weights, with_instruments=True
        )

    @public_method
    def predict(
        self,
        data: Data | None = None,
        at: Mapping[str, Level] | None = None,
        *,
        population: literals.Population = "selected",
    ) -> pd.Series:
        """The mean outcome of people like each row, on the index of `data`.

        Parameters
        ----------
        population : {"selected", "all"}
            Among those like it who are selected, or among all of them, as with the wage offered.

        Examples
        --------
        >>> import bunchreg as br
        >>> formula = "lwage ~ educ | select(hours) + exper | nwifeinc + kidslt6"
        >>> fit = br.fit(formula, br.datasets.load("wages"), "heckman")
        >>> int(fit.predict(population="all").notna().sum())
        753
        """
        is_whole = options.word("population", population, literals.Population) == "all"
        changes = checked_changes(at, self._variables)
        design = with_functions_of(self._model.design, changes)
        warn(self._unheard(design.warnings))
        predictor = partial(self._predicted, changes, is_whole)
        return predicted(
            design, data, predictor, instruments=not is_whole, dose=False, held=changes
        )

    def _predicted(self, changes: Changes, is_whole: bool, design: Design) -> pd.Series:
        model, rows = self._model, np.arange(design.n)
        matrix, (second, first) = matrix_at(design, rows, changes), self._relations(design)
        values = model.basis.apply(matrix) @ model.solution[:-1]
        if not is_whole:
            index = model.first_basis.apply(matrix) @ model.gamma
            index[first.unknown_levels(rows, changes)] = np.nan
            index[np.isnan(index) & self._is_sure(design, changes)] = SURE
            values += model.solution[-1] * mills(index)
        values[second.unknown_levels(rows, changes) | lacking(design, changes)] = np.nan
        return pd.Series(values, design.rows)

    def _is_sure(self, design: Design, changes: Changes) -> Mask:
        """The rows of `design` that lie in a level in which everyone is selected."""
        model, variables = self._model, {**design.variables, **changes}
        found = np.zeros(design.n, dtype=bool)
        for name in filter(lambda name: has_levels(model.design, name), self._variables):
            values = np.asarray(model.design.variables[name])
            sure = set(values[model.index >= SURE].tolist()) - set(
                values[model.index < SURE].tolist()
            )
            found |= pd.Series(np.broadcast_to(variables[name], design.n)).isin(sure).to_numpy()
        return found

    @public_method
    def marginal_effects(
        self,
        at: Numbers | None = None,
        given: Among | None = None,
        variable: str | None = None,
        *,
        population: literals.Population = "selected",
    ) -> Curve:
        """The mean slope of the outcome in a variable.

        Parameters
        ----------
        at : float or list of float, optional
            Values of the variable at which to take the slope; by default each row's own.
        given : dict, optional
            Keep the rows whose controls have these values.
        variable : str, optional
            A regressor or an instrument; by default the first variable of interest.
        population : {"selected", "all"}
            With "all", it is the variable's own effect, averaged over everyone. With "selected", it
            is the slope of the selected rows' mean, which also moves as other people are selected.

        Examples
        --------
        >>> import bunchreg as br
        >>> formula = "lwage ~ educ | select(hours) + exper | nwifeinc + kidslt6"
        >>> fit = br.fit(formula, br.datasets.load("wages"), "heckman")
        >>> effect = fit.marginal_effects(population="all").params["educ"]
        >>> bool(abs(effect - fit.params["educ"]) < 1e-9)
        True
        """
        is_whole = options.word("population", population, literals.Population) == "all"
        model, name = self._model, variable or main_variable(self._model.design)
        if name not in self._variables:
            raise OptionError(
                f"variable={name!r} is not in the model.{nearest(name, self._variables)} It has "
                f"{listing(self._variables, 12)}."
            )
        assert name is not None
        design = with_functions_of(model.design, [name])
        values = None if at is None else options.reals("at", at)
        rows = self._averaged_rows(design, name, given, is_whole)
        relations = self._relations(design)
        asked = [
            self._slopes(design, relations, rows, name, value, is_whole)
            for value in ([None] if values is None else values)
        ]
        require_within(design, name, values)
        effects = partial(model.effects, asked)
        estimates = self._plan.infer(
            [name] if values is None else [f"{name} = {value:g}" for value in values],
            effects(design.weights),
            sample_of(design),
            effects,
            analytic=partial(model.covariance_of_effects, asked),
            remark="including the probit",
        )
        who = "selected or not" if is_whole else "which are selected"
        settings = [
            ("Averaged over", f"{rows_phrase(design.count(rows), given)}, {who}"),
            *moved_with(design),
        ]
        outcome = (
            self._report.outcome if is_whole else f"the selected rows' mean {self._report.outcome}"
        )
        warnings = list(design.warnings[len(model.design.warnings) :])
        if name in design.control_variables:
            warnings += steps_left_out(design, name, self.params)
        headline = slopes_headline(name, outcome, estimates, values)
        report = self._derived(f"Average marginal effect of {name}", settings, warnings, headline)
        grid = () if values is None else tuple(values)
        return Curve(estimates, report, grid, name, _ylabel=f"Slope of {outcome}")

    def _averaged_rows(
        self, design: Design, name: str, given: Among | None, is_whole: bool
    ) -> Ints:
        only = set(design.formula.selected_only_variables)
        moving = [column for column in design.columns if name in column.variables]
        needed = only & {
            *(given or ()),
            *(v for c in moving if c.name != name for v in c.variables),
        }
        if is_whole and needed:
            raise OptionError(
                f"This slope depends on {listing(sorted(needed))}, which the rows that are not "
                "selected lack. Leave population= out."
            )
        rows = chosen_rows(design, given, 0 if is_whole else design.n_at)
        return rows[~lacking(design, {})[rows]] if needed else rows

    def _slopes(
        self,
        design: Design,
        relations: tuple[Relations, Relations],
        rows: Ints,
        name: str,
        at: float | None,
        is_whole: bool,
    ) -> Slopes:
        model, (second, first) = self._model, relations
        moves, changes = slope_matrix(design, rows, name, at), {} if at is None else {name: at}
        is_unknown = second.unknown_slopes(rows, name, at)
        if not is_whole:
            is_unknown |= first.unknown_slopes(rows, name, at) & model.in_probit[rows]
        require_known(design, name, rows, is_unknown)
        bases = model.basis, model.first_basis
        of_outcome, of_first = (moves[:, basis.kept] @ basis.back for basis in bases)
        regressors = model.first_basis.apply(matrix_at(design, rows, changes))
        return Slopes(rows, of_outcome, regressors, of_first * (not is_whole))
