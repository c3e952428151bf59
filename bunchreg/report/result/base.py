"""The result that every estimator returns."""

import numbers
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.audit import NO_CHECKS, NOT_CHECKED, SKIPPED, Audit
from bunchreg.core.files import FilePath
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Level, Numbers
from bunchreg.data.frames import AS_READ, by_position
from bunchreg.errors import NotSavedError, OptionError
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.wald import Restrictions, wald_test
from bunchreg.report import plots
from bunchreg.report.column import TableColumn
from bunchreg.report.etable import etable
from bunchreg.report.headline import Headline
from bunchreg.report.models import OwnResult
from bunchreg.report.saving import Json, messages_with_codes, plain, save
from bunchreg.report.summary import (
    Facts,
    Report,
    Summarised,
    Summary,
    coefficient_table,
    foot_of,
    summarise,
)
from bunchreg.report.table import Table, number
from bunchreg.report.wald import WaldTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# What users of other libraries reach for.
_ELSEWHERE = {
    **dict.fromkeys(("bse", "se"), "Use .std_errors."),
    **dict.fromkeys(("coef", "coef_"), "Use .params."),
    **dict.fromkeys(("resid", "fittedvalues"), "Use .augment() for per-row values."),
    **dict.fromkeys(("to_latex", "to_html", "as_latex"), "Use br.etable(result).to_latex()."),
    "tvalues": "Use .tstats.",
    "rsquared": "Use .glance().",
    "fit": "It is fitted already: print it, or use .tidy().",
}


def _restore(kind: "type[Result]", state: bytes) -> "Result":
    return kind(**pickle.loads(state))


def checked_level(level: float) -> float:
    if isinstance(level, numbers.Real) and not 0.5 <= float(level) < 1:
        raise OptionError(f"level={level!r} is no confidence level. For a 95% interval, pass 0.95.")
    return options.real("level", level, 0, 1)


@dataclass(frozen=True, repr=False, eq=False)
class Result(OwnResult, Summarised):
    """Estimates that print themselves. Every attribute returns a fresh copy.

    Examples
    --------
    >>> import bunchreg as br
    >>> fit = br.fit("bwt ~ cigs | motheduc", br.datasets.load("births"))
    >>> fit.tidy().columns.tolist()
    ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    >>> fit.nobs
    1387
    """

    _estimates: Estimates
    _report: Report
    _needs_data: tuple[str, ...] = field(default=(), kw_only=True)  # lost when it was saved
    _progress: bool | None = field(default=None, kw_only=True)  # the fit's option, for its methods
    # A released default that bootstrapped, and now has a formula, still gives `draws` if asked.
    _redrawn: Callable[[], Estimates] | None = field(default=None, kw_only=True)

    # What a saved file calls this class, and its fields there beside the estimates and the report.
    _KIND: ClassVar[str] = "result"
    _SAVED: ClassVar[tuple[str, ...]] = ()

    def _content(self) -> Json:
        """The result as `save` writes it. It loses the members that its saved class lacks."""
        own = type(self)
        kind = next(parent for parent in own.__mro__ if "_KIND" in vars(parent))
        lost = {name for name in dir(own) if getattr(own, name) is not getattr(kind, name, None)}
        lost = {name for name in lost if name[0] != "_"} - {"conf_int", "draws"}
        stored = {name: plain(self._stored(name)) for name in ("estimates", "report", *self._SAVED)}
        # What is newer stands beside the report, so that release 0.2.0 can open the file too.
        report, notes = stored["report"], [f for f in self.findings if not f.is_warning]
        warnings = [finding for finding in self._report.all_findings if finding.is_warning]
        report |= {"notes": plain(notes), "warnings": plain(warnings)}
        stored |= {"codes": messages_with_codes(self.findings), "ignored": report.pop("ignored")}
        stored["headline"] = plain(self._headline)
        del report["findings"], report["headline"], report["audit"]
        return {"kind": self._KIND, "needs_data": sorted({*lost, *self._needs_data}), **stored}

    def _saved_table(self) -> Table:
        return etable(self)

    def _as_column(self) -> TableColumn:
        report, stats = self._report, self._report.stats
        foot = {
            "Method": report.method,
            "Std. errors": self._estimates.method,
            "Observations": f"{self.nobs:,}",
        }
        foot |= {"Clusters": report.cluster_counts} if report.clusters else {}
        foot |= {"At the point": f"{stats['n_bunched']:,}"} if "n_bunched" in stats else {}
        foot |= {"R²": number(stats["r_squared"], 3)} if "r_squared" in stats else {}
        numbers = Result.tidy(self)[["estimate", "std_error", "p_value", "conf_low", "conf_high"]]
        terms = dict(zip(self.params.index, numbers.to_numpy(float), strict=True))
        rows = frozenset(() if "Subgroup" in dict(report.sample) else [report.rows]) - {""}
        warned = bool(self.warnings)
        unchecked = any(found.code == NOT_CHECKED.code for found in self._heeded)
        return TableColumn(
            report.outcome,
            terms,
            {},
            foot,
            warned,
            report.effects,
            rows,
            report.clusters,
            unchecked,
            report.method.startswith("Sign test"),  # which a saved result tells too
        )

    def _stored(self, name: str) -> object:
        """A field, as `save` writes it."""
        return getattr(self, f"_{name}")

    def _require_data(self, name: str) -> None:
        if name in self._needs_data:
            raise NotSavedError(
                f"{name} needs the fit with its data, and a saved result holds no rows of data. "
                "Fit again for it. summary, tidy, wald_test, etable and coefplot work as they are."
            )

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(np.array(values), index=list(self._estimates.names), name=name)

    def _limits(self, limits: Floats) -> pd.DataFrame:
        return pd.DataFrame(limits, list(self._estimates.names), ["lower", "upper"])

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return self._series(self._estimates.values, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors; NaN under `vcov="none"`."""
        return self._series(self._estimates.errors, "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._series(self._estimates.statistics, "statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of `tstats`."""
        return self._series(self._estimates.pvalues, "p_value")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names, cov = list(self._estimates.names), self._estimates.cov
        return pd.DataFrame(np.nan if cov is None else cov.copy(), names, names)

    @property
    def draws(self) -> pd.DataFrame:
        """The bootstrap draws, one to a row, with NaN where one failed."""
        if (draws := self._draws) is None:
            raise OptionError("This result has no draws. Fit it with vcov='bootstrap'.")
        return pd.DataFrame(draws.copy(), columns=list(self._estimates.names))

    @cached_property
    def _draws(self) -> Floats | None:
        return (self._estimates if self._redrawn is None else self._redrawn()).draws

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._report.nobs

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Each note and then each warning, with its code. Those in `ignore=` are here too."""
        found = dict.fromkeys([*self._report.all_findings, *self._estimates.warnings])
        return tuple(sorted(found, key=lambda finding: finding.is_warning))

    @property
    def _heeded(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.code not in self._report.ignored]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of the warnings that the summary prints."""
        return tuple(finding.message for finding in self._heeded if finding.is_warning)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise confidence intervals, in columns `lower` and `upper`."""
        return self._limits(self._estimates.interval(checked_level(level)))

    def band(self, level: float = 0.95) -> pd.DataFrame:
        """A uniform band: limits that cover all the terms at once."""
        return self._limits(self._estimates.band(checked_level(level)))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each term."""
        columns = [self.params, self.std_errors, self.tstats, self.pvalues]
        limits = self._estimates.interval(checked_level(level))
        frame = pd.DataFrame(
            {"term": self._estimates.names, **{c.name: c.to_numpy() for c in columns}}
        )
        return frame.assign(conf_low=limits[:, 0], conf_high=limits[:, 1])

    def glance(self) -> pd.DataFrame:
        """One row for the whole fit."""
        report, estimates = self._report, self._estimates
        row = {"method": report.method, "outcome": report.outcome, "nobs": report.nobs}
        row |= {**report.stats, "vcov": estimates.method}
        if estimates.draws is not None:
            row |= {"reps": len(estimates.draws), "failed_draws": estimates.failed}
        return pd.DataFrame([row])

    def augment(self) -> pd.DataFrame:
        """Per-row quantities on the index of the data; missing for rows that were not used."""
        self._require_data("augment")
        raise OptionError("A derived quantity has no rows. Call augment() on the fit itself.")

    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values, for the results that have an outcome equation."""
        self._require_data("predict")
        raise OptionError(
            "This result keeps no outcome equation to predict from; those of correct(), "
            "selection() and least squares do. augment() has this one's values for the rows that "
            "it used."
        )

    def save(self, path: FilePath) -> None:
        """Write the estimates, covariance, draws and summary as JSON, with no rows of data.

        A table's suffix, such as .tex or .docx, writes the result's table instead.
        """
        save(path, self._content, self._saved_table)

    def wald_test(self, restrictions: Restrictions, value: Numbers | None = None) -> WaldTest:
        """Test `"a = 0"`, `{"a": 1}`, a list of restrictions, or a matrix and its `value`.

        Parameters
        ----------
        restrictions : str, list, dict or matrix
            Linear restrictions on the terms.
        value : array, optional
            What the rows of a matrix equal; by default zero.
        """
        return WaldTest(**vars(wald_test(self._estimates, restrictions, value)))

    def _unheard(self, findings: Sequence[Finding]) -> list[Finding]:
        """Those of a derived quantity that are neither the fit's own nor ignored."""
        own, ignored = self.findings, self._report.ignored
        return [found for found in findings if found not in own and found.code not in ignored]

    def _to_say_of(self, found: object) -> list[Finding]:
        """The new findings about what one of its methods returns."""
        if isinstance(found, pd.Series | pd.DataFrame) and found.index.name == AS_READ:
            return self._unheard([by_position("These values can be matched only", "Collect")])
        return self._unheard(getattr(found, "_heeded", ()))

    def _as_asked(
        self, ignored: tuple[str, ...], checks: bool | None, progress: bool | None
    ) -> Self:
        """The result under the options that no estimator need know of."""
        audit = SKIPPED if checks is False else self._report.audit
        report = replace(self._report, ignored=ignored, audit=audit)
        return replace(self, _report=report, _progress=progress)

    def _tables(self, level: float) -> Sequence[Table]:
        return [coefficient_table(self._estimates, level), *self._report.tables]

    @property
    def _headline(self) -> Headline | None:
        return self._report.headline

    def _main_result(self, level: float) -> str:
        return "" if self._headline is None else self._headline.text(level)

    def summary(self, level: float = 0.95) -> Summary:
        """The method, its assumption, the sample, the estimates, and the main one in words."""
        report = self._report
        facts = [
            ("Assumes", report.assumption),
            *report.sample,
            *report.settings,
            ("Std. errors", self._estimates.description),
        ]
        tables = self._tables(checked_level(level))
        notes, warnings = foot_of(self._heeded, report.ignored)
        return summarise(report.title, facts, tables, notes, warnings, self._main_result(level))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The estimates with their 95% intervals."""
        self._require_data("plot")
        shown = Result.tidy(self).query("term != 'Intercept'")
        return plots.coefficients(ax, shown, f"{self._report.method}: {self._report.outcome}")

    def _derived(
        self,
        title: str,
        settings: Facts = (),
        findings: Sequence[Finding] = (),
        headline: Headline | None = None,
        audit: Audit = NO_CHECKS,
    ) -> Report:
        """The report of a quantity computed from this fit."""
        report = self._report
        return replace(
            report,
            title=title,
            settings=(*report.settings, *settings),
            stats={key: value for key, value in report.stats.items() if key.startswith("n_")},
            findings=(*report.warnings, *findings),
            tables=(),
            headline=headline,
            audit=report.audit.followed_by(audit),
        )

    if not TYPE_CHECKING:  # so that type checkers still catch misspelt attributes

        def __getattr__(self, name: str) -> NoReturn:
            self._require_data(name)
            hint = _ELSEWHERE.get(name, "")
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}. {hint}".strip())

    def __reduce__(self) -> tuple[Callable[..., "Result"], tuple[type, bytes]]:
        # A formula may mention a module or a lambda, which pickle alone refuses.
        import cloudpickle

        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return _restore, (type(self), cloudpickle.dumps(state))

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        limits = self._estimates.interval(0.95)
        columns = {"b": self.params, "se": self.std_errors, "t": self.tstats, "p": self.pvalues}
        return pd.DataFrame(columns).assign(ci95l=limits[:, 0], ci95u=limits[:, 1])

    def __maketables_stat__(self, key: str) -> float | str | None:
        clusters = self._report.clusters
        known: dict[str, float | str] = {
            "N": self.nobs,
            "se_type": f"by: {'+'.join(clusters)}" if clusters else self._estimates.method,
            **self._report.stats,
        }
        return known.get({"r2": "r_squared"}.get(key, key))

    @property
    def __maketables_depvar__(self) -> str:
        return self._report.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # As pyfixest writes them, so that the two share a row.
        return "+".join(name.replace(":", "^") for name in self._report.effects) or None
