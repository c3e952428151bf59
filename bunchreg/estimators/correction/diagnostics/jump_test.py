"""The test of the jump that a linear correction leaves at the point."""

from functools import partial

import numpy as np
import pandas as pd

from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.audit.jumps import disagreement, left_over
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.correction.diagnostics.linearity import interval_frame, with_verdict
from bunchreg.estimators.correction.jump_left import JumpLeft, psi_varies
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report import plots
from bunchreg.report.check import Check
from bunchreg.report.table import p_phrase

_NOTE = (
    "The jump left is the coefficient of a dummy for the bunched rows, added to the corrected "
    "regression. The effect from the variation is that regression's. For the effect from the mean "
    "jump, the bunched rows count only through their means. Passing does not show that the first "
    "step is right, so do not use this test to choose one."
)


def jump_test(setup: Setup, known: Estimates, plan: Plan, reps: int | None) -> Check:
    """The test for a fit with this `setup` and these `known` estimates."""
    design, point = setup.design, setup.design.point
    if not setup.spec.outcome_model.is_plain:
        raise EstimationError("This check is for the linear model.")
    model = LinearModel(setup)
    if setup.spec.first_step.has_units and not psi_varies(model):
        raise EstimationError(
            "All the bunched rows have the same ψ, so the correction fits their jump exactly and "
            "there is nothing to test. This check needs controls."
        )
    jump, fit = JumpLeft(model), FinishedFit(model, known, design)
    if np.isnan(jump.values).any():
        raise EstimationError(
            "The corrected regression fits the bunched rows' mean whatever the data are, so there "
            "is nothing to test. Remove any term that singles out those rows."
        )
    sources = ("from the variation", "from the mean jump")
    names = ["jump left", *(f"{term}, {source}" for source in sources for term in fit.terms)]
    if reps is not None or not (setup.step.analytic or plan.vcov == "analytic"):
        plan = plan.bootstrapping(reps)
    elif plan.vcov != "jackknife":
        plan = Plan.checked({}).settled("", analytic=True)
    estimates = plan.infer(
        names,
        jump.values,
        sample_of(design),
        jump.estimate,
        analytic=jump.covariance,
        remark=setup.step.remark,
        percentile=False,
    )
    own = known.take([known.names.index(term) for term in fit.terms])
    frames = [
        interval_frame(pd.Index(names, name="term"), estimates),
        interval_frame(pd.Index([f"{term}, this fit" for term in fit.terms], name="term"), own),
    ]
    frame, p = pd.concat(frames), float(estimates.pvalues[0])
    if np.isnan(p):
        raise EstimationError("The jump left has no usable standard error. Cluster one way.")
    left = f"{jump.values[0]:.4g} at {point} ({p_phrase(p)})"
    finding = f"The jump left after the correction is {left}, which chance can explain."
    if p < 0.05:
        finding = f"{left_over(fit, jump, p)} {disagreement(fit, jump)[1]}"
    heading = "The effect from the mean jump, and from its variation"
    draw = partial(plots.coefficients, tidy=frame.iloc[1:].reset_index(), title=heading)
    notes = [_NOTE, f"Standard errors: {estimates.description}."]
    check = Check("Jump left at the bunching point", finding, frame, draw, p >= 0.05, p, notes)
    return with_verdict(check, plan, design)
