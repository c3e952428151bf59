"""Large data and many dummies, each beside its peer in one run. Linux only.

The first two cases write a simulated Parquet file of about 400 MB to a temporary folder.
"""

import json
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import timed
from samples import survey
from scaling import in_new_process, megabytes

import bunchreg as br

BIRTHS = "bwt ~ cigs | bunch(cigs) + C(age) + C(state) + C(educ)"
SPLINE = "bwt ~ cigs | bunch(cigs) + cr(age, df=4) + C(educ) + fe(state)"
GROUP_BY = """select cigs, age, state, educ, count(*), avg(bwt), var_pop(bwt)
    from read_parquet(?) group by all"""


def write_births(path: str, rows: int) -> None:
    """Simulated births, whose regressors take about 200,000 combinations of values."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, size, writer = np.random.default_rng(0), min(rows, 2_000_000), None
    for _ in range(rows // size):
        age, state, educ = (random.integers(count, size=size) for count in (25, 51, 4))
        eta = random.normal(size=size)
        cigs = np.round(np.maximum(-6 + 0.1 * age - 2 * educ + np.sin(state) + 12 * eta, 0))
        bwt = np.round(3300 - 5 * cigs + 4 * age - 40 * eta + random.normal(0, 500, size))
        columns = {"bwt": bwt, "cigs": cigs, "age": age + 18, "state": state, "educ": educ}
        table = pa.table({name: values.astype(np.int32) for name, values in columns.items()})
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def in_turns(ours: Callable[[], object], theirs: Callable[[], object]) -> dict[str, float]:
    """Median seconds of each. Memory is measured before the peer has run."""
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    ours()
    memory = {"peak": megabytes("VmHWM"), "rise": megabytes("VmHWM") - before}
    seconds = [(timed(ours, 1)[0], timed(theirs, 1)[0]) for _ in range(3)]
    own, other = map(statistics.median, zip(*seconds, strict=True))
    return {"ours": own, "theirs": other, **memory}


def parquet() -> dict[str, float]:
    import duckdb

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "births.parquet")
        in_new_process("-c", f"import large; large.write_births({path!r}, 10**8); print(0)")
        return in_turns(
            partial(br.fit, BIRTHS, duckdb.read_parquet(path), grouped=True),
            lambda: duckdb.execute(GROUP_BY, [path]).fetchnumpy(),
        )


def first_call(code: str) -> dict[str, float]:
    """Seconds and memory of `code` in a new process, with every import that it needs."""
    script = f"""import time, warnings
warnings.simplefilter("ignore")
start = time.perf_counter()
{code}
seconds = time.perf_counter() - start
import json, scaling
print()
print(json.dumps({{"seconds": seconds, "peak": scaling.megabytes("VmHWM")}}))"""
    return in_new_process("-c", script)


def parquet_in_new_process() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "births.parquet")
        in_new_process("-c", f"import large; large.write_births({path!r}, 10**8); print(0)")
        fit = f"bunchreg.fit({SPLINE!r}, duckdb.read_parquet({path!r}), grouped=True)"
        group = f"duckdb.execute({GROUP_BY!r}, [{path!r}]).fetchnumpy()"
        codes = f"import bunchreg, duckdb; {fit}", f"import duckdb; {group}"
        ours, theirs = zip(*([first_call(code) for code in codes] for _ in range(5)), strict=True)
    own, other = (statistics.median(run["seconds"] for run in runs) for runs in (ours, theirs))
    peak = max(run["peak"] for run in ours)
    return {"ours": own, "theirs": other, "peak": peak, "rise": peak}


def thousand_dummies(method: str) -> dict[str, float]:
    """`describe` or the fit, beside the fit. Compare the two cases' memory."""
    frame = survey(100_000, 1)[0]
    frame["county"] = np.random.default_rng(1).integers(1001, size=len(frame))
    formula, work = "y ~ x | bunch(x) + z0 + C(county)", getattr(br, method)
    work(formula, frame[frame.county < 100])  # loads the compiled loops
    return in_turns(partial(work, formula, frame), partial(br.fit, formula, frame))


def dummies(factors: int) -> dict[str, float]:
    import pyfixest

    frame, random = survey(200_000, 1)[0], np.random.default_rng(1)
    for place in range(factors):
        frame[f"g{place}"] = random.integers(1 + 300 // factors, size=len(frame))
    terms = " + ".join(["z0", *(f"C(g{place})" for place in range(factors))])
    theirs = partial(pyfixest.feols, f"y ~ x + {terms}", frame, vcov="hetero")
    found = in_turns(partial(br.fit, f"y ~ x | bunch(x) + {terms}", frame), theirs)
    plain = br.fit(f"y ~ x | {terms}", frame)
    np.testing.assert_allclose(plain.std_errors["x"], theirs().se()["x"], rtol=1e-6)
    return found


def gram(peer: str) -> dict[str, float]:
    """The product that a sparse fit spends most time on, for 15 factors of 20 levels."""
    from scipy import sparse

    from bunchreg.numerics.sparse import by_level, scaled_rows, sparse_cross

    random = np.random.default_rng(0)
    codes, weights = random.integers(20, size=(15, 200_000)), random.random(200_000)
    matrix = sparse.hstack([by_level(c, 20, np.ones(len(c))) for c in codes], format="csr")
    ours = partial(sparse_cross, matrix, matrix, weights)
    if peer == "scipy":
        return in_turns(ours, lambda: scaled_rows(matrix, weights).T @ matrix)
    import tabmat

    theirs = tabmat.SplitMatrix([tabmat.CategoricalMatrix(own) for own in codes])
    np.testing.assert_allclose(ours(), theirs.sandwich(weights))
    return in_turns(ours, partial(theirs.sandwich, weights))


# Each case's peer, and how it is measured.
CASES: dict[str, tuple[str, Callable[[], dict[str, float]]]] = {
    "Tobit correction, grouped, 100 million rows of Parquet": ("DuckDB's own group-by", parquet),
    "the same with a spline and fe(), in a new process": (
        "DuckDB's own group-by, in a new process",
        parquet_in_new_process,
    ),
    "Tobit correction, 100,000 rows, 1,000 dummies": ("itself", partial(thousand_dummies, "fit")),
    "describe, 100,000 rows, 1,000 dummies": ("that fit", partial(thousand_dummies, "describe")),
    "Tobit correction, 200,000 rows, 300 dummies of one factor": (
        "pyfixest, uncorrected",
        partial(dummies, 1),
    ),
    "the same, with 300 dummies of 15 factors": ("pyfixest, uncorrected", partial(dummies, 15)),
    "one product Z′WZ of 15 factors": ("SciPy's sparse product", partial(gram, "scipy")),
    "the same product": ("tabmat", partial(gram, "tabmat")),
}


def table(chosen: list[str]) -> br.Table:
    rows = {}
    for name in chosen:
        found = in_new_process(__file__, name)
        rows[name] = {
            "over": CASES[name][0],
            "seconds": f"{found['ours']:.3g}",
            "its seconds": f"{found['theirs']:.3g}",
            "ratio": f"{found['ours'] / found['theirs']:.2f}",
            "rise in memory, MB": f"{found['rise']:,.0f}",
            "peak, MB": f"{found['peak']:,.0f}",
        }
    return br.Table.from_frame(pd.DataFrame(rows).T.rename_axis("work"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BunchregWarning)
    print(json.dumps(CASES[sys.argv[1]][1]()))
