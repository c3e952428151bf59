"""Emitting bunchreg's warnings, and holding back those of other libraries."""

import contextlib
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

from bunchreg.core.findings import Finding
from bunchreg.core.stack import user_frame
from bunchreg.errors import BunchregWarning

_filters = threading.RLock()
_is_suppressed = ContextVar("warnings_suppressed", default=False)


def warn(findings: Iterable[Finding]) -> None:
    """Emit those that are warnings, pointing at the user's own line."""
    depth = user_frame()[1]
    with _filters:
        for finding in findings:
            if finding.is_warning and not _is_suppressed.get():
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


@contextlib.contextmanager
def others_silenced() -> Iterator[None]:
    """Ignore other libraries' warnings. The filters are the process's, so threads take turns."""
    with _filters, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def filters_kept() -> Iterator[None]:
    """Put the warning filters back if they are not as they were.

    pandas changes them for a moment and then restores them, which two threads can interleave.
    """
    before = list(warnings.filters)
    try:
        yield
    finally:
        with _filters:
            if warnings.filters != before:
                warnings.resetwarnings()
                vars(warnings)["filters"][:] = before
