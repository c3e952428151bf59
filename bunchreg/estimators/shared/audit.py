"""The automatic check that every estimator with instruments shares."""

from collections.abc import Iterator, Mapping

from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.estimators.shared.instruments import WEAK


@check_of("the instruments' strength", "weak-instrument")
def weak_instruments(strengths: Mapping[str, float]) -> Iterator[Finding]:
    """A warning for each regressor whose first-stage F statistic is small."""
    for name, value in strengths.items():
        if value < WEAK:
            yield Finding(
                "weak-instrument",
                f"The first stage for {name} is weak (F = {value:.1f}, below {WEAK:g}), so the "
                "estimate and even its sign are unreliable. Look for a stronger instrument.",
            )
