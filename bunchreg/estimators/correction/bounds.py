"""Bounds on the effect when only the shape of the latent density is assumed (section 4.1).

By equations (4) and (6), β = (β + δ) − jump/ψ̄, where ψ̄ is the mean ψ of the bunched rows. That
is monotone in ψ̄, so bounds on ψ in each cell carry over to β exactly.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from bunchreg import literals, options
from bunchreg.arrays import Floats
from bunchreg.errors import BunchregError, EstimationError, OptionError
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.grouping import (
    Cells,
    CellsOption,
    cell_columns,
    make_cells,
    unbunched_cells_note,
    without_barren_cells,
)
from bunchreg.estimators.jump import LinearJump
from bunchreg.estimators.rounding import find_rounding, marginal_spread
from bunchreg.formula.build import Needs, build_design
from bunchreg.formula.design import Design
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.keywords import Data, Shared
from bunchreg.numerics import shape_bounds
from bunchreg.numerics.density import local_polynomial_density
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.local import spanning
from bunchreg.numerics.weighted import spread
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
_LEAST_ROWS = 40
_ROWS_PER_CELL = 500
_NEAREST = 1e-4  # of the largest dose: the ψ of a draw in which it is not below the point
_EXTRAS = ("at the lower ψ", "at the upper ψ", "jump", "slope")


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
        return _concavity_check(self._cells)


class _Estimator:
    def __init__(self, design: Design, cells: Cells, assume: str, bandwidth: float | None) -> None:
        self.design, self.assume, self.jump = design, assume, LinearJump.of(design)
        self.table = DoseTable(cells.codes, design.dose)
        mass = self.table.mass(design.weights)
        self.live = np.flatnonzero(self.table.bunched(mass) > 0).tolist()
        self.bandwidths, thin = [], np.zeros(len(cells), dtype=bool)
        for cell in self.live:
            doses, own = self.table.positive(cell, mass)
            thin[cell] = len(doses) < 5 or own.sum() < _LEAST_ROWS
            if not thin[cell]:
                # Rules of thumb at the optimal rates; at a boundary a slope needs a wide window.
                rules = (
                    spread(doses, own)
                    * np.array([5.0, 10.0])
                    * own.sum() ** -np.array([1 / 5, 1 / 7])
                )
                floors = spanning(doses, own, 4, 20), spanning(doses, own, 5, 30)
                self.bandwidths.append([bandwidth] * 2 if bandwidth else np.maximum(rules, floors))
        if thin.any():
            raise EstimationError(
                f"The density at {design.point} needs {_LEAST_ROWS} unbunched rows and "
                "five distinct "
                f"doses in each cell, and there are fewer in {cells.named(thin)}. Use fewer cells."
            )
        share, density, slope = self.shape(mass)
        # A convex density with room under its tangent must end abruptly, and then only the
        # tangent bounds it. Draws keep each cell's case, so that each bound stays finite or not.
        self.ends_abruptly = shape_bounds.concavity_margin(share, density, slope) > 0
        # With rounded doses the bunched rows end, and the density is measured, half a step out.
        rounding = find_rounding(design)
        is_coarse = rounding is not None and rounding.matters(marginal_spread(design), design)
        self.edge = rounding.step / 2 if rounding is not None and is_coarse else 0.0
        greatest = self.psi_bounds(share, density, slope)[1]
        self.is_closed = bool(self.table.bunched(mass)[self.live] @ greatest < 0)

    def shape(self, mass: Floats) -> Floats:
        """F, f and f′ in each cell with bunched rows."""
        totals, found = self.table.totals(mass), []
        for cell, bandwidths in zip(self.live, self.bandwidths, strict=True):
            doses, own = self.table.positive(cell, mass)
            found.append(
                [
                    local_polynomial_density(doses, own / totals[cell], h, order)
                    for order, h in enumerate(bandwidths)
                ]
            )
        density, slope = np.transpose(found)
        if not (density > 0).all():
            raise EstimationError(
                f"The estimated density at {self.design.point} is not positive in some cell, so it "
                "bounds nothing. Use fewer cells or another bandwidth."
            )
        return np.array([(self.table.bunched(mass) / totals)[self.live], density, slope])

    def psi_bounds(self, share: Floats, density: Floats, slope: Floats) -> Floats:
        """The least and the greatest ψ in each cell."""
        return self.edge + self._below_edge(share, density, slope)

    def _below_edge(self, share: Floats, density: Floats, slope: Floats) -> Floats:
        if self.assume == "bounded_density":
            return np.array(
                [np.full(len(share), -np.inf), shape_bounds.uniform_bound(share, density)]
            )
        triangle, tangent = (
            shape_bounds.triangle_bound(share, density),
            shape_bounds.tangent_bound(share, density, slope),
        )
        if self.assume == "concave":
            return np.array([triangle, tangent])
        return np.where(
            self.ends_abruptly,
            [tangent, np.zeros(len(share))],
            [np.full(len(share), -np.inf), triangle],
        )

    def __call__(self, weights: Floats) -> Floats:
        """`_EXTRAS`, and then each cell's concavity margin."""
        mass = self.table.mass(weights)
        shape, bunched = self.shape(mass), self.table.bunched(mass)[self.live]
        drawn = bunched > 0
        psi = np.average(self.psi_bounds(*shape)[:, drawn], axis=1, weights=bunched[drawn])
        jump, solution = self.jump.solve(weights)
        slope = self.jump.back[-1] @ solution
        ends = slope - self.design.point.sign * jump / np.minimum(
            psi, -_NEAREST * self.design.dose.max()
        )
        return np.concatenate([ends, [jump, slope], shape_bounds.concavity_margin(*shape)])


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
        As for `correct`. By default up to ten, as many as leave each enough rows.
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
            "interactions and any second bunch()."
        )
    design, groups = without_barren_cells(
        design, make_cells(design, cells, rows_each=_ROWS_PER_CELL)
    )
    estimator = _Estimator(design, groups, assume, bandwidth)
    labels = [groups.labels[cell] for cell in estimator.live]
    everything = plan.infer(
        [*_EXTRAS, *(f"cell {label}" for label in labels)],
        estimator(design.weights),
        sample_of(design),
        estimator,
        percentile=False,
    )
    mass = estimator.table.mass(design.weights)
    shape = estimator.shape(mass)
    psi = estimator.psi_bounds(*shape)
    margins = everything.take(range(len(_EXTRAS), len(everything.names)))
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


def default_bounds(design: Design) -> list[float]:
    """The finite ends that `bounds` gives by default, or none if it does not apply."""
    if design.names(design.treated) != [design.point.variable] or len(design.points) > 1:
        return []
    try:
        cells = make_cells(design, None, rows_each=_ROWS_PER_CELL)
        design, cells = without_barren_cells(design, cells)
        estimator = _Estimator(design, cells, "bounded_density", None)
        return estimator(design.weights)[: 1 + estimator.is_closed].tolist()
    except BunchregError:
        return []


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
    concavity = _concavity_check(table) if tested else None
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


def _concavity_check(table: pd.DataFrame) -> Check:
    frame = table[["margin", "margin_error"]].assign(
        p_value=special.ndtr(table["margin"] / table["margin_error"])
    )
    p = float(min(frame["p_value"].min() * len(frame), 1))
    verdict = "is not rejected" if p >= 0.05 else "is rejected"
    tidy = pd.DataFrame(
        {
            "term": [f"Cell {label}" for label in frame.index],
            "estimate": frame["margin"],
            "conf_low": frame["margin"] - 1.96 * frame["margin_error"],
            "conf_high": frame["margin"] + 1.96 * frame["margin_error"],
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
