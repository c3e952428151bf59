"""`ame`: its options, its checks of the data, and its report."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.audit import Audit
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Numbers, Shared
from bunchreg.core.phrases import listing
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.ready_made import if_recognised
from bunchreg.errors import DataError, OptionError
from bunchreg.estimators.ame import pooled
from bunchreg.estimators.ame.audit import CHECKS, FinishedAME
from bunchreg.estimators.ame.deconvolution import METHODS, Deconvolution
from bunchreg.estimators.ame.group import FIELDS, PUBLISHED, SELECTION
from bunchreg.estimators.ame.recording import Recording, as_recorded
from bunchreg.estimators.ame.result import AMEResult, FittedCells
from bunchreg.estimators.ame.tuning import Bandwidths, read_bandwidths, slope_bandwidths
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.grouping import CellsOption, Smoothing, cell_columns, checked_smooth
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.numerics.one_sided import SHAPES
from bunchreg.numerics.weighted import quantiles, tabulate
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.summary import Report

_LEAST_OUTCOMES = 20


@estimator()
def ame(
    formula: str,
    data: Data,
    *,
    deconvolution: literals.Deconvolution = "one_sided",
    noise: literals.Noise | None = None,
    bandwidth: Numbers | Bandwidths | None = None,
    cells: CellsOption = None,
    smooth: Smoothing = None,
    cell_weights: literals.CellWeights = "boundary",
    **shared: Unpack[Shared],
) -> AMEResult:
    """The average marginal effect of a treatment just beyond its bunching point.

    The regression slope less the selection slope θ·(f/F)/g(0), where g is the density of the
    selection term among the bunched rows: equation (5) of Caetano, Caetano, Goff and Nielsen.

    Parameters
    ----------
    formula : str
        `outcome ~ x | bunch(x, at=0) + controls`, with a continuous outcome.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    deconvolution : {"one_sided", "kernel", "published", "normal"}
        How g(0) is found. "published" is the paper's estimator, which finds at most half of
        it; "kernel" doubles that; "normal" is Remark 5.2.
    noise : {"normal", "empirical"}, optional
        The law of the outcome's noise. By default empirical for "one_sided", and otherwise
        normal (Remark 5.1).
    bandwidth : float, list or dict, optional
        A number sets the bandwidths of the slope, the level and the density. A list gives one
        estimate for each slope bandwidth, and the other two take its smallest. A dict sets any
        of "slope", "level", "density" and "noise", in the treatment's units, and
        "deconvolution", in the outcome's or as "rule" or "mise". The rest are automatic.
    cells : int, str or list of str, optional
        Estimate within cells. By default the values of a few discrete controls, or else two to
        ten cells built from the controls.
    smooth : bool, float, list or dict, optional
        Weight by a kernel in the controls instead, as for `correct`.
    cell_weights : {"boundary", "bunched"}
        Average cells by their share just off the bunching point, or at it as in section S.1.1.
    {common}

    Examples
    --------
    >>> import bunchreg as br
    >>> data = br.datasets.simulate("ame", n=50_000)
    >>> fit = br.ame("y ~ x | bunch(x)", data, vcov="none")
    >>> print(round(fit.components["selection_slope"]), data.attrs["truth"]["selection_slope"])
    1 1.0
    """
    plan = Plan.checked(shared).settled("ame()", analytic=False, reps=500)
    method = METHODS[options.word("deconvolution", deconvolution, literals.Deconvolution)]
    options.word("cell_weights", cell_weights, literals.CellWeights)
    is_empirical = options.word("noise", noise or "normal", literals.Noise) == "empirical"
    if is_empirical and method.needs_normal_noise:
        raise OptionError("deconvolution='normal' assumes normal noise. Leave noise= out.")
    chosen = read_bandwidths(bandwidth)
    design = build_design(formula, data, shared, Needs("bunch", groups=cell_columns(cells)))
    design, recording = _checked(design)
    groups = pooled.partition(design, cells, checked_smooth(smooth))
    exact = pooled.build(design, recording, groups, chosen, method, noise)
    table = exact.table(design.weights, on_sample=True)
    coarse, draws = exact, None
    if plan.resamples:
        if plan.vcov != "jackknife":
            coarse = pooled.coarsened(design, groups, exact, noise)
        needed = np.flatnonzero(np.arange(table.size) % table.shape[1] != PUBLISHED)
        draws = plan.draw(coarse.flat, coarse.sample, needed)
        scale = (len(draws.values) - 1) ** -0.5 if plan.vcov == "jackknife" else 1.0
        draws = replace(draws, values=exact.with_shape_error(draws.values, plan.seed, scale))
    fitted = FittedCells(design, groups.cells, exact, coarse, plan, cell_weights, table, draws)

    name, widths = design.point.variable, slope_bandwidths(chosen)
    names = [f"{name} (h={width:g})" for width in widths] if len(widths) > 1 else [name]
    estimates = fitted.averaged(
        names, lambda t: t[..., len(FIELDS) :] - t[..., [SELECTION]], signed=True
    )
    return AMEResult(estimates, _report(fitted, estimates, recording, method), fitted)


def _checked(design: Design) -> tuple[Design, Recording]:
    point, outcome = design.point, design.formula.outcome.name
    if design.names(design.treated) != [point.variable] or len(design.points) > 1:
        raise OptionError(
            f"ame() assumes no form for the effect, so write {point.variable} alone after the ~, "
            "with one bunch(). For effects by group, use cells=." + if_recognised(design)
        )
    values, mass = tabulate(design.y, design.weights)
    heap = mass.max() / mass.sum()
    if len(values) < _LEAST_OUTCOMES or heap > 0.5:
        kind = "binary" if len(values) == 2 else "too coarse"
        raise DataError(
            f"Deconvolution needs a continuous outcome, and {outcome} is {kind}: it has "
            f"{len(values):,} distinct values, with {heap:.0%} of rows at one. Use br.correct "
            "or br.bounds."
        )
    design, recording = as_recorded(design)
    free = design.unbunched
    doses, counts = tabulate(design.dose[free], design.weights[free])
    is_far = doses[0] > max(0.25 * quantiles(doses, counts, 0.5), 1.5 * (recording.step or 0))
    if len(doses) < pooled.LEAST_DOSES or is_far:
        raise DataError(
            f"There are too few distinct treatment values near {point}: {point.variable} goes on "
            f"to {listing(f'{v:g}' for v in point.value(doses))}. A slope and a density at the "
            f"bunching point need at least {pooled.LEAST_DOSES} that start close to it. Use "
            "br.correct instead."
        )
    return design, recording


def _range(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(values), max(values))))


def _report(
    fitted: FittedCells, estimates: Estimates, recording: Recording, method: Deconvolution
) -> Report:
    design, cells, parts = fitted.design, fitted.cells, fitted.exact.parts
    tunings, first = [part.group.tuning for part in parts], parts[0].group
    widths = {"slope": [h for tuning in tunings for h in tuning.slopes]}
    for key in ("level", "density", "noise", "deconvolution"):
        widths[key] = [getattr(tuning, key) for tuning in tunings]
    name, outcome = design.point.variable, design.formula.outcome.name
    noise = "empirical noise (as in the nearest rows)" if first.empirical else "normal noise"
    how = (
        f"what is left of {outcome} in the bunched rows once {noise} is taken out; it is "
        f"estimated by {method.description}"
    )
    fits = [part.group.calibration.fit for part in parts if part.group.calibration is not None]
    if shares := [fit.shares for fit in fits if fit is not None]:
        mean = np.mean(shares, axis=0)
        how += ". Several shapes are averaged, with these weights: " + ", ".join(
            f"{mean[p]:.0%} {SHAPES[p].name}" for p in np.argsort(-mean)[:3] if mean[p] >= 0.05
        )
        how += ". The standard errors allow for the doubt between them"
    density = "by Pinkse and Schurter's estimator"
    if first.tuning.step is not None and not method.is_published:
        density = f"by a log-linear fit to the counts at multiples of {first.tuning.step:g}"
    settings = [
        ("Selection term", how),
        (
            "Density",
            f"that of {name} just {design.point.side} {design.point.at:g} is found {density}",
        ),
        (
            "Bandwidths",
            "the width of the window for each part: "
            + ", ".join(f"{key} {_range(values)}" for key, values in widths.items()),
        ),
    ]
    if bent := sum(tuning.slope_degree == 2 for tuning in tunings):
        some = f" in {bent} of {len(tunings)} cells" if bent < len(tunings) else ""
        settings.append(
            ("Slope", f"local quadratic{some}, as the treatment values are too coarse for a line")
        )
    if len(cells) > 1 or design.control_variables:
        where = pooled.CELL_WEIGHTS[fitted.cell_weights].where
        text = f"{cells.description}; averaged by their share {where} the bunching point"
        settings.append(("Cells", text))

    findings = []
    thin = ~np.isin(np.arange(len(cells)), [part.cell for part in parts])
    if thin.any():
        free = design.unbunched
        lost = np.average(thin[cells.codes[free]], weights=design.weights[free])
        message = (
            f"Too thin to estimate, and left out of the average: {cells.named(thin)}, with "
            f"{lost:.0%} of the unbunched rows. Use fewer cells."
        )
        findings.append(Finding("thin-cells", message))
    if design.control_variables and len(cells) == 1:
        message = (
            "With one cell the controls are not used. Ask for more cells, or remove the controls."
        )
        findings.append(Finding("controls-unused", message))
    reasons = dict.fromkeys(range(len(cells)))
    for part in parts:
        moments = part.group.moments(design.weights[part.rows] * part.factor)
        reasons[part.cell] = part.group.why_shapeless(moments)
    for problem in dict.fromkeys(filter(None, reasons.values())):
        found = np.array([value == problem for value in reasons.values()])
        where = f" in {cells.named(found)}" if len(cells) > 1 else ""
        cause = problem.cause.format(point=design.point, where=where)
        consequence = problem.consequence if method.fits_shapes else ""
        findings.append(Finding(problem.code, cause + consequence))
    if method.overstates:
        message = (
            "In simulations this method overstates the selection slope two- to four-fold. "
            "Compare deconvolution='one_sided'."
        )
        findings.append(Finding.note("overstated-selection", message))
    mean_widths = {f"bandwidth_{key}": float(np.mean(own)) for key, own in widths.items()}
    return Report.of(
        design,
        f"Average marginal effect of {design.point.variable} just {design.point.side} "
        f"{design.point.at:g}",
        f"AME{method.suffix}",
        f"{outcome} is the effect of {name}, plus a selection term (the part due to who chooses "
        f"how much {name}), plus noise. The selection term is smooth and keeps one sign in the "
        f"bunched rows, and the noise is the same there as just {design.point.side} "
        f"{design.point.at:g}.",
        settings=settings,
        stats={"n_cells": len(cells), **mean_widths},
        findings=findings,
        audit=Audit.of(CHECKS, FinishedAME(design, recording, [part.group for part in parts])),
        tables=[fitted.comparison(method)],
        headline=Headline.of(
            f"Just {design.point.side} {design.point}, the effect on {outcome} for each unit of "
            f"{name} is",
            estimates,
            after=like_the_rest(len(estimates.names)),
        ),
    )
