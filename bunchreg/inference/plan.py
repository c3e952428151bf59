"""The user's options for inference, and the estimates that follow from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Shared
from bunchreg.core.literals import Scheme, Vcov
from bunchreg.core.phrases import listing
from bunchreg.data.stand_ins import needs_rows
from bunchreg.errors import OptionError
from bunchreg.inference.bootstrap import JACKKNIFE, Draws, Sample, Statistic, run_bootstrap
from bunchreg.inference.estimates import Estimates, draw_covariance, normal_draws
from bunchreg.inference.parallel import MOST_TASKS, check_draws, checked_jobs, task_random
from bunchreg.inference.sandwich import repaired

FEW_CLUSTERS = 20  # with fewer, the sandwich is noticeably too small
_REPAIR = (
    ". The covariance was not positive semi-definite: its negative eigenvalues are set to zero, "
    "keeping each positive variance"
)
_OTHER_WORDS = ("robust", "hetero", "hc", "cluster", "crv")


@dataclass(frozen=True)
class Plan:
    """How errors are to be made. `settled` fills in what the user left open."""

    vcov: Vcov | None
    reps: int | None
    seed: int
    scheme: Scheme | None
    n_jobs: int | None
    progress: bool | None
    is_for_check: bool = False  # and so drawn whatever the fit's own errors are

    @classmethod
    def checked(cls, shared: Shared) -> "Plan":
        """The plan that the user's keywords ask for."""
        vcov, reps, seed = shared.get("vcov"), shared.get("reps"), shared.get("seed")
        bootstrap, n_jobs = shared.get("bootstrap"), shared.get("n_jobs")
        progress = shared.get("progress")
        if str(vcov).lower().lstrip("{'").startswith(_OTHER_WORDS):
            raise OptionError(
                f"vcov={vcov!r} is not available. Analytic errors are robust already, and "
                "cluster='column' clusters them. vcov is 'analytic', 'bootstrap', "
                "'jackknife' or 'none'."
            )
        if bootstrap is not None:
            if isinstance(bootstrap, bool):
                raise OptionError("To bootstrap, pass vcov='bootstrap'; bootstrap= is its kind.")
            options.word("bootstrap", bootstrap, Scheme)
        return cls(
            None if vcov is None else options.word("vcov", vcov, Vcov),
            None if reps is None else options.whole("reps", reps, 2, MOST_TASKS),
            0 if seed is None else options.whole("seed", seed, 0),
            bootstrap,
            checked_jobs(n_jobs),
            None if progress is None else options.flag("progress", progress),
        )

    def settled(
        self,
        what: str,
        *,
        analytic: bool,
        reps: int = 1000,
        scheme: Scheme = "pairs",
        score: bool = False,
    ) -> "Plan":
        """The plan with an estimator's defaults. With `score`, it makes its own score draws."""
        if self.scheme == "score" and not (analytic or score):
            raise OptionError(
                f"{what} has no influence function for bootstrap='score' to use. Choose 'pairs' "
                "or 'exponential', which refit."
            )
        if self.vcov == "analytic" and not analytic:
            raise OptionError(f"{what} has no analytic standard errors. Use vcov='bootstrap'.")
        vcov = self.vcov or ("analytic" if analytic and self.scheme is None else "bootstrap")
        if vcov == "jackknife" and self.scheme is not None:
            raise OptionError("bootstrap= does not apply to vcov='jackknife'. Leave one out.")
        if vcov in ("analytic", "jackknife"):
            return replace(self, vcov=vcov)
        return replace(self, vcov=vcov, reps=self.reps or reps, scheme=self.scheme or scheme)

    @property
    def resamples(self) -> bool:
        """Whether the errors come from fits on other weights."""
        return self.vcov in ("bootstrap", "jackknife")

    def bootstrapping(self, reps: int | None = None) -> "Plan":
        """The same seed and workers, for a quantity that only the bootstrap can serve."""
        reps = self.reps if reps is None else options.whole("reps", reps, 2, MOST_TASKS)
        scheme: Scheme = "exponential" if self.scheme == "exponential" else "pairs"
        return replace(self, vcov="bootstrap", reps=reps or 500, scheme=scheme, is_for_check=True)

    def for_check(self, reps: int | None, analytic: bool, sample: Sample) -> "Plan":
        """A formula for a check's errors if there is one, unless the user asks for draws.

        Two-way variances of so many small parts are often near zero or below it, so there is none.
        """
        if analytic and reps is None and sample.second_clusters is None:
            return replace(self, vcov="analytic", reps=None, scheme=None)
        return self.bootstrapping(reps)

    def draw(
        self,
        statistic: Statistic,
        sample: Sample,
        required: Ints | slice = slice(None),
        carried: Floats | None = None,
    ) -> Draws:
        """The statistic on each draw's weights, or without each cluster."""
        if sample.second_clusters is not None and self.is_for_check:
            raise OptionError("This cannot allow for two-way clustering. Fit with one cluster=.")
        if sample.second_clusters is not None:
            raise OptionError(
                "Two-way clustering needs analytic errors: no bootstrap or jackknife here can "
                "resample in two ways at once. Cluster one way, or use a method that has them."
            )
        scheme, reps = str(self.scheme), self.reps
        if self.vcov == "jackknife":
            scheme, reps = JACKKNIFE, sample.n_clusters
        if reps is None:
            raise OptionError(
                "vcov='jackknife' leaves out each cluster in turn. Pass cluster= too."
            )
        if sample.stand_ins is not None and sample.clusters is None:
            if self.is_for_check:
                raise needs_rows("This check's bootstrap", "Fit with cluster=, to draw clusters")
            raise needs_rows(
                "A bootstrap without clusters",
                "Pass cluster= to draw whole clusters, vcov='analytic' if the method has a "
                "formula for its errors, or vcov='none' for the estimates alone",
            )
        return run_bootstrap(
            statistic,
            sample,
            scheme=scheme,
            reps=reps,
            seed=self.seed,
            n_jobs=self.n_jobs,
            progress=self.progress,
            required=required,
            carried=carried,
        )

    def infer(
        self,
        names: Sequence[str],
        values: Floats,
        sample: Sample,
        statistic: Statistic,
        *,
        analytic: Callable[[], Floats] | None = None,
        remark: str = "",
        required: Ints | slice = slice(None),
        percentile: bool = True,
        drawn: str = "of the whole estimator",
    ) -> Estimates:
        """Estimates with the uncertainty that the plan asks for."""
        estimates = Estimates(tuple(names), values, percentile=percentile)
        if self.vcov == "none":
            return estimates
        if self.vcov == "bootstrap" and self.scheme == "score":
            exact = replace(self, vcov="analytic", reps=None)
            found = exact.infer(names, values, sample, statistic, analytic=analytic, remark=remark)
            return self._by_scores(found, sample)
        if self.resamples:
            return self.from_draws(estimates, self.draw(statistic, sample, required), sample, drawn)
        assert analytic is not None
        groups, cov, estimates = sample.n_clusters, analytic(), _clustered(estimates, sample)
        kind = "robust to heteroskedasticity" if groups is None else f"{groups:,} clusters"
        after = ". reps= is unused without vcov='bootstrap'" if self.reps is not None else ""
        if sample.second_clusters is not None:
            kind = f"two-way, {groups:,} by {sample.second_clusters.max() + 1:,} clusters"
            shown = np.flatnonzero([name not in sample.hidden for name in names]).tolist()
            if (mended := repaired(cov[np.ix_(shown, shown)])) is not None:
                after += _REPAIR
                if negative := [names[place] for place in shown if cov[place, place] <= 0]:
                    text = Finding(
                        "negative-variance",
                        f"Two-way clustering gives {listing(negative)} a negative variance, which "
                        "had to be repaired, so its standard error is unreliable. Cluster one "
                        "way.",
                    )
                    estimates = replace(estimates, warnings=(*estimates.warnings, text))
                cov[np.ix_(shown, shown)] = mended
        elif groups is not None and FEW_CLUSTERS <= groups < 2 * FEW_CLUSTERS:
            after += ". With so few clusters, compare vcov='jackknife'"
        return replace(
            estimates,
            cov=cov,
            method="robust" if groups is None else "clustered",
            description=f"analytic (from a formula), {kind}{remark and ', ' + remark}{after}",
        )

    def _by_scores(self, analytic: Estimates, sample: Sample) -> Estimates:
        """Influences times normal multipliers sum to a normal with the sandwich's variance.

        So those sums are drawn directly, at no cost in the number of rows.
        """
        assert analytic.cov is not None and self.reps is not None
        check_draws(self.reps, len(analytic.names))
        noise = normal_draws(analytic.cov, self.reps, task_random(self.seed, 0))
        groups = "" if sample.n_clusters is None else f" of {sample.n_clusters:,} clusters"
        return replace(
            analytic,
            cov=draw_covariance(noise),
            draws=analytic.values + noise,
            percentile=False,
            method="score draws",
            description=(
                f"score bootstrap{groups}: {self.reps:,} normal draws, seed {self.seed}. Nothing "
                f"is resampled, and the draws have the usual covariance ({analytic.description})"
            ),
        )

    def from_draws(
        self,
        estimates: Estimates,
        draws: Draws,
        sample: Sample,
        drawn: str = "of the whole estimator",
    ) -> Estimates:
        """`estimates` with the uncertainty of these draws; `drawn` says what each repeated."""
        if self.vcov == "jackknife":
            return _jackknifed(estimates, draws, drawn)
        estimates = _clustered(estimates, sample)
        groups, reps = sample.n_clusters, len(draws.values)
        how = "resampling" if self.scheme == "pairs" else "reweighting"
        kind = f"{self.scheme} bootstrap" if groups is None else f"bootstrap of {groups:,} clusters"
        lost = f" ({draws.failed} failed)" if draws.failed else ""
        if groups is not None and self.scheme != "pairs":
            kind = f"{self.scheme} {kind}"
        warnings = list(estimates.warnings)
        if draws.failed:
            reason = draws.failures.most_common(1)[0][0]
            message = f"{draws.failed} of {reps} bootstrap draws failed. {reason}"
            warnings.append(Finding("failed-draws", message))
        gaps = np.count_nonzero(~np.isfinite(draws.values), axis=0) - draws.failed
        if gaps.any():
            terms = [
                f"{name} ({gap})" for name, gap in zip(estimates.names, gaps, strict=True) if gap
            ]
            message = (
                f"Some bootstrap draws lacked the rows to estimate a term, and failed for that "
                f"term alone: {listing(terms)} of {reps}. Merging rare levels avoids this."
            )
            warnings.append(Finding("failed-draws-for-term", message))
        intervals = "percentile" if estimates.percentile else "normal"
        return replace(
            estimates,
            cov=draw_covariance(draws.values),
            draws=draws.values,
            method="bootstrap" if groups is None else "cluster bootstrap",
            description=(
                f"{kind} {drawn}, by {how} the {'rows' if groups is None else 'clusters'}: "
                f"{reps:,} draws{lost}, seed {self.seed}; {intervals} intervals"
            ),
            warnings=tuple(warnings),
            failed=draws.failed,
        )


def _jackknifed(estimates: Estimates, draws: Draws, drawn: str) -> Estimates:
    """(G − 1)/G times the sum of squares about the estimate, with t on G − 1 degrees of freedom."""
    moves, groups = draws.values - estimates.values, len(draws.values)
    lacking = [
        name for name, gap in zip(estimates.names, np.isnan(moves).any(axis=0), strict=True) if gap
    ]
    text = (
        f"Without one of the clusters, {listing(lacking)} cannot be estimated. The jackknife "
        "counts no change there, so its standard error is too small. Do not test that term."
    )
    moves = np.nan_to_num(moves)
    return replace(
        estimates,
        cov=moves.T @ moves * (groups - 1) / groups,
        df=groups - 1,
        method="jackknife",
        description=f"jackknife {drawn}, leaving out each of {groups:,} clusters",
        warnings=(Finding("term-in-one-cluster", text),) if lacking else (),
    )


def _clustered(estimates: Estimates, sample: Sample) -> Estimates:
    groups = sample.n_clusters
    if groups is None:
        return estimates
    few = f"There are only {groups} clusters, so the standard errors may be too small."
    few += " Use vcov='jackknife'." if sample.second_clusters is None else ""
    warnings = (Finding("few-clusters", few),) if groups < FEW_CLUSTERS else ()
    return replace(estimates, df=groups - 1, warnings=warnings)
