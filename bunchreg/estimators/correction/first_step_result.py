"""A correction's first step, as a result of its own."""

from dataclasses import replace

import numpy as np

from bunchreg.design.encode import INTERCEPT
from bunchreg.estimators.correction.first_steps.skewed import SKEW
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.report.headline import Headline
from bunchreg.report.result import Result
from bunchreg.report.summary import Report

_SPREAD_AND_SHAPE = ("scale", "log(scale)", SKEW)


def first_step_result(setup: Setup, plan: Plan, report: Report) -> Result:
    """The step's parameters, with errors of the kind that the fit has if they exist."""
    if setup.apart is not None:
        assert setup.spec.second is not None
        facts, home = [("Second sample", setup.spec.second.description)], setup.home.design
        stats = {"n_bunched": home.n_at}
        clusters = report.clusters if home.clusters is not None else ()
        counts = f"{home.n_clusters or 0:,}"
        report = replace(
            report,
            nobs=home.n,
            sample=facts,
            stats=stats,
            clusters=clusters,
            cluster_counts=counts,
            rows="",
        )
        setup = setup.home
    design, step, sample = setup.design, setup.step, sample_of(setup.design)
    found = step.parameters(design, setup.cells)
    if found.scores is None and (plan.vcov == "analytic" or plan.scheme == "score"):
        plan = plan.bootstrapping()
    scores, names = found.scores, found.names
    estimates = plan.infer(
        names,
        found.estimate(design.weights),
        sample,
        found.estimate,
        # As in survreg, the sandwich of independent rows has no small-sample factor.
        analytic=scores
        and (lambda: outer_sum(scores, len(names), sample, int(design.clusters is not None))),
        required=slice(0),
        drawn="of the first step",
    )
    shown = [place for place, name in enumerate(names) if name not in sample.hidden]
    last = [place for place in shown if names[place].startswith(_SPREAD_AND_SHAPE)]
    order = sorted(shown, key=lambda place: (place in last, names[place] == INTERCEPT))
    name = design.point.variable
    reading = "ψ, where it appears, is its mean in the bunched rows, and scale is its spread."
    if not setup.spec.first_step.has_units:
        reading = (
            "They are in standard deviations of the part that the controls do not explain, and it "
            f"is 0 where {name} leaves {design.point.at:g}."
        )
    own = replace(
        report,
        title=f"First step: the latent {design.point.variable}",
        method=step.label,
        assumption=(
            f"{design.point.latent_meaning} {step.description[0].upper()}{step.description[1:]}."
        ),
        outcome=design.point.variable,
        settings=[fact for fact in report.settings if fact[0] in ("Rounding", "Cells")],
        stats={key: value for key, value in report.stats.items() if key.startswith("n_")},
        findings=(*design.warnings, *step.warnings),
        headline=Headline(
            f"These estimates describe latent {name}, and not the outcome. {reading}"
        ),
    )
    return Result(estimates.take(np.array(order)), own)
