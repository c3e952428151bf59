"""Ordinary slips in preparing data, each of which would otherwise give a confident wrong number."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Values
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.data.labels import label_slips
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import count, counts_of
from bunchreg.design.design import Design

_CODES = (99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 99999.0, 999999.0, 9999999.0, 99999999.0)
_NEGATIVE_CODES = (-9.0, -99.0, -999.0, -9999.0, -99999.0)
_EXACT, _EXACT_VARIANCE = 1e-6, 1e-10  # of the outcome: what rounding error alone leaves
_TOTAL_OVER_ROW = 6  # a smaller sum is one row's worth, which any row might equal


def find_slips(
    design: Design,
    source: Source,
    read: Mapping[str, Values],
    labels: Mapping[str, pd.Categorical],
) -> list[Finding]:
    """Warnings about the rows used. `read` and `labels` have columns on all the user's rows."""
    found = [*_total_row(design, read, source), *_exact_fit(design)]
    for name, values in labels.items():
        if values.categories.dtype.kind not in "iufbM":
            used = np.sort(design.rows)
            counts = None if source.counts is None else source.counts[used]
            found += label_slips(name, source.column(name).iloc[used], values[used], counts)
    for name, values in read.items():
        is_weights = name in design.roles.get("weights", ())
        if not (isinstance(values, pd.Categorical) or is_weights or design.is_categorical(name)):
            found += missing_codes(design, name)
    return found


def _total_row(design: Design, read: Mapping[str, Values], source: Source) -> Iterator[Finding]:
    """A row that is the sum of all the others, as a spreadsheet's last one often is."""
    candidates, counts = defaultdict(list), counts_of(source.stand_ins, len(source.index))
    for name, values in read.items():
        if isinstance(values, pd.Categorical) or len(values) < 12:
            continue
        total = values.sum() if source.counts is None else counts @ values
        total = np.nansum(counts * values) if np.isnan(total) else total
        sizes = np.abs(np.nan_to_num(values[:: max(1, len(values) // 500)]))
        if not abs(total) > _TOTAL_OVER_ROW * np.quantile(sizes, 0.95) > 0:
            continue
        # Two comparisons take far less memory than a column of differences.
        low, high = (total / 2 + side * 0.5e-4 * abs(total) for side in (-1, 1))
        for row in np.flatnonzero((values >= low) & (values <= high) & (counts <= 1)):
            candidates[row].append(name)
    for row, names in candidates.items():
        is_at_end = source.counts is None and row in (0, len(design.index) - 1)
        if row in design.rows and (len(names) > 1 or is_at_end):
            label = design.index[[row]].tolist()[0]
            which = f"The row labelled {label!r}" if source.counts is None else "One row"
            yield Finding(
                "total-row",
                f"{which} is the sum of the other rows in {listing(names)}, like a Total row. "
                "Drop it.",
            )


def _codes_near(largest: float) -> list[float]:
    """Surveys also use the values just below a code, such as 97 and 98 for a refusal."""
    return [code for code in _CODES if code - 2 * (code % 1 == 0) - 1e-4 <= largest <= code + 1e-4]


def _start_of(code: float) -> float:
    return code - 3 * (code % 1 == 0) - 1e-4


def telling_cuts(ranges: Iterable[Sequence[float]]) -> list[float]:
    """For outcomes with these ranges, the values that groups must not straddle for the checks."""
    cuts = set()
    for least, largest in ranges:
        for code in _codes_near(largest):
            cuts |= {np.nextafter(code / 2, np.inf), _start_of(code), largest}
        if least in _NEGATIVE_CODES:
            cuts.add(np.nextafter(least, np.inf))
        if max(-least, largest) >= 1e100:
            cuts |= {-1e100, 1e100}
    return sorted(map(float, cuts))


def _values_of(design: Design, name: str) -> tuple[Floats, Floats | None]:
    values, counts = design.variables[name], design.counts
    if design.stand_ins is not None and name == design.formula.outcome.name:
        values = np.where(np.isnan(design.stand_ins.extremes), values, design.stand_ins.extremes)
    elif name in design.formula.outcome.variables and design.formula.kind == "select":
        values, counts = values[~np.isnan(values)], None
    return values, counts


def suspected_codes(design: Design, name: str) -> list[float]:
    """A run of nines that stands apart from the other values, as a code for "unknown" does."""
    values, counts = _values_of(design, name)
    declared = [point.at for point in design.points if point.variable == name]
    largest, least = float(values.max()), float(values.min())
    suspects = []
    for code in _codes_near(largest) if largest not in declared else ():
        if _stands_apart(values, counts, code, name in design.formula.marked):
            suspects.append(largest)
    if least in _NEGATIVE_CODES and least not in declared:
        others = values[values > least]
        if len(others) and others.min() >= 0 and len(np.unique(others)) > 1:
            suspects.append(least)
    return suspects


def missing_codes(design: Design, name: str) -> Iterator[Finding]:
    """A warning for each of the `suspected_codes`."""
    values, counts = _values_of(design, name)
    for code in suspected_codes(design, name):
        is_code = values == code
        is_known = (
            counts is None or (is_code[::2] == is_code[1::2]).all()
        )  # or a group has others too
        where = rows(count(counts, is_code)) if is_known else "some rows"
        yield Finding(
            "missing-code",
            f"{name} is {code:.10g} in {where}, far from its other "
            "values. If that is a code for unknown, set it to missing.",
        )


def _stands_apart(values: Floats, counts: Floats | None, code: float, is_dose: bool) -> bool:
    is_code = values >= _start_of(code)
    others, coded = values[~is_code], count(counts, is_code)
    if not (len(others) and np.ptp(others)) or (values[is_code] % 1 != 0).any() != (code % 1 != 0):
        return False
    below = count(counts, ~is_code & (values > code / 2))
    # Other variables may well be top-coded, so they must leave a wide gap.
    if is_dose and below:
        return bool(coded > 2 * below + 2)
    return bool(below <= coded / 50 and others.max() > 0)


def _exact_fit(design: Design) -> Iterator[Finding]:
    """An outcome that the regressors give exactly leaves standard errors of rounding noise."""
    seen = ~np.isnan(design.y)
    if not design.has_intercept or not seen.all():
        matrix = np.asarray(design.stored[np.flatnonzero(seen)[: 50 + 5 * len(design.columns)]])
        y = design.y[seen][: len(matrix)]
        regressors = matrix[:, design.regressors]
        left = y - regressors @ np.linalg.lstsq(regressors, y, rcond=None)[0]
        is_exact = len(y) > 2 * len(design.columns) and left.std() < _EXACT * y.std()
    else:
        basis = design.basis(design.exogenous + design.treated)
        share = design.weights / design.weights.sum()
        y = design.working_y - share @ design.working_y
        explained = ((share * y) @ design.working())[basis.kept] @ basis.rotation
        is_exact = abs(share @ y**2 - explained @ explained) < _EXACT_VARIANCE * design.y.var()
    if is_exact:
        yield Finding(
            "exact-fit",
            f"The regressors fit {design.formula.outcome.name} exactly, so the standard errors "
            "and stars mean nothing. Is it among them under another name, or computed from "
            "them?",
        )
