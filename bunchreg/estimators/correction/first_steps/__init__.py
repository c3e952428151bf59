"""The first steps, by the word that `expectation=` takes."""

from bunchreg.core.literals import Expectation
from bunchreg.estimators.correction.first_steps.base import FirstStep
from bunchreg.estimators.correction.first_steps.location_scale import LocationScale
from bunchreg.estimators.correction.first_steps.parametric import Parametric
from bunchreg.estimators.correction.first_steps.ranks import Ranks
from bunchreg.estimators.correction.first_steps.skewed import Skewed
from bunchreg.estimators.correction.first_steps.symmetry import Symmetry, TailSymmetry
from bunchreg.numerics.families import EXPONENTIAL, LOGISTIC, NORMAL, UNIFORM

FIRST_STEPS: dict[Expectation, FirstStep] = {
    "tobit": Parametric("Tobit", NORMAL),
    "logistic": Parametric("Logistic", LOGISTIC),
    "skewed": Skewed(),
    "uniform": Parametric("Uniform", UNIFORM),
    "exponential": Parametric("Exponential", EXPONENTIAL),
    "tail_symmetry": TailSymmetry(),
    "symmetry": Symmetry(),
    "location_scale": LocationScale(),
    "ranks": Ranks(),
}
