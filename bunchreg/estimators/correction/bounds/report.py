"""What the summary of the bounds says."""

import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.bounds.result import concavity_check
from bunchreg.estimators.shared.grouping import Cells, unbunched_cells_note
from bunchreg.inference.estimates import Estimates
from bunchreg.report.summary import Report
from bunchreg.report.table import p_phrase

_SHAPES = {
    "bounded_density": "is nowhere higher than at the point",
    "concave": "is concave",
    "convex": "is convex",
}


def is_signed(everything: Estimates) -> bool:
    return not everything.pvalues[2] >= 0.05


def case_in_doubt(assume: str, table: pd.DataFrame) -> bool:
    return assume == "convex" and bool((table["margin"].abs() < 1.96 * table["margin_error"]).any())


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
            f"In {(table['margin'] < 0).sum()} of {len(table)} cells f² − 2f′F is negative, "
            "against concavity. There both bounds on ψ are those of a triangular density."
        )
        warnings.append(Finding("not-concave", message))
    if not is_signed(everything):
        message = (
            f"There is no clear jump at {design.point} ({p_phrase(everything.pvalues[2])}), so "
            "the sign of δ, which decides the side of each bound, is uncertain. The interval "
            "allows for that."
        )
        warnings.append(Finding("no-clear-jump", message))
    if case_in_doubt(assume, table):
        message = (
            "The sign of f² − 2f′F decides which side convexity bounds, and it is uncertain in "
            "some cell. The interval allows for that; fewer cells may settle it."
        )
        warnings.append(Finding("uncertain-side", message))
    positive = design.point.sign * jump < 0
    message = (
        f"The jump is {jump:.4g}, so δ is {'positive' if positive else 'negative'}. Whatever the "
        f"density, the effect is then {'below' if positive else 'above'} {slope:.4g}, the slope "
        "among the unbunched rows; the shape gives the rest."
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
        f"The confounder enters linearly, and beyond the point the density of latent {name} "
        f"{_SHAPES[assume]}.",
        settings=[
            ("Cells", cells.description),
            ("Bandwidths", f"{widths} for the density, {slopes} for its slope"),
        ],
        stats={"n_cells": len(cells), "jump": jump, "unbunched_slope": slope},
        findings=[*notes, *unbunched_cells_note(design, cells), *warnings],
    )
