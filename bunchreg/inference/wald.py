"""Wald tests of linear restrictions."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.characters import for_console
from bunchreg.core.keywords import Numbers
from bunchreg.core.phrases import listing, nearest
from bunchreg.errors import EstimationError, OptionError
from bunchreg.inference.estimates import Estimates

Restrictions: TypeAlias = str | Sequence[str] | Mapping[str, float] | Sequence[Numbers] | Floats


@dataclass(frozen=True, repr=False)
class WaldStatistic:
    """A chi-squared test, or an F test when the errors have degrees of freedom."""

    null: str
    statistic: float
    df: int
    df_denominator: int | None
    pvalue: float

    def __repr__(self) -> str:
        law = f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {self.df_denominator})"
        text = f"Wald test of {self.null}\n{law} = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return for_console(text)


WaldTest = WaldStatistic  # its name in release 0.2.0


def wald_test(
    estimates: Estimates, restrictions: Restrictions, value: Numbers | None = None
) -> WaldStatistic:
    """Test restrictions given as text, as a dict of values, or as a matrix and its `value`."""
    estimates.require_errors("A Wald test")
    if isinstance(restrictions, Mapping | pd.Series):
        if value is not None:
            raise OptionError("A dict of restrictions holds its own values. Leave value= out.")
        pairs = dict(restrictions).items()
        restrictions = [f"{key} = {options.real(str(key), number)!r}" for key, number in pairs]
    if not isinstance(restrictions, Iterable) or (
        isinstance(restrictions, Sized) and not len(restrictions)
    ):
        raise OptionError("Name a restriction, such as 'a = 0' or {'a': 0}.")
    items = [restrictions] if isinstance(restrictions, str) else list(restrictions)
    texts = [item for item in items if isinstance(item, str)]
    if len(texts) == len(items):
        parsed = np.vstack([_parse(item, estimates.names) for item in texts])
        rows, target = parsed[:, :-1], -parsed[:, -1]
        null = ", ".join(
            item if "=" in item or value is not None else f"{item} = 0" for item in texts
        )
    else:
        rows = np.atleast_2d(np.asarray(items, dtype=float))
        target, null = np.zeros(len(rows)), f"{len(rows)} linear restrictions"
        if rows.shape[1] != len(estimates.names):
            raise OptionError(f"Each restriction needs {len(estimates.names)} entries, one a term.")
    if value is not None:
        if np.size(value) not in (1, len(rows)):
            raise OptionError(f"value needs one number, or {len(rows)}: one for each restriction.")
        target, null = target + np.asarray(value, dtype=float), f"{null} = {value}"
    estimates.take(np.flatnonzero(rows.any(axis=0))).require_joint()
    combined = estimates.linear(rows, [null] * len(rows))
    assert combined.cov is not None
    with np.errstate(all="ignore"):
        correlation = combined.cov / np.outer(combined.errors, combined.errors)
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise EstimationError(
            "These restrictions cannot be tested together: some repeat others, or there are "
            "more of them than clusters or draws. Test fewer."
        )
    gaps = (combined.values - target) / combined.errors
    statistic, count = float(gaps @ np.linalg.solve(correlation, gaps)), len(rows)
    if estimates.df is None:
        return WaldStatistic(null, statistic, count, None, float(special.chdtrc(count, statistic)))
    pvalue = float(special.fdtrc(count, estimates.df, statistic / count))
    return WaldStatistic(null, statistic / count, count, estimates.df, pvalue)


def largest_t_pvalue(estimates: Estimates) -> float:
    """The p-value of the largest t statistic, for the null that every term is zero."""
    live = estimates.errors > 1e-9 * estimates.errors.max(initial=0)
    if not live.any():
        return 1.0
    ratios = estimates.largest_ratios(live)
    beyond = np.count_nonzero(ratios >= np.abs(estimates.statistics[live]).max())
    return float((1 + beyond) / (1 + len(ratios)))


def _parse(text: str, names: Sequence[str]) -> Floats:
    """One row for each equation in `text`: its coefficients, and then its constant."""
    spelt = text.replace("^", "**").replace("`", "")
    # Term names hold brackets and operators, so they are swapped out before the arithmetic.
    order = sorted(range(len(names)), key=lambda place: -len(names[place]))
    patterns = [r"\s*".join(map(re.escape, names[place].replace(" ", ""))) for place in order]
    finder = re.compile("|".join(rf"((?<!\w){pattern}(?!\w))" for pattern in patterns))
    code = finder.sub(lambda match: f"_{order[(match.lastindex or 1) - 1]}", spelt)
    unit = np.eye(len(names) + 1)

    def linear(node: ast.expr) -> Floats:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number * unit[-1]
            case ast.Name(id=word) if re.fullmatch(r"_\d+", word):
                return unit[int(word[1:])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
                return linear(inner) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right):
                a, b = linear(left), linear(right)
                if isinstance(operator, ast.Add | ast.Sub):
                    return a + b if isinstance(operator, ast.Add) else a - b
                if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else b * a[-1]
                if isinstance(operator, ast.Div) and not b[:-1].any() and b[-1]:
                    return a / b[-1]
        raise SyntaxError

    try:
        rows = []
        for equation in code.split(","):
            sides = [
                linear(ast.parse(s.strip(), mode="eval").body) for s in re.split("==?", equation)
            ]
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    except (SyntaxError, IndexError):
        raise OptionError(
            f"{text!r} is not a linear restriction on the terms {listing(names, 10)}."
            f"{nearest(text.split('=')[0], names)} Write, for example, 'a = 0' or 'a + 2*b = 1'."
        ) from None
    return np.array(rows)
