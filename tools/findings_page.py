"""Writes docs/warnings.md from the catalogue of findings. Run it after changing the catalogue."""

from pathlib import Path

from bunchreg.core.findings import UNCODED, catalogue

PAGE = Path(__file__).parents[1] / "docs" / "warnings.md"
TOPICS = {
    "data": "Formulas and data",
    "errors": "Standard errors",
    "treatment": "The treatment",
    "exogeneity": "The exogeneity test",
    "correction": "The correction",
    "bounds": "Bounds",
    "ame": "Average marginal effects",
    "selection": "Selection models",
    "instruments": "Instruments and the sign test",
    "general": "Any result",
}
OPENING = """<!-- Written by tools/findings_page.py from catalogue.toml. Edit those two. -->

# Warnings and notes

A result tells you about itself in *findings*. A *warning* is a reason to doubt the result, and
Python shows it when you fit. A *note* only helps you to read the summary. Each has a code, which
the summary prints in square brackets, and which you can look up here.

```python
>>> import bunchreg as br
>>> births = br.datasets.load("births")
>>> formula = "bwt ~ cigs | bunch(cigs) + faminc"
>>> fit = br.fit(formula, births, cluster="parity", ignore=["few-clusters"])
>>> [(finding.code, finding.is_warning) for finding in fit.findings]
[('how-to-read', False), ('few-clusters', True)]
>>> fit.warnings
()

```

Once you have considered a finding, name its code in `ignore=`, as above. It is then neither shown
nor printed, for the fit or for anything that you compute from it, and the summary lists the ignored
codes in one line. It stays in `fit.findings`, and no number changes. A code that does not exist is
an error. `fit.warnings` has the text of the warnings that you did not ignore, and each
`BunchregWarning` that Python shows has its `code`.

With `split=` or several outcomes, `findings` gathers the warnings of all the fits. The notes of
each fit are in its own `findings`. A note never asks you to do anything.

Codes never change between releases, although the wording of a message may.
[The glossary](glossary.md) defines the words below.

## Skipping the checks

Many findings come from *automatic checks*, which test a finished fit against its assumptions. On
large, skewed data they can take longer than the estimate. While you try many formulas, you can
skip them:

```python
>>> quick = br.fit(formula, births, checks=False)
>>> [finding.code for finding in quick.findings]
['how-to-read', 'not-checked']

```

The estimates and standard errors are the same, and the summary says that the fit was not checked.
Nor is anything that you compute from it, except that `diagnose()` and `compare_first_steps()`
still do all their work. Fit again without the option before you report a result.

You still get the findings under [Formulas and data](#formulas-and-data) and
[Standard errors](#standard-errors), and you hear if an estimator had to fall back on another
method. Do not count on any other finding: not even an outlier in the treatment or a weak instrument
is pointed out. `etable` names the columns that were not checked. So `checks=False` saves time, and
`ignore=` hides a message that you have read.

A check that cannot be computed never counts as passed. It gives the warning `check-not-run`, and
the other checks go on.
"""


def page() -> str:
    """The whole page."""
    parts = [OPENING]
    for topic, title in TOPICS.items():
        parts.append(f"## {title}\n")
        for code, entry in catalogue().items():
            if entry["topic"] == topic and "do" in entry:
                text = f"{entry['means']} {entry['why']}\n\n**What to do.** {entry['do']}"
                parts.append(f"### `{code}`\n\n{text}\n")
            elif entry["topic"] == topic:
                opening = "" if code == UNCODED else "*A note.* "
                parts.append(f"### `{code}`\n\n{opening}{entry['means']}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
