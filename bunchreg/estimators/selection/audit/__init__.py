"""The automatic checks of a selection model, its derived quantities and a decomposition."""

from collections.abc import Mapping
from dataclasses import replace

from bunchreg.core.audit import NO_CHECKS, Audit, check_of, run_checks
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.estimators.selection.answer import Estimand
from bunchreg.estimators.selection.audit.groups import (
    FinishedGap,
    heaps_in_groups,
    incomplete_rows,
    overlap,
    total_against_data,
)
from bunchreg.estimators.selection.audit.revealing import revealing_controls
from bunchreg.estimators.selection.audit.support import (
    heap_in_quantile_regression,
    outside_range,
    outside_support,
    thin_tail,
)
from bunchreg.estimators.selection.audit.ties import ties
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.estimators.shared.audit import weak_instruments


def audit_fit(stages: Stages, strengths: Mapping[str, float]) -> Audit:
    """The checks of the model itself."""
    return Audit(
        lambda: [
            *run_checks([revealing_controls], stages.design),
            *run_checks([weak_instruments], strengths),
            *run_checks([ties], stages),
        ]
    )


def audit_second_stage(second: SecondStage) -> Audit:
    """The check of a quantile regression's own coefficients."""
    return Audit.of([thin_tail, heap_in_quantile_regression], second)


def audit_estimand(estimand: Estimand | None) -> Audit:
    """The checks of a quantity that is computed from both stages."""
    if estimand is None:
        return NO_CHECKS
    checks = [outside_range, outside_support]
    return Audit(
        lambda: [*run_checks(checks, estimand), *audit_second_stage(estimand.second).findings]
    )


def audit_groups(gap: FinishedGap) -> Audit:
    """The checks of a decomposition."""

    def findings() -> list[Finding]:
        found = [*run_checks([revealing_controls], gap.design), *run_checks([overlap], gap.groups)]
        found += run_checks([total_against_data, incomplete_rows, heaps_in_groups], gap)
        for label, second in gap.groups.items():
            own = run_checks([thin_tail], second)
            found += [replace(one, message=f"With {label}: {one.message}") for one in own]
        return found

    return Audit(findings)


@check_of("the errors' correlation", "impossible-correlation")
def _correlation(rho: float) -> list[Finding]:
    message = (
        f"The estimates imply a correlation of {rho:.2f} between the two errors, and none can lie "
        "beyond ±1. So an instrument may move the outcome itself, the errors may not be normal, or "
        "the sample may be too small for the correction. Report least squares beside this fit, and "
        "say so."
    )
    return [Finding("impossible-correlation", message)] if abs(rho) > 1 else []


def audit_heckman(design: Design, rho: float) -> Audit:
    """The checks of Heckman's two steps."""
    return Audit(
        lambda: [*run_checks([revealing_controls], design), *run_checks([_correlation], rho)]
    )
