"""Every first step on one sample: what it says of the effect, and how well it fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bunchreg.core.audit import NO_CHECKS, not_run
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.core.progress import working_on
from bunchreg.design.design import Design
from bunchreg.errors import BunchregError, OptionError
from bunchreg.estimators.correction.audit.first_step import step_warnings
from bunchreg.estimators.correction.audit.misfit import Verdict, first_step_fit, verdict_on
from bunchreg.estimators.correction.audit.rivals import Rival
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.correction.diagnostics.comparison_figure import Densities, plot_comparison
from bunchreg.estimators.correction.diagnostics.linearity import effect_contrast
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.outcomes.base import Model, fit_outcome
from bunchreg.estimators.correction.setup import Setup, with_each_first_step
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.numerics.laws import Mixture
from bunchreg.numerics.weighted import tabulate
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.headline import Headline
from bunchreg.report.result.kinds import Comparison
from bunchreg.report.summary import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 50
_MOST_ROWS_TO_DRAW = 50_000  # unless reps= is given: the bounded families take minutes a draw
_MOST_DOSES = 500  # at which distribution functions are compared


@dataclass(frozen=True, repr=False, eq=False)
class FirstStepComparison(Comparison):
    """A row for each first step, and a plot of what each assumes beyond the bunching point."""

    _densities: Densities | None = None
    _finding: str = ""
    _passed: bool | None = None

    def plot(self, ax: plots.Panels = None) -> "list[Axes]":  # type: ignore[override]
        """Each fitted density over the histogram, with its hidden part, beside each effect.

        Parameters
        ----------
        ax : two matplotlib Axes, optional
            Where to draw; by default a new figure.
        """
        assert self._densities is not None
        return plot_comparison(ax, self._densities, self._estimates, self._psi, self._report.title)

    def _as_check(self) -> Check:
        frame = self.tidy().set_index("term")
        return Check(self._report.title, self._finding, frame, self.plot, self._passed)


@dataclass(frozen=True)
class _Row:
    """One first step's line in the table."""

    term: str
    setup: Setup
    effect: Estimates  # of one term
    psi: float
    mixture: Mixture | None
    remarks: tuple[tuple[str, str], ...]  # each a heading and a message


def _effect(model: Model, plan: Plan, known: Estimates | None) -> Estimates:
    """The treatment's coefficient or its average marginal effect. `known` saves the inference."""
    design = model.setup.design
    if model.is_linear:
        estimates = known or model.infer(plan)[0]
        return estimates.linear(effect_contrast(model.setup, estimates.names)[1][None], ["effect"])
    effects = partial(model.effects, np.arange(design.n), None)
    return plan.infer(["effect"], effects(design.weights), sample_of(design), effects)


def _plan_for(model: Model, plan: Plan, reps: int | None) -> Plan:
    """Analytic errors where they are this model's default, and otherwise a short bootstrap."""
    if plan.vcov in ("none", "jackknife"):
        return plan
    if model.is_linear and model.setup.step.analytic:
        return replace(plan, vcov="analytic", reps=None, scheme=None)
    if reps is None and model.setup.design.count() > _MOST_ROWS_TO_DRAW:
        raise OptionError("The bootstrap is slow on this many rows, so it runs only with reps=.")
    return plan.bootstrapping(reps or _DRAWS)


def _row(term: str, setup: Setup, plan: Plan, reps: int | None, known: Estimates | None) -> _Row:
    design, model = setup.design, fit_outcome(setup)
    remarks = []
    try:
        is_known = known is not None and model.is_linear
        effect = _effect(model, plan if is_known else _plan_for(model, plan, reps), known)
    except BunchregError as error:
        effect = _effect(model, replace(plan, vcov="none", scheme=None), None)
        remarks.append(("No standard error for", str(error)))
    at = design.bunched
    psi = float(design.point.value(np.average(model.latent[at], weights=design.weights[at])))
    mixture = None
    home, step = setup.home.design, setup.home.step
    if isinstance(step, ParametricStep):
        mixture = Mixture.of(step.row_laws(home.weights), home.weights, home.count())
    return _Row(term, setup, effect, psi, mixture, tuple(remarks))


def _distance(row: _Row) -> float:
    """The largest gap between the fitted and the observed distribution function of the dose."""
    if row.mixture is None:
        return np.nan
    design, rounding, rows = row.setup.home.design, row.setup.home.rounding, row.mixture.rows
    doses, mass = tabulate(design.dose[rows], design.weights[rows])
    observed = np.cumsum(mass) / mass.sum()
    places = np.arange(len(doses) - (row.setup.step.top is not None))
    if len(places) > _MOST_DOSES:
        places = np.unique(np.searchsorted(observed, np.linspace(0, 1, _MOST_DOSES)[:-1]))
    if rounding is not None:  # a dose then stands for all that round to it
        fitted = row.mixture.cdf(doses[places] + rounding.step / 2)
        return float(np.abs(fitted - observed[places]).max())
    fitted, before = row.mixture.cdf(doses[places]), observed - mass / mass.sum() * (doses > 0)
    return float(np.abs(fitted - [observed[places], before[places]]).max())


def _setups(
    base: Design, own: Setup, quoted: Sequence[tuple[Rival, Setup]]
) -> Iterator[tuple[str, Setup | str]]:
    """Each row's name and setup, or why it has none. Whatever the fit's warning quotes has one."""
    if own.spec.first_step not in FIRST_STEPS.values():
        yield "own" if own.apart is None else "observed", own
    yield from with_each_first_step(base, own, own.spec)
    for rival, setup in quoted:
        if further := rival.further_options(own):
            yield ", ".join([rival.word, *further]), setup


def _verdict(base: Design, setup: Setup, known: Estimates) -> Verdict:
    """That of the automatic check, which runs here even if the fit skipped it."""
    try:
        with working_on(f"checking {first_step_fit.subject}"):
            return verdict_on(FinishedFit(fit_outcome(setup), known, base))
    except (BunchregError, np.linalg.LinAlgError) as error:
        return Verdict(text=not_run(first_step_fit.subject, error).message, passed=None)


def _finding(setup: Setup, rows: Sequence[_Row], verdict: Verdict) -> tuple[str, bool | None]:
    """What the comparison shows, and whether the fit's own first step stands."""
    values = [row.effect.values[0] for row in rows]
    text = f"The estimate runs from {min(values):.3g} to {max(values):.3g} across the first steps."
    if verdict.text:
        return f"{text} {verdict.text}", verdict.passed
    if setup.spec.first_step.family is None:
        return f"{text} This fit's own implies no distribution to compare with theirs.", None
    return (
        f"{text} No other first step both fits the data clearly better than this fit's own and "
        "gives a clearly different estimate.",
        True,
    )


def _side_by_side(rows: Sequence[_Row], plan: Plan) -> Estimates:
    """Each row has its own errors, so their covariances are unknown."""
    estimates = Estimates(tuple(r.term for r in rows), np.array([r.effect.values[0] for r in rows]))
    if plan.vcov == "none":
        return estimates
    cov = np.full((len(rows), len(rows)), np.nan)
    np.fill_diagonal(cov, [row.effect.errors[0] ** 2 for row in rows])
    kinds: dict[str, list[str]] = {}
    for row in rows:
        if row.effect.cov is not None:
            draws = "" if row.effect.draws is None else f" with {len(row.effect.draws):,} draws"
            kinds.setdefault(row.effect.method + draws, []).append(row.term)
    return replace(
        estimates,
        cov=cov,
        df=next((row.effect.df for row in rows if row.effect.df is not None), None),
        method="by row",
        description="; ".join(f"{kind} for {listing(terms, 12)}" for kind, terms in kinds.items()),
    )


def _merged(remarks: Sequence[tuple[str, str, str]]) -> list[str]:
    """The first sentence of each message, once, with the rows that it concerns."""
    terms: dict[tuple[str, str], list[str]] = {}
    for heading, message, term in remarks:
        terms.setdefault((heading, message.split(". ")[0].rstrip(".")), []).append(term)
    return [f"{heading} {listing(own, 12)}: {text}." for (heading, text), own in terms.items()]


def compare_first_steps(
    base: Design,
    setup: Setup,
    known: Estimates,
    plan: Plan,
    report: Report,
    reps: int | None,
) -> FirstStepComparison:
    """The comparison for a fit with this `setup` and these `known` estimates."""
    point = setup.design.point
    label = f"Average marginal effect of {point.variable}"
    if setup.spec.outcome_model.is_linear:
        label = effect_contrast(setup, known.names)[0]
    rows: list[_Row] = []
    remarks: list[tuple[str, str, str]] = []
    verdict = _verdict(base, setup, known)
    count = len(FIRST_STEPS) + (setup.spec.first_step not in FIRST_STEPS.values())
    count += sum(bool(rival.further_options(setup)) for rival, _ in verdict.quoted)
    with working_on("first steps", count) as task:
        for term, other in _setups(base, setup, verdict.quoted):
            try:
                if isinstance(other, str):
                    raise OptionError(other)
                rows.append(_row(term, other, plan, reps, known if other is setup else None))
            except (BunchregError, np.linalg.LinAlgError) as error:
                if other is setup:
                    raise
                remarks.append(("No row for", str(error), term))
            task.done += 1
    remarks += [(*remark, row.term) for row in rows for remark in row.remarks]
    own = next(row for row in rows if row.setup is setup)
    for row in rows:
        for warning in () if row is own else (*step_warnings(row.setup), *row.effect.warnings):
            if warning not in known.warnings and warning.code not in report.ignored:
                remarks.append(("Warning for", warning.message, row.term))
    finding, passed = _finding(setup, rows, verdict)
    notes = [
        Finding.note("range-of-estimates", finding),
        Finding.note(
            "how-to-read",
            f"ψ is the mean latent {point.variable} of the "
            "bunched rows. The distance is the largest gap between the fitted and the observed "
            "cumulative distribution. Smaller is better, but it says nothing of the hidden part.",
        ),
        *(Finding.note("other-first-step", text) for text in _merged(remarks)),
    ]
    report = replace(
        report,
        title=f"{label}, by first step",
        method="Each first step",
        assumption=(
            f"{point.latent_meaning} An unobserved confounder acts linearly. Each row assumes "
            f"another distribution for latent {point.variable} {point.beyond}."
        ),
        headline=Headline(
            f"With this fit's own first step, {own.term}, the {label[0].lower()}{label[1:]} on "
            f"{report.outcome} is",
            own.effect,
        ),
        settings=[fact for fact in report.settings if fact[0] != "First step"],
        findings=(*notes, *setup.design.warnings, *known.warnings),
        audit=NO_CHECKS,
    )
    estimates = _side_by_side(rows, plan)
    distances = tuple(map(_distance, rows))
    psi = tuple(row.psi for row in rows)
    densities = Densities.of(setup.home, [row.mixture for row in rows], psi, own.term)
    return FirstStepComparison(estimates, report, psi, distances, densities, finding, passed)
