"""Simulated workers, as a survey has them. A year of school adds 0.1, and a union 0.2."""

import numpy as np
import pandas as pd

FORMULA = "lw ~ educ | select(hours) + age | kids + other"
WITH_UNION = FORMULA.replace("age", "age + selected_only(union)")


def surveyed(n=3000, seed=0, lift=0.3):
    """Group 1 is `lift` deviations likelier to work, and earns 0.2 more."""
    rng = np.random.default_rng([seed, n])
    ranges = {"educ": (8, 19), "age": (20, 60), "kids": (0, 4), "g": (0, 2), "tenure": (1, 20)}
    data = pd.DataFrame({name: rng.integers(*ends, n) for name, ends in ranges.items()})
    data["region"], (data["other"], u, noise) = rng.choice(list("NESW"), n), rng.normal(size=(3, n))
    union = 1.0 * (rng.random(n) < 0.1 + 0.04 * (data.educ - 8) + 0.2 * data.g)
    index = 0.8 + 0.1 * (data.educ - 13) - 0.3 * data.kids - 0.4 * data.other + lift * data.g + u
    works = index > 0
    wage = 1 + 0.1 * data.educ + 0.01 * data.age + 0.2 * (data.g + union) + 0.3 * (u + noise)
    return data.assign(
        hours=(12 * index).clip(lower=0).round(1).where(~works | (index > 0.01), 0.1),
        work=1 * works,
        lw=wage.where(works),
        union=union.where(works),
        tenure=data.tenure * works,
        w=rng.uniform(0.5, 2, n),
        town=rng.integers(0, 30, n),
    )
