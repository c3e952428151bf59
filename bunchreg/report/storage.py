"""Results as JSON, with no rows of data. docs/saving.md describes the format."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats
from bunchreg.errors import DataError
from bunchreg.files import FilePath, as_path, write_whole
from bunchreg.inference.estimates import Estimates
from bunchreg.report.check import Check, Diagnosis
from bunchreg.report.etable import etable
from bunchreg.report.kinds import Comparison, Description, Sensitivity
from bunchreg.report.result import Bounds, Curve, Doubt, Result
from bunchreg.report.results import Results
from bunchreg.report.summary import Report
from bunchreg.report.table import SUFFIXES, Table

FORMAT, VERSION = "bunchreg", 1
Json: TypeAlias = Any  # whatever the json module reads and writes
Saved: TypeAlias = Result | Results | Check | Diagnosis
_CHECK = ("title", "finding", "passed", "pvalue")

# For each kind: its class, and the fields that it stores beside the estimates and the report.
_GRID = ("grid", "axis", "series_names", "reference", "ylabel")
_KINDS: dict[str, tuple[type[Result], tuple[str, ...]]] = {
    "sensitivity": (Sensitivity, (*_GRID, "marks")),
    "curve": (Curve, _GRID),
    "bounds": (Bounds, ("ends", "doubt")),
    "description": (Description, ("means",)),
    "comparison": (Comparison, ("psi", "distances")),
    "result": (Result, ()),
}


def _plain(value: object) -> Json:
    """Strict JSON has no NaN or infinity, so those become {"number": "nan"} and the like."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    if isinstance(value, Table):
        return {
            key: _plain(getattr(value, key)) for key in ("header", "sections", "title", "notes")
        }
    if isinstance(value, Estimates | Report | Doubt):
        return {part.name: _plain(getattr(value, part.name)) for part in fields(value)}
    if isinstance(value, Mapping):  # as pairs, since their order matters and JSON's need not last
        return [[key, _plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    is_plain = isinstance(value, int | float | str | None)
    return value if is_plain else str(value)


def _written(result: Result) -> Json:
    word = next(word for word, (kind, _) in _KINDS.items() if isinstance(result, kind))
    kind, stored = _KINDS[word]
    lost = {
        name
        for name in dir(type(result))
        if not name.startswith("_")
        and getattr(type(result), name) is not getattr(kind, name, None)
        and name not in ("conf_int", "draws")
    }
    return {
        "kind": word,
        "needs_data": sorted({*lost, *result._needs_data}),
        **{name: _plain(result._stored(name)) for name in ("estimates", "report", *stored)},
    }


def _checksum(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _written_frame(frame: pd.DataFrame) -> Json:
    """The index, and then each column, as a name, a dtype and values."""
    parts = [frame.index, *(column for _, column in frame.items())]
    return [[_plain(part.name), part.dtype.kind, _plain(part.tolist())] for part in parts]


def _content(saved: Saved) -> Json:
    if isinstance(saved, Results):
        return {
            "kind": "results",
            "results": [[title, _written(one)] for title, one in saved.items()],
            "failures": _plain(saved.failures),
            "notes": list(saved._notes),
        }
    if isinstance(saved, Diagnosis):
        return {
            "kind": "diagnosis",
            "title": saved.title,
            "checks": [[name, _content(check)] for name, check in saved.items()],
            "skipped": _plain(saved._skipped),
            "remarks": _plain(saved._remarks),
        }
    if isinstance(saved, Check):
        own = {name: _plain(getattr(saved, name)) for name in _CHECK}
        frame = _written_frame(saved._frame)
        return {"kind": "check", **own, "notes": list(saved._notes), "frame": frame}
    return _written(saved)


def _table_of(saved: Saved) -> Table:
    if isinstance(saved, Check):
        table = saved.table
        return replace(table, title=saved.title, notes=[saved.finding, *table.notes])
    if isinstance(saved, Diagnosis | Description | Comparison):
        return saved.table
    return etable(saved, caption=saved._report.title if isinstance(saved, Curve) else "")


def save(saved: Saved, path: FilePath) -> None:
    """Write in the current version of the format, or as a table if the suffix is a table's."""
    from bunchreg import __version__

    if as_path(path).suffix.lower() in SUFFIXES:
        _table_of(saved).save(path)
        return
    content = _content(saved)
    whole = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "sha256": _checksum(content),
        "content": content,
    }
    write_whole(path, (json.dumps(whole, allow_nan=False) + "\n").encode())


def _restored(value: Json) -> Json:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if isinstance(value, dict):
        if set(value) == {"number"}:
            return float(value["number"])
        return {key: _restored(item) for key, item in value.items()}
    return value


def _array(values: Json, *shape: int) -> Floats | None:
    return None if values is None else np.array(values, dtype=float).reshape(shape)


def _estimates(stored: Json) -> Estimates:
    count, draws = len(stored["names"]), len(stored["draws"] or ())
    shapes = {"values": (count,), "cov": (count, count), "draws": (draws, count)}
    return Estimates(**stored | {key: _array(stored[key], *shape) for key, shape in shapes.items()})


def _read(content: Json) -> Result:
    (kind, names), report = _KINDS[content["kind"]], content["report"]
    report |= {"stats": dict(report["stats"]), "tables": [Table(**t) for t in report["tables"]]}
    own = {name: content[name] for name in names}
    if "ends" in own:
        doubt = own["doubt"]
        own["ends"] = dict(own["ends"])
        own["doubt"] = doubt and Doubt(**doubt | {"limit": _estimates(doubt["limit"])})
    result = kind(
        _estimates(content["estimates"]),
        Report(**report),
        **{f"_{name}": value for name, value in own.items()},
        _needs_data=tuple(sorted({*content["needs_data"], "augment", "predict"})),
    )
    result.summary()  # so that anything amiss shows now, and not halfway through an analysis
    return result


def _read_frame(parts: Json) -> pd.DataFrame:
    index, *columns = (
        pd.Series(list(values), name=name, dtype={"f": float, "i": int, "b": bool}.get(kind))
        for name, kind, values in parts
    )
    return pd.concat(columns, axis=1).set_axis(pd.Index(index))


def _opened(content: Json) -> Saved:
    if content["kind"] == "results":
        results = {title: _read(one) for title, one in content["results"]}
        return Results(results, dict(content["failures"]), content["notes"])
    if content["kind"] == "diagnosis":
        checks = {name: _read_check(one) for name, one in content["checks"]}
        return Diagnosis(content["title"], checks, dict(content["skipped"]), content["remarks"])
    return _read_check(content) if content["kind"] == "check" else _read(content)


def _read_check(content: Json) -> Check:
    own = {name: content[name] for name in _CHECK}
    return Check(**own, _frame=_read_frame(content["frame"]), _draw=None, _notes=content["notes"])


def load(path: FilePath) -> Saved:
    """Open a result that `save` wrote. It reads numbers and text, and runs no code.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    Result, Results, Check or Diagnosis
        With the same `summary`, `tidy`, `wald_test` and tables. The file has no rows of data, so
        whatever needs them raises an error that says so.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bunchreg as br
    >>> fit = br.fit("bwt ~ cigs | bunch(cigs)", br.datasets.load("births"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder) / "fit.json")
    ...     br.load(pathlib.Path(folder) / "fit.json").tidy().equals(fit.tidy())
    True
    """
    file = as_path(path)
    damaged = f"{file.name} is damaged, or was edited. Copy or save it again."
    try:
        whole = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        raise DataError(
            f"{file.name} is not valid JSON: it is damaged, or it holds a table, which cannot be "
            "loaded. Copy it again, or save the result under a name that ends in .json."
        ) from None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise DataError(f"{file.name} is not a saved result. Pass a file that save() wrote.")
    version = whole.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{file.name} is in version {version} of the format, which is newer than this "
            f"bunchreg reads ({VERSION}). Upgrade bunchreg."
        )
    try:
        if version != VERSION or whole["sha256"] != _checksum(whole["content"]):
            raise ValueError("the version or the checksum is wrong")
        return _opened(_restored(whole["content"]))
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(damaged) from error
