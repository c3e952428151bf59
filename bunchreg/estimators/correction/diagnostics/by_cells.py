"""Whether the effect has settled as cells are added (Figure 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.audit.first_step import step_warnings
from bunchreg.estimators.correction.diagnostics.figures import plot_path
from bunchreg.estimators.correction.diagnostics.linearity import interval_frame, linear_model
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup, prepare
from bunchreg.estimators.shared.grouping import cut_cells, ward_tree
from bunchreg.estimators.shared.marginal import slope_contrast
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.inference.wald import largest_t_pvalue
from bunchreg.numerics.linear import blocks_of
from bunchreg.report.check import Check
from bunchreg.report.table import p_phrase

_NOTE = (
    "The test is of the largest t statistic among the differences from the last row: those of the "
    "later half of the rows, and that of the fit itself. It allows for their shared sample."
)


@dataclass(frozen=True)
class _Effect:
    """One model's average marginal effect, as a function of the weights of all the rows."""

    model: LinearModel
    contrast: Floats
    rows: Ints  # its own, among those of the whole design

    @classmethod
    def of(cls, setup: Setup, whole: Design) -> "_Effect":
        model, design = linear_model(setup), setup.design
        contrast = slope_contrast(design, model.names, np.arange(design.n))
        return cls(model, contrast, np.flatnonzero(np.isin(whole.rows, design.rows)))

    @property
    def value(self) -> float:
        return float(self.contrast @ self.model.values)

    def __call__(self, weights: Floats) -> float:
        used = self.contrast != 0
        return float(self.model.estimate(weights[self.rows])[used] @ self.contrast[used])

    def influence(self, whole: Design) -> Floats:
        """Each row's influence, carrying the model's own small-sample factor."""
        scores, loading = self.model.scores(), self.contrast @ self.model.bread
        found, size = np.zeros(whole.n), sample_of(whole).size
        for block in blocks_of(self.model.matrix, len(self.rows)):
            found[self.rows[block]] = scores(block) @ loading
        fitted = len(loading) + self.model.regression.absorbed
        return found * np.sqrt((size - 1) / (size - fitted))


def _on_weights(effects: Sequence[_Effect], weights: Floats) -> Floats:
    return np.array([effect(weights) for effect in effects])


def _jointly(effects: Sequence[_Effect], design: Design, plan: Plan) -> Estimates:
    """All the effects with their joint uncertainty."""

    def covariance() -> Floats:
        influence = np.column_stack([effect.influence(design) for effect in effects])
        return outer_sum(lambda rows: influence[rows], len(effects), sample_of(design))

    analytic = all(e.model.setup.step.analytic and e.model.setup.apart is None for e in effects)
    return plan.settled("", analytic=analytic).infer(
        [f"effect {place}" for place in range(len(effects))],
        np.array([effect.value for effect in effects]),
        sample_of(design),
        partial(_on_weights, effects),
        analytic=covariance,
    )


def by_cells(
    design: Design,
    own: Setup,
    counts: Sequence[int],
    plan: Plan,
    reps: int | None,
    ignored: Sequence[str],
) -> Check:
    """The effect for each number of cells, and whether those and the fit's `own` differ."""
    headline = _Effect.of(own, design)
    if "cells" not in own.spec.first_step.options or not design.control_variables:
        raise EstimationError(
            "Cells need controls, and a first step other than your own ψ or expectation='ranks'."
        )
    tree, spec = ward_tree(design), replace(own.spec, smooth=None)
    sizes = sorted(
        {min(options.whole("counts", count, 1), tree.size) for count in np.atleast_1d(counts)}
    )
    setups = [prepare(design, spec, cut_cells(tree, size)) for size in sizes]
    plan = replace(plan, vcov=None, scheme=None, reps=plan.bootstrapping(reps).reps)
    joint = _jointly([*(_Effect.of(setup, design) for setup in setups), headline], design, plan)
    path = joint.take(range(len(sizes)))
    frame = interval_frame(pd.Index(sizes, name="cells"), path)
    passed, p, finding = _verdict(joint, sizes)
    remarks = [
        f"With {size} cells: {warning.message}"
        for size, setup in zip(sizes, setups, strict=True)
        for warning in (*setup.design.warnings, *step_warnings(setup))
        if warning not in design.warnings and warning.code not in ignored
    ]
    heading = "The effect by number of cells"
    draw = partial(plot_path, grid=np.array(sizes), frame=frame, title=heading)
    title = "The effect against the number of cells"
    return Check(title, finding, frame, draw, passed, p, [_NOTE, *remarks[-2:]])


def _verdict(joint: Estimates, sizes: Sequence[int]) -> tuple[bool | None, float, str]:
    """Settled means that no difference is found, and that a large one would have been."""
    last, first = len(sizes) - 1, min(len(sizes) // 2, max(len(sizes) - 2, 0))
    unit, values = np.eye(len(sizes) + 1), joint.values
    rows = unit[[*range(first, last), -1]] - unit[last]
    rows = rows[np.abs(rows @ values) > 1e-9 * joint.errors[-1]]  # some are the very same fit
    opening = (
        f"With the first step fitted apart in {sizes[first]} to {sizes[last]} groups of similar "
        f"rows (cells), the estimate goes from {values[first]:.3g} to {values[last]:.3g}, against "
        f"this fit's {values[-1]:.3g}."
    )
    if not len(rows):
        return None, 1.0, f"{opening} There is nothing to compare; ask for other counts."
    gaps = joint.linear(rows, ["difference"] * len(rows))
    p, reach = largest_t_pvalue(gaps), float(np.abs(gaps.band(0.95)).max())
    if p < 0.05:
        advice = "Try more cells, and cell_effects=True."
        return False, p, f"{opening} They differ by more than chance ({p_phrase(p)}). {advice}"
    chance = f"{opening} They differ by no more than chance ({p_phrase(p)})"
    # A difference matters when it could carry the effect outside the fit's own interval.
    if reach > joint.critical(0.975) * joint.errors[-1]:
        doubt = f"but differences of up to {reach:.3g} cannot be ruled out"
        return None, p, f"{chance}, {doubt}."
    return True, p, f"{chance}, and by at most {reach:.3g}: it has settled."
