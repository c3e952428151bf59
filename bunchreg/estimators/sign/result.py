"""The result of `sign_test`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.calls import public_method
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.sign.subgroups import Subgroups
from bunchreg.inference.plan import Plan
from bunchreg.numerics.weighted import bin_codes, mean_by
from bunchreg.report import plots
from bunchreg.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class SignResult(Result):
    """A rank correlation for each endogenous regressor. It has the effect's sign, not its size."""

    _groups: Subgroups
    _plan: Plan

    @property
    def draws(self) -> pd.DataFrame:
        """The bootstrap draws, one to a row. Under analytic errors they are made on request."""
        if self._plan.vcov != "analytic":
            return super().draws
        plan = self._plan.bootstrapping(self._plan.reps or 200)
        found = plan.draw(self._groups.estimate, sample_of(self._groups.whole.design), slice(0))
        return pd.DataFrame(found.values, columns=list(self._estimates.names))

    @property
    def index_coefficients(self) -> pd.DataFrame:
        """Each first stage's coefficients, and the outcome's up to scale if it has an index."""
        return self._groups.whole.shown_coefficients()

    @public_method
    def augment(self) -> pd.DataFrame:
        """Each regressor's first-stage `index(x)`, and the `control_index` that rows match on."""
        rows = self._groups.whole.row_indices()
        shown = {key: values for key, values in rows.items() if not key.startswith("rank")}
        return self._groups.whole.design.per_row(shown)

    def plot(self, ax: "Axes | None" = None, term: str | None = None) -> "Axes":
        """The outcome against the first-stage index, among rows with like controls.

        Parameters
        ----------
        term : str, optional
            The endogenous regressor; by default the first.
        """
        whole = self._groups.whole
        design, marked, rows = whole.design, whole.endogenous, whole.row_indices()
        name = options.choice("term", term or marked[0], marked)
        y, index, weights = design.y, rows[f"rank({name})"], design.weights
        others = [key for key in rows if key != f"index({name})"]
        held = [rows[key] for key in others if key.startswith(("control", "index"))]
        for other in held:
            bins = bin_codes(other, weights, 60)
            y = y - mean_by(bins, y, weights)[bins] + np.average(y, weights=weights)
        label = design.formula.outcome.name + (", net of what is matched" if held else "")
        net = ", net of the matched controls" if design.control_variables else ""
        title = f"The slope has the sign of the effect of {name}.\nFor its size, use method='2sls'."
        ax = plots.axes(ax, f"First-stage index of {name}{net}", label, title)
        plots.binned_means(ax, index, y, weights, "Means, with 95% intervals", plots.BLUE)
        ends = np.quantile(index, [0.01, 0.99])
        line = np.polyfit(index, y, 1, w=np.sqrt(weights))
        legend = f"Linear fit. {whole.symbol} = {self.params[name]:.3g} is not an effect"
        ax.plot(ends, np.polyval(line, ends), color=plots.ORANGE, label=legend)
        return plots.finish(ax)
