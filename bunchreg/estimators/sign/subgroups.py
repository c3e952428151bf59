"""A statistic on all rows and in each subgroup, every one with its own first stage."""

from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.design.rank import keeping
from bunchreg.errors import BunchregError, EstimationError, OptionError
from bunchreg.estimators.shared.grouping import cells_by_value
from bunchreg.estimators.shared.instruments import require_instruments
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.sign.base import SignOptions, SignStatistic
from bunchreg.inference.sandwich import outer_sum

_MOST = 50


class Subgroups:
    """Estimates run through the regressors, each on all rows and then in each subgroup."""

    def __init__(self, kind: type[SignStatistic], design: Design, tuning: SignOptions) -> None:
        self.whole = kind(design, tuning)
        self.parts: dict[str, tuple[Ints, SignStatistic]] = {}
        if "by" in design.roles:
            cells = cells_by_value(design, design.roles["by"])
            if len(cells) > _MOST:
                raise OptionError(
                    f"by= makes {len(cells):,} subgroups; the limit is {_MOST}. Coarsen the column."
                )
            for code, label in enumerate(cells.labels):
                title, rows = f"{', '.join(design.roles['by'])} = {label}", cells.codes == code
                try:
                    part = keeping(design, rows, "in other subgroups")
                    require_instruments(part, self.whole.endogenous)
                    self.parts[title] = np.flatnonzero(rows), kind(part, tuning)
                except BunchregError as error:
                    raise EstimationError(
                        f"The subgroup {title} cannot be tested. {error} Or coarsen by=."
                    ) from error
        tags = ["", *(f" | {title}" for title in self.parts)]
        self.names = [name + tag for name in self.whole.endogenous for tag in tags]
        self.overall = slice(0, len(self.names), len(tags))
        found = [self.whole.values, *(part.values for _, part in self.parts.values())]
        self.values = np.transpose(found).ravel()

    def refit(self, weights: Floats) -> Floats:
        """Every estimate without the rows that have no weight."""
        return self._each(weights, lambda part, own: part.refit(own))

    def estimate(self, weights: Floats) -> Floats:
        """Every estimate on a draw's weights."""
        return self._each(weights, lambda part, own: part.estimate(own))

    def _each(self, weights: Floats, run: Callable[[SignStatistic, Floats], Floats]) -> Floats:
        """NaN for a subgroup that these weights do not identify."""
        found = [run(self.whole, weights)]
        for rows, part in self.parts.values():
            found.append(np.full(len(part.values), np.nan))
            try:
                if weights[rows].any():
                    found[-1] = run(part, weights[rows])
            except EstimationError:
                continue
        return np.transpose(found).ravel()

    def covariance(self) -> Floats:
        """The joint covariance, from each row's influence."""
        design, count = self.whole.design, len(self.whole.values)
        influence = np.zeros((design.n, count, 1 + len(self.parts)))
        influence[:, :, 0] = self.whole.influence()
        for place, (rows, part) in enumerate(self.parts.values(), start=1):
            influence[rows, :, place] = part.influence()
        flat = influence.reshape(design.n, -1)
        return outer_sum(lambda rows: flat[rows], len(self.names), sample_of(design))
