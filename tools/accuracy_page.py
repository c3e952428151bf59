"""Writes three pages of the manual from their templates and the figures that simulations recorded.

Run it after a simulation, or after changing a template, which has three kinds of blank:

    {{file; cases; figures; style}}  Figures from tests/simulations/figures/<file>.json. Names may
                                     hold * and be joined by " + ". Several figures give a range,
                                     unless a fifth part asks for their "most" or their "sum".
    {{grids}} and the other tables   A table that a function of this module writes.
    {{sources}}                      The files and commits of the figures since the last such blank.

A case with `copied_from` was not written by a run, and the page says so. If it also has
`stands_for`, it sums up that many cases under their pattern, until all of them have been run.
"""

import json
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "tests" / "simulations" / "figures"
PAGES = {
    "accuracy.md": "accuracy_page.md",
    "evidence.md": "evidence_page.md",
    "real-data.md": "real_data_page.md",
}
NOTICE = "<!-- Written by tools/accuracy_page.py. Edit tools/{}. -->\n\n"
GRIDS = {
    "the correction": ("correction_grid", "*"),
    "the sign test": ("instrument_sign_size", "grid"),
    "selection": ("selection_grid", "*"),
    "average marginal effects": ("ame_grid", "*"),
}
EXPERIMENTS = {
    "IQ": ("of 100 days of care on IQ at age three", ".1f"),
    "debt": ("of a month insured on the chance of medical debt", ".3f"),
    "visits": ("of a month insured on visits to a doctor", ".2f"),
}


def percent(share: float) -> str:
    return f"{share:.0%}" if share in (0, 1) else f"{share:.1%}"


def bold(text: str, is_shortfall: bool) -> str:
    return f"**{text}**" if is_shortfall else text


# Any other style is one of Python's formats, such as .2f.
STYLES: dict[str, Callable[[float], str]] = {
    "percent": percent,
    "coverage": lambda share: bold(percent(share), share < 0.93),
    "size": lambda share: bold(percent(share), share >= 0.07),
    "mistakes": lambda share: bold(percent(share), share > 0.05),
    "shortfalls": lambda count: bold(f"{count}", count > 0),
    "bias": lambda errors: f"{abs(errors):.1f}",
}


def flat(figures: dict[str, Any], prefix: str = "") -> dict[str, float]:
    """Nested figures, under names such as shortfalls/<cell>/bias."""
    found: dict[str, float] = {}
    for name, value in figures.items():
        is_nested = isinstance(value, dict)
        found |= flat(value, f"{prefix}{name}/") if is_nested else {prefix + name: value}
    return found


def matching(names: Iterable[str], patterns: str) -> list[str]:
    return [name for name in names if any(fnmatchcase(name, own) for own in patterns.split(" + "))]


def listing(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


class Record:
    """The recorded figures. It notes each case that is read, for `sources` to name."""

    def __init__(self) -> None:
        self.files = {
            path.stem: json.loads(path.read_text(encoding="utf-8"))
            for path in FIGURES.glob("*.json")
        }
        self.used: dict[str, dict[str, Any]] = {}

    def cases(self, file: str, patterns: str) -> list[str]:
        entries = self.files[file]
        names = [name for name in matching(entries, patterns) if "stands_for" not in entries[name]]
        return [patterns] if len(names) < entries.get(patterns, {}).get("stands_for", 0) else names

    def values(self, file: str, cases: str, figures: str) -> list[float]:
        found = []
        for case in self.cases(file, cases):
            entry = self.used.setdefault(file, {})[case] = self.files[file][case]
            own = flat(entry["figures"])
            found += [own[name] for name in matching(own, figures)]
        if not found:
            raise KeyError(f"{file}.json has no figure {figures!r} of a case {cases!r}.")
        return found

    def text(self, file: str, cases: str, figures: str, style: str, summary: str = "") -> str:
        values = sorted(self.values(file, cases, figures), key=abs)
        ends = {"": [values[0], values[-1]], "most": [values[-1]], "sum": [sum(values)]}[summary]
        write = STYLES.get(style, lambda value: format(value, style))
        return " to ".join(dict.fromkeys(map(write, ends)))


def sources(record: Record) -> str:
    sentences = []
    copies: dict[str, list[str]] = {}  # by where they were copied from
    for file, cases in record.used.items():
        name = f"`test_{file}.py`"
        copied = {case: entry for case, entry in cases.items() if "copied_from" in entry}
        commits = sorted({f"`{cases[case]['commit']}`" for case in cases if case not in copied})
        if commits:
            noun = "commits" if len(commits) > 1 else "commit"
            sentences.append(f"{name} was run at {noun} {listing(commits)}.")
        if copied:
            labels = [entry.get("label", case) for case, entry in copied.items()]
            entry = next(iter(copied.values()))
            origin = f"{entry['copied_from']} (commit `{entry['commit']}`)"
            part = f"{name} (for {listing(labels)})" if commits else name
            copies.setdefault(origin, []).append(part)
    for origin, parts in copies.items():
        sentences.append(
            f"These figures of {listing(parts)} are copied from {origin}, and were not written by "
            "a run."
        )
    record.used = {}
    return f"<small>{' '.join(sentences)}</small>"


def rows(cells: Iterable[Iterable[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def grids(record: Record) -> str:
    table = []
    for label, (file, cases) in GRIDS.items():
        counts = [
            record.text(file, cases, name, "shortfalls" if name == "neither" else "d", "sum")
            for name in ("cases", "right", "loud", "flagged", "neither")
        ]
        rates, right = (record.values(file, cases, name) for name in ("false_alarms", "right"))
        alarms = sum(rate * count for rate, count in zip(rates, right, strict=True)) / sum(right)
        table.append([label, *counts, percent(alarms)])
    return rows(table)


def ame_designs(record: Record) -> str:
    table = []
    for case in record.files["ame_designs"]:
        names = ("ratio", "opposite_ratio", "published_ratio", "rmse", "published_rmse")
        figures = [record.text("ame_designs", case, name, ".3f") for name in names]
        coverage = record.text("ame_designs", case, "coverage", "coverage")
        table.append([case, *figures, coverage.replace(".0%", "%")])  # there are 100 samples
    return rows(table)


def real_traits(record: Record) -> str:
    styles = {
        "fitted": "d",
        "median": ".2f",
        "better": ".0%",
        "mostly_removed": ".0%",
        "doubled": ".0%",
    }
    steps = [
        case for case, own in record.files["real_confounders"].items() if "median" in own["figures"]
    ]
    return rows(
        [f'`"{step}"`', *(record.text("real_confounders", step, *one) for one in styles.items())]
        for step in steps
    )


def experiments(record: Record) -> str:
    table = []
    for case, (label, style) in EXPERIMENTS.items():
        table.append([label])
        for method in ("experiment", "ols", "tobit", "ranks"):
            estimate, error = (
                record.text("real_confounders", f"{case}, {method}", figure, style)
                for figure in ("estimate", "error")
            )
            table[-1].append(f"{estimate} ({error})".replace("-", "−"))
    return rows(table)


WRITERS = {
    writer.__name__: writer for writer in (sources, grids, ame_designs, real_traits, experiments)
}


def page(template: str) -> str:
    """A whole page."""
    record = Record()

    def fill(blank: re.Match[str]) -> str:
        if blank[1] in WRITERS:
            return WRITERS[blank[1]](record)
        return record.text(*blank[1].split("; "))

    text = (ROOT / "tools" / template).read_text(encoding="utf-8")
    return NOTICE.format(template) + re.sub(r"\{\{(.+?)\}\}", fill, text)


if __name__ == "__main__":
    for name, template in PAGES.items():
        (ROOT / "docs" / name).write_text(page(template), encoding="utf-8")
