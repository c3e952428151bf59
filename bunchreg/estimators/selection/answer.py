"""A quantity that was computed from a selection model."""

from collections.abc import Sequence
from dataclasses import dataclass

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Level
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.population import Population
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.inference.estimates import Estimates
from bunchreg.report.headline import Headline


@dataclass(frozen=True)
class Estimand:
    """What was asked for: `name` at each of `xs`, and at these `ranks` or averaged over V."""

    fitted: FittedStages
    second: SecondStage
    name: str
    xs: Sequence[Level | None]
    scenarios: Sequence[Scenario]
    ranks: Floats | None
    population: Population


@dataclass(frozen=True)
class Answer:
    """Estimates, what the summary says of them, and where they lie on a plot."""

    estimates: Estimates
    settings: list[tuple[str, str]]
    warnings: list[Finding]
    headline: Headline
    grid: tuple[Level | None, ...] = ()
    axis: str = ""
    lines: tuple[str, ...] = ()
    estimand: Estimand | None = None  # for the checks, if it rests on the functional form
