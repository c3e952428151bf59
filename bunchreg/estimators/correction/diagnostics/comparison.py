"""Every first step on one sample: what it says of the effect, and how well it fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bunchreg.core.audit import NO_CHECKS, not_run
from bunchreg.core.findings import Finding
from bunchreg.core.progress import working_on
from bunchreg.design.design import Design
from bunchreg.errors import BunchregError, OptionError
from bunchreg.estimators.correction.audit.first_step import step_warnings
from bunchreg.estimators.correction.audit.misfit import Verdict, first_step_fit, verdict_on
from bunchreg.estimators.correction.audit.rivals import Rival
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.correction.diagnostics.comparison_figure import Densities, plot_comparison
from bunchreg.estimators.correction.diagnostics.effects import (
    effect_contrast,
    effect_of,
    merged,
    quick_effect,
    side_by_side,
)
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.outcomes.base import fit_outcome
from bunchreg.estimators.correction.setup import Setup, with_each_first_step
from bunchreg.inference.estimates import Estimates, EstimatesWithGaps
from bunchreg.inference.plan import Plan
from bunchreg.numerics.laws import Mixture
from bunchreg.numerics.weighted import tabulate
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.headline import Headline
from bunchreg.report.result.kinds import Comparison, spanning_interval
from bunchreg.report.summary import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ABSORBING = [word for word, step in FIRST_STEPS.items() if step.absorbs]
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
        return plot_comparison(ax, self._densities, self)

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


def _row(term: str, setup: Setup, plan: Plan, reps: int | None, known: Estimates | None) -> _Row:
    design, model = setup.design, fit_outcome(setup)
    if known is not None and model.is_linear:
        effect, why = effect_of(model, plan, known), ""
    else:
        effect, why = quick_effect(model, plan, reps)
    remarks = [("No standard error for", why)] if why else []
    at, psi = design.bunched, np.nan
    if setup.spec.first_step.has_units:
        psi = float(design.point.value(np.average(model.latent[at], weights=design.weights[at])))
    mixture = None
    home, step = setup.home.design, setup.home.step
    if isinstance(step, ParametricStep):
        mixture = Mixture.of(step.row_laws(home.weights), home.weights, home.count())
    return _Row(term, setup, effect, psi, mixture, tuple(remarks))


def _missing_row(term: str, setup: Setup, why: str) -> _Row:
    effect = EstimatesWithGaps(("effect",), np.array([np.nan]))
    return _Row(term, setup, effect, np.nan, None, (("No estimate for", why),))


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


def _span_sentence(estimates: Estimates, doubts: Sequence[str]) -> str:
    low, high = spanning_interval(estimates, doubts)
    is_fitted = np.isfinite(estimates.values)
    is_trusted = is_fitted & (np.array(doubts) == "")
    values = estimates.values[is_trusted if is_trusted.any() else is_fitted]
    which = " that are not marked" if any(doubts) else ""
    which = which if is_trusted.any() else ", every one of which is marked"
    text = f"The estimate runs from {values.min():.3g} to {values.max():.3g} across the first steps"
    if np.isnan(estimates.errors).all():
        return f"{text}{which}."
    return (
        f"{text}{which}, and one interval from {low:.3g} to {high:.3g} spans their 95% intervals."
    )


def _finding(setup: Setup, text: str, verdict: Verdict) -> tuple[str, bool | None]:
    """What the comparison shows, and whether the fit's own first step stands."""
    if setup.design.random:
        text = "Only the Tobit has a form for so short a panel, so there is nothing to compare."
        return f"{text} {verdict.text}".strip(), False if verdict.text else None
    if verdict.text:
        return f"{text} {verdict.text}", verdict.passed
    if setup.spec.first_step.family is None:
        return f"{text} This fit's own implies no distribution to compare with theirs.", None
    return (
        f"{text} No other first step both fits the data clearly better than this fit's own and "
        "gives a clearly different estimate.",
        True,
    )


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
                    if not (base.random and term in _ABSORBING):
                        raise OptionError(other)
                    rows.append(_missing_row(term, replace(setup), other))
                elif other.step.stands_for and other is not setup:
                    why = f"It would only be {other.step.stands_for} under another name."
                    rows.append(_missing_row(term, other, why))
                else:
                    rows.append(_row(term, other, plan, reps, known if other is setup else None))
            except (BunchregError, np.linalg.LinAlgError) as error:
                if other is setup:
                    raise
                remarks.append(("No row for", str(error), term))
            task.done += 1
    remarks += [(*remark, row.term) for row in rows for remark in row.remarks]
    own = next(row for row in rows if row.setup is setup)
    doubts = []
    for row in rows:
        heard = [
            warning
            for warning in (*step_warnings(row.setup), *row.effect.warnings)
            if warning not in known.warnings and warning.code not in report.ignored
        ]
        remarks += [("Warning for", warning.message, row.term) for warning in heard]
        doubts.append(", ".join(dict.fromkeys(warning.code for warning in heard)))
    terms = [row.term for row in rows]
    estimates = side_by_side(terms, [row.effect for row in rows], terms, plan)
    finding, passed = _finding(setup, _span_sentence(estimates, doubts), verdict)
    notes = [
        Finding.note("range-of-estimates", finding),
        Finding.note(
            "how-to-read",
            f"ψ is the mean latent {point.variable} of the "
            "bunched rows. The distance is the largest gap between the fitted and the observed "
            "cumulative distribution. Smaller is better, but it says nothing of the hidden part. "
            "The first step on ranks has neither.",
        ),
        *(Finding.note("other-first-step", text) for text in merged(remarks)),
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
    distances = tuple(map(_distance, rows))
    psi = tuple(row.psi for row in rows)
    densities = Densities.of(setup.home, [row.mixture for row in rows], psi, own.term)
    return FirstStepComparison(
        estimates, report, psi, distances, tuple(doubts), densities, finding, passed
    )
