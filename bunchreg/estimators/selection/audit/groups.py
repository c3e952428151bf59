"""The checks of a decomposition: of its groups' overlap, its total and its heaps."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.estimators.selection.audit.ties import heap_of, midranks_note
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.linear import gram, solve_normal
from bunchreg.numerics.weighted import quantiles

_MATERIAL = 0.02  # of the rows that the base group's rule selects
_ERRORS = 1.75  # standard errors of the gap between two rules
_CLEAR, _SLIGHT = 3.0, 0.02  # a gap in standard errors, and in deviations of the outcome
_UNLIKELY = 0.001  # a p-value
_CHANCE = 5  # times the share that lies outside a like sample's range on average


@dataclass(frozen=True)
class FinishedGap:
    """A decomposition. Its `parts` have a row for each term, and a column for each quantile."""

    design: Design
    groups: Mapping[str, SecondStage]  # by their labels, the base first
    terms: tuple[str, ...]
    parts: Floats
    observed: Floats  # the gap in the data
    as_seen: Callable[[], Floats]  # the model's gap between the rows that have an outcome
    with_midranks: Callable[[], Floats]  # the parts, had those been used
    trim: float | None


def _sampling_error(second: SecondStage) -> Floats:
    """That of a group's observed mean, or of its quantiles by Woodruff's (1952) interval."""
    design = second.stages.design
    seen, sample = ~np.isnan(design.y), sample_of(design)
    y, shares = np.nan_to_num(design.y), design.weights * seen / design.weights[seen].sum()

    def error(values: Floats) -> float:
        scores = seen * (values - shares @ values) / design.weights[seen].sum()
        return float(np.sqrt(max(variance_of_sum(scores, sample), 0)))

    if second.levels is None:
        return np.array([error(y)])
    found = []
    for level in second.levels:
        reach = _CLEAR * error(1.0 * (y < quantiles(y[seen], shares[seen], level)))
        ends = quantiles(y[seen], shares[seen], np.clip([level - reach, level + reach], 0, 1))
        found.append(np.ptp(ends) / (2 * _CLEAR))
    return np.array(found)


@check_of("the total against the data", "gap-not-matched")
def total_against_data(gap: FinishedGap) -> Iterator[Finding]:
    """The parts split the model's gap, which must then be the data's."""
    base, other = gap.groups.values()
    errors = np.hypot(_sampling_error(base), _sampling_error(other))
    least = _SLIGHT * np.nanstd(gap.design.y)
    has_gaps = np.isnan(gap.design.y[gap.design.unbunched]).any()
    total = gap.as_seen() if has_gaps else gap.parts[-1]
    excess = np.abs(total - gap.observed) / np.maximum(_CLEAR * errors, least)
    if excess.max() > 1:
        place = int(np.argmax(excess))
        where = "" if base.levels is None else f" at the {base.levels[place]:g} quantile"
        where += " among the rows with an outcome" if has_gaps else ""
        remedy = (
            "Try another degree=, or terms that bend; until they agree, report only the data's gap."
        )
        if gap.trim is not None:
            remedy = "trim= makes the model guess the outcome of the rows beyond it. Leave it out."
        yield Finding(
            "gap-not-matched",
            f"The parts add up to {total[place]:.3g}{where}, but the gap in the data is "
            f"{gap.observed[place]:.3g}, and chance cannot explain the difference. So the parts do "
            f"not describe these data. {remedy}",
        )


@check_of("selected rows that lack a regressor", "incomplete-selected")
def incomplete_rows(gap: FinishedGap) -> Iterator[Finding]:
    """Rows without a `selected_only()` value leave the averages. That matters if they differ."""
    for label, second in gap.groups.items():
        design = second.stages.design
        if design.is_filled is None:
            return
        lacks = 1.0 * design.is_filled[design.unbunched]
        if lacks.mean() <= _MATERIAL:
            continue
        matrix = design.matrix[design.unbunched][:, design.of_selection]
        fitted = matrix @ np.linalg.lstsq(matrix, lacks, rcond=None)[0]
        if special.chdtrc(matrix.shape[1], len(lacks) * fitted.var() / lacks.var()) < _UNLIKELY:
            only = listing(design.formula.selected_only_variables)
            yield Finding(
                "incomplete-selected",
                f"With {label}, {lacks.mean():.0%} of the selected rows lack {only}, and they "
                "differ from the others. They are left out of the averages, so the parts and the "
                "total describe other people. Fill in their values, or report the decomposition "
                "without that variable beside this one.",
            )


@check_of("heaps in the selection variable", "heaped-selection", "midranks-used")
def heaps_in_groups(gap: FinishedGap) -> Iterator[Finding]:
    """As for one model, but by what the rule for ties does to the parts."""
    serious, has_midranks = [], False
    for label, second in gap.groups.items():
        if (heap := heap_of(second.stages)) is not None:
            heap = replace(heap, text=f"With {label}: {heap.text}")
            has_midranks = second.stages.control.has_midranks
            serious += [heap.text] if heap.is_serious else []
            yield from [] if heap.is_serious else [midranks_note(heap)]
    if serious and has_midranks:
        remedy = (
            "Even mid-ranks can then misplace some of the gap between structure and selection. "
            "Report the sum of those two as well. Do not trim the heap away."
        )
        yield Finding("heaped-selection", " ".join([*serious, remedy]))
    elif serious:
        other = gap.with_midranks()
        place = int(np.argmax(np.abs(other - gap.parts).max(axis=0)))
        pairs = zip(gap.terms[:-1], other[:, place], gap.parts[:, place], strict=False)
        moves = listing(f"{term} is {new:.3g} in place of {old:.3g}" for term, new, old in pairs)
        levels = next(iter(gap.groups.values())).levels
        where = "" if levels is None else f" at the {levels[place]:g} quantile"
        remedy = f"Use ties='midrank', under which{where} {moves}."
        yield Finding("heaped-selection", " ".join([*serious, remedy]))


def _unselected(stages: Stages, matrix: Floats) -> tuple[Floats, Floats]:
    """The chance that one group's rule leaves each of these rows out, and its rough variance."""
    control = stages.control
    own, columns = (
        special.expit(control.matrix @ control.coefficients[0]),
        control.basis.apply(matrix),
    )
    information = gram(control.matrix, stages.design.weights * own * (1 - own))
    chance = special.expit(columns @ control.coefficients[0])
    leverage = np.einsum("ij,ji->i", columns, solve_normal(information, columns.T)[0])
    return chance, (chance * (1 - chance)) ** 2 * leverage


@check_of("the groups' overlap", "outside-support", "extrapolation")
def overlap(groups: Mapping[str, SecondStage]) -> Iterator[Finding]:
    """Warnings for two groups by their labels, the base first."""
    (first, second), (base, other) = groups, (group.stages for group in groups.values())
    clear, whole = 0.0, 0.0
    for design in (base.design, other.design) if other.design.n_at else ():
        (rule, noise), (own, own_noise) = (_unselected(s, design.matrix) for s in (base, other))
        shares = design.weights / (design.weights @ (1 - rule))
        # Two equal rules differ by chance, so only what exceeds that counts.
        chance = _ERRORS * np.sqrt(noise + own_noise)
        clear = max(clear, shares @ np.maximum(own - rule - chance, 0))
        whole = max(whole, shares @ np.maximum(own - rule, 0))
    if clear > _MATERIAL and other.degree:
        rates = [np.average(s.design.dose > 0, weights=s.design.weights) for s in (base, other)]
        remedy = "Start from the group that selects fewer, with base=."
        if rates[0] <= rates[1]:
            remedy = "Compare the parts with degree=1 and degree=3."
        yield Finding(
            "outside-support",
            f"About {whole:.0%} of the rows that are selected with {first} would not be with "
            f"{second}, so the structure and the selection parts rest on the functional form in V. "
            + remedy,
        )
    design, far = base.design, dict[str, float]()
    weights = design.weights[base.used] / design.weights[base.used].sum()
    for name in design.control_variables:
        if not design.is_categorical(name):
            seen, values = (
                other.design.variables[name][other.used],
                design.variables[name][base.used],
            )
            share = weights @ ((values < seen.min()) | (values > seen.max()))
            far |= {name: share} if share > _MATERIAL + _CHANCE * 2 / len(seen) else {}
    if far:
        yield Finding(
            "extrapolation",
            f"Many selected rows with {first} lie outside the range of those with {second}, in "
            f"{listing(f'{name} ({share:.0%})' for name, share in far.items())}. The structure and "
            "the composition parts are extrapolated there. Keep the range that both groups share.",
        )
