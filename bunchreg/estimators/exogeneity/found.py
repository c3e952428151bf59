"""What a variant of the test finds, and the verdict that follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.encode import Column
from bunchreg.design.point import Point
from bunchreg.estimators.shared.rounding import Rounding, rounding_beside
from bunchreg.inference.estimates import Estimates
from bunchreg.report.summary import Facts
from bunchreg.report.table import p_phrase


@dataclass(frozen=True)
class JumpFit:
    """The fit from which a variant of the test measures its jumps."""

    residuals: Floats  # of the formula, or with `bandwidths` of the regression at the point
    net: Mapping[str, Floats]  # for each treatment, the outcome less the other terms' part
    bandwidths: Floats | None = None  # of each jump, if the fit is local
    degree: int = 1  # of a local fit


@dataclass(frozen=True)
class Found:
    """What a variant finds. The first `count` estimates are discontinuities."""

    design: Design
    estimates: Estimates
    count: int
    residuals: Floats
    fit: JumpFit
    line: tuple[Floats, Floats]
    suffix: str = ""
    shape: str = "follows the formula all the way to"
    settings: Facts = ()
    stats: Mapping[str, float] = field(default_factory=dict)
    points: tuple[Point, ...] = ()  # if each has a discontinuity of its own

    @property
    def jumps(self) -> Estimates:
        """The discontinuities alone."""
        return self.estimates.take(range(self.count))

    @property
    def tested(self) -> tuple[Point, ...]:
        """The points at which they lie."""
        return self.points or self.design.points[:1]

    @cached_property
    def grids(self) -> dict[str, tuple[Point, Rounding]]:
        """The rounded treatments, which both the summary and the check of curvature need."""
        return _roundings(self.design, self.tested)


def partners_in(design: Design, column: Column, name: str) -> frozenset[str]:
    """The variables with which a treatment interacts in a column."""
    if name not in column.variables:
        return frozenset()
    return column.variables - {name, *design.recipes}  # ready-made columns list their sources too


def is_edge(design: Design, point: Point) -> bool:
    """With rows on both sides of a point, no one gap is to blame."""
    return bool((point.dose(design.variables[point.variable]) >= 0).all())


def _roundings(design: Design, points: Sequence[Point]) -> dict[str, tuple[Point, Rounding]]:
    """For each rounded treatment, the point from which its grid is coarsest, and that grid."""
    found: dict[str, tuple[Point, Rounding]] = {}
    for point in points:
        name = point.variable
        if not is_edge(design, point) or (name in found and found[name][1].declared):
            continue
        doses = point.dose(design.variables[name])
        rounding = rounding_beside(point, doses[doses > 0], design.weights[doses > 0])
        if rounding is not None and (name not in found or rounding.step > found[name][1].step):
            found[name] = point, rounding
    return found


def verdict(found: Found, is_doubtful: bool) -> list[Finding]:
    """The note that says whether exogeneity is rejected. Curvature may leave that in doubt."""
    design, jumps = found.design, found.jumps
    if "joint_p_value" in found.stats:
        p, rejected = found.stats["joint_p_value"], np.array(jumps.names)[jumps.pvalues < 0.05]
        message = (
            f"Jointly, exogeneity is {'' if p < 0.05 else 'not '}rejected at the 5% level "
            f"({p_phrase(p)}). Alone, it is rejected for {listing(rejected) or 'none of them'}."
        )
        if is_doubtful and len(rejected):
            message += " A curved effect may be why, unless a message below finds that unlikely."
        return [Finding.note("test-verdict", message)]
    if jumps.cov is None:
        return []
    rejected = jumps.pvalues < 0.05
    if not rejected.any():
        message = (
            "An exogenous treatment would give no such jump. Exogeneity is not rejected at the "
            "5% level, but that is no proof of it: see how wide the interval is."
        )
        return [Finding.note("test-verdict", message)]
    some = f" at {rejected.sum()} of {len(rejected)} bandwidths" if len(rejected) > 1 else ""
    signs = np.unique(np.sign(design.point.sign * jumps.values[rejected]))
    sign = "positive" if signs[0] < 0 else "negative"
    if is_doubtful:
        message = f"Exogeneity is rejected at the 5% level{some}, but a curved effect may be why."
        return [Finding.note("test-verdict", message)]
    message = (
        "An exogenous treatment would give no such jump. Exogeneity is rejected at the 5% "
        f"level{some}."
    )
    # The correction's model needs a corner, and its confounder adds a term linear in the treatment.
    has_slope = found.fit.bandwidths is not None or design.point.variable in design.column_names
    if len(signs) > 1:
        message += " The jump's sign depends on the bandwidth, so look at the plot."
    elif design.point.has_mass and has_slope:
        message += (
            f" In the correction's model, the confounder's effect δ is then {sign}, and an "
            f"uncorrected slope is too {'high' if sign == 'positive' else 'low'}."
        )
    return [Finding.note("test-verdict", message)]
