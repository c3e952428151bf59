"""Average marginal effects of least squares, 2SLS and the probits."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Among
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.counterfactual import matrix_at, slope_matrix, steps_in
from bunchreg.design.design import Design
from bunchreg.design.estimable import require_slopes
from bunchreg.design.ready_made import bases_first, moved_with, with_functions_of
from bunchreg.errors import OptionError
from bunchreg.estimators.shared.headlines import CAUSES, GOES_WITH, main_variable, slopes_headline
from bunchreg.estimators.shared.marginal import (
    chosen_rows,
    require_within,
    rows_phrase,
    slope_contrast,
    steps_left_out,
)
from bunchreg.estimators.shared.totals import Totals
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.families import NORMAL
from bunchreg.report.result import Curve
from bunchreg.report.summary import Facts, Report


def _require_regressor(design: Design, variable: str | None) -> None:
    interest = design.formula.interest.variables
    regressors = list(dict.fromkeys([*interest, *design.control_variables]))
    if variable is not None and variable not in regressors:
        raise OptionError(
            f"variable={variable!r} is not among the regressors.{nearest(variable, regressors)} "
            f"They are {listing(regressors, 12)}."
        )


def _variables(design: Design, variable: str | None) -> tuple[Design, list[str], list[str]]:
    """The design that knows the ready-made functions, the variables, and why any is left out."""
    formula = design.formula
    _require_regressor(design, variable)
    numeric = [name for name in formula.interest.variables if not design.is_categorical(name)]
    marked = [name for name in numeric if name in formula.marked]
    asked = [variable] if variable else marked or numeric or formula.interest.variables[:1]
    refusals = {}
    for name in bases_first(design, list(asked)):
        if variable or not (name in design.recipes and design.recipes[name].text):
            design = with_functions_of(design, [name])
            refusals[name] = _why_no_slope(design, name)
    names = [name for name in asked if name in refusals and not refusals[name]]
    if not names:
        raise OptionError(next(iter(refusals.values()), "Name the variable in variable=."))
    return design, names, [reason for reason in refusals.values() if reason]


def _why_no_slope(design: Design, name: str) -> str:
    """Why the fit says nothing of the slope in a variable; empty if it does."""
    if design.is_categorical(name):
        return f"{name} enters as categories, so it has no slope. Read its params."
    places = [place for place, column in enumerate(design.columns) if name in column.variables]
    if not (reason := _why_unknown(design, name)) and places == steps_in(design, name):
        return f"{name} enters only through dummies or bins, so it has no slope. Read its params."
    return reason


def _why_unknown(design: Design, name: str) -> str:
    """Why the fit says nothing at all of a numeric variable; empty if it does."""
    values = design.variables[name] - design.variables[name].mean()
    (left,) = design.index_on(design.stored).net(design.weights, values)
    if np.abs(left).max() < 1e-6 * np.abs(values).max():
        return f"The fixed effects absorb {name}, so its slope is unknown. Leave them out."
    if not any(name in column.variables for column in design.columns):
        return f"{name} was dropped from the fit, so its slope is unknown. Choose another variable."
    return ""


def _probit_slope(
    design: Design, every: Estimates, rows: Ints, at: float | None, name: str
) -> tuple[float, Floats]:
    """The mean slope of the probability, and its gradient in the coefficients."""
    require_slopes(design, name, rows, at)
    places = [design.column_names.index(term) for term in every.names]
    matrix = matrix_at(design, rows, {} if at is None else {name: at})[:, places]
    moves = slope_matrix(design, rows, name, at)[:, places]
    index, slopes = matrix @ every.values, moves @ every.values
    weights = design.weights[rows] / design.weights[rows].sum() * np.exp(NORMAL.log_density(index))
    return float(weights @ slopes), weights @ moves - (weights * index * slopes) @ matrix


def _by_delta_method(
    every: Estimates, values: Floats, gradients: Floats, names: Sequence[str]
) -> Estimates:
    linear = every.linear(gradients, names)
    draws = None if linear.draws is None else linear.draws - linear.values + values
    return replace(linear, values=values, draws=draws)


def moved_variable(design: Design, variable: str | None) -> tuple[Design, str]:
    """The design that knows a variable's ready-made functions, and the variable to move."""
    _require_regressor(design, variable)
    if (name := variable or main_variable(design)) is None:
        raise OptionError("Name the variable in variable=.")
    if isinstance(design.variables[name], pd.Categorical):
        raise OptionError(f"{name} holds labels, so it has no amounts to compare. Read its params.")
    design = with_functions_of(design, [name])
    if reason := _why_unknown(design, name):
        raise OptionError(reason)
    return design, name


def untreated_value(design: Design, name: str, at: float | None) -> float:
    """The user's `at`, or the formula's bunching point, or a zero that some rows have."""
    if at is not None:
        require_within(design, name, np.array([at]))
        return at
    for point in design.points:
        if point.variable == name:
            return point.at
    if not (design.variables[name] == 0).any():
        raise OptionError(f"No row has {name} = 0. Say in at= which value is the untreated one.")
    return 0.0


def total_effects(design: Design, every: Estimates, is_linear: bool, totals: Totals) -> Estimates:
    """The mean change in the outcome, or for a probit in its probability."""
    totals.require_known(design)
    if is_linear:
        return every.linear(totals.contrasts(design, every.names), totals.names)
    places, rows = [design.column_names.index(term) for term in every.names], totals.rows
    shares, means, gradients = design.weights[rows] / design.weights[rows].sum(), [], []
    for end in (end for move in totals.moves for end in move):
        matrix = matrix_at(design, rows, end)[:, places]
        index = matrix @ every.values
        means.append(shares @ special.ndtr(index))
        gradients.append((shares * np.exp(NORMAL.log_density(index))) @ matrix)
    values, moves = (np.array(own[1::2]) - np.array(own[::2]) for own in (means, gradients))
    return _by_delta_method(every, values, moves, totals.names)


def average_slopes(
    base: Design,
    every: Estimates,
    is_linear: bool,
    uses_instruments: bool,
    at: Floats | None,
    given: Among | None,
    variable: str | None,
    derived: Callable[[str, Facts, list[Finding]], Report],
) -> Curve:
    """The effects in a fit with `every` coefficient. A probit's errors are by the delta method."""
    design, variables, left_out = _variables(base, variable)
    if at is not None and len(variables) > 1:
        raise OptionError(
            f"at= needs one variable. Choose among {listing(variables)} in variable=."
        )
    rows, warnings = chosen_rows(design, given), list(design.warnings[len(base.warnings) :])
    names, values, gradients = [], [], []
    for name in variables:
        require_within(design, name, at)
        warnings += steps_left_out(design, name, pd.Series(every.values, every.names))
        for value in [None] if at is None else at.tolist():
            if is_linear:
                gradient = slope_contrast(design, every.names, rows, value, name)
                effect = float(gradient @ every.values)
            else:
                effect, gradient = _probit_slope(design, every, rows, value, name)
            names.append(name if value is None else f"{name} = {value:g}")
            values.append(effect)
            gradients.append(gradient)
    settings = [("Averaged over", rows_phrase(design.count(rows), given)), *moved_with(design)]
    settings += [("Left out", reason) for reason in left_out]
    binary = [name for name in variables if np.isin(design.variables[name], (0, 1)).all()]
    if binary and not is_linear:
        text = f"{listing(binary)}: a slope, not the change from 0 to 1. For that, use predict(at=)"
        settings.append(("Dummies", text))
    report = derived(f"Average marginal effect of {listing(variables)}", settings, warnings)
    estimates = _by_delta_method(every, np.array(values), np.array(gradients), names)
    outcome = report.outcome if is_linear else f"the probability that {report.outcome} = 1"
    verb = CAUSES if uses_instruments else GOES_WITH
    report = replace(report, headline=slopes_headline(variables[0], outcome, estimates, at, verb))
    return Curve(
        estimates,
        report,
        () if at is None else tuple(at),
        listing(variables),
        _ylabel=f"Slope of {outcome}",
    )
