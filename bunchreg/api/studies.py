"""Running estimators on many simulated samples."""

import numbers
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.emit import warnings_suppressed
from bunchreg.core.keywords import Data, Scope
from bunchreg.core.phrases import listing, nearest
from bunchreg.core.signatures import with_brief_signature
from bunchreg.datasets.simulated import simulate
from bunchreg.errors import DataError, EstimationError, OptionError
from bunchreg.formula.scope import lending, names_to_lend
from bunchreg.inference.parallel import MOST_TASKS, checked_jobs, run_tasks, task_random
from bunchreg.report.result import Curve, Result
from bunchreg.report.table import Table

_COLUMNS = ["estimate", "truth", "conf_low", "conf_high", "p_value"]

Estimator: TypeAlias = Callable[[pd.DataFrame], Result | float]


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo(Table):
    """A table of bias, spread, coverage and rejection rates; `to_frame()` gives its numbers."""

    _runs: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def runs(self) -> pd.DataFrame:
        """Each estimator's estimate, interval and p-value in each sample."""
        return self._runs.copy()


def _true_value(data: Data, truth: float | str, name: str | None, is_derived: bool) -> float:
    """The truth for the estimate of that `name`; NaN if the simulator does not know it."""
    if isinstance(truth, numbers.Real):
        return float(truth)
    attributes = getattr(data, "attrs", {})
    known, by_term = attributes.get("truth", {}), attributes.get("coefficients")
    if truth == "effect" and by_term is not None and name is not None:
        # A marginal effect is the treatment's coefficient only if the treatment has one term.
        return by_term.get(name, np.nan) if attributes["is_linear"] or not is_derived else np.nan
    if truth not in known:
        raise OptionError(
            f"The data's attrs['truth'] has no {truth!r}.{nearest(truth, known)} Pass truth= "
            "as a number."
        )
    return float(known[truth])


def _read(result: Result | float, term: str | None, level: float) -> tuple[str | None, list[float]]:
    """The estimate's name, and its value, interval and p-value, from a result or a bare number."""
    if isinstance(result, float | int | numbers.Real):
        return None, [float(result), np.nan, np.nan, np.nan]
    if not hasattr(result, "tidy"):
        raise OptionError(
            f"An estimator must return a bunchreg result or a number, not {type(result).__name__}."
        )
    names, limits = list(result.params.index), result.conf_int(level)
    if term is not None and term not in [*names, *limits.index]:
        raise OptionError(f"term={term!r} is not among {listing(names)}.{nearest(term, names)}")
    place = names.index(term) if term in names else 0
    interval = limits.loc[term] if term in limits.index else limits.iloc[0]
    return interval.name, [result.params.iloc[place], *interval, result.pvalues.iloc[place]]


def _one_sample(
    estimators: Mapping[str, Estimator],
    simulator: Callable[..., Data],
    names: Scope,
    term: str | None,
    truth: float | str,
    level: float,
    seed: int,
    number: int,
) -> list[list[float | str | None] | str]:
    data = simulator(seed=int(task_random(seed, number).integers(2**32)))
    found: list[list[float | str | None] | str] = []
    for estimator in estimators.values():
        try:
            with warnings_suppressed(), lending(names):
                result = estimator(data)
            name, (estimate, *rest) = _read(result, term, level)
            true = _true_value(data, truth, name, isinstance(result, Curve))
            found.append([estimate, true, *rest, name])
        except (DataError, EstimationError) as error:
            found.append(str(error))
    return found


def _comparison(term: str, truths: pd.Series) -> str:
    """What a row of the table is about."""
    if truths.isna().all():
        return f"{term}, whose true value is not known. For its bias and coverage, pass truth=."
    verb = "is" if truths.nunique() == 1 else "averages"
    return f"{term}, whose true value {verb} {truths.mean():.4g}."


@with_brief_signature
def monte_carlo(
    estimators: Estimator | Mapping[str, Estimator],
    simulator: literals.Simulation | Callable[..., Data],
    *,
    reps: int = 500,
    term: str | None = None,
    truth: float | str = "effect",
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> MonteCarlo:
    """Run estimators on the same simulated samples, in parallel, and compare them with the truth.

    Parameters
    ----------
    estimators : callable, or dict of them by name
        Each takes a data frame and returns a result or a number. Its warnings are silenced.
    simulator : str or callable
        A name for `datasets.simulate`, or a function of `seed` that returns data.
    reps : int
        The number of samples.
    term : str, optional
        The estimate to follow; by default each result's first.
    truth : float or str
        Its true value, or the key of that in the data's `attrs["truth"]`. With a fit's
        `simulate`, the default is the true coefficient of the term that is followed.
    level : float
        Of the intervals whose coverage is counted.
    seed, n_jobs, progress
        As for the bootstrap. A seed gives the same table on any number of workers.
    **settings
        Passed to the simulator, such as `n=500`.

    Returns
    -------
    MonteCarlo
        A `Table` with a row for each estimator. `reject_5` and `reject_10` test for zero.

    Examples
    --------
    >>> import bunchreg as br
    >>> formula = "skill ~ tv | bunch(tv) + controls"
    >>> study = br.monte_carlo(lambda data: br.fit(formula, data, "ols"), "television", reps=20)
    >>> print(study.to_frame()["bias"].round().tolist())
    [3.0]
    """
    named = estimators if isinstance(estimators, Mapping) else {"estimator": estimators}
    if not named or not all(map(callable, named.values())):
        raise OptionError(
            "estimators must be functions of the data, such as lambda data: br.fit(formula, data)."
        )
    draw = (
        partial(simulator, **settings)
        if callable(simulator)
        else partial(simulate, simulator, **settings)
    )
    task = partial(
        _one_sample,
        named,
        draw,
        names_to_lend(named.values()),
        term,
        truth,
        options.real("level", level, 0, 1),
        options.whole("seed", seed, 0),
    )
    samples = run_tasks(
        task,
        options.whole("reps", reps, 2, MOST_TASKS),
        n_jobs=checked_jobs(n_jobs),
        progress=progress,
        label="Monte Carlo",
    )

    rows = {}
    runs = {}
    compared: dict[str, list[str]] = {}
    notes = [f"{reps:,} simulated samples, seed {seed}; coverage of {level:.0%} intervals."]
    for name, found in zip(named, zip(*samples, strict=True), strict=True):
        failures = Counter(run for run in found if isinstance(run, str))
        if failures.total() == reps:
            raise EstimationError(f"{name} failed in every sample: {failures.most_common(1)[0][0]}")
        if failures:
            notes.append(
                f"{name} failed in {failures.total()}, left out here: "
                f"{failures.most_common(1)[0][0]}"
            )
        run = pd.DataFrame.from_dict(
            {n: run for n, run in enumerate(found) if not isinstance(run, str)},
            "index",
            columns=[*_COLUMNS, "term"],
        )
        followed = run.pop("term").iloc[0] or "the estimate"
        compared.setdefault(_comparison(followed, run["truth"]), []).append(str(name))
        runs[name] = run
        errors, tested = run["estimate"] - run["truth"], run.dropna(subset=_COLUMNS[2:])
        covered = tested.dropna()
        rows[name] = {
            "mean": run["estimate"].mean(),
            "bias": errors.mean(),
            "sd": run["estimate"].std(),
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": covered["truth"].between(covered["conf_low"], covered["conf_high"]).mean(),
            "reject_5": (tested["p_value"] < 0.05).mean(),
            "reject_10": (tested["p_value"] < 0.10).mean(),
            "failed": failures.total(),
        }
    for text, owners in compared.items():
        notes.append(f"{'Each row' if len(compared) == 1 else listing(owners)} follows {text}")
    if any(run["p_value"].notna().any() for run in runs.values()):
        notes.append("Reject 5 and reject 10 are how often zero is rejected at 5% and at 10%.")
    frame = pd.DataFrame.from_dict(rows, "index").dropna(axis=1, how="all")
    table = Table.from_frame(frame)
    return MonteCarlo(
        table.header,
        table.sections,
        "Monte Carlo",
        notes,
        frame,
        pd.concat(runs, names=["estimator", "sample"]),
    )
