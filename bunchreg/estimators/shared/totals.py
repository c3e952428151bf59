"""The total effect of moving a variable, as every regression asks for it and reports it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.keywords import Among, Numbers
from bunchreg.design.counterfactual import Move, columns_at
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations, require_known
from bunchreg.errors import OptionError
from bunchreg.estimators.shared.marginal import chosen_rows, require_within, rows_phrase
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.linear import blocks
from bunchreg.report.headline import Headline, like_the_rest
from bunchreg.report.result import Curve
from bunchreg.report.summary import Facts, Report


@dataclass(frozen=True)
class Totals:
    """Some moves of one variable, the rows to average them over, and the words for them."""

    variable: str
    rows: Ints
    moves: Sequence[Move]
    names: Sequence[str]  # the same whatever the formula, so that they line up in a table
    title: str
    subject: str  # of the sentence on the first move
    averaged_over: str
    grid: Sequence[float] = ()

    @classmethod
    def on_the_treated(cls, design: Design, name: str, at: float, given: Among | None) -> "Totals":
        """From the point `at` to each other row's own value."""
        rows, values = chosen_rows(design, given), design.variables[name]
        rows = rows[values[rows] != at]
        if not len(rows):
            raise OptionError(f"Every row with {given} has {name} = {at:g}. Choose other values.")
        mean = np.average(values[rows], weights=design.weights[rows])
        return cls(
            name,
            rows,
            [({name: at}, {})],
            [f"Total effect of {name}"],
            f"Total effect of {name} on the treated",
            f"On average over the rows where {name} is not {at:g}, moving it from {at:g} to their "
            "own value",
            f"{rows_phrase(design.count(rows), given)} where {name} is not {at:g}; their mean "
            f"{name} is {mean:.4g}",
        )

    @classmethod
    def between(
        cls, design: Design, name: str, x0: float, x1: Numbers, given: Among | None
    ) -> "Totals":
        """From one value to each of some others, in every row."""
        start, ends = options.real("x0", x0), list(dict.fromkeys(options.reals("x1", x1).tolist()))
        require_within(design, name, np.array([start]), "x0")
        require_within(design, name, np.array(ends), "x1")
        rows = chosen_rows(design, given)
        return cls(
            name,
            rows,
            [({name: start}, {name: end}) for end in ends],
            [f"{name} from {start:g} to {end:g}" for end in ends],
            f"Average effect of moving {name} from {start:g}",
            f"On average, moving {name} from {start:g} to {ends[0]:g}",
            rows_phrase(design.count(rows), given),
            ends,
        )

    def require_known(self, design: Design) -> None:
        """Refuse moves that the data do not identify in every one of the rows."""
        is_unknown = Relations.of(design).unknown_moves(self.rows, self.moves)
        require_known(design, self.variable, self.rows, is_unknown)

    def contrasts(self, design: Design, names: Sequence[str]) -> Floats:
        """For each move, the weights on the named coefficients of a linear model."""
        places = [p for p, c in enumerate(design.columns) if self.variable in c.variables]
        totals = np.zeros((len(self.moves), len(places)))
        for block in blocks(len(self.rows), len(places)):
            rows = self.rows[block]
            for total, move in zip(totals, self.moves, strict=True):
                before, after = (columns_at(design, rows, end, places) for end in move)
                total += design.weights[rows] @ (after - before)
        found = dict(zip(design.names(places), totals.T, strict=True))
        zeros = np.zeros(len(self.moves))
        return np.transpose([found.get(n, zeros) for n in names]) / design.weights[self.rows].sum()

    def curve(
        self,
        estimates: Estimates,
        outcome: str,
        verb: str,
        derived: Callable[[str, Facts, Headline], Report],
    ) -> Curve:
        """The result. `derived` makes its report from a title, settings and a headline."""
        before, after = f"{self.subject} {verb.format(outcome)}", like_the_rest(len(self.names))
        settings = [("Averaged over", self.averaged_over)]
        report = derived(self.title, settings, Headline.of(before, estimates, after=after))
        return Curve(
            estimates, report, tuple(self.grid), self.variable, _ylabel=f"Change in {outcome}"
        )
