"""A result of each kind, on simulated data.

Run as a script, it writes them to the folder that is named, each with its tidy(). A folder
that has been released is never written again: every later release must open it.
"""

import sys
import warnings
from pathlib import Path

import bunchreg as br


def every_kind():
    from entry_points import ENTRIES, clean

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


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    warnings.simplefilter("ignore")
    for name, result in every_kind().items():
        result.save(Path(sys.argv[1]) / f"{name}.json")
        result.tidy().to_csv(Path(sys.argv[1]) / f"{name}.csv", index=False)
