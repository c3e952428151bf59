"""Where a decomposition applies the second group's outcome equation beyond that group's rows."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.estimators.selection.outcome import Stages
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.numerics.linear import gram, solve_normal

_MATERIAL = 0.02  # of the rows that the base group's rule selects
_ERRORS = 1.75  # standard errors of the gap between two rules
_CHANCE = 5  # times the share that lies outside a like sample's range on average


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
    for design in (base.design, other.design):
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
