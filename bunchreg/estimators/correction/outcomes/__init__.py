"""The outcome equations, by the word that `model=` takes."""

from bunchreg.core.literals import OutcomeModel
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.outcomes.nonparametric import NonparametricModel
from bunchreg.estimators.correction.outcomes.partially_linear import PartiallyLinearModel
from bunchreg.estimators.correction.outcomes.probit import ProbitModel

MODELS: dict[OutcomeModel, type[Model]] = {
    "linear": LinearModel,
    "partially_linear": PartiallyLinearModel,
    "nonparametric": NonparametricModel,
    "probit": ProbitModel,
}
