"""Runs notebooks in place and stores their outputs: python tools/run_notebooks.py [03 05 ...]"""

import re
import sys
from pathlib import Path
from time import perf_counter

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "vignettes"
# Python puts the kernel's temporary file before a warning, and the line of code after it.
_WARNING = re.compile(r"^\S+:\d+: (BunchregWarning: .*\n)(?:  .*\n)?", re.MULTILINE)


def run(path: Path) -> float:
    """The seconds that it took."""
    notebook, started = nbformat.read(path, as_version=4), perf_counter()
    settings = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
    NotebookClient(notebook, resources={"metadata": {"path": FOLDER}}, **settings).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # which also holds the line that shows progress
                output.text = "".join(_WARNING.findall(output.text.replace("\r", "\n")))
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    nbformat.write(notebook, path)
    return perf_counter() - started


if __name__ == "__main__":
    for path in sorted(FOLDER.glob("*.ipynb")):
        if path.name.startswith(tuple(sys.argv[1:]) or ""):
            print(f"{path.name} ran in {run(path):.0f} s", flush=True)
