"""The automatic checks of an average marginal effect."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.estimators.ame.group import Group
from bunchreg.estimators.ame.recording import Recording
from bunchreg.numerics.density import lattice_counts
from bunchreg.numerics.weighted import quantiles, tabulate

_CLEAR = 4.0  # standard errors
_NEIGHBOURS = 7  # the doses that say how many rows the first should have
_NOISE_DRIFT = 0.25  # of the selection term's variance; an error of about a tenth in its slope
_OUTCOME_HEAP = 0.1  # the share at one value past which the outcome is far from continuous
_MISFIT = 60  # the GMM statistic on 18 moments; chance alone stays well below it
_NEAR = 0.75  # the quantile of the doses past which few rows are left to learn from


@dataclass(frozen=True)
class FinishedAME:
    """The rows, how their doses were recorded, and the estimator of each cell."""

    design: Design
    recording: Recording
    groups: Sequence[Group]


@check_of("heaps in the outcome", "heaped-outcome")
def _heaped_outcome(fit: FinishedAME) -> Iterator[Finding]:
    values, mass = tabulate(fit.design.y, fit.design.weights)
    heap, outcome = mass.max() / mass.sum(), fit.design.formula.outcome.name
    if heap > _OUTCOME_HEAP:
        message = (
            f"{heap:.0%} of rows have {outcome} = {values[mass.argmax()]:g}, but this method "
            "assumes a continuous outcome. Report br.correct, which does not."
        )
        yield Finding("heaped-outcome", message)


@check_of("heaps in the treatment", "heaped-treatment", "odd-first-dose")
def _heaped_treatment(fit: FinishedAME) -> list[Finding]:
    """Nearby doses that hold more rows, or the first one fewer, than a smooth density."""
    design, recording, tunings = fit.design, fit.recording, [group.tuning for group in fit.groups]
    # A heap draws rows from either side of it, so one just beyond a window distorts it too.
    reach = 2 * max(max(*own.slopes, own.level, own.density) for own in tunings)
    free, point, step = design.unbunched, design.point, recording.step
    # Survey weights can make a heap of a few rows, so the rows must show it too.
    readings = [
        tabulate(design.dose[free], w) for w in (design.weights[free], np.ones(design.n)[free])
    ]
    readings = readings[: 1 if design.weighting.are_counts else 2]
    heaps = set.intersection(*(set(_heaps(*reading, recording, reach)) for reading in readings))
    if heaps:
        where = listing(f"{value:g}" for value in point.value(np.sort(list(heaps))))
        message = (
            f"{point.variable} heaps at {where}, which distorts its density at the bunching point "
            "and can bias the effect by half or more. Compare br.correct, which needs no density."
        )
        return [Finding("heaped-treatment", message)]
    if step is None:
        return []
    ratios = [_first_against_trend(doses - recording.gap, mass, step) for doses, mass in readings]
    if all(ratio != 1 for ratio in ratios):
        message = (
            f"The smallest treatment value has {ratios[0]:.2f} times the rows that the next ones "
            "suggest, as when small treatment values are rounded up or go unreported. That "
            "distorts the density at the bunching point. Compare br.correct, which needs no "
            "density."
        )
        return [Finding("odd-first-dose", message)]
    return []


def _heaps(doses: Floats, mass: Floats, recording: Recording, reach: float) -> Floats:
    if recording.step is None:
        # Among continuous doses, any value that many rows share is a heap.
        usual = np.median(mass)
        return doses[(mass > max(10 * usual, 0.003 * mass.sum())) & (doses < reach)]
    step = recording.step
    counts = lattice_counts(doses - recording.gap, mass, step, max(reach, 12 * step))
    beside = np.maximum(counts[:-2], counts[2:])
    places = np.flatnonzero(counts[1:-1] > 1.25 * beside + _CLEAR * np.sqrt(2 * beside + 1))
    return recording.gap + step * (places + 2)


def _first_against_trend(doses: Floats, mass: Floats, step: float) -> float:
    """The first dose's count over what a log-quadratic through the next ones gives; 1 if near."""
    counts = lattice_counts(doses, mass, step, (_NEIGHBOURS + 1.5) * step)
    if len(counts) <= 5 or counts.min() < 5:
        return 1.0
    places = np.arange(1, len(counts))
    curve, cov = np.polyfit(places, np.log(counts[1:]), 2, w=np.sqrt(counts[1:]), cov="unscaled")
    gap = np.log(counts[0]) - curve[-1]
    is_clear = abs(gap) > 0.1 + 3 * np.sqrt(cov[-1, -1] + 1 / counts[0])
    return float(np.exp(gap)) if is_clear else 1.0


@check_of("the selection term's fit", "selection-misfit")
def _selection_fit(fit: FinishedAME) -> Iterator[Finding]:
    sieves = [group.calibration.fit for group in fit.groups if group.calibration is not None]
    if any(own is not None and own.misfit > _MISFIT for own in sieves):
        message = (
            "No selection term that keeps one sign fits the bunched rows' outcomes well. The "
            "noise may differ between the bunched rows and the others, or the selection term may "
            "take both signs; see diagnose()."
        )
        yield Finding("selection-misfit", message)


@check_of("the outcome's noise", "uneven-noise")
def _steady_noise(fit: FinishedAME) -> Iterator[Finding]:
    if (drift := max(group.noise_drift() for group in fit.groups)) > _NOISE_DRIFT:
        message = (
            "The outcome's noise changes with the treatment. If it goes on changing beyond the "
            f"bunching point, the variance of the selection term is off by about {drift:.0%}, and "
            "the effect with it. Compare br.correct, which does not need the noise to be steady."
        )
        yield Finding("uneven-noise", message)


CHECKS = (_heaped_outcome, _heaped_treatment, _selection_fit, _steady_noise)


@check_of("the treatment values asked for", "extrapolation")
def far_doses(asked: tuple[Design, Floats]) -> list[Finding]:
    """The selection term is known only at the point, so past most doses it is a guess."""
    design, doses = asked
    free = design.unbunched
    near = quantiles(design.dose[free], design.weights[free], _NEAR)
    far = listing(f"{value:g}" for value in design.point.value(doses[doses > near]))
    text = (
        f"{design.point.variable} = {far} is far from the bunching point: 3 in 4 of the other "
        f"rows stop by {design.point.value(near):.3g}. The selection term is extrapolated from "
        "the bunching point, and the intervals do not allow for the error in that. Compare "
        "degree=1 with degree=2."
    )
    return [Finding("extrapolation", text)] if far else []
