"""From the arguments of a selection result's methods to estimates with labels."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bunchreg import literals, options
from bunchreg.arrays import Floats, Ints
from bunchreg.errors import EstimationError, OptionError, listing, nearest
from bunchreg.estimators.common import sample_of
from bunchreg.estimators.selection.functionals import Envelope, Structural
from bunchreg.estimators.selection.outcome import FirstStage, Stages
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.scores import second_stages
from bunchreg.estimators.selection.second_stages import Distribution, SecondStage, second_stage
from bunchreg.formula.ready_made import moved_with, with_functions_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.keywords import Level, Levels, Numbers
from bunchreg.numerics.weighted import spread

_OFF_SUPPORT = 0.01  # the share of rows beyond the support of V that earns a warning
_MOST_DISCRETE = 30
_MOST_POINTS, _MOST_ROWS = 5_000, 200_000_000

Functional = Callable[[Floats, FirstStage, Floats], Floats]  # of row weights and both stages


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of a result's methods, which `SelectionResult` describes."""

    x: Levels | None
    v: Numbers | None
    given: Level | None
    variable: str | None
    controls: Mapping[str, Level] | None
    bandwidth: float | None
    base: Level | None = None
    quantile: Numbers | None = None
    y: Numbers | None = None
    derivative: bool = False
    method: literals.QuantileMethod | None = None


@dataclass(frozen=True)
class Answer:
    """Estimates, what the summary says of them, and where they lie on a plot."""

    estimates: Estimates
    settings: list[tuple[str, str]]
    warnings: list[str]
    grid: tuple[Level | None, ...] = ()
    axis: str = ""
    lines: tuple[str, ...] = ()


def _text(value: Level | None) -> str:
    return f"{value:g}" if isinstance(value, float | int | np.number) else str(value)


def _check_request(rows: int, values: int, ranks: Floats | None, second: SecondStage) -> None:
    sizes = [len(part) for part in (ranks, second.levels, second.y) if part is not None]
    if (points := values * math.prod(sizes)) > _MOST_POINTS or values * rows > _MOST_ROWS:
        raise OptionError(
            f"This asks for {points:,} estimates on {rows:,} rows. The limit is {_MOST_POINTS:,}, "
            f"and {_MOST_ROWS:,} rows over all values of the variable. Use a coarser grid."
        )


def _finite_part(
    ends: Functional,
    places: Ints,
    extremes: Floats,
    weights: Floats,
    first: FirstStage,
    theta: Floats,
) -> Floats:
    values = ends(weights, first, theta)[places]
    # A bound that a draw leaves open is as far out as the outcome's range allows.
    return np.where(np.isinf(values), extremes[(values > 0).astype(int)], values)


def how_drawn(plan: Plan) -> str:
    """What each draw repeats, for the summary."""
    if plan.scheme != "score":
        return "of every step"
    return "by influence functions (bootstrap='exponential' would refit)"


def _evaluate(
    second: SecondStage, functional: Functional, width: int, weights: Floats, carried: Floats
) -> Floats:
    """`carried` is a packed first stage of this `width`, and then any second stage made already."""
    first, moved = second.stages.unpack(carried[:width]), carried[width:]
    if not len(moved):
        return functional(weights, first, second.fit(first, weights))
    # A score draw is approximate already, and single precision makes its averages far quicker.
    return functional(
        weights, first, moved.reshape(-1, len(second.stages.names)).astype(np.float32)
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """Both stages, and the first stage of the sample and of every draw."""

    stages: Stages
    plan: Plan
    packed: Floats
    drawn: Floats | None

    def value(self, second: SecondStage, functional: Functional) -> Floats:
        """A functional on the sample itself."""
        weights, width = self.stages.design.weights, len(self.packed)
        return second.on_sample(partial(_evaluate, second, functional, width, weights, self.packed))

    def infer(
        self,
        names: Sequence[str],
        values: Floats,
        second: SecondStage,
        functional: Functional,
        percentile: bool = True,
    ) -> Estimates:
        """Later stages on the stored draws, whose first stages are not fitted again."""
        found = Estimates(tuple(names), values, percentile=percentile)
        if self.drawn is None:
            return found
        sample = sample_of(self.stages.design)
        carried, statistic = self.drawn, partial(_evaluate, second, functional, len(self.packed))
        if self.plan.scheme == "score" and isinstance(second, Distribution):
            carried = np.hstack([carried, second_stages(second, self.plan, self.packed, carried)])
        draws = self.plan.draw(statistic, sample, required=slice(0), carried=carried)
        return self.plan.from_draws(found, draws, sample, how_drawn(self.plan))

    @property
    def population(self) -> str:
        """The rows that averages run over, in words."""
        stages, design = self.stages, self.stages.design
        text, used = f"the {len(stages.used):,} selected rows", stages.used
        if len(used) == design.n - design.n_at:
            return text
        furthest = design.point.value(design.dose[used].max())
        return f"{text} that trim leaves ({design.point.variable} as far as {furthest:g})"

    def variable(self, name: str | None) -> str:
        design = self.stages.design
        if name is not None and name not in design.control_variables:
            raise OptionError(
                f"{name!r} is not a variable of the outcome "
                f"equation.{nearest(name, design.control_variables)} "
                f"They are {listing(design.control_variables)}."
            )
        return name or design.formula.interest.variables[0]

    def _values(self, name: str, option: str, values: Levels | None) -> list[Level]:
        design = self.stages.design
        if isinstance(design.variables[name], pd.Categorical):
            return list(dict.fromkeys(np.ravel(np.array(values, dtype=object))))
        return pd.unique(
            options.reals(option, float(values) if isinstance(values, bool) else values)
        ).tolist()

    def _chosen(
        self, name: str, given: Level | None, bandwidth: float | None
    ) -> tuple[Floats | float, str]:
        """K(x₀) of section 4.3, and who the average is over."""
        stages, design = self.stages, self.stages.design
        if given is None:
            return 1.0, self.population
        given = self._start(name, given, "given")[0]
        values, who = design.variables[name][stages.used], f"those of {self.population} with {name}"
        chosen, text = np.asarray(values == given, dtype=float), f"{who} = {_text(given)}"
        if not design.is_categorical(name) and (
            bandwidth is not None or len(np.unique(values)) > _MOST_DISCRETE
        ):
            weights = design.weights[stages.used]
            width = (
                options.real("bandwidth", bandwidth, 0)
                if bandwidth is not None
                else 2.34 * spread(values, weights) * weights.sum() ** -0.25
            )
            chosen, text = (
                np.maximum(1 - ((values - given) / width) ** 2, 0),
                f"{who} near {given:g} (bandwidth {width:.3g})",
            )
        if not chosen.any():
            raise OptionError(
                f"given={given!r} matches no selected row. Choose a value that {name} takes."
            )
        return chosen, text

    def _second_stage(
        self, quantile: Numbers | None, y: Numbers | None, by_quantile_regression: bool
    ) -> SecondStage:
        if quantile is not None and y is not None:
            raise OptionError("quantile= and y= are alternatives. Leave one out.")
        levels = None if quantile is None else pd.unique(options.reals("quantile", quantile, 0, 1))
        values = None if y is None else pd.unique(options.reals("y", y))
        return second_stage(self.stages, levels, values, by_quantile_regression)

    def _axes(
        self,
        name: str,
        xs: Sequence[Level | None],
        base: Level | None,
        v: Floats | None,
        second: SecondStage,
    ) -> dict[str, list[tuple[Level | None, str]]]:
        """Each dimension of a request, as values with their labels."""
        start = f"{name} = " if base is None else f"{name}: {_text(base)} → "
        outcome = self.stages.design.formula.outcome.name
        axes = {name: [(x, name if x is None else start + _text(x)) for x in xs]}
        # A single v or quantile is named in the summary, so that tables can line such results up.
        for key, title, values in (
            ("v", "V", v),
            ("quantile", "Quantile", second.levels),
            (outcome, f"{outcome} ", second.y),
        ):
            if values is not None and len(values) > 1:
                axes[title] = [
                    (value, f"{key} {'≤' if values is second.y else '='} {value:g}")
                    for value in values
                ]
        return axes

    def structural(self, request: Request) -> Answer:
        """A structural function, its derivative, or its change from a base."""
        x, base, v, given = request.x, request.base, request.v, request.given
        derivative, controls, method = request.derivative, request.controls, request.method
        quantile, y, variable = request.quantile, request.y, request.variable
        stages, design, name = self.stages, self.stages.design, self.variable(variable)
        if (
            method is not None
            and options.word("method", method, literals.QuantileMethod) == "quantile"
            and v is None
        ):
            raise OptionError(
                "Quantile regression gives local quantiles only. Pass v=, or leave method= out."
            )
        if derivative and design.is_categorical(name):
            raise OptionError(
                f"{name} is categorical, so it has no derivative. Use effect(x0, x1)."
            )
        if controls is not None and not isinstance(controls, Mapping):
            raise OptionError("controls must be a dict of the values to hold, such as {'age': 40}.")
        held = {self.variable(key): value for key, value in (controls or {}).items()}
        second = self._second_stage(quantile, y, v is not None and method != "distribution")
        ranks = None if v is None else pd.unique(options.reals("v", v, -1e-12, 1 + 1e-12))
        xs = [None] if x is None and derivative else self._values(name, "x", x)
        starts = self._start(name, base)
        design = with_functions_of(design, [name, *held])
        _check_request(len(stages.used), len(xs), ranks, second)
        scenarios = [
            Scenario(
                stages,
                design,
                stages.used,
                held | ({} if value is None else {name: value}),
                name if derivative else None,
            )
            for value in [*starts, *xs]
        ]
        chosen, who = self._chosen(name, given, request.bandwidth)
        step = 0.25 * spread(design.variables[name], design.weights) if derivative else None
        functional = Structural(second, scenarios, ranks, chosen, step, bool(starts))
        axes = self._axes(name, xs, starts[0] if starts else None, ranks, second)
        points = list(itertools.product(*axes.values()))
        names = [", ".join(label for _, label in point) for point in points]
        estimates = self.infer(names, self.value(second, functional), second, functional)

        settings = [
            ("Second stage", second.description),
            (
                "Averaged over",
                who + "".join(f"; {k} = {_text(value)}" for k, value in held.items()),
            ),
        ]
        settings += [*self._fixed(ranks, second), *moved_with(design)]
        warnings = self._support_warnings(name, [*starts, *xs], scenarios, ranks, chosen)
        warnings += [*second.thin_tail(), *design.warnings[len(stages.design.warnings) :]]
        along = max(reversed(range(len(axes))), key=lambda place: len(list(axes.values())[place]))
        lines = [
            ", ".join(label for place, (_, label) in enumerate(p) if place != along) for p in points
        ]
        grid = tuple(point[along][0] for point in points)
        return Answer(
            estimates,
            settings,
            warnings,
            grid,
            list(axes)[along],
            tuple(lines) if len(set(lines)) > 1 else (),
        )

    def _start(self, name: str, base: Levels | None, option: str = "x0") -> list[Level]:
        starts = [] if base is None else self._values(name, option, base)
        if len(starts) > 1:
            raise OptionError(f"{option} takes one value. Make one call for each.")
        return starts

    def _fixed(self, ranks: Floats | None, second: SecondStage) -> list[tuple[str, str]]:
        pairs = (("At V", ranks), ("At quantile", second.levels), ("At outcome", second.y))
        return [
            (label, f"{values[0]:g}")
            for label, values in pairs
            if values is not None and len(values) == 1
        ]

    def _support_warnings(
        self,
        name: str,
        xs: Sequence[Level | None],
        scenarios: Sequence[Scenario],
        ranks: Floats | None,
        chosen: Floats | float,
    ) -> list[str]:
        stages, design = self.stages, self.stages.design
        first, mass = stages.unpack(self.packed), design.weights[stages.used] * chosen
        own, warnings = stages.oriented(first.v), []
        seen = design.variables[name][stages.used]
        if not design.is_categorical(name) and (
            far := [x for x in xs if x is not None and not seen.min() <= x <= seen.max()]
        ):
            warnings.append(
                f"{name} = {listing(map(_text, far))} is outside the selected rows' range, so "
                "this is an extrapolation."
            )
        worst, where = 0.0, ""
        for x, scenario in zip(xs, scenarios, strict=True):
            least = scenario.unselected_range(first)[0]
            for v in [None] if ranks is None else ranks:
                rank = own if v is None else stages.oriented(v)
                share = np.average((rank < least) | (rank > own.max() + 0.01), weights=mass)
                if share > worst and (x is not None or v is not None):
                    worst, where = (
                        share,
                        ", ".join(
                            [f"{name} = {_text(x)}"] * (x is not None)
                            + [f"v = {_text(v)}"] * (v is not None)
                        ),
                    )
        if worst > _OFF_SUPPORT and stages.degree:
            warnings.append(
                f"This leaves the support of V: at {where}, {worst:.0%} of the rows would never be "
                "selected, so their part rests on the functional form. See bounds(), or use given=."
            )
        return warnings

    def bounds(
        self,
        x0: Levels,
        x1: Levels | None,
        quantile: Numbers | None,
        y: Numbers | None,
        population: literals.Population,
        control: literals.Support,
        variable: str | None,
    ) -> tuple[Answer, dict[str, tuple[int | None, int | None]]]:
        stages, design, name = self.stages, self.stages.design, self.variable(variable)
        is_whole = options.word("population", population, literals.Population) == "all"
        by_propensity = options.word("control", control, literals.Support) == "propensity"
        if not stages.degree:
            raise OptionError("Bounds need the control function. Fit with degree=1 or more.")
        if is_whole and len(stages.basis.kept) < len(design.regressors):
            raise EstimationError(
                "Some controls never vary among the selected rows, so the whole population has "
                "no bounds. Merge their levels."
            )
        second = self._second_stage(0.5 if quantile is None and y is None else quantile, y, False)
        assert isinstance(second, Distribution)
        starts, xs = (
            ([], self._values(name, "x0", x0))
            if x1 is None
            else (self._start(name, x0), self._values(name, "x1", x1))
        )
        rows = np.arange(design.n) if is_whole else stages.used
        design = with_functions_of(design, [name])
        scenarios = [Scenario(stages, design, rows, {name: value}) for value in [*starts, *xs]]
        envelope = Envelope(second, scenarios, is_whole, by_propensity, bool(starts))
        axes = self._axes(name, xs, starts[0] if starts else None, None, second)
        labels = [
            ", ".join(label for _, label in point) for point in itertools.product(*axes.values())
        ]
        values = self.value(second, envelope.ends)
        finite = np.flatnonzero(np.isfinite(values))
        names = [f"{label} ({side} bound)" for side in ("lower", "upper") for label in labels]
        places: list[int | None] = [None] * len(values)
        for position, place in enumerate(finite):
            places[place] = position
        extremes = (
            (np.ptp(stages.y) * np.array([-1, 1]))
            if starts
            else np.array([stages.y.min(), stages.y.max()])
        )
        functional = partial(_finite_part, envelope.ends, finite, extremes)
        estimates = self.infer(
            [names[place] for place in finite], values[finite], second, functional, percentile=False
        )
        basis = "the propensity score" if by_propensity else "V"
        settings = [
            ("Population", f"all {design.n:,} rows" if is_whole else self.population),
            ("Support of", basis),
            *self._fixed(None, second),
            *moved_with(design),
        ]
        if is_whole and by_propensity:
            settings[1] = (
                "Support of",
                "the propensity score, which for the whole population gives the bounds of V",
            )
        ends = dict(
            zip(labels, zip(places[: len(labels)], places[len(labels) :], strict=True), strict=True)
        )
        return Answer(estimates, settings, [*design.warnings[len(stages.design.warnings) :]]), ends
