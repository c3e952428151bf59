"""Simulated data with a known truth, written apart from the package's own simulators."""

import numpy as np
import pandas as pd
import pytest

# A test with this mark cannot see a false alarm, so each use says why it needs it.
ANY_WARNING = pytest.mark.filterwarnings("ignore::bunchreg.BunchregWarning")

ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "logistic": lambda rng, n: rng.logistic(scale=0.6, size=n),
    "uniform": lambda rng, n: rng.uniform(-2.5, 2.5, n),
    "exponential": lambda rng, n: rng.exponential(1.5, n) - 1.5,
    "laplace": lambda rng, n: rng.laplace(size=n),
}


def bunched(n=2000, seed=0, beta=1.0, delta=0.5, mean=0.5, error="normal", noise=1.0, slope=0.3):
    """Y = βX + z + 0.5g + δη + ε, with X* = mean + slope·z + 0.3g + η."""
    rng = np.random.default_rng(seed)
    z, g, eta = rng.uniform(-1, 1, n), rng.integers(0, 2, n), ERRORS[error](rng, n)
    x = np.maximum(mean + slope * z + 0.3 * g + eta, 0)
    y = beta * x + z + 0.5 * g + delta * eta + noise * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "eta": eta})


def covers(result, term, truth):
    low, high = result.conf_int().loc[term]
    return low <= truth <= high


def near(result, term, truth, errors=3.5):
    """Within sampling error of the truth."""
    return abs(result.params[term] - truth) < errors * result.std_errors[term]


def words(result):
    """A summary's text on one line."""
    return " ".join(result.summary().split())


def warns(result, phrase):
    return any(phrase in text for text in result.warnings)


def repeat(function, count):
    """`function(seed)` for each seed, on every core."""
    import warnings

    from joblib import Parallel, delayed

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(seed)

    return np.array(Parallel(-1)(delayed(quietly)(seed) for seed in range(count)), dtype=float)
