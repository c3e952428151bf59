"""What every first step provides.

A `FirstStep` is a choice of `expectation=`. It builds a `FittedStep`, which estimates E[X* | X, Z]
from row weights. Doses are distances from the point, so ψ is negative on either side.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.literals import MirrorTies
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.shared.grouping import Cells, Smoothing
from bunchreg.estimators.shared.rounding import marginal_spread
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.families import Family
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import cross, orthonormalise
from bunchreg.numerics.sparse import Matrix, product, side_by_side
from bunchreg.numerics.weighted import mean_by


@dataclass(frozen=True)
class IndexTerms:
    """The orthonormal columns of a first step's index, and what the summary calls them."""

    matrix: Matrix
    description: str
    names: list[str]
    back: Floats  # maps coefficients on `matrix` to those of the terms in `names`

    @classmethod
    def of(cls, matrix: Matrix, names: list[str], weights: Floats, text: str = "") -> "IndexTerms":
        """The index of some named columns, the first of them a constant."""
        basis = orthonormalise(matrix, weights)
        kept = [names[place] for place in basis.kept]
        return cls(basis.transform(matrix), text or listing(names, 8), kept, basis.back)


@dataclass(frozen=True)
class Parameters:
    """What `first_step` reports, in the treatment's units. Without `scores` it is bootstrapped."""

    names: list[str]
    estimate: Callable[[Floats], Floats]
    scores: Scores | None = None


@dataclass(frozen=True)
class Search:
    """Hints that shorten the search for a likelihood's maximum. A step may ignore them."""

    start: Laws | None = None  # each row's law under a like step with the same index
    skew: float | None = None  # a guess at k
    is_rough: bool = False  # whether the fit is itself only the start of another


@dataclass(frozen=True)
class Treatment:
    """What a first step is built from."""

    design: Design
    cells: Cells | None  # those to work within, if any
    index: Callable[[], IndexTerms]
    smooth: Smoothing
    ties: MirrorTies
    top: float | None  # the dose at a second point that ends the range, where X* is censored too
    scale: IndexTerms | None = None  # the terms of log σ
    search: Search = Search()


@dataclass(frozen=True)
class Pull:
    """How each hidden latent dose moves the outcome's normal equations: a row for each dose.

    That is the `regressors` times a factor in each row, and then the `rest`. The parts stay apart,
    since their product would be among the largest arrays of a fit.
    """

    regressors: Matrix
    factors: Floats
    rest: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Pull":
        """From the matrix itself."""
        return cls(matrix, np.ones(len(matrix)), matrix[:, :0])

    def __len__(self) -> int:
        return len(self.factors)

    def less(self, other: "Pull") -> "Pull":
        """The difference from a matrix with the same `regressors`."""
        return Pull(self.regressors, self.factors - other.factors, self.rest - other.rest)

    def whole(self, weights: Floats | float = 1.0) -> Matrix:
        """The matrix itself, with each row times its weight."""
        regressors = self.regressors * (weights * self.factors)[:, None]
        return side_by_side([regressors, (self.rest.T * weights).T])

    def total(self, weights: Floats) -> Floats:
        """The weighted sum of its rows."""
        return np.append((weights * self.factors) @ self.regressors, weights @ self.rest)

    def cross(self, left: Matrix, weights: Floats) -> Floats:
        """left' diag(weights) times the matrix."""
        of_regressors = cross(left, self.regressors, weights * self.factors)
        return np.hstack([of_regressors, cross(left, self.rest, weights)])


class FittedStep(ABC):
    """A first step on one sample."""

    label: str  # a few words, for the foot of a table
    description: str
    warnings: tuple[Finding, ...] = ()  # where it could not do what was asked; no checks
    analytic = False  # whether analytic errors are the default
    has_influence = False
    has_law_influence = False
    remark = "including the first step's error"
    # The t statistic past which the way that ψ varies with the controls is in doubt.
    noise_limit = np.inf
    # Noise in a flexible ψ biases each draw once more than the estimate, which spoils percentiles.
    percentile = True
    allows_for_leverage = False  # whether analytic errors inflate each row's score, as HC3 does
    rounding_step = 0.0  # the rounding that it allows for
    rounding_moves_shape = False  # whether rounding does more to it than shift the bunched rows
    top: float | None = None
    stands_for = ""  # another first step, if it has had to become that one in every row
    at_limit = False  # whether its likelihood had no maximum, so that it stopped at a limit

    def __init__(self, design: Design) -> None:
        self.dose, self.n_at, self.weights = design.dose, design.n_at, design.weights

    def _is_sample(self, weights: Floats) -> bool:
        """Whether these are the sample's own weights, perhaps from another outcome's design."""
        return weights is self.weights or np.array_equal(weights, self.weights)

    @property
    def n_hidden(self) -> int:
        """How many leading rows hold all those whose latent dose is estimated."""
        return self.n_at if self.top is None and not self.rounding_step else len(self.dose)

    @abstractmethod
    def latent(self, weights: Floats) -> Floats:
        """E[X* | X, Z] in every row; NaN where these weights do not identify it."""

    def _with_psi(self, psi: Floats) -> Floats:
        """The latent dose when only the bunched rows hide theirs."""
        return np.concatenate([psi, self.dose[self.n_at :]])

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """Quantiles of X* among the bunched: a row for each such row, a column for each level."""
        raise EstimationError(
            "This needs the whole distribution below the bunching point, and this first step "
            "gives only its mean. Name a family in expectation=."
        )

    def above(self, weights: Floats, levels: Floats, rows: Ints) -> Floats:
        """Upper quantiles of X* in these rows at the `top`."""
        raise NotImplementedError

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Each row's effect, per unit of weight, on the sum of pull[j] * latent[j]."""
        raise NotImplementedError

    def law_influence(self, pull_of: Callable[["FittedStep"], Pull]) -> Scores:
        """Each row's effect on the sum of a matrix whose rows each depend on that row's own law.

        `pull_of` gives the matrix for this step, or for a copy that has been moved a little.
        """
        raise NotImplementedError

    def _no_influence(self, pull: Pull) -> Scores:
        nothing = pull.total(np.zeros(len(pull)))[None]
        return lambda rows: product(self.dose[rows, None], nothing)

    def outside_variance(self, pull: Pull) -> Floats | float:
        """The variance of that sum which comes from rows outside this sample."""
        return 0.0

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The step's own estimates: unless it has others, the mean ψ in each cell."""
        at = design.bunched
        codes = np.zeros(self.n_at, dtype=int) if cells is None else cells.codes[at]
        present = np.unique(codes)

        def estimate(weights: Floats) -> Floats:
            means = mean_by(codes, self.latent(weights)[at], weights[at])
            return design.point.value(means[present])

        names = ["mean ψ"] if cells is None else [f"ψ[{cells.labels[c]}]" for c in present]
        return Parameters(names, estimate)

    def spread(self, design: Design) -> float:
        """The standard deviation of X* given the controls."""
        return marginal_spread(design)

    def rounded(self, step: float) -> "FittedStep | None":
        """The same step for doses that were rounded, or None if it cannot allow for that."""
        return None


class FirstStep(ABC):
    """A way to estimate ψ = E[X* | X* ≤ 0, Z]."""

    options: frozenset[str] = frozenset({"cells"})  # those of `correct` that it makes use of
    needs_cells = False
    uses_rows = True  # false if ψ comes from elsewhere, so that no group lacks one
    has_units = True  # whether its latent dose is in the treatment's units, so that there is a ψ
    is_symmetric = True  # whether a test of symmetry bears on it
    family: Family | None = None  # the distribution to test, if it assumes one

    @property
    def handles_top(self) -> bool:
        """Whether it can be censored at a second corner."""
        return False

    @property
    def absorbs(self) -> bool:
        """Whether its index can absorb fixed effects, or it has no need to."""
        return not self.uses_rows

    @property
    def takes_random_effects(self) -> bool:
        """Whether it has a form for short panels."""
        return False

    def beyond_tobit(self, width: int) -> int:
        """How many more parameters it has than a Tobit with `width` terms or cells."""
        return 0

    @abstractmethod
    def build(self, treatment: Treatment) -> FittedStep:
        """The step on this sample."""
