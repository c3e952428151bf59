"""The calls for the papers' own data run, on simulated frames with the same columns."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from support.files import ROOT

import bunchreg as br
from bunchreg.inference.plan import Plan

PAGE = (ROOT / "datasets" / "README.md").read_text(encoding="utf-8")
CALLS = dict(re.findall(r"^### (.*?)\n.*?```python\n(.*?)```", PAGE, re.S | re.M))


def women(n=2000):
    data, rng = br.datasets.simulate("selection", n), np.random.default_rng(1)
    return data.assign(
        school=pd.cut(data.educ, [-9, -0.3, 0.6, 9], labels=["low", "middle", "high"]),
        age=(40 + 8 * data.exper).round(),
        hours=data.hours.round(),
        partner=rng.integers(0, 2, n),
        region=rng.integers(0, 3, n),
    )


def mothers(n=1500):
    data, rng = br.datasets.simulate("sign", n), np.random.default_rng(1)
    columns = {"worked": data.y, "morekids": data.x, "samesex": 1 * (data.z > 0)}
    frame = pd.DataFrame(columns).assign(educ=rng.integers(8, 17, n), age=rng.integers(21, 36, n))
    frame.attrs["controls"] = ["educ", "age"]
    return frame


FRAMES = {
    "The correction": lambda: br.datasets.simulate("television", 1500),
    "Births": lambda: br.datasets.simulate("births", 30_000),
    "Selection": women,
    "The sign test": mothers,
}


@pytest.mark.thorough
@pytest.mark.expects("hidden-shape")
@pytest.mark.parametrize("paper", FRAMES)
def test_each_call_runs(paper, monkeypatch):
    checked = Plan.checked
    monkeypatch.setattr(Plan, "checked", lambda shared: checked({**shared, "reps": 3}))
    names = {"br": br, "data": FRAMES[paper]()}
    exec(CALLS[paper], names)
    tables = [str(value) for name, value in names.items() if name.startswith("table")]
    assert set(CALLS) == set(FRAMES) and tables
    assert all(re.search(r"\d\.\d", table) for table in tables)


def test_the_lesson_holds_no_solutions():
    cells = json.loads((ROOT / "vignettes" / "07-lesson.ipynb").read_text("utf-8"))["cells"]
    assert "".join(cells[-1]["source"]).startswith("## Exercises")
