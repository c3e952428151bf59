"""The accuracy page shows what the simulations recorded, and the record is kept case by case."""

import runpy
from pathlib import Path

import numpy as np
from support.figures import FOLDER, read_cases, write_case

TOOL = Path(__file__).parents[2] / "tools" / "accuracy_page.py"


def test_the_page_is_what_the_tool_writes():
    tool = runpy.run_path(str(TOOL))
    for name, template in tool["PAGES"].items():
        page = (tool["ROOT"] / "docs" / name).read_text(encoding="utf-8")
        assert page == tool["page"](template), f"Run {TOOL.name}."


def test_each_simulation_has_a_record_and_each_record_a_simulation():
    simulations = {path.stem for path in FOLDER.parent.glob("test_*.py")} - {Path(__file__).stem}
    assert {f"test_{path.stem}" for path in FOLDER.glob("*.json")} == simulations


def test_running_a_case_again_rewrites_its_line_alone(tmp_path):
    path = tmp_path / "figures.json"
    for case in ("first", "second"):
        write_case(path, case, {"commit": "old", "figures": {"size": np.float64(0.05)}})
    before = path.read_text().splitlines()
    write_case(path, "first", {"commit": "new", "figures": {"size": np.nan}})
    assert read_cases(path)["first"] == {"commit": "new", "figures": {"size": None}}
    assert path.read_text().splitlines()[2:] == before[2:]
