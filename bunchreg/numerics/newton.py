"""One damped Newton method for every smooth likelihood."""

import functools
from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.numerics.linear import cholesky, cholesky_solve

# Given parameters: the mean log-likelihood, its gradient, and a function for minus its Hessian.
# That function may instead give the map from a gradient to its Newton step.
Curvature = Floats | Callable[[Floats], Floats]
Objective = Callable[[Floats], tuple[float, Floats, Callable[[], Curvature]]]

NEAR = 1e-4  # for `near`, where the information costs more than several gradients
_NUDGE = 1e-6


def ascent_step(information: Floats, gradient: Floats) -> Floats:
    """The Newton step, turned uphill where the objective is flat or not concave."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale = np.maximum(scale, 1e-8 * scale.max())
    scaled = information / np.outer(scale, scale)
    triangle, failed = cholesky(scaled)
    if not failed and triangle.diagonal().min() > 1e-6:
        return cholesky_solve(triangle, gradient / scale) / scale
    values, vectors = np.linalg.eigh(scaled)
    return vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-11)) / scale


def newton_step(information: Curvature, gradient: Floats) -> Floats:
    """`ascent_step`, for either form of the curvature."""
    return information(gradient) if callable(information) else ascent_step(information, gradient)


def maximise(
    objective: Objective,
    start: Floats,
    what: str,
    *,
    information: Curvature | None = None,
    tolerance: float = 1e-15,
    most: int = 200,
    near: float = 0.0,
) -> Floats:
    """The maximum. A given `information` matrix is reused for as long as it converges fast.

    So is a later one, once a step promises to gain less than `near`.
    """
    point = start
    value, gradient, curvature = objective(point)
    reuse, previous = information is not None, np.inf
    for _ in range(most):
        if not np.isfinite(value):
            break
        if not reuse or information is None:
            information = curvature()
        step = newton_step(information, gradient)
        decrement = float(step @ gradient)
        if decrement < tolerance:
            return point + step
        reuse, previous = (reuse or decrement < near) and decrement < 0.05 * previous, decrement
        for _halving in range(60):
            trial = objective(point + step)
            if trial[0] >= value - 1e-14 * (1 + abs(value)):
                break
            step = step / 2
        else:
            break
        point = point + step
        value, gradient, curvature = trial
    raise EstimationError(
        f"{what} did not converge. Some control may predict it perfectly: "
        "merge rare levels or use fewer terms."
    )


def with_one_more(
    at: Callable[[Floats, float], tuple[float, Floats, Callable[[], Curvature]]], stride: float
) -> Objective:
    """An objective in a point and then one more parameter, which moves by at most `stride` a step.

    `at` gives the gradient in both, but the curvature in the point alone. The rest of the
    curvature comes from a second gradient.
    """

    def evaluate(whole: Floats) -> tuple[float, Floats, Callable[[], Curvature]]:
        value, gradient, curvature = at(whole[:-1], whole[-1])

        def bordered() -> Curvature:
            information = curvature()
            border = (gradient - at(whole[:-1], whole[-1] + _NUDGE)[1]) / _NUDGE
            tilt = newton_step(information, border[:-1])
            left = border[-1] - border[:-1] @ tilt

            def step(gradient: Floats) -> Floats:
                pull = gradient[-1] - tilt @ gradient[:-1]
                move = pull / max(left, abs(pull) / stride, 1e-300)
                return np.append(newton_step(information, gradient[:-1]) - move * tilt, move)

            return step

        return value, gradient, bordered

    return evaluate


def climb(
    slope: Callable[[float], float], start: float, stride: float, least: float, most: float
) -> float:
    """A maximum in one parameter, from its derivative; or the limit that it rises to."""
    from scipy.optimize import brentq

    slope = functools.cache(slope)
    near, direction = start, np.sign(slope(start))
    while direction:
        far = float(np.clip(near + direction * stride, least, most))
        if direction * slope(far) <= 0:
            root, search = brentq(slope, near, far, xtol=1e-10, full_output=True, disp=False)
            if not search.converged:
                raise EstimationError(
                    "The search for the skew did not converge. Some control may predict the "
                    "treatment perfectly: remove it, or choose another expectation."
                )
            return float(root)
        if far in (least, most):
            return far
        # Aim a little past where the secant puts the maximum, so as to bracket it closely.
        fall = slope(near) / slope(far) - 1
        near, stride = far, min(1.3 / fall, 2.0) * stride if fall > 0 else 2 * stride
        stride = max(stride, 0.01)
    return start


def require_curvature(information: Floats, what: str) -> None:
    """Refuse a maximum that lies at infinity, where the likelihood has gone flat."""
    if np.linalg.eigvalsh(information)[0] < 1e-10:
        raise EstimationError(
            f"{what} has no finite estimate: a term or a level predicts it perfectly. "
            "Merge that level with another, or drop the term."
        )
