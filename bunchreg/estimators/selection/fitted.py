"""Both stages on the sample and on every draw, and the errors of anything computed from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.new_rows import lacking
from bunchreg.errors import OptionError
from bunchreg.estimators.selection.outcome import FirstStage, Stages
from bunchreg.estimators.selection.scores import with_second_stages
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan

Functional = Callable[[Floats, FirstStage, Floats], Floats]  # of row weights and both stages


def how_drawn(plan: Plan) -> str:
    """What each draw repeats, for the summary."""
    if plan.scheme != "score":
        return "of the whole estimator"
    return "by influence functions (bootstrap='exponential' would refit)"


def both_stages(
    second: SecondStage, width: int, weights: Floats, carried: Floats
) -> tuple[FirstStage, Floats]:
    """`carried` is a packed first stage of this `width`, and then any second stage made already."""
    first, moved = second.stages.unpack(carried[:width]), carried[width:]
    if not len(moved):
        return first, second.fit(first, weights)
    # A score draw is approximate already, and single precision makes its averages far quicker.
    return first, moved.reshape(-1, len(second.stages.names)).astype(np.float32)


def _evaluate(
    second: SecondStage, functional: Functional, width: int, weights: Floats, carried: Floats
) -> Floats:
    return functional(weights, *both_stages(second, width, weights, carried))


@dataclass(frozen=True, eq=False)
class FittedStages:
    """Both stages, and the first stage of the sample and of every draw."""

    stages: Stages
    plan: Plan
    packed: Floats
    drawn: Floats | None

    def value(self, second: SecondStage, functional: Functional) -> Floats:
        """A functional on the sample itself."""
        weights, width = self.stages.design.weights, len(self.packed)
        return second.on_sample(partial(_evaluate, second, functional, width, weights, self.packed))

    def infer(
        self,
        names: Sequence[str],
        values: Floats,
        second: SecondStage,
        functional: Functional,
        percentile: bool = True,
    ) -> Estimates:
        """Later stages on the stored draws, whose first stages are not fitted again."""
        found = Estimates(tuple(names), values, percentile=percentile)
        if self.drawn is None:
            return found
        sample = sample_of(self.stages.design)
        carried, statistic = self.drawn, partial(_evaluate, second, functional, len(self.packed))
        if self.plan.scheme == "score":
            carried = with_second_stages(second, self.plan, self.packed, carried)
        draws = self.plan.draw(statistic, sample, required=slice(0), carried=carried)
        return self.plan.from_draws(found, draws, sample, how_drawn(self.plan))

    def estimates(
        self, names: Sequence[str], second: SecondStage, functional: Functional
    ) -> Estimates:
        """A functional on the sample, with its errors."""
        return self.infer(names, self.value(second, functional), second, functional)

    @property
    def population(self) -> str:
        """The rows that averages run over, in words."""
        stages, design = self.stages, self.stages.design
        text, used = f"the {len(stages.used):,} selected rows", stages.used
        if len(used) == np.count_nonzero(~lacking(design, {})[design.unbunched]):
            return text
        furthest = design.point.value(design.dose[used].max())
        return f"{text} that trim leaves ({design.point.variable} as far as {furthest:g})"

    @property
    def regressors(self) -> list[str]:
        """The variables of the outcome equation."""
        design = self.stages.design
        return [*design.formula.marked[: len(design.treated)], *design.control_variables]

    def variable(self, name: str | None) -> str:
        """One of them; by default the first of interest."""
        if name is not None and name not in self.regressors:
            raise OptionError(
                f"{name!r} is not a variable of the outcome equation."
                f"{nearest(name, self.regressors)} They are {listing(self.regressors)}."
            )
        return name or self.stages.design.formula.interest.variables[0]
