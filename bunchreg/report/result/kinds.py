"""Results with a table or a plot of their own, which need no rows of data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.inference.estimates import Estimates
from bunchreg.report import plots
from bunchreg.report.column import TableColumn
from bunchreg.report.result import Curve, Result
from bunchreg.report.table import Table, decimals_for, number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A label, a mean ψ and the effect there. A level with no ψ of its own has NaN for it.
Mark: TypeAlias = tuple[str, float, float]
_LINE_COLOURS = (plots.BLUE, "#444444", "#8c510a", "#5e3c99")  # apart from those of the marks
_LEVELS = {"Uncorrected": (plots.PURPLE, "--"), "Ranks": (plots.COLOURS[2], "-.")}


def spanning_interval(estimates: Estimates, doubts: Sequence[str]) -> tuple[float, float]:
    """`Comparison.span`."""
    ends = np.column_stack([estimates.interval(0.95), estimates.values])
    trusted = ends[[place for place, doubt in enumerate(doubts) if not doubt]]
    ends = trusted if np.isfinite(trusted).any() else ends
    return float(np.nanmin(ends)), float(np.nanmax(ends))


def _with_legend(result: Result, table: Table) -> Table:
    """In a file of its own, a table needs its title and what its columns mean."""
    notes = [finding.message for finding in result.findings if finding.code == "how-to-read"]
    return replace(table, title=result._report.title, notes=[*notes, f"{result.nobs:,} rows."])


@dataclass(frozen=True, repr=False, eq=False)
class Description(Result):
    """Each variable's mean in the bunched rows and in the others. `params` holds its jump."""

    _means: Sequence[tuple[float, float]] = ()
    _KIND, _SAVED = "description", ("means",)

    def _saved_table(self) -> Table:
        return _with_legend(self, self.table)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for the outcome and for each control, with both means and the jump."""
        frame = super().tidy(level).rename(columns={"estimate": "jump"})
        frame[["mean_bunched", "mean_other"]] = np.array(self._means)
        return frame[["term", "mean_bunched", "mean_other", "jump", "std_error", "p_value"]]

    @property
    def table(self) -> Table:
        """The table, ready for `save` or `to_latex`."""
        frame, body = self.tidy().set_index("term"), []
        for name, (*values, error, p) in frame.iterrows():
            decimals = decimals_for(values, error)
            body.append([str(name), *(number(v, decimals) for v in (*values, error)), p_value(p)])
        header = ["", "Mean, bunched", "Mean, others", "Jump", "Std. error", "p"]
        return Table([header], [body], _numbers=frame)

    def _tables(self, level: float) -> Sequence[Table]:
        return [self.table]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """The effect under each first step. `params` holds those effects, by the step's word."""

    _psi: Sequence[float] = ()
    _distances: Sequence[float] = ()
    _doubts: Sequence[str] = ()  # for each row, the codes of the warnings that speak against it
    _KIND, _SAVED = "comparison", ("psi", "distances", "doubts")

    @property
    def span(self) -> tuple[float, float]:
        """The one interval that spans the 95% intervals of the rows without a warning.

        A row with no standard error counts by its estimate. If every row has a warning, all count.
        """
        return spanning_interval(self._estimates, self._doubts)

    def _as_column(self) -> TableColumn:
        """A marked row keeps its mark in any table."""
        column, doubts = super()._as_column(), self._doubts or [""] * len(self._psi)
        pairs = zip(column.terms.items(), doubts, strict=True)
        terms = {f"{term} (not trusted)" if doubt else term: row for (term, row), doubt in pairs}
        return replace(column, terms=terms, warned=column.warned or any(doubts))

    def _saved_table(self) -> Table:
        table, codes = _with_legend(self, self.table), ("range-of-estimates", "other-first-step")
        notes = [finding.message for finding in self.findings if finding.code in codes]
        return replace(table, notes=[*notes, *table.notes])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each first step, with its effect, its mean `psi` and its `distance`."""
        frame = super().tidy(level)[["term", "estimate", "std_error"]]
        return frame.assign(psi=self._psi, distance=self._distances)

    @property
    def table(self) -> Table:
        """The table, ready for `save` or `to_latex`."""
        frame, body = self.tidy().set_index("term"), []
        decimals = decimals_for(frame["estimate"].to_numpy(), frame["std_error"].to_numpy())
        of_psi = decimals_for(frame["psi"].to_numpy())
        for name, row in frame.iterrows():
            body.append([str(name), *map(number, row, (decimals, decimals, of_psi, 3))])
        header = ["First step", "Estimate", "Std. error", "ψ", "Distance"]
        if any(self._doubts):
            header, frame = [*header, "Warning"], frame.assign(warning=self._doubts)
            body = [[*line, doubt] for line, doubt in zip(body, self._doubts, strict=True)]
        return Table([header], [body], _numbers=frame)

    def _tables(self, level: float) -> Sequence[Table]:
        return [self.table]


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Curve):
    """The effect for each mean ψ of the bunched rows."""

    # Both are fitted when first wanted. A control comes with the mean ψ that fits its own jump.
    _marks: Sequence[Mark] | Callable[[], Sequence[Mark]] = ()
    _controls: Sequence[tuple[str, float]] | Callable[[], Sequence[tuple[str, float]]] = ()
    _breakdowns: Sequence[tuple[float, float, float]] = ()  # for each jump: it, and both of them
    _KIND, _SAVED = "sensitivity", (*Curve._SAVED, "marks", "controls", "breakdowns")

    def _by_jump(self, place: int, name: str, otherwise: float) -> float | pd.Series:
        rows = self._breakdowns
        if len(rows) < 2:
            return rows[0][place] if rows else otherwise
        jumps = pd.Index([row[0] for row in rows], name="jump")
        return pd.Series([row[place] for row in rows], jumps, name=name)

    @property
    def breakdown(self) -> float | pd.Series:
        """The mean ψ at which the effect is zero, in the treatment's units; NaN if none is.

        With several values of `jump=` it is a Series, with one for each.
        """
        return self._by_jump(1, "breakdown", self._report.stats["breakdown"])

    @property
    def interval_breakdown(self) -> float | pd.Series:
        """The mean ψ nearest the fit's own at which the 95% interval holds zero; NaN if none is.

        It is the fit's own ψ if the interval holds zero there already. With several values of
        `jump=` it is a Series, with one for each.
        """
        return self._by_jump(2, "interval_breakdown", np.nan)

    def _stored(self, name: str) -> Any:
        if callable(value := super()._stored(name)):
            value = vars(self)[f"_{name}"] = value()
        return value

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve, with marks for the first steps, the bounds, least squares and controls."""
        ax = plots.axes(ax, self._axis, self._ylabel, self._report.title, height=5.8)
        grid, limits = np.array(self._grid, dtype=float), self._estimates.interval(0.95)
        ax.axhline(0, color="grey", lw=0.8)
        lines = np.array(self._series_names or [""] * len(grid))
        for place, line in enumerate(dict.fromkeys(lines)):
            own, colour = np.flatnonzero(lines == line), _LINE_COLOURS[place % len(_LINE_COLOURS)]
            own = own[np.argsort(grid[own])]
            entry = plots.entry(line)
            ax.plot(grid[own], self._estimates.values[own], color=colour, lw=2, label=entry)
            if self._estimates.cov is not None:
                label = None if place else "95% intervals"
                ax.fill_between(
                    grid[own], *limits[own].T, color=colour, alpha=0.15, lw=0, label=label
                )
        shapes = iter("osD^vP<>Xph")
        for place, (label, psi, effect) in enumerate(self._stored("marks")):
            if np.isnan(psi):
                style = _LEVELS.get(label, ("dimgrey", ":"))
                ax.axhline(effect, color=style[0], ls=style[1], label=label)
            else:
                colour = (*plots.COLOURS[1:], "black")[place % 6]
                ax.plot(psi, effect, next(shapes), color=colour, mfc="none", mew=1.6, label=label)
        own_psi = [mark[1] for mark in self._stored("marks")[:1]]  # it may hold zero there already
        for found, shape, label in (
            (self.breakdown, "x", "Breakdown"),
            (self.interval_breakdown, "|", "Interval first holds zero"),
        ):
            inside = [psi for psi in np.atleast_1d(found) if grid.min() <= psi <= grid.max()]
            if seen := [psi for psi in inside if psi not in own_psi]:
                ax.plot(seen, np.zeros(len(seen)), shape, color="black", ms=9, label=label)
        self._mark_controls(ax)
        return plots.finish(ax, below=True, columns=3)

    def _mark_controls(self, ax: "Axes") -> None:
        """Each at its ψ along the top. One that is off the scale is at the edge, with its value."""
        (left, right), controls = ax.get_xlim(), self._stored("controls")
        if not controls:
            return
        (low, high), strip = ax.get_ylim(), 0.058 * len(controls) + 0.01
        top = low + (high - low) / (1 - strip)
        # A strip of their own, with no scale, so that their height is not read as an effect.
        ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
        ax.axhspan(high, top, color="#f4f4f4", lw=0, zorder=0)
        ax.set_ylim(low, top)
        along_top, label = ax.get_xaxis_transform(), "A control's ψ (▸ off the scale)"
        for place, (name, psi) in enumerate(controls):
            x, y = np.clip(psi, left, right), 0.97 - 0.058 * place
            shape = "d" if x == psi else "<" if psi < left else ">"
            ax.plot(x, y, shape, color="black", ms=5, transform=along_top, clip_on=False)
            side = 1 if x < (left + right) / 2 else -1
            text = plots.literal(f"{name}: ψ = {number(psi, decimals_for(psi))}")
            ax.annotate(
                text, (x, y), (7 * side, 0), xycoords=along_top,
                textcoords="offset points", ha="left" if side > 0 else "right", va="center",
                fontsize=8.5,
            )  # fmt: skip
        ax.scatter([], [], 25, "black", marker="d", label=label)
        ax.set_xlim(left, right)
