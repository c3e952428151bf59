"""Choosing the outcome equation, and its inference."""

from bunchreg.errors import OptionError
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.correction.linear import LinearModel, Model, PartiallyLinearModel
from bunchreg.estimators.correction.nonlinear import UserModel
from bunchreg.estimators.correction.nonparametric import NonparametricModel
from bunchreg.estimators.correction.probit import ProbitModel
from bunchreg.estimators.correction.setup import OWN, Setup
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan

MODELS: dict[str, type[Model]] = {
    "linear": LinearModel,
    "partially_linear": PartiallyLinearModel,
    "nonparametric": NonparametricModel,
    "probit": ProbitModel,
}


def make_model(setup: Setup) -> Model:
    kind = UserModel if callable(setup.spec.model) else MODELS[setup.spec.model]
    if not issubclass(kind, LinearModel) and setup.modifiers is not None:
        raise OptionError("delta_by works with model='linear' or 'partially_linear' only.")
    if kind in (UserModel, NonparametricModel) and len(setup.design.points) > 1:
        raise OptionError("This model takes one bunch(). Remove the second, or use model='linear'.")
    return kind(setup)


def infer(model: Model, plan: Plan) -> tuple[Estimates, Plan]:
    """The model's estimates in display order, and the plan with its defaults settled."""
    step = model.setup.step
    analytic = isinstance(model, LinearModel) and (
        step.has_influence if plan.vcov else step.analytic
    )
    plan = plan.settled("This correction", analytic=analytic, reps=model.default_reps)
    estimates = plan.infer(
        model.names,
        model.values,
        sample_of(model.setup.design),
        model.estimate,
        analytic=getattr(model, "covariance", None),
        remark="with ψ taken as known"
        if model.setup.spec.expectation == OWN
        else "including the first step",
        required=model.required,
    )
    return estimates.take(model.order), plan
