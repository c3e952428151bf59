"""What the summary of the bounds says."""

import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.bounds.result import concavity_check
from bunchreg.estimators.shared.grouping import Cells, unbunched_cells_note
from bunchreg.inference.estimates import Estimates
from bunchreg.report.headline import Headline
from bunchreg.report.summary import Report

_SHAPES = {
    "bounded_density": "is nowhere higher than at the bunching point",
    "concave": "is concave",
    "convex": "is convex",
}


def is_signed(everything: Estimates) -> bool:
    return not everything.pvalues[2] >= 0.05


def case_in_doubt(assume: str, table: pd.DataFrame) -> bool:
    return assume == "convex" and bool((table["margin"].abs() < 1.96 * table["margin_error"]).any())


def surviving_bound(design: Design, everything: Estimates) -> Headline:
    """The main result when the assumed shape is not to be believed."""
    name, outcome = design.point.variable, design.formula.outcome.name
    if not is_signed(everything):
        after = ", but neither bound can be trusted here, as the warnings explain"
        return Headline(f"One more unit of {name} changes {outcome} by", after=after)
    side = "an upper" if design.point.sign * everything.values[2] < 0 else "a lower"
    before = (
        f"The assumed shape is implausible here, which leaves only {side} bound on the effect of "
        f"one more unit of {name} on {outcome}. That bound is estimated at"
    )
    return Headline.of(before, everything, 3)


def bounds_report(
    design: Design, cells: Cells, assume: str, everything: Estimates, table: pd.DataFrame
) -> Report:
    name, (jump, slope), warnings = design.point.variable, everything.values[2:4], []
    tested = everything.cov is not None
    concavity = concavity_check(table, everything) if tested else None
    if assume == "concave" and concavity is not None and not concavity.passed:
        raise EstimationError(
            "No concave density fits: more rows are bunched than it could hold. "
            f"{concavity.finding} Use assume='bounded_density' or 'convex'."
        )
    if assume == "concave" and (table["margin"] < 0).any():
        message = (
            f"In {(table['margin'] < 0).sum()} of {len(table)} cells more rows are bunched than a "
            "concave density could hold, so a straight-line density is used there. Compare "
            "assume='bounded_density'."
        )
        warnings.append(Finding("not-concave", message))
    positive, outcome = design.point.sign * jump < 0, design.formula.outcome.name
    of_jump, of_slope = (
        f" (standard error {e:.3g})" if tested else "" for e in everything.errors[2:4]
    )
    message = (
        f"{outcome} jumps by an estimated {jump:.4g}{of_jump} at {design.point}, which suggests "
        f"that the confounder's effect is {'positive' if positive else 'negative'}. If it is, the "
        f"effect of {name} lies {'below' if positive else 'above'} the slope among the unbunched "
        f"rows, which is estimated at {slope:.4g}{of_slope}. Only the other bound needs the "
        "assumed shape."
    )
    notes = [Finding.note("side-of-bounds", message)]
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
