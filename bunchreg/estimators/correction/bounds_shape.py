"""Whether the visible doses make the shape that `bounds` assumes beyond the point implausible."""

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.correction.bounds_estimator import BoundsEstimator
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.parallel import task_random
from bunchreg.numerics import shape_bounds

# With more than half hidden, so is the peak of any density that is not skewed toward the point.
_MOST_BUNCHED = 0.55
# How much nearer the density's own trend must put the bunched rows than a flat density does. On
# log-normal and gamma shapes the bound first fails at about this.
_STEEP = 0.1
_CLEAR, _DRAWS = 2.33, 50  # standard errors, for a one-sided test at 1%


def _fall(estimator: BoundsEstimator, weights: Floats) -> float:
    """The share by which the tangent at the point puts ψ nearer than a flat density does."""
    mass = estimator.table.mass(weights)
    share, density, slope = estimator.shape(mass)
    bunched, drawn = estimator.table.bunched(mass)[estimator.live], share > 0
    flat = shape_bounds.uniform_bound(share, density)
    tangent = shape_bounds.tangent_bound(share, density, slope)
    return float(1 - bunched[drawn] @ tangent[drawn] / (bunched[drawn] @ flat[drawn]))


def _is_clear(estimator: BoundsEstimator, fall: float) -> bool:
    """Whether `fall` is more than chance, on draws that do not depend on the fit's own options."""
    sample, draws = sample_of(estimator.design), []
    for number in range(_DRAWS):
        draws.append(_fall(estimator, sample.draw("exponential", task_random(0, number))))
    return bool(abs(fall) > _CLEAR * np.std(draws, ddof=1))


def shape_warning(estimator: BoundsEstimator, everything: Estimates) -> list[str]:
    """A warning if the end that rests on the shape should not be believed."""
    design, point = estimator.design, estimator.design.point
    share = design.weights[design.bunched].sum() / design.weights.sum()
    fall = _fall(estimator, design.weights)
    hidden = f"{'below' if point.sign > 0 else 'above'} {point.at:g}"
    is_flat_topped = estimator.assume == "bounded_density"
    if is_flat_topped and fall > _STEEP and _is_clear(estimator, fall):
        problem = (
            f"The density of {point.variable} is already falling at {point.at:g}, so just {hidden} "
            "it is higher than at the point, which these bounds assume it never is."
        )
    elif share > _MOST_BUNCHED and not (fall < 0 and _is_clear(estimator, fall)):
        problem = (
            f"{share:.0%} of the rows are bunched, so the peak of latent {point.variable} probably "
            f"lies {hidden}, and the shape that these bounds assume there is implausible."
        )
    else:
        return []
    jump, slope = everything.values[2:4]
    safe, other = ("upper", "lower") if point.sign * jump < 0 else ("lower", "upper")
    distrusted = f"the {other} bound" if is_flat_topped else "the bounds in the table"
    return [
        f"{problem} Only the {safe} bound of {slope:.4g} survives: it is the slope among the "
        f"unbunched rows, which needs no shape. Report that, and do not rely on {distrusted}."
    ]
