"""The automatic check of the exogeneity test."""

from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.estimators.exogeneity.audit.curvature import curvature_findings
from bunchreg.estimators.exogeneity.found import Found, verdict

_DOUBTS = ("curvature-could-explain", "curvature-unclear")


@check_of("curvature in the effect", *_DOUBTS, "curvature-unlikely", "test-verdict")
def _curvature(found: Found) -> list[Finding]:
    """The verdict stays hedged only where curvature may explain a rejection."""
    findings = curvature_findings(found)
    is_doubtful = any(finding.code in _DOUBTS for finding in findings)
    return [*verdict(found, is_doubtful), *findings]


CHECKS = (_curvature,)
