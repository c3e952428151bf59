"""What heaps and a top code in the selection variable do to the estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.design.ready_made import with_functions_of
from bunchreg.errors import BunchregError
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import average
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.linear import gram, solve_normal
from bunchreg.numerics.weighted import tabulate

_HEAP, _NOTICEABLE = 0.10, 0.02  # shares of the selected rows at one value
_TOO_COARSE = 1 / 3  # with mid-ranks, 37% at a top code left a bias of half a standard error
_MATERIAL = 0.25  # standard errors


@dataclass(frozen=True)
class Heap:
    """The heap to speak of. It is `serious` if the rule for ties, whichever it is, is in doubt."""

    text: str
    is_serious: bool
    effects: tuple[float, float] = (np.nan, np.nan)  # with inclusive ties, and with mid-ranks


def heap_of(stages: Stages) -> Heap | None:
    """That of the selection variable, if it has one worth a word."""
    design, point, midrank = stages.design, stages.design.point, stages.control.has_midranks
    doses, mass = tabulate(design.dose[stages.used], design.weights[stages.used])
    shares, place = mass / mass.sum(), int(np.argmax(mass))
    ends_in_heap = shares[-1] > max(_NOTICEABLE, 2 * shares[-2:][0])
    is_top_coded = doses[-1] == design.dose.max() and ends_in_heap
    place = -1 if is_top_coded and 2 * shares[-1] > shares[place] else place
    if shares[place] < _NOTICEABLE or not stages.degree:
        return None
    where = ", its last value, like a top code" if place == -1 else ""
    text = (
        f"{point.variable} heaps: {shares[place]:.0%} of the selected rows are at "
        f"{point.value(doses[place]):g}{where}, but the method needs it to be continuous."
    )
    if midrank:
        return Heap(text, bool(shares.max() > _TOO_COARSE)) if shares.max() > _HEAP else None
    name = design.formula.interest.variables[0]
    control = stages.control.with_midranks()
    middle = Stages(design, control, stages.used, stages.degree, stages.interactions)
    (own, error), (other, _) = (_average_effect(which, name) for which in (stages, middle))
    if shares.max() <= _HEAP and not abs(other - own) > _MATERIAL * error:
        return None
    return Heap(text, True, (own, other))


def midranks_note(heap: Heap) -> Finding:
    """For a heap that mid-ranks deal with."""
    text = f"{heap.text} Mid-ranks give each of those rows the middle of the ranks that they share."
    return Finding.note("midranks-used", text)


@check_of("heaps in the selection variable", "heaped-selection", "midranks-used")
def ties(stages: Stages) -> list[Finding]:
    """A warning for inclusive ties where they matter, with the estimate under mid-ranks."""
    if (heap := heap_of(stages)) is None:
        return []
    if not heap.is_serious:
        return [midranks_note(heap)]
    if stages.control.has_midranks:
        remedy = "Mid-ranks can bias the effects with a heap so large. Compare trim= short of it."
        return [Finding("heaped-selection", f"{heap.text} {remedy}")]
    name, (own, other) = stages.design.formula.interest.variables[0], heap.effects
    is_level = stages.design.is_categorical(name)
    what = "effect of the last level of" if is_level else "average derivative in"
    found = f", under which the {what} {name} is {other:.4g} in place of {own:.4g}"
    found = found if np.isfinite(other) else ""
    return [Finding("heaped-selection", f"{heap.text} Use ties='midrank'{found}.")]


def _average_effect(stages: Stages, name: str) -> tuple[float, float]:
    """The mean effect of a variable, and its error were V known; NaN if it has none."""
    design, used = with_functions_of(stages.design, [name]), stages.used
    v = stages.oriented(stages.control.values(stages.control.coefficients, used))
    unit, share = np.eye(len(stages.names)), design.weights[used] / design.weights[used].sum()

    def mean(scenario: Scenario, of_slope: bool = False) -> Floats:
        return average(scenario, unit, v, share, False, of_slope)

    try:
        if design.is_categorical(name):
            levels = pd.Categorical(design.variables[name]).categories[[0, -1]]
            first, last = (mean(Scenario(stages, design, used, {name: x})) for x in levels)
            contrast = last - first
        else:
            contrast = mean(Scenario(stages, design, used, {}, name), of_slope=True)
    except BunchregError:
        return np.nan, np.nan
    matrix, solution = stages.regressors(v)[stages.seen], stages.mean(v, design.weights)[0]
    loading = solve_normal(gram(matrix, design.weights[stages.reporting]), contrast)[0]
    influence = np.zeros(design.n)
    influence[stages.reporting] = (stages.y - matrix @ solution) * (matrix @ loading)
    variance = variance_of_sum(influence, sample_of(design))
    return float(contrast @ solution), float(np.sqrt(variance))
