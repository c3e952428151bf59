"""A gap between two groups as structure, composition and selection.

Each of the three moves one thing from the base group's to the other's: first the outcome equation,
then the people, and last the rule that selects among them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Columns, Data, Level, Numbers, Shared
from bunchreg.core.phrases import listing
from bunchreg.data.labels import relabel
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.thin import thin_cells
from bunchreg.errors import BunchregError, DataError, OptionError
from bunchreg.estimators.selection import scores
from bunchreg.estimators.selection.audit import FinishedGap, audit_groups
from bunchreg.estimators.selection.fitted import both_stages, how_drawn
from bunchreg.estimators.selection.headlines import feature
from bunchreg.estimators.selection.outcome import FirstStage, Stages
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import (
    Distribution,
    SecondStage,
    second_stage,
    total,
)
from bunchreg.estimators.selection.setup import Settings, planned
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.numerics.weighted import quantiles
from bunchreg.report.headline import Headline, spoken_decimals
from bunchreg.report.result import Curve
from bunchreg.report.summary import Report
from bunchreg.report.table import number

TERMS = ("structure", "composition", "selection", "total")
# The groups whose outcome equation, people and selection rule make each step of the path.
_PATH = ((0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1))


@dataclass(frozen=True)
class _Group:
    """One group's model. `rows` are its own among those of both."""

    label: str
    rows: Ints
    second: SecondStage
    packed: Floats

    @property
    def stages(self) -> Stages:
        return self.second.stages

    def stands_for(self, first: FirstStage, as_seen: bool) -> Floats | float:
        """How many people each row is. Only selected rows have the `selected_only()` regressors,
        so each of them then also stands for those like it who are not selected.
        """
        design = self.stages.design
        is_absent = np.isnan(design.y) if as_seen else design.is_filled
        if is_absent is None:
            return 1.0
        return ~is_absent * (1 + np.exp(design.matrix @ first.unselected))


class _Path:
    """The parts of the gap, as a function of the weights of both groups' rows."""

    def __init__(self, groups: list[_Group]) -> None:
        self.groups, self.scenarios = groups, {}
        for equation, people, _ in _PATH:
            design = groups[people].stages.design
            scenario = Scenario(groups[equation].stages, design, np.arange(design.n), {})
            self.scenarios[equation, people] = scenario

    def parts(self, weights: Floats, carried: list[Floats], as_seen: bool = False) -> Floats:
        """`carried` is what each group has fitted already, its first stage at least.

        With `as_seen`, the people are those whose outcome the data show.
        """
        fits = [
            both_stages(group.second, len(group.packed), weights[group.rows], own)
            for group, own in zip(self.groups, carried, strict=True)
        ]
        levels = []
        for equation, people, rule in _PATH:
            second, own = self.groups[equation].second, self.groups[people]
            unselected = special.expit(own.stages.design.matrix @ fits[rule][0].unselected)
            mass = weights[own.rows] * own.stands_for(fits[people][0], as_seen)
            mass = mass / (mass @ (1 - unselected))
            scenario, ranks = (
                self.scenarios[equation, people],
                own.stages.uniform_above(unselected, mass),
            )
            found = total(scenario, fits[equation][1], ranks, isinstance(second, Distribution))
            levels.append(second.read(found) if isinstance(second, Distribution) else found)
        return np.vstack([np.diff(levels, axis=0), np.subtract(levels[-1], levels[0])]).ravel()

    def on_sample(self, weights: Floats, as_seen: bool = False) -> Floats:
        """The estimates themselves."""
        parts = partial(self.parts, weights, [group.packed for group in self.groups], as_seen)
        base, other = (group.second for group in self.groups)
        return base.on_sample(partial(other.on_sample, parts))

    def refitted(self, weights: Floats) -> Floats:
        """A draw of every step."""
        firsts = [group.stages.first_stage(weights[group.rows]) for group in self.groups]
        return self.parts(weights, firsts)

    def scored(self, split: int, weights: Floats, carried: Floats) -> Floats:
        """A draw whose distribution regressions were moved by their influence functions."""
        return self.parts(weights, np.split(carried, [split]))


@estimator()
def decompose(
    formula: str,
    data: Data,
    *,
    by: Columns | None = None,
    base: Level | None = None,
    quantile: Numbers | None = None,
    degree: int = 2,
    interactions: bool = True,
    trim: float | None = None,
    ties: literals.RankTies = "inclusive",
    thresholds: int | None = None,
    **shared: Unpack[Shared],
) -> Curve:
    """Split the gap in a selected outcome between two years or groups into three parts.

    `structure` is due to what the same people would earn, `composition` to who the people are, and
    `selection` to which of them are selected. They add up to `total`. Each group has its own
    `selection` model. The parts follow Fernández-Val, Peracchi, van Vuuren and Vella (2023).

    Parameters
    ----------
    formula : str
        As for `selection`, without the column in `by`.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    by : str or vector
        The column that has the two groups.
    base : value, optional
        The group to start from; by default the first in order. Choose the one that selects fewer.
    quantile : float or list of float, optional
        Split the gap at these quantiles of the outcome, in place of the gap in its mean.
    degree, interactions, trim, ties, thresholds
        As for `selection`. Rows beyond `trim` leave the outcome equations, but not the averages.
    {common}

    Examples
    --------
    >>> import bunchreg as br
    >>> formula = "lwage ~ educ | select(hours) + exper | nwifeinc + age + kidslt6"
    >>> gap = br.decompose(formula, br.datasets.load("wages"), by="city", vcov="none")
    >>> gap.params.index.tolist()
    ['structure', 'composition', 'selection', 'total']
    """
    settings = Settings.checked(degree, interactions, trim, ties, thresholds)
    if by is None:
        raise OptionError("decompose() compares two groups. Name their column in by=.")
    levels = None if quantile is None else pd.unique(options.reals("quantile", quantile, 0, 1))
    asked = Plan.checked(shared)
    design = build_design(formula, data, shared, Needs("select", groups={"by": by}))
    plan = planned(asked, design, "decompose()")
    if design.treated:
        raise OptionError(
            f"decompose() cannot have {design.point.variable} as a regressor, since it moves with "
            "the rule for selection. Remove it."
        )
    pairs = _two_groups(design, base)
    _require_base_that_selects_fewer(design, pairs)
    groups = [_group(design, *pair, settings, levels) for pair in pairs]
    path = _Path(groups)
    grid = () if levels is None or len(levels) == 1 else tuple(levels.tolist())
    names = [f"{term}, quantile = {q:g}" for term in TERMS for q in grid] or list(TERMS)
    estimates = _inferred(
        path, Estimates(tuple(names), path.on_sample(design.weights)), design, plan
    )
    observed = _observed(groups[1].stages, levels) - _observed(groups[0].stages, levels)
    gap = FinishedGap(
        design,
        {group.label: group.second for group in groups},
        TERMS,
        estimates.values.reshape(len(TERMS), -1),
        observed,
        lambda: path.on_sample(design.weights, as_seen=True)[-len(observed) :],
        partial(_with_midranks, design, groups, levels),
        settings.trim,
    )
    report, lines = _report(gap, groups, settings, levels), [t for t in TERMS for _ in grid]
    report = replace(report, headline=_headline(groups, estimates, report.outcome, observed[0]))
    label = f"Part of the gap in {report.outcome}"
    return Curve(estimates, report, grid * len(TERMS), "Quantile", lines, _ylabel=label)


def _two_groups(design: Design, base: Level | None) -> list[tuple[str, Ints]]:
    """Each group's label and rows, the base first."""
    name, *more = design.roles["by"]
    labels = pd.Categorical(design.variables[name])
    texts = [f"{v:g}" if isinstance(v, float) else str(v) for v in labels.categories]
    if more or len(texts) != 2:
        raise OptionError(
            f"by= takes one column with two values, and {name} has {len(texts):,} in the rows "
            f"used: {listing(texts)}. Keep the rows of the two groups to compare."
        )
    first = 0 if base is None else relabel(name, pd.Series([base]), labels.categories).codes[0]
    if first not in (0, 1):
        raise OptionError(f"base={base!r} is not a value of {name}. It has {listing(texts)}.")
    return [(f"{name} = {texts[c]}", np.flatnonzero(labels.codes == c)) for c in (first, 1 - first)]


def _require_base_that_selects_fewer(design: Design, pairs: list[tuple[str, Ints]]) -> None:
    """A group in which everyone is selected shows its outcome at every V, so it may come second."""
    (base, rows), (other, _) = pairs
    if np.count_nonzero(rows < design.n_at) < 2:
        raise DataError(
            f"Everyone with {base} is selected, or all but one. Starting from them would need the "
            f"outcome of everyone with {other}, and some of those are never seen. Start from "
            f"{other} with base=. Or, if {design.point.variable} is missing for rows that are not "
            f"selected, fill it in with {design.point.at:g}."
        )


def _group(
    whole: Design, label: str, rows: Ints, settings: Settings, levels: Floats | None
) -> _Group:
    design = whole.taking(rows, int(np.sum(rows < whole.n_at)))
    if design.n_at == design.n:
        raise DataError(f"The group with {label} needs rows that are selected. Check by=.")
    kept, subset = design.basis(range(len(design.columns))).kept, np.arange(design.n)
    try:
        if len(kept) == len(design.columns):
            stages = settings.stages(design)
            kept, subset = [*stages.basis.kept, *design.with_role("instrument")], stages.reporting
    except BunchregError as error:
        raise type(error)(f"In the group with {label}: {error}") from error
    if lost := [place for place in range(len(design.columns)) if place not in kept]:
        raise DataError(
            f"{listing(design.names(lost))} does not vary in the group with {label}, or among its "
            "selected rows, so that group's model says nothing of the other's people."
            f"{thin_cells(whole, lost, rows[subset])} Merge levels or remove the term. The column "
            "in by= does not belong in the formula."
        )
    return _with_stages(whole, label, rows, stages, levels)


def _with_midranks(whole: Design, groups: list[_Group], levels: Floats | None) -> Floats:
    others = []
    for group in groups:
        own = group.stages
        stages = Stages(
            own.design, own.control.with_midranks(), own.used, own.degree, own.interactions
        )
        others.append(_with_stages(whole, group.label, group.rows, stages, levels))
    return _Path(others).on_sample(whole.weights).reshape(len(TERMS), -1)


def _with_stages(
    whole: Design, label: str, rows: Ints, stages: Stages, levels: Floats | None
) -> _Group:
    stages.drawn_with = sample_of(whole), rows  # a cluster may have rows in both groups
    packed = stages.pack(stages.control.coefficients[: stages.count])
    return _Group(label, rows, second_stage(stages, levels, None, False), packed)


def _inferred(path: _Path, estimates: Estimates, design: Design, plan: Plan) -> Estimates:
    if not plan.resamples:
        return estimates
    sample = sample_of(design)
    if plan.scheme != "score" or sample.second_clusters is not None:
        return plan.from_draws(estimates, plan.draw(path.refitted, sample), sample)
    base, other = (
        scores.with_second_stages(g.second, plan, g.packed, scores.first_stages(g.stages, plan))
        for g in path.groups
    )
    draws = plan.draw(partial(path.scored, base.shape[1]), sample, carried=np.hstack([base, other]))
    return plan.from_draws(estimates, draws, sample, how_drawn(plan))


def _observed(stages: Stages, levels: Floats | None) -> Floats:
    """The mean or the quantiles of the outcome among a group's selected rows."""
    seen = ~np.isnan(stages.design.y)
    y, weights = stages.design.y[seen], stages.design.weights[seen]
    return np.average(y, weights=weights)[None] if levels is None else quantiles(y, weights, levels)


def _headline(
    groups: list[_Group], estimates: Estimates, outcome: str, observed: float
) -> Headline:
    """The total and its parts, at the first quantile if there are several."""
    (base, other), count = groups, len(estimates.names) // len(TERMS)
    decimals = spoken_decimals(estimates.values[-count], estimates.errors[-count])
    parts = zip(TERMS[:-1], estimates.values[::count], strict=False)
    shares = ", ".join(f"{term} {number(value, decimals)}" for term, value in parts)
    before = f"From {base.label} to {other.label}, {feature(outcome, base.second)} changes by"
    after = f", made up of {shares}; in the data, the gap is {number(observed, decimals)}"
    return Headline.of(before, estimates, 3 * count, after)


def _report(
    gap: FinishedGap, groups: list[_Group], settings: Settings, levels: Floats | None
) -> Report:
    (base, other), design, outcome = groups, gap.design, gap.design.formula.outcome.name
    what = (
        "mean" if levels is None else "quantiles" if len(levels) > 1 else f"{levels[0]:g} quantile"
    )
    facts = []
    for title, group in (("From", base), ("To", other)):
        own = group.stages.design
        share = np.average(own.dose > 0, weights=own.weights)
        text = f"{group.label}: {own.n:,} rows, of which {share:.1%} are selected"
        lacking = 0 if own.is_filled is None else np.count_nonzero(own.is_filled[own.unbunched])
        if lacking:
            only = listing(design.formula.selected_only_variables)
            text += f"; {lacking:,} of those lack {only}, and are left out of the averages"
        if silent := np.count_nonzero(np.isnan(own.y[own.unbunched])) - lacking:
            text += f"; {silent:,} of those lack {outcome}, and the model fills it in"
        facts.append((title, text))
    if settings.trim is not None:
        beyond = np.count_nonzero(design.dose > design.point.dose(np.array(settings.trim)))
        text = (
            f"{beyond:,} rows with {design.point.variable} beyond {settings.trim:g} are left out "
            "of the outcome equations, which are extended to them"
        )
        facts.append(("Trimmed", text))
    facts += [
        (
            "Gap in the data",
            f"{listing((f'{own:.3g}' for own in gap.observed), 9)}; the row total is the model's "
            "version of it",
        ),
        ("First stage", f"V is each row's rank in {design.point.variable} among rows like it"),
        settings.terms_in_v,
    ]
    text = (
        f"structure is the change in {outcome} for the same people, selected in the same way. "
        "composition is the further change from having other people, and selection that from "
        "selecting others among them."
    )
    return Report.of(
        design,
        f"Parts of the gap in the {what} of {outcome}",
        "Decomposition",
        f"In each group, one unobserved trait moves {design.point.variable} steadily upward. It "
        f"and the unobserved causes of {outcome} are independent of the regressors and "
        "instruments.",
        settings=facts,
        findings=[Finding.note("how-to-read", text)],
        stats={"observed_gap": float(gap.observed[0])} if len(gap.observed) == 1 else {},
        audit=audit_groups(gap),
    )
