"""Simulated designs for the average marginal effect: Y = βX + s(X*) + ε."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats

Drawn: TypeAlias = tuple[dict[str, Floats], dict[str, float]]  # columns and truth
_Draw = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True)
class _Design:
    latent: _Draw
    noise: _Draw
    selection: Callable[[Floats], Floats] = lambda x: x  # with slope `slope` at zero
    slope: float = 1.0
    effect: float = -0.5
    per_unit: float = 8.0  # whole doses in one unit of X*, when doses are rounded
    fan: float = 0.0  # how fast the noise grows with the dose


def _normal(mean: float, sd: float) -> _Draw:
    return lambda random, n: random.normal(mean, sd, n)


DESIGNS = {
    "normal": _Design(_normal(0.5, 1), _normal(0, 0.5)),
    "quiet": _Design(_normal(0.5, 1), _normal(0, 0.1)),
    "logistic": _Design(
        lambda r, n: r.logistic(0, 0.6, n), lambda r, n: r.laplace(0, 0.35, n), np.arcsinh
    ),
    "smoking": _Design(_normal(-20.6, 23.5), _normal(0, 500), lambda x: -5.2 * x, -5.2, -8.0, 1.0),
    "uniform": _Design(
        lambda r, n: r.uniform(-1, 2, n), lambda r, n: 0.15 * (r.gamma(4, size=n) - 4)
    ),
    "heavy_tail": _Design(lambda r, n: 0.5 + r.standard_t(5, n), _normal(0, 0.4)),
    "skewed": _Design(lambda r, n: r.gamma(4, 0.5, n) - 1.6, lambda r, n: r.logistic(0, 0.2, n)),
    "mixture": _Design(
        lambda r, n: r.normal(np.where(r.random(n) < 0.3, -1.5, 0.7), 0.7), _normal(0, 0.4)
    ),
    "curved": _Design(_normal(0.3, 1), _normal(0, 0.25), lambda x: 2 * np.expm1(x / 2)),
    "heteroskedastic": _Design(_normal(0, 1), lambda r, n: 0.3 * r.standard_t(8, n), fan=0.3),
}


def draw(
    random: np.random.Generator,
    n: int,
    design: str = "normal",
    sign: int = 1,
    integer: bool = False,
) -> Drawn:
    chosen = DESIGNS[options.choice("design", design, DESIGNS)]
    latent, scale = chosen.latent(random, n), chosen.per_unit if integer else 1.0
    x = np.maximum(np.round(scale * latent) if integer else latent, 0)
    selection = sign * chosen.selection(latent)
    noise = chosen.noise(random, n) * (1 + chosen.fan * x / scale)
    columns = {"y": chosen.effect * x / scale + selection + noise, "x": x, "latent": scale * latent}
    truth = {"effect": chosen.effect / scale, "selection_slope": sign * chosen.slope / scale}
    return columns, truth
