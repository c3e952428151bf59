"""The automatic checks of a correction: those of its first step, and then `CHECKS`."""

from bunchreg.core.audit import Audit, run_checks
from bunchreg.estimators.correction.audit import jumps, treatment
from bunchreg.estimators.correction.audit.first_step import check_step
from bunchreg.estimators.correction.audit.misfit import first_step_fit
from bunchreg.estimators.correction.audit.population import other_controls, other_population
from bunchreg.estimators.correction.audit.shifts import FinishedFit

CHECKS = (
    treatment.absorbed_jump,
    treatment.ignored_rounding,
    treatment.variation_of_psi,
    treatment.far_corner,
    treatment.gap_at_point,
    treatment.hidden_treatment,
    first_step_fit,
    jumps.at_the_point,
    jumps.at_further_points,
    other_controls,
    other_population,
)


def audit(fit: FinishedFit) -> Audit:
    """Every check of this fit."""
    return Audit(lambda: [*check_step(fit.model.setup), *run_checks(CHECKS, fit)])
