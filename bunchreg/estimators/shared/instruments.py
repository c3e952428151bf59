"""Whether there are enough instruments, and whether they are strong."""

from collections.abc import Mapping, Sequence

import numpy as np

from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.ready_made import if_recognised
from bunchreg.errors import FormulaError
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.linear import least_squares, solve_normal

WEAK = 10.0  # Staiger and Stock's rule of thumb for the first-stage F


def require_instruments(design: Design, endogenous: Sequence[str]) -> None:
    found = design.names(design.with_role("instrument"))
    if len(found) >= len(endogenous):
        return
    have = f"only {len(found)} ({listing(found)})" if found else "no instrument"
    has_dropped = any(finding.code == "collinear-dropped" for finding in design.warnings)
    if design.formula.instruments.terms and has_dropped:
        have += " once collinear columns are dropped"
    raise FormulaError(
        f"Each endogenous regressor ({listing(endogenous)}) needs an excluded instrument, and the "
        f"formula has {have}. List instruments after a second |: y ~ x | endog(x) + controls | z."
        + if_recognised(design)
    )


def first_stage_strength(design: Design, names: Sequence[str]) -> dict[str, float]:
    """The robust first-stage F statistic of each of these regressors.

    With several, each F is Sanderson and Windmeijer's (2016), given the others.
    """
    places = dict(zip(design.names(design.treated), design.treated, strict=True))
    endogenous = np.asarray(design.working()[:, [places[name] for name in names]])
    split, weights = len(design.exogenous), design.weights
    index = design.orthonormal(design.exogenous + design.with_role("instrument"))
    basis = np.asarray(index.matrix)
    excluded = basis[:, split:]
    coefficients = least_squares(basis, endogenous, weights)[0]
    residuals, moved = endogenous - basis @ coefficients, coefficients[split:]
    statistics = {}
    for place, name in enumerate(names):
        others = np.delete(np.arange(len(names)), place)
        mix = np.eye(len(names))[place]
        if len(others):
            mix[others] = -np.linalg.lstsq(moved[:, others], moved[:, place], rcond=None)[0]
        errors = residuals @ mix / weights.sum()
        variance = outer_sum(
            lambda at, errors=errors: excluded[at] * errors[at, None],  # type: ignore[misc]
            excluded.shape[1],
            sample_of(design),
            basis.shape[1] + design.n_absorbed,
        )
        wald = moved @ mix @ solve_normal(variance, moved @ mix)[0] if variance.any() else np.inf
        statistics[name] = wald / (excluded.shape[1] - len(others))
    return statistics


def strength_setting(found: Mapping[str, float]) -> tuple[str, str]:
    """The first stages' strength, as a line of the summary."""
    text = ", ".join(f"{name}: {value:.4g}" for name, value in found.items())
    return "First-stage F", f"{text} (instruments are called weak below {WEAK:g})"
