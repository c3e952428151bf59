"""`correct`: the options of the corrected regression, and its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.calls import public_call
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Numbers, Shared
from bunchreg.core.phrases import listing
from bunchreg.data.columns import as_numbers
from bunchreg.data.source import Source, as_source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.second_sample import read_second_sample
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.audit import audit
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.base import FirstStep
from bunchreg.estimators.correction.first_steps.observed import Observed
from bunchreg.estimators.correction.first_steps.own import Own
from bunchreg.estimators.correction.outcomes import MODELS
from bunchreg.estimators.correction.outcomes.base import Model, fit_outcome
from bunchreg.estimators.correction.outcomes.nonlinear import UserModel
from bunchreg.estimators.correction.result import CorrectionResult
from bunchreg.estimators.correction.setup import RANDOM_NEEDS, Setup, prepare
from bunchreg.estimators.correction.spec import Learner, ModelFunction, Spec
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.grouping import (
    CellsOption,
    Smoothing,
    cell_columns,
    checked_smooth,
    unbunched_cells_note,
)
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.wald import wald_test
from bunchreg.report.summary import Report
from bunchreg.report.table import p_phrase

OwnExpectation = Numbers | Callable[[pd.DataFrame], Numbers]


@estimator(can_group=True)
def correct(
    formula: str,
    data: Data,
    *,
    expectation: literals.Expectation | Literal["observed"] | OwnExpectation = "tobit",
    cells: CellsOption = None,
    smooth: Smoothing = None,
    first_stage: str | Sequence[str] | None = None,
    first_stage_data: Data | None = None,
    first_stage_effects: literals.FirstStageEffects | None = None,
    scale: str | Sequence[str] | None = None,
    cell_effects: bool = False,
    delta_by: str | Sequence[str] | None = None,
    delta_controls: bool = True,
    ties: literals.MirrorTies = "inclusive",
    model: literals.OutcomeModel | ModelFunction | Learner = "linear",
    start: Mapping[str, float] | None = None,
    learner: Learner | None = None,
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
        `outcome ~ terms of interest | bunch(x, at=0) + controls`. `bunch(x, step=0.5)` gives the
        unit that `x` is rounded to, which is otherwise detected. A second `bunch` of the same
        column adds the test of Remark 2.3, and at the far end corrects there too.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    expectation : str, array or callable
        How ψ is found: "tobit", "logistic", "skewed", "uniform", "exponential", "tail_symmetry",
        "symmetry" or "location_scale". "ranks" uses only the order of the treatment's values, and
        has no ψ in its units. Or your own ψ: a number, one for each row, or a function of the data
        that returns these. "observed" is for a `first_stage_data` in which the treatment is not
        censored.
    cells : int, str or list of str, optional
        Fit the first step within cells: this many, built from the controls, or your own
        columns. The symmetries and `location_scale` use ten by default.
    smooth : bool, float, list or dict, optional
        Fit the first step by kernel in the controls. True chooses the bandwidths; a number is
        the bandwidth in standard deviations; a list names the controls, a dict their bandwidths.
    first_stage : str, optional
        Formula terms for the first step's index, in place of the controls. `cell` is the cell.
    first_stage_data : frame, optional
        Another, independent sample of the treatment and the controls, on which the first step is
        fitted. Its error enters the standard errors. It needs no outcome.
    first_stage_effects : {"fixed", "random"}, optional
        How the largest set in `fe()` enters the Tobit. By default it is random if its levels have
        under 10 rows on average, or under 25 when they are many, since fixed effects then bias the
        estimate. The errors are then
        clustered by that set, unless `cluster` is given. The outcome always has fixed effects.
    scale : str, optional
        Formula terms for the log of the first step's σ, for "tobit", "logistic" and "skewed".
    cell_effects : bool
        Add a dummy for each cell to the outcome equation.
    delta_by : str or list of str, optional
        Formula terms with which δ varies, or "cell". They join the controls if they are none.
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

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> formula = "bwght ~ cigs | bunch(cigs) + faminc + motheduc + parity + male + white"
    >>> print(round(br.correct(formula, births, expectation="logistic").params["cigs"], 4))
    -0.2405
    """
    plan = Plan.checked(shared)
    if isinstance(model, Learner):
        learner = model
        model = "partially_linear"
    source = as_source(data)
    function = model if callable(model) else None
    spec = Spec(
        first_step=_first_step(expectation, source),
        outcome_model=UserModel
        if callable(model)
        else MODELS[options.word("model", model, literals.OutcomeModel)],
        cells=cells,
        smooth=checked_smooth(smooth),
        cell_effects=options.flag("cell_effects", cell_effects),
        delta_controls=options.flag("delta_controls", delta_controls),
        ties=options.word("ties", ties, literals.MirrorTies),
        function=function,
        start=start,
        learner=learner,
        bandwidth=None if bandwidth is None else options.real("bandwidth", bandwidth, 0),
    )
    if source.stand_ins is not None and not spec.outcome_model.is_plain:
        raise needs_rows(f"The {spec.outcome_model.kind} model", "Use model='linear'")
    side_terms = {"first_stage": first_stage, "scale": scale, "delta_by": delta_by}
    given = {option for option, terms in side_terms.items() if terms is not None}
    _refuse_idle_options(spec, given)
    _check_second_sample(first_stage_data is not None, spec, plan)
    # δ's terms are crossed with every control, so effects must then be columns too.
    absorbs = spec.absorbs and (delta_by is None or not spec.delta_controls)
    may_be_random = absorbs and spec.first_step.takes_random_effects
    may_be_random = may_be_random and scale is None and first_stage_data is None
    needs = Needs(
        "bunch",
        cell_columns(cells),
        side_terms,
        also_controls="delta_by",
        crossed=spec.delta_controls,
        absorbs=absorbs,
        random=_random_effects(first_stage_effects, may_be_random),
        sparse=spec.outcome_model.is_plain and (delta_by is None or not spec.delta_controls),
        drops_corners=spec.first_step.uses_rows and first_stage_data is None,
    )
    design = build_design(formula, source, shared, needs)
    if first_stage_effects is not None and not design.formula.effects:
        raise OptionError("first_stage_effects= is for a formula with fe(). Leave it out.")
    if first_stage_data is not None:
        is_censored = not isinstance(spec.first_step, Observed)
        second = read_second_sample(design, first_stage_data, source.subgroup, is_censored)
        spec, design = replace(spec, second=second), design.noting(*second.findings(design))
    fitted = fit_outcome(prepare(design, spec, once=source.once))
    is_unasked = plan.vcov is None
    estimates, plan = fitted.infer(plan)
    was_drawn = is_unasked and plan.vcov == "analytic" and not fitted.is_linear
    setup = fitted.setup
    checks = audit(FinishedFit(fitted, estimates, design, source.once))
    return CorrectionResult(
        estimates,
        replace(_report(fitted, estimates), audit=checks),
        design,
        setup.design,
        spec,
        plan,
        setup.cells,
        fitted.latent,
        fitted.fitted,
        setup,
        _redrawn=partial(_bootstrapped, design, spec, plan) if was_drawn else None,
    )


def _bootstrapped(design: Design, spec: Spec, plan: Plan) -> Estimates:
    with public_call("draws", plan.progress):
        return fit_outcome(prepare(design, spec)).infer(replace(plan, vcov="bootstrap"))[0]


def _first_step(expectation: str | OwnExpectation, source: Source) -> FirstStep:
    if isinstance(expectation, str):
        steps = {**dict[str, FirstStep](FIRST_STEPS.items()), "observed": Observed()}
        return steps[options.choice("expectation", expectation, steps)]
    if callable(expectation):
        expectation = source.computed("expectation", expectation)
    if np.ndim(expectation) == 0:
        return Own(np.full(len(source.index), options.real("expectation", expectation)))
    values = source.vector("expectation", expectation)
    return Own(as_numbers("expectation", values, "option").copy())


def _random_effects(asked: str | None, is_possible: bool) -> bool | None:
    """`Needs.random`."""
    if asked is None:
        return None if is_possible else False
    is_random = options.word("first_stage_effects", asked, literals.FirstStageEffects) == "random"
    if is_random and not is_possible:
        raise OptionError(f"first_stage_effects='random' is for {RANDOM_NEEDS}. Change the others.")
    return is_random


def _check_second_sample(is_given: bool, spec: Spec, plan: Plan) -> None:
    if not is_given:
        if isinstance(spec.first_step, Observed):
            raise OptionError(
                "expectation='observed' reads ψ from a sample in which the treatment is not "
                "censored. Pass that sample in first_stage_data=."
            )
    elif not spec.first_step.uses_rows:
        raise OptionError("first_stage_data= has no use with your own ψ. Leave one of them out.")
    elif plan.vcov == "jackknife":
        raise OptionError(
            "The jackknife cannot count the error of first_stage_data=. Use vcov='analytic' or "
            "'bootstrap'."
        )


def _refuse_idle_options(spec: Spec, given: set[str]) -> None:
    """An option that would have no effect is a misunderstanding, so it is an error."""
    has_first_stage, has_delta_by = "first_stage" in given, "delta_by" in given
    cells_used = spec.cell_effects or has_delta_by or spec.outcome_model.needs_cells
    spare_cells = spec.cells is not None and not cells_used
    ignores_cells = spare_cells and "cells" not in spec.first_step.options
    of_first_step = {
        "smooth": spec.smooth,
        "first_stage": has_first_stage,
        "scale": "scale" in given,
        "ties": spec.ties != "inclusive",
    }
    of_model = {
        "start": spec.start is not None,
        "bandwidth": spec.bandwidth,
        "learner": spec.learner is not None,
        "delta_by": has_delta_by,
    }
    problems = {
        "first_stage= and smooth= are alternatives": has_first_stage and spec.smooth,
        "cells= and smooth= are alternatives": spare_cells and spec.smooth,
        "cells= has no use with your own ψ": ignores_cells and not spec.first_step.uses_rows,
        "cells= has no use with expectation='ranks', unless first_stage= names cell": (
            ignores_cells and not has_first_stage
        ),
        "learner= needs fit() and predict()": not isinstance(spec.learner, Learner | None),
    }
    for option, is_given in of_first_step.items():
        users = [repr(word) for word, step in FIRST_STEPS.items() if option in step.options]
        problems[f"{option}= applies to expectation={listing(users)}"] = (
            is_given and option not in spec.first_step.options
        )
    for option, is_given in of_model.items():
        users = [repr(word) for word, model in MODELS.items() if option in model.options]
        where = f"model={listing(users)}" if users else "a function given as model="
        problems[f"{option}= applies to {where}"] = (
            is_given and option not in spec.outcome_model.options
        )
    for problem, applies in problems.items():
        if applies:
            raise OptionError(f"{problem}. Leave it out, or change the other option.")


def _step_setting(setup: Setup) -> list[tuple[str, str]]:
    """The summary's line on how the treatment was rounded, if that is coarse enough to matter."""
    name, rounding = setup.design.point.variable, setup.rounding
    if rounding is None or not setup.is_coarse:
        return []
    if setup.step.rounding_step:
        return [rounding.setting(name, "and each value stands for all that round to it")]
    return [rounding.setting(name, "which this first step does not allow for")]


def _report(model: Model, estimates: Estimates) -> Report:
    setup, design, step = model.setup, model.setup.design, model.setup.step
    name, delta, at = design.point.variable, setup.delta_names[0], design.bunched
    mean = float(np.average(model.latent[at], weights=design.weights[at]))
    stats: dict[str, float] = {}
    if setup.spec.first_step.has_units:
        stats["mean_expectation"] = mean = float(design.point.value(np.array(mean)))
        depth, unit = f"In the bunched rows, latent {name} then averages {mean:.4g}", "unit"
        assumption = (
            f"{design.point.latent_meaning} {model.assumption}. The first step has the right "
            f"distribution for latent {name} {design.point.beyond}."
        )
    else:
        unit = "standard deviation"
        depth = (
            f"In the bunched rows, latent {name} then lies on average {-mean:.3g} standard "
            f"deviations {'below' if design.point.sign > 0 else 'above'} the level at which {name} "
            f"leaves {design.point.at:g}"
        )
        assumption = (
            f"Behind {name} is an inclination (latent {name}), which is normal given the controls. "
            f"{name} rises with it in any way, except that it stops at {design.point.at:g}. "
            f"{model.assumption}. The formula has the right shape for the effect of {name}, since "
            "a bend that it lacks is taken for confounding."
        )
    settings = [("First step", f"{step.description}. {depth}")]
    settings += [("Second sample", setup.spec.second.description)] if setup.spec.second else []
    settings += _step_setting(setup)
    message = (
        f"{delta} is δ, the confounder's effect for each {unit} of latent {name}. If it is 0, "
        f"{name} is exogenous and needs no correction."
    )
    notes = [Finding.note("how-to-read", message)]
    notes = notes if delta in model.names else []
    if setup.cells is not None:
        settings.append(("Cells", setup.cells.description))
        stats["n_cells"] = len(setup.cells)
        notes += unbunched_cells_note(design, setup.cells)
    if setup.modifiers is not None and estimates.cov is not None:
        try:
            test = wald_test(estimates, setup.delta_names[1:])
            message = (
                "Joint test that δ, the confounder's effect, does not vary: "
                f"{p_phrase(test.pvalue)}."
            )
        except ValueError as error:
            message = f"No joint test that δ does not vary. {error}"
        notes.append(Finding.note("delta-varies-test", message))
    for term in setup.second_points:
        message = (
            f"{term} is the jump left at that point (Remark 2.3). It is 0 if the correction "
            "removed all confounding."
        )
        notes.append(Finding.note("how-to-read", message))
    of_rounding = () if setup.rounding is None else setup.rounding.warnings
    return Report.of(
        design,
        model.title,
        ", ".join(filter(None, [step.label, model.kind])),
        assumption,
        settings=[*settings, *model.settings],
        stats=stats | model.stats() | ({"step": step.rounding_step} if step.rounding_step else {}),
        findings=[*notes, *model.notes, *step.warnings, *model.warnings, *of_rounding],
        headline=model.headline(estimates),
    )
