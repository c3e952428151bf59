"""The one result type, and its forms for curves and for bounds."""

import numbers
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import NotSavedError, OptionError
from bunchreg.files import FilePath
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.wald import Restrictions, WaldTest, wald_test
from bunchreg.keywords import Data, Level, Numbers
from bunchreg.report import plots
from bunchreg.report.summary import Facts, Report, Summary, coefficient_table, summarise
from bunchreg.report.table import Table, decimals_for, number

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


def _level(level: float) -> float:
    if isinstance(level, numbers.Real) and not 0.5 <= float(level) < 1:
        raise OptionError(f"level={level!r} is no confidence level. For a 95% interval, pass 0.95.")
    return options.real("level", level, 0, 1)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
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
        if self._estimates.draws is None:
            raise OptionError("This result has no draws. Fit it with vcov='bootstrap'.")
        return pd.DataFrame(self._estimates.draws.copy(), columns=list(self._estimates.names))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._report.nobs

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the summary prints."""
        return tuple(dict.fromkeys([*self._report.warnings, *self._estimates.warnings]))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Pointwise confidence intervals, in columns `lower` and `upper`.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
        """
        return self._limits(self._estimates.interval(_level(level)))

    def band(self, level: float = 0.95) -> pd.DataFrame:
        """A uniform band: limits that cover all the terms at once.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
        """
        return self._limits(self._estimates.band(_level(level)))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each term.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
        """
        columns = [self.params, self.std_errors, self.tstats, self.pvalues]
        limits = self._estimates.interval(_level(level))
        frame = pd.DataFrame(
            {"term": self._estimates.names, **{c.name: c.to_numpy() for c in columns}}
        )
        return frame.assign(conf_low=limits[:, 0], conf_high=limits[:, 1])

    def glance(self) -> pd.DataFrame:
        """One row for the whole fit.

        Returns
        -------
        DataFrame
        """
        report, estimates = self._report, self._estimates
        row = {"method": report.method, "outcome": report.outcome, "nobs": report.nobs}
        row |= {**report.stats, "vcov": estimates.method}
        if estimates.draws is not None:
            row |= {"reps": len(estimates.draws), "failed_draws": estimates.failed}
        return pd.DataFrame([row])

    def augment(self) -> pd.DataFrame:
        """Per-row quantities on the index of the data; missing for rows that were not used.

        Returns
        -------
        DataFrame
        """
        self._require_data("augment")
        raise OptionError("A derived quantity has no rows. Call augment() on the fit itself.")

    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values, for the results that have an outcome equation.

        Parameters
        ----------
        data : frame, optional
            New rows, with the columns that the formula uses; by default the fit's own. A row with a
            missing value gets NaN, and a level that the fit never saw is an error.
        at : dict, optional
            Variables and the values to set them to, such as `{"cigs": 0}`.

        Returns
        -------
        Series
        """
        self._require_data("predict")
        raise OptionError(
            "This result has no outcome equation to predict from. Use a correction, a selection "
            "model or a comparison regression; augment() has this one's per-row values."
        )

    def save(self, path: FilePath) -> None:
        """Write the estimates, covariance, draws and summary as JSON, with no rows of data.

        A table's suffix, such as .tex or .docx, writes the result's table instead.

        Parameters
        ----------
        path : str or path
            The file to write. If that fails, any old one is left whole.
        """
        from bunchreg.report.storage import save

        save(self, path)

    def wald_test(self, restrictions: Restrictions, value: Numbers | None = None) -> WaldTest:
        """Test `"a = 0"`, `{"a": 1}`, a list of restrictions, or a matrix and its `value`.

        Parameters
        ----------
        restrictions : str, list, dict or matrix
            Linear restrictions on the terms.
        value : array, optional
            What the rows of a matrix equal; by default zero.

        Returns
        -------
        WaldTest
        """
        return wald_test(self._estimates, restrictions, value)

    def _is_news(self, warning: str) -> bool:
        """Whether to emit a derived quantity's warning. The fit's own were heard already."""
        return warning not in self.warnings

    def _tables(self, level: float) -> Sequence[Table]:
        return [coefficient_table(self._estimates, level), *self._report.tables]

    def summary(self, level: float = 0.95) -> Summary:
        """The method, its assumption, the sample, every tuning value and the estimates.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        str
        """
        report = self._report
        facts = [
            ("Assumes", report.assumption),
            *report.sample,
            *report.settings,
            ("Std. errors", self._estimates.description),
        ]
        tables = self._tables(_level(level))
        return summarise(report.title, facts, tables, report.notes, self.warnings)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The estimates with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        self._require_data("plot")
        shown = Result.tidy(self).query("term != 'Intercept'")
        return plots.coefficients(ax, shown, f"{self._report.method}: {self._report.outcome}")

    def _derived(
        self,
        title: str,
        settings: Facts = (),
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> Report:
        """The report of a quantity computed from this fit."""
        report = self._report
        return replace(
            report,
            title=title,
            settings=(*report.settings, *settings),
            stats={key: value for key, value in report.stats.items() if key.startswith("n_")},
            notes=tuple(notes),
            warnings=(*report.warnings, *warnings),
            tables=(),
        )

    if not TYPE_CHECKING:  # so that type checkers still catch misspelt attributes

        def __getattr__(self, name: str) -> NoReturn:
            self._require_data(name)
            hint = _ELSEWHERE.get(name, "")
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}. {hint}".strip())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
        known: dict[str, float | str] = {
            "N": self.nobs,
            "se_type": self._estimates.method,
            **self._report.stats,
        }
        return known.get({"r2": "r_squared"}.get(key, key))

    @property
    def __maketables_depvar__(self) -> str:
        return self._report.outcome


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Result):
    """A quantity on a grid, such as an effect at each dose or quantile."""

    _grid: Sequence[Level | None] = ()
    _axis: str = ""
    _series_names: Sequence[str] = ()  # which line each point belongs to, if there are several
    _reference: tuple[float, str] | None = None
    _ylabel: str = ""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve with its pointwise intervals and uniform band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        if len(self._grid) < 2 or isinstance(self._grid[0], str):
            return plots.coefficients(ax, self.tidy(), self._report.title)
        ax = plots.axes(ax, self._axis, self._ylabel or self._report.outcome, self._report.title)
        lines = np.array(self._series_names or [""] * len(self._grid))
        for place, line in enumerate(dict.fromkeys(lines)):
            points = np.flatnonzero(lines == line)
            part = self._estimates.take(points)
            plots.curve(ax, np.array(self._grid)[points], part, line, plots.COLOURS[place % 6])
        if self._reference is not None:
            ax.axhline(self._reference[0], color="grey", ls="--", lw=1, label=self._reference[1])
        return plots.finish(ax)


@dataclass(frozen=True)
class Doubt:
    """What may be the other way round in a pair of bounds, so that its interval must be wider."""

    sign: bool  # of δ, which decides the side of each bound
    case: bool  # under convexity, which side the shape bounds
    limit: Estimates  # the slope off the point, which the effect cannot pass
    limit_is_upper: bool


@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Result):
    """Bounds on partly identified quantities. `params` holds the ends that are finite."""

    # For each quantity, the places of its lower and upper end in the estimates; None if open.
    _ends: Mapping[str, tuple[int | None, int | None]] = field(default_factory=dict)
    _doubt: Doubt | None = field(default=None, kw_only=True)

    def _side(self, side: int) -> float | pd.Series:
        values = [
            (-np.inf, np.inf)[side]
            if ends[side] is None
            else float(self._estimates.values[ends[side]])
            for ends in self._ends.values()
        ]
        return values[0] if len(values) == 1 else pd.Series(values, list(self._ends))

    @property
    def lower(self) -> float | pd.Series:
        """The lower bound, or a Series of them; minus infinity where it is open."""
        return self._side(0)

    @property
    def upper(self) -> float | pd.Series:
        """The upper bound, or a Series of them; infinity where it is open."""
        return self._side(1)

    def _interval(self, name: str, level: float) -> tuple[float, float]:
        """Imbens and Manski's (2004) interval, which covers the parameter and not the set."""
        from scipy.optimize import brentq

        values, errors = self._estimates.values, self._estimates.errors
        (low, high), doubt = self._ends[name], self._doubt
        if doubt is not None and doubt.sign and (doubt.case or low is None or high is None):
            return -np.inf, np.inf
        if doubt is not None and doubt.case:
            limits = doubt.limit.interval(2 * level - 1)[0]
            return (-np.inf, limits[1]) if doubt.limit_is_upper else (limits[0], np.inf)
        if doubt is not None and doubt.sign:
            # If δ had the other sign the two ends would swap, so each limit allows for both.
            limits = self._estimates.interval(level)
            return limits.min(), limits.max()
        multiple, cumulative = self._estimates.critical(level), self._estimates.cumulative
        if low is not None and high is not None and max(errors[low], errors[high]) > 0:
            gap = max(values[high] - values[low], 0) / max(errors[low], errors[high])
            widest = self._estimates.critical((1 + level) / 2) + 1
            multiple = brentq(lambda c: cumulative(c + gap) - cumulative(-c) - level, -1, widest)
        return (
            -np.inf if low is None else values[low] - multiple * errors[low],
            np.inf if high is None else values[high] + multiple * errors[high],
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """A confidence interval for each partly identified quantity itself.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
        """
        limits = [self._interval(name, _level(level)) for name in self._ends]
        return pd.DataFrame(limits, list(self._ends), ["lower", "upper"])

    def _tables(self, level: float) -> Sequence[Table]:
        limits = self.conf_int(level).to_numpy()
        body = []
        ends = np.column_stack([self.lower, self.upper])
        for name, pair, interval in zip(self._ends, ends, limits, strict=True):
            decimals = decimals_for(pair, self._estimates.errors)
            body.append([name, *(number(value, decimals) for value in (*pair, *interval))])
        header = ["", "Lower bound", "Upper bound", f"{level:.0%} CI from", "to"]
        width = 3 if self._estimates.cov is None else None
        return [Table([header[:width]], [[row[:width] for row in body]]), *self._report.tables]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each pair of bounds inside its confidence interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        ends = np.column_stack([self.lower, self.upper])
        return plots.bounds(ax, ends, self.conf_int(), self._report.title)
