"""A family of distributions for X*, fitted by an index in the controls, by cell or by kernel."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.rank import require_variation
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import FirstStep, FittedStep, Treatment
from bunchreg.estimators.correction.first_steps.by_cell import CellStep
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.first_steps.likelihood import IndexStep, RowStep
from bunchreg.estimators.correction.first_steps.random_effects import RandomStep
from bunchreg.estimators.shared.grouping import Smoother, make_smoother
from bunchreg.numerics.bounded import fit_bounded
from bunchreg.numerics.families import EXPONENTIAL, NORMAL, Family
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import joint_gram, solve_normal
from bunchreg.numerics.sparse import Matrix

_KERNEL_POINTS = 1_500


@dataclass(frozen=True)
class Parametric(FirstStep):
    """Sections 4.2 and 4.3: `title` is the table's label for `law`."""

    title: str
    law: Family

    def __post_init__(self) -> None:
        options = frozenset({"cells", "smooth", "first_stage"})
        if self.absorbs:
            options |= {"scale"}
        is_symmetric = self.law is not EXPONENTIAL
        vars(self).update(family=self.law, is_symmetric=is_symmetric, options=options)

    @property
    def handles_top(self) -> bool:
        """The unbounded families have a likelihood for censoring at both ends."""
        return self.law.tail is not None

    @property
    def absorbs(self) -> bool:
        """Their likelihoods are concave too, so effects can be concentrated out."""
        return self.law.tail is not None

    @property
    def takes_random_effects(self) -> bool:
        """Only the normal stays in its family when a normal effect is added."""
        return self.law is NORMAL

    def beyond_tobit(self, width: int) -> int:
        """A bounded family also fits the end of its range to each term or cell."""
        return width if self.law.tail is None else 0

    def build(self, treatment: Treatment) -> FittedStep:
        """By cell if there are cells, by kernel if asked, and otherwise by an index."""
        design = treatment.design
        if design.random is not None:
            return RandomStep(treatment)
        latent = f"latent {design.point.variable} is {self.law.name}"
        if treatment.cells is not None:
            step: FittedStep = CellStep(self.law, design, treatment.cells.codes, treatment.top)
            return _named(step, f"{self.title} by cell", f"{latent} in each cell")
        if treatment.smooth:
            smoother = make_smoother(design, treatment.smooth, _KERNEL_POINTS)
            text = (
                f"{latent} among rows with nearby controls, weighted by a kernel "
                f"({smoother.description})"
            )
            return _named(KernelStep(self.law, design, smoother), f"{self.title} by kernel", text)
        index = treatment.index()
        require_index_varies(design, index.matrix)
        text = f"{latent}, given {index.description}"
        text += f" and {listing(design.effects)}" if design.effects else ""
        if self.law.tail is None:
            return _named(BoundedStep(self.law, design, index.matrix), self.title, text)
        if treatment.scale is None and not design.effects:
            return _named(IndexStep(self.law, design, index, treatment.top), self.title, text)
        step = RowStep(self.law, design, index, treatment.scale, treatment.top, treatment.search)
        if treatment.scale is None:
            return _named(step, self.title, text)
        text += f", with a spread that depends on {treatment.scale.description}"
        return _named(step, f"{self.title}, varying scale", text)


def _named(step: FittedStep, label: str, description: str) -> FittedStep:
    step.label = label
    step.description = description + (", censored at both points" if step.top is not None else "")
    return step


def require_index_varies(design: Design, matrix: Matrix) -> None:
    """The index must be estimable off the point, and must not fit the treatment exactly."""
    rest = design.unbunched
    doses = design.dose[rest, None] / design.dose[rest].mean()
    products = joint_gram([matrix[rest], doses], design.weights[rest])
    if solve_normal(products, products[0])[1] is not None:
        require_variation(design, design.exogenous, rest, f"{design.point.side} {design.point}")
        raise EstimationError(
            f"The first stage cannot be estimated from the rows {design.point.side} "
            f"{design.point}: some of its terms do not vary there, or they fix the treatment "
            "exactly. Use fewer terms in it."
        )


class BoundedStep(ParametricStep):
    """The uniform and the exponential with two indices (Models 4.2.4 and 4.2.5)."""

    noise_limit, percentile = 2.6, False

    def __init__(self, family: Family, design: Design, matrix: Matrix) -> None:
        super().__init__(family, design)
        self.matrix, self.unit = matrix, float(self.dose[self.n_at :].mean())
        self._laws = self._fit(design.weights)

    def _fit(self, weights: Floats) -> Laws:
        found = fit_bounded(self.family, self.matrix, self.dose / self.unit, weights)
        low, scale = self.unit * (self.matrix @ found.T).T
        return Laws(self.family, low, np.maximum(scale, 1e-12 * self.unit))

    def laws(self, weights: Floats) -> Laws:
        """Each row's lower end and scale."""
        return self._laws if self._is_sample(weights) else self._fit(weights)


class KernelStep(ParametricStep):
    """A family matched to kernel estimates of P(X=0|Z) and E[X|X>0,Z] (Model 4.2.2)."""

    noise_limit = 0.0  # a kernel's noise and its smoothing both bias δ, so any large shift counts
    percentile = False

    def __init__(self, family: Family, design: Design, smoother: Smoother) -> None:
        super().__init__(family, design)
        self.units, self.kernel = smoother.anchors, smoother.kernel()
        # For each bunched row, the weight of the unbunched ones under its kernel.
        self.company = self._neighbours(design.weights)[1][smoother.anchors[design.bunched]]
        if not self.company.min() > 1e-100:
            raise EstimationError(
                "Some bunched rows have no unbunched neighbour within the kernel. "
                "Widen smooth=, or use cells=."
            )

    def _neighbours(self, weights: Floats) -> Floats:
        """The smoothed weight of bunched rows, of other rows, and of their doses."""
        assert self.units is not None
        at = self.dose == 0
        sums = [np.bincount(self.units, weights * part) for part in (at, ~at, self.dose)]
        return np.array(sums) @ self.kernel

    def laws(self, weights: Floats) -> Laws:
        """The law at each of the smoother's points."""
        bunched, others, doses = self._neighbours(weights)
        share = np.clip(bunched / (bunched + others), 1e-6, 1 - 1e-9)
        return Laws(self.family, *self.family.from_moments(share, doses / others))
