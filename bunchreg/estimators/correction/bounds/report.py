"""What the summary of the bounds says."""

import numpy as np
import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.bounds.regular import RegularBounds
from bunchreg.estimators.correction.bounds.result import concavity_check
from bunchreg.estimators.shared.grouping import Cells, unbunched_cells_note
from bunchreg.estimators.shared.jump import LinearJump
from bunchreg.inference.estimates import Estimates
from bunchreg.report.headline import Headline
from bunchreg.report.summary import Report

_SHAPES = {
    "bounded_density": "is nowhere higher than at the bunching point",
    "concave": "is concave",
    "convex": "is convex",
    "regular": "has one peak, is smooth, and has no very heavy tail on either side",
    "log_concave": "has a logarithm that is concave, as a normal or an exponential density has",
}


def is_signed(everything: Estimates) -> bool:
    return not everything.pvalues[2] >= 0.05


def has_clear_jump(jump: LinearJump, everything: Estimates) -> bool:
    """`is_signed`, by the formula's error if the fit has none."""
    if everything.cov is None:
        return bool(abs(everything.values[2]) > 1.96 * np.sqrt(jump.covariance()[0, 0]))
    return is_signed(everything)


def case_in_doubt(assume: str, table: pd.DataFrame) -> bool:
    return assume == "convex" and bool((table["margin"].abs() < 1.96 * table["margin_error"]).any())


def surviving_bound(design: Design, everything: Estimates, has_sign: bool) -> Headline:
    """The main result when the assumed shape is not to be believed."""
    name, outcome = design.point.variable, design.formula.outcome.name
    if not has_sign:
        return Headline(f"One more unit of {name} changes {outcome} by")
    side = "an upper" if design.point.sign * everything.values[2] < 0 else "a lower"
    before = (
        f"The assumed shape is implausible here, which leaves only {side} bound on the effect of "
        f"one more unit of {name} on {outcome}. That bound is estimated at"
    )
    return Headline.of(before, everything, 3)


def _side_note(design: Design, everything: Estimates, ending: str) -> Finding:
    name, (jump, slope) = design.point.variable, everything.values[2:4]
    positive, outcome = design.point.sign * jump < 0, design.formula.outcome.name
    of_jump, of_slope = (
        "" if everything.cov is None else f" (standard error {error:.3g})"
        for error in everything.errors[2:4]
    )
    return Finding.note(
        "side-of-bounds",
        f"{outcome} jumps by an estimated {jump:.4g}{of_jump} at {design.point}, which suggests "
        f"that the confounder's effect is {'positive' if positive else 'negative'}. If it is, the "
        f"effect of {name} lies {'below' if positive else 'above'} the slope among the unbunched "
        f"rows, which is estimated at {slope:.4g}{of_slope}. {ending}",
    )


def regular_report(model: RegularBounds, everything: Estimates, low: float, high: float) -> Report:
    """`low` and `high` are the bounds on ψ̄, in the treatment's units."""
    design, (jump, slope) = model.jump.design, everything.values[2:4]
    point, name = design.point, design.point.variable
    near = point.value(model.windows)[1]
    settings = [
        (
            "Hidden part",
            f"in the bunched rows, latent {name} then averages between {low:.4g} and {high:.4g}. "
            f"That comes from the shape of {name} between {point.at:g} and {near:.4g}",
        )
    ]
    settings = [] if model.is_crossed else settings
    findings = [_side_note(design, everything, "That much needs no assumption about the shape.")]
    if not model.is_closed:
        message = (
            f"{name} is rounded to multiples of {model.step:g}, and the bunched rows may lie on "
            f"both sides of {point.at:g} within that rounding. The jump then says nothing of the "
            f"size of the confounding, so there are no bounds. If the values of {name} are exact, "
            f"write bunch({name}, step=0). Otherwise report exogeneity_test()."
        )
        findings = [Finding("no-bounds", message)]
    if model.step:
        text = (
            f"{name} is rounded to multiples of {model.step:g}, so the bunched rows include values "
            "up to half of that away"
        )
        settings.append(("Rounding", text))
    return Report.of(
        design,
        f"Bounds on the effect of {name}",
        f"Bounds, {model.assume.replace('_', '-')}",
        f"{point.latent_meaning} An unobserved confounder acts linearly. The density of latent "
        f"{name} {_SHAPES[model.assume]}.",
        settings=settings,
        stats={"jump": jump, "unbunched_slope": slope},
        findings=findings,
        headline=Headline(f"One more unit of {name} changes {design.formula.outcome.name} by"),
    )


def bounds_report(
    design: Design, cells: Cells, assume: str, everything: Estimates, table: pd.DataFrame
) -> Report:
    name, (jump, slope), warnings = design.point.variable, everything.values[2:4], []
    tested = everything.cov is not None
    concavity = concavity_check(table, everything) if tested else None
    if assume == "concave" and concavity is not None and not concavity.passed:
        raise EstimationError(
            "No concave density fits: more rows are bunched than it could hold. "
            f"{concavity.finding} Use assume='regular'."
        )
    if assume == "concave" and (table["margin"] < 0).any():
        message = (
            f"In {(table['margin'] < 0).sum()} of {len(table)} cells more rows are bunched than a "
            "concave density could hold, so a straight-line density is used there. Compare "
            "assume='regular'."
        )
        warnings.append(Finding("not-concave", message))
    outcome = design.formula.outcome.name
    notes = [_side_note(design, everything, "Only the other bound needs the assumed shape.")]
    if concavity is not None:
        notes.append(Finding.note("concavity-test", concavity.finding))
    widths = " to ".join(dict.fromkeys(f"{h:.3g}" for h in table["bandwidth"].agg(["min", "max"])))
    slopes = " to ".join(
        dict.fromkeys(f"{h:.3g}" for h in table["slope_bandwidth"].agg(["min", "max"]))
    )
    return Report.of(
        design,
        f"Bounds on the effect of {name}",
        f"Bounds, {assume.replace('_', ' ')}",
        f"{design.point.latent_meaning} An unobserved confounder acts linearly. The density of "
        f"latent {name} {design.point.beyond} {_SHAPES[assume]}.",
        settings=[
            *([("Cells", cells.description)] if len(cells) > 1 else []),
            (
                "Bandwidths",
                f"the density of {name} is measured within {widths} of {design.point.at:g}, and "
                f"its slope within {slopes}",
            ),
        ],
        stats={"n_cells": len(cells), "jump": jump, "unbunched_slope": slope},
        findings=[*notes, *unbunched_cells_note(design, cells), *warnings],
        headline=Headline(f"One more unit of {name} changes {outcome} by"),
    )
