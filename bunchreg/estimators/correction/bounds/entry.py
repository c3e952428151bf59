"""Bounds on the effect when only the shape of the latent density is assumed (section 4.1).

By equations (4) and (6), β = (β + δ) − jump/ψ̄, where ψ̄ is the mean ψ of the bunched rows. That
is monotone in ψ̄, so bounds on ψ in each cell carry over to β exactly.
"""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.audit import Audit
from bunchreg.core.keywords import Data, Shared
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.ready_made import if_recognised
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.bounds.audit import (
    CHECKS,
    REGULAR_CHECKS,
    FinishedBounds,
    FinishedRegular,
)
from bunchreg.estimators.correction.bounds.estimator import (
    EXTRAS,
    BoundsEstimator,
    bounds_cells,
    takes_bounds,
)
from bunchreg.estimators.correction.bounds.regular import SHAPES, RegularBounds
from bunchreg.estimators.correction.bounds.report import (
    bounds_report,
    case_in_doubt,
    has_clear_jump,
    regular_report,
    surviving_bound,
)
from bunchreg.estimators.correction.bounds.result import BoundsResult
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.grouping import (
    CellsOption,
    cell_columns,
    without_fully_bunched_cells,
)
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.result.bounds import Doubt


@estimator(can_group=True)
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
        The columns that the formula names. It is never modified.
    assume : {"bounded_density", "concave", "convex", "regular", "log_concave"}
        The shape of the latent treatment's density beyond the bunching point. The first three are
        the paper's, hold in each cell, and suit a treatment with few bunched rows. "regular" is
        for any share of bunched rows, and "log_concave" is a stronger form of it. Those two have
        analytic errors, and take no `cells` or `bandwidth`.
    cells : int, str or list of str, optional
        As for `correct`. By default up to ten, as many as leave each enough nearby rows.
    bandwidth : float, optional
        For the density at the bunching point and its slope, in the treatment's units.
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
    is_regular = options.word("assume", assume, literals.DensityShape) in SHAPES
    plan = Plan.checked(shared).settled("bounds()", analytic=is_regular, reps=500)
    bandwidth = None if bandwidth is None else options.real("bandwidth", bandwidth, 0)
    if is_regular and (cells is not None or bandwidth is not None):
        raise OptionError(
            f"assume={assume!r} reads the distribution of the treatment in all the rows at once, "
            "so cells= and bandwidth= have no use. Leave them out."
        )
    needs = Needs("bunch", groups=cell_columns(cells), sparse=True, absorbs=is_regular)
    design = build_design(formula, data, shared, needs)
    name = design.point.variable
    if not takes_bounds(design):
        raise OptionError(
            f"Bounds are for the coefficient of {name} alone, at one point. Remove its powers, its "
            "interactions and any second bunch()." + if_recognised(design)
        )
    if is_regular:
        return _regular(RegularBounds(design, assume), plan)
    return _by_density(design, assume, cells, bandwidth, plan)


def _regular(model: RegularBounds, plan: Plan) -> BoundsResult:
    design, everything = model.jump.design, model.infer(plan)
    has_sign, psi = has_clear_jump(model.jump, everything), model.psi(model.means)
    estimates, ends = _finite_ends(everything, True, design)
    if not model.is_closed:
        estimates, ends = everything.take([]), (None, None)
    elif model.is_crossed:
        estimates = estimates.take([1, 0], estimates.names)
    low, high = np.sort(design.point.value(psi))
    columns = {"bunched_share": model.means[0], "expectation_low": low, "expectation_high": high}
    table = pd.DataFrame(columns, pd.Index(["all"], name="cell"))
    report = regular_report(model, everything, low, high)
    report = replace(report, audit=Audit.of(REGULAR_CHECKS, FinishedRegular(model, everything)))
    rows = {name: np.where(design.dose == 0, columns[name], np.nan) for name in list(columns)[1:]}
    per_row = design.per_row(rows) if design.stand_ins is None else None
    # Ends that cross by chance may each be on either side, as they may when δ has no clear sign.
    doubt = _doubt(design, everything, not has_sign, case=False, crossed=model.is_crossed)
    surviving = surviving_bound(design, everything, has_sign)
    ends_of = {design.point.variable: ends}
    return BoundsResult(estimates, report, ends_of, table, per_row, surviving, _doubt=doubt)


def _doubt(
    design: Design, everything: Estimates, sign: bool, case: bool, crossed: bool = False
) -> Doubt:
    is_upper = bool(design.point.sign * everything.values[2] < 0)
    return Doubt(sign, case, everything.take([3]), is_upper, crossed)


def _by_density(
    design: Design, assume: str, cells: CellsOption, bandwidth: float | None, plan: Plan
) -> BoundsResult:
    """The paper's bounds, from the density at the point in each cell."""
    name, whole = design.point.variable, design
    design, groups = without_fully_bunched_cells(design, bounds_cells(design, cells, bandwidth))
    model = BoundsEstimator(design, groups, assume, bandwidth)
    labels = [groups.labels[cell] for cell in model.live]
    everything = plan.infer(
        [*EXTRAS, *(f"cell {label}" for label in labels)],
        model(design.weights),
        sample_of(design),
        model,
        percentile=False,
    )
    mass = model.table.mass(design.weights)
    shape = model.shape(mass)
    psi = model.psi_bounds(*shape)
    margins = everything.take(range(len(EXTRAS), len(everything.names)))
    low, high = np.sort(design.point.value(psi), axis=0)
    table = pd.DataFrame(
        {
            "bunched_share": shape[0],
            "density": shape[1],
            "slope": shape[2],
            "bandwidth": [pair[0] for pair in model.bandwidths],
            "slope_bandwidth": [pair[1] for pair in model.bandwidths],
            "expectation_low": low,
            "expectation_high": high,
            "margin": margins.values,
            "margin_error": margins.errors,
        },
        pd.Index(labels, name="cell"),
    )
    estimates, ends = _finite_ends(everything, model.is_closed, design)
    report = bounds_report(design, groups, assume, everything, table)
    finished = FinishedBounds(model, everything, table, whole)
    report = replace(report, audit=Audit.of(CHECKS, finished))
    if model.edge:
        text = (
            f"{name} is rounded to multiples of {2 * model.edge:g}, so the bunched rows "
            "include values up to half of that away"
        )
        report = replace(report, settings=(*report.settings, ("Rounding", text)))
    rows = table[["expectation_low", "expectation_high"]].reindex(groups.column).to_numpy(copy=True)
    rows[design.unbunched] = np.nan
    columns = {"cell": groups.column, "expectation_low": rows[:, 0], "expectation_high": rows[:, 1]}
    per_row = design.per_row(columns) if design.stand_ins is None else None
    has_sign = has_clear_jump(model.jump, everything)
    doubt = _doubt(design, everything, not has_sign, case_in_doubt(assume, table))
    surviving = surviving_bound(design, everything, has_sign)
    return BoundsResult(estimates, report, {name: ends}, table, per_row, surviving, _doubt=doubt)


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
