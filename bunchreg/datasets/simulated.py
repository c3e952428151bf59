"""Each paper's design, simulated, with its truth attached."""

import inspect
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import nearest
from bunchreg.datasets import deconvolution_designs
from bunchreg.errors import UnknownOptionError

_Drawn = deconvolution_designs.Drawn

_TV_SD = np.linspace(9.5, 12.5, 10)
_TV_MEAN = _TV_SD * (1.34 + 0.12 * np.cos(2 * np.arange(10)))

# The six errors of the correction paper's appendix, each given its standard deviation. The
# triangular one is as printed there, which makes it √3 times as wide.
_ERRORS: dict[str, Callable[[np.random.Generator, Floats], Floats]] = {
    "normal": lambda r, sd: r.normal(0, np.sqrt(np.mean(_TV_SD**2)), len(sd)),
    "heteroskedastic": lambda r, sd: r.normal(0, sd),
    "logistic": lambda r, sd: r.logistic(0, np.sqrt(3) * sd / np.pi),
    "triangular": lambda r, sd: 3 * np.sqrt(2) * sd * r.triangular(-1, 0, 1, len(sd)),
    "uniform": lambda r, sd: np.sqrt(3) * sd * r.uniform(-1, 1, len(sd)),
    "mixture": lambda r, sd: r.normal(r.choice([-7, 7], len(sd)), np.sqrt(sd**2 - 49)),
}


def _television(
    random: np.random.Generator,
    n: int,
    errors: str = "heteroskedastic",
    beta: float = -3.07,
    delta: float = 2.87,
) -> _Drawn:
    group, income = random.integers(10, size=n), random.normal(size=n)
    eta = _ERRORS[options.choice("errors", errors, _ERRORS)](random, _TV_SD[group])
    latent = _TV_MEAN[group] + eta
    tv = np.maximum(latent, 0)
    skill = 45 + beta * tv + 10 * income + delta * eta + random.normal(0, 100, n)
    columns = {"skill": skill, "tv": tv, "group": group + 1, "income": income, "latent": latent}
    return columns, {"effect": beta, "beta": beta, "delta": delta}


def _births(
    random: np.random.Generator,
    n: int,
    rho: float = -0.25,
    beta: float = 0.0,
    integer: bool = True,
    spare: int = 0,
) -> _Drawn:
    age, educ = np.round(random.normal(26.79, 5.65, n)), np.round(random.normal(12.79, 2.18, n))
    black, unmarried = random.random(n) < 0.152, random.random(n) < 0.293
    centred = np.column_stack([age - 26.79, educ - 12.79, black - 0.152, unmarried - 0.293])
    spread, noise = 21.5, 555.0
    delta = options.real("rho", rho, -1, 1) * noise / (spread * np.sqrt(1 - rho**2))
    taste = random.normal(0, spread, n)
    latent = -19.8 + centred @ [0.3, -3.0, -8.0, 10.0] + taste
    cigs = np.maximum(np.round(latent) if integer else latent, 0)
    bwt = (
        3366
        + beta * cigs
        + centred @ [4.0, 20.0, -220.0, -110.0]
        + delta * taste
        + random.normal(0, noise, n)
    )
    columns = {
        "bwt": bwt,
        "cigs": cigs,
        "age": age,
        "educ": educ,
        "black": 1 * black,
        "unmarried": 1 * unmarried,
        "latent": latent,
    }
    # Controls that explain nothing, with tails as heavy as those of powers and rare dummies.
    for place in range(options.whole("spare", spare, 0, min(1_000, 100_000_000 // n))):
        columns[f"spare{place + 1}"] = random.standard_t(1.25, n)
    return columns, {"effect": beta, "beta": beta, "delta": float(delta)}


def _selection(random: np.random.Generator, n: int, selection: float = 1.0) -> _Drawn:
    educ, exper, benefit = random.normal(size=(3, n))
    v = random.uniform(size=n)
    hours = np.maximum(10 * (0.5 + educ + 0.3 * exper - benefit + special.logit(v)), 0)
    lwage = (
        1
        + 0.1 * educ
        + 0.05 * exper
        + selection * (0.1 * educ * v + 0.8 * v**2)
        + random.logistic(0, 0.2, n)
    )
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    unselected = special.expit(-0.5 - np.sqrt(2.09) * nodes)
    mean_v = mass @ (1 - unselected**2) / (2 * mass @ (1 - unselected))
    columns = {
        "lwage": np.where(hours > 0, lwage, np.nan),
        "educ": educ,
        "exper": exper,
        "hours": hours,
        "benefit": benefit,
        "latent": v,
    }
    effect = float(0.1 + 0.1 * selection * mean_v)
    return columns, {"effect": effect, "effect_at_v0": 0.1, "effect_per_v": 0.1 * selection}


def _sign(random: np.random.Generator, n: int, alpha: float = 0.0, rho: float = 0.5) -> _Drawn:
    z, eta, other = random.normal(size=(3, n))
    error = options.real("rho", rho, -1, 1) * eta + np.sqrt(1 - rho**2) * other
    x = 1 * (z + eta > 0)
    columns = {"y": 1 * (alpha * x + error > 0), "x": x, "z": z}
    return columns, {"effect": alpha, "alpha": alpha, "rho": rho}


# Each design's function, usual size, formula and controls.
_DESIGNS: dict[str, tuple[Callable[..., _Drawn], int, str, list[str]]] = {
    "television": (
        _television,
        4_330,
        "skill ~ tv | bunch(tv, at=0) + controls",
        ["C(group)", "income"],
    ),
    "births": (
        _births,
        20_000,
        "bwt ~ cigs | bunch(cigs, at=0) + controls",
        ["age", "educ", "black", "unmarried"],
    ),
    "ame": (deconvolution_designs.draw, 100_000, "y ~ x | bunch(x, at=0)", []),
    "selection": (
        _selection,
        5_000,
        "lwage ~ educ | select(hours, at=0) + controls | benefit",
        ["exper"],
    ),
    "sign": (_sign, 500, "y ~ x | endog(x) | z", []),
}


def simulate(
    name: literals.Simulation, n: int | None = None, seed: int = 0, **settings: Level
) -> pd.DataFrame:
    """Simulate a paper's design.

    Parameters
    ----------
    name : {"television", "births", "ame", "selection", "sign"}
        The design to draw from.
    n : int, optional
        The number of rows; by default the design's usual size.
    seed : int
        The same seed gives the same rows.
    **settings
        television: `errors` ("normal", "heteroskedastic", "logistic", "triangular", "uniform",
        "mixture"), `beta`, `delta`. births: `rho`, `beta`, `integer`, and `spare`, a number of
        heavy-tailed controls that explain nothing. ame: `design`, `sign`, `integer`.
        selection: `selection`, its strength. sign: `alpha`, `rho`.

    Returns
    -------
    DataFrame
        `frame.attrs["truth"]` holds the true values, the treatment's under "effect", and
        `frame.attrs["formula"]` a formula. A column `latent` shows what real data hide.

    Examples
    --------
    >>> import bunchreg as br
    >>> br.datasets.simulate("television", n=500, errors="logistic").attrs["truth"]
    {'effect': -3.07, 'beta': -3.07, 'delta': 2.87}
    """
    draw, size, formula, controls = _DESIGNS[options.word("name", name, literals.Simulation)]
    known = list(inspect.signature(draw).parameters)[2:]
    for key in settings:
        if key not in known:
            raise UnknownOptionError(
                f"The {name} design has no setting {key!r}.{nearest(key, known)} It has "
                f"{', '.join(known)}."
            )
    random = np.random.default_rng(options.whole("seed", seed, 0))
    columns, truth = draw(
        random, options.whole("n", size if n is None else n, 1, 100_000_000), **settings
    )
    frame = pd.DataFrame(columns)
    frame.attrs = {
        "simulated": True,
        "truth": truth,
        "formula": formula,
        "controls": [*controls, *(column for column in columns if column.startswith("spare"))],
    }
    return frame
