"""How the effect depends on how far beyond the point the bunched rows lie.

Scaling ψ by λ moves one regressor, E[X* | X, Z] = fixed + λ·moving. Once the other regressors are
partialled out of those two parts and of the outcome, each λ is a problem in a few numbers.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Numbers
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.bounds.estimator import default_bounds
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
    """The outcome and the two parts of the correction, net of the other regressors."""

    def __init__(self, matrix: Matrix, columns: Floats, contrast: Floats, weights: Floats) -> None:
        products, self.width = gram(matrix, weights), columns.shape[1] // 2
        slopes = solve_normal(products, cross(matrix, columns, weights))[0]
        self.columns, self.along = columns - matrix @ slopes, contrast @ slopes
        self.products = gram(self.columns, weights)
        self.loadings = matrix @ solve_normal(products, contrast)[0]

    def solve(self, factor: float) -> tuple[Floats, Floats]:
        """The combinations of `columns` that give the residual, and that adjust `loadings`."""
        identity = np.eye(self.width)
        mix = np.vstack([np.zeros(self.width), identity, factor * identity])
        right = np.column_stack([mix.T @ self.products[:, 0], mix.T @ self.along])
        delta, tilt = (mix @ solve_normal(mix.T @ self.products @ mix, right)[0]).T
        return np.eye(len(mix))[0] - delta, -tilt

    def effect(self, factor: float) -> float:
        """The effect when ψ is multiplied by `factor`."""
        return float(self.along @ self.solve(factor)[0])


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
        (self.columns,) = self.index.net(design.weights, np.column_stack([design.y, *parts]))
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

    def estimate(self, factors: Floats, weights: Floats) -> Floats:
        """The effects on other weights, with ψ held."""
        matrix, columns = self.index.within(weights, self.columns)
        found = _Partialled(matrix, columns, self.contrast, weights)
        return np.array([found.effect(factor) for factor in factors])

    def covariance(self, factors: Floats) -> Floats:
        """The sandwich of the effects, as refits with ψ taken as known would have it."""
        own, sample = self.sample, sample_of(self.design)
        residual, tilt = np.array([own.solve(factor) for factor in factors]).transpose(1, 2, 0)

        def scores(rows: slice) -> Floats:
            columns = own.columns[rows]
            return (columns @ residual) * (own.loadings[rows, None] + columns @ tilt)

        fitted = self.matrix.shape[1] + own.width + sample.absorbed
        return outer_sum(scores, len(factors), sample, fitted)

    def breakdown(self) -> float:
        """The factor nearest to 1 at which the effect is zero, or NaN."""
        from scipy.optimize import brentq

        grid = np.geomspace(1e-4, 1e6, 101)
        crossings = np.flatnonzero(np.diff(np.sign([self.sample.effect(f) for f in grid])))
        if not len(crossings):
            return np.nan
        place = crossings[np.argmin(np.abs(np.log(grid[crossings])))]
        return float(brentq(self.sample.effect, *grid[place : place + 2], xtol=1e-15))


def _sentence(depths: _Depths, factor: float) -> str:
    name, fitted = depths.design.point.variable, float(depths.psi(1.0))
    sign = "positive" if depths.sample.effect(1.0) > 0 else "negative"
    if np.isnan(factor):
        return (
            f"The estimated effect stays {sign} however far beyond the bunching point the bunched "
            f"rows' latent {name} lies, so there is no breakdown."
        )
    return (
        f"The estimated effect is {sign}, and would be zero if the bunched rows' latent {name} "
        f"averaged {float(depths.psi(factor)):.4g} (the breakdown) in place of the {fitted:.4g} "
        "that this fit uses."
    )


def _other_first_steps(base: Design, setup: Setup) -> Iterator[Mark]:
    """Each first step with its default options. One that cannot be fitted is left out.

    A step also says how ψ varies with the controls, so its own effect need not lie on the curve.
    """
    spec = Spec(setup.spec.first_step, setup.spec.outcome_model, second=setup.spec.second)
    for _, other in with_each_first_step(replace(base, side_terms={}), setup, spec):
        if isinstance(other, Setup):
            depths = _Depths(other, other.step.latent(other.design.weights))
            psi = float(depths.psi(1.0)) if other.spec.first_step.has_units else np.nan
            yield other.step.label, psi, depths.sample.effect(1.0)


def _marks(base: Design, setup: Setup, depths: _Depths) -> list[Mark]:
    marks = [(f"This fit ({setup.step.label})", float(depths.psi(1.0)), depths.sample.effect(1.0))]
    with np.errstate(all="ignore"):
        others = {mark[0]: mark for mark in _other_first_steps(base, setup)}
        marks += [mark for label, mark in others.items() if label != setup.step.label]
        marks.append(("Uncorrected", np.nan, float(depths.sample.along[0])))
        for place, end in enumerate(default_bounds(base)):
            prefix = "_" if place else ""  # the underscore keeps a second entry out of the legend
            marks.append((f"{prefix}Bounds (bounded density)", np.nan, end))
    return marks


def sensitivity(
    base: Design,
    setup: Setup,
    latent: Floats,
    known: Estimates,
    plan: Plan,
    report: Report,
    expectation: Numbers | None,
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
    breakdown = depths.breakdown()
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
    estimates: Estimates = plan.infer(
        [f"ψ = {psi:.{digits}g}" for psi in grid],
        np.array([depths.sample.effect(factor) for factor in factors]),
        sample_of(setup.design),
        partial(depths.estimate, factors),
        analytic=partial(depths.covariance, factors),
        remark="with each ψ taken as known",
        drawn="with each ψ taken as known",
    )
    own = int(np.argmin(np.abs(factors - 1)))  # the row nearest the fit itself
    report = replace(
        report,
        assumption=f"{point.latent_meaning} An unobserved confounder acts linearly on it and on "
        f"the outcome. Each row supposes another ψ, the mean latent {point.variable} of the "
        "bunched rows, by stretching every row's first step in proportion.",
        headline=Headline.of(
            f"If ψ were {grid[own]:.4g}, the {depths.label[0].lower()}{depths.label[1:]} on "
            f"{report.outcome} would be",
            estimates,
            own,
            after=like_the_rest(len(grid)),
        ),
        stats={**report.stats, "breakdown": float(depths.psi(breakdown))},
        findings=(Finding.note("breakdown-point", _sentence(depths, breakdown)), *report.warnings),
    )
    return Sensitivity(
        estimates,
        report,
        tuple(grid.tolist()),
        f"Mean latent {point.variable} of the bunched rows (ψ)",
        _ylabel=depths.label,
        _marks=partial(_marks, base, setup, depths),
        _controls=partial(depths_of_controls, base, setup, known),
    )
