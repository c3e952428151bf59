"""The long Monte Carlo studies whose results the notebooks show. All their data are simulated.

Each writes one file to the folder studies/. For example:

    python vignettes/studies.py television-appendix --reps 10000
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd

import bunchreg as br

HERE = Path(__file__).parent
TELEVISION = "skill ~ tv | bunch(tv, at=0) + controls"
BIRTHS = "bwt ~ cigs | bunch(cigs, at=0) + controls"
CHOICES: dict[str, dict[str, Any]] = {
    "Controls": {"method": "ols"},
    "Tobit": {},
    "Tobit by cell": {"cells": "group"},
    "Tail symmetry": {"cells": "group", "expectation": "tail_symmetry"},
}
Parts = Iterator[pd.DataFrame]


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE.parent / "datasets" / "published" / f"{name}.csv")


def study(estimators: dict[str, Any], design: Any, reps: int, **options: Any) -> pd.DataFrame:
    """A row for each estimator."""
    found = br.monte_carlo(estimators, design, reps=reps, n_jobs=-1, **options)
    return found.to_frame().rename_axis("estimator").reset_index()


def on_television(names: list[str]) -> dict[str, Any]:
    return {name: partial(br.fit, TELEVISION, vcov="none", **CHOICES[name]) for name in names}


def television_table(reps: int) -> Parts:
    """Caetano, Caetano and Nielsen's Table 1, with the β and δ of its column (iv)."""
    every = {"No controls": partial(br.fit, "skill ~ tv"), **on_television(list(CHOICES))}
    terms = [("beta", "tv", every), ("delta", "bunch(tv)", on_television(list(CHOICES)[1:]))]
    for outcome, beta, delta in [("cognitive", 1.52, -1.90), ("non-cognitive", -3.07, 2.87)]:
        for symbol, term, estimators in terms:
            found = study(estimators, "television", reps, beta=beta, delta=delta, term=term)
            yield found[["estimator", "mean", "sd"]].assign(outcome=outcome, term=symbol)


def television_appendix(reps: int) -> Parts:
    """Table 1 of their appendix."""
    cells = published("correction-appendix-table-1")[["n", "errors"]].drop_duplicates()
    for n, errors in cells.itertuples(index=False):
        found = study(on_television(list(CHOICES)), "television", reps, n=n, errors=errors)
        yield found[["estimator", "bias", "sd"]].assign(n=n, errors=errors)


def births_shapes(reps: int) -> Parts:
    """The same study, on samples of 10,000 that are calibrated to the real births."""
    fit = br.fit(BIRTHS, br.datasets.load("births"))
    estimators = {
        "Uncorrected": partial(br.fit, BIRTHS, method="ols"),
        "Tobit": partial(br.fit, BIRTHS),
        "Skewed": partial(br.fit, BIRTHS, expectation="skewed"),
    }
    for shape in ("normal", "logistic", "uniform", "skewed"):
        found = study(estimators, fit.simulate, reps, shape=shape, n=10_000)
        yield found[["estimator", "bias", "sd"]].assign(shape=shape)


def exogeneity_power(reps: int) -> Parts:
    """Table S-II of Caetano's supplement, with 240 idle controls, up to 5,000 rows."""
    tests = {f"{h}": partial(br.exogeneity_test, BIRTHS, bandwidth=h) for h in (3, 7, 13)}
    cells = published("exogeneity-table-s2").query("n <= 5000")[["n", "rho"]].drop_duplicates()
    for n, rho in cells.itertuples(index=False):
        found = study(tests, "births", reps, n=n, rho=rho, integer=False, spare=240)
        found = found.rename(columns={"estimator": "bandwidth"})
        yield found[["bandwidth", "reject_5"]].assign(n=n, rho=rho)


def sign_table(reps: int) -> Parts:
    """Abrevaya, Hausman and Khan's Table 1."""
    fit = partial(br.fit, "y ~ x | endog(x) | z")
    tests = {
        "MLE": partial(fit, method="biprobit"),
        "IV": partial(fit, method="2sls"),
        "tau": partial(fit, reps=100),
    }
    cells = published("sign-table-1")[["alpha", "rho"]].drop_duplicates()
    for alpha, rho in cells.itertuples(index=False):
        found = study(tests, "sign", reps, alpha=alpha, rho=rho, seed=round(100 * rho + 10 * alpha))
        yield found[["estimator", "reject_5", "reject_10"]].assign(alpha=alpha, rho=rho)


# Each study, and the number of samples behind its stored file.
STUDIES: dict[str, tuple[Callable[[int], Parts], int]] = {
    "television-table": (television_table, 200),
    "television-appendix": (television_appendix, 200),
    "births-shapes": (births_shapes, 200),
    "exogeneity-power": (exogeneity_power, 100),
    "sign-table": (sign_table, 1000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=STUDIES)
    parser.add_argument("--reps", type=int, help="the number of samples in each cell")
    asked, started = parser.parse_args(), perf_counter()
    make, usual = STUDIES[asked.name]
    table = pd.concat(make(reps := asked.reps or usual)).assign(reps=reps, version=br.__version__)
    table.round(4).to_csv(path := HERE / "studies" / f"{asked.name}.csv", index=False)
    print(f"Wrote {path.name} in {(perf_counter() - started) / 60:.1f} minutes.")
