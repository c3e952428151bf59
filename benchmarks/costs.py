"""What a fit costs, as a multiple of a simpler job on the same data in the same run."""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
from peers import timed
from samples import survey

import bunchreg as br
from bunchreg.estimators.correction.audit.rivals import find_objections

BUNCH, ENDOG = "y ~ x | bunch(x) + z", "works ~ treated | endog(treated) + z | instrument"
Work = Callable[[], object]


def in_turns(first: Work, second: Work, runs: int = 7) -> tuple[float, float]:
    """Median seconds. The two take turns, so that a slow spell falls on both."""
    seconds = [(timed(first, 1)[0], timed(second, 1)[0]) for _ in range(runs)]
    ours, theirs = map(statistics.median, zip(*seconds, strict=True))
    return ours, theirs


def tobit() -> tuple[float, float]:
    frame, names = survey(500_000, 20)
    return in_turns(
        partial(br.fit, BUNCH, frame, context={"z": names}),
        partial(pyfixest.feols, f"y ~ x + {' + '.join(names)}", frame, vcov="hetero"),
    )


def check() -> tuple[float, float]:
    """The check is timed alone, since it is far less than the noise in two whole fits."""
    frame, names = survey(500_000, 20)
    fit = partial(br.fit, BUNCH, frame, context={"z": names})
    ours, whole = in_turns(partial(find_objections, fit()._setup()), fit)
    return ours, whole - ours


def skewed(rows_are_skewed: bool) -> tuple[float, float]:
    frame, names = survey(500_000, 20)
    fit = partial(br.fit, BUNCH, frame, context={"z": names})
    other = frame.assign(x=np.expm1(0.7 * frame.x)) if rows_are_skewed else frame
    return in_turns(partial(br.fit, BUNCH, other, context={"z": names}, expectation="skewed"), fit)


def check_that_warns() -> tuple[float, float]:
    frame, names = survey(500_000, 20)
    fit = partial(br.fit, BUNCH, context={"z": names})
    return in_turns(partial(fit, frame.assign(x=np.expm1(0.7 * frame.x))), partial(fit, frame), 3)


def draw() -> tuple[float, float]:
    frame, names = survey(500_000, 20)
    fit = partial(br.fit, BUNCH, frame, context={"z": names}, vcov="bootstrap")
    many, few = in_turns(partial(fit, reps=110), partial(fit, reps=10), 3)
    matrix = np.column_stack([np.ones(len(frame)), frame[["x", *names]]])
    return (many - few) / 100, timed(lambda: matrix.T @ matrix, 25)[0]


def effects() -> tuple[float, float]:
    frame, names = survey(400_000, 10)
    frame["county"] = np.random.default_rng(1).integers(8_000, size=len(frame))
    controls = " + ".join(names)
    ours = partial(br.fit, f"y ~ x | {controls} + fe(county) + fe(cell)", frame, cluster="county")
    formula = f"y ~ x + {controls} | county + cell"
    theirs = partial(pyfixest.feols, formula, frame, vcov={"CRV1": "county"})
    np.testing.assert_allclose(ours().std_errors["x"], theirs().se()["x"], rtol=1e-6)
    return in_turns(ours, theirs)


def quantile_effect() -> tuple[float, float]:
    frame, names = survey(100_000, 5)

    def effect(vcov: str | None) -> object:
        fit = br.fit("y ~ z | select(x) | instrument", frame, context={"z": names}, vcov=vcov)
        return fit.effect(0, 1, quantile=0.5)

    return in_turns(partial(effect, None), partial(effect, "none"), 1)


def sign() -> tuple[float, float]:
    frame, names = survey(300_000, 3)
    fit = partial(br.fit, ENDOG, frame, context={"z": names})
    return in_turns(fit, partial(fit, method="2sls"))


def sensitivity() -> tuple[float, float]:
    frame, names = survey(500_000, 20)
    fit = partial(br.fit, BUNCH, frame, context={"z": names})
    return in_turns(fit().sensitivity, fit, 3)


# What each is measured against, the ratio to reach, the one to aim for, and the two times.
CASES: dict[str, tuple[str, float | None, float | None, Callable[[], tuple[float, float]]]] = {
    "Tobit correction with errors, 500,000 × 20": ("pyfixest, uncorrected", 1.5, 1, tobit),
    "its check of the first step": ("the rest of the fit", 0.1, None, check),
    "the skewed step, normal doses": ("the Tobit fit", 4, None, partial(skewed, False)),
    "the skewed step, log-normal doses": ("the Tobit fit", 4, None, partial(skewed, True)),
    "a Tobit fit whose check finds the skewed step": (
        "the Tobit fit",
        None,
        None,
        check_that_warns,
    ),
    "one refitted pairs draw of the Tobit": ("one pass of Z′Z", 2, 1, draw),
    "its sensitivity curve": ("the fit", 1, 1, sensitivity),
    "OLS with two sets of effects, 400,000 × 10": ("pyfixest", 1, 1, effects),
    "a quantile effect with errors, 100,000 rows": ("the estimate alone", 10, 3, quantile_effect),
    "sign test with errors, 300,000 × 3": ("2SLS", 3, 1.5, sign),
}


def table(chosen: list[str]) -> br.Table:
    rows = {}
    for name in chosen:
        base, reach, aim, measure = CASES[name]
        ours, theirs = measure()
        rows[name] = {
            "over": base,
            "seconds": f"{ours:.3g}",
            "its seconds": f"{theirs:.3g}",
            "ratio": f"{ours / theirs:.2f}",
            "target": f"{reach:g}" if reach else "",
            "aim": f"{aim:g}" if aim else "",
        }
    return br.Table.from_frame(pd.DataFrame(rows).T.rename_axis("work"))
