"""The paper's statistic: Kendall's τ among matched pairs (equation 5.14)."""

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.errors import DataError
from bunchreg.estimators.sign.base import SignOptions, SignStatistic
from bunchreg.estimators.sign.indices import combine
from bunchreg.estimators.sign.stages import RankStages

_MOST_CONTROLS = 60


class PublishedStatistic(SignStatistic):
    """τ between the outcome and each first-stage index."""

    label, symbol = "Sign test (τ)", "τ"
    assumption = (
        "The outcome moves one way with each endogenous regressor and with one index of the "
        "controls, and the instruments are independent of the errors."
    )
    is_analytic, drawn = False, "of the whole estimator"

    def __init__(self, design: Design, tuning: SignOptions) -> None:
        super().__init__(design, tuning)
        if len(design.control_variables) > 1 and len(design.exogenous) > _MOST_CONTROLS + 1:
            raise DataError(
                f"The controls make {len(design.exogenous) - 1:,} columns, and the limit for the "
                f"rank search is {_MOST_CONTROLS}. Use statistic='instrument', or merge levels."
            )
        self.stages = stages = RankStages(design, tuning)
        self.values = stages.taus(stages.indices, design.weights)
        self.bandwidths = stages.bandwidths
        pairs = zip(self.endogenous, stages.first_stages, strict=True)
        self.settings = [("First stage", ", ".join(f"{n}: {s.label}" for n, s in pairs))]
        if stages.controls:
            how = "exactly" if stages.single is None else "by kernel on its ranks"
            how = "through one index of them" if stages.has_index else how
            self.settings.append(
                (
                    "Matching",
                    "rows are compared with others that match on "
                    f"{listing(design.control_variables)}, {how}",
                )
            )
        if self.bandwidths:
            widths = ", ".join(f"{k} stage {v:.3g}" for k, v in sorted(self.bandwidths.items()))
            text = f"{widths} standard deviations; kernel of order {stages.order}"
            self.settings.append(("Bandwidths", text))

    def estimate(self, weights: Floats) -> Floats:
        """All three stages again."""
        return self.stages.estimate(weights)

    def coefficients(self) -> pd.DataFrame:
        """Those of the first and second stages."""
        stages = self.stages
        pairs = zip(self.endogenous, stages.first_stages, strict=True)
        columns = {name: stage.coefficients * stage.unit for name, stage in pairs}
        frame = pd.DataFrame(columns, pd.Index(self.design.names(stages.columns), name="term"))
        return self._with_outcome_index(frame, stages.indices.second) if stages.has_index else frame

    def row_indices(self) -> dict[str, Floats]:
        """Each first-stage index, its part that orders the pairs, and what they match on."""
        stages, rows = self.stages, {}
        weights = np.bincount(stages.entry, self.design.weights)
        for place, name in enumerate(self.endogenous):
            stage = stages.first_stages[place]
            rows[f"index({name})"] = combine(stages.matrix, stage.coefficients) * stage.unit
            ranking = stages.ranking_index(stages.indices, place, weights)
            rows[f"rank({name})"] = ranking * stage.unit
        if stages.controls:
            held = stages.control_index(stages.indices)
            rows["control_index"] = stages.groups.astype(float) if held is None else held
        return {key: values[stages.entry] for key, values in rows.items()}
