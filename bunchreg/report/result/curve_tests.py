"""Tests of a whole curve, from the draws that make its band."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.errors import OptionError
from bunchreg.inference.estimates import Estimates
from bunchreg.report.check import Check
from bunchreg.report.table import p_phrase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_DRAWS = 20  # with fewer, no p-value is below 0.05
_NOISE, _LAST_DIGITS = 1e-6, 1e-13  # of the curve's own values and errors


def deviations(estimates: Estimates, lines: Sequence[str]) -> Estimates:
    """Each point less the mean of its own line, without what is only rounding error."""
    same = np.equal.outer(np.array(lines), np.array(lines))
    if not (same.sum(axis=1) > 1).all():
        raise OptionError(
            "A curve needs two points or more to be constant. Ask for it at a list of values."
        )
    found = estimates.linear(np.eye(len(lines)) - same / same.sum(axis=1), estimates.names)
    level, error = np.abs(estimates.values).max(), np.nanmax(estimates.errors)
    # A deviation that varies between samples is real, however high the curve itself lies.
    is_real = found.errors > _NOISE * error + _LAST_DIGITS * level
    is_real |= np.abs(found.values) > _NOISE * (level + error)
    return found.linear(np.diag(1.0 * is_real), found.names)


def curve_test(estimates: Estimates, null: str, subject: str, draw: Callable[..., "Axes"]) -> Check:
    """The test that all these estimates are zero. The `null` says what that means for the curve."""
    usable = None if estimates.draws is None else np.isfinite(estimates.draws).all(axis=1).sum()
    if usable is not None and usable < _LEAST_DRAWS and estimates.errors.any():
        raise OptionError(
            f"{usable} draws are too few for a test at 5%. Fit again with reps={_LEAST_DRAWS} or "
            "more."
        )
    p, (low, high) = estimates.band_pvalue(), estimates.band(0.95).T
    claim = "zero at every point" if null == "zero" else "the same at every point"
    verdict = "reject" if p < 0.05 else "do not reject"
    finding = f"The data {verdict} that {subject} is {claim} ({p_phrase(p)})."
    if not estimates.errors.any() and not estimates.values.any():
        finding = f"The model itself makes {subject} {claim}, so there is nothing to test."
    what = "estimate" if null == "zero" else "deviation"
    columns = {
        what: estimates.values,
        "std_error": estimates.errors,
        "band_low": low,
        "band_high": high,
    }
    note = "The test rejects at 5% just when this 95% uniform band leaves out zero somewhere."
    note += (
        "" if null == "zero" else " A deviation is a point's distance from the mean of its line."
    )
    frame = pd.DataFrame(columns, pd.Index(estimates.names, name="term"))
    return Check(f"Test that the curve is {null}", finding, frame, draw, p >= 0.05, p, [note])
