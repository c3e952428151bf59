"""The bootstrap, for every estimator: a draw is a vector that multiplies the row weights."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.data.stand_ins import StandIns
from bunchreg.errors import EstimationError
from bunchreg.inference.parallel import run_tasks, task_random
from bunchreg.numerics.sparse import Matrix, mixed_rows
from bunchreg.numerics.weighted import group_rows

MOST_FAILED = 0.10
JACKKNIFE = "jackknife"  # the scheme whose draw number is the cluster to leave out

Statistic = Callable[..., Floats]  # from row weights, and anything carried, to estimates


@dataclass(frozen=True)
class Sample:
    """The weights of the rows and the units in which they were sampled.

    `copies` says how many equal rows each one stands for; their total is drawn directly.
    """

    weights: Floats
    clusters: Ints | None = None
    copies: Floats | None = None
    second_clusters: Ints | None = None  # for two-way clustering
    absorbed: int = 0  # the coefficients that fixed effects cost
    hidden: frozenset[str] = frozenset()  # the terms that no result shows, such as those effects
    stand_ins: StandIns | None = None

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def size(self) -> int:
        """The number of rows that the sample stands for."""
        return self.count(slice(None))

    def count(self, rows: Mask | slice) -> int:
        """The number of rows that some of them stand for."""
        counts = self.copies if self.stand_ins is None else self.stand_ins.counts
        return len(self.weights[rows]) if counts is None else round(counts[rows].sum())

    @property
    def squares(self) -> Floats:
        """The sum of the squared weights of the rows that each stands for."""
        return self.weights**2 / (1 if self.copies is None else self.copies)

    def weighted(self, scores: Matrix, rows: slice = slice(None)) -> Any:
        """Some rows' scores, scaled so that their squares sum to the variance of the total."""
        weights = self.weights[rows]
        weights = weights if self.copies is None else weights / np.sqrt(self.copies[rows])
        if self.stand_ins is not None and self.stand_ins.lean[rows].any():
            scores = mixed_rows(self.stand_ins.leaning(rows), scores)
        return scores * weights[:, None]

    def collapse(self, columns: Sequence[np.ndarray]) -> tuple[Ints, Ints, "Sample"]:
        """Each row's group of equal rows, one row of each group, and the groups as a sample."""
        keys = [*columns, self.weights, *([] if self.clusters is None else [self.clusters])]
        groups, members = group_rows(keys, len(self.weights))
        weights = np.bincount(groups, self.weights)
        if self.clusters is not None:
            second = None if self.second_clusters is None else self.second_clusters[members]
            return groups, members, Sample(weights, self.clusters[members], None, second)
        return groups, members, Sample(weights, None, np.bincount(groups, self.copies).astype(int))

    def _multinomial(self, random: np.random.Generator) -> Floats:
        assert self.copies is not None
        # Rows that stand alone share one category, and are then drawn far faster as integers.
        alone, total = self.copies == 1, self.copies.sum()
        singles = np.count_nonzero(alone)
        drawn = random.multinomial(total, np.append(singles, self.copies[~alone]) / total)
        counts = np.empty(len(alone))
        counts[~alone] = drawn[1:]
        counts[alone] = np.bincount(random.integers(singles or 1, size=drawn[0]), minlength=singles)
        return counts

    def shaken(self, codes: Ints, random: np.random.Generator) -> Floats:
        """Exponential weights, for a statistic that uses only the total weight of each code.

        Those totals are drawn directly, so the draw depends on neither the rows' order nor their
        grouping.
        """
        if self.clusters is not None:
            return self.draw("exponential", random)
        sizes = np.round(
            np.bincount(codes, self.weights) ** 2 / np.bincount(codes, self.squares), 6
        )
        sizes = np.nan_to_num(sizes, nan=1)  # rows with no weight
        return self.weights * (random.standard_gamma(sizes) / sizes)[codes]

    def draw(self, scheme: str, random: np.random.Generator) -> Floats:
        """The row weights of one draw."""
        counts: Floats
        scheme = "exponential" if scheme == "score" else scheme
        if self.clusters is None and self.copies is not None and self.copies.max() > 1:
            if scheme == "exponential":
                counts = random.standard_gamma(self.copies)
            else:
                counts = self._multinomial(random)
            return self.weights / self.copies * counts
        units = self.n_clusters or len(self.weights)
        if scheme == "exponential":
            counts = random.standard_exponential(units)
        else:
            counts = np.bincount(random.integers(units, size=units), minlength=units)
        return self.weights * (counts if self.clusters is None else counts[self.clusters])


@dataclass(frozen=True)
class Draws:
    values: Floats  # one row for each draw; all NaN where it failed
    failures: Counter[str]

    @property
    def failed(self) -> int:
        return self.failures.total()


def _one_draw(
    statistic: Statistic,
    sample: Sample,
    scheme: str,
    seed: int,
    required: Ints | slice,
    carried: Floats | None,
    number: int,
) -> Floats | str:
    earlier = () if carried is None else (carried[number],)
    if earlier and np.isnan(earlier[0]).all():
        return "An earlier stage of this draw had failed."
    try:
        if scheme == JACKKNIFE:
            values = statistic(sample.weights * (sample.clusters != number), *earlier)
        else:
            values = statistic(sample.draw(scheme, task_random(seed, number)), *earlier)
    except EstimationError as error:
        return str(error)
    except np.linalg.LinAlgError:
        return "A matrix was singular."
    if not np.isfinite(values[required]).all():
        return "The rows that identify the estimate were not drawn."
    return values


def run_bootstrap(
    statistic: Statistic,
    sample: Sample,
    *,
    scheme: str,
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
    required: Ints | slice = slice(None),
    carried: Floats | None = None,
) -> Draws:
    """Draws of `statistic`. One fails if it raises or lacks an entry that is `required`.

    `carried` holds an earlier run's draws for the same seed; each is passed on with its weights.
    """
    results = run_tasks(
        partial(_one_draw, statistic, sample, scheme, seed, required, carried),
        reps,
        n_jobs=n_jobs,
        progress=progress,
        label="Jackknife" if scheme == JACKKNIFE else "Bootstrap",
        threads=len(sample.weights) >= 20_000,
    )
    failures = Counter(result for result in results if isinstance(result, str))
    if failures.total() > MOST_FAILED * reps:
        kind = JACKKNIFE if scheme == JACKKNIFE else "bootstrap"
        remedy = (
            " Or pass bootstrap='exponential', which keeps every row." if scheme == "pairs" else ""
        )
        raise EstimationError(
            f"{failures.total()} of {reps} {kind} draws failed, more than {MOST_FAILED:.0%}. "
            f"Most often: {failures.most_common(1)[0][0]} Merge rare levels or thin cells.{remedy}"
        )
    width = next(len(result) for result in results if not isinstance(result, str))
    blank = np.full(width, np.nan)
    return Draws(np.array([blank if isinstance(r, str) else r for r in results]), failures)
