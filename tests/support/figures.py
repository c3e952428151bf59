"""The record of the slow simulations: a JSON file for each, with a line for each of its cases."""

import json
import subprocess
from pathlib import Path

import numpy as np

import bunchreg as br

FOLDER = Path(__file__).parents[1] / "simulations" / "figures"


def commit():
    """That of the code being tested, with a plus sign if the package has changed since."""

    def git(*words):
        package = Path(br.__file__).parent
        return subprocess.check_output(["git", *words], cwd=package, text=True).strip()

    return git("rev-parse", "--short", "HEAD") + "+" * bool(git("status", "--porcelain", "."))


def plain(value):
    """As JSON holds it, with no more digits than a simulation can vouch for."""
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return round(value, 5) if np.isfinite(value) else None
    return value


def read_cases(path):
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write_case(path, case, entry):
    """Replace one case, and leave the others as they are."""
    cases = read_cases(path) | {case: plain(entry)}
    lines = (json.dumps({name: one}, ensure_ascii=False)[1:-1] for name, one in cases.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
