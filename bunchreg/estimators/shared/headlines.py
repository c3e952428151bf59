"""A regression's main result, in the user's own variables."""

import contextlib

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.counterfactual import steps_in
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations
from bunchreg.design.ready_made import bases_first, with_functions_of
from bunchreg.errors import BunchregError
from bunchreg.estimators.shared.marginal import slope_contrast
from bunchreg.inference.estimates import Estimates
from bunchreg.report.headline import Headline, like_the_rest

CAUSES, GOES_WITH = "changes {} by", "goes with a change in {} of"


def main_variable(design: Design) -> str | None:
    """The variable of interest in the formula's marker, or else the first one."""
    names = list(design.formula.interest.variables)
    if marked := [name for name in design.formula.marked if name in names]:
        return marked[0]
    # Only the first few can be a variable and its ready-made powers, in either order.
    return next(iter(bases_first(design, names[:3])), None)


def regression_headline(
    design: Design,
    estimates: Estimates,
    verb: str = CAUSES,
    uncorrected: Floats | None = None,
    leave_out: tuple[str, ...] = (),
) -> Headline | None:
    """The effect of the main variable. `uncorrected` is in the order of `estimates`."""
    if (name := main_variable(design)) is None:
        return None
    design = with_functions_of(design, [name])  # so that a ready-made square moves with it
    places = [
        place
        for place, column in enumerate(design.columns)
        if name in column.variables
        and column.name in estimates.names
        and column.name not in leave_out
    ]
    if not places:
        return None
    if _is_unknown(design, name, places):
        return Headline(
            f"The data do not identify the effect of {name} in every row, since a column that it "
            "needs was dropped. Its coefficients depend on which one that was."
        )
    term, is_alone = design.columns[places[0]].name, len(places) == 1
    weights = 1.0 * (np.array(estimates.names) == term)
    if all(design.columns[place].variables == {name} for place in places) and (
        is_alone or design.is_categorical(name)
    ):
        subject = f"One more unit of {term}"
        is_dummy = np.isin(design.column(places[0]), (0, 1)).all()
        if is_dummy and not design.has_intercept and not design.effects:
            return None  # the coefficient is then a group's level, and no difference
        if design.is_categorical(name) and not is_dummy:
            return None  # other contrasts than dummies have no such reading
        if "[T." in term:
            subject = f"Going from the base level of {name} to {term}"
        elif is_dummy:
            subject = f"Going from 0 to 1 in {term}"
    elif (slope := _mean_slope(design, estimates, name)) is not None:
        subject, weights = f"On average, one more unit of {name}", slope
    else:
        return Headline(f"{name} enters through several terms, so no one of them is its effect.")
    return Headline.of(
        f"{subject} {verb.format(design.formula.outcome.name)}",
        estimates.linear(weights[None], [name]),
        uncorrected=None if uncorrected is None else float(weights @ uncorrected),
    )


def _is_unknown(design: Design, name: str, places: list[int]) -> bool:
    relations = Relations.of(design)
    if not relations.null.any():
        return False
    with contextlib.suppress(BunchregError):  # categories and some curves have no slope
        if not design.is_categorical(name) and not steps_in(design, name):
            return bool(relations.unknown_slopes(np.arange(design.n), name).any())
    return bool(relations.null[places].any())


def _mean_slope(design: Design, estimates: Estimates, name: str) -> Floats | None:
    """The weights on the coefficients, if a slope is the whole of the variable's effect."""
    with contextlib.suppress(BunchregError):
        if not design.is_categorical(name) and not steps_in(design, name):
            return slope_contrast(design, estimates.names, np.arange(design.n), variable=name)
    return None


def slopes_headline(
    name: str, outcome: str, estimates: Estimates, at: Floats | None, verb: str = CAUSES
) -> Headline:
    """The first of some average marginal effects."""
    where = "On average" if at is None else f"At {name} = {at[0]:g}"
    before = f"{where}, one more unit of {name} {verb.format(outcome)}"
    return Headline.of(before, estimates, after=like_the_rest(len(estimates.names)))
