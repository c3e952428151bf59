"""How often a jump is said to be left in a sound fit, and in a broken one."""

import numpy as np
import pytest
from support.designs import bunched, repeat
from support.ranked import FORMULA, ranked

import bunchreg as br

IDLE = [f"idle{k}" for k in range(10)]


def normal(**settings):
    return lambda seed: ranked(seed=seed, **{"recording": "linear"} | settings)


def with_idle_controls(seed):
    noise = np.random.default_rng([seed, 1]).normal(size=(10, 2000))
    return bunched(seed=seed, delta=1, noise=0.3, slope=0).assign(
        **dict(zip(IDLE, noise, strict=True))
    )


def capped(seed):
    return ranked(seed=seed, recording="linear").assign(
        y=lambda d: d.y - np.maximum(d.x - 1.5, 0), x=lambda d: d.x.clip(upper=1.5)
    )


RANKS = {"expectation": "ranks"}
SOUND = {
    "10% bunched": (normal(share=0.1), FORMULA, {}),
    "half bunched": (normal(), FORMULA, {}),
    "85% bunched": (normal(share=0.85), FORMULA, {}),
    "300 rows": (normal(n=300), FORMULA, {}),
    "weights and 50 clusters": (normal(within=0.2), FORMULA, {"weights": "w", "cluster": "town"}),
    "15 clusters": (normal(within=0.2, towns=15), FORMULA, {"cluster": "town"}),
    "50 fixed effects": (normal(within=0.2), f"{FORMULA} + fe(town)", {}),
    "idle controls": (with_idle_controls, f"y ~ x | bunch(x) + z + {' + '.join(IDLE)} + g", {}),
    "two corners": (capped, f"{FORMULA} + bunch(x, at=1.5)", {}),
    "ranks, skewed": (normal(recording="skewed"), FORMULA, RANKS),
    "ranks, heaped": (normal(recording="heaped", share=0.85), FORMULA, RANKS),
}
# Noise in each level's effect biases the way that ψ varies.
KNOWN_TO_OVERREJECT = {"50 fixed effects"}


def verdicts(data, formula=FORMULA, **options):
    fit = br.correct(formula, data, **options)
    return "jump-left" in [found.code for found in fit.findings], fit.jump_test().pvalue < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("case", SOUND)
def test_sound_fits(case, record):
    draw, formula, options = SOUND[case]
    warned, size = repeat(lambda seed: verdicts(draw(seed), formula, **options), 600).mean(axis=0)
    record(f"sound, {case}", warned=warned, size=size)
    assert warned < 0.02
    assert (size < 0.08) == (case not in KNOWN_TO_OVERREJECT)


@pytest.mark.slow
def test_an_effect_that_jumps_at_the_point(record):
    def broken(seed):
        data = ranked(seed=seed, recording="linear")
        return verdicts(data.assign(y=data.y + 0.75 * (data.x > 0)))

    warned, power = repeat(broken, 200).mean(axis=0)
    record("broken", warned=warned, power=power)
    assert warned > 0.8


@pytest.mark.slow
def test_with_many_fixed_effects_the_mean_jump_is_the_better_guide(record):
    def errors(seed):
        data = ranked(8000, seed, "linear", towns=400, within=0.2)
        options = {"first_stage_effects": "fixed", "ignore": "small-fixed-effects"}
        fit = br.correct(f"{FORMULA} + fe(town)", data, **options)
        effects = fit.jump_test().tidy().set_index("term")["estimate"]
        own, by_mean = (effects[["x, this fit", "x, from the mean jump"]] - 1) / fit.std_errors["x"]
        return own, by_mean, any("better guide" in text for text in fit.warnings)

    bias, by_mean, warned = repeat(errors, 200).mean(axis=0)
    record("400 fixed effects", bias=bias, bias_by_mean=by_mean, warned=warned)
    assert abs(by_mean) < abs(bias) / 2
