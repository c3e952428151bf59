"""Fitted values of a correction, for its own rows or for new ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Data
from bunchreg.design.counterfactual import Changes
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations
from bunchreg.design.new_rows import checked_changes
from bunchreg.design.prediction import predicted
from bunchreg.design.rank import of_full_rank
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.correction.first_steps.own import Own
from bunchreg.estimators.correction.outcomes.base import Model, fit_outcome
from bunchreg.estimators.correction.setup import Setup, prepare
from bunchreg.estimators.shared.grouping import cells_of_new_rows


def predict(
    base: Design, setup: Setup, fitted: Floats, data: Data | None, at: Changes | None
) -> pd.Series:
    """`base` is the design as the formula gave it, and `fitted` the values of `setup`'s rows."""
    point = base.point
    changes = checked_changes(at, [point.variable], ", since a control moves the confounder too")
    if any(not point.dose(options.reals("at", value))[0] >= 0 for value in changes.values()):
        raise OptionError(f"at= must set {point.variable} at {point.at:g} or {point.side} it.")
    if np.isnan(fitted).all():
        raise OptionError("This model estimates slopes alone. Use marginal_effects().")

    def predictor(joined: Design) -> pd.Series:
        is_own = joined is base
        model = fit_outcome(setup) if is_own else _with_new_rows(base, joined, setup, fitted)
        design = model.setup.design
        values = model.fitted_at(changes) if changes else model.fitted
        is_known = model.setup.index.identified(design.weights) & np.isfinite(model.latent)
        is_known &= ~Relations.of(design).unknown_levels(np.arange(design.n), changes)
        if not is_own:
            is_known &= ~model.setup.unknown_doses()
        return pd.Series(np.where(is_known, values, np.nan), design.rows)

    return predicted(base, data, predictor)


def _with_new_rows(base: Design, design: Design, setup: Setup, fitted: Floats) -> Model:
    """The same fit, on a design that also holds the new rows."""
    spec, used = setup.spec, setup.design
    if isinstance(spec.first_step, Own):
        if np.ptp(psi := spec.first_step.values[used.rows[used.bunched]]):
            raise OptionError(
                "Your own ψ is known for the rows of the fit alone. Predict without data=, or "
                "fit with a first step."
            )
        spec = replace(spec, first_step=Own(np.full(design.rows.max() + 1, psi[0])))
    is_old, is_new = np.isin(design.rows, used.rows), design.rows >= len(base.index)
    kept, cells = is_old | is_new, setup.cells
    if used.n < base.n:  # the fit set some groups aside, so their new rows go too
        kept &= ~Relations.of(design, design.weights * is_old).unknown_levels(
            np.arange(design.n), {}
        )
        cells = None if cells is None else spec.cells_for(base)
    if cells is not None:
        cells = cells_of_new_rows(base, cells, design)
        kept &= np.isin(cells.codes, cells.codes[is_old])
        cells = cells.keeping(kept)
    design = design.taking(kept, int(kept[design.bunched].sum()))
    design = of_full_rank(design) if used.n < base.n else design
    point = replace(used.point, step=setup.step.rounding_step)
    design = replace(design, points=(point, *used.points[1:]))
    model = fit_outcome(prepare(design, spec, cells))
    again = pd.Series(model.fitted, model.setup.design.rows).reindex(used.rows)
    if not np.allclose(again, fitted, rtol=0, atol=1e-6 * used.y.std()):
        raise EstimationError(
            "This fit does not carry over to these rows: its kernel, folds or range of treatment "
            "values belong to its own. Predict without data=, or use the default first step and "
            "model."
        )
    return model
