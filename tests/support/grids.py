"""Right, or loud: how a simulation grid with a known truth is run and judged.

A cell is right when the bias is under a quarter of a standard error and 95% intervals cover 92-98%
of the time. It is loud when the summary warns, or the call refuses, in nine samples of ten.
Where it warns in only some samples, the others must be right: that cell is flagged.

Bootstrap errors would need hundreds of fits a sample, so each sample gives two draws, and the
draws of all samples are pooled (Giacomini, Politis and White 2013).
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import bunchreg as br

DRAWS = 2
# A verdict near a limit is settled on more samples.
ROUNDS = (10, 120, 400, 1000)
OUTCOMES = ("right", "loud", "flagged", "neither")


def observe(call, truth, term=0):
    """One sample: the error, its standard error, whether it was covered, two draws, a warning."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = call()
    except br.BunchregError as error:
        return np.nan, np.nan, np.nan, np.nan, np.nan, f"refused: {error}"
    row, said = fit.tidy().iloc[term], " ".join(fit.warnings)
    reps = fit.glance().get("reps", [np.inf])[0]
    if reps == DRAWS:
        draws = fit.draws.iloc[:, term].to_numpy() - row.estimate
        if np.isclose(row.conf_low + row.conf_high, 2 * row.estimate, rtol=1e-9):
            draws = np.diff(draws) / np.sqrt(2) * [1, -1]  # normal intervals use their spread alone
        return row.estimate - truth, np.nan, np.nan, *draws, said
    covered = row.conf_low <= truth <= row.conf_high
    if reps < 39:  # too few draws for their 2.5% point
        covered = abs(row.estimate - truth) <= stats.t.isf(0.025, reps - 1) * row.std_error
    return row.estimate - truth, row.std_error, covered, np.nan, np.nan, said


@dataclass(frozen=True)
class Verdict:
    samples: int
    bias: float  # in standard errors
    coverage: float
    warned: float
    warning: str

    @classmethod
    def of(cls, rows):
        said = [row[-1] for row in rows if row[-1]]
        found = np.array([row[:-1] for row in rows if np.isfinite(row[0])], dtype=float)
        bias = coverage = np.nan
        if len(found):
            errors, draws = found[:, 0], found[:, 3:].ravel()
            if np.isfinite(draws).any():
                low, high = np.nanquantile(draws, [0.025, 0.975])
                bias = errors.mean() / np.nanstd(draws)
                coverage = np.mean((errors + low <= 0) & (errors + high >= 0))
            else:
                bias, coverage = errors.mean() / found[:, 1].mean(), found[:, 2].mean()
        commonest = pd.Series([text[:44] for text in said] or [""]).mode()[0]
        return cls(len(rows), bias, coverage, len(said) / len(rows), commonest)

    @property
    def is_right(self):
        return abs(self.bias) < 0.25 and 0.92 <= self.coverage <= 0.98

    @property
    def is_loud(self):
        return self.warned >= 0.9

    @property
    def is_plainly_wrong(self):
        slack = 4 / np.sqrt(self.samples)
        return abs(self.bias) > 0.25 + slack or self.coverage < 0.92 - 0.27 * slack


def judge(sample, cell, rounds=ROUNDS):
    """`sample(cell, seed)` on as many seeds as the verdict needs.

    The cores share the seeds and not the cells, as one cell can take longer than all the others.
    """
    rows = []
    for count in rounds:
        rows += Parallel(-1)(delayed(sample)(cell, seed) for seed in range(len(rows), count))
        verdict = Verdict.of(rows)
        silent = Verdict.of([row for row in rows if not row[-1]] or rows)
        passes = {"loud": verdict.is_loud, "right": verdict.is_right, "flagged": silent.is_right}
        outcome = next((word for word, passed in passes.items() if passed), "neither")
        is_settled = outcome != "neither" or silent.is_plainly_wrong
        if verdict.warned == 1 or (count > rounds[0] and is_settled):
            break
    quiet = {"silent_bias": silent.bias, "silent_coverage": silent.coverage}
    return {"outcome": outcome, **quiet, **vars(verdict)}


def label(cell):
    return ", ".join(f"{key}={value}" for key, value in cell.items())


def run(sample, cells, rounds=ROUNDS):
    """A row for each cell, under its label."""
    cells = list(cells)
    rows = [judge(sample, cell, rounds) for cell in cells]
    table = pd.DataFrame(rows, index=[label(cell) for cell in cells])
    print(table.round(3).to_csv(sep="\t"))
    return table


def failing(table):
    """The cells that are wrong and silent."""
    return set(table.index[table.outcome == "neither"])


def figures(table):
    """What is recorded of a grid, or of a part of one."""
    counts = {word: (table.outcome == word).sum() for word in OUTCOMES}
    alarms, wrong = table.warned[table.outcome == "right"], table[table.outcome == "neither"]
    return {
        "cases": len(table),
        **counts,
        "false_alarms": alarms.mean() if len(alarms) else 0.0,
        "most_false_alarms": max(alarms, default=0.0),
        "shortfalls": wrong[["bias", "silent_bias", "coverage", "warned"]].to_dict("index"),
    }


def false_alarms(parts):
    """The share of fits that warn in the cells that are right, from the figures of some parts."""
    rates, counts = zip(*((part["false_alarms"], part["right"]) for part in parts), strict=True)
    return np.average(rates, weights=counts)
