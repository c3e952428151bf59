"""Several results' estimates in one figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bunchreg.core.calls import public_function
from bunchreg.report import plots
from bunchreg.report.labels import Labels
from bunchreg.report.models import Entry, choose_terms, read_models, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_function
def coefplot(
    results: Entry | Sequence[Entry] | Mapping[str, Entry],
    *more: Entry,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    titles: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot estimates with their 95% intervals, in a colour for each result.

    Parameters
    ----------
    results : result, list, dict or Results
        As for `etable`. Bounds are drawn as thick bars.
    *more : result
        Further results.
    keep, drop : str or list of str, optional
        Terms, as for `etable`. The intercept is left out unless `keep` names it.
    labels : dict, optional
        New names for variables or whole terms, as for `etable`.
    titles : list of str, optional
        For the legend; by default a dict's keys, or each result's number and method.
    ax : matplotlib Axes, optional
        Where to draw; by default a new figure.

    Examples
    --------
    >>> import bunchreg as br
    >>> fits = br.fit("bwt ~ cigs | bunch(cigs)", br.datasets.load("births"), split="male")
    >>> [text.get_text() for text in br.coefplot(fits, keep="cigs").get_legend().get_texts()]
    ['male = 0', 'male = 1']
    """
    is_titled = titles is not None or isinstance(results, Mapping)
    items, titles = titled(results, more, titles)
    models = read_models(items)
    label = Labels(labels, [model.spellings for model in models])
    terms = choose_terms(models, keep, drop)
    terms = [term for term in terms if keep is not None or term != "Intercept"] or terms
    height = min(1.6 + 0.2 * len(terms) * (1 + len(models)), 14)
    outcomes = dict.fromkeys(label(model.outcome) for model in models)
    title = next(iter(outcomes)) if len(outcomes) == 1 else ""
    if any(model.has_signs for model in models):
        title += "\nA sign test's number is not an effect: see method='2sls'."
    ax = plots.axes(ax, "Estimate and 95% interval", title=title.strip(), height=height)
    spans = []
    for place, (name, model) in enumerate(zip(titles, models, strict=True)):
        rows = np.arange(len(terms)) + 0.7 * ((place + 0.5) / len(models) - 0.5)
        found = np.array([model.terms.get(term, np.full(5, np.nan)) for term in terms])
        colour, shape = plots.COLOURS[place % 6], "osD^v"[place % 5]
        name = name if is_titled else f"{name} {model.foot['Method']}"
        ax.hlines(rows, found[:, 3], found[:, 4], color=colour)
        entry = plots.entry(name) if len(models) > 1 else None
        ax.plot(found[:, 0], rows, shape, color=colour, label=entry)
        spans += [
            (row, model.bounds[term], colour)
            for row, term in zip(rows, terms, strict=True)
            if term in model.bounds
        ]
    plots.term_axis(ax, [label(term) for term in terms])
    plots.spans(ax, spans)
    return plots.finish(ax, below=True)
