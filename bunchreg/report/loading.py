"""Opening saved results."""

import json
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.files import FilePath, as_path
from bunchreg.core.findings import UNCODED, Finding
from bunchreg.core.signatures import with_brief_signature
from bunchreg.errors import DataError
from bunchreg.inference.estimates import Estimates, EstimatesWithGaps
from bunchreg.report.check import Check, Diagnosis
from bunchreg.report.headline import Headline
from bunchreg.report.result import Curve, Result
from bunchreg.report.result.bounds import Bounds, Doubt
from bunchreg.report.result.kinds import Comparison, Description, Sensitivity
from bunchreg.report.result.placebo import Placebo
from bunchreg.report.result.several import Results
from bunchreg.report.saving import FORMAT, VERSION, Json, checksum
from bunchreg.report.summary import Report
from bunchreg.report.table import Table

Saved: TypeAlias = Result | Results | Check | Diagnosis

_KINDS = {
    kind._KIND: kind
    for kind in (Result, Curve, Bounds, Sensitivity, Description, Comparison, Placebo)
}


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


def _findings(texts: Json, content: Json, is_warning: bool = True) -> tuple[Finding, ...]:
    codes = dict(content.get("codes", ()))  # release 0.2.0 wrote none
    return tuple(Finding(codes.get(text, UNCODED), text, is_warning) for text in texts)


def _estimates(stored: Json, content: Json) -> Estimates:
    kind = EstimatesWithGaps if content["kind"] == "comparison" else Estimates
    stored |= {"warnings": _findings(stored["warnings"], content)}
    count, draws = len(stored["names"]), len(stored["draws"] or ())
    shapes = {"values": (count,), "cov": (count, count), "draws": (draws, count)}
    return kind(**stored | {key: _array(stored[key], *shape) for key, shape in shapes.items()})


def _read(content: Json) -> Result:
    kind, report = _KINDS[content["kind"]], content["report"]
    report |= {"stats": dict(report["stats"]), "tables": [Table(**t) for t in report["tables"]]}
    notes = _findings(report.pop("notes"), content, is_warning=False)
    report["findings"] = (*notes, *_findings(report.pop("warnings"), content))
    report["ignored"] = content.get("ignored", ())
    if headline := content.get("headline"):
        estimate = headline["estimate"] and _estimates(headline["estimate"], content)
        report["headline"] = Headline(**headline | {"estimate": estimate})
    later = dict.fromkeys(["controls", "breakdowns", "doubts"], ())  # 0.3.0 did not write them
    own = {name: (later | content)[name] for name in kind._SAVED}
    if "ends" in own:
        doubt = own["doubt"]
        own["ends"] = dict(own["ends"])
        own["doubt"] = doubt and Doubt(**doubt | {"limit": _estimates(doubt["limit"], content)})
    result = kind(
        _estimates(content["estimates"], content),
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
        notes = _findings(content["notes"], content, is_warning=False)
        return Results(results, dict(content["failures"]), notes)
    if content["kind"] == "diagnosis":
        checks = {name: _read_check(one) for name, one in content["checks"]}
        return Diagnosis(content["title"], checks, dict(content["skipped"]), content["remarks"])
    return _read_check(content) if content["kind"] == "check" else _read(content)


def _read_check(content: Json) -> Check:
    own = {name: content[name] for name in Check._SAVED}
    return Check(**own, _frame=_read_frame(content["frame"]), _draw=None, _notes=content["notes"])


@with_brief_signature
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
        if version != VERSION or whole["sha256"] != checksum(whole["content"]):
            raise ValueError("the version or the checksum is wrong")
        return _opened(_restored(whole["content"]))
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(damaged) from error
