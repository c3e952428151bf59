"""What a release shows to a program: names, keywords, columns and one estimate from each method.

`python release.py > release_0_3_0.json`, run on that release, made the stored file, and likewise
for each other release.
"""

import inspect
import json
import pkgutil
import re
import warnings
from pathlib import Path

import bunchreg as br
from bunchreg import errors
from bunchreg.core.findings import catalogue

BIRTHS = "bwt ~ cigs | bunch(cigs) + faminc + motheduc + parity + male + white"
MOTHERS = "worked ~ morekids | endog(morekids) + age | samesex"
WAGES = "lwage ~ educ | select(hours) + exper + expersq | nwifeinc + age + kidslt6"
CALLS = {
    "ols": (BIRTHS, "births", {}),
    "probit": ("inlf ~ educ | age", "wages", {}),
    "correction": (BIRTHS, "births", {}),
    "exogeneity": (BIRTHS, "births", {}),
    "bounds": (BIRTHS, "births", {"reps": 20}),
    "ame": ("y ~ x | bunch(x)", None, {"reps": 5}),
    "selection": (WAGES, "wages", {"trim": 3000, "reps": 5}),
    "sign": (MOTHERS, "fertility", {"reps": 5}),
    "2sls": (MOTHERS, "fertility", {}),
    "biprobit": (MOTHERS, "fertility", {}),
    "heckman": (WAGES, "wages", {}),
}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def members(instance):
    """Each public attribute, with its parameters if it is a method."""
    found = {name: getattr(type(instance), name, None) for name in dir(instance) if name[0] != "_"}
    return {k: parameters(v) if inspect.isfunction(v) else [] for k, v in found.items()}


def fitted(method):
    formula, name, options = CALLS[method]
    data = br.datasets.load(name) if name else br.datasets.simulate("ame", n=20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BunchregWarning)
        return br.fit(formula, data, method, **options)


def functions():
    public = {name: getattr(br, name) for name in br.__all__}
    public |= {f"datasets.{name}": getattr(br.datasets, name) for name in br.datasets.__all__}
    public |= {
        f"errors.{k}": v for k, v in vars(errors).items() if k.endswith(("Error", "Warning"))
    }
    return {k: parameters(v) if inspect.isfunction(v) else [] for k, v in public.items()}


def helpers():
    fit = fitted("correction")
    study = br.monte_carlo(lambda data: data.y.mean(), "sign", reps=2)
    found = [br.etable(fit), fit.wald_test("cigs"), fit.distribution_fit(), study]
    births = br.datasets.load("births")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BunchregWarning)
        found += [fit.sensitivity(), fit.marginal_effects(), fit.first_step, fit.diagnose(reps=5)]
        found += [br.describe(BIRTHS, births), br.fit("bwt ~ cigs", births, split="male")]
        found += [fitted("selection").bounds(12, 16, population="all")]
        found += [fit.compare_first_steps(reps=5), fit.findings[0], br.Latex("x")]
    return {type(item).__name__: members(item) for item in found}


def paths():
    """Where the manual's reference says that each function and class lives."""
    pages = (Path(br.__file__).parents[1] / "docs" / "api").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in sorted(pages))
    found = re.findall(r"^::: (\S+)", text, re.M)
    return {path: pkgutil.resolve_name(path).__name__ for path in found}


def codes():
    """Each finding's code, and whether it is a warning."""
    return {code: "why" in entry for code, entry in catalogue().items()}


def snapshot(fit):
    return {
        "members": members(fit),
        "tidy": list(fit.tidy()),
        "glance": list(fit.glance()),
        "augment": list(fit.augment()),
        "estimate": [fit.params.index[0], fit.params.iloc[0]],
    }


if __name__ == "__main__":
    methods = {method: snapshot(fitted(method)) for method in CALLS}
    parts = {"functions": functions(), "helpers": helpers(), "methods": methods}
    parts |= {"paths": paths(), "codes": codes()}
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        + "\n}"
        for part, items in parts.items()
    ]
    print("{" + ",\n".join(lines) + "}")
