"""Emitting bunchreg's warnings."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

from bunchreg.core.findings import Finding
from bunchreg.core.stack import user_frame
from bunchreg.errors import BunchregWarning

_is_suppressed = ContextVar("warnings_suppressed", default=False)


def to_emit(findings: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """The warnings among these. While they are suppressed nothing is read, so no check runs."""
    return [] if _is_suppressed.get() else [found for found in findings() if found.is_warning]


def warn(findings: Iterable[Finding]) -> None:
    """Emit each as a warning that points at the user's own line."""
    depth = user_frame()[1]
    for finding in findings:
        warning = BunchregWarning(finding.message)
        warning.code = finding.code
        warnings.warn(warning, stacklevel=depth)


@contextlib.contextmanager
def warnings_suppressed() -> Iterator[None]:
    """Keep this thread from emitting bunchreg's warnings. Results still carry them."""
    token = _is_suppressed.set(True)
    try:
        yield
    finally:
        _is_suppressed.reset(token)
