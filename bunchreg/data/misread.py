"""Why a column is missing, when the cause is how the file was read."""

from collections.abc import Callable

import pandas as pd


def how_misread(name: str, labels: list[str], column: Callable[[str], pd.Series]) -> str:
    """A sentence on how the file was misread, if that is why it has no such column."""
    for label in labels:
        for mark in ";\t,| ":
            parts = [part.strip("\"' \ufeff") for part in label.split(mark)]
            if name in parts and len(parts) > 1 and (len(labels) == 1 or mark in ";\t|"):
                return f" It is inside the column {label[:40]!r}: read the file with sep={mark!r}."
    for label in dict.fromkeys(labels[:200]) if len(set(labels)) == len(labels) else ():
        top = [str(value).strip() for value in column(label).head(12)]
        if name in top:
            return (
                f" It stands in row {top.index(name) + 1} of the data, so the file has lines "
                "above its header: read it with skiprows= or header=."
            )
    if all(label.isdigit() for label in labels):
        return " The columns are numbered: read the file with its header."
    is_title = len(labels) == 1 or sum(c.startswith("Unnamed: ") for c in labels) > 1
    if is_title:
        return " Was the file read with the wrong sep=, or with a title above its header?"
    return ""
