"""How the effect depends on how far beyond the point the bunched rows lie.

Scaling ψ by λ moves one regressor, E[X* | X, Z] = fixed + λ·moving. Once the other regressors are
partialled out of those two parts and of the outcome, each λ is a problem in a few numbers. A jump J
in the treatment's own effect takes J times a dummy for the unbunched rows from the outcome.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Numbers
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.bounds.audit import bounds_to_show
from bunchreg.estimators.correction.diagnostics.effects import effect_contrast
from bunchreg.estimators.correction.diagnostics.placebo import depths_of_controls
from bunchreg.estimators.correction.setup import Setup, needs_psi, with_each_first_step
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.linear import cross, gram, orthonormalise, solve_normal
from bunchreg.numerics.sparse import Matrix
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.result.kinds import Mark, Sensitivity
from bunchreg.report.summary import Report

_SHALLOWEST, _DEEPEST, _POINTS = 0.3, 4.0, 21  # multiples of the fitted depth


class _Partialled:
    """The outcome, that dummy and the two parts of the correction, net of the other regressors."""

    def __init__(self, matrix: Matrix, columns: Floats, contrast: Floats, weights: Floats) -> None:
        products, self.width = gram(matrix, weights), columns.shape[1] // 2 - 1
        slopes = solve_normal(products, cross(matrix, columns, weights))[0]
        self.columns, self.along = columns - matrix @ slopes, contrast @ slopes
        self.products = gram(self.columns, weights)
        self.loadings = matrix @ solve_normal(products, contrast)[0]

    def solve(self, factor: float, jump: float) -> tuple[Floats, Floats]:
        """The combinations of `columns` that give the residual, and that adjust `loadings`."""
        identity = np.eye(self.width)
        mix = np.vstack([np.zeros((2, self.width)), identity, factor * identity])
        outcome = np.append([1, -jump], np.zeros(2 * self.width))
        right = np.column_stack([mix.T @ self.products @ outcome, mix.T @ self.along])
        delta, tilt = (mix @ solve_normal(mix.T @ self.products @ mix, right)[0]).T
        return outcome - delta, -tilt

    def effect(self, factor: float, jump: float = 0.0) -> float:
        """The effect when ψ is multiplied by `factor`."""
        return float(self.along @ self.solve(factor, jump)[0])


class _Depths:
    """The effect at any mean ψ, for one fit."""

    def __init__(self, setup: Setup, latent: Floats) -> None:
        design = self.design = setup.design
        at, self.index, self.matrix = design.bunched, setup.index, setup.index.matrix
        self.mean = float(np.average(latent[at], weights=design.weights[at]))
        # Rounded rows can average above the point, and then depth is measured from their edge.
        self.origin = setup.step.rounding_step / 2 * (self.mean >= 0)
        fixed, moving = latent.copy(), np.zeros(design.n)
        fixed[at], moving[at] = self.origin, latent[at] - self.origin
        modifiers = np.ones((1, 1))
        if setup.modifiers is not None:
            modifiers = orthonormalise(setup.modifiers, design.weights).apply(setup.modifiers)
        parts = [part[:, None] * modifiers / moving.std() for part in (fixed, moving)]
        columns = np.column_stack([design.y, design.dose > 0, *parts])
        (self.columns,) = self.index.net(design.weights, columns)
        basis = design.basis(design.exogenous + design.treated)
        self.label, contrast = effect_contrast(setup, design.names(basis.kept))
        self.contrast = contrast @ basis.back
        self.sample = _Partialled(self.matrix, self.columns, self.contrast, design.weights)

    def factor(self, psi: Floats) -> Floats:
        """The multiple of the fitted depth that gives a mean ψ, in the treatment's units."""
        return (self.design.point.dose(psi) - self.origin) / (self.mean - self.origin)

    def psi(self, factor: Floats | float) -> Floats:
        """The inverse of `factor`."""
        return self.design.point.value(np.asarray(self.origin + factor * (self.mean - self.origin)))

    def estimate(self, cases: Floats, weights: Floats) -> Floats:
        """The effects on other weights, with ψ held. Each case is a factor and a jump."""
        matrix, columns = self.index.within(weights, self.columns)
        found = _Partialled(matrix, columns, self.contrast, weights)
        return np.array([found.effect(*case) for case in cases])

    def covariance(self, cases: Floats) -> Floats:
        """The sandwich of the effects, as refits with ψ taken as known would have it."""
        own, sample = self.sample, sample_of(self.design)
        residual, tilt = np.array([own.solve(*case) for case in cases]).transpose(1, 2, 0)

        def scores(rows: slice) -> Floats:
            columns = own.columns[rows]
            return (columns @ residual) * (own.loadings[rows, None] + columns @ tilt)

        fitted = self.matrix.shape[1] + own.width + sample.absorbed
        return outer_sum(scores, len(cases), sample, fitted)

    def infer(self, names: Sequence[str], cases: Floats, plan: Plan) -> Estimates:
        """The effects in these cases, with their errors."""
        return plan.infer(
            names,
            np.array([self.sample.effect(*case) for case in cases]),
            sample_of(self.design),
            partial(self.estimate, cases),
            analytic=partial(self.covariance, cases),
            remark="with each ψ taken as known",
            drawn="with each ψ taken as known",
        )

    def breakdown(self, jump: float) -> float:
        """The factor nearest to 1 at which the effect is zero, or NaN."""

        def effects(factors: Floats) -> Floats:
            return np.array([self.sample.effect(factor, jump) for factor in factors])

        return _nearest_root(effects, np.geomspace(1e-4, 1e6, 101), 1e-15)

    def interval_breakdown(self, jump: float, plan: Plan) -> float:
        """The factor nearest to 1 at which the 95% interval holds zero, or NaN."""
        if plan.vcov == "none":
            return np.nan
        sign = np.sign(self.sample.effect(1.0, jump))

        def clearance(factors: Floats) -> Floats:
            cases = np.column_stack([factors, np.full(len(factors), jump)])
            return (sign * self.infer([""] * len(cases), cases, plan).interval(0.95)).min(axis=1)

        if clearance(np.ones(1))[0] <= 0:
            return 1.0
        return _nearest_root(clearance, np.geomspace(1e-4, 1e4, 17), 1e-7)


def _nearest_root(function: Callable[[Floats], Floats], grid: Floats, accuracy: float) -> float:
    """The root nearest to 1 in ratio, or NaN. The grid holds 1."""
    from scipy.optimize import brentq

    crossings = np.flatnonzero(np.diff(np.sign(function(grid))))
    sides = crossings[grid[crossings] < 0.99][-1:], crossings[grid[crossings] >= 0.99][:1]
    roots = [
        brentq(lambda at: function(np.array([at]))[0], *grid[place : place + 2], xtol=accuracy)
        for place in np.concatenate(sides)
    ]
    return float(min(roots, key=lambda root: abs(np.log(root)), default=np.nan))


def _sentence(depths: _Depths, jump: float, factor: float, of_interval: float) -> str:
    name, fitted = depths.design.point.variable, float(depths.psi(1.0))
    sign = "positive" if depths.sample.effect(1.0, jump) > 0 else "negative"
    subject = f"With a jump of {jump:g}, the" if jump else "The"
    text = (
        f"{subject} estimated effect is {sign}, and would be zero if the bunched rows' latent "
        f"{name} averaged {float(depths.psi(factor)):.4g} (the breakdown) in place of the "
        f"{fitted:.4g} that this fit uses."
    )
    if np.isnan(factor):
        text = (
            f"{subject} estimated effect stays {sign} however far beyond the bunching point the "
            f"bunched rows' latent {name} lies, so there is no breakdown."
        )
    if of_interval == 1:
        return f"{text} Its 95% interval holds zero already."
    if np.isfinite(of_interval):
        return f"{text} Its 95% interval first holds zero at {float(depths.psi(of_interval)):.4g}."
    return text


def _other_first_steps(base: Design, setup: Setup) -> Iterator[Mark]:
    """Each first step with its default options. One that cannot be fitted is left out.

    A step also says how ψ varies with the controls, so its own effect need not lie on the curve.
    """
    spec = Spec(setup.spec.first_step, setup.spec.outcome_model, second=setup.spec.second)
    for _, other in with_each_first_step(replace(base, side_terms={}), setup, spec):
        if isinstance(other, Setup) and not other.step.stands_for:
            depths = _Depths(other, other.step.latent(other.design.weights))
            psi = float(depths.psi(1.0)) if other.spec.first_step.has_units else np.nan
            yield other.step.label, psi, depths.sample.effect(1.0)


def _marks(base: Design, setup: Setup, depths: _Depths) -> list[Mark]:
    marks = [(f"This fit ({setup.step.label})", float(depths.psi(1.0)), depths.sample.effect(1.0))]
    with np.errstate(all="ignore"):
        others = {mark[0]: mark for mark in _other_first_steps(base, setup)}
        marks += [mark for label, mark in others.items() if label != setup.step.label]
        marks.append(("Uncorrected", np.nan, float(depths.sample.along[0])))
        label, ends = bounds_to_show(base)
        for place, end in enumerate(ends):
            prefix = "_" if place else ""  # the underscore keeps a second entry out of the legend
            marks.append((f"{prefix}{label}", np.nan, end))
    return marks


def sensitivity(
    base: Design,
    setup: Setup,
    latent: Floats,
    known: Estimates,
    plan: Plan,
    report: Report,
    expectation: Numbers | None,
    jump: Numbers | None,
) -> Sensitivity:
    """The curve for a fit whose first step gave `latent`, and whose estimates are `known`."""
    if not setup.spec.first_step.has_units:
        raise needs_psi(
            "sensitivity()", "Call it on a fit with another first step, or use placebo()"
        )
    if not setup.spec.outcome_model.is_plain:
        raise OptionError(
            "sensitivity() is for model='linear'. For another model, refit with expectation= set "
            "to multiples of augment()['expectation']."
        )
    depths, point = _Depths(setup, latent), setup.design.point
    jumps = [0.0] if jump is None else list(dict.fromkeys(options.reals("jump", jump).tolist()))
    roots = [depths.breakdown(size) for size in jumps]
    breakdown = roots[0]
    if expectation is None:
        low = np.nanmin([_SHALLOWEST, 0.85 * breakdown if breakdown > 0.1 else np.nan])
        high = np.nanmax([_DEEPEST, 1.15 * breakdown if breakdown < 8 else np.nan])
        half = _POINTS // 2
        multiples = np.append(np.geomspace(low, 1, half + 1), np.geomspace(1, high, half + 1)[1:])
        grid = depths.psi(multiples)
    else:
        grid = np.array(list(dict.fromkeys(options.reals("expectation", expectation))))
    factors = depths.factor(grid)
    if not (factors > 0).all():
        raise OptionError(
            f"expectation is the mean latent {point.variable} of the bunched rows, so each value "
            f"must lie {'below' if point.sign > 0 else 'above'} {point.at:g}."
        )
    digits = next(d for d in range(4, 18) if len({f"{psi:.{d}g}" for psi in grid}) == len(grid))
    if plan.vcov == "bootstrap":
        plan = replace(plan, vcov="analytic", reps=None, scheme=None)
    lines = [f"jump = {size:g}" for size in jumps if jump is not None]
    names = [f"ψ = {psi:.{digits}g}" for psi in grid]
    names = [f"{name}, {line}" for line in lines for name in names] or names
    cases = np.array([(factor, size) for size in jumps for factor in factors])
    estimates = depths.infer(names, cases, plan)
    found = [
        (size, root, depths.interval_breakdown(size, plan))
        for size, root in zip(jumps, roots, strict=True)
    ]
    notes = [Finding.note("breakdown-point", _sentence(depths, *row)) for row in found]
    breakdowns = tuple((size, float(depths.psi(a)), float(depths.psi(b))) for size, a, b in found)
    assumption = (
        f"{point.latent_meaning} An unobserved confounder acts linearly on it and on the outcome. "
        f"Each row supposes another ψ, the mean latent {point.variable} of the bunched rows, by "
        "stretching every row's first step in proportion."
    )
    if lines:
        assumption += (
            f" The jump is an effect of leaving {point} at all, and the estimate is the effect "
            "beyond that."
        )
    own = int(np.argmin(np.abs(factors - 1)))  # the row nearest the fit itself
    report = replace(
        report,
        assumption=assumption,
        headline=Headline.of(
            f"If ψ were {grid[own]:.4g}{f' and the jump {jumps[0]:g}' if lines else ''}, the "
            f"{depths.label[0].lower()}{depths.label[1:]} on "
            f"{report.outcome} would be",
            estimates,
            own,
            after=like_the_rest(len(names)),
        ),
        stats={**report.stats, "breakdown": float(depths.psi(breakdown))},
        findings=(*notes, *report.warnings),
    )
    return Sensitivity(
        estimates,
        report,
        tuple(grid.tolist()) * len(jumps),
        f"Mean latent {point.variable} of the bunched rows (ψ)",
        tuple(line for line in lines for _ in grid),
        _ylabel=depths.label,
        _breakdowns=breakdowns,
        _marks=partial(_marks, base, setup, depths) if 0 in jumps else (),
        _controls=partial(depths_of_controls, base, setup, known),
    )
