"""A first step that was fitted on another sample (section 4), and read at this one's rows."""

import copy
import hashlib

import numpy as np
from scipy.sparse import csr_array

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.estimators.correction.first_steps.base import FittedStep, Pull
from bunchreg.inference.bootstrap import Sample
from bunchreg.inference.sandwich import Scores, outer_sum
from bunchreg.numerics.sparse import Matrix, mixed_rows


class BorrowedStep(FittedStep):
    """`step` is fitted on the rows of both samples, where only the second's have weight.

    `places` are those of the second sample's rows among them, and then those of the design's.
    """

    def __init__(self, design: Design, step: FittedStep, second: Sample, places: Ints) -> None:
        super().__init__(design)
        self.step, self.second, self.places = step, second, places
        self.theirs, self.ours = np.split(places, [len(second.weights)])
        self.label = f"{step.label}, second sample"
        self.description = f"{step.description}, fitted on the second sample"
        self.remark = "including the first step on the second sample"
        self.analytic, self.has_influence = step.analytic, step.has_influence
        self.percentile, self.noise_limit = step.percentile, step.noise_limit
        self.rounding_step, self.top, self.at_limit = step.rounding_step, step.top, step.at_limit

    def _second_weights(self, weights: Floats) -> Floats:
        """Each draw of the main sample seeds an independent draw of the second."""
        if self._is_sample(weights):
            return self.step.weights
        # Only which rows gained or lost goes into the seed, so that no rounding error can move it.
        digest = hashlib.blake2b(np.packbits(weights > self.weights * 1.001).tobytes()).digest()
        found = np.zeros(len(self.step.weights))
        found[self.theirs] = self.second.draw("exponential", np.random.default_rng(list(digest)))
        return found

    def latent(self, weights: Floats) -> Floats:
        """The other sample's E[X* | X, Z], in this sample's rows."""
        return self.step.latent(self._second_weights(weights))[self.ours]

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """Those of the step, in this sample's bunched rows."""
        return self.step.below(self._second_weights(weights), levels)[self.ours[: self.n_at]]

    def above(self, weights: Floats, levels: Floats, rows: Ints) -> Floats:
        """The same at the top."""
        return self.step.above(self._second_weights(weights), levels, self.ours[rows])

    def rounded(self, step: float) -> FittedStep | None:
        """The same step for rounded doses, where the other sample's can allow for them."""
        other = self.step if self.rounding_step else self.step.rounded(step)
        if other is None:
            return None
        found = copy.copy(self)
        found.step, found.rounding_step = other, other.rounding_step
        return found

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """None: no row of this sample moves the step."""
        return self._no_influence(pull)

    def outside_variance(self, pull: Pull) -> Floats | float:
        """The samples are independent, so that of the second one's influence simply adds."""
        entries = np.ones(len(pull)), (self.ours[: len(pull)], np.arange(len(pull)))
        move = csr_array(entries, (self.step.n_hidden, len(pull)))
        moved = Pull(mixed_rows(move, pull.regressors), move @ pull.factors, move @ pull.rest)
        scores, width = self.step.influence(self.step.weights, moved), len(pull.total(pull.factors))

        def theirs(rows: slice) -> Matrix:
            places = self.theirs[rows]
            return scores(slice(places[0], places[-1] + 1))[places - places[0]]

        return outer_sum(theirs, width, self.second)
