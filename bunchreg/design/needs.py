"""What an estimator asks of the design step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bunchreg.core.keywords import Columns


@dataclass(frozen=True)
class Needs:
    """What an estimator asks of the design step, beyond the formula.

    `groups` are options that name columns of labels, and `side_terms` are options written as
    formula terms. Their missing values drop rows like any other. The terms of the option named by
    `also_controls` join the controls if the formula lacks their variables, and may be `crossed`
    with them.
    """

    marker: str | None = None
    groups: Mapping[str, Columns | None] = field(default_factory=dict)
    side_terms: Mapping[str, str | Sequence[str] | None] = field(default_factory=dict)
    also_controls: str | None = None
    crossed: bool = False
    mass: bool = True  # at the point
    varying_dose: bool = True  # off the point
    several_treatments: bool = False
    absorbs: bool = False  # fixed effects, which otherwise become dummies
    sparse: bool = False  # whether it can work on dummies that are not written out
    drops_corners: bool = False  # levels of the effects that lie wholly at a corner
    random: bool | None = False  # whether one set is random in a first step; None if it is short
    singles_out: bool = True  # the marked variables, so that it matters which terms follow them
