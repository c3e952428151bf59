"""`sign_test`: its options and its report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

from bunchreg.core import literals, options
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Columns, Data, Shared
from bunchreg.core.phrases import listing
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.ready_made import if_recognised
from bunchreg.errors import OptionError
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.instruments import (
    first_stage_strength,
    require_instruments,
    strength_setting,
)
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.sign.audit import audit
from bunchreg.estimators.sign.base import SignOptions, SignStatistic
from bunchreg.estimators.sign.instrument import InstrumentStatistic
from bunchreg.estimators.sign.published import PublishedStatistic
from bunchreg.estimators.sign.result import SignResult
from bunchreg.estimators.sign.subgroups import Subgroups
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.headline import Headline
from bunchreg.report.summary import Report
from bunchreg.report.table import Table

_STATISTICS: dict[literals.SignStatistic, type[SignStatistic]] = {
    "instrument": InstrumentStatistic,
    "published": PublishedStatistic,
}
_CLAIMS = {"greater": "positive", "less": "negative", "two-sided": "other than zero"}
_FirstStages = literals.IndexModel | Mapping[str, literals.IndexModel] | None


@estimator()
def sign_test(
    formula: str,
    data: Data,
    *,
    statistic: literals.SignStatistic | None = None,
    first_stage: _FirstStages = None,
    bandwidth: float | Mapping[str, float] | None = None,
    kernel_order: int = 2,
    alternative: literals.Alternative = "two-sided",
    by: Columns | None = None,
    **shared: Unpack[Shared],
) -> SignResult:
    """Test for the sign of an endogenous regressor's effect, from ranks alone.

    The estimate is a rank correlation between the outcome and the instruments' push on the
    regressor, among rows with like controls: equation (5.14) of Abrevaya, Hausman and Khan, or a
    form of it that needs no strong instrument.

    Parameters
    ----------
    formula : str
        `outcome ~ x | endog(x) + controls | instruments`. The outcome and `x` may be binary,
        ordered, censored or continuous, and `endog` may name several regressors.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    statistic : {"instrument", "published"}, optional
        "published" is the paper's τ, which with several controls needs a strong instrument.
        "instrument" does not, and has analytic errors. By default it is "published" with at most
        one control or when one of the next three options is set, and otherwise "instrument".
    first_stage : {"probit", "tobit", "ols", "mrc"} or dict, optional
        By default a probit for a binary regressor, a Tobit for a censored one and least squares
        for others. "mrc" is maximum rank correlation. A dict chooses for each regressor.
    bandwidth : float or dict, optional
        In standard deviations of each matched index. A dict sets the "second" or "third" stage.
        For "instrument" it is a share of the rows, 0.6·n^(−1/3) by default.
    kernel_order : {2, 4, 6}
        The order of the Epanechnikov kernel.
    alternative : {"two-sided", "greater", "less"}
        Whether to test for an effect of either sign, a positive one or a negative one.
    by : str or list of str, optional
        Columns whose subgroups each get a test too, with a first stage of their own.
    {common}

    Examples
    --------
    >>> import bunchreg as br
    >>> mothers = br.datasets.load("fertility")
    >>> test = br.sign_test("worked ~ morekids | endog(morekids) | samesex", mothers)
    >>> print(round(test.params["morekids"], 4))
    -0.0061
    """
    plan = Plan.checked(shared)
    options.word("alternative", alternative, literals.Alternative)
    if statistic is not None:
        options.word("statistic", statistic, literals.SignStatistic)
    design = build_design(formula, data, shared, Needs("endog", groups={"by": by}))
    tuning = _tuning(_endogenous(design), first_stage, bandwidth, kernel_order)
    if statistic is None:
        is_plain = tuning == SignOptions() and len(design.control_variables) > 1
        statistic = "instrument" if is_plain else "published"
    kind = _STATISTICS[statistic]
    if kind.is_analytic and (tuning.first_stages or tuning.kernel_order != 2):
        raise OptionError(
            "first_stage= and kernel_order= apply to statistic='published'. Leave them out."
        )
    plan = plan.settled("The published τ", analytic=kind.is_analytic, reps=200)
    groups = Subgroups(kind, design, tuning)
    estimates = plan.infer(
        groups.names,
        groups.values,
        sample_of(design),
        groups.refit if plan.vcov == "jackknife" else groups.estimate,
        analytic=groups.covariance,
        required=groups.overall,
        percentile=False,
        drawn="of the whole estimator" if plan.vcov == "jackknife" else kind.drawn,
    )
    estimates = replace(estimates, alternative=alternative)
    return SignResult(estimates, _report(groups, estimates), groups, plan)


def _tuning(
    names: list[str],
    first_stage: _FirstStages,
    bandwidth: float | Mapping[str, float] | None,
    kernel_order: int,
) -> SignOptions:
    if options.whole("kernel_order", kernel_order, 2, 6) % 2:
        raise OptionError(f"kernel_order={kernel_order} cannot be used: pass 2, 4 or 6.")
    stages = ("second", "third")
    if not isinstance(bandwidth, Mapping):
        bandwidth = {} if bandwidth is None else dict.fromkeys(stages, bandwidth)
    if not isinstance(first_stage, Mapping):
        first_stage = {} if first_stage is None else dict.fromkeys(names, first_stage)
    kinds, widths = {}, {}
    for key, kind in first_stage.items():
        options.choice("a key of first_stage", key, names)
        kinds[key] = options.word("first_stage", kind, literals.IndexModel)
    for key, width in bandwidth.items():
        options.choice("a key of bandwidth", key, stages)
        widths[key] = options.real("bandwidth", width, 0)
    return SignOptions(kinds, widths, kernel_order)


def _endogenous(design: Design) -> list[str]:
    names = design.formula.marked
    if sorted(design.names(design.treated)) != sorted(names):
        raise OptionError(
            f"The sign test uses ranks, so write {listing(names)} without transformations or "
            "interactions. For effects within groups, use by=." + if_recognised(design)
        )
    if not design.has_intercept:
        raise OptionError(
            "The first stages need an intercept. Remove the - 1 or 0 + from the formula."
        )
    require_instruments(design, names)
    return names


def _report(groups: Subgroups, estimates: Estimates) -> Report:
    whole, design, names = groups.whole, groups.whole.design, groups.whole.endogenous
    strengths = first_stage_strength(design, names)
    settings = [whole.settings[0], strength_setting(strengths), *whole.settings[1:]]
    if estimates.alternative != "two-sided":
        settings.append(("Alternative", f"the effect is {_CLAIMS[estimates.alternative]}"))
    message = (
        f"Each estimate is {whole.symbol}, a rank correlation, and not an effect: it has the "
        "effect's sign, but not its size. For the size, fit with method='2sls'."
    )
    notes = [Finding.note("how-to-read", message)]
    for name in names if estimates.cov is not None else ():
        place = estimates.names.index(name)
        found = "positive" if estimates.values[place] > 0 else "negative"
        message = f"At the 5% level, the test finds that the effect of {name} is {found}."
        if not estimates.pvalues[place] < 0.05:
            claim = _CLAIMS[estimates.alternative]
            message = (
                f"At the 5% level, the test finds no evidence that the effect of {name} is {claim}."
            )
        notes.append(Finding.note("test-verdict", message))
    coefficients, outcome = whole.shown_coefficients(), design.formula.outcome.name
    scale = f"That of {outcome} is known only up to a positive scale."
    meaning = "An index is the weighted sum of the variables that best predicts a column."
    footnotes = [f"{meaning} {scale}" if outcome in coefficients else meaning]
    return Report.of(
        design,
        "Rank test for the sign of a causal effect",
        whole.label,
        whole.assumption,
        settings=settings,
        stats={f"bandwidth_{key}": value for key, value in whole.bandwidths.items()},
        findings=notes,
        audit=audit(groups, strengths),
        tables=[Table.from_frame(coefficients, "Index coefficients", footnotes, p_values=())],
        headline=Headline.of(
            f"The rank correlation that gives the sign of the effect of {names[0]} on {outcome} is",
            estimates,
            estimates.names.index(names[0]),
        ),
    )
