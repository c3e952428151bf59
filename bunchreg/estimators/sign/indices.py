"""Linear indices: each endogenous regressor's first stage, and rank estimates of any index."""

from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.literals import IndexModel
from bunchreg.errors import OptionError
from bunchreg.numerics.censored import CensoredModel, fit_probit
from bunchreg.numerics.concordance import MatchedPairs, ranks
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.linear import least_squares, orthonormalise
from bunchreg.numerics.sphere_search import Peak, Score, search
from bunchreg.numerics.weighted import midranks, tabulate

_LABELS: dict[IndexModel, str] = {
    "probit": "probit",
    "tobit": "Tobit",
    "ols": "least squares",
    "mrc": "maximum rank correlation",
}
MOST_DISCRETE = 12
_CENSORED = 0.05
_THOROUGH = 20_000  # distinct rows up to which the whole sphere is scanned closely


def combine(matrix: Floats, coefficients: Floats) -> Floats:
    """matrix @ coefficients, with equal rows giving equal values. BLAS does not promise that."""
    total = np.zeros(len(matrix))
    for column, coefficient in zip(matrix.T, coefficients, strict=True):
        total += coefficient * column
    return total


def censored_ends(values: Floats, weights: Floats) -> tuple[bool, bool]:
    distinct, mass = tabulate(values, weights)
    heavy = (mass[[0, -1]] > _CENSORED * mass.sum()) & (len(distinct) > MOST_DISCRETE)
    return bool(heavy[0]), bool(heavy[1])


class RankIndex:
    """The index of `matrix` that orders matched pairs most as their outcomes do (3.4, 5.13)."""

    def __init__(
        self,
        matrix: Floats,
        outcome: Floats,
        weights: Floats,
        pairs: MatchedPairs,
        nuisance: list[Floats],
    ) -> None:
        # Columns are signed and ordered by the data, so their order in the formula cannot matter.
        centred = matrix - np.average(matrix, axis=0, weights=weights)
        target = midranks(outcome, weights) - 0.5
        relation = (weights * target) @ centred / np.sqrt(weights @ centred**2)
        order = np.argsort(-np.round(np.abs(relation), 9), kind="stable")
        signs = np.diag(np.where(relation < 0, -1.0, 1.0))[:, order]
        self.matrix = centred
        self.rotation = signs @ orthonormalise(centred @ signs, weights).rotation
        others = np.column_stack([np.ones(len(matrix)), *nuisance])
        regressors = np.column_stack(
            [centred @ self.rotation, orthonormalise(others, weights).apply(others)]
        )
        start = least_squares(regressors, target, weights)[0][: matrix.shape[1]] + 1e-9
        score = self._score(pairs)
        direction = search(score, start, weights.sum(), len(matrix) <= _THOROUGH)
        self.peak = Peak(score, direction, weights.sum())
        self.coefficients = self.rotation @ direction

    def _score(self, pairs: MatchedPairs) -> Score:
        total = abs(pairs.total()) or 1.0
        return lambda direction: (
            pairs.concordance(combine(self.matrix, self.rotation @ direction)) / total
        )

    def refit(self, pairs: MatchedPairs) -> Floats:
        return self.rotation @ self.peak.moved(self._score(pairs))


class FirstIndex:
    """Coefficients on the columns of `matrix`, which has no constant."""

    def __init__(
        self, name: str, kind: IndexModel | None, matrix: Floats, values: Floats, weights: Floats
    ) -> None:
        distinct, (low, high) = np.unique(values), censored_ends(values, weights)
        suited: IndexModel = "tobit" if low or high else "ols"
        self.kind: IndexModel = kind or ("probit" if len(distinct) == 2 else suited)
        if self.kind == "probit" and len(distinct) != 2:
            raise OptionError(
                f"A probit needs {name} to take two values, not {len(distinct):,}. Leave "
                "first_stage= out."
            )
        self.label = _LABELS[self.kind]
        self.what, self.codes = f"The first stage of {name}", ranks(values)
        full = np.column_stack([np.ones(len(values)), matrix])
        basis = orthonormalise(full, weights)
        self.matrix, self.back = basis.apply(full), basis.back[1:]
        self.values = (values - distinct[0]) / np.ptp(distinct)
        self.unit = float(np.ptp(distinct)) if self.kind == "ols" else 1.0  # undoes that scaling
        self.warm: Floats | None = None
        self._fit: Callable[[Floats], Floats] = {
            "probit": self._probit,
            "tobit": self._tobit,
            "ols": self._ols,
            "mrc": self._mrc,
        }[self.kind]
        if self.kind == "mrc":
            self.index = RankIndex(matrix, values, weights, self._pairs(weights), [])
            self.coefficients = self.index.coefficients
            return
        if self.kind == "tobit":
            self.direction = -1 if high and not low else 1
            dose = self.values if self.direction > 0 else 1 - self.values
            self.order = np.argsort(dose > 0, kind="stable")
            dose, top = dose[self.order], (dose[self.order] == 1 if low and high else None)
            n_at = int(np.sum(dose == 0))
            self.model = CensoredModel(NORMAL, self.matrix[self.order], dose, n_at, top)
        self.coefficients = self._fit(weights)
        if matrix.shape[1] == 1 and self.kind == "probit":
            self._fit = self._ols  # only the slope's sign matters, and least squares shares it

    def refit(self, weights: Floats) -> Floats:
        return self._fit(weights)

    def _ols(self, weights: Floats) -> Floats:
        return self.back @ least_squares(self.matrix, self.values, weights)[0]

    def _probit(self, weights: Floats) -> Floats:
        beta = fit_probit(self.matrix, self.values, weights, self.what, self.warm)
        self.warm = beta if self.warm is None else self.warm
        return self.back @ beta

    def _tobit(self, weights: Floats) -> Floats:
        start = None if self.warm is None else (self.warm, None)
        theta = self.model.fit(weights[self.order], start)
        self.warm = theta if self.warm is None else self.warm
        return self.direction * self.back @ theta[:-1]

    def _pairs(self, weights: Floats) -> MatchedPairs:
        return MatchedPairs(self.codes, np.zeros(len(weights), dtype=int), [], weights)

    def _mrc(self, weights: Floats) -> Floats:
        return self.index.refit(self._pairs(weights))
