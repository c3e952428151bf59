"""The front page's figure shows the numbers that the library gives."""

import itertools
import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats
from support.files import ROOT

import bunchreg as br

CORNERS = itertools.product([-1, 0.35], [0.05, 0.3, 0.85], [-2, -0.2])
SETTINGS = [dict(zip(["strength", "share", "assumed"], own, strict=True)) for own in CORNERS]


@pytest.mark.skipif(shutil.which("node") is None, reason="needs Node.js")
@pytest.mark.thorough
def test_the_figure_agrees_with_the_library():
    script = (
        "const { solve, EFFECT } = require(process.argv[1]);"
        "console.log(JSON.stringify([EFFECT, JSON.parse(process.argv[2]).map(solve)]))"
    )
    command = ["node", "-e", script, str(ROOT / "docs" / "playground.js"), json.dumps(SETTINGS)]
    effect, shown = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    # Evenly spaced quantiles stand for the whole population.
    evenly = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    formula, quietly = "y ~ x | bunch(x)", {"vcov": "none", "checks": False}
    for own, found in zip(SETTINGS, shown, strict=True):
        latent = evenly - stats.norm.ppf(own["share"])
        data = {"x": latent.clip(0), "y": effect * latent.clip(0) + own["strength"] * latent}
        plain = br.fit("y ~ x", data, **quietly).params
        expected = {
            "centre": latent.mean(),
            "depth": br.fit(formula, data, **quietly).glance()["mean_expectation"].item(),
            "jump": br.exogeneity_test(formula, data, variant="linear", **quietly).params.iloc[0],
            "uncorrected": plain["x"],
            "intercept": plain["Intercept"],
            "corrected": br.fit(formula, data, expectation=own["assumed"], **quietly).params["x"],
        }
        assert found == pytest.approx(expected, abs=1e-3)
