"""The local test: equation (S1) of the supplement to Caetano (2015)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.design.rank import require_variation
from bunchreg.errors import EstimationError
from bunchreg.estimators.shared.jump import Influence, Jump
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.leverage import MOST_LEVERAGE, adjusted_loadings, cluster_correlation
from bunchreg.numerics.linear import gram, least_squares, orthonormalise
from bunchreg.numerics.local import KERNELS, local_weights, spanning, undersmoothed_bandwidth
from bunchreg.numerics.sparse import side_by_side
from bunchreg.numerics.weighted import mean_by, spread

_CLUSTERS_EACH = 10  # in the window, for each coefficient


def _automatic_bandwidth(design: Design, residuals: Floats, degree: int, kernel: str) -> float:
    """The plug-in rule. Where clusters share a dose, their rows count for less in it."""
    free = design.unbunched
    doses, weights, residuals, floor = design.dose[free], design.weights[free], residuals[free], 0.0
    if design.clusters is not None:
        clusters = np.unique(design.clusters[free], return_inverse=True)[1]
        typical = mean_by(clusters, doses, weights)
        if spread(typical[clusters], weights) > 3 * spread(doses - typical[clusters], weights):
            line = np.polynomial.Polynomial.fit(doses, residuals, 1, w=np.sqrt(weights))
            sample = replace(sample_of(design), weights=design.weights_in(free))
            alike = cluster_correlation(np.pad(residuals - line(doses), (design.n_at, 0)), sample)
            weights = weights / (1 + alike * (np.bincount(clusters, weights) - 1).clip(0))[clusters]
            floor = spanning(typical, np.ones(len(typical)), 1, _CLUSTERS_EACH * (degree + 1))
            floor *= 1 - 1e-12  # or rounding would decide whether the cluster at the edge is inside
    return max(undersmoothed_bandwidth(doses, residuals, weights, degree, kernel), floor)


@dataclass(frozen=True)
class LocalFits:
    """Local polynomials side by side, each with its own bandwidth. They hold no rows."""

    bandwidths: Floats
    inverses: Floats  # of each one's weighted products of the powers of dose over bandwidth
    coefficients: Floats  # of each one, on the powers of the dose
    kernel: str

    @classmethod
    def joined(cls, parts: Sequence["LocalFits"]) -> "LocalFits":
        """All of them as one."""
        arrays = zip(*((p.bandwidths, p.inverses, p.coefficients) for p in parts), strict=True)
        bandwidths, inverses, coefficients = map(np.concatenate, arrays)
        return cls(bandwidths, inverses, coefficients, parts[0].kernel)

    def fitted(self, doses: Floats) -> Floats:
        """A column for each polynomial."""
        return np.vander(doses, self.coefficients.shape[1], increasing=True) @ self.coefficients.T

    def loadings(self, doses: Floats, typical: Floats) -> Floats:
        """Each row's loading on each limit, without clusters. See `typical_weights`."""
        u, width = doses[:, None] / self.bandwidths, self.inverses.shape[1]
        solved = [polyval(u, self.inverses[:, row].T, tensor=False) for row in range(width)]
        kernel, leverage = KERNELS[self.kernel](u), polyval(u, np.array(solved), tensor=False)
        # Rows nearest the point pull the fit to themselves, so their residuals run small.
        shrunk = np.sqrt(1 - np.minimum(leverage * kernel * typical[:, None], MOST_LEVERAGE))
        return kernel * solved[0] / shrunk


def typical_weights(design: Design, rows: Ints | slice) -> Floats:
    """For each of these rows, the weight of a typical row with the same dose."""
    sample, codes = sample_of(design), np.unique(design.dose[rows], return_inverse=True)[1]
    squares, weights = (np.bincount(codes, part[rows]) for part in (sample.squares, sample.weights))
    return (squares / weights)[codes]


class LocalTest(Jump):
    """Regress on the bunched rows; then fit the others' residuals locally in the dose."""

    def __init__(self, design: Design, bandwidths: Floats | None, degree: int, kernel: str) -> None:
        self.design, self.degree, self.kernel = design, degree, kernel
        at, free, point = design.bunched, design.unbunched, design.point
        where = f"at {point}" if point.has_mass else f"on the other side of {point}"
        basis = require_variation(design, design.exogenous, at, where)
        self.matrix = basis.transform(design.working(at))
        if not point.has_mass:
            if design.effects:
                raise EstimationError(
                    f"Absorbed effects need rows at {point}. Write C(...) for fe(...)."
                )
            # Remark S1.1: that side is linear in the dose, and is extrapolated to the point.
            other_side = np.minimum(design.dose, 0) / design.dose.std()
            self.matrix = side_by_side([self.matrix, other_side[:, None]])
            if len(orthonormalise(self.matrix[at], design.weights[at]).kept) < self.matrix.shape[1]:
                raise EstimationError(
                    f"{point.variable} does not vary {where}. Set at= to that value."
                )
        self.index = design.index_on(self.matrix)
        (y,) = self.index.net(design.weights_in(at), design.y)
        coefficients = least_squares(self.matrix[at], y[at], design.weights[at])[0]
        self.residuals = y - self.matrix @ coefficients
        doses = design.dose[free]
        distinct = np.unique(doses)
        if len(distinct) <= degree:
            raise EstimationError(
                f"A local polynomial of degree {degree} needs {degree + 1} distinct values of "
                f"{point.variable} off the bunching point, and there are {len(distinct)}. Lower "
                "degree=."
            )
        if bandwidths is None:
            bandwidths = np.array([_automatic_bandwidth(design, self.residuals, degree, kernel)])
        if (spanned := np.searchsorted(distinct, bandwidths.min())) <= degree:
            raise EstimationError(
                f"bandwidth={bandwidths.min():g} spans {spanned} distinct values of "
                f"{point.variable}, and degree {degree} needs {degree + 1}. Use one above "
                f"{distinct[degree]:g}, or leave it out."
            )
        self.bandwidths = bandwidths
        self.window = design.n_at + np.flatnonzero(doses < bandwidths.max())
        self.doses = design.dose[self.window]

    def _local(self, weights: Floats) -> list[Floats]:
        return [
            local_weights(self.doses, weights[self.window], h, self.degree, self.kernel)
            for h in self.bandwidths
        ]

    def estimate(self, weights: Floats) -> Floats:
        """The discontinuity at each bandwidth."""
        design, at = self.design, self.design.bunched
        matrix, residuals = self.index.within(weights * (design.dose <= 0), self.residuals)
        # A level missing from a draw's bunched rows keeps the sample's coefficient.
        shift = least_squares(matrix[at], residuals[at], weights[at])[0]
        gaps = matrix[self.window] @ shift - residuals[self.window]
        return np.array([local[0] @ gaps for local in self._local(weights)])

    def fits(self) -> LocalFits:
        """The local polynomials of the residuals."""
        weights, inverses = self.design.weights, []
        for bandwidth in self.bandwidths:
            u = self.doses / bandwidth
            powers = np.vander(u, self.degree + 1, increasing=True)
            products = gram(powers, weights[self.window] * KERNELS[self.kernel](u))
            inverses.append(np.linalg.inv(products))
        coefficients = [local @ self.residuals[self.window] for local in self._local(weights)]
        return LocalFits(self.bandwidths, np.array(inverses), np.array(coefficients), self.kernel)

    def influence(self) -> Influence:
        """That of the actual local weights, and that of the first regression."""
        design, at, window, fits = self.design, self.design.bunched, self.window, self.fits()
        loadings = np.zeros((design.n, len(self.bandwidths)))
        errors = np.tile(self.residuals[:, None], len(self.bandwidths))
        errors[window] -= fits.fitted(self.doses)
        for place, local in enumerate(self._local(design.weights)):
            shares = np.zeros(design.n)
            shares[window] = local[0]
            loadings[at, place] = self._of_prediction(at, self.index, shares)
        if design.clusters is None:
            loadings[window] = -fits.loadings(self.doses, typical_weights(design, window))
            count = sample_of(design).count(at)
            residual_df = max(count - self.matrix.shape[1] - self._absorbed_in(at), 1)
            loadings[at] *= np.sqrt(count / residual_df)
            return Influence(loadings, errors, 0)
        for place, bandwidth in enumerate(self.bandwidths):
            u = self.doses / bandwidth
            kernel, intercept = KERNELS[self.kernel](u), np.eye(self.degree + 1)[0]
            powers, weights = np.vander(u, self.degree + 1, increasing=True), design.weights[window]
            adjusted = adjusted_loadings(
                powers, weights * kernel, intercept, design.clusters[window]
            )
            loadings[window, place] = -kernel * adjusted
        return Influence(loadings, errors, 1)

    def line(self) -> tuple[Floats, Floats]:
        """Doses across the first window, and the local fit there."""
        grid = np.linspace(0, min(self.bandwidths[0], self.doses.max()), 30)
        return grid, self.fits().fitted(grid)[:, 0]
