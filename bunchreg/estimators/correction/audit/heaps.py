"""Doses that many more rows share than a fitted distribution allows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Mask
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
_CROWD = 0.12  # the same, in any one stretch of doses
_LARGEST_FEW, _GRID = 3, 100
_CLEAR = 3.5  # standard errors


@check_of("heaps in the treatment", "heaped-treatment")
def heaps(setup: Setup) -> list[Finding]:
    """A warning if a few doses, or a narrow stretch, hold enough rows to decide the skew."""
    design, step = setup.design, setup.step
    if not isinstance(step, SkewedStep):
        return []
    seen = (design.dose > 0) & (design.dose != step.top)
    doses, mass = tabulate(design.dose[seen], design.weights[seen])
    shares = mass / mass.sum()
    if len(doses) < 2:
        return []
    fitted = Mixture.of(step.laws(design.weights), design.weights, design.count()).cdf
    # Each dose stands for everything up to halfway to its neighbours.
    edges = np.convolve(np.r_[0, doses, 2 * doses[-1] - doses[-2]], [0.5, 0.5], "valid")
    start, end = fitted(edges[[0, -1]])
    seen_doses = _Doses(
        design, seen, doses, shares, edges, lambda at: (fitted(at) - start) / (end - start)
    )
    if not (found := seen_doses.heaps() or seen_doses.crowd()):
        return []
    where, share, expected = found
    instead = "the interval that compare_first_steps() gives"
    if option := ranks_option(setup):
        instead = f"{option}, which allows for that, and {instead}"
    message = (
        f"{design.point.variable} {where}, so the skewed first step cannot be trusted. "
        f"{share:.0%} of the unbunched rows lie there, where it expects {expected:.0%}, and it "
        f"reads that as skewness. In its place, report {instead}."
    )
    return [Finding("heaped-treatment", message)]


def ranks_option(setup: Setup) -> str:
    """What must change in the user's call to fit the first step on ranks; nothing if it cannot."""
    spec = setup.spec
    needs_cells = spec.names_cells(setup.design) or spec.cells is not None
    if spec.outcome_model.needs_units or spec.function or spec.smooth or needs_cells:
        return ""
    if spec.second is not None or setup.short_levels:
        return ""
    return "expectation='ranks'" + (" without scale=" if setup.treatment.scale else "")


@dataclass(frozen=True)
class _Doses:
    """The distinct doses between the corners. A method gives a place, its share and the fit's."""

    design: Design
    seen: Mask
    doses: Floats
    shares: Floats
    edges: Floats
    fitted: Callable[[Floats], Floats]  # the distribution function among these rows

    def heaps(self) -> tuple[str, float, float] | None:
        design, places = self.design, np.argsort(-self.shares, kind="stable")[:_LARGEST_FEW]
        if self.shares[places].sum() < _TOO_MANY:
            return None
        expected = self.fitted(self.edges[places + 1]) - self.fitted(self.edges[places])
        errors = [_error(design, self.seen, design.dose == self.doses[place]) for place in places]
        excess = self.shares[places] - expected
        is_heap = excess > _CLEAR * np.array(errors)
        if excess[is_heap].sum() < _TOO_MANY:
            return None
        values = design.point.value(np.sort(self.doses[places[is_heap]]))
        where = listing(f"{value:g}" for value in values)
        return f"heaps at {where}", self.shares[places[is_heap]].sum(), expected[is_heap].sum()

    def crowd(self) -> tuple[str, float, float] | None:
        """The stretch with the largest excess. Half of a heap counts, so rounding does no harm."""
        design, below = self.design, np.cumsum(self.shares) - self.shares / 2
        places = np.unique(np.searchsorted(below, np.linspace(0, below[-1], _GRID)))
        observed = np.append(0, below[places])
        expected = np.append(0, self.fitted(self.doses[places]))
        gaps, doses = observed - expected, np.append(0, self.doses[places])
        last = int(np.argmax(gaps - np.minimum.accumulate(gaps)))
        first = int(np.argmin(gaps[: last + 1]))
        is_inside = self.seen & (design.dose >= doses[first]) & (design.dose <= doses[last])
        if gaps[last] - gaps[first] < max(_CROWD, _CLEAR * _error(design, self.seen, is_inside)):
            return None
        low, high = np.sort(design.point.value(doses[[first, last]]))
        share, of_fit = observed[last] - observed[first], expected[last] - expected[first]
        return f"crowds between {low:.4g} and {high:.4g}", share, of_fit


def _error(design: Design, seen: Mask, at_dose: Mask) -> float:
    """The standard error of a dose's share of the rows `seen`. A cluster may share one dose."""
    total = design.weights @ seen
    scores = seen * (at_dose - design.weights @ at_dose / total) / total
    return float(np.sqrt(max(variance_of_sum(scores, sample_of(design)), 0)))
