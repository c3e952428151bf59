"""Results side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bunchreg import literals, options
from bunchreg.errors import OptionError, listing, nearest
from bunchreg.report.models import Entry, Model, read_models
from bunchreg.report.table import Table, decimals_for, number

_BENEATH = {
    "se": "Standard errors",
    "ci": "95% confidence intervals",
    "z": "Test statistics",
    "p": "p-values",
}


@options.entry_point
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
    warning_note: bool = True,
) -> Table:
    """Set results side by side.

    Parameters
    ----------
    results : result, list or dict
        Results of bunchreg, linearmodels, statsmodels or pyfixest. A dict's keys are the column
        titles. A list in place of a result stacks several in one column.
    keep, drop : str or list of str, optional
        Terms by name. What is no term's name is searched for as a regular expression.
        `keep` also sets the order.
    labels : dict, optional
        New names for terms and outcomes.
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
    warning_note : bool
        Name the columns whose summaries have warnings. Turn it off for a paper.

    Returns
    -------
    Table
        Prints itself; has `to_text`, `to_html`, `to_latex`, `to_markdown` and `to_frame`.

    Examples
    --------
    >>> import bunchreg as br
    >>> fit = br.fit("bwt ~ cigs | motheduc", br.datasets.load("births"))
    >>> br.etable({"OLS": fit}, keep="cigs", digits=1).to_frame().iloc[0, 0]
    '-13.8***'
    """
    results = getattr(results, "all_fitted_models", results)  # several of pyfixest's
    if isinstance(results, Mapping):
        titles, results = titles or list(results), list(results.values())
    items = [*(results if isinstance(results, list | tuple) else [results]), *more]
    if not items:
        raise OptionError("etable() needs at least one result.")
    titles = [f"({place + 1})" for place in range(len(items))] if titles is None else titles
    if isinstance(titles, str) or len(titles) != len(items):
        raise OptionError(f"titles needs a list of {len(items)} titles, one for each result.")
    options.word("statistic", statistic, literals.Beneath)
    if digits is not None:
        options.whole("digits", digits, 0, 9)
    if labels is not None and not isinstance(labels, Mapping):
        raise OptionError("labels must be a dict, such as {'cigs': 'Cigarettes a day'}.")
    labels = labels or {}
    cutoffs: list[float] = [0.1, 0.05, 0.01] if stars is True else []
    if stars and stars is not True:
        if np.ndim(stars) == 0:
            raise OptionError("stars is True, False or a list of p-values, such as [0.05, 0.01].")
        cutoffs = sorted(options.reals("stars", stars, 0, 1), reverse=True)

    models = read_models(items)
    body: list[list[str]] = []
    for term in _choose(_all_terms(models), keep, drop):
        lines = _term_rows(term, models, digits, cutoffs, statistic)
        body += [[str(labels.get(term, term)) * (n == 0), *line] for n, line in enumerate(lines)]
    facts = sorted(dict.fromkeys(key for model in models for key in model.foot), key="R²".__eq__)
    foot = [[key, *(model.foot.get(key, "") for model in models)] for key in facts]
    header = [
        ["", *map(str, titles)],
        ["", *(str(labels.get(model.outcome, model.outcome)) for model in models)],
    ]
    legend = f"{_BENEATH[statistic]} in parentheses."
    if any(model.bounds for model in models):
        legend += " Bounds in square brackets."
    if cutoffs:
        legend += " " + ", ".join(f"{'*' * (n + 1)} p<{p:g}" for n, p in enumerate(cutoffs)) + "."
    warned = [title for title, model in zip(titles, models, strict=True) if model.warned]
    if options.flag("warning_note", warning_note) and warned:
        legend += f" See the warnings in the summary of {listing(warned)}."
    return Table(
        header, [body, foot], caption, [legend, *([notes] if isinstance(notes, str) else notes)]
    )


def _all_terms(models: Sequence[Model]) -> list[str]:
    """Every term once. A term new to a later column follows its neighbour there."""
    order: list[str] = []
    for model in models:
        own = list(dict.fromkeys([*model.terms, *model.bounds]))
        place = 0 if any(term in order for term in own) else len(order)
        for term in own:
            if term not in order:
                order.insert(place, term)
            place = order.index(term) + 1
    return sorted(order, key=lambda term: term == "Intercept")


def _choose(
    terms: list[str], keep: str | Sequence[str] | None, drop: str | Sequence[str] | None
) -> list[str]:
    def matching(option: str, patterns: str | Sequence[str]) -> list[str]:
        found: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            hits = [pattern] if pattern in terms else [t for t in terms if _search(pattern, t)]
            if not hits:
                raise OptionError(
                    f"{option}={pattern!r} matches no term.{nearest(pattern, terms)} "
                    f"The terms are {listing(terms, 12)}."
                )
            found += hits
        return list(dict.fromkeys(found))

    dropped = [] if drop is None else matching("drop", drop)
    return [t for t in (terms if keep is None else matching("keep", keep)) if t not in dropped]


def _search(pattern: str, term: str) -> bool:
    try:
        return pattern in term or re.search(pattern, term) is not None
    except re.error:
        return False


def _term_rows(
    term: str,
    models: Sequence[Model],
    digits: int | None,
    cutoffs: Sequence[float],
    statistic: str,
) -> list[list[str]]:
    found = np.array([model.terms.get(term, np.full(5, np.nan)) for model in models])
    ends = [model.bounds.get(term) for model in models]
    sizes = [*found[:, 0], *(end for pair in ends if pair is not None for end in pair)]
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
        ["" if bounds is None else f"[{pair(bounds)}]" for bounds in ends],
    ]
    return [line for line in lines if any(line)]
