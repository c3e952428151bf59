"""Finding the mass point and the side on which the other rows lie."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.phrases import rows
from bunchreg.data.stand_ins import count
from bunchreg.errors import DataError
from bunchreg.formula.parse import Marker


@dataclass(frozen=True)
class Point:
    """A bunching or censoring point. `sign` is +1 when the other rows lie above it."""

    variable: str
    at: float
    sign: int
    has_mass: bool = True
    step: float | None = None  # as the formula declares it; 0 for a continuous treatment

    @property
    def side(self) -> str:
        return "above" if self.sign > 0 else "below"

    def __str__(self) -> str:
        return f"{self.variable} = {self.at:g}"

    @property
    def beyond(self) -> str:
        """Where the latent treatment is hidden, such as 'below 0'."""
        return f"{'below' if self.sign > 0 else 'above'} {self.at:g}"

    @property
    def latent_meaning(self) -> str:
        """What "latent" means, for a summary."""
        name = self.variable
        return f"Behind {name} is an inclination (latent {name}) that can go {self.beyond}."

    def dose(self, values: Floats) -> Floats:
        """Distance from the point, positive on the side of the other rows."""
        return self.sign * (values - self.at) + 0.0

    def value(self, dose: Floats) -> Floats:
        """The inverse of `dose`."""
        return self.at + self.sign * dose


def snap(values: Floats, at: float, like: Floats | None = None) -> tuple[Floats, Mask]:
    """Set to `at` the values that differ from it by rounding alone, and say which they are.

    New rows are judged by the size of the fit's values, `like`, and not by one another.
    """
    distance = np.abs(values - at)
    away = distance if like is None else np.abs(like - at)
    away = away[away > 0]
    typical = np.quantile(away[:: max(1, len(away) // 10_000)], 0.99) if len(away) else 0.0
    close = distance <= 1e-13 * typical + 4 * np.spacing(abs(at))
    if abs(at) < 1e30 and (like is not None or not close.any()):
        close |= values == float(np.float32(at))
    moved = close & (distance > 0)
    return (np.where(close, at, values) if moved.any() else values), moved


def describe_masses(name: str, values: Floats, counts: Floats | None) -> str:
    distinct, codes = np.unique(values, return_inverse=True)
    counts = np.bincount(codes, counts)
    top = [place for place in np.argsort(-counts, kind="stable")[:3] if counts[place] > 1]
    masses = ", ".join(f"{distinct[p]:.9g} ({counts[p] / counts.sum():.1%})" for p in top)
    found = f"its largest mass points are {masses}" if top else "no value is repeated"
    return f"{name!r} ranges from {distinct[0]:.9g} to {distinct[-1]:.9g}, and {found}."


def locate(
    marker: Marker,
    values: Floats,
    weights: Floats,
    counts: Floats | None,
    needs_mass: bool,
    needs_doses: bool = True,
) -> Point:
    """Check a marker against the data, and infer its side."""
    name, at = marker.variables[0], marker.at
    call = f"{marker.kind}({name}, at={at:g}"
    below, there, above = (count(counts, side) for side in (values < at, values == at, values > at))

    def refuse(problem: str, remedy: str) -> DataError:
        return DataError(f"{problem}. {describe_masses(name, values, counts)} {remedy}")

    # One row is no mass point, unless its weight says that it stands for several.
    has_mass = there > 1 or (there == 1 and weights[values == at][0] >= 2)
    if not has_mass and (needs_mass or not (below and above)):
        found = "Only one row has" if there else "No rows have"
        remedy = "Set at= to the value where it piles up."
        if marker.kind == "select":
            remedy += " Keep the rows that are not selected, and use controls that they have too."
        raise refuse(f"{found} {name} = {at:g}", remedy)
    if not below and not above:
        raise refuse(f"All rows have {name} = {at:g}", "The method needs unbunched rows too.")
    if marker.side is None and below and above:
        raise refuse(
            f"{name} = {at:g} is an interior point, with {rows(below)} below and {above:,} above",
            "If some values are codes for missing data, set them to NaN. Otherwise say where "
            f"the rows to compare lie: {call}, side='above') or side='below'.",
        )
    sign = 1 if (marker.side or ("above" if above else "below")) == "above" else -1
    point = Point(name, at, sign, bool(has_mass))
    others = values[point.dose(values) > 0]
    if not len(others):
        raise refuse(f"No rows lie {point.side} {point}", "Change side=, or leave it out.")
    if needs_doses and others.min() == others.max():
        remedy = f"for a binary treatment with an instrument, use endog({name})."
        if marker.kind == "select":
            remedy = "select on the amount, such as hours worked, or use method='heckman'."
        problem = f"{name!r} takes only one other value, {others[0]:g}"
        raise refuse(problem, f"The methods need a treatment that varies: {remedy}")
    return point
