"""What a result says about itself, and how that is printed."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bunchreg.core.audit import NO_CHECKS, Audit
from bunchreg.core.characters import for_console
from bunchreg.core.docstrings import Documented
from bunchreg.core.findings import Finding
from bunchreg.data.columns import codes_of
from bunchreg.design.design import Design
from bunchreg.inference.estimates import Estimates
from bunchreg.report.headline import Headline
from bunchreg.report.table import Table, decimals_for, escape_html, number, p_value

Facts = Sequence[tuple[str, str]]
_WIDTH = 88


@dataclass(frozen=True)
class Report:
    """Everything that a summary and a table's foot say, apart from the estimates."""

    title: str
    method: str  # a few words, for the foot of a table's column
    assumption: str
    outcome: str
    nobs: int
    sample: Facts
    settings: Facts = ()
    stats: Mapping[str, float] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    tables: Sequence[Table] = ()
    effects: Sequence[str] = ()
    clusters: Sequence[str] = ()
    cluster_counts: str = ""
    rows: str = ""  # equal for two fits only if they use the same rows
    ignored: tuple[str, ...] = ()  # the codes in ignore=
    headline: Headline | None = None
    audit: Audit = NO_CHECKS  # what the automatic checks add to `findings`

    @property
    def all_findings(self) -> tuple[Finding, ...]:
        """The fit's own findings and its checks'. A check's note replaces one with its code."""
        own, audited = {finding.code for finding in self.findings}, self.audit.findings
        revised = {new.code: new for new in audited if not new.is_warning and new.code in own}
        added = (new for new in audited if new not in revised.values())
        return (*(revised.get(found.code, found) for found in self.findings), *added)

    @property
    def warnings(self) -> tuple[Finding, ...]:
        """Those of `findings` that also hold for whatever is derived from the fit."""
        return tuple(finding for finding in self.findings if finding.is_warning)

    @classmethod
    def of(
        cls,
        design: Design,
        title: str,
        method: str,
        assumption: str,
        *,
        settings: Facts = (),
        stats: Mapping[str, float] | None = None,
        findings: Sequence[Finding] = (),
        tables: Sequence[Table] = (),
        headline: Headline | None = None,
        audit: Audit = NO_CHECKS,
    ) -> "Report":
        """A report that starts from what the design step found."""
        nobs, bunched = design.count(), design.count(design.bunched)
        used = f"{nobs:,} used"
        counts: dict[str, float] = {"n_dropped": design.n_offered - nobs}
        if design.n_at and design.point.has_mass:
            word = "bunched at" if design.formula.kind == "bunch" else "not selected, with"
            used += (
                f"; {bunched:,} ({bunched / nobs:.1%}) are {word} {design.point}, "
                f"the rest {design.point.side}"
            )
            counts["n_bunched"] = bunched
        sample = [("Formula", " ".join(design.formula.text.split())), *design.facts, ("Rows", used)]
        if design.stand_ins is not None:
            sample.append(
                ("Grouped", f"the rows form {design.n // 2:,} groups with equal regressors")
            )
        effects = {
            effect.name: np.count_nonzero(np.bincount(codes_of(design.variables[effect.name])))
            for effect in design.formula.effects
        }
        if effects:
            levels = ", ".join(
                f"{name[3:-1]} ({count:,} levels)" for name, count in effects.items()
            )
            how = "absorbed" if design.effects else "as dummies"
            sample.append(("Fixed effects", f"{levels}; {how}, and not shown"))
        if "weights" in design.roles:
            reading = design.weighting.describe(design.weights)
            sample.append(("Weights", f"{design.roles['weights'][0]}: {reading}"))
        if design.n_clusters:
            sample.append(("Clustered by", " and ".join(design.roles["cluster"])))
            counts["n_clusters"] = design.n_clusters
        return cls(
            title,
            method,
            assumption,
            design.formula.outcome.name,
            nobs,
            tuple(sample),
            tuple(settings),
            {**counts, **(stats or {})},
            (*design.warnings, *findings),
            tuple(tables),
            tuple(name[3:-1] for name in effects),
            design.roles.get("cluster", ()),
            ", ".join(
                f"{len(pd.unique(design.variables[name])):,}"
                for name in design.roles.get("cluster", ())
            )
            if design.second_clusters is not None
            else f"{design.n_clusters or 0:,}",
            _fingerprint(design),
            headline=headline,
            audit=audit,
        )


def _fingerprint(design: Design) -> str:
    """A digest of which rows were used. It is too short to tell anything else about them."""
    if design.stand_ins is not None:
        return str(design.count())  # groups tell only how many
    index = design.index
    labels = index.to_numpy()[design.rows] if index.dtype.kind in "iu" else design.rows
    return f"{design.n}:{int(pd.util.hash_array(labels.astype(np.int64)).sum()) % 2**32:08x}"


def coefficient_table(estimates: Estimates, level: float = 0.95) -> Table:
    letter = "z" if estimates.df is None else "t"
    p_title = "p" if estimates.alternative == "two-sided" else "one-sided p"
    ends = [f"{50 * (1 + side * level):g}%" for side in (-1, 1)]
    header = ["", "Estimate", "Std. error", letter, p_title, *ends]
    body = []
    columns = (estimates.errors, estimates.statistics, estimates.pvalues, estimates.interval(level))
    for name, value, error, z, p, limits in zip(
        estimates.names, estimates.values, *columns, strict=True
    ):
        decimals = decimals_for(value, error)
        value, error, low, high = (number(v, decimals) for v in (value, error, *limits))
        body.append([name, value, error, number(z, 2), p_value(p), low, high])
    width = 2 if estimates.cov is None else None
    return Table([header[:width]], [[row[:width] for row in body]])


class Summary(str):
    """The text of a summary, which also shows as HTML in a notebook."""

    _html: str
    _parts: tuple[str, Facts, Sequence[Table], Sequence[str], Sequence[str], str]

    def __str__(self) -> str:
        title, facts, tables, notes, warnings, headline = self._parts
        return _as_text(
            for_console(title),
            [(for_console(label), for_console(text)) for label, text in facts],
            [table._for_console() for table in tables],
            list(map(for_console, notes)),
            list(map(for_console, warnings)),
            for_console(headline),
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._html


class Summarised(Documented, ABC):
    """Something that prints as its summary, in a console or a notebook."""

    @abstractmethod
    def summary(self) -> Summary:
        """What it prints."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def foot_of(findings: Sequence[Finding], ignored: Sequence[str]) -> tuple[list[str], list[str]]:
    """The notes and the warnings, as a summary prints them."""
    notes = [str(finding) for finding in findings if not finding.is_warning]
    notes += [f"Ignored, as you asked: {', '.join(ignored)}."] if ignored else []
    return notes, [str(finding) for finding in findings if finding.is_warning]


def summarise(
    title: str,
    facts: Facts,
    tables: Sequence[Table],
    notes: Sequence[str],
    warnings: Sequence[str],
    headline: str = "",
) -> Summary:
    """A title, labelled facts, tables, notes and warnings. The headline follows the first table."""
    parts = title, facts, tables, notes, warnings, headline
    summary = Summary(_as_text(*parts))
    summary._parts, summary._html = parts, _as_html(*parts)
    return summary


def _as_text(
    title: str,
    facts: Facts,
    tables: Sequence[Table],
    notes: Sequence[str],
    warnings: Sequence[str],
    headline: str,
) -> str:
    indent = max((len(label) for label, _ in facts), default=0) + 2
    lines = [title, "=" * min(len(title), _WIDTH)]
    for label, text in facts:
        lines += _wrap(text, f"{label}:".ljust(indent), " " * indent)
    lines += [part for table in tables[:1] for part in ("", table.to_text())]
    lines += ["", *_wrap(headline, "", "")] if headline else []
    lines += [part for table in tables[1:] for part in ("", table.to_text())]
    lines += [""] if (facts or tables) and (notes or warnings) else []
    for text in [*notes, *(f"Warning: {warning}" for warning in warnings)]:
        lines += _wrap(text, "", "  ")
    return "\n".join(lines)


def _as_html(
    title: str,
    facts: Facts,
    tables: Sequence[Table],
    notes: Sequence[str],
    warnings: Sequence[str],
    headline: str,
) -> str:
    cell = 'style="text-align:left;vertical-align:top;padding:1px 12px 1px 0"'
    pairs = "".join(
        f'<tr style="background:none"><th {cell}>{escape_html(label).replace(" ", "&nbsp;")}</th>'
        f"<td {cell}>{escape_html(text)}</td></tr>"
        for label, text in facts
    )
    alert = "border-left:3px solid #e69f00;padding-left:8px;margin:4px 0"
    return "\n".join(
        [
            '<div class="bunchreg tex2jax_ignore mathjax_ignore" style="max-width:56em">',
            f'<div style="font-size:115%"><b>{escape_html(title)}</b></div>',
            f'<table style="border:none;margin:0.3em 0;table-layout:auto">{pairs}</table>',
            *(table.to_html() for table in tables[:1]),
            *(
                [f'<div style="margin:8px 0"><b>{escape_html(headline)}</b></div>']
                if headline
                else []
            ),
            *(table.to_html() for table in tables[1:]),
            *(f'<div style="margin:4px 0">{escape_html(note)}</div>' for note in notes),
            *(f'<div style="{alert}"><b>Warning:</b> {escape_html(w)}</div>' for w in warnings),
            "</div>",
        ]
    )


def _wrap(text: str, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
