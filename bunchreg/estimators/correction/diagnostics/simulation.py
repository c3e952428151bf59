"""Samples like the user's own, with a known truth (section 3 of the paper's appendix)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core.arrays import Floats, Ints, Values
from bunchreg.data.frames import MAX_ENTRIES
from bunchreg.design.counterfactual import columns_at, variables_at
from bunchreg.design.design import Design
from bunchreg.design.encode import factors_of
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.first_steps.base import IndexTerms
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.first_steps.random_effects import RandomStep
from bunchreg.estimators.correction.first_steps.ranks import RankStep
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup, needs_psi, with_first_step
from bunchreg.estimators.shared.grouping import make_cells
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.formula.terms import alias
from bunchreg.inference.leverage import cluster_correlation
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.shapes import standard_draws
from bunchreg.numerics.skew import bend
from bunchreg.numerics.weighted import mean_by, spread

_SKEW = 0.5  # k times σ in the skewed shape, for a skewness of 1.75
_ROWS_PER_CELL = 30  # off the point, for a cell's own spread
_WORKING = 20  # vectors that are held while a sample is drawn
_INVERSES = {"log": np.exp, "np.log": np.exp, "log1p": np.expm1, "np.log1p": np.expm1}


@dataclass(frozen=True)
class Simulator:
    """A model of the data: each row's latent dose, and its outcome given that dose."""

    setup: Setup
    tobit: Laws  # of the same form as the fit's first step; for ranks, that step's own
    coefficients: dict[str, float]  # of the treatment's terms, and δ
    delta: Floats  # in each row, for a unit of dose
    rest: Floats  # the part of the outcome that the controls give
    noise: Floats  # the deviation of the outcome's own error
    correlations: tuple[float, float]  # within a cluster: of the confounder, and of that error

    @classmethod
    def of(cls, setup: Setup) -> "Simulator":
        """From a fit of the linear model."""
        design, free = setup.design, setup.design.unbunched
        _require_simulable(setup)
        model = LinearModel(setup)
        values = dict(zip(model.names, model.values.tolist(), strict=True))
        deltas = np.array([values[name] for name in setup.delta_names])
        modifiers = np.ones((design.n, 1)) if setup.modifiers is None else setup.modifiers
        delta = design.point.sign * modifiers @ deltas
        effects = np.array([values[name] for name in design.names(design.treated)])
        rest = model.fitted - delta * model.latent - design.stored[:, design.treated] @ effects
        # Off the point the confounder is known, so those rows show the outcome's own error alone.
        cells = np.zeros(design.n, dtype=int) if setup.cells is None else setup.cells.codes
        squares, weights = model.residuals[free] ** 2, design.weights[free]
        if isinstance(step := setup.step, RankStep):  # but for its spread within a shared value
            tobit = Laws(NORMAL, step.index, np.ones(design.n))
            hidden = np.average((delta**2 * step.variance)[free], weights=weights)
            squares = squares * max(1 - hidden / np.average(squares, weights=weights), 0)
        elif isinstance(step, RandomStep):
            tobit = step.laws_with_effects(np.random.default_rng(0))
        else:
            tobit = _tobit(setup, setup.treatment.scale)
        variances = mean_by(cells[free], squares, weights, cells.max() + 1)
        noise = np.sqrt(np.nan_to_num(variances, nan=np.average(squares, weights=weights)))[cells]
        correlations = 0.0, 0.0
        if design.clusters is not None and not design.random:
            sample, confounder = sample_of(design), (model.latent - tobit.location) / tobit.scale
            correlations = (
                cluster_correlation(
                    confounder - np.average(confounder, weights=design.weights), sample
                ),
                cluster_correlation(model.residuals / noise, sample),
            )
        own = [*(model.names[place] for place in model.effect_terms), *setup.delta_names]
        coefficients = {name: values[name] for name in own}
        return cls(setup, tobit, coefficients, delta, rest, noise, correlations)

    def laws(self, shape: str) -> Laws:
        """Each row's location, spread and skew under a shape."""
        design, step, tobit = self.setup.design, self.setup.step, self.tobit
        if isinstance(step, RankStep) and shape in ("heteroskedastic", "skewed"):
            raise needs_psi(f"shape={shape!r}", "Use another shape, or simulate from a Tobit")
        pooled = float(np.sqrt(np.average(tobit.scale**2, weights=design.weights)))
        if shape == "normal":
            return replace(tobit, scale=np.full(design.n, pooled))
        if shape == "heteroskedastic" and not np.ptp(tobit.scale):
            return _with_spread_by_cell(self.setup)
        if shape != "skewed":
            return tobit
        if isinstance(step, ParametricStep) and step.shape == "skewed":
            return step.row_laws(design.weights)
        # Bending keeps the bunched share as it is, and shrinking then keeps the mean dose.
        skew, levels = _SKEW / pooled, special.ndtri((np.arange(20) + 0.5) / 20)
        latent = (tobit.location + tobit.scale * level for level in levels)
        mean = np.mean([design.weights @ bend(np.maximum(own, 0), skew) for own in latent])
        shrink = design.weights @ design.dose / mean
        return Laws(tobit.family, shrink * tobit.location, shrink * tobit.scale, skew / shrink)

    def sample(
        self, n: int, laws: Laws, shape: str, seed: int, delta: float | None
    ) -> pd.DataFrame:
        """One simulated frame."""
        design, random = self.setup.design, np.random.default_rng(seed)
        if n * (width := len(design.variables) + len(design.treated) + _WORKING) > MAX_ENTRIES:
            raise OptionError(
                f"n={n:,} would pass the limit of {MAX_ENTRIES:,} entries in memory. This fit "
                f"allows {MAX_ENTRIES // width:,} rows."
            )
        rows = _drawn_rows(design, n, random)
        confounder, error = (_normal(design, rows, share, random) for share in self.correlations)
        own = laws.take(rows)
        latent = bend(
            own.location + own.scale * standard_draws(shape, confounder, random), own.skew
        )
        bases = _bases(design)
        has_spline = any(name.startswith("bs(") for name in bases)
        if has_spline and not isinstance(self.setup.step, RankStep):
            latent = np.minimum(latent, design.dose.max())  # where the spline ends
        changes = {design.point.variable: design.point.value(self._recorded(latent))}
        terms = [p for p in design.treated if design.columns[p].name in self.coefficients]
        effects = np.array([self.coefficients[name] for name in design.names(terms)])
        y = self.rest[rows] + columns_at(design, rows, changes, terms) @ effects
        truth, (name, *varying) = dict(self.coefficients), self.setup.delta_names
        slopes = self.delta[rows]
        if delta is not None:
            truth |= {name: delta} | dict.fromkeys(varying, 0.0)
            slopes = np.full(n, design.point.sign * delta)
            y += np.mean((self.delta[rows] - slopes) * own.location)  # the outcome keeps its mean
        y += slopes * latent + self.noise[rows] * error
        frame = _frame(self.setup, rows, variables_at(design, rows, changes), y, latent)
        effect = truth[design.columns[terms[0]].name]
        frame.attrs = {
            "simulated": True,
            "truth": {**truth, "effect": effect, "beta": effect, "delta": truth[name]},
            "coefficients": truth,
            "is_linear": len(terms) == 1,
            "formula": design.formula.text,
            **({"bases": repr(bases)} if bases else {}),
            **design.reading.term_lists,
        }
        return frame

    def _recorded(self, latent: Floats) -> Floats:
        """Latent doses as the data record them: rounded, and stopped at each corner."""
        if isinstance(self.setup.step, RankStep):
            return self.setup.step.doses_of(latent)
        rounding, top = self.setup.rounding, self.setup.treatment.top
        return np.clip(latent if rounding is None else rounding.lattice.nearest(latent), 0, top)


def _literal(value: object) -> object:
    """Plain Python, in which a tuple stands for an array."""
    if isinstance(value, np.ndarray) and value.ndim:
        return tuple(value.tolist())
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _bases(design: Design) -> dict[str, object]:
    """What the treatment's terms learnt from the fit's rows. The true coefficients are for that."""
    states = {} if design.encoder.spec is None else design.encoder.spec.transform_state
    own = [alias(name) for name in design.variables if design.follows_treatment(name)]
    return {code: _literal(state) for code, state in states.items() if any(n in code for n in own)}


def _drawn_rows(design: Design, n: int, random: np.random.Generator) -> Ints:
    """Rows at random. A short panel's levels are kept whole, and are repeated if `n` needs that."""
    sizes = design.weights if design.weighting.are_frequencies else design.counts
    if design.random is None:
        return random.choice(design.n, n, p=None if sizes is None else sizes / sizes.sum())
    levels = design.effects[design.random]
    rows = np.argsort(random.permutation(levels.max() + 1)[levels], kind="stable")
    if sizes is not None:
        rows = rows.repeat(np.diff(np.round(sizes[rows].cumsum()), prepend=0).astype(int))
    return np.resize(rows, n)


def _require_simulable(setup: Setup) -> None:
    design, outcome = setup.design, setup.design.formula.outcome
    if not setup.spec.outcome_model.is_plain:
        raise OptionError("simulate() is for model='linear'. Fit that model to simulate from.")
    if not outcome.is_column and _inverse(design) is None:
        raise OptionError(
            f"simulate() cannot work back from {outcome.name} to the columns in it. Add that "
            "outcome to the data as a column, and fit again."
        )
    if design.reading.fingerprints:
        raise OptionError(
            "simulate() draws rows at random, and a term of the formula reads other rows. Add that "
            "term to the data as a column, and fit again."
        )


def _inverse(design: Design) -> np.ufunc | None:
    """What gives the outcome's column from the outcome, if that is its logarithm."""
    outcome = design.formula.outcome
    return _INVERSES.get(outcome.name.removesuffix(f"({outcome.variables[0]})"))


def _tobit(setup: Setup, scale_terms: IndexTerms | None) -> Laws:
    """Each row's normal law, by the fit's index or by its cells, for the doses as recorded."""
    design = setup.design
    step = with_first_step(setup, FIRST_STEPS["tobit"], scale_terms).step
    if setup.rounding is not None and not step.rounding_step:
        step = step.rounded(setup.rounding.step) or step
    assert isinstance(step, ParametricStep)
    laws = step.row_laws(design.weights)
    location, scale = laws.location.copy(), laws.scale.copy()
    if setup.cells is not None:  # one with no bunched row has no Tobit, and needs none
        for cell in np.unique(setup.cells.codes[np.isnan(scale)]):
            rows = setup.cells.codes == cell
            location[rows] = np.average(design.dose[rows], weights=design.weights[rows])
            scale[rows] = spread(design.dose[rows], design.weights[rows]) or np.nanmean(scale)
    return Laws(laws.family, location, scale)


def _with_spread_by_cell(setup: Setup) -> Laws:
    """A Tobit whose spread differs between up to ten cells of the controls."""
    design = setup.design
    cells = make_cells(design, None, _ROWS_PER_CELL)
    dummies = np.column_stack([np.ones(design.n), cells.codes[:, None] == np.arange(1, len(cells))])
    return _tobit(setup, IndexTerms.of(dummies, list(cells.labels), design.weights))


def _normal(design: Design, rows: Ints, correlation: float, random: np.random.Generator) -> Floats:
    """Standard normal draws, with this correlation within each cluster."""
    own = random.standard_normal(len(rows))
    if design.clusters is None:
        return own
    shared = random.standard_normal(design.clusters.max() + 1)[design.clusters[rows]]
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def _frame(
    setup: Setup, rows: Ints, variables: dict[str, Values], y: Floats, latent: Floats
) -> pd.DataFrame:
    """The columns that the formula and its options name, as the user had them."""
    design, formula = setup.design, setup.design.formula
    made = {*design.reading.made_names, *(effect.name for effect in formula.effects)}
    terms = (*formula.interest.terms, *formula.controls.terms)
    bare = {factor.name for factor in factors_of(terms) if factor.is_column}
    columns = {}
    for name, values in variables.items():
        is_coded = isinstance(values, pd.Categorical) and values.categories.dtype.kind in "iuf"
        if name not in made:
            columns[name] = np.asarray(values) if is_coded and name not in bare else values
    for name, column in design.reading.originals.items():
        if not design.follows_treatment(name):
            columns[name] = column.take(design.rows[rows])
    inverse = None if formula.outcome.is_column else _inverse(design)
    columns[formula.outcome.variables[0]] = y if inverse is None else inverse(y)
    if design.weighting.are_frequencies:
        columns[design.roles["weights"][0]] = np.ones(len(rows))
    if setup.cells is not None and "cells" not in design.roles:
        columns.setdefault("cell", setup.cells.column[rows])
    origin = design.point.at if setup.spec.first_step.has_units else 0.0
    columns.setdefault("latent", origin + design.point.sign * latent)
    return pd.DataFrame(columns)
