"""bunchreg beside a peer on the same data in the same run. The answers must agree."""

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from samples import survey

import bunchreg as br
from bunchreg.inference.parallel import task_random
from bunchreg.numerics.concordance import MatchedPairs, ranks
from bunchreg.numerics.distribution_regression import distribution_regression
from bunchreg.numerics.quantile_regression import quantile_regression

Comparison = tuple[float, float, Any, Any]  # our seconds, the peer's, our answer, the peer's


def timed(work: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), answer


def in_r(task: str, frame: pd.DataFrame, names: list[str]) -> tuple[float, np.ndarray]:
    """R's time and answer. A draw uses the rows of bunchreg's first draw."""
    order = np.argsort(frame["x"].to_numpy() > 0, kind="stable")
    drawn = 1 + order[task_random(0, 0).integers(len(frame), size=len(frame))]
    columns = frame.assign(drawn=drawn)[["y", "x", "cell", "drawn", *names]].to_numpy(float)
    with tempfile.TemporaryDirectory() as folder:
        columns.T.tofile(Path(folder) / "data")
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            task,
            Path(folder) / "data",
            str(columns.shape[1]),
        ]
        seconds, *answer = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )
    return seconds, np.array(answer)


def correction(task: str, rows: int, centre: float, **options: Any) -> Comparison:
    frame, names = survey(rows, 20, centre)
    draws = options.get("reps", 1)
    ours, fit = timed(
        lambda: br.correct("y ~ x | bunch(x) + z", frame, context={"z": names}, **options)
    )
    theirs, answer = in_r(task, frame, names)
    return ours, theirs * draws, (fit.params if draws == 1 else fit.draws.iloc[0])[:2], answer


def published_in_numpy(
    x: np.ndarray, y: np.ndarray, h: float, smoothing: float, curve: Any
) -> float:
    """Section 5 of the AME paper, with the bandwidths given and 48 frequencies."""
    y0, near = y[x == 0], (x > 0) & (x < h)
    u, root = x[near] / h, np.sqrt(1 - x[near] / h)
    slope, limit = np.polyfit(x[near], y[near], 1, w=root)
    residuals = y[near] - np.interp(x[near], *curve)
    mean, square = np.polyfit(x[near], np.column_stack([residuals, residuals**2]), 1, w=root)[1]
    nodes, spacing = np.polynomial.legendre.leggauss(48)
    v, spacing = (nodes + 1) / 2, spacing / 2
    waves = np.array([np.cos(t * (y0 - limit)).mean() for t in v / smoothing])
    g = (
        spacing
        @ (waves * np.exp((square - mean**2) * (v / smoothing) ** 2 / 2) * (1 - v**2) ** 3)
        / np.pi
        / smoothing
    )
    edge = x[(x > 0) & (x <= h)] / h
    a = -np.sum(1 - 2 * edge) / np.sum(edge * (1 - edge))
    density = np.sum(1 - u**2) / len(x) / h / (spacing @ ((1 - v**2) * np.exp(a * v)))
    return slope - np.sign(limit - y0.mean()) * density / np.mean(x == 0) / g


def published_ame() -> Comparison:
    frame = br.datasets.simulate("ame", 430_000, design="smoking", integer=True)
    widths = dict.fromkeys(["slope", "level", "density", "noise"], 4.0)
    ours, fit = timed(
        lambda: br.ame(
            "y ~ x | bunch(x)", frame, deconvolution="published", bandwidth=widths, reps=2500
        ),
        1,
    )
    tuning, x, y = (
        fit._fitted.exact.parts[0].group.tuning,
        frame["x"].to_numpy(),
        frame["y"].to_numpy(),
    )

    def refit(rows: Any) -> float:
        return published_in_numpy(x[rows], y[rows], 4.0, tuning.deconvolution, tuning.curve)

    theirs = timed(lambda: refit(np.random.default_rng().integers(len(x), size=len(x))), 5)[0]
    return ours, 2500 * theirs, fit.params["x"], refit(slice(None))


def regression(task: str, rows: int) -> Comparison:
    frame, names = survey(rows, 19)
    frame["y"] += np.random.default_rng(1).logistic(size=rows)
    matrix, y, ones = (
        np.column_stack([np.ones(rows), frame[names]]),
        frame["y"].to_numpy(),
        np.ones(rows),
    )
    thresholds = np.sort(y)[rows * np.arange(1, 101) // 101 - 1]
    if task == "quantile":
        ours, answer = timed(lambda: quantile_regression(matrix, y, ones, 0.5), 7)
    else:
        ours, answer = timed(lambda: distribution_regression(matrix, y, ones, thresholds)[:, 1])
    theirs, expected = in_r(task, frame, names)
    return ours, theirs, answer, expected


def tau(outcome: str) -> Comparison:
    frame = survey(20_000, 2)[0]
    y, index, position = (
        frame[outcome].to_numpy(),
        frame["instrument"].to_numpy(),
        frame["z0"].to_numpy() / 0.055,
    )

    def fast() -> float:
        pairs = MatchedPairs(ranks(y), np.zeros(len(y), dtype=int), [position], np.ones(len(y)))
        return pairs.concordance(index) / pairs.total()

    def blocked() -> float:
        signed, plain = 0.0, -float(len(y))
        weight, work = np.empty((2, 8, len(y)))  # reused, and small enough for the cache
        for start in range(0, len(y), 8):
            rows = slice(start, start + 8)
            np.square(np.subtract(position[rows, None], position, out=work), out=work)
            plain += np.maximum(np.subtract(1, work, out=work), 0, out=weight).sum()
            for values in (y, index):
                weight *= np.sign(np.subtract(values[rows, None], values, out=work), out=work)
            signed += weight.sum()
        return signed / plain

    (ours, answer), (theirs, expected) = timed(fast, 7), timed(blocked, 1)
    return ours, theirs, answer, expected


CASES: dict[str, tuple[str, float, Callable[[], Comparison]]] = {
    "Tobit correction with errors, 500,000 × 20": (
        "R survreg + lm.fit",
        5,
        lambda: correction("tobit", 500_000, 0),
    ),
    "the same, 200 draws": (
        "the same for each draw",
        40,
        lambda: correction("tobit_draw", 500_000, 0, vcov="bootstrap", reps=200),
    ),
    "tail symmetry, 10 cells, 4,330 × 20, 1,000 draws": (
        "a loop in R",
        10,
        lambda: correction(
            "tails_draw", 4330, 2, expectation="tail_symmetry", cells="cell", reps=1000
        ),
    ),
    "published AME, 430,000 rows, 2,500 draws": ("resampling in NumPy", 20, published_ame),
    "distribution regression, 20,000 × 20, 100 thresholds": (
        "R glm.fit",
        5,
        lambda: regression("distribution", 20_000),
    ),
    "quantile regression, 100,000 × 20": (
        "R quantreg, pfn",
        1,
        lambda: regression("quantile", 100_000),
    ),
    "kernel-weighted τ, 20,000 rows, binary outcome": (
        "a blocked NumPy sum",
        50,
        lambda: tau("works"),
    ),
    "the same, continuous outcome": ("a blocked NumPy sum", 50, lambda: tau("y")),
}


def table(chosen: list[str]) -> br.Table:
    rows = {}
    for name in chosen:
        peer, target, compare = CASES[name]
        ours, theirs, answer, expected = compare()
        np.testing.assert_allclose(answer, expected, rtol=1e-6, atol=1e-7, err_msg=name)
        rows[name] = {
            "peer": peer,
            "bunchreg, s": f"{ours:.3g}",
            "peer, s": f"{theirs:,.0f}" if theirs >= 100 else f"{theirs:.3g}",
            "times faster": f"{theirs / ours:.1f}",
            "target": f"{target:g}",
        }
    return br.Table.from_frame(pd.DataFrame(rows).T.rename_axis("work"))
