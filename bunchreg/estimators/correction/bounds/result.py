"""What `bounds` returns, with its test of concavity."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from bunchreg.core.calls import public_method
from bunchreg.data.stand_ins import needs_rows
from bunchreg.errors import OptionError
from bunchreg.inference.estimates import Estimates
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.headline import Headline
from bunchreg.report.result import Bounds
from bunchreg.report.table import Table, p_phrase


@dataclass(frozen=True, repr=False, eq=False)
class BoundsResult(Bounds):
    """Bounds on the treatment's coefficient, in `lower` and `upper`."""

    _cells: pd.DataFrame | None = None
    _rows: pd.DataFrame | None = None
    _surviving: Headline | None = None  # the main result if the shape is implausible

    @property
    def _headline(self) -> Headline | None:
        return self._surviving if self._is_disowned else self._report.headline

    @public_method
    def augment(self) -> pd.DataFrame:
        """Each row's `cell`, and for a bunched row the bounds on its ψ."""
        if self._rows is None:
            raise needs_rows("augment()")
        return self._rows.copy()

    def cell_table(self) -> Table:
        """Each cell's bunched share, boundary density and slope, and bounds on ψ."""
        return Table.from_frame(self._cells, "Cells")

    def concavity_test(self) -> Check:
        """Proposition 4.2 in each cell: a concave density needs f² − 2f′F ≥ 0."""
        if self._cells is None or "margin" not in self._cells:
            raise OptionError(
                "The test of concavity belongs to the paper's bounds. Call it on bounds with the "
                "default assume=."
            )
        self._estimates.require_errors("The concavity test")
        return concavity_check(self._cells, self._estimates)


def concavity_check(table: pd.DataFrame, estimates: Estimates) -> Check:
    reach = estimates.critical(0.975) * table["margin_error"]
    frame = table[["margin", "margin_error"]].assign(
        p_value=estimates.cumulative(table["margin"] / table["margin_error"])
    )
    p = float(min(frame["p_value"].min() * len(frame), 1))
    verdict = "is not rejected" if p >= 0.05 else "is rejected"
    allowance = ", allowing for the number of cells" if len(frame) > 1 else ""
    tidy = pd.DataFrame(
        {
            "term": [f"Cell {label}" for label in frame.index],
            "estimate": frame["margin"],
            "conf_low": frame["margin"] - reach,
            "conf_high": frame["margin"] + reach,
        }
    )
    return Check(
        "Test of concavity",
        f"Concavity of the hidden density {verdict} (one-sided {p_phrase(p)}{allowance}).",
        frame,
        partial(plots.coefficients, tidy=tidy, title="f² − 2f′F, which concavity keeps above zero"),
        p >= 0.05,
        p,
    )
