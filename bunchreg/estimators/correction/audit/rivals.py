"""The search for a first step that fits the visible doses clearly better than the fit's own.

It has three stages, so that a sound fit pays for the first alone:

1. Score tests, in one pass, say whether anything is amiss, and which controls the spread follows.
2. Every family is fitted to some of the rows, with the fit's own index as its only regressor.
3. The best of those, or two that tie, are fitted in full and must beat the fit's own clearly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.literals import Expectation
from bunchreg.core.phrases import listing
from bunchreg.data.columns import codes_of
from bunchreg.data.stand_ins import counts_of
from bunchreg.design.design import Design
from bunchreg.errors import BunchregError, EstimationError
from bunchreg.estimators.correction.audit.first_step import step_warnings
from bunchreg.estimators.correction.cell_doses import (
    CellDoses,
    symmetry_gaps,
    symmetry_grids,
)
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.base import FittedStep, IndexTerms, Treatment
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.first_steps.observed import Observed
from bunchreg.estimators.correction.setup import Setup, with_first_step
from bunchreg.estimators.shared.grouping import DEFAULT_CELLS, Cells
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.formula.terms import Factor, Terms, alias, as_written
from bunchreg.inference.parallel import task_random
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.lattice import lattice_step
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.misfit import Misfit, measure_misfit

# A gain is clear when twice it, less BIC's price for each further parameter, exceeds this.
_CLEAR = 3.5
_UNCONFIRMED = 3  # times that bar for a score test, whose tail is long, when no rival confirms it
_TIED = 6.0  # rivals whose BIC is this close fit about equally well
_TRIAL_ROWS = 20_000
_OFF_CENTRE = np.log(5 / 3)  # near a half, and irrational so that it falls on no row's edge
_MOST_TERMS, _MOST_LEVELS = 4, 60  # in a scale= that is suggested
_MOST_RIVALS = 2
_LEAN_DRAWS, _CLEAR_LEAN = 60, 2.6  # standard errors, for a test at about 1%
_MOST_FAR_ROWS = 3
_FAILURES = (BunchregError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Spread:
    """A term that the spread seems to follow, and the text that names it in `scale=`."""

    factor: Factor
    text: str


@dataclass(frozen=True)
class Rival:
    """Another first step for the same rows: a word for `expectation=`, and more for `scale=`."""

    word: Expectation
    spreads: tuple[Spread, ...]  # beyond the fit's own `scale=`
    skew: float | None = None  # its k in the trial, from which the full fit starts

    def fitted(self, setup: Setup) -> Setup:
        """The setup with this first step in place of its own."""
        if setup.apart is not None:
            alone, joined = self.fitted(setup.apart.alone), self.fitted(setup.apart.joined)
            apart = replace(setup.apart, alone=alone, joined=joined)
            spec = replace(setup.spec, first_step=alone.spec.first_step, smooth=None)
            return replace(setup, spec=spec, apart=apart, step=apart.step(setup.design))
        scale = _scale_with(setup.treatment.scale, setup.design, self.spreads)
        return with_first_step(setup, FIRST_STEPS[self.word], scale, self.skew)

    def changes_family(self, setup: Setup) -> bool:
        """Whether it is another choice of `expectation=`."""
        return FIRST_STEPS[self.word] != setup.spec.first_step

    def further_options(self, setup: Setup) -> list[str]:
        """What must change in the user's call, beside `expectation=`, to give it."""
        design, spec, parts = setup.design, setup.spec, []
        if self.spreads:
            own = design.side_terms.get("scale", Terms()).terms
            texts = [":".join(as_written(factor.code) for factor in term) for term in own]
            parts.append(f"scale={' + '.join([*texts, *(s.text for s in self.spreads)])!r}")
        if spec.cells is None and spec.first_step.needs_cells and design.control_variables:
            parts.append(f"cells={DEFAULT_CELLS}")
        return parts + (["smooth=None"] if spec.smooth else [])

    def options(self, setup: Setup) -> str:
        """What the user would pass to get it."""
        family = [f"expectation={self.word!r}"] if self.changes_family(setup) else []
        return ", ".join([*family, *self.further_options(setup)])

    def claim(self, setup: Setup) -> str:
        """What it assumes that the fit's own step does not, to open a sentence."""
        if not self.changes_family(setup):
            return f"A spread that varies with {listing(spread.text for spread in self.spreads)}"
        shape = "normal" if self.word == "tobit" else self.word
        family = f"{'An' if shape[0] == 'e' else 'A'} {shape} distribution"
        return f"{family} with a varying spread" if self.spreads else family


@dataclass(frozen=True)
class Objections:
    """Why a first step does not fit: a few far rows, or else the rivals that fit better."""

    far_rows: Ints | None = None
    rivals: tuple[tuple[Rival, Setup], ...] = ()  # the best first
    has_no_rival: bool = False  # it does not fit, and no other step takes its options


def find_objections(setup: Setup) -> Objections:
    """What the doses say against the fit's first step. It does not look at the outcome."""
    first_step = setup.spec.first_step
    if not (first_step.uses_rows and first_step.has_units) or isinstance(first_step, Observed):
        return Objections()
    if setup.short_levels:  # every rival would be as biased, and another warning says so
        return Objections()
    if setup.design.random:
        return Objections(has_no_rival=_is_amiss_in_panel(setup))
    if setup.apart is not None:
        found = _rivals(setup.home)
        return Objections(rivals=tuple((rival, rival.fitted(setup)) for rival, _ in found))
    far_rows = _far_rows(setup)
    return Objections(rivals=_rivals(setup)) if far_rows is None else Objections(far_rows)


def _far_rows(setup: Setup) -> Ints | None:
    """A few doses far beyond all others, if the first step fits without them and not with them."""
    design, step = setup.design, setup.step
    if not isinstance(step, ParametricStep) or design.count(design.unbunched) < 10 * _MOST_FAR_ROWS:
        return None
    # Twice as many as are needed, since a stand-in row may count as half a row.
    most = min(2 * _MOST_FAR_ROWS + 2, design.n)
    top = np.argpartition(design.dose, -most)[-most:]
    top = top[np.argsort(-design.dose[top])]
    rest = design.dose[
        top[np.argmax(counts_of(design.stand_ins, design.n)[top].cumsum() > _MOST_FAR_ROWS)]
    ]
    is_far = design.dose > 2 * rest
    if not is_far.any() or not _is_amiss(design, _misfit(design, step, design.weights)):
        return None
    is_mended = not _is_amiss(design, _misfit(design, step, design.weights * ~is_far))
    return np.flatnonzero(is_far) if is_mended else None


def _rivals(setup: Setup) -> tuple[tuple[Rival, Setup], ...]:
    """The first steps that fit clearly better.

    A step that assumes only symmetry has no likelihood, so the Tobit by cell stands in for it, and
    only a rival that is not symmetric counts.
    """
    if setup.spec.first_step.family is not None:
        return tuple(_better_than(setup))
    found = _better_than(with_first_step(setup, FIRST_STEPS["tobit"]))
    skewed = tuple(pair for pair in found if not FIRST_STEPS[pair[0].word].is_symmetric)
    assert setup.cells is not None
    # One long tail does not contradict symmetry unless the other is seen to be short. A step that
    # warns already has cells where nothing of the other is seen.
    is_contradicted = skewed and (step_warnings(setup) or _is_asymmetric(setup.design, setup.cells))
    return skewed if is_contradicted else ()


def _is_asymmetric(design: Design, cells: Cells) -> bool:
    """Whether the cells lean one way, taken together. The draws ignore the fit's own options."""
    observed, sample = CellDoses(design, cells), sample_of(design)
    grids = symmetry_grids(observed)
    weights = (sample.shaken(observed.table.entry, task_random(0, n)) for n in range(_LEAN_DRAWS))
    draws = [symmetry_gaps(observed, grids, drawn).mean() for drawn in weights]
    lean = symmetry_gaps(observed, grids, design.weights).mean()
    return bool(abs(lean) > _CLEAR_LEAN * np.std(draws, ddof=1))


def _price(design: Design) -> float:
    """BIC's price for a parameter. With censoring, it is the rows off the point that count."""
    return float(np.log(design.weights[design.unbunched].sum()))


def _misfit(design: Design, step: FittedStep, weights: Floats) -> Misfit:
    assert isinstance(step, ParametricStep)
    laws = step.row_laws(weights)
    return measure_misfit(laws, design.dose, weights, design.n_at, step.rounding_step, step.top)


def _is_amiss(design: Design, misfit: Misfit) -> bool:
    return misfit.statistic > _price(design) + _CLEAR


def _is_amiss_in_panel(setup: Setup) -> bool:
    """A level's rows are alike, so at worst each level is one row that is counted several times."""
    design = setup.design
    assert design.random is not None
    sizes = np.bincount(design.effects[design.random], design.weights)
    statistic = (
        _misfit(design, setup.step, design.weights).statistic * sizes.sum() / (sizes @ sizes)
    )
    return bool(statistic > _UNCONFIRMED * (_price(design) + _CLEAR))


def _suspicions(setup: Setup, step: FittedStep) -> tuple[bool, tuple[Spread, ...]]:
    """Whether the score tests find anything amiss, and the terms that the spread follows."""
    design = setup.design
    misfit = _misfit(design, step, design.weights)
    spreads = _spreads(design, misfit) if setup.treatment.cells is None else ()
    # The tests are too cautious with a second corner, so the trial is then always made.
    return _is_amiss(design, misfit) or bool(spreads) or step.top is not None, spreads


def _laws(step: FittedStep) -> Laws:
    assert isinstance(step, ParametricStep)
    return step.row_laws(step.weights)


def _on_grid(setup: Setup, grid: float) -> FittedStep:
    """The step as it would be if it allowed for this rounding, where it can."""
    step = setup.step
    return step if step.rounding_step or not grid else setup.rounded(grid) or step


def _better_than(setup: Setup) -> list[tuple[Rival, Setup]]:
    design, step, free = setup.design, setup.step, setup.design.unbunched
    is_suspect, spreads = _suspicions(setup, step)
    if not is_suspect:
        return []
    # Rounding that a fit ignores looks like skewness, so the families are judged with it.
    grid = step.rounding_step or lattice_step(design.dose[free], design.weights[free]) or 0
    step = _on_grid(setup, grid)
    if step is not setup.step:
        is_suspect, spreads = _suspicions(setup, step)
    elif setup.is_coarse and not step.rounding_step:
        return []  # this step cannot allow for it, and is told so by another warning
    if not is_suspect:
        return []
    own = _row_likelihoods(design, step, _laws(step))
    (shortlist, failures), found = _shortlist(setup, step, spreads), []
    for rival in shortlist:
        try:
            other = rival.fitted(setup)
            if not other.step.at_limit and _beats(setup, step, own, rival.word, other):
                found.append((rival, other))
        except _FAILURES:
            failures.append(rival.word)
    if failures and not found:
        raise EstimationError(
            f"The values of {design.point.variable} do not look as this first step assumes, but "
            f"expectation={listing(map(repr, dict.fromkeys(failures)))} could not be fitted to "
            "compare it with. See compare_first_steps() and sensitivity()."
        )
    return found


def _beats(setup: Setup, step: FittedStep, own: Floats, word: Expectation, other: Setup) -> bool:
    """Whether a rival's likelihood is clearly above `own`, that of `step` in each row."""
    design = setup.design
    in_scale = _width(other.treatment.scale) - _width(setup.treatment.scale)
    # Another family costs one parameter at least: the choice of it.
    price = max(_extra_parameters(setup, word, in_scale), 1) * _price(design)

    def is_clear(rival: FittedStep) -> bool:
        gains = np.nan_to_num(_row_likelihoods(design, step, _laws(rival)) - own)
        return bool(2 * design.weights @ gains / _design_effect(design, gains) - price > _CLEAR)

    # A fit on the grid could only raise the rival's likelihood, so it is made only if need be.
    if is_clear(other.step):
        return True
    on_grid = _on_grid(other, step.rounding_step)
    return on_grid is not other.step and is_clear(on_grid)


def _row_likelihoods(design: Design, own: FittedStep, laws: Laws) -> Floats:
    """Each row's log-likelihood, with the doses read as the fit's `own` step reads them."""
    found = laws.log_likelihood(design.dose, own.rounding_step, own.top)
    return np.where(np.isfinite(laws.location), found, np.nan)


def _design_effect(design: Design, gains: Floats) -> float:
    """By how much clusters and weights inflate a likelihood ratio that is made of these rows."""
    centred = gains - np.average(gains, weights=design.weights)
    variance = variance_of_sum(centred, sample_of(design))
    return max(float(variance / (design.weights @ centred**2)), 1.0)


def _width(scale: IndexTerms | None) -> int:
    return 1 if scale is None else len(scale.names)


def _extra_parameters(setup: Setup, word: Expectation, in_scale: int) -> int:
    """How many more parameters a rival has than the fit's own step, `in_scale` of them in log σ."""
    treatment = setup.treatment
    width = len(setup.design.exogenous) if treatment.cells is None else len(treatment.cells)
    in_family = FIRST_STEPS[word].beyond_tobit(width) - setup.spec.first_step.beyond_tobit(width)
    return max(in_family + in_scale, 0)


def _spreads(design: Design, misfit: Misfit) -> tuple[Spread, ...]:
    """The controls and fixed effects that the spread clearly follows, the clearest first."""
    found: dict[Spread, tuple[float, int]] = {}
    for effect in design.formula.effects:
        codes = codes_of(design.variables[effect.name])
        if codes.max() < _MOST_LEVELS:
            factor = Factor(alias(effect.name), (effect.name,), effect.token)
            text = ":".join(as_written(f"C({alias(name)})") for name in effect.variables)
            found[Spread(factor, text)] = misfit.between(codes), int(codes.max())
    terms = dict(zip(design.encoder.names, design.encoder.layout, strict=True))
    columns: dict[Factor, list[int]] = {}
    for place in design.exogenous:
        term = terms.get(design.columns[place].name, [()])[0]
        if len(term) == 1 and design.columns[place].is_shown:
            columns.setdefault(term[0], []).append(place)
    columns = {factor: own for factor, own in columns.items() if len(own) < _MOST_LEVELS}
    plain = replace(design, effects={}) if design.effects else design
    basis = plain.basis(design.exogenous + design.treated)
    statistics = misfit.along(design.stored, basis, list(columns.values()))
    for (factor, own), statistic in zip(columns.items(), statistics, strict=True):
        found[Spread(factor, as_written(factor.code))] = statistic, len(own)
    price = _price(design)
    margins = {s: statistic - width * price for s, (statistic, width) in found.items()}
    # The more terms are tried, the more the best of them must show.
    clear = [s for s, margin in margins.items() if margin > _CLEAR + 2 * np.log(len(margins))]
    return tuple(sorted(clear, key=lambda spread: -margins[spread])[:_MOST_TERMS])


def _scale_with(
    scale: IndexTerms | None, design: Design, spreads: tuple[Spread, ...]
) -> IndexTerms | None:
    """`scale`, with more terms."""
    if not spreads:
        return scale
    matrix, names = design.side_matrix(Terms(tuple((s.factor,) for s in spreads)), {})
    if scale is not None:
        matrix, names = np.column_stack([scale.matrix, matrix[:, 1:]]), [*scale.names, *names[1:]]
    return IndexTerms.of(matrix, names, design.weights)


def _shortlist(
    setup: Setup, own: FittedStep, spreads: tuple[Spread, ...]
) -> tuple[list[Rival], list[Expectation]]:
    """The best rival in a small trial and any that ties, and those that could not be fitted."""
    trial = _trial(setup, _laws(own))
    design, scores, failures = trial.design, {}, list[Expectation]()
    for word, added in _candidates(setup, spreads, bool(own.rounding_step)):
        try:
            scale = _scale_with(trial.scale, design, added)
            step = FIRST_STEPS[word].build(replace(trial, scale=scale))
            fitted = step.rounded(own.rounding_step) if own.rounding_step else step
        except _FAILURES:
            # A bounded family has no maximum for many real doses, and is then simply no rival.
            failures += [word] if FIRST_STEPS[word].absorbs else []
            continue
        if isinstance(fitted, ParametricStep) and not fitted.at_limit:
            laws = fitted.laws(design.weights)
            extra = _extra_parameters(setup, word, _width(scale) - _width(trial.scale))
            likelihood = design.weights @ _row_likelihoods(design, fitted, laws)
            scores[Rival(word, added, laws.skew)] = 2 * likelihood - extra * _price(design)
    ranked = sorted(scores, key=lambda rival: -scores[rival])
    shortlist = []
    for rival in ranked[:_MOST_RIVALS]:
        # The exponential can beat the skewed step, which says the same and takes more options.
        words = {rival.word, ranked[0].word}
        says_the_same = len(words) > 1 and not any(FIRST_STEPS[w].is_symmetric for w in words)
        is_close = says_the_same or scores[rival] > scores[ranked[0]] - _TIED
        if is_close and (rival.spreads or rival.changes_family(setup)):
            shortlist.append(rival)
    return shortlist, failures


def _candidates(
    setup: Setup, spreads: tuple[Spread, ...], is_rounded: bool
) -> Iterator[tuple[Expectation, tuple[Spread, ...]]]:
    """Each family that takes the fit's options, with and without the terms for its spread."""
    treatment = setup.treatment
    for word, first_step in FIRST_STEPS.items():
        takes_scale = "scale" in first_step.options
        obstacles = [
            first_step.family is None,
            (setup.design.effects or is_rounded) and not first_step.absorbs,
            treatment.top is not None and not first_step.handles_top,
            treatment.scale is not None and not takes_scale,
        ]
        if not any(obstacles):
            yield word, ()
            if spreads and takes_scale:
                yield word, spreads


def _trial(setup: Setup, laws: Laws) -> Treatment:
    """Some of the rows, with their fitted medians and spreads in place of all the controls."""
    design, treatment = setup.design, setup.treatment
    rows = np.flatnonzero(np.isfinite(laws.location))
    weights = design.weights[rows]
    if design.count(rows) > _TRIAL_ROWS:
        # Evenly spaced by weight, so that neither the rows' order nor their grouping matters.
        rows = rows[np.lexsort([laws.location[rows], design.dose[rows]])]
        ends = np.cumsum(design.weights[rows])
        weights = np.full(_TRIAL_ROWS, ends[-1] / design.count(rows))
        rows = rows[
            ends.searchsorted((np.arange(_TRIAL_ROWS) + _OFF_CENTRE) / _TRIAL_ROWS * ends[-1])
        ]
    few = replace(design, effects={}).taking(rows, int(np.sum(rows < design.n_at)))
    few = replace(few, weights=weights)
    laws = laws.take(rows)

    def index(column: Floats) -> IndexTerms:
        return IndexTerms.of(np.column_stack([np.ones(few.n), column]), ["", "fitted"], few.weights)

    medians = laws.location + laws.scale * laws.family.quantile(np.array(0.5))
    keeps_spread = treatment.cells is not None or treatment.scale is not None
    scale = index(np.log(laws.scale)) if keeps_spread else None
    return Treatment(few, None, partial(index, medians), None, treatment.ties, treatment.top, scale)
