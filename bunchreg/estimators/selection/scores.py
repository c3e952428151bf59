"""The score bootstrap: each distribution regression moves by its influence function.

The weights are those of the exponential bootstrap, so a draw is the first-order part of the
refitted one with the same seed. Least squares, quantile regressions and averages are exact.
"""

from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.second_stages import Distribution, SecondStage
from bunchreg.inference.parallel import check_draws, run_tasks, task_random
from bunchreg.inference.plan import Plan
from bunchreg.numerics.distribution_regression import Linearised

LARGE = 20_000  # rows, from which this is the default
_BATCH_ENTRIES, _MOST_IN_BATCH = 4_000_000, 20


def _in_batches(stages: Stages, plan: Plan, move: Callable[[range, Floats], Floats]) -> Floats:
    """`move(numbers, weights)` for a few draws at a time, as one matrix product serves them all."""
    assert plan.reps is not None
    (sample, rows), reps = stages.drawn_with, plan.reps
    size = int(np.clip(_BATCH_ENTRIES // stages.design.n, 1, _MOST_IN_BATCH))

    def batch(place: int) -> Floats:
        numbers = range(place * size, min((place + 1) * size, reps))
        weights = np.array([sample.draw("score", task_random(plan.seed, n))[rows] for n in numbers])
        found = move(numbers, weights)
        check_draws(reps, found.shape[1])
        return found

    count = -(-reps // size)
    batches = run_tasks(
        batch, count, n_jobs=plan.n_jobs, progress=plan.progress, label="Scores", threads=True
    )
    return np.vstack(batches)


def first_stages(stages: Stages, plan: Plan) -> Floats:
    """Each draw's first stage, packed."""
    control, used = stages.control, slice(stages.count)
    thresholds = control.thresholds[used]
    start = control.coefficients[used]
    linear = Linearised(control.matrix, control.dose, stages.design.weights, thresholds, start)
    return _in_batches(
        stages, plan, lambda _, weights: np.array(list(map(stages.pack, linear.moved(weights))))
    )


def with_second_stages(second: SecondStage, plan: Plan, packed: Floats, drawn: Floats) -> Floats:
    """Each draw's first stage, and any distribution regressions as its weights and V move them."""
    if not isinstance(second, Distribution):
        return drawn
    stages = second.stages
    v, seen, rows = stages.unpack(packed).v, stages.seen, stages.reporting
    assert second.start is not None
    matrix = stages.regressors(v)[seen]
    slopes = stages.slopes_in_v(v)[seen]
    linear = Linearised(
        matrix, stages.y, stages.design.weights[rows], second.thresholds, second.start, slopes
    )

    def move(numbers: range, weights: Floats) -> Floats:
        shifts = np.array([(stages.unpack(drawn[n]).v - v)[seen] for n in numbers])
        return linear.moved(weights[:, rows], shifts).reshape(len(numbers), -1)

    return np.hstack([drawn, _in_batches(stages, plan, move)])
