"""Results side by side."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.calls import public_function
from bunchreg.core.phrases import listing
from bunchreg.errors import OptionError
from bunchreg.report.column import TableColumn, sign_note
from bunchreg.report.foot import Rows, Stats, foot_rows
from bunchreg.report.labels import Labels
from bunchreg.report.models import Entry, choose_terms, read_models, titled
from bunchreg.report.table import Table, decimals_for, number

_BENEATH = {
    "se": "Standard errors",
    "ci": "95% confidence intervals",
    "z": "Test statistics",
    "p": "p-values",
}


@public_function
def etable(
    results: Entry | Sequence[Entry] | Mapping[str, Entry],
    *more: Entry,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = True,
    titles: Sequence[str] | None = None,
    statistic: literals.Beneath = "se",
    caption: str = "",
    notes: str | Sequence[str] = (),
    rows: Rows | None = None,
    stats: Stats | None = None,
    warning_note: bool = True,
) -> Table:
    """Set results side by side.

    Parameters
    ----------
    results : result, list or dict
        Results of bunchreg, linearmodels, statsmodels or pyfixest. A dict's keys are the column
        titles. A list in place of a result stacks several in one column.
    *more : result
        Further columns.
    keep, drop : str or list of str, optional
        Terms by name. What is no term's name is searched for as a regular expression.
        `keep` also sets the order.
    labels : dict, optional
        New names for variables or whole terms. A variable's label also appears in its interactions,
        levels and squares, and where it is an outcome, a fixed effect or a cluster. `br.Latex`
        passes mathematics through.
    digits : int, optional
        Decimals. By default three, or as many as a row's standard errors need.
    stars : bool or list of float
        The p-values that earn one star, two and so on; by default 0.1, 0.05 and 0.01.
    titles : list of str, optional
        Column titles; by default (1), (2), ...
    statistic : {"se", "ci", "z", "p"}
        What goes in brackets beneath each estimate.
    caption, notes : str, optional
        Text above and below the table.
    rows : dict, optional
        Your own lines: a label, and a value for each column or one for all.
    stats : list or dict, optional
        The rows of the table's foot, in order, from "Fixed effects", "Method", "Std. errors",
        "Clustered by", "Clusters", "Observations", "At the point" and "R²" (or "R2"). A dict also
        renames them, as in `{"Observations": "N"}`. By default there is every row that applies.
    warning_note : bool
        Name the columns whose summaries have warnings or that were fitted with `checks=False`, and
        say if the columns' rows differ. Turn it off for a paper.

    Returns
    -------
    Table
        Prints itself; has `save`, `to_text`, `to_html`, `to_latex`, `to_markdown` and `to_frame`.

    Examples
    --------
    >>> import bunchreg as br
    >>> fit = br.fit("bwt ~ cigs | motheduc", br.datasets.load("births"))
    >>> br.etable({"OLS": fit}, keep="cigs", digits=1).to_frame().iloc[0, 0]
    '-13.8***'
    """
    is_titled = titles is not None
    items, titles = titled(results, more, titles)
    options.word("statistic", statistic, literals.Beneath)
    if digits is not None:
        options.whole("digits", digits, 0, 9)
    cutoffs: list[float] = [0.1, 0.05, 0.01] if stars is True else []
    if stars and stars is not True:
        if np.ndim(stars) == 0:
            raise OptionError("stars is True, False or a list of p-values, such as [0.05, 0.01].")
        cutoffs = sorted(options.reals("stars", stars, 0, 1), reverse=True)

    models = read_models(items)
    label = Labels(labels, [model.spellings for model in models])
    body: list[list[str]] = []
    for term in choose_terms(models, keep, drop):
        for place, line in enumerate(_term_rows(term, models, digits, cutoffs, statistic)):
            body.append(["" if place else label(term), *line])
    foot = foot_rows(models, label, stats, rows, digits)
    outcomes = [label(model.outcome) for model in models]
    titles = titles if is_titled else [label(title) for title in titles]
    # Several outcomes are titled by their names, which need not stand twice.
    header = [["", *titles]] if titles == outcomes else [["", *titles], ["", *outcomes]]
    legend = f"{_BENEATH[statistic]} in parentheses."
    if any(model.bounds for model in models):
        legend += " Bounds in square brackets."
    if cutoffs:
        legend += " " + ", ".join(f"{'*' * (n + 1)} p<{p:g}" for n, p in enumerate(cutoffs)) + "."
    warned = [title for title, model in zip(titles, models, strict=True) if model.warned]
    if options.flag("warning_note", warning_note) and warned:
        legend += f" See the warnings in the summary of {listing(warned)}."
    unchecked = [title for title, model in zip(titles, models, strict=True) if model.unchecked]
    if warning_note and unchecked:
        legend += f" Not checked: {listing(unchecked)}."
    # Rows are known by their count, and then by a digest unless the fit was grouped.
    samples = {digest for model in models for digest in model.rows}
    counts = {own.partition(":")[0] for own in samples}
    if warning_note and (len(counts) > 1 or len(samples - counts) > 1):
        legend += " The columns are not all fitted on the same rows."
    notes = [notes] if isinstance(notes, str) else notes
    notes = [*filter(None, [sign_note(titles, models)]), *notes]
    return Table(header, [body, foot], caption, [legend, *notes])


def _term_rows(
    term: str,
    models: Sequence[TableColumn],
    digits: int | None,
    cutoffs: Sequence[float],
    statistic: str,
) -> list[list[str]]:
    found = np.array([model.terms.get(term, np.full(5, np.nan)) for model in models])
    ends = [model.bounds.get(term) for model in models]
    sizes = [*found[:, 0], *(end for pair in ends if pair is not None for end in pair[:2])]
    decimals = decimals_for(sizes, found[:, 1]) if digits is None else digits
    if digits is None and decimals:  # three, unless the errors run to thousands
        decimals = max(decimals, 3)

    def pair(values: Iterable[float]) -> str:
        return ", ".join(number(value, decimals) for value in values)

    def beneath(b: float, se: float, p: float, low: float, high: float) -> str:
        if not se > 0:
            return ""
        texts = {
            "se": pair([se]),
            "ci": pair([low, high]),
            "z": number(b / se, 2),
            "p": number(p, 3),
        }
        return f"({texts[statistic]})"

    lines = [
        [number(b, decimals) + "*" * sum(p < c for c in cutoffs) for b, _, p, _, _ in found],
        [beneath(*row) for row in found],
        ["" if bounds is None else f"[{pair(bounds[:2])}]" for bounds in ends],
    ]
    if statistic == "ci":
        known = [None if own is None or np.isnan(own).any() else own[2:] for own in ends]
        lines.append(["" if limits is None else f"({pair(limits)})" for limits in known])
    return [line for line in lines if any(line)]
