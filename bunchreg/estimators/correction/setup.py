"""From the user's options to the design and the first step of a corrected regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats
from bunchreg.errors import EstimationError, OptionError, listing, rows
from bunchreg.estimators.correction.cell_steps import CellStep, SymmetryStep
from bunchreg.estimators.correction.steps import BoundedStep, IndexStep, KernelStep, KnownStep, Step
from bunchreg.estimators.grouping import (
    Cells,
    make_cells,
    make_smoother,
    without_barren,
    without_barren_cells,
)
from bunchreg.formula.build import CELL
from bunchreg.formula.design import Design
from bunchreg.formula.encode import Column
from bunchreg.numerics.doses import mirror_tails
from bunchreg.numerics.families import EXPONENTIAL, LOGISTIC, NORMAL, UNIFORM
from bunchreg.numerics.linear import joint_gram, orthonormalise, solve_normal
from bunchreg.numerics.splines import spline_basis

FAMILIES = {"tobit": NORMAL, "logistic": LOGISTIC, "uniform": UNIFORM, "exponential": EXPONENTIAL}
SYMMETRIES = ("tail_symmetry", "symmetry")
OWN = "own"
_KERNEL_POINTS = 1_500


@dataclass(frozen=True)
class Spec:
    """The options of `correct`, once they have been checked."""

    expectation: str
    cells: Any
    smooth: Any
    cell_effects: bool
    delta_controls: bool
    ties: str
    model: Any
    start: Any = None
    learner: Any = None
    bandwidth: float | None = None
    own_psi: Floats | None = None  # for each of the user's rows, in the treatment's units


@dataclass(frozen=True, eq=False)
class Setup:
    design: Design
    spec: Spec
    cells: Cells | None
    step: Step
    controls: Floats  # an orthonormal basis of the regressors, the exogenous ones first
    label: str
    description: str
    modifiers: Floats | None = None  # the columns along which δ varies, a constant first
    modifier_names: tuple[str, ...] = ()

    @property
    def delta_names(self) -> list[str]:
        base = f"bunch({self.design.point.variable})"
        return [base, *(f"{base}:{name}" for name in self.modifier_names)]

    def latent(self, psi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """E[X* | X, Z] less the point, and the weights without rows whose ψ is unknown."""
        design = self.design
        if np.isnan(psi.sum()):
            weights = weights.copy()
            weights[design.bunched][np.isnan(psi)] = 0
            psi = np.nan_to_num(psi)
        latent = np.concatenate([psi, design.dose[design.unbunched]])
        return (latent if design.point.sign > 0 else -latent), weights


def second_point_name(design: Design, place: int) -> str:
    return f"bunch({design.point.variable}, at={design.points[place].at:g})"


def prepare(design: Design, spec: Spec, cells: Cells | None = None) -> Setup:
    if not design.has_intercept and not design.exogenous:
        raise OptionError(
            "The correction needs an intercept. Remove the - 1 or 0 + from the formula."
        )
    for option, terms in design.side_terms.items():
        if {design.point.variable, design.formula.outcome.name} & set(terms.variables):
            raise OptionError(
                f"{option} cannot involve the treatment or the outcome. Name controls, or 'cell'."
            )
    by_index = "first_stage" in design.side_terms
    mentions_cells = any(CELL in terms.variables for terms in design.side_terms.values())
    wants_cells = spec.cells is not None or spec.expectation in SYMMETRIES
    wants_cells |= spec.model == "nonparametric"
    if cells is None and wants_cells:
        cells = make_cells(design, spec.cells)
    if cells is None and (spec.cell_effects or (mentions_cells and CELL not in design.variables)):
        raise OptionError(
            "There are no cells to use. Pass cells=10, or a column of your own cells."
        )
    by_cell = cells is not None and not by_index and spec.expectation != OWN and not spec.smooth
    if spec.expectation != OWN and cells is not None:
        design, cells = without_barren_cells(design, cells)
    if spec.expectation != OWN and not (by_cell or by_index or spec.smooth):
        design, cells = _without_barren_levels(design, cells)

    supplied = {} if cells is None or CELL in design.variables else {CELL: cells.column}
    own_controls = len(design.exogenous)
    design, modifiers, modifier_names = _widened(design, spec, cells, supplied)
    basis = design.basis(design.exogenous + design.treated).apply(design.matrix)
    if spec.expectation == OWN:
        step, label, text = _known_step(design, spec), "Own ψ", "your own ψ, taken as known"
    elif by_cell:
        assert cells is not None
        step, label, text, design = _cell_step(design, spec, cells)
    elif spec.smooth:
        step, label, text, design = _kernel_step(design, spec)
    else:
        matrix, on = basis[:, :own_controls], "the controls"
        if by_index:
            matrix, names = design.side_matrix("first_stage", **supplied)
            matrix, on = orthonormalise(matrix, design.weights).apply(matrix), listing(names, 8)
        elif spec.model == "partially_linear":
            matrix, on = (
                spline_basis(plain_controls(design), design.weights),
                "splines in the controls",
            )
        elif not design.has_intercept:
            matrix = np.column_stack([np.ones(design.n), matrix])
            matrix = orthonormalise(matrix, design.weights).apply(matrix)
        step, label, text = _index_step(design, spec, matrix, on)
    return Setup(design, spec, cells, step, basis, label, text, modifiers, modifier_names)


def plain_controls(design: Design) -> Floats:
    return design.matrix[:, design.exogenous[design.has_intercept :]]


def _without_barren_levels(design: Design, cells: Cells | None) -> tuple[Design, Cells | None]:
    """Set aside levels that are wholly bunched, which a first-step index would send to infinity."""
    if len(design.basis(design.exogenous, design.unbunched).kept) == len(design.exogenous):
        return design, cells
    names, barren = design.levels_absent(design.unbunched)
    return without_barren(design, barren, names), cells and cells.keeping(~barren)


def _widened(
    design: Design, spec: Spec, cells: Cells | None, supplied: dict[str, Any]
) -> tuple[Design, Floats | None, tuple[str, ...]]:
    """Add cell effects, the controls that a varying δ implies, and further points."""
    if spec.cell_effects:
        assert cells is not None
        dummies = cells.codes[:, None] == np.arange(1, len(cells))
        design = design.adding(
            dummies, [Column(f"C(cell)[T.{label}]") for label in cells.labels[1:]]
        )
    modifiers = None
    names: list[str] = []
    if "delta_by" in design.side_terms:
        modifiers, names = design.side_matrix("delta_by", **supplied)
        bunched = orthonormalise(modifiers[design.bunched], design.weights[design.bunched]).kept
        if lost := [name for place, name in enumerate(names) if place not in bunched]:
            raise EstimationError(
                f"δ cannot vary with {listing(lost)}, which does not vary among the rows at "
                f"{design.point}. Merge levels, or remove it from delta_by."
            )
        names = names[1:]
        if spec.delta_controls:
            # δ(Z)·η holds −δ(Z)·Z'π, which the controls alone would not absorb.
            pairs = [(m + 1, z) for m in range(len(names)) for z in design.exogenous]
            products = np.column_stack([modifiers[:, m] * design.matrix[:, z] for m, z in pairs])
            titles = [f"{names[m - 1]}:{design.columns[z].name}" for m, z in pairs]
            columns = [Column(title.removesuffix(":Intercept")) for title in titles]
            design = design.adding(products, columns, quietly=True)
    for place, point in enumerate(design.points[1:], start=1):
        column = Column(second_point_name(design, place), frozenset([point.variable]), "interest")
        design = design.adding(design.variables[point.variable] == point.at, [column])
    return design, modifiers, tuple(names)


def _top(design: Design, spec: Spec) -> float | None:
    """The dose at a second point that ends the range, where X* is censored too."""
    largest = float(design.dose.max())
    if not any(design.point.dose(np.array(point.at)) == largest for point in design.points[1:]):
        return None
    if spec.expectation not in ("tobit", "logistic") or spec.smooth:
        raise EstimationError(
            f"{design.point.variable} is censored at both ends, which hides the upper tail that "
            "this first step reads. Use expectation='tobit' or 'logistic', without smooth=."
        )
    return largest


def _title(spec: Spec) -> str:
    return spec.expectation.replace("_", " ").capitalize()


def _known_step(design: Design, spec: Spec) -> Step:
    assert spec.own_psi is not None
    psi = design.point.dose(spec.own_psi[design.rows[design.bunched]])
    if not (np.isfinite(psi).all() and (psi <= 0).all()):
        wrong = np.count_nonzero(~((psi <= 0) & np.isfinite(psi)))
        beyond = "below" if design.point.sign > 0 else "above"
        raise OptionError(
            f"expectation is the mean latent {design.point.variable} of the bunched rows, so it "
            f"must be a number {beyond} {design.point.at:g}. In {rows(wrong)} it is not."
        )
    return KnownStep(psi)


def _index_step(design: Design, spec: Spec, matrix: Floats, on: str) -> tuple[Step, str, str]:
    family, top = FAMILIES[spec.expectation], _top(design, spec)
    rest = design.unbunched
    doses = design.dose[rest, None] / design.dose[rest].mean()
    products = joint_gram([matrix[rest], doses], design.weights[rest])
    if solve_normal(products, products[0])[1] is not None:
        design.require_variation(design.exogenous, rest, f"{design.point.side} {design.point}")
        raise EstimationError(
            f"The first stage cannot be estimated from the rows {design.point.side} "
            f"{design.point}: some of its terms do not vary there, or they fix the treatment "
            "exactly. Use fewer terms in it."
        )
    step: Step
    if family.tail is None:
        step = BoundedStep(family, matrix, design.dose, design.n_at)
    else:
        censored = None if top is None else design.dose == top
        step = IndexStep(family, matrix, design.dose, design.n_at, design.weights, censored)
    limits = ", censored at both points" * (top is not None)
    return step, _title(spec), f"{family.name} latent {design.point.variable} on {on}{limits}"


def _kernel_step(design: Design, spec: Spec) -> tuple[Step, str, str, Design]:
    _top(design, spec)
    family, smoother = (
        FAMILIES[spec.expectation],
        make_smoother(design, spec.smooth, _KERNEL_POINTS),
    )
    step = KernelStep(family, smoother, design.dose, design.n_at)
    neighbours = step.neighbours(design.weights)[1][smoother.anchors[design.bunched]]
    if not neighbours.min() > 1e-100:
        raise EstimationError(
            "Some bunched rows have no unbunched neighbour within the kernel. "
            "Widen smooth=, or use cells=."
        )
    if (lonely := np.mean(neighbours < 1)) > 0.05:
        design = design.noting(
            f"{lonely:.0%} of the bunched rows have less than one unbunched neighbour under the "
            "kernel, so their ψ is mostly noise. Widen smooth=, or smooth over fewer controls."
        )
    text = f"{family.name} latent {design.point.variable}, by kernel ({smoother.description})"
    return step, f"{_title(spec)} by kernel", text, design


def _cell_step(design: Design, spec: Spec, cells: Cells) -> tuple[Step, str, str, Design]:
    top, name = _top(design, spec), design.point.variable
    if spec.expectation in FAMILIES:
        family = FAMILIES[spec.expectation]
        fitted = CellStep(family, cells.codes, design.dose, design.n_at, top)
        return (
            fitted,
            f"{_title(spec)} by cell",
            f"{family.name} latent {name} in each cell",
            design,
        )

    rule = "median" if spec.expectation == "symmetry" else spec.ties
    step = SymmetryStep(rule, cells.codes, design.dose, design.n_at)
    table, mass = step.table, step.table.mass(design.weights)
    mirror, bunched = mirror_tails(table, mass, rule), table.bunched(mass)
    fallen = np.isin(np.arange(len(cells)), step.fallbacks(mass, mirror.psi))
    if fallen.any():
        design = design.noting(
            f"Symmetry is not identified in {cells.named(fallen)}, where over half the rows are "
            "bunched or there is no upper tail to mirror. Each uses its own Tobit; together they "
            f"hold {bunched[fallen].sum() / bunched.sum():.0%} of the bunched rows."
        )
    if rule == "median":
        return step, "Symmetry", f"latent {name} symmetric about each cell's median", design
    both = np.array([mirror_tails(table, mass, ties).psi for ties in ("inclusive", "exact")])
    usable = np.isfinite(both).all(axis=0)
    if usable.any() and mirror.at_pivot[usable].sum() > 3 * usable.sum() * design.weights.mean():
        inclusive, exact = np.average(both[:, usable], axis=1, weights=bunched[usable])
        if abs(inclusive / exact - 1) > 0.05:
            design = design.noting(
                f"Ties in {name} matter: the bunched rows lie on average {-inclusive:.3g} beyond "
                f"the point with ties='inclusive' and {-exact:.3g} with ties='exact'. On rounded "
                "data 'exact' is usually nearer the truth; report both."
            )
    return step, "Tail symmetry", f"each cell's upper tail of {name} mirrored ({rule} ties)", design


def cell_frame(design: Design, cells: Cells, psi: Floats) -> pd.DataFrame:
    """Each cell's size, its bunched share and the mean latent treatment of its bunched rows."""
    codes, weights = cells.codes[design.bunched], design.weights[design.bunched]
    bunched = np.bincount(codes, weights, len(cells))
    columns = {
        "rows": np.bincount(cells.codes),
        "bunched_share": bunched / np.bincount(cells.codes, design.weights),
        "expectation": design.point.value(np.bincount(codes, weights * psi, len(cells)) / bunched),
    }
    return pd.DataFrame(columns, pd.Index(cells.labels, name="cell"))
