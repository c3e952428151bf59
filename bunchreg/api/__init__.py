"""`fit`, which sends a formula to its estimator."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias, Unpack, overload

from bunchreg.core import literals
from bunchreg.core.calls import require_formula_first
from bunchreg.core.keywords import Columns, Data, Inference, Numbers
from bunchreg.core.options import word
from bunchreg.core.signatures import with_brief_signature
from bunchreg.errors import OptionError
from bunchreg.estimators.ame.entry import ame
from bunchreg.estimators.ame.result import AMEResult
from bunchreg.estimators.ame.tuning import Bandwidths
from bunchreg.estimators.baseline import entry as baseline
from bunchreg.estimators.baseline.result import RegressionResult
from bunchreg.estimators.correction.bounds.entry import bounds
from bunchreg.estimators.correction.bounds.result import BoundsResult
from bunchreg.estimators.correction.entry import OwnExpectation, correct
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.result import CorrectionResult
from bunchreg.estimators.correction.spec import Learner, ModelFunction
from bunchreg.estimators.exogeneity.entry import ExogeneityResult, exogeneity_test
from bunchreg.estimators.selection.entry import selection
from bunchreg.estimators.selection.heckman import HeckmanResult, heckman
from bunchreg.estimators.selection.result import SelectionResult
from bunchreg.estimators.shared.grouping import CellsOption, Smoothing
from bunchreg.estimators.sign.entry import sign_test
from bunchreg.estimators.sign.result import SignResult
from bunchreg.formula.parse import marker_kind
from bunchreg.report.result import Result
from bunchreg.report.result.several import Results

_METHODS: dict[literals.Method, tuple[Callable[..., Result], str | None]] = {
    "ols": (baseline.ols, None),
    "probit": (baseline.probit, None),
    "correction": (correct, "bunch"),
    "exogeneity": (exogeneity_test, "bunch"),
    "bounds": (bounds, "bunch"),
    "ame": (ame, "bunch"),
    "selection": (selection, "select"),
    "heckman": (heckman, "select"),
    "sign": (sign_test, "endog"),
    "biprobit": (baseline.bivariate_probit, "endog"),
    "2sls": (baseline.two_stage, "endog"),
}
_DEFAULTS: dict[str | None, literals.Method] = {
    None: "ols",
    "bunch": "correction",
    "select": "selection",
    "endog": "sign",
}


class Options(Inference, total=False):
    """Every estimator's own keywords. Each function's docstring describes those that it takes."""

    expectation: literals.Expectation | Literal["observed"] | OwnExpectation
    first_stage_data: Data | None
    cells: CellsOption
    smooth: Smoothing
    first_stage: str | Sequence[str] | Mapping[str, literals.IndexModel] | None
    first_stage_effects: literals.FirstStageEffects | None
    scale: str | Sequence[str] | None
    cell_effects: bool
    delta_by: str | Sequence[str] | None
    delta_controls: bool
    ties: literals.MirrorTies | literals.RankTies
    model: literals.OutcomeModel | ModelFunction | Learner
    start: Mapping[str, float] | None
    learner: Learner | None
    bandwidth: Numbers | Bandwidths | Mapping[str, float] | None
    assume: literals.DensityShape
    kernel: literals.Kernel
    degree: int
    exclude: float | Sequence[float]
    variant: literals.Variant
    deconvolution: literals.Deconvolution
    noise: literals.Noise | None
    cell_weights: literals.CellWeights
    interactions: bool
    trim: float | None
    thresholds: int | None
    statistic: literals.SignStatistic | None
    kernel_order: int
    alternative: literals.Alternative
    by: Columns | None


# A type checker cannot see a formula's marker. Naming the method gives it the one class.
Fit: TypeAlias = RegressionResult | CorrectionResult | SelectionResult | SignResult


@overload
def fit(
    formula: str,
    data: Data,
    method: literals.Method | None = None,
    *,
    split: Columns,
    **options: Unpack[Options],
) -> Results: ...
@overload
def fit(formula: str, data: Data, method: None = None, **options: Unpack[Options]) -> Fit: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["correction"], **options: Unpack[Options]
) -> CorrectionResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["exogeneity"], **options: Unpack[Options]
) -> ExogeneityResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["bounds"], **options: Unpack[Options]
) -> BoundsResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["ame"], **options: Unpack[Options]
) -> AMEResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["selection"], **options: Unpack[Options]
) -> SelectionResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["heckman"], **options: Unpack[Options]
) -> HeckmanResult: ...
@overload
def fit(
    formula: str, data: Data, method: Literal["sign"], **options: Unpack[Options]
) -> SignResult: ...
@overload
def fit(
    formula: str,
    data: Data,
    method: Literal["ols", "probit", "2sls", "biprobit"],
    **options: Unpack[Options],
) -> RegressionResult: ...
@with_brief_signature
def fit(
    formula: str,
    data: Data,
    method: literals.Method | None = None,
    *,
    split: Columns | None = None,
    **options: Unpack[Options],
) -> Result | Results:
    """Estimate `outcome ~ terms of interest | marker + controls | instruments`.

    Parameters
    ----------
    formula : str
        Its marker chooses the method: none for least squares, `bunch(x, at=0)` for the
        correction, `select(c, at=0)` for selection, and `endog(x)` for the sign test.
    data : pandas or polars frame, Arrow table, or dict of arrays
        It is never modified.
    method : str, optional
        Another method for the same formula: "exogeneity", "ame" or "bounds" with `bunch`,
        "heckman" with `select`, "2sls" or "biprobit" with `endog`, and "ols" or "probit"
        with any.
    split : str or list of str, optional
        Columns whose subgroups are each fitted apart, which gives `Results`.
    **options
        The options of the function for that method, such as `correct`.

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> controls = ["faminc", "motheduc", "parity", "male", "white"]
    >>> fit = br.fit("bwt ~ cigs | bunch(cigs, at=0) + controls", births)
    >>> print(fit.params.round(2).head(2).to_dict())
    {'cigs': -6.47, 'bunch(cigs)': -3.15}
    """
    require_formula_first(formula, data)
    marker = marker_kind(formula)
    if isinstance(method, str) and method.lower() in FIRST_STEPS:
        raise OptionError(
            f"{method!r} is a first step of the correction. Pass expectation={method.lower()!r}."
        )
    if (
        marker is None
        and method is None
        and (own := {"expectation", "cells", "bandwidth"} & set(options))
    ):
        raise OptionError(
            f"The formula has no marker, so this is least squares, which has no {own.pop()}=. "
            "Add one, as in y ~ x | bunch(x, at=0) + controls."
        )
    estimator, needed = _METHODS[word("method", method or _DEFAULTS[marker], literals.Method)]
    if needed not in (None, marker):
        usable = [repr(name) for name, (_, kind) in _METHODS.items() if kind in (None, marker)]
        raise OptionError(
            f"method={method!r} needs {needed}() in the formula, after the first |. "
            f"Add it, or choose from {', '.join(usable)}."
        )
    return estimator(formula, data, split=split, **options)
