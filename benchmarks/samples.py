"""Simulated data for the benchmarks."""

import numpy as np
import pandas as pd


def survey(rows: int, controls: int, centre: float = 0.0) -> tuple[pd.DataFrame, list[str]]:
    """Continuous controls, so that no two rows are equal; at centre 0, half are bunched."""
    random = np.random.default_rng(0)
    names = [f"z{place}" for place in range(controls)]
    frame = pd.DataFrame(random.normal(size=(controls, rows)).T, columns=names)
    index = frame.to_numpy() @ np.linspace(0.3, -0.2, controls)
    eta, instrument = random.normal(size=(2, rows))
    x = np.maximum(centre + index + 0.5 * instrument + eta, 0)
    y = (
        x
        + frame.to_numpy() @ np.linspace(0.1, 0.5, controls)
        + 0.5 * eta
        + random.normal(0, 0.5, rows)
    )
    extras = {"y": y, "x": x, "instrument": instrument, "cell": random.integers(1, 11, rows)}
    return frame.assign(**extras, treated=1.0 * (x > 0), works=1.0 * (y > 0.5)), names
