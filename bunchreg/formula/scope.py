"""The user's own variables that a formula can see."""

import contextlib
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from functools import partial
from types import CodeType, FrameType

import numpy as np
import pandas as pd

from bunchreg.core.keywords import Scope
from bunchreg.core.stack import is_library, user_frame
from bunchreg.errors import OptionError
from bunchreg.formula.tokens import MAX_CHARACTERS

CONTROLS = "controls"  # the one name for which a bundled data set has a list of its own
_lent: ContextVar[Scope] = ContextVar("lent names")


def caller_scope(context: Scope | None, formula: object = "") -> ChainMap[str, object]:
    """`context`, then the variables of the code that called bunchreg, through any library.

    The last layer holds a list of controls from further up, unless that code wrote the `formula`.
    """
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must be a dict, such as context={'controls': ['age', 'educ']}.")
    layers: list[Scope] = [context or {}]
    frame, outer, distant = user_frame()[0], {}, {}
    if frame is not None:
        layers.append(frame.f_locals)
        code = frame.f_code
        for above in _callers(frame):
            # A lambda or a comprehension keeps only the variables that its own code mentions.
            if above.f_globals is frame.f_globals and _encloses(above.f_code, code):
                layers.append(above.f_locals)
            elif CONTROLS not in outer and as_terms(above.f_locals.get(CONTROLS)) is not None:
                outer[CONTROLS] = above.f_locals[CONTROLS]
                distant = {} if _wrote(above, str(formula)) else outer
        layers.append(frame.f_globals)
    return ChainMap(*map(dict, [*layers, _lent.get({}), {} if distant else outer, distant]))


def _wrote(frame: FrameType, formula: str) -> bool:
    """Whether the frame's code has the piece of the formula that names the controls."""
    texts = (text for text in frame.f_code.co_consts if isinstance(text, str))
    return any(CONTROLS in text and text != CONTROLS and text in formula for text in texts)


def _callers(frame: FrameType) -> Iterator[FrameType]:
    above = frame.f_back
    while above is not None:
        if not is_library(above):
            yield above
        above = above.f_back


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _encloses(outer: CodeType, inner: CodeType) -> bool:
    return any(code is inner for code in _nested(outer))


def as_terms(value: object) -> list[str] | None:
    """The terms in a string or a list of strings; None for anything else."""
    items = [value] if isinstance(value, str) else value
    if (
        not isinstance(items, list | tuple | pd.Index | np.ndarray)
        or getattr(items, "ndim", 1) != 1
    ):
        return None
    if len(items) > MAX_CHARACTERS or not all(isinstance(item, str) for item in items):
        return None
    return [str(item) for item in items if item.strip()]


def names_to_lend(functions: Iterable[Callable[..., object]]) -> Scope:
    """The caller's lists of terms, and whatever else a formula in these functions could name."""
    import cloudpickle

    functions = [f.func if isinstance(f, partial) else f for f in functions] + list(functions)
    scope = ChainMap(caller_scope(None), *(getattr(f, "__globals__", {}) for f in functions))
    lent = {name: value for name, value in scope.items() if as_terms(value) is not None}
    texts = [
        text
        for value in [*lent.values(), *map(_strings, functions)]
        for text in as_terms(value) or ()
    ]
    for name in set(re.findall(r"[^\W\d]\w*", " ".join(texts))) & (scope.keys() - lent.keys()):
        with contextlib.suppress(Exception):  # a word may name something else by chance
            if not isinstance(scope[name], pd.DataFrame) and cloudpickle.dumps(scope[name]):
                lent[name] = scope[name]
    return lent


def _strings(function: Callable[..., object]) -> list[str]:
    """The text that a function holds: in its code, its defaults and its closure."""
    held = [*getattr(function, "args", ()), *(getattr(function, "__defaults__", None) or ())]
    held += getattr(function, "keywords", {}).values()
    with contextlib.suppress(ValueError):  # a cell that is not filled yet
        held += [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    if code := getattr(function, "__code__", None):
        held += [value for part in (code, *_nested(code)) for value in part.co_consts]
    held += [value for item in held if isinstance(item, Mapping) for value in item.values()]
    return [text for item in held for text in as_terms(item) or ()]


@contextlib.contextmanager
def lending(names: Scope) -> Iterator[None]:
    """Let formulas see these names. A worker process has none of the user's own variables."""
    token = _lent.set(names)
    try:
        yield
    finally:
        _lent.reset(token)
