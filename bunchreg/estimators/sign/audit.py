"""The automatic checks of the sign test, all of which concern its instruments."""

from collections.abc import Mapping

import numpy as np

from bunchreg.core.audit import Audit, check_of, run_checks
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.estimators.shared.audit import weak_instruments
from bunchreg.estimators.shared.instruments import WEAK, first_stage_strength
from bunchreg.estimators.sign.published import PublishedStatistic
from bunchreg.estimators.sign.subgroups import Subgroups
from bunchreg.numerics.weighted import spread

# What the controls' index needs of the instruments: their share of the first-stage index's
# variance, and their F statistic.
_LEAST_SHARE, _LEAST_F = 0.4, 100


@check_of("the published τ", "weak-for-published")
def _weak_for_published(groups: Subgroups) -> list[Finding]:
    """Only the instruments identify the controls' index, and τ follows that index's error."""
    whole = groups.whole
    if not isinstance(whole, PublishedStatistic) or not whole.stages.has_index:
        return []
    stages, design = whole.stages, whole.design
    weights, count = np.bincount(stages.entry, design.weights), len(stages.controls)
    found = []
    strengths = first_stage_strength(design, whole.endogenous)
    for (name, f), delta in zip(strengths.items(), stages.indices.first, strict=True):
        pushed, held = stages.matrix[:, count:] @ delta[count:], stages.matrix[:, :count]
        root = np.sqrt(weights)
        slopes = np.linalg.lstsq(held * root[:, None], pushed * root, rcond=None)[0]
        pushed = pushed - held @ slopes
        share = (spread(pushed, weights) / spread(stages.matrix @ delta, weights)) ** 2
        if share < _LEAST_SHARE or f < _LEAST_F:
            message = (
                f"The instruments are too weak for the published τ with several controls: they "
                f"give {share:.0%} of the variance of the index of {name}, with F = {f:.0f}. "
                "It then rejects true nulls far too often. Use statistic='instrument'."
            )
            found.append(Finding("weak-for-published", message))
    return found


@check_of("the subgroups' first stages", "weak-instrument", "opposite-first-stages")
def _subgroups(groups: Subgroups) -> list[Finding]:
    """Subgroups whose own first stage is weak, or runs against that of all the rows."""
    names, weak, against = groups.whole.endogenous, [], []
    for title, (_, part) in groups.parts.items():
        design = part.design
        places = design.with_role("instrument")
        slopes = [found.coefficients().loc[design.names(places)] for found in (groups.whole, part)]
        for name, f in first_stage_strength(design, names).items():
            pushes = [design.matrix[:, places] @ slope[name].to_numpy() for slope in slopes]
            if f < WEAK:
                weak.append(f"{name} | {title} (F = {f:.1f})")
            elif np.cov(np.array(pushes), aweights=design.weights)[0, 1] < 0:
                against.append(f"{name} | {title}")
    found = []
    if weak:
        text = (
            f"The first stage is weak for {listing(weak)}, so even the sign there is "
            "unreliable. Use larger subgroups."
        )
        found.append(Finding("weak-instrument", text))
    if against:
        text = (
            f"The instruments push the other way for {listing(against)}. Each subgroup has its "
            "own first stage, but the estimate for all rows mixes the two: read the subgroups."
        )
        found.append(Finding("opposite-first-stages", text))
    return found


CHECKS = (_weak_for_published, _subgroups)


def audit(groups: Subgroups, strengths: Mapping[str, float]) -> Audit:
    """Every check of this test, given the strength of its first stages on all the rows."""
    return Audit(lambda: [*run_checks([weak_instruments], strengths), *run_checks(CHECKS, groups)])
