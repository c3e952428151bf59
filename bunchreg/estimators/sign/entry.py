"""`sign_test`: its options, its report and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import DataError, OptionError, listing
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.grouping import cells_by_value
from bunchreg.estimators.instruments import require_instruments, weak_instruments
from bunchreg.estimators.sign.indices import KINDS, combine
from bunchreg.estimators.sign.stages import Stages
from bunchreg.formula.build import build_design
from bunchreg.formula.design import Design
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.keywords import Data, Shared
from bunchreg.numerics.weighted import bin_codes, mean_by, spread
from bunchreg.report import plots
from bunchreg.report.result import Result
from bunchreg.report.summary import Report
from bunchreg.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STAGE_NAMES = {
    "probit": "probit",
    "tobit": "Tobit",
    "ols": "least squares",
    "mrc": "maximum rank correlation",
}
_MOST_SUBGROUPS = 50
_MOST_CONTROLS = 60


@dataclass(frozen=True, repr=False, eq=False)
class SignResult(Result):
    """τ for each endogenous regressor. Its sign is the effect's; its size is not the effect's."""

    _design: Design
    _rows: Mapping[str, Floats]
    _coefficients: pd.DataFrame

    @property
    def index_coefficients(self) -> pd.DataFrame:
        """Each first stage's coefficients, and the outcome's up to scale if it has an index."""
        return self._coefficients.copy()

    def augment(self) -> pd.DataFrame:
        """Each regressor's first-stage `index(x)`, and the `control_index` that pairs match on."""
        return self._design.per_row(
            {k: v for k, v in self._rows.items() if not k.startswith("rank")}
        )

    def plot(self, ax: "Axes | None" = None, term: str | None = None) -> "Axes":
        """The outcome against the first-stage index, among rows with like controls."""
        design, marked = self._design, self._design.formula.marked
        name = options.choice("term", term or marked[0], marked)
        y, index, weights = design.y, self._rows[f"rank({name})"], design.weights
        held = [
            v
            for k, v in self._rows.items()
            if k.startswith(("control", "index")) and k != f"index({name})"
        ]
        for other in held:
            bins = bin_codes(other, weights, 60)
            y = y - mean_by(bins, y, weights)[bins] + np.average(y, weights=weights)
        label = design.formula.outcome.name + ", net of what is matched" * bool(held)
        ax = plots.axes(
            ax,
            f"First-stage index of {name}, net of the matched controls"
            if design.control_variables
            else f"First-stage index of {name}",
            label,
            f"The slope has the sign of the effect of {name}",
        )
        plots.binned_means(ax, index, y, weights, "Means, with 95% intervals", plots.BLUE)
        ends = np.quantile(index, [0.01, 0.99])
        line = np.polyfit(index, y, 1, w=np.sqrt(weights))
        ax.plot(
            ends,
            np.polyval(line, ends),
            color=plots.ORANGE,
            label=f"Linear fit (τ = {self.params[name]:.3g})",
        )
        return plots.finish(ax)


@options.entry_point
def sign_test(
    formula: str,
    data: Data,
    *,
    first_stage: str | Mapping[str, str] | None = None,
    bandwidth: float | Mapping[str, float] | None = None,
    kernel_order: int = 2,
    alternative: str = "two-sided",
    by: Any = None,
    **shared: Unpack[Shared],
) -> SignResult:
    """Test for the sign of an endogenous regressor's effect, from ranks alone.

    τ is Kendall's τ-a between the outcome and the first-stage index, among pairs of rows with
    the same index of controls: equation (5.14) of Abrevaya, Hausman and Khan.

    Parameters
    ----------
    formula : str
        `outcome ~ x | endog(x) + controls | instruments`. The outcome and `x` may be binary,
        ordered, censored or continuous, and `endog` may name several regressors.
    data : pandas or polars frame, Arrow table, or dict of arrays
    first_stage : {"probit", "tobit", "ols", "mrc"} or dict, optional
        By default a probit for a binary regressor, a Tobit for a censored one and least squares
        for others. "mrc" is maximum rank correlation. A dict chooses for each regressor.
    bandwidth : float or dict, optional
        In standard deviations of each matched index. A dict sets the "second" or "third" stage.
    kernel_order : {2, 4, 6}
        The order of the Epanechnikov kernel.
    alternative : {"two-sided", "greater", "less"}
    by : str or list of str, optional
        Columns whose subgroups each get a τ too.
    {common}

    Returns
    -------
    SignResult

    Examples
    --------
    >>> import bunchreg as br
    >>> mothers = br.datasets.load("fertility")
    >>> test = br.sign_test("worked ~ morekids | endog(morekids) | samesex", mothers)
    >>> print(round(test.params["morekids"], 4))
    -0.0061
    """
    plan = Plan.checked(shared).settled("sign_test()", analytic=False, reps=200)
    options.choice("alternative", alternative, ("two-sided", "greater", "less"))
    if options.whole("kernel_order", kernel_order, 2, 6) % 2:
        raise OptionError(f"kernel_order={kernel_order} cannot be used: pass 2, 4 or 6.")
    if not isinstance(bandwidth, Mapping):
        bandwidth = {} if bandwidth is None else dict.fromkeys(("second", "third"), bandwidth)
    widths = {
        options.choice("a key of bandwidth", key, ("second", "third")): options.real(
            "bandwidth", value, 0
        )
        for key, value in bandwidth.items()
    }
    design = build_design(
        formula,
        data,
        marker="endog",
        shared=shared,
        groups={"by": by},
    )
    names = _endogenous(design)
    if not isinstance(first_stage, Mapping):
        first_stage = {} if first_stage is None else dict.fromkeys(names, first_stage)
    kinds = {
        options.choice("a key of first_stage", key, names): options.choice(
            "first_stage", value, KINDS
        )
        for key, value in first_stage.items()
    }
    subgroups = None if by is None else cells_by_value(design, design.roles["by"])
    if subgroups is not None and len(subgroups) > _MOST_SUBGROUPS:
        raise OptionError(
            f"by= makes {len(subgroups):,} subgroups; the limit is {_MOST_SUBGROUPS}. "
            "Coarsen the column."
        )

    stages = Stages(
        design, kinds, widths, kernel_order, None if subgroups is None else subgroups.codes
    )
    tags = [
        "",
        *(
            []
            if subgroups is None
            else (f" | {', '.join(design.roles['by'])} = {label}" for label in subgroups.labels)
        ),
    ]
    terms = [name + tag for name in names for tag in tags]
    everything = plan.infer(
        [*terms, *design.names(stages.controls)],
        np.append(stages.taus(stages.indices, design.weights), stages.indices.second),
        sample_of(design),
        stages.estimate,
        required=slice(0, len(terms), len(tags)),
        percentile=False,
    )
    estimates = replace(everything.take(range(len(terms))), alternative=alternative)
    coefficients = _coefficients(design, stages)
    return SignResult(
        estimates,
        _report(design, stages, estimates, coefficients),
        design,
        _row_indices(design, stages),
        coefficients,
    )


def _endogenous(design: Design) -> list[str]:
    names = design.formula.marked
    if sorted(design.names(design.treated)) != sorted(names):
        raise OptionError(
            f"The sign test uses ranks, so write {listing(names)} without transformations or "
            "interactions. For effects within groups, use by=."
        )
    if not design.has_intercept:
        raise OptionError(
            "The first stages need an intercept. Remove the - 1 or 0 + from the formula."
        )
    require_instruments(design, names)
    if len(design.control_variables) > 1 and len(design.exogenous) > _MOST_CONTROLS + 1:
        raise DataError(
            f"The controls make {len(design.exogenous) - 1:,} columns, and the limit for the rank "
            f"search is {_MOST_CONTROLS}. Merge levels, or combine the controls into one "
            "categorical column."
        )
    return names


def _coefficients(design: Design, stages: Stages) -> pd.DataFrame:
    columns = {
        name: stage.coefficients * stage.unit
        for name, stage in zip(stages.endogenous, stages.first_stages, strict=True)
    }
    frame = pd.DataFrame(columns, pd.Index(design.names(stages.columns), name="term"))
    if stages.has_index:
        beta = stages.indices.second
        sizes = [
            abs(b) * spread(design.matrix[:, p], design.weights)
            for b, p in zip(beta, stages.controls, strict=True)
        ]
        frame[design.formula.outcome.name] = pd.Series(
            beta / abs(beta[np.argmax(sizes)]), design.names(stages.controls)
        )
    return frame


def _row_indices(design: Design, stages: Stages) -> dict[str, Floats]:
    rows, weights = {}, np.bincount(stages.entry, design.weights)
    for place, (name, stage) in enumerate(zip(stages.endogenous, stages.first_stages, strict=True)):
        rows[f"index({name})"] = combine(stages.matrix, stage.coefficients) * stage.unit
        rows[f"rank({name})"] = stages.ranking_index(stages.indices, place, weights) * stage.unit
    if stages.controls:
        held = stages.control_index(stages.indices)
        rows["control_index"] = stages.groups.astype(float) if held is None else held
    return {key: values[stages.entry] for key, values in rows.items()}


def _report(
    design: Design, stages: Stages, estimates: Estimates, coefficients: pd.DataFrame
) -> Report:
    names = stages.endogenous
    strength, warnings = weak_instruments(
        design, np.column_stack([design.variables[name] for name in names]), names
    )
    settings = [
        (
            "First stage",
            ", ".join(
                f"{name}: {_STAGE_NAMES[s.kind]}"
                for name, s in zip(names, stages.first_stages, strict=True)
            ),
        ),
        strength,
    ]
    if stages.controls:
        how = (
            "on their rank index"
            if stages.has_index
            else "exactly"
            if stages.single is None
            else "by kernel"
        )
        settings.append(("Matching", f"{listing(design.control_variables)}, {how}"))
    if stages.bandwidths:
        widths = ", ".join(
            f"{key} stage {value:.3g}" for key, value in sorted(stages.bandwidths.items())
        )
        settings.append(
            ("Bandwidths", f"{widths} standard deviations; kernel of order {stages.order}")
        )
    if estimates.alternative != "two-sided":
        settings.append(
            (
                "Alternative",
                f"the effect is {'positive' if estimates.alternative == 'greater' else 'negative'}",
            )
        )
    notes = [
        "Each estimate is τ, a rank correlation: it has the sign of the effect, but not its size."
    ]
    for name in names if estimates.cov is not None else ():
        place = estimates.names.index(name)
        found = (
            ("positive" if estimates.values[place] > 0 else "negative")
            if estimates.pvalues[place] < 0.05
            else "of no clear sign"
        )
        notes.append(f"At the 5% level, the effect of {name} is {found}.")
    if stages.has_index:
        notes.append(
            "With several controls, τ also draws on how they move the first stage, so it leans on "
            "their single index. Compare the test with one control or none."
        )
    scale = [
        f"The index of {design.formula.outcome.name} is known only up to a positive scale."
    ] * stages.has_index
    return Report.of(
        design,
        "Rank test for the sign of a causal effect",
        "Sign test (τ)",
        "The outcome moves one way with each endogenous regressor and with one index of the "
        "controls, and the instruments are independent of the errors.",
        settings=settings,
        stats={f"bandwidth_{key}": value for key, value in stages.bandwidths.items()},
        notes=notes,
        warnings=warnings,
        tables=[Table.from_frame(coefficients, "Index coefficients", scale)],
    )
