"""Controls that all but tell whether a row is selected, as tenure in the job does."""

from collections.abc import Iterator

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.design.recipes import as_codes

_APART = 0.8  # the gap between the two groups' shares on one side of some value
_NEVER, _COMMON, _ENOUGH = 0.02, 0.05, 30  # a ratio of shares, a share, and rows


def _shares(design: Design, name: str) -> Floats:
    """Those of the rows that are not selected, and of the others, at each value in order."""
    codes = np.unique(as_codes(design.variables[name]), return_inverse=True)[1]
    sides = design.bunched, design.unbunched
    mass = np.array([np.bincount(codes[s], design.weights[s], codes.max() + 1) for s in sides])
    return mass / mass.sum(axis=1, keepdims=True)


@check_of("controls that reveal selection", "reveals-selection")
def revealing_controls(design: Design) -> Iterator[Finding]:
    """One value holds nearly all unselected rows and far fewer others, or the two barely meet."""
    first = {name for p in design.of_selection for name in design.columns[p].variables}
    for name in [name for name in design.control_variables if name in first and design.n_at]:
        shares = _shares(design, name)
        out, within = 1 - shares[:, np.argmax(shares[0])]
        gap = within - out
        if not design.is_categorical(name):
            gap = max(gap, np.abs(np.cumsum(shares[0] - shares[1])).max())
        is_never = out <= _NEVER * within and within > max(_COMMON, _ENOUGH / design.n_at)
        if is_never or (gap > _APART and design.n_at >= _ENOUGH):
            yield Finding(
                "reveals-selection",
                f"{name} all but reveals whether a row is selected, so it is probably a result of "
                "being selected. In the first stage it then distorts the correction. Write "
                f"selected_only({name}), which keeps it in the outcome equation alone.",
            )
