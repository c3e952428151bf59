"""Writing results as JSON, with no rows of data. docs/saving.md describes the format."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias

import numpy as np

from bunchreg.core.files import FilePath, as_path, write_whole
from bunchreg.core.findings import Finding
from bunchreg.core.version import __version__
from bunchreg.report.table import SUFFIXES, Table

FORMAT, VERSION = "bunchreg", 1
Json: TypeAlias = Any  # whatever the json module reads and writes


def plain(value: object) -> Json:
    """Strict JSON has no NaN or infinity, so those become {"number": "nan"} and the like."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    if isinstance(value, Finding):
        return value.message
    if isinstance(value, Table):
        return {key: plain(getattr(value, key)) for key in ("header", "sections", "title", "notes")}
    if is_dataclass(value):
        return {part.name: plain(getattr(value, part.name)) for part in fields(value)}
    if isinstance(value, Mapping):  # as pairs, since their order matters and JSON's need not last
        return [[key, plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    is_plain = isinstance(value, int | float | str | None)
    return value if is_plain else str(value)


def messages_with_codes(findings: Sequence[Finding]) -> Json:
    """Each message with its code, since `plain` keeps the message alone."""
    return [[finding.message, finding.code] for finding in findings]


def checksum(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(path: FilePath, content: Callable[[], Json], table: Callable[[], Table]) -> None:
    """Write the `content` in the current format, or the `table` if the suffix is a table's."""
    if as_path(path).suffix.lower() in SUFFIXES:
        table().save(path)
        return
    made = content()
    head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    whole = {**head, "sha256": checksum(made), "content": made}
    write_whole(path, (json.dumps(whole, allow_nan=False) + "\n").encode())
