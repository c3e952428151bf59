"""The corrected regression beside any smooth function of the controls (section 2.2.3)."""

import copy
import inspect

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.design.encode import INTERCEPT, check_size
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.correction.first_steps.base import IndexTerms
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.outcomes.linear import LinearModel, Regression
from bunchreg.estimators.correction.spec import Learner
from bunchreg.numerics.linear import gram, least_squares, orthonormalise
from bunchreg.numerics.sparse import Matrix
from bunchreg.numerics.splines import spline_basis, spline_width
from bunchreg.numerics.weighted import group_rows

FOLDS = 5


def _plain_controls(design: Design) -> Floats:
    return design.matrix[:, design.exogenous[design.has_intercept :]]


class PartiallyLinearModel(LinearModel):
    """Robinson's method, cross-fitted.

    The moment is orthogonal to the fitted conditional means, so draws hold them fixed.
    """

    title = "Partially linear regression corrected for endogeneity by bunching"
    kind = "partially linear"
    assumption = "An unobserved confounder acts linearly; the controls may act in any smooth way"
    options = frozenset({"delta_by", "learner"})
    is_plain = False

    @classmethod
    def first_step_index(cls, design: Design, controls: Matrix) -> IndexTerms:
        """Splines, as h(Z) is unknown too."""
        plain = design.matrix[:, design.exogenous[design.has_intercept : controls.shape[1]]]
        check_size(width := spline_width(plain), design.n, width, "the splines")
        matrix = spline_basis(plain, design.weights)
        names = [INTERCEPT, *(f"spline {place}" for place in range(1, matrix.shape[1]))]
        return IndexTerms(matrix, "splines in the controls", names, np.eye(len(names)))

    def with_cell_effects(self) -> Floats | None:
        """A refit, since the dummies change what is partialled out."""
        return Model.with_cell_effects(self)

    def _regression(self, corrections: Floats) -> Regression:
        design, learner = self.setup.design, self.setup.spec.learner
        controls, count = _plain_controls(design), len(design.treated)
        if not controls.shape[1]:
            raise OptionError("model='partially_linear' needs controls. Add some, or use 'linear'.")
        targets = np.column_stack([design.y, design.matrix[:, design.treated], corrections])
        absorbed = 0
        if learner is None:
            predicted, absorbed = self._by_splines(controls, targets)
        else:
            predicted = self._by_learner(learner, controls, targets)
        residuals = (targets - predicted)[:, : 1 + count]
        basis = orthonormalise(residuals[:, 1:], design.weights)
        is_explained = residuals.std(axis=0) < 1e-7 * targets.std(axis=0)[: 1 + count]
        if len(basis.kept) < count or is_explained[1:].any():
            raise EstimationError(
                "The controls predict the treatment exactly, so its effect is not identified."
            )
        matrix, offset = basis.apply(residuals[:, 1:]), predicted[:, 1 + count :]
        return Regression(design.treated, matrix, residuals[:, 0], basis.back, offset, absorbed)

    def _folds(self, controls: Floats, by_cluster: bool = True) -> Ints:
        """Equal rows share a fold, so neither the order of rows nor their repetition matters."""
        design = self.setup.design
        units = design.clusters
        if units is None or not by_cluster:
            units = group_rows([design.dose, design.y, *controls.T], design.n)[0]
        return np.random.default_rng(0).permutation(units.max() + 1)[units] % FOLDS

    def _by_splines(self, controls: Floats, targets: Floats) -> tuple[Floats, int]:
        """The targets' conditional means, and how many coefficients were fitted on all rows."""
        weights, folds = self.setup.design.weights, self._folds(controls)
        check_size(width := spline_width(controls), len(weights), width, "the splines")
        features = spline_basis(controls, weights)
        how = f"{features.shape[1]} spline terms"
        if _hides_levels(features, weights, folds):
            why = "fitted on all rows, as a fold would hide some levels from the others"
            self.settings = (("Controls", f"{how}, {why}"),)
            return features @ least_squares(features, targets, weights)[0], features.shape[1]
        predicted = np.empty_like(targets)
        for fold in np.unique(folds):
            held = folds == fold
            predicted[held] = features[held] @ least_squares(features, targets, weights * ~held)[0]
        self.settings = (
            (
                "Controls",
                f"{how}, cross-fitted in {FOLDS} folds (each fold is predicted from the others)",
            ),
        )
        return predicted, 0

    def _by_learner(self, learner: Learner, controls: Floats, targets: Floats) -> Floats:
        design, folds, how = self.setup.design, self._folds(controls), f"{FOLDS} folds"
        linear = self.setup.index.matrix[:, : len(design.exogenous)]
        if design.clusters is not None and _hides_levels(linear, design.weights, folds):
            folds = self._folds(controls, by_cluster=False)
            how += " of rows, as folds of clusters would hide some levels"
        predicted = np.empty_like(targets)
        for fold in np.unique(folds):
            held = folds == fold
            weights = design.weights[~held] if "weights" in design.roles else None
            for place, target in enumerate(targets.T):
                predicted[held, place] = _predict(
                    learner, controls[~held], target[~held], weights, controls[held]
                )
        self.settings = (("Controls", f"{type(learner).__name__}, cross-fitted in {how}"),)
        return predicted


def _hides_levels(features: Floats, weights: Floats, folds: Ints) -> bool:
    """Whether some combination of orthonormal `features` lives almost wholly in one fold."""
    share = weights / weights.sum()
    return any(
        np.linalg.eigvalsh(gram(features, share * (folds != fold)))[0] < 1e-3
        for fold in np.unique(folds)
    )


def _predict(
    learner: Learner, train: Floats, target: Floats, weights: Floats | None, held: Floats
) -> Floats:
    learner = copy.deepcopy(learner)
    if weights is None:
        learner.fit(train, target)
    elif "sample_weight" in inspect.signature(learner.fit).parameters:
        getattr(learner, "fit")(train, target, sample_weight=weights)  # noqa: B009
    else:
        raise OptionError(
            "With weights=, the learner's fit() must take sample_weight. Use one that does."
        )
    predicted = np.asarray(learner.predict(held), dtype=float).ravel()
    if len(predicted) != len(held) or not np.isfinite(predicted).all():
        raise OptionError("The learner's predict() must return one finite number for each row.")
    return predicted
