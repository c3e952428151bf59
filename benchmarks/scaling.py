"""Time at a tenth of the rows and at all of them, and peak memory. Linux only."""

import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from samples import survey

import bunchreg as br

BUNCH, ENDOG = "y ~ x | bunch(x) + z", "works ~ treated | endog(treated) + z | instrument"
# Each case's rows, controls, formula and options.
CASES: dict[str, tuple[int, int, str, dict[str, Any]]] = {
    "OLS": (500_000, 20, "y ~ x | z", {}),
    "2SLS": (500_000, 20, ENDOG, {"method": "2sls"}),
    "Tobit correction": (500_000, 20, BUNCH, {}),
    "Tobit correction, 5 million rows": (5_000_000, 20, BUNCH, {}),
    "cells on distinct rows": (500_000, 20, BUNCH, {"cells": 10}),
    "kernel first step, 20 draws": (500_000, 2, BUNCH, {"smooth": True, "reps": 20}),
    "exogeneity test": (500_000, 20, BUNCH, {"method": "exogeneity"}),
    "bounds, 20 draws": (500_000, 20, BUNCH, {"method": "bounds", "reps": 20}),
    "AME, 20 draws": (500_000, 0, "y ~ x | bunch(x)", {"method": "ame", "reps": 20}),
    "selection, 200 score draws": (500_000, 5, "y ~ z | select(x) | instrument", {}),
    "sign test, instrument statistic": (293_771, 3, ENDOG, {}),
    "sign test, published τ, 20 draws": (293_771, 3, ENDOG, {"statistic": "published", "reps": 20}),
    "Tobit correction, rounded doses": (500_000, 20, "y ~ rounded | bunch(rounded) + z", {}),
    "Tobit correction, 8,000 effects": (400_000, 10, BUNCH + " + fe(county) + fe(cell)", {}),
    "OLS, an effect for each pair of rows": (400_000, 10, "y ~ x | z + fe(pair) + fe(cell)", {}),
    "Tobit correction and sensitivity": (500_000, 20, BUNCH, {}),
}


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(name: str, divisor: int) -> dict[str, float]:
    rows, controls, formula, options = CASES[name]
    frame, names = survey(rows // divisor, controls)
    frame["county"] = np.random.default_rng(2).integers(len(frame) // 50, size=len(frame))
    frame["pair"], frame["rounded"] = frame.index // 2, (2 * frame["x"]).round() / 2
    warnings.simplefilter("ignore", br.BunchregWarning)
    # A small fit first, so that imports and compiling are not counted.
    br.fit(formula, frame.head(9000), **{**options, "reps": 2}, context={"z": names})
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = megabytes("VmRSS"), []
    # A slow case runs three times too, or it alone would be timed on memory that is still cold.
    while len(seconds) < 3 or (sum(seconds) < 3 and len(seconds) < 5):
        start = time.perf_counter()
        fit = br.fit(formula, frame, **options, context={"z": names})
        if "sensitivity" in name:
            fit.sensitivity()
        del fit
        seconds.append(time.perf_counter() - start)
    columns = controls + 2 + ("instrument" in formula)
    return {
        "seconds": float(np.median(seconds)),
        "memory": megabytes("VmHWM") - before,
        "design": 8e-6 * len(frame) * columns,
    }


def in_new_process(*arguments: str) -> Any:
    command, folder = [sys.executable, *arguments], Path(__file__).resolve().parent
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=folder).stdout
    return json.loads(printed.splitlines()[-1])  # DuckDB may draw its progress before that line


def table(chosen: list[str]) -> br.Table:
    rows = {}
    for name in chosen:
        small, large = (in_new_process(__file__, name, divisor) for divisor in ("10", "1"))
        rows[name] = {
            "rows": f"{CASES[name][0]:,}",
            "seconds": f"{large['seconds']:.3g}",
            "times a tenth of the rows": f"{large['seconds'] / small['seconds']:.1f}",
            "peak, MB": f"{large['memory']:,.0f}",
            "allowed, MB": f"{4 * large['design'] + 300:,.0f}",
        }
    return br.Table.from_frame(pd.DataFrame(rows).T.rename_axis("work"))


def import_ratio(statement: str) -> float:
    code = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    runs = [
        [in_new_process("-c", code.format(name)) for name in (statement, "import formulaic")]
        for _ in range(9)
    ]
    return float(np.divide(*np.median(runs, axis=0)))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
