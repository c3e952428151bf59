"""A result of each kind, on simulated data.

Run as a script, it writes them to the folder that is named, each with its tidy() and its summary.
A folder that has been released is never written again: every later release must open it.
"""

import functools
import sys
import warnings
from pathlib import Path

import bunchreg as br


@functools.cache
def every_kind():
    from support.entry_points import ENTRIES, clean

    data = clean()
    kinds = {name: entry(data, cluster="id") for name, entry in ENTRIES.items()}
    formula = ENTRIES["tobit"].formula()
    return kinds | {
        "no_errors": ENTRIES["tobit"](data, vcov="none"),
        "first_step": kinds["tobit"].first_step,
        "sensitivity": kinds["tobit"].sensitivity([-2, -5, -9]),
        "comparison": kinds["tobit"].compare_first_steps(reps=4),
        "description": br.describe(formula, data),
        "curve": kinds["selection"].qsf([-2, 3], [0.25, 0.5]),
        "open_bounds": kinds["selection"].bounds(-9, quantile=[0.02, 0.5], population="all"),
        "convex_bounds": br.bounds(formula, data, assume="convex", cells=1, reps=8),
        "results": br.fit(formula, data, split=(data.female + 2 * (data.index < 3)).rename("s")),
    }


def later_kinds(kinds):
    """What release 0.3.0 added to the format: checks, diagnoses, ignored codes and headlines."""
    from support.entry_points import ENTRIES, clean

    data, fit = clean(), kinds["tobit"]
    ignoring = ENTRIES["tobit"](data, cluster="team", ignore=["few-clusters"])
    parts = br.decompose(ENTRIES["selection"].formula("age"), data, by="female", reps=8)
    return {
        "check": fit.residual_check(reps=30),
        "diagnosis": fit.diagnose(reps=30),
        "ignoring": ignoring,
        "decomposition": parts,
    }


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    warnings.simplefilter("ignore")
    kinds = every_kind()
    for name, result in (kinds | later_kinds(kinds)).items():
        result.save(Path(sys.argv[1]) / f"{name}.json")
        result.tidy().to_csv(Path(sys.argv[1]) / f"{name}.csv", index=False)
        (Path(sys.argv[1]) / f"{name}.txt").write_text(result.summary(), encoding="utf-8")
