"""From the user's options to the design and the first step of a corrected regression."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask, Values
from bunchreg.core.literals import Expectation
from bunchreg.core.phrases import listing
from bunchreg.design.build import CELL
from bunchreg.design.design import Design
from bunchreg.design.effects import are_short
from bunchreg.design.encode import Column, check_size, count_columns
from bunchreg.design.estimable import unknown_rows
from bunchreg.design.rank import adding
from bunchreg.design.ready_made import TURN_OFF, describe
from bunchreg.design.second_sample import OPTION, in_second, with_rows_of
from bunchreg.errors import BunchregError, EstimationError, OptionError
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    FittedStep,
    IndexTerms,
    Search,
    Treatment,
)
from bunchreg.estimators.correction.first_steps.borrowed import BorrowedStep
from bunchreg.estimators.correction.first_steps.likelihood import LikelihoodStep
from bunchreg.estimators.correction.second_sample import (
    require_known_doses,
    require_levels,
    same_rounding,
)
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.grouping import (
    Cells,
    cells_of_new_rows,
    without_fully_bunched_cells,
    without_fully_bunched_levels,
)
from bunchreg.estimators.shared.rounding import Rounding, find_rounding, marginal_spread
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.formula.terms import Terms
from bunchreg.numerics.index import Index
from bunchreg.numerics.linear import orthonormalise
from bunchreg.numerics.sparse import Matrix

T = TypeVar("T")
RANDOM_NEEDS = (
    "expectation='tobit' and model='linear', without cells=, smooth=, scale= or first_stage_data=, "
    "and with delta_controls=False if there is a delta_by="
)
_MANY_DUMMIES = 20
_HARMLESS_ROWS = 50  # a level; the bias of its fixed effect is then a few per cent
_FINEST = 1e-4  # of the latent deviation; a finer step changes nothing, and costs digits


class Once(Protocol):
    """Calls `make`, unless it was called for the same thing and `rows` before."""

    def __call__(self, what: str, rows: Ints, make: Callable[[], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that an outcome equation starts from."""

    design: Design
    spec: Spec
    cells: Cells | None
    treatment: Treatment
    step: FittedStep
    index: Index  # of the regressors, orthonormal, the exogenous ones first
    rounding: Rounding | None
    is_coarse: bool  # whether the rounding is declared, or too coarse to ignore
    modifiers: Floats | None = None  # the columns along which δ varies, a constant first
    modifier_names: tuple[str, ...] = ()
    apart: "Apart | None" = None  # if the first step is fitted on a second sample

    @property
    def home(self) -> "Setup":
        """The setup of the rows that the first step was fitted on."""
        return self if self.apart is None else self.apart.alone

    @property
    def short_levels(self) -> tuple[str, float] | None:
        """A set with too few rows for its own effects in the first step, and its rows a level."""
        design = self.design
        if design.random or not self.spec.fits_by_index(design, self.cells):
            return None
        side = design.side_terms.get("first_stage")
        names = [e.name for e in design.formula.effects if design.effects or side is None]
        names += design.control_variables if side is None else side.variables
        rows = design.weights.sum() if design.weighting.are_frequencies else design.count()
        for name in [name for name in names if name in design.variables]:
            if name in design.effects or design.is_categorical(name):
                levels = len(pd.unique(design.variables[name]))
                is_set = name in design.effects or levels > _MANY_DUMMIES
                if is_set and are_short(rows, levels, _HARMLESS_ROWS):
                    return name, rows / levels
        return None

    @property
    def delta_names(self) -> list[str]:
        """The terms for δ, and for its variation."""
        base = f"bunch({self.design.point.variable})"
        return [base, *(f"{base}:{name}" for name in self.modifier_names)]

    @property
    def second_points(self) -> list[str]:
        """The terms for the jumps at further points."""
        return second_point_names(self.design)

    def unknown_doses(self) -> Mask:
        """The rows of no weight whose latent dose `first_stage=` or `scale=` does not identify."""
        design = self.design
        if self.apart is not None:
            return self.apart.joined.unknown_doses()[self.apart.places[-design.n :]]
        supplied, found = _supplied(design, self.cells), np.zeros(design.n, dtype=bool)
        for option in design.side_terms.keys() & {"first_stage", "scale"}:
            terms = _first_stage(design) if option == "first_stage" else design.side_terms[option]
            found |= unknown_rows(design, design.side_matrix(terms, supplied, True)[0])
        if not self.spec.first_step.has_units:
            return found  # a rank depends on the index in every row
        return found & ((design.dose == 0) | (design.dose == self.treatment.top))

    def rounded(self, step: float) -> FittedStep | None:
        """The first step as it would be if it allowed for this rounding. It is fitted once."""
        if step not in self._rounded:
            self._rounded[step] = self.step.rounded(step)
        return self._rounded[step]

    @cached_property
    def _rounded(self) -> dict[float, FittedStep | None]:
        return {}

    def signed(self, latent: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Latent doses in the user's direction, and the weights without rows that lack one."""
        if np.isnan(latent.sum()):
            weights, latent = np.where(np.isnan(latent), 0, weights), np.nan_to_num(latent)
        return (latent if self.design.point.sign > 0 else -latent), weights


@dataclass(frozen=True, eq=False)
class Apart:
    """A first step on a second sample: on its rows `alone`, and with the main rows `joined`."""

    alone: Setup
    joined: Setup
    places: Ints  # among the joined rows: of the second sample's, and then of the main one's

    def step(self, design: Design) -> FittedStep:
        """The step as the main sample sees it."""
        step = BorrowedStep(design, self.joined.step, sample_of(self.alone.design), self.places)
        step.warnings = tuple(map(in_second, self.alone.step.warnings))
        return step


def second_point_names(design: Design) -> list[str]:
    """The terms for the jumps at the points after the first."""
    return [f"bunch({point.variable}, at={point.at:g})" for point in design.points[1:]]


def prepare(
    design: Design, spec: Spec, cells: Cells | None = None, once: Once | None = None
) -> Setup:
    """Settle the cells and the rows, widen the design, and fit the first step.

    `once` lets outcomes with the same rows share that fit.
    """
    _check_design(design, spec)
    once = once or (lambda what, rows, make: make())
    if cells is None:
        cells = once("cells", design.rows, partial(spec.cells_for, design))
    elif design.effects:
        raise EstimationError("A first step by cell cannot absorb fixed effects.")
    design, cells = _without_unidentified_rows(design, cells, spec)
    apart = (
        None
        if spec.second is None
        else once("apart", design.rows, partial(_apart, design, spec, cells))
    )
    supplied = _supplied(design, cells)
    own_controls = len(design.exogenous)
    if spec.cell_effects:
        design = _with_cell_dummies(design, cells)
    design, modifiers, modifier_names = _with_modifiers(design, spec, supplied)
    design = _with_further_points(design)
    index = design.orthonormal(design.exogenous + design.treated)
    treatment = Treatment(
        design,
        cells if spec.fits_by_cell(design, cells) else None,
        partial(_index, design, spec, index.matrix[:, :own_controls], supplied),
        spec.smooth,
        spec.ties,
        _top(design, spec),
        _scale(design, spec, cells, supplied),
    )
    step, rounding, is_coarse = once(
        "step", design.rows, partial(_first_step, spec, treatment, apart)
    )
    return Setup(
        design,
        spec,
        cells,
        treatment,
        step,
        index,
        rounding,
        is_coarse,
        modifiers,
        modifier_names,
        apart,
    )


def _supplied(design: Design, cells: Cells | None) -> dict[str, Values]:
    return {} if cells is None or CELL in design.variables else {CELL: cells.column}


def _apart(design: Design, spec: Spec, cells: Cells | None) -> Apart:
    """The first step on the second sample. Cells and knots are those of the main one."""
    assert spec.second is not None
    alone = spec.second.alone(design)
    taken = {k: v for k, v in design.side_terms.items() if k in spec.first_step.options}
    alone = replace(alone, side_terms=taken)
    own = replace(spec, second=None, cell_effects=False)
    try:
        joined, places = with_rows_of(alone, design)
        both = None if cells is None else cells_of_new_rows(design, cells, joined)
        theirs = both and replace(both, codes=both.codes[places[: alone.n]])
        require_levels(design, alone, own, theirs)
        first = prepare(alone, own, theirs)
        same_rounding(design, first.rounding, first.step.rounding_step)
        # The main rows have no weight there, and must have no say in the rounding either.
        point = replace(design.point, step=first.step.rounding_step)
        second = prepare(replace(joined, points=(point, *design.points[1:])), own, both)
        require_known_doses(design, second.unknown_doses()[places[alone.n :]])
    except BunchregError as error:
        raise type(error)(f"In {OPTION}: {error}") from error
    return Apart(first, second, places)


def _first_step(
    spec: Spec, treatment: Treatment, apart: Apart | None
) -> tuple[FittedStep, Rounding | None, bool]:
    """The fitted step, the treatment's rounding, and whether that is too coarse to ignore."""
    design = treatment.design
    if design.random and (treatment.scale or not spec.first_step.takes_random_effects):
        raise OptionError(
            "Only the Tobit with one spread has a form with random effects, which the few rows in "
            f"{design.random} need. first_stage_effects='fixed' allows others, but is biased."
        )
    step = spec.first_step.build(treatment) if apart is None else apart.step(design)
    rounding = find_rounding(design)
    if rounding is None:
        return step, None, False
    if not spec.first_step.has_units:
        return step, rounding, False
    # The fitted spread of a bounded family says little of the part that can be seen.
    spread = min(step.spread(design), marginal_spread(design))
    is_coarse = rounding.matters(spread, design)
    if is_coarse and rounding.step > _FINEST * spread:
        step = step.rounded(rounding.step) or step
    return step, rounding, is_coarse


def with_first_step(
    setup: Setup, first_step: FirstStep, scale: IndexTerms | None = None, skew: float | None = None
) -> Setup:
    """The same rows and outcome equation, with another first step that is not a kernel.

    It is fitted on these rows, even if the setup's own is not. `skew` is a guess at its k.
    """
    spec = replace(setup.spec, first_step=first_step, smooth=None, second=None)
    treatment = replace(setup.treatment, smooth=None, scale=scale)
    own, search = setup.step, Search(skew=skew)
    if isinstance(own, LikelihoodStep) and treatment.cells is None:
        search = Search(own.laws(own.weights), skew)
    step, _, is_coarse = _first_step(spec, replace(treatment, search=search), None)
    return replace(
        setup, spec=spec, treatment=treatment, step=step, is_coarse=is_coarse, apart=None
    )


def switched(base: Design, spec: Spec, word: Expectation) -> tuple[Design, Spec]:
    """The design and the options with another `expectation=`, less those that it does not take."""
    first_step = FIRST_STEPS[word]
    taken = {*first_step.options, "delta_by"}
    design = replace(base, side_terms={k: v for k, v in base.side_terms.items() if k in taken})
    other = replace(spec, first_step=first_step, smooth=spec.smooth if "smooth" in taken else None)
    if "cells" not in taken and not spec.names_cells(design):
        other = replace(other, cells=None)
    if base.effects and not other.absorbs:
        raise OptionError(
            "Only the Tobit, the logistic, the skewed and the rank first step absorb fixed effects."
        )
    return design, other


def with_each_first_step(
    base: Design, own: Setup, spec: Spec
) -> Iterator[tuple[Expectation, Setup | str]]:
    """What each `expectation=` gives with those of the options that it takes, or why it fails."""
    cells = own.cells if own.design.n == base.n else None
    for word, first_step in FIRST_STEPS.items():
        if spec is own.spec and first_step == spec.first_step:
            yield word, own
            continue
        try:
            design, other = switched(base, spec, word)
            uses_cells = (
                first_step.needs_cells or other.cells is not None or spec.names_cells(design)
            )
            setup = prepare(design, other, cells if uses_cells else None)
        except (BunchregError, np.linalg.LinAlgError) as error:
            yield word, str(error)
            continue
        if cells is None and setup.design.n == base.n:
            cells = setup.cells  # they take a while to build, and the next step needs the same
        yield word, setup


def with_cell_effects(setup: Setup) -> Setup:
    """The same first step, with a dummy for each cell in the outcome equation."""
    design = _with_cell_dummies(setup.design, setup.cells)
    index = design.orthonormal(design.exogenous + design.treated)
    return replace(setup, design=design, index=index)


def needs_psi(what: str, remedy: str) -> OptionError:
    """The refusal of something that has no meaning for the first step on ranks."""
    return OptionError(
        f"{what} needs a latent treatment in the treatment's own units, and expectation='ranks' "
        f"has none, since it uses only the order of the values. {remedy}."
    )


def _check_design(design: Design, spec: Spec) -> None:
    if not design.has_intercept and not design.exogenous:
        raise OptionError(
            "The correction needs an intercept. Remove the - 1 or 0 + from the formula."
        )
    for option, terms in design.side_terms.items():
        for name in terms.variables:
            if design.follows_treatment(name) or name == design.formula.outcome.name:
                found = describe({name: design.recipes[name]} if name in design.recipes else {})
                why = found and f", and it takes {found} ({TURN_OFF})"
                raise OptionError(
                    f"{option} cannot involve the treatment or the outcome{why}. "
                    "Name controls, or 'cell'."
                )
    if not spec.first_step.has_units and spec.outcome_model.needs_units:
        remedy = "Use model='linear', which suits an outcome of zeros and ones too, or another step"
        raise needs_psi(f"The {spec.outcome_model.kind} model", remedy)
    if not spec.first_step.has_units and spec.second is not None:
        raise needs_psi("first_stage_data=", "Leave it out, or use another first step")
    if len(design.points) > 1 and not spec.outcome_model.takes_second_point:
        raise OptionError("This model takes one bunch(). Remove the second, or use model='linear'.")


def _without_unidentified_rows(
    design: Design, cells: Cells | None, spec: Spec
) -> tuple[Design, Cells | None]:
    """Set aside cells or levels that are wholly bunched, whose ψ would be infinite."""
    if not spec.uses_rows:
        return design, cells
    if cells is not None:
        return without_fully_bunched_cells(design, cells)
    if spec.smooth or "first_stage" in design.side_terms:
        return design, cells
    return without_fully_bunched_levels(design), cells


def _with_cell_dummies(design: Design, cells: Cells | None) -> Design:
    assert cells is not None
    check_size(
        len(design.columns) + len(cells) - 1,
        design.n,
        len(cells) - 1,
        "cell_effects",
        0,
        design.counts,
    )
    dummies = cells.codes[:, None] == np.arange(1, len(cells))
    columns = [Column(f"C(cell)[T.{label}]") for label in cells.labels[1:]]
    # Cells built from the controls are bound to repeat some of them, which needs no warning.
    wider = adding(design, dummies, columns, quietly="cells" not in design.roles)
    if repeated := len(design.columns) + len(columns) - len(wider.columns):
        fact = f"{len(columns) - repeated} dummies; the controls hold the other {repeated} already"
        return replace(wider, facts=(*wider.facts, ("Cell effects", fact)))
    return wider


def _with_modifiers(
    design: Design, spec: Spec, supplied: Mapping[str, Values]
) -> tuple[Design, Floats | None, tuple[str, ...]]:
    """The columns along which δ varies, and the design with the controls that they imply."""
    if "delta_by" not in design.side_terms:
        return design, None, ()
    terms = design.side_terms["delta_by"]
    more = count_columns(terms.terms, {**design.variables, **supplied}, design.encoder.objects)
    more *= 1 + len(design.exogenous) * spec.delta_controls
    check_size(len(design.columns) + more, design.n, more, "delta_by", 0, design.counts)
    modifiers, names = design.side_matrix(terms, supplied)
    bunched = orthonormalise(modifiers[design.bunched], design.weights[design.bunched]).kept
    if lost := [name for place, name in enumerate(names) if place not in bunched]:
        raise EstimationError(
            f"δ cannot vary with {listing(lost)}, which does not vary among the rows at "
            f"{design.point}. Merge levels, or remove it from delta_by."
        )
    names = names[1:]
    if spec.delta_controls and names:
        # δ(Z)·η holds −δ(Z)·Z'π, which the controls alone would not absorb.
        pairs = [(m + 1, z) for m in range(len(names)) for z in design.exogenous]
        products = np.column_stack([modifiers[:, m] * design.column(z) for m, z in pairs])
        titles = [f"{names[m - 1]}:{design.columns[z].name}" for m, z in pairs]
        columns = [
            Column(title.removesuffix(":Intercept"), is_shown=design.columns[z].is_shown or z == 0)
            for title, (_, z) in zip(titles, pairs, strict=True)
        ]
        design = adding(design, products, columns, quietly=True)
    return design, modifiers, tuple(names)


def _with_further_points(design: Design) -> Design:
    for name, point in zip(second_point_names(design), design.points[1:], strict=True):
        column = Column(name, frozenset([point.variable]), "interest")
        design = adding(design, design.variables[point.variable][:, None] == point.at, [column])
    return design


def _index(
    design: Design, spec: Spec, controls: Matrix, supplied: Mapping[str, Values]
) -> IndexTerms:
    """The terms of `first_stage`, or else what the outcome equation asks for."""
    if "first_stage" not in design.side_terms:
        return spec.outcome_model.first_step_index(design, controls)
    matrix, names = design.side_matrix(_first_stage(design), supplied, spec.outcome_model.is_plain)
    return IndexTerms.of(matrix, names, design.weights)


def _first_stage(design: Design) -> Terms:
    own = design.side_terms["first_stage"].terms
    return Terms(tuple(dict.fromkeys([*own, *design.formula.added])))


def _scale(
    design: Design, spec: Spec, cells: Cells | None, supplied: Mapping[str, Values]
) -> IndexTerms | None:
    """The terms of `scale=`."""
    if "scale" not in design.side_terms:
        return None
    if not spec.fits_by_index(design, cells):
        raise OptionError(
            "A first step by cell or by kernel has a varying scale already. Leave scale= out, or "
            "give the index in first_stage=."
        )
    return IndexTerms.of(*design.side_matrix(design.side_terms["scale"], supplied), design.weights)


def _top(design: Design, spec: Spec) -> float | None:
    """The dose at a second point that ends the range, where X* is censored too."""
    largest = float(design.dose.max())
    if not any(design.point.dose(np.array(point.at)) == largest for point in design.points[1:]):
        return None
    if spec.uses_rows and (spec.smooth or not spec.first_step.handles_top):
        raise EstimationError(
            f"{design.point.variable} is censored at both ends, which hides the upper tail that "
            "this first step reads. Use expectation='tobit', 'logistic', 'skewed' or 'ranks', "
            "without smooth=."
        )
    return largest


def cell_frame(design: Design, cells: Cells, latent: Floats) -> pd.DataFrame:
    """Each cell's size, its bunched share and the mean latent treatment of its bunched rows."""
    codes, weights = cells.codes[design.bunched], design.weights[design.bunched]
    bunched, psi = np.bincount(codes, weights, len(cells)), latent[design.bunched]
    columns = {
        "rows": np.bincount(cells.codes, design.counts).astype(np.int64),
        "bunched_share": bunched / np.bincount(cells.codes, design.weights),
        "expectation": design.point.value(np.bincount(codes, weights * psi, len(cells)) / bunched),
    }
    return pd.DataFrame(columns, pd.Index(cells.labels, name="cell"))
