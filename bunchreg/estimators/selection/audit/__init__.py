"""The automatic checks of a selection model, its derived quantities and a decomposition."""

from collections.abc import Mapping
from dataclasses import replace

from bunchreg.core.audit import NO_CHECKS, Audit, run_checks
from bunchreg.core.findings import Finding
from bunchreg.estimators.selection.answer import Estimand
from bunchreg.estimators.selection.audit.groups import overlap
from bunchreg.estimators.selection.audit.support import outside_range, outside_support, thin_tail
from bunchreg.estimators.selection.audit.ties import ties
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.estimators.shared.audit import weak_instruments


def audit_fit(stages: Stages, strengths: Mapping[str, float]) -> Audit:
    """The checks of the model itself."""
    return Audit(lambda: [*run_checks([weak_instruments], strengths), *run_checks([ties], stages)])


def audit_second_stage(second: SecondStage) -> Audit:
    """The check of a quantile regression's own coefficients."""
    return Audit.of([thin_tail], second)


def audit_estimand(estimand: Estimand | None) -> Audit:
    """The checks of a quantity that is computed from both stages."""
    if estimand is None:
        return NO_CHECKS
    checks = [outside_range, outside_support]
    return Audit(lambda: [*run_checks(checks, estimand), *run_checks([thin_tail], estimand.second)])


def audit_groups(groups: Mapping[str, SecondStage]) -> Audit:
    """The checks of a decomposition's two groups, by their labels and with the base first."""

    def findings() -> list[Finding]:
        found = run_checks([overlap], groups)
        for label, second in groups.items():
            own = [*run_checks([ties], second.stages), *run_checks([thin_tail], second)]
            found += [replace(one, message=f"With {label}: {one.message}") for one in own]
        return found

    return Audit(findings)
