"""Remark 5.1's tests that the outcome beside the point is normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.estimators.ame.pooled import Pooled
from bunchreg.estimators.shared.cdf_tests import Claim, Tested, cdf_test
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.plan import Plan
from bunchreg.numerics.weighted import spread
from bunchreg.report.check import Check

_SCORES = special.ndtri(np.linspace(0.025, 0.975, 20))


@dataclass(frozen=True)
class _NoiseRows:
    """The rows from which one cell's noise is estimated, and their residuals."""

    rows: Ints
    factor: Floats
    residuals: Floats
    grid: Floats
    places: Ints  # how many points of the grid lie below each residual

    def gaps(self, weights: Floats) -> Floats:
        own = weights[self.rows] * self.factor
        observed = np.cumsum(np.bincount(self.places, own, len(self.grid) + 1))[:-1] / own.sum()
        mean, deviation = np.average(self.residuals, weights=own), spread(self.residuals, own)
        return observed - special.ndtr((self.grid - mean) / deviation)


def _gaps(windows: Sequence[_NoiseRows], weights: Floats) -> Floats:
    return np.concatenate([window.gaps(weights) for window in windows])


def normality_test(design: Design, pooled: Pooled, labels: Sequence[str], plan: Plan) -> Check:
    """The tests in each cell, on the residuals whose variance the estimator uses."""
    windows = {}
    for part in pooled.parts:
        near, residuals = part.group.n_at + part.group.window, part.group.residuals
        rows, factor = part.rows[near], np.broadcast_to(part.factor, len(part.rows))[near]
        weights = design.weights[rows] * factor
        grid = np.average(residuals, weights=weights) + spread(residuals, weights) * _SCORES
        windows[labels[part.cell]] = _NoiseRows(
            rows, factor, residuals, grid, grid.searchsorted(residuals)
        )
    claim = Claim(
        "a normal distribution",
        f"{design.formula.outcome.name} beside the bunching point, less its mean",
        "This fit does not assume it."
        if pooled.parts[0].group.empirical
        else "This fit assumes it. Use the default estimator, which does not.",
    )
    cells = {label: Tested(window.grid, window.rows) for label, window in windows.items()}
    return cdf_test(claim, cells, partial(_gaps, list(windows.values())), sample_of(design), plan)
