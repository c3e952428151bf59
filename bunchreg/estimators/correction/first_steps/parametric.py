"""A family of distributions for X*, fitted by an index in the controls, by cell or by kernel."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bunchreg.arrays import Floats
from bunchreg.errors import EstimationError, listing
from bunchreg.estimators.correction.first_steps.absorbed import AbsorbedStep
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    Index,
    Parameters,
    Step,
    Treatment,
)
from bunchreg.estimators.correction.first_steps.by_cell import CellStep
from bunchreg.estimators.correction.first_steps.laws import (
    ParametricStep,
    in_user_units,
    scale_name,
)
from bunchreg.estimators.correction.first_steps.scaled import ScaledStep
from bunchreg.estimators.grouping import Cells, Smoother, make_smoother
from bunchreg.formula.design import Design
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.bounded import fit_bounded
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.families import EXPONENTIAL, Family
from bunchreg.numerics.linear import cross, joint_gram, solve_normal

_KERNEL_POINTS = 1_500


@dataclass(frozen=True)
class Parametric(FirstStep):
    """Sections 4.2 and 4.3: `title` is the table's label for `law`."""

    title: str
    law: Family

    def __post_init__(self) -> None:
        options = frozenset(["cells", "smooth", "first_stage", *["scale"] * self.absorbs])
        vars(self).update(
            family=self.law, is_symmetric=self.law is not EXPONENTIAL, options=options
        )

    @property
    def handles_top(self) -> bool:
        """The unbounded families have a likelihood for censoring at both ends."""
        return self.law.tail is not None

    @property
    def absorbs(self) -> bool:
        """Their likelihoods are concave too, so effects can be concentrated out."""
        return self.law.tail is not None

    def build(self, treatment: Treatment) -> Step:
        """By cell if there are cells, by kernel if asked, and otherwise by an index."""
        design = treatment.design
        latent = f"{self.law.name} latent {design.point.variable}"
        if treatment.cells is not None:
            step: Step = CellStep(self.law, design, treatment.cells.codes, treatment.top)
            return _named(step, f"{self.title} by cell", f"{latent} in each cell")
        if treatment.smooth:
            smoother = make_smoother(design, treatment.smooth, _KERNEL_POINTS)
            text = f"{latent}, by kernel ({smoother.description})"
            return _named(KernelStep(self.law, design, smoother), f"{self.title} by kernel", text)
        index = treatment.index()
        _require_variation(design, index.matrix)
        text = f"{latent} on {index.description}"
        if treatment.scale is not None:
            step = ScaledStep(self.law, design, index, treatment.scale, treatment.top)
            text += f", with log σ on {treatment.scale.description}"
            return _named(step, f"{self.title}, varying scale", text)
        if design.effects:
            step = AbsorbedStep(self.law, design, index, treatment.top)
            return _named(step, self.title, f"{text} and {listing(design.effects)}")
        if self.law.tail is None:
            return _named(BoundedStep(self.law, design, index.matrix), self.title, text)
        return _named(IndexStep(self.law, design, index, treatment.top), self.title, text)


def _named(step: Step, label: str, description: str) -> Step:
    step.label = label
    step.description = description + ", censored at both points" * (step.top is not None)
    return step


def _require_variation(design: Design, matrix: Floats) -> None:
    """The index must be estimable off the point, and must not fit the treatment exactly."""
    rest = design.unbunched
    doses = design.dose[rest, None] / design.dose[rest].mean()
    products = joint_gram([matrix[rest], doses], design.weights[rest])
    if solve_normal(products, products[0])[1] is not None:
        design.require_variation(design.exogenous, rest, f"{design.point.side} {design.point}")
        raise EstimationError(
            f"The first stage cannot be estimated from the rows {design.point.side} "
            f"{design.point}: some of its terms do not vary there, or they fix the treatment "
            "exactly. Use fewer terms in it."
        )


class IndexStep(ParametricStep):
    """One Tobit or censored logistic regression (Models 4.2.1 and 4.2.3)."""

    analytic = has_influence = True

    def __init__(self, family: Family, design: Design, index: Index, top: float | None) -> None:
        super().__init__(family, design)
        self.top, self.index, matrix = top, index, index.matrix
        self.unit = float(self.dose[self.n_at :].mean())
        censored = None if top is None else self.dose == top
        self._fit(CensoredModel(family, matrix, self.dose / self.unit, self.n_at, censored), None)

    def _fit(self, model: CensoredModel, warm: tuple[Floats, None] | None) -> None:
        self.model = model
        self.theta, self.information = model.fit_with_information(self.weights, warm)

    def rounded(self, step: float) -> Step:
        """The interval likelihood, started from the continuous fit."""
        other = copy.copy(self)
        other.step = step
        other._fit(replace(self.model, step=step / self.unit), (self.theta, None))
        return other

    def _theta(self, weights: Floats) -> Floats:
        if self._is_sample(weights):
            return self.theta
        return self.model.fit(weights, (self.theta, self.information))

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's index, and the one scale."""
        theta = self._theta(weights)
        sigma = self.unit / theta[-1]
        return self.model.matrix @ (sigma * theta[:-1]), np.broadcast_to(sigma, len(weights))

    def spread(self, design: Design) -> float:
        """The fitted deviation."""
        return float(self.family.deviation * self.unit / self.theta[-1])

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's law within the limits that its dose sets."""
        return self.unit * self.model.latent(self._theta(weights))

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        """Through the likelihood's scores (Theorem 3.2)."""
        matrix = self.model.matrix
        by_index, by_precision = self.unit * self.model.latent_factors(self.theta)
        moved = np.vstack([cross(matrix[: len(pull)], pull, by_index), by_precision @ pull])
        return self._through(moved)

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The coefficients and the scale."""
        back, shift = in_user_units(self.index, design, self.unit)

        def estimate(weights: Floats) -> Floats:
            theta = self._theta(weights)
            return np.append(shift + back @ theta[:-1] / theta[-1], self.unit / theta[-1])

        moved = block_diag(back.T, 0.0)
        moved[-1] = np.append(shift, 0) - estimate(self.weights)
        names = [*self.index.names, scale_name(self.index)]
        return Parameters(names, estimate, self._through(moved / self.theta[-1]))

    def _through(self, moved: Floats) -> Scores:
        """Each row's influence on quantities whose gradients in θ are the columns of `moved`."""
        matrix = self.model.matrix
        loading = solve_normal(self.information, moved)[0] / self.weights.sum()
        first, second = self.model.score_factors(self.theta)
        return lambda rows: (loading.T @ np.vstack([matrix[rows].T * first[rows], second[rows]])).T


class BoundedStep(ParametricStep):
    """The uniform and the exponential with two indices (Models 4.2.4 and 4.2.5)."""

    doubt, percentile = 2.6, False

    def __init__(self, family: Family, design: Design, matrix: Floats) -> None:
        super().__init__(family, design)
        self.matrix, self.unit = matrix, float(self.dose[self.n_at :].mean())
        self._laws = self._fit(design.weights)

    def _fit(self, weights: Floats) -> tuple[Floats, Floats]:
        found = fit_bounded(self.family, self.matrix, self.dose / self.unit, weights)
        low, scale = self.unit * found @ self.matrix.T
        return low, np.maximum(scale, 1e-12 * self.unit)

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's lower end and scale."""
        return self._laws if self._is_sample(weights) else self._fit(weights)


class KernelStep(ParametricStep):
    """A family matched to kernel estimates of P(X=0|Z) and E[X|X>0,Z] (Model 4.2.2)."""

    doubt = 0.0  # a kernel's noise and its smoothing both bias δ, so any large shift counts
    percentile = False

    def __init__(self, family: Family, design: Design, smoother: Smoother) -> None:
        super().__init__(family, design)
        self.units, self.kernel = smoother.anchors, smoother.kernel()
        neighbours = self._neighbours(design.weights)[1][smoother.anchors[design.bunched]]
        if not neighbours.min() > 1e-100:
            raise EstimationError(
                "Some bunched rows have no unbunched neighbour within the kernel. "
                "Widen smooth=, or use cells=."
            )
        if (lonely := np.mean(neighbours < 1)) > 0.05:
            self.warnings = (
                f"{lonely:.0%} of the bunched rows have less than one unbunched neighbour under "
                "the kernel, so their ψ is mostly noise. Widen smooth=, or smooth over fewer "
                "controls.",
            )

    def _neighbours(self, weights: Floats) -> Floats:
        """The smoothed weight of bunched rows, of other rows, and of their doses."""
        assert self.units is not None
        at = self.dose == 0
        sums = [np.bincount(self.units, weights * part) for part in (at, ~at, self.dose)]
        return np.array(sums) @ self.kernel

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """The law at each of the smoother's points."""
        bunched, others, doses = self._neighbours(weights)
        share = np.clip(bunched / (bunched + others), 1e-6, 1 - 1e-9)
        return self.family.from_moments(share, doses / others)
