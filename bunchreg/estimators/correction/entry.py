"""`correct`: the options of the corrected regression, and its report."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import OptionError
from bunchreg.estimators.common import r_squared
from bunchreg.estimators.correction.fitting import MODELS, infer, make_model
from bunchreg.estimators.correction.linear import LinearModel, Model
from bunchreg.estimators.correction.result import CorrectionResult
from bunchreg.estimators.correction.setup import (
    FAMILIES,
    OWN,
    SYMMETRIES,
    Spec,
    prepare,
    second_point_name,
)
from bunchreg.estimators.grouping import cell_columns, checked_smooth, unbunched_cells_note
from bunchreg.formula.build import build_design
from bunchreg.formula.columns import as_numbers
from bunchreg.formula.frames import Source
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.wald import wald_test
from bunchreg.keywords import Data, Shared
from bunchreg.report.summary import Report
from bunchreg.report.table import p_phrase


@options.entry_point
def correct(
    formula: str,
    data: Data,
    *,
    expectation: Any = "tobit",
    cells: Any = None,
    smooth: Any = None,
    first_stage: Any = None,
    cell_effects: bool = False,
    delta_by: Any = None,
    delta_controls: bool = True,
    ties: str = "inclusive",
    model: Any = "linear",
    start: Mapping[str, float] | None = None,
    learner: Any = None,
    bandwidth: float | None = None,
    **shared: Unpack[Shared],
) -> CorrectionResult:
    """Correct a regression for endogeneity, using the bunching of its treatment.

    Adds X + ψ(Z)·1(X = 0) to the regression, where ψ is the mean latent treatment of the
    bunched rows: equation (5) of Caetano, Caetano and Nielsen (2020). Its coefficient δ is
    the term `bunch(x)`.

    Parameters
    ----------
    formula : str
        `outcome ~ terms of interest | bunch(x, at=0) + controls`. A second `bunch` of the same
        column adds the test of Remark 2.3.
    data : pandas or polars frame, Arrow table, or dict of arrays
    expectation : str, array or callable
        How ψ is found: "tobit", "logistic", "uniform", "exponential", "tail_symmetry" or
        "symmetry". Or your own ψ in the treatment's units: a number, one for each row, or a
        function of the data that returns these.
    cells : int, str or list of str, optional
        Fit the first step within cells: this many, built from the controls, or your own
        columns. The symmetries use ten by default.
    smooth : bool, float, list or dict, optional
        Fit the first step by kernel in the controls. True chooses the bandwidths; a number is
        the bandwidth in standard deviations; a list names the controls, a dict their bandwidths.
    first_stage : str, optional
        Formula terms for the first step's index, in place of the controls. `cell` is the cell.
    cell_effects : bool
        Add a dummy for each cell to the outcome equation.
    delta_by : str or list of str, optional
        Formula terms with which δ varies, or "cell".
    delta_controls : bool
        Also interact the `delta_by` terms with the controls, as the model implies.
    ties : {"inclusive", "exact"}
        For tail symmetry: the authors' Stata convention, or exactly the top share.
    model : str or callable
        "linear", "partially_linear", "nonparametric" or "probit" (section 2.2), or a function
        `f(data, a, b, ...)` that takes the place of the treatment's terms.
    start : dict, optional
        Start values for the parameters of a function given as `model`.
    learner : object with `fit` and `predict`, optional
        Replaces the splines of the partially linear model.
    bandwidth : float, optional
        In the treatment, for the nonparametric model.
    {common}

    Returns
    -------
    CorrectionResult

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> formula = "bwght ~ cigs | bunch(cigs) + faminc + motheduc + parity + male + white"
    >>> print(round(br.correct(formula, births, expectation="logistic").params["cigs"], 4))
    -0.2405
    """
    plan = Plan.checked(shared)
    if hasattr(model, "fit") and hasattr(model, "predict"):
        model, learner = "partially_linear", model
    is_named = isinstance(expectation, str)
    spec = Spec(
        expectation=options.choice("expectation", expectation, [*FAMILIES, *SYMMETRIES])
        if is_named
        else OWN,
        cells=cells,
        smooth=checked_smooth(smooth),
        cell_effects=options.flag("cell_effects", cell_effects),
        delta_controls=options.flag("delta_controls", delta_controls),
        ties=options.choice("ties", ties, ("inclusive", "exact")),
        model=model if callable(model) else options.choice("model", model, MODELS),
        start=start,
        learner=learner,
        bandwidth=None if bandwidth is None else options.real("bandwidth", bandwidth, 0),
        own_psi=None if is_named else _own_psi(expectation, data),
    )
    _refuse_idle_options(spec, first_stage, delta_by)
    design = build_design(
        formula,
        data,
        marker="bunch",
        shared=shared,
        groups=cell_columns(cells),
        side_terms={"first_stage": first_stage, "delta_by": delta_by},
    )
    fitted = make_model(prepare(design, spec))
    estimates, plan = infer(fitted, plan)
    setup = fitted.setup
    return CorrectionResult(
        estimates,
        _report(fitted, estimates),
        design,
        setup.design,
        spec,
        plan,
        setup.cells,
        fitted.psi,
        fitted.fitted,
    )


def _own_psi(expectation: Any, data: Any) -> Floats:
    source = Source(data)
    if callable(expectation):
        expectation = expectation(source.to_pandas())
    if np.ndim(expectation) == 0:
        return np.full(len(source.index), options.real("expectation", expectation))
    return as_numbers("expectation", source.vector("expectation", expectation), "option").copy()


def _refuse_idle_options(spec: Spec, first_stage: Any, delta_by: Any) -> None:
    """An option that would have no effect is a misunderstanding, so it is an error."""
    is_family = spec.expectation in FAMILIES
    cells_used = spec.cell_effects or delta_by is not None or spec.model == "nonparametric"
    has_cells = spec.cells is not None
    problems = {
        "smooth= needs expectation 'tobit', 'logistic', 'uniform' or 'exponential'": spec.smooth
        and not is_family,
        "first_stage= needs expectation 'tobit', 'logistic', 'uniform' or 'exponential'": (
            first_stage is not None and not is_family
        ),
        "first_stage= and smooth= are alternatives": first_stage is not None and spec.smooth,
        "cells= and smooth= are alternatives": has_cells and spec.smooth and not cells_used,
        "cells= has no use with your own ψ": has_cells
        and spec.expectation == OWN
        and not cells_used,
        "ties= applies to expectation='tail_symmetry'": spec.ties != "inclusive"
        and spec.expectation not in SYMMETRIES[:1],
        "start= applies to a function given as model=": spec.start is not None
        and not callable(spec.model),
        "bandwidth= applies to model='nonparametric'": spec.bandwidth
        and spec.model != "nonparametric",
        "learner= applies to model='partially_linear', and needs fit() and predict()": (
            spec.learner is not None
            and (spec.model != "partially_linear" or not hasattr(spec.learner, "predict"))
        ),
    }
    for problem, applies in problems.items():
        if applies:
            raise OptionError(f"{problem}. Leave it out, or change the other option.")


def _report(model: Model, estimates: Estimates) -> Report:
    setup, design = model.setup, model.setup.design
    name, delta = design.point.variable, setup.delta_names[0]
    mean_latent = float(
        design.point.value(np.average(model.psi, weights=design.weights[design.bunched]))
    )
    settings = [("First step", f"{setup.description}; the bunched rows average {mean_latent:.4g}")]
    stats: dict[str, Any] = {"mean_expectation": mean_latent}
    notes = [f"{delta} is δ, the confounder's effect for each unit of latent {name}; 0 means none."]
    notes = notes if delta in model.names else []
    if setup.cells is not None:
        settings.append(("Cells", setup.cells.description))
        stats["n_cells"] = len(setup.cells)
        notes += unbunched_cells_note(design, setup.cells)
    if isinstance(model, LinearModel):
        stats["r_squared"] = r_squared(design, model.residuals)
    if setup.modifiers is not None and estimates.cov is not None:
        try:
            test = wald_test(estimates, setup.delta_names[1:])
            notes.append(f"Joint test that δ does not vary: {p_phrase(test.pvalue)}.")
        except ValueError as error:
            notes.append(f"No joint test that δ does not vary. {error}")
    notes += [
        f"{second_point_name(design, place)} is the jump left at that point (Remark 2.3). It is 0 "
        "if the correction removed all confounding and the point is no corner of its own."
        for place in range(1, len(design.points))
    ]
    if setup.spec.model == "probit":
        notes.append(
            "These are index coefficients; marginal_effects() gives the average partial effect."
        )
    if setup.spec.model == "nonparametric":
        notes.append(f"{name} is the mean marginal effect among the rows off the point.")
    kind = "nonlinear" if callable(setup.spec.model) else setup.spec.model.replace("_", " ")
    return Report.of(
        design,
        model.title,
        setup.label + (f", {kind}" if kind != "linear" else ""),
        f"{model.assumption}, and the first step is right about latent {name} beyond the point.",
        settings=[*settings, *model.settings],
        stats=stats,
        notes=notes,
        warnings=model.warnings,
    )
