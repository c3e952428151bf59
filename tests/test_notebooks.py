"""What the notebooks store: their outputs, and the results of the long studies."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support.files import ROOT

NOTEBOOKS = sorted(ROOT.glob("vignettes/*.ipynb"))


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def cells(request):
    return json.loads(request.param.read_text(encoding="utf-8"))["cells"]


def test_it_says_how_long_it_takes(cells):
    seconds = re.search(r"runs in about (\d+) seconds", "".join(cells[0]["source"]))[1]
    assert 0 < int(seconds) < 90


def test_it_was_run_from_top_to_bottom(cells):
    counts = [cell["execution_count"] for cell in cells if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))


def test_no_warning_appears_twice(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    shown = "".join("".join(o.get("text") or o["data"]["text/plain"]) for o in outputs)
    words = " ".join(shown.split())
    said = re.findall(r"BunchregWarning: (.*?\[[a-z-]+\])", words)
    times = Counter({message: words.count(message) for message in said})
    assert [message for message, count in times.items() if count > 1] == []


def test_the_stored_study_agrees_with_the_sign_papers_table_1():
    keys, rates = ["rho", "alpha", "estimator"], ["reject_5", "reject_10"]
    ours, paper = (
        pd.read_csv(ROOT / path).set_index(keys)[rates].sort_index()
        for path in ("vignettes/studies/sign-table.csv", "datasets/published/sign-table-1.csv")
    )
    # Both studies have 1,000 samples, so both rates carry Monte Carlo error.
    gaps = (ours - paper) / np.sqrt((ours * (1 - ours) + paper * (1 - paper)) / 1000)
    # The paper notes that its MLE over-rejects at this correlation, and ours does not.
    assert list(gaps.index[~(gaps.abs() < 3.3).all(axis=1)]) == [(0.75, 0.1, "MLE")]
    assert (gaps < 3.3).all(axis=None)
