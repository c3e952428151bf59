"""Print the tables of docs/performance.md: python benchmarks/run.py [word in a case's name]

Needs pyfixest, DuckDB, tabmat, and R with survival and quantreg.
"""

import sys
import warnings

import births
import costs
import large
import peers
import scaling

import bunchreg as br

if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BunchregWarning)
    for module in (births, costs, large, peers, scaling):
        names = [
            name for name in module.CASES if " ".join(sys.argv[1:]) in f"{module.__name__} {name}"
        ]
        if names:
            print(module.table(names).to_markdown(), end="\n\n", flush=True)
    for statement in ("import bunchreg", "from bunchreg import *"):
        print(f"`{statement}`: {scaling.import_ratio(statement):.2f} times `import formulaic`")
