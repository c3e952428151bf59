"""The papers' own workload: smoking and birth weight, with controls, effects and clusters.

It reads Abrevaya's (2006) panel of births from the file that BIRTH_PANEL names, or from
../shared/data/birth-panel.csv.gz. Without the file it runs on a simulated stand-in.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
from costs import in_turns

import bunchreg as br

USUAL_PLACE = Path(__file__).resolve().parents[2] / "shared" / "data" / "birth-panel.csv.gz"
SHARES = {
    "male": 0.51,
    "married": 0.87,
    "black": 0.07,
    "adeqcode2": 0.17,
    "adeqcode3": 0.04,
    "novisit": 0.01,
    "pretri2": 0.1,
    "pretri3": 0.02,
}
CONTROLS = " + ".join(["dmage", "dmeduc", "nlbnl", *SHARES])
FORMULA = f"dbirwt ~ cigar | bunch(cigar) + {CONTROLS} + fe(stateres) + fe(year)"
WITHIN = "dmage + nlbnl + male + adeqcode2 + adeqcode3 + novisit + pretri2 + pretri3"
SIBLINGS = "with fe(momid3) + fe(year)"


def stand_in(mothers: int = 146_000) -> pd.DataFrame:
    """Simulated births, two to a mother. About 87% smoke nothing, and the rest heap on fives."""
    random, rows = np.random.default_rng(0), 2 * mothers
    sizes = random.lognormal(size=51)
    of_mother = {
        "momid3": np.arange(mothers),
        "stateres": random.choice(51, mothers, p=sizes / sizes.sum()),
        "dmeduc": np.clip(np.round(random.normal(13.9, 2.2, mothers)), 0, 17),
        "habit": random.normal(size=mothers),
    }
    frame = pd.DataFrame({name: np.repeat(values, 2) for name, values in of_mother.items()})
    frame["year"], frame["nlbnl"] = random.integers(9, size=rows), random.poisson(1.2, rows)
    frame["dmage"] = np.clip(np.round(random.normal(28, 5.4, rows)), 13, 50)
    for name, share in SHARES.items():
        frame[name] = 1.0 * (random.random(rows) < share)
    eta = 0.8 * frame.pop("habit") + 0.6 * random.normal(size=rows)
    index = -0.8 - 0.2 * (frame.dmeduc - 13.9) - 0.55 * frame.married + 0.2 * np.sin(frame.stateres)
    wanted = np.ceil(np.maximum(30 * np.expm1(0.5 * (index + eta)), 0))
    heaps = np.where(wanted > 12, 10, 5)
    heaped = (wanted > 3) & (random.random(rows) < 0.8)
    frame["cigar"] = np.minimum(np.where(heaped, heaps * np.round(wanted / heaps), wanted), 98)
    noise = 400 * random.standard_t(6, rows)
    frame["dbirwt"] = np.round(3400 - 5 * frame.cigar + 130 * frame.male - 50 * eta + noise)
    return frame


def load() -> tuple[pd.DataFrame, str]:
    """The births, and whether they are real."""
    path = Path(os.environ.get("BIRTH_PANEL", USUAL_PLACE))
    if not path.exists():
        return stand_in(), "simulated"
    return pd.read_csv(path).query("cigar < 99"), "real"  # 99 means unknown


def correct(frame: pd.DataFrame, **options: object) -> br.Result:
    return br.fit(FORMULA, frame, cluster="momid3", **options)


def siblings(frame: pd.DataFrame) -> br.Result:
    formula = f"dbirwt ~ cigar | bunch(cigar) + {WITHIN} + fe(momid3) + fe(year)"
    return br.fit(formula, frame, cluster="momid3")


def low_weight(frame: pd.DataFrame) -> br.Result:
    formula = f"I(dbirwt < 2500) ~ cigar | bunch(cigar) + {CONTROLS}"
    return br.correct(formula, frame, model="probit", cluster="momid3").att()


# The ratio to reach, and the work.
CASES: dict[str, tuple[float | None, Callable[[pd.DataFrame], object]]] = {
    "the default correction": (6, correct),
    "with checks=False": (3, partial(correct, checks=False)),
    'with expectation="skewed"': (12, partial(correct, expectation="skewed")),
    'with expectation="ranks"': (None, partial(correct, expectation="ranks")),
    'with "ranks" and checks=False': (None, partial(correct, expectation="ranks", checks=False)),
    "a fit and its diagnose()": (70, lambda frame: correct(frame).diagnose()),
    SIBLINGS: (40, siblings),
    "the regular bounds": (None, partial(correct, method="bounds", assume="regular")),
    "a probit of low weight and its att()": (None, low_weight),
}


def table(chosen: list[str]) -> br.Table:
    (frame, kind), rows = load(), {}
    plain = f"dbirwt ~ cigar + {CONTROLS} | stateres + year"
    peer = partial(pyfixest.feols, plain, frame, vcov={"CRV1": "momid3"})
    plain = f"dbirwt ~ cigar + {WITHIN} | momid3 + year"
    within = partial(pyfixest.feols, plain, frame, vcov={"CRV1": "momid3"})
    peer(), correct(frame)  # each loads and compiles its code
    for name in chosen:
        target, work = CASES[name]
        ours, theirs = in_turns(partial(work, frame), within if name == SIBLINGS else peer, 5)
        rows[name] = {
            "seconds": f"{ours:.3g}",
            "pyfixest's seconds": f"{theirs:.3g}",
            "ratio": f"{ours / theirs:.1f}",
            "target": "" if target is None else f"{target:g}",
        }
    return br.Table.from_frame(pd.DataFrame(rows).T.rename_axis(f"{len(frame):,} {kind} births"))
