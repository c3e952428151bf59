"""From the options of a selection model to its stages, and to how its errors are made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.encode import check_size
from bunchreg.design.new_rows import lacking
from bunchreg.design.thin import thinnest
from bunchreg.errors import EstimationError, FormulaError, OptionError
from bunchreg.estimators.selection import scores
from bunchreg.estimators.selection.control import ControlFunction
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.inference.plan import Plan
from bunchreg.numerics.linear import unidentified


@dataclass(frozen=True)
class Settings:
    """The options of `selection`, once they have been checked."""

    degree: int
    interactions: bool
    trim: float | None
    midrank: bool
    thresholds: int | None

    @classmethod
    def checked(
        cls, degree: int, interactions: bool, trim: float | None, ties: str, thresholds: int | None
    ) -> "Settings":
        """From the user's values."""
        return cls(
            options.whole("degree", degree, 0, 5),
            options.flag("interactions", interactions),
            None if trim is None else options.real("trim", trim),
            options.word("ties", ties, literals.RankTies) == "midrank",
            None if thresholds is None else options.whole("thresholds", thresholds, 5),
        )

    @property
    def terms_in_v(self) -> tuple[str, str]:
        """A line for the summary."""
        if not self.degree:
            return "Correction", "none, as degree=0"
        crossed = ", and V times each regressor" if self.interactions else ""
        return (
            "Correction",
            f"the outcome equation adds a polynomial of degree {self.degree} in V{crossed}",
        )

    def control(self, design: Design) -> ControlFunction:
        """The first stage."""
        return ControlFunction(design, self.thresholds, self.midrank)

    def stages(
        self, design: Design, control: Callable[[], ControlFunction] | None = None
    ) -> Stages:
        """Both stages, or an error if they are not identified. `control` may reuse a first one."""
        _check_design(design)
        width = len(design.regressors)
        check_size(len(design.columns) + width * self.interactions, design.n, width, "interactions")
        reach = np.inf if self.trim is None else design.point.dose(np.array(self.trim))
        used = np.flatnonzero((design.dose > 0) & (design.dose <= reach) & ~lacking(design, {}))
        if not len(used):
            raise OptionError(
                f"trim={self.trim:g} leaves no selected row. It is a value of "
                f"{design.point.variable}, not a share."
            )
        first = control() if control else self.control(design)
        stages = Stages(design, first, used, self.degree, self.interactions)
        null = stages.mean(stages.oriented(first.values(first.coefficients, used)), design.weights)[
            1
        ]
        if null is not None:
            places = np.flatnonzero(unidentified(stages.back, null))
            lost, kept = [stages.names[place] for place in places], stages.basis.kept
            columns = [design.columns[kept[p % len(kept)]] for p in places if p < 2 * len(kept)]
            names = sorted({name for column in columns for name in column.variables})
            cause = thinnest(design, names, stages.reporting)
            raise EstimationError(
                f"{listing(lost)} cannot be told apart among the selected rows.{cause} Merge rare "
                "levels, lower degree=, or pass interactions=False."
            )
        return stages


def _check_design(design: Design) -> None:
    if not design.has_intercept:
        raise OptionError(
            "The selection model needs an intercept. Remove the - 1 or 0 + from the formula."
        )
    if not design.treated:
        return
    name = design.point.variable
    own = {v for p in design.exogenous for v in design.columns[p].variables}
    excluded = {v for p in design.with_role("instrument") for v in design.columns[p].variables}
    partners = {v for p in design.treated for v in design.columns[p].variables}
    if not excluded - own - partners:
        raise FormulaError(
            f"The selection variable {name!r} can be a regressor only with an excluded instrument: "
            f"without one, nothing tells its effect from that of V. List a variable that moves "
            f"{name} and not the outcome after a second |."
        )
    if absent := [v for v in sorted(partners - own - excluded) if not design.follows_treatment(v)]:
        raise FormulaError(
            f"{listing(absent)} enters only together with {name}, so the first stage would lack "
            "it. Add it to the controls too."
        )


def planned(asked: Plan, design: Design, what: str) -> Plan:
    """Algorithm 4, or on many rows its score draws."""
    plan = asked.settled(what, analytic=False, reps=200, scheme="exponential", score=True)
    is_large = plan.vcov == "bootstrap" and asked.scheme is None and design.n >= scores.LARGE
    return replace(plan, scheme="score") if is_large else plan
