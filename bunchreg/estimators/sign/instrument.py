"""A partial rank correlation between the outcome and the instruments alone.

The paper's τ needs the controls' index, which only a strong instrument identifies. Here the
outcome is ranked among rows whose controls predict it alike, and the instruments are made net of
the controls, so an error in either step alone does no harm under the null.
"""

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.rank import keeping
from bunchreg.errors import EstimationError
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.sign.base import SignOptions, SignStatistic
from bunchreg.estimators.sign.sieve import build_sieve
from bunchreg.numerics.linear import least_squares, orthonormalise
from bunchreg.numerics.weighted import Ranking


class InstrumentStatistic(SignStatistic):
    """The correlation of each regressor's fit on the instruments with the outcome's local rank."""

    label, symbol = "Sign test (instrument)", "ρ"
    assumption = (
        "The outcome moves one way with each endogenous regressor, and given the controls the "
        "instruments are independent of the errors."
    )
    is_analytic, drawn = True, "of the rows' scores"

    def __init__(self, design: Design, tuning: SignOptions) -> None:
        from bunchreg.numerics.local_ranks import local_ranks

        super().__init__(design, tuning)
        weights, raw = design.weights, design.matrix[:, design.with_role("instrument")]
        outcome = Ranking.of(design.y, weights)
        self.ranks = outcome.middles[outcome.codes]
        sieve = build_sieve(design.matrix[:, design.exogenous[1:]], weights, raw, self.ranks)
        self.share, self.rank = sieve.share, sieve.matrix.shape[1]
        # Rounding keeps rows with equal controls tied, whatever order BLAS adds in.
        matched = Ranking.of(self.ranks - sieve.net(self.ranks), weights, tolerance=1e-12)
        self.position = matched.middles[matched.codes]
        width = tuning.bandwidths.get("third", 0.6 * weights.sum() ** (-1 / 3))
        local = local_ranks(self.position / width, outcome.codes, weights, matched.order)
        self.local = sieve.net(local)
        self.instruments = self._orthonormal(sieve.net(raw), raw)
        self.regressors = sieve.net(np.column_stack([design.variables[n] for n in self.endogenous]))
        parts = [self._correlation(place) for place in range(len(self.endogenous))]
        self.values = np.array([value for value, _, _ in parts])
        self._influence, self.pushes = (np.column_stack([p[k] for p in parts]) for k in (1, 2))
        self.bandwidths = {"second": np.nan, "third": width}
        steps = f", {sieve.steps} of them jumps found in the instruments" if sieve.steps else ""
        own = ", leaving out each row's own part" if raw.shape[1] > len(self.endogenous) else ""
        self.settings = [
            ("First stage", f"least squares{own}"),
            (
                "Controls",
                f"the instruments are first regressed on them, through {self.rank} flexible "
                f"term{'' if self.rank == 1 else 's'}{steps}",
            ),
            (
                "Matching",
                "each outcome is ranked among the rows that the controls predict alike (to "
                f"within {100 * width:.2g} percentiles)",
            ),
        ]

    def _orthonormal(self, net: Floats, raw: Floats) -> Floats:
        """A basis for what the controls leave of the instruments."""
        design = self.design
        left = np.flatnonzero(net.std(axis=0) > 1e-7 * raw.std(axis=0))
        basis = orthonormalise(net, design.weights, left.tolist())
        if len(basis.kept) < len(self.endogenous) or design.n <= self.rank + len(basis.kept):
            raise EstimationError(
                f"The controls fix the instruments ({listing(design.formula.instruments.variables)}"
                "), so nothing is left of them to test with. Use fewer controls."
            )
        return basis.apply(net)

    def _correlation(self, place: int) -> tuple[float, Floats, Floats]:
        """One regressor's estimate, each row's influence on it, and the instruments' push."""
        share, instruments, local = self.share, self.instruments, self.local
        regressor, others = self.regressors[:, place], np.delete(self.regressors, place, axis=1)
        errors = local
        if others.shape[1]:
            # Keep the directions in which the instruments move no other regressor. That those are
            # estimated is allowed for by taking out the others' effects, as two-stage least
            # squares does.
            moves = instruments.T @ (share[:, None] * others)
            both = np.column_stack([local, regressor])
            effects = np.linalg.lstsq(moves, instruments.T @ (share[:, None] * both), rcond=None)[0]
            errors, regressor = (both - others @ effects).T
            instruments = instruments @ np.linalg.svd(moves)[0][:, others.shape[1] :]
        fitted = instruments @ (instruments.T @ (share * regressor))
        scale = np.sqrt(share @ fitted**2 * (share @ local**2))
        if not scale > 1e-10 * self.regressors[:, place].std():
            raise EstimationError(
                f"Given the controls, the instruments do not move {self.endogenous[place]}, or "
                "the outcome does not vary. Use fewer controls, or another instrument."
            )
        push, inflation = fitted, 1.0
        if instruments.shape[1] > 1:
            push, inflation = self._leaving_out(instruments, regressor, errors)
        value = share @ (push * errors)
        size = sample_of(self.design).size
        factor = inflation * np.sqrt((size - 1) / (size - self.rank)) / self.design.weights.sum()
        return float(value / scale), (push * errors - value) * factor / scale, fitted

    def _leaving_out(
        self, instruments: Floats, regressor: Floats, errors: Floats
    ) -> tuple[Floats, float]:
        """Fits that omit each row's own cluster, and the factor that this puts on the error.

        With many instruments a row's fit would follow its own error, as in two-stage least
        squares. The factor is the second term of the variance in Chao and others (2012).
        """
        design, share = self.design, self.share
        clusters, copies = design.clusters, design.weights if design.weighting.are_counts else 1.0

        def by_unit(values: Floats) -> Floats:
            if clusters is None:
                return instruments * (share * values / copies)[:, None]
            sums = [np.bincount(clusters, share * values * column) for column in instruments.T]
            return np.column_stack(sums)

        moved, missed = by_unit(regressor), by_unit(errors)
        count = np.broadcast_to(copies if clusters is None else 1.0, len(moved))
        without = count @ moved - moved
        by_row = without if clusters is None else without[clusters]
        push = np.einsum("ij,ij->i", instruments, by_row)
        first = count @ np.einsum("ij,ij->i", missed, without) ** 2
        crossed = (missed.T * count) @ moved
        second = np.trace(crossed @ crossed) - count @ np.einsum("ij,ij->i", missed, moved) ** 2
        return push, float(np.sqrt(1 + max(second, 0) / first))

    def influence(self) -> Floats:
        """Each row's centred score."""
        return self._influence

    def estimate(self, weights: Floats) -> Floats:
        """The estimate, moved by each row's influence.

        A refit would let a weak first stage change sign between draws, and so overstate the error.
        """
        return self.values + (weights - self.design.weights) @ self._influence

    def refit(self, weights: Floats) -> Floats:
        """Every step again on the rows that are left."""
        return type(self)(keeping(self.design, weights > 0, "left out"), self.tuning).values

    def _linear_fits(self) -> tuple[list[int], Floats]:
        design = self.design
        basis = design.basis(design.exogenous + design.with_role("instrument"))
        targets = np.column_stack([design.variables[name] for name in self.endogenous])
        found = least_squares(basis.apply(design.matrix), targets, design.weights)[0]
        return basis.kept[1:], (basis.back @ found)[1:]

    def coefficients(self) -> pd.DataFrame:
        """Those of least squares on the formula's own terms, for the outcome on its ranks."""
        design, (kept, slopes) = self.design, self._linear_fits()
        frame = pd.DataFrame(slopes, pd.Index(design.names(kept), name="term"), self.endogenous)
        if len(design.exogenous) < 3:
            return frame
        basis = design.basis(design.exogenous)
        beta = least_squares(basis.apply(design.matrix), self.ranks, design.weights)[0]
        return self._with_outcome_index(frame, (basis.back @ beta)[1:])

    def row_indices(self) -> dict[str, Floats]:
        """Each linear first stage, the instruments' own part in it, and the matched rank."""
        kept, slopes = self._linear_fits()
        fits, rows = self.design.matrix[:, kept] @ slopes, {}
        for place, name in enumerate(self.endogenous):
            rows[f"index({name})"] = fits[:, place] - self.share @ fits[:, place]
            rows[f"rank({name})"] = self.pushes[:, place]
        return rows | ({"control_index": self.position} if len(self.design.exogenous) > 1 else {})
