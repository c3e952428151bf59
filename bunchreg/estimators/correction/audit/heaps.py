"""Doses that many more rows share than a fitted distribution allows."""

import numpy as np

from bunchreg.core.arrays import Mask
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.estimators.correction.first_steps.skewed import SkewedStep
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.laws import Mixture
from bunchreg.numerics.weighted import tabulate

_TOO_MANY = 0.2  # of the rows off the point, in heaps beyond what the fit puts there
_LARGEST_FEW = 3
_CLEAR = 3.5  # standard errors


@check_of("heaps in the treatment", "heaped-treatment")
def heaps(setup: Setup) -> list[Finding]:
    """A warning if a few doses hold so many rows that they, and not the tail, decide the skew."""
    design, step = setup.design, setup.step
    if not isinstance(step, SkewedStep):
        return []
    seen = (design.dose > 0) & (design.dose != step.top)
    doses, mass = tabulate(design.dose[seen], design.weights[seen])
    shares = mass / mass.sum()
    places = np.argsort(-shares, kind="stable")[:_LARGEST_FEW]
    if shares[places].sum() < _TOO_MANY or len(doses) < 2:
        return []
    # Each dose stands for everything up to halfway to its neighbours.
    edges = np.convolve(np.r_[0, doses, 2 * doses[-1] - doses[-2]], [0.5, 0.5], "valid")
    fitted = Mixture.of(step.laws(design.weights), design.weights, design.count()).cdf
    expected = (fitted(edges[places + 1]) - fitted(edges[places])) / np.ptp(fitted(edges[[0, -1]]))
    errors = [_error(design, seen, design.dose == doses[place]) for place in places]
    excess = shares[places] - expected
    is_heap = excess > _CLEAR * np.array(errors)
    if excess[is_heap].sum() < _TOO_MANY:
        return []
    where = listing(f"{value:g}" for value in design.point.value(np.sort(doses[places[is_heap]])))
    message = (
        f"{design.point.variable} heaps at {where}, so the skewed first step cannot be trusted. "
        f"{shares[places[is_heap]].sum():.0%} of the unbunched rows lie there, where it "
        f"expects {expected[is_heap].sum():.0%}, and it reads such heaps as skewness. Report "
        "expectation='ranks' instead, which allows for heaps."
    )
    return [Finding("heaped-treatment", message)]


def _error(design: Design, seen: Mask, at_dose: Mask) -> float:
    """The standard error of a dose's share of the rows `seen`. A cluster may share one dose."""
    total = design.weights @ seen
    scores = seen * (at_dose - design.weights @ at_dose / total) / total
    return float(np.sqrt(max(variance_of_sum(scores, sample_of(design)), 0)))
