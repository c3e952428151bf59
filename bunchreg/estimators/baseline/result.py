"""What the comparison regressions return."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.calls import public_method
from bunchreg.core.emit import warn
from bunchreg.core.keywords import Among, Data, Level, Numbers
from bunchreg.design.counterfactual import Changes, moved_by
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations
from bunchreg.design.new_rows import checked_changes, lacking
from bunchreg.design.prediction import predicted
from bunchreg.design.ready_made import moved_with, with_functions_of
from bunchreg.estimators.baseline.effects import (
    average_slopes,
    moved_variable,
    total_effects,
    untreated_value,
)
from bunchreg.estimators.shared.headlines import CAUSES, GOES_WITH
from bunchreg.estimators.shared.totals import Totals
from bunchreg.inference.estimates import Estimates
from bunchreg.report.result import Curve, Result


@dataclass(frozen=True, repr=False, eq=False)
class RegressionResult(Result):
    """A comparison regression."""

    _design: Design
    _fitted: Floats
    _every: Estimates  # the coefficients, with those that are not shown
    _is_linear: bool
    _uses_instruments: bool

    @public_method
    def augment(self) -> pd.DataFrame:
        """`fitted` and `residual`, on the index of the data."""
        residuals = self._design.y - self._fitted
        return self._design.per_row({"fitted": self._fitted, "residual": residuals})

    @public_method
    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values on the index of `data`, with the variables in `at` set to its values."""
        design = self._design
        regressors = dict.fromkeys([*design.formula.interest.variables, *design.control_variables])
        changes = checked_changes(at, list(regressors))
        design = with_functions_of(design, changes)
        warn(self._unheard(design.warnings))
        return predicted(design, data, partial(self._predicted, changes), dose=False, held=changes)

    def _predicted(self, changes: Changes, design: Design) -> pd.Series:
        every = pd.Series(self._every.values, self._every.names)
        coefficients = every.reindex(design.column_names, fill_value=0.0).to_numpy()
        index, values = design.index_on(design.stored), design.stored @ coefficients
        rest = design.y - values
        values += moved_by(design, changes, coefficients)
        values += index.projection(design.weights).fit(design.weights * rest)
        values[~index.identified(design.weights)] = np.nan
        values[lacking(design, changes)] = np.nan
        values[Relations.of(design).unknown_levels(np.arange(design.n), changes)] = np.nan
        return pd.Series(values if self._is_linear else special.ndtr(values), design.rows)

    @public_method
    def marginal_effects(
        self,
        at: Numbers | None = None,
        given: Among | None = None,
        variable: str | None = None,
    ) -> Curve:
        """The mean slope of the outcome in a variable; for a probit, that of its probability.

        Parameters
        ----------
        at : float or list of float, optional
            Values of the variable at which to take the slope; by default each row's own.
        given : dict, optional
            Keep the rows whose controls have these values.
        variable : str, optional
            By default the one in the formula's marker, or else each numeric variable of interest.
            A column of zeros and ones is differentiated like any other.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs + I(cigs^2) | faminc", br.datasets.load("births"))
        >>> fit.marginal_effects(at=[0, 20]).params.index.tolist()
        ['cigs = 0', 'cigs = 20']
        """
        values = None if at is None else options.reals("at", at)
        fit = self._design, self._every, self._is_linear, self._uses_instruments
        return average_slopes(*fit, values, given, variable, self._derived)

    @public_method
    def att(
        self,
        given: Among | None = None,
        *,
        variable: str | None = None,
        at: float | None = None,
    ) -> Curve:
        """The total effect on the treated: their own values of a variable against the value `at`.

        Parameters
        ----------
        given : dict, optional
            Keep the rows whose controls have these values.
        variable : str, optional
            By default the one in the formula's marker, or else the first variable of interest.
        at : float, optional
            The value of the untreated; by default the formula's bunching point, or else 0.

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs | controls", br.datasets.load("births"))
        >>> fit.att().params.round().to_dict()
        {'Total effect of cigs': -188.0}
        """
        design, name = moved_variable(self._design, variable)
        at = untreated_value(design, name, None if at is None else options.real("at", at))
        return self._totals(design, Totals.on_the_treated(design, name, at, given))

    @public_method
    def effect(
        self,
        x0: float,
        x1: Numbers,
        given: Among | None = None,
        *,
        variable: str | None = None,
    ) -> Curve:
        """The mean change in the outcome when a variable moves from `x0` to `x1`.

        Parameters
        ----------
        x0 : float
            The variable's starting value.
        x1 : float or list of float
            What it moves to.
        given : dict, optional
            Keep the rows whose controls have these values.
        variable : str, optional
            By default the one in the formula's marker, or else the first variable of interest.
        """
        design, name = moved_variable(self._design, variable)
        return self._totals(design, Totals.between(design, name, x0, x1, given))

    def _totals(self, design: Design, totals: Totals) -> Curve:
        outcome, warnings = self._report.outcome, design.warnings[len(self._design.warnings) :]
        return totals.curve(
            total_effects(design, self._every, self._is_linear, totals),
            outcome if self._is_linear else f"the probability that {outcome} = 1",
            CAUSES if self._uses_instruments else GOES_WITH,
            lambda title, settings, headline: self._derived(
                title, [*settings, *moved_with(design)], warnings, headline
            ),
        )
