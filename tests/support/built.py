"""The design step alone, which every estimator starts from."""

import numpy as np
import pytest

import bunchreg as br
from bunchreg.core.calls import public_call
from bunchreg.design.build import build_design
from bunchreg.design.intake import source_for
from bunchreg.design.needs import Needs
from support.entry_points import ENTRIES

# An entry point for each marker. The design step sees no other difference in their formulas.
MARKERS = {"bunch": ENTRIES["tobit"], "select": ENTRIES["selection"], "endog": ENTRIES["2sls"]}


def builder(marker):
    """A function that is called like an entry point, and returns its design."""
    entry = MARKERS[marker]

    def build(data, controls="age + female", y="y", x="x", point="at=0", **options):
        formula = entry.formula(controls, y, x, point)
        with public_call("build", False):
            source = source_for(formula, data, options, False)
            return build_design(formula, source, options, Needs(marker))

    build.marker = marker
    return build


def same_design(found, expected, names=True):
    """The same numbers in the same rows, and under the same names unless those were changed."""
    assert found.n_at == expected.n_at
    for part in ("y", "matrix", "weights"):
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), rtol=1e-12)
    np.testing.assert_array_equal(found.clusters, expected.clusters)
    assert not names or found.columns == expected.columns


def facts(design):
    """What the summary will say of the rows."""
    return " ".join(f"{label}: {text}" for label, text in design.facts)


def refused(pattern):
    return pytest.raises(br.BunchregError, match=f"(?s){pattern}")
