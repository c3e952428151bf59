"""Bounds on the effect when only the shape of the latent density is assumed (section 4.1).

By equations (4) and (6), β = (β + δ) − jump/ψ̄, where ψ̄ is the mean ψ of the bunched rows. That
is monotone in ψ̄, so bounds on ψ in each cell carry over to β exactly.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from bunchreg import literals, options
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.correction.bounds_estimator import EXTRAS, BoundsEstimator, bounds_cells
from bunchreg.estimators.correction.bounds_shape import shape_warning
from bunchreg.estimators.grouping import (
    Cells,
    CellsOption,
    cell_columns,
    unbunched_cells_note,
    without_barren_cells,
)
from bunchreg.formula.build import Needs, build_design
from bunchreg.formula.design import Design
from bunchreg.formula.ready_made import if_recognised
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.keywords import Data, Shared
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.result import Bounds, Doubt
from bunchreg.report.summary import Report
from bunchreg.report.table import Table, p_phrase

_SHAPES = {
    "bounded_density": "is nowhere higher than at the point",
    "concave": "is concave",
    "convex": "is convex",
}


@dataclass(frozen=True, repr=False, eq=False)
class BoundsResult(Bounds):
    """Bounds on the treatment's coefficient, in `lower` and `upper`."""

    _cells: pd.DataFrame | None = None
    _rows: pd.DataFrame | None = None

    def augment(self) -> pd.DataFrame:
        """Each row's `cell`, and for a bunched row the bounds on its ψ.

        Returns
        -------
        DataFrame
        """
        assert self._rows is not None
        return self._rows.copy()

    def cell_table(self) -> Table:
        """Each cell's bunched share, boundary density and slope, and bounds on ψ.

        Returns
        -------
        Table
        """
        return Table.from_frame(self._cells, "Cells")

    def concavity_test(self) -> Check:
        """Proposition 4.2 in each cell: a concave density needs f² − 2f′F ≥ 0.

        Returns
        -------
        Check
        """
        self._estimates.require_errors("The concavity test")
        return _concavity_check(self._cells, self._estimates)


@options.entry_point
def bounds(
    formula: str,
    data: Data,
    *,
    assume: literals.DensityShape = "bounded_density",
    cells: CellsOption = None,
    bandwidth: float | None = None,
    **shared: Unpack[Shared],
) -> BoundsResult:
    """Bound the treatment's effect, assuming only the shape of the latent density.

    Propositions 4.1 to 4.3 of Caetano, Caetano and Nielsen (2020).

    Parameters
    ----------
    formula : str
        `outcome ~ x | bunch(x, at=0) + controls`, linear in the treatment.
    data : pandas or polars frame, Arrow table, or dict of arrays
    assume : {"bounded_density", "concave", "convex"}
        The shape of the latent treatment's density beyond the point, in each cell.
    cells : int, str or list of str, optional
        As for `correct`. By default up to ten, as many as leave each enough rows near the point.
    bandwidth : float, optional
        For the density at the point and its slope, in the treatment's units.
    {common}

    Returns
    -------
    BoundsResult
        `lower` and `upper` are the tightest that the assumptions give, and infinite where open.
        `conf_int()` covers the effect itself.

    Examples
    --------
    >>> import bunchreg as br
    >>> tv = br.datasets.simulate("television", n=20_000)
    >>> result = br.bounds("skill ~ tv | bunch(tv) + controls", tv, cells=1, reps=100)
    >>> result.lower < tv.attrs["truth"]["beta"] < result.upper
    True
    """
    plan = Plan.checked(shared).settled("bounds()", analytic=False, reps=500)
    options.word("assume", assume, literals.DensityShape)
    bandwidth = None if bandwidth is None else options.real("bandwidth", bandwidth, 0)
    design = build_design(formula, data, shared, Needs("bunch", groups=cell_columns(cells)))
    name = design.point.variable
    if design.names(design.treated) != [name] or len(design.points) > 1:
        raise OptionError(
            f"Bounds are for the coefficient of {name} alone, at one point. Remove its powers, its "
            "interactions and any second bunch()." + if_recognised(design)
        )
    design, groups = without_barren_cells(design, bounds_cells(design, cells, bandwidth))
    estimator = BoundsEstimator(design, groups, assume, bandwidth)
    labels = [groups.labels[cell] for cell in estimator.live]
    everything = plan.infer(
        [*EXTRAS, *(f"cell {label}" for label in labels)],
        estimator(design.weights),
        sample_of(design),
        estimator,
        percentile=False,
    )
    mass = estimator.table.mass(design.weights)
    shape = estimator.shape(mass)
    psi = estimator.psi_bounds(*shape)
    margins = everything.take(range(len(EXTRAS), len(everything.names)))
    low, high = np.sort(design.point.value(psi), axis=0)
    table = pd.DataFrame(
        {
            "bunched_share": shape[0],
            "density": shape[1],
            "slope": shape[2],
            "bandwidth": [pair[0] for pair in estimator.bandwidths],
            "slope_bandwidth": [pair[1] for pair in estimator.bandwidths],
            "expectation_low": low,
            "expectation_high": high,
            "margin": margins.values,
            "margin_error": margins.errors,
        },
        pd.Index(labels, name="cell"),
    )
    estimates, ends = _finite_ends(everything, estimator.is_closed, design)
    report = _report(design, groups, assume, everything, table)
    report = replace(report, warnings=(*report.warnings, *shape_warning(estimator, everything)))
    if estimator.edge:
        step = (
            "Step",
            f"{2 * estimator.edge:g}; the bunched rows reach half a step beyond the point",
        )
        report = replace(report, settings=(*report.settings, step))
    rows = table[["expectation_low", "expectation_high"]].reindex(groups.column).to_numpy(copy=True)
    rows[design.unbunched] = np.nan
    per_row = design.per_row(
        {"cell": groups.column, "expectation_low": rows[:, 0], "expectation_high": rows[:, 1]}
    )
    return BoundsResult(
        estimates,
        report,
        {name: ends},
        table,
        per_row,
        _doubt=Doubt(
            sign=not _is_signed(everything),
            case=_case_in_doubt(assume, table),
            limit=everything.take([3]),
            limit_is_upper=bool(design.point.sign * everything.values[2] < 0),
        ),
    )


def _is_signed(everything: Estimates) -> bool:
    return not everything.pvalues[2] >= 0.05


def _case_in_doubt(assume: str, table: pd.DataFrame) -> bool:
    return assume == "convex" and bool((table["margin"].abs() < 1.96 * table["margin_error"]).any())


def _finite_ends(
    everything: Estimates, is_closed: bool, design: Design
) -> tuple[Estimates, tuple[int | None, int | None]]:
    """A ψ nearer zero means a larger δ, so the upper ψ gives the lower β when δ > 0.

    An infinite ψ leaves the slope off the point, so only a ψ that may be zero leaves β open.
    """
    positive_delta = design.point.sign * everything.values[2] < 0
    sides = {1: "lower", 0: "upper"} if positive_delta else {0: "lower", 1: "upper"}
    places = [place for place in sides if place == 0 or is_closed]
    if everything.values[0] == everything.values[3]:
        places.sort(reverse=True)  # the end that the shape gives comes before the slope
    names = [f"{design.point.variable} ({sides[place]} bound)" for place in places]
    lower, upper = (places.index(place) if place in places else None for place in sides)
    return everything.take(places, names), (lower, upper)


def _report(
    design: Design, cells: Cells, assume: str, everything: Estimates, table: pd.DataFrame
) -> Report:
    name, (jump, slope), warnings = design.point.variable, everything.values[2:4], []
    tested = everything.cov is not None
    concavity = _concavity_check(table, everything) if tested else None
    if assume == "concave" and concavity is not None and not concavity.passed:
        raise EstimationError(
            "No concave density fits: more rows are bunched than it could hold. "
            f"{concavity.finding} Use assume='bounded_density' or 'convex'."
        )
    if assume == "concave" and (table["margin"] < 0).any():
        warnings.append(
            f"In {(table['margin'] < 0).sum()} of {len(table)} cells f² − 2f′F is negative, "
            "against concavity. There both bounds on ψ are those of a triangular density."
        )
    if not _is_signed(everything):
        warnings.append(
            f"There is no clear jump at {design.point} ({p_phrase(everything.pvalues[2])}), so "
            "the sign of δ, which decides the side of each bound, is uncertain. The interval "
            "allows for that."
        )
    if _case_in_doubt(assume, table):
        warnings.append(
            "The sign of f² − 2f′F decides which side convexity bounds, and it is uncertain in "
            "some cell. The interval allows for that; fewer cells may settle it."
        )
    positive = design.point.sign * jump < 0
    notes = [
        f"The jump is {jump:.4g}, so δ is {'positive' if positive else 'negative'}. Whatever the "
        f"density, the effect is then {'below' if positive else 'above'} {slope:.4g}, the slope "
        "among the unbunched rows; the shape gives the rest."
    ]
    if concavity is not None:
        notes.append(concavity.finding)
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
        notes=[*notes, *unbunched_cells_note(design, cells)],
        warnings=warnings,
    )


def _concavity_check(table: pd.DataFrame, estimates: Estimates) -> Check:
    reach = estimates.critical(0.975) * table["margin_error"]
    frame = table[["margin", "margin_error"]].assign(
        p_value=estimates.cumulative(table["margin"] / table["margin_error"])
    )
    p = float(min(frame["p_value"].min() * len(frame), 1))
    verdict = "is not rejected" if p >= 0.05 else "is rejected"
    tidy = pd.DataFrame(
        {
            "term": [f"Cell {label}" for label in frame.index],
            "estimate": frame["margin"],
            "conf_low": frame["margin"] - reach,
            "conf_high": frame["margin"] + reach,
        }
    )
    return Check(
        "Test of concavity",
        f"Concavity {verdict} (one-sided {p_phrase(p)}, Bonferroni over the cells).",
        frame,
        partial(plots.coefficients, tidy=tidy, title="f² − 2f′F, which concavity keeps above zero"),
        p >= 0.05,
        p,
    )
