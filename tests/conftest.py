import os
import sys
import warnings
from collections import Counter

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from support.built import MARKERS, builder
from support.files import REFERENCE, outside
from threadpoolctl import threadpool_limits

import bunchreg as br
from bunchreg.core.findings import catalogue

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Parallel test workers would otherwise each start a BLAS thread on every core.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with `many_cases`, one case in four is quick and the others are thorough."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("many_cases"):
            if seen[item.function] % 4:
                item.add_marker("thorough")
            seen[item.function] += 1


def _only_expected_warnings(item):
    """Under `@expects(...)`, bunchreg's warnings with those codes pass, and any other fails."""
    expected = {code for mark in item.iter_markers("expects") for code in mark.args}
    if not expected:
        return (yield)
    assert expected <= set(catalogue())
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", br.BunchregWarning)
        result = yield
    ours = [one.message for one in heard if one.category is br.BunchregWarning]
    assert not {w.code: str(w) for w in ours if w.code not in expected}, "unexpected warnings"
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _only_expected_warnings(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _only_expected_warnings(item))


@pytest.fixture(scope="session")
def births():
    return br.datasets.load("births")


@pytest.fixture(scope="session")
def fertility():
    return br.datasets.load("fertility")


@pytest.fixture(scope="session")
def natality():
    return pd.read_csv(outside("natality-1997.csv"))


@pytest.fixture(scope="session")
def ccn():
    return pd.read_stata(outside("ccn-sample.dta"))


@pytest.fixture(scope="session")
def from_r():
    """Values computed by tests/reference/reference.R."""
    return pd.read_csv(REFERENCE / "r_values.csv", index_col="key")["value"]


@pytest.fixture(params=MARKERS)
def build(request):
    """The design step, for each kind of formula."""
    return builder(request.param)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
