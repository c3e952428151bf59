"""Whether the visible doses reject the shape that the regular bounds assume."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.estimators.correction.bounds.regular import RegularBounds
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.weighted import tabulate

_CLEAR = 2.6  # standard errors
_HUGE, _TOWERS = 0.2, 3.0  # a heap's share of the unbunched rows, and its multiple of the next
_PILE = 0.03  # of the unbunched rows, at the last value
_VALLEY = 0.8  # the density between two peaks, as a share of the lower of them
_SLIGHT = 0.05  # of the highest peak; a smaller dip is a bump in the tail
_RESOLUTION, _CENTRES, _REACH = 8, 40, 0.95


def against_shape(bounds: RegularBounds) -> str:
    """A sentence on what the data show against the shape, or nothing."""
    design, free = bounds.design, bounds.design.unbunched
    doses, mass = tabulate(design.dose[free], design.weights[free])
    shares = mass / mass.sum()
    return (
        _huge_heap(design, doses, shares)
        or _two_peaks(design, doses[:-1], shares[:-1] / shares[:-1].sum(), bounds.step)
        or _crossed_ends(bounds)
    )


def pile_at_end(design: Design) -> tuple[float, float] | None:
    """The last value and its share of the unbunched rows, if they pile up there."""
    dose = design.dose[design.unbunched]
    doses, mass = tabulate(dose, design.weights[design.unbunched])
    excess = (dose == doses[-1]) - 1.25 * (dose == doses[-2])
    if mass[-1] < _PILE * mass.sum() or not _is_clearly_positive(design, excess):
        return None
    return float(design.point.value(doses[-1])), float(mass[-1] / mass.sum())


def _is_clearly_positive(design: Design, values: Floats) -> bool:
    """Of the mean of these values of the unbunched rows."""
    mean = np.average(values, weights=design.weights[design.unbunched])
    scores = np.append(np.zeros(design.n_at), values - mean)
    variance = variance_of_sum(scores, sample_of(design))
    total = mean * design.weights[design.unbunched].sum()
    return bool(total > _CLEAR * np.sqrt(max(variance, 0)))


def _huge_heap(design: Design, doses: Floats, shares: Floats) -> str:
    """Heaps at round numbers come several at a time, and a count may well be mostly ones."""
    second, first = np.argsort(shares, kind="stable")[-2:]
    if first == 0 or shares[first] < max(_HUGE, _TOWERS * shares[second]):
        return ""
    dose = design.dose[design.unbunched]
    if not _is_clearly_positive(design, (dose == doses[first]) - 2.0 * (dose == doses[second])):
        return ""
    return (
        f"{shares[first]:.0%} of the unbunched rows have {design.point.variable} = "
        f"{float(design.point.value(doses[first])):g}, and these bounds assume a smooth density."
    )


def _two_peaks(design: Design, doses: Floats, shares: Floats, step: float) -> str:
    """The kernel widens with the largest heap, so that no one value makes a peak."""
    reach = doses[np.searchsorted(np.cumsum(shares), _REACH - 1e-9)]
    width = reach * max(1 / _RESOLUTION, 1.5 * shares.max())

    def kernel(values: Floats, centre: float) -> Floats:
        # Near the point, part of the kernel lies where no dose can be seen.
        seen = 1 - max(1 - (centre - step / 2) / width, 0) ** 2 / 2
        return np.maximum(1 - np.abs(values - centre) / width, 0) / seen

    centres = np.linspace(step / 2, reach, _CENTRES)
    heights = np.array([shares @ kernel(doses, centre) for centre in centres])
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    low = int(np.argmax(_VALLEY * rims - heights))
    if _VALLEY * rims[low] - heights[low] < _SLIGHT * heights.max():
        return ""
    peaks = centres[[np.argmax(heights[:low]), low + np.argmax(heights[low:])]]
    dose = design.dose[design.unbunched]
    dips = (_VALLEY * kernel(dose, peak) - kernel(dose, centres[low]) for peak in peaks)
    if not all(_is_clearly_positive(design, dip) for dip in dips):
        return ""
    first, second = np.sort(design.point.value(peaks))
    return (
        f"The density of {design.point.variable} has two peaks, near {first:.3g} and "
        f"{second:.3g}, and these bounds assume that it has one."
    )


def _crossed_ends(bounds: RegularBounds) -> str:
    if not bounds.is_crossed:
        return ""
    far, near = bounds.rates(bounds.means)
    variance = bounds.covariance(lambda means: np.diff(bounds.rates(means)))[0, 0]
    if far - near < _CLEAR * np.sqrt(max(variance, 0)):
        return ""
    point = bounds.design.point
    return (
        f"More rows are at {point} than any density of the assumed shape could hold, given how "
        f"the density of {point.variable} rises beside that point."
    )
