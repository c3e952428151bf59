"""The placebos of a correction: their table, their sentence and their plot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.phrases import listing
from bunchreg.report import plots
from bunchreg.report.column import TableColumn
from bunchreg.report.result import Result
from bunchreg.report.table import Table, decimals_for, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A control, a first step, the slope by least squares with its error, the control's coefficient with
# the correction and without, and whether it is the only column of its variable.
PlaceboRow: TypeAlias = tuple[str, str, float, float, float, float, bool]

CLEAR = 3.0  # the t statistic past which least squares clearly has a bias to remove
_SHAPES = "osD^vP<>X"


def _share_sentence(rows: pd.DataFrame) -> str:
    """What one first step does. Controls with no bias count too, as it can give them some."""
    before, after = rows["uncorrected_bias"].abs(), rows["bias"].abs()
    left = after.sum() / before.sum()
    text = f"removes {1 - left:.0%} of that bias"
    if left > 1:
        text = f"removes none of that bias, and makes it {left:.2f} times as large"
    if len(rows) > 1:
        text += f". It does better than least squares for {(after < before).sum()} of {len(rows)}"
    # The mean size of a normal error is 0.8 of its deviation.
    noise = 0.8 * (rows["std_error"] * rows["coefficient"].abs()).sum() / before.sum()
    if noise > max(left / 3, 0.1):
        text += (
            f". That is imprecise, since sampling error alone amounts to {noise:.0%} of the bias"
        )
    return text


@dataclass(frozen=True, repr=False, eq=False)
class Placebo(Result):
    """For each control, the corrected effect of the treatment on it, which should be zero."""

    _rows: Sequence[PlaceboRow] = ()
    _KIND, _SAVED = "placebo", ("rows",)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each control and first step.

        `estimate` and `uncorrected` are effects on the control, with the correction and without.
        `bias` and `uncorrected_bias` are those times the control's coefficient in the corrected
        and in the uncorrected regression.
        """
        names = ["term", "expectation", "uncorrected", "uncorrected_std_error", "coefficient"]
        names += ["uncorrected_coefficient"]
        own = pd.DataFrame([row[:-1] for row in self._rows], columns=names)
        frame = super().tidy(level).assign(**own)
        return frame.assign(
            bias=frame["estimate"] * frame["coefficient"],
            uncorrected_bias=frame["uncorrected"] * frame["uncorrected_coefficient"],
        )

    def _main_result(self, level: float) -> str:
        frame, is_whole = self.tidy(), np.array([row[-1] for row in self._rows])
        coded = "This depends on how the controls are coded, since each shares its variable."
        if is_whole.any():
            shared = listing(frame["term"][~is_whole].unique())
            coded = shared and f"This leaves out {shared}, whose placebos depend on the coding."
            frame = frame[is_whole]
        return " ".join(filter(None, [self._sentences(frame), coded]))

    def _as_column(self) -> TableColumn:
        return replace(super()._as_column(), outcome="Each control")

    def _sentences(self, frame: pd.DataFrame) -> str:
        steps = frame["expectation"].unique()
        plain = frame.drop_duplicates("term")
        if not (plain["uncorrected"].abs() >= CLEAR * plain["uncorrected_std_error"]).any():
            return (
                "Leaving out one of these controls would not clearly bias least squares, so they "
                "say little about how much bias the correction removes."
            )
        size = f"{plain['uncorrected_bias'].abs().mean():.3g}"
        sentences = [
            f"Leaving out one control moves least squares' effect on {self._report.outcome} by "
            f"{size} on average, up or down."
        ]
        if len(plain) == 1:
            sentences = [f"Leaving out {plain['term'].iloc[0]} biases least squares by {size}."]
        for step, rows in frame.groupby("expectation", sort=False):
            subject = "The correction" if len(steps) == 1 else f"With {step}, the correction"
            sentences.append(f"{subject} {_share_sentence(rows)}.")
        return " ".join(sentences)

    @property
    def table(self) -> Table:
        """The table, ready for `save` or `to_latex`."""
        frame, body = self.tidy(), []
        steps = list(frame["expectation"].unique())
        sizes = frame["uncorrected_bias"].abs()
        decimals = decimals_for(sizes.max())
        for control, rows in frame.groupby("term", sort=False):
            own = rows.set_index("expectation").reindex(steps)
            slopes, errors = (
                np.append(rows[plain].iloc[0], own[corrected])
                for plain, corrected in (
                    ("uncorrected", "estimate"),
                    ("uncorrected_std_error", "std_error"),
                )
            )
            factors = np.append(rows["uncorrected_coefficient"].iloc[0], own["coefficient"])
            places = decimals_for(slopes, errors)
            biases = [number(bias, decimals) for bias in slopes * factors]
            body.append([str(control), *biases, *(number(slope, places) for slope in slopes)])
            beneath = [number(error, decimals) for error in errors * np.abs(factors)]
            beneath += [number(error, places) for error in errors]
            body.append(["", *(f"({text})" if text else "" for text in beneath)])
        methods = ["Uncorrected", *(["Corrected"] if len(steps) == 1 else steps)]
        blanks = [""] * len(steps)
        header = [
            ["", "Bias if left out", *blanks, "Effect on the control", *blanks],
            ["Control", *methods, *methods],
        ]
        return Table(header, [body], _numbers=frame.set_index("term"))

    def _tables(self, level: float) -> Sequence[Table]:
        return [self.table]

    def _saved_table(self) -> Table:
        notes = [self._main_result(0.95), *(f.message for f in self.findings if not f.is_warning)]
        notes.append(f"{self.nobs:,} rows.")
        return replace(self.table, title=self._report.title, notes=notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each control's bias without the correction and with it, the largest at the top."""
        frame = self.tidy()
        plain = frame.drop_duplicates("term").sort_values(
            "uncorrected_bias", key=lambda b: -b.abs()
        )
        places = pd.Series(range(len(plain)), plain["term"])
        steps = list(frame["expectation"].unique())
        height = 1.9 + len(plain) * (0.2 + 0.13 * len(steps))
        xlabel = f"Bias in the effect on {self._report.outcome}, with its 95% interval"
        title = "The bias if a control were unobserved: nearer zero is better"
        ax = plots.axes(ax, xlabel, "Control left out", title, height)
        errors = plain["uncorrected_std_error"] * plain["uncorrected_coefficient"]
        series = [("Uncorrected", plain["uncorrected_bias"], errors, plain)]
        for step, rows in frame.groupby("expectation", sort=False):
            errors = rows["std_error"] * rows["coefficient"]
            series.append((f"Corrected ({step})", rows["bias"], errors, rows))
        for place, (label, bias, errors, rows) in enumerate(series):
            y = places[rows["term"]].to_numpy() + 0.6 * ((place + 0.5) / len(series) - 0.5)
            reach = self._estimates.critical(0.975) * errors.abs()
            colour = plots.COLOURS[(place - 1) % 6] if place else "dimgrey"
            ax.hlines(y, bias - reach, bias + reach, color=colour, lw=1.2)
            shape, face = (_SHAPES[(place - 1) % 9], colour) if place else ("o", "white")
            ax.plot(bias, y, shape, color=colour, mfc=face, ms=5.5, label=label)
        for row in range(0, len(plain), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", lw=0, zorder=0)
        plots.term_axis(ax, list(plain["term"]))
        return plots.finish(ax, below=True)
