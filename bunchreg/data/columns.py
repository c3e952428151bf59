"""Any dtype to one of two: float64 with NaN, or a categorical."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Values
from bunchreg.core.phrases import listing, rows
from bunchreg.data.stand_ins import count
from bunchreg.errors import DataError

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|inf)")
_FORMATTED = re.compile(r"[-+−(]?[$€£]?\s?[0-9][0-9.,'\s]*[%)€]?")
MISSING_CODES = re.compile(r"\.[a-z]?|#?n/?a|nan|null|none|-+|\?|#\w+[/!?]\S*", re.IGNORECASE)
_STATA_MISSING = re.compile(r"\.[a-z]")
_DATES = (datetime.date, np.datetime64)
_TIMES = ("datetime", "datetime64", "date")


def as_numbers(name: str, column: pd.Series, role: str, counts: Floats | None = None) -> Floats:
    """A column that must be numeric, such as the treatment."""
    column = without_stata_missing(column)
    if _is_categorical(column):
        labels = column.astype("category").cat.categories
        if labels.dtype.kind in "iufb":
            return column.astype(object).astype(float).to_numpy()
        raise DataError(
            f"The {role} {name!r} is a labelled categorical ({listing(labels, 3)}), and its codes "
            "are not its values. Read the file with convert_categoricals=False, "
            "or map the labels to numbers."
        )
    values = _parsed(name, column, False, counts)
    if isinstance(values, pd.Categorical):
        raise DataError(
            f"The {role} {name!r} must be numeric, but it holds {listing(values.categories, 3)}. "
            "Map these to numbers first."
        )
    return values


def as_variable(
    name: str, column: pd.Series, in_call: bool = False, counts: Floats | None = None
) -> Floats | pd.Categorical:
    """A regressor: numbers if that is what it holds, and otherwise categories."""
    column = without_stata_missing(column)
    if not in_call and holds_codes(column):
        return as_labels(column)
    return _parsed(name, column, in_call, counts)


def holds_codes(column: pd.Series) -> bool:
    """Whether it is text that numbers would blur, such as '06', or '3.1' beside '3.10'."""
    if column.dtype.kind in "iufbcmM" or _is_categorical(column):
        return False
    distinct = distinct_values(str(column.name), column)[1]
    return all(_number(value) is not None for value in distinct) and _are_codes(distinct)


def _are_codes(distinct: list[Any]) -> bool:
    texts = {value.strip() for value in distinct if isinstance(value, str)} - {""}
    return any(map(_is_code, texts)) or len(set(map(_number, texts))) < len(texts)


def with_own_dtype(column: pd.Series) -> pd.Series:
    """The column as pandas would compute with it: but for narrow integers, blanks and spaces."""
    column = without_stata_missing(column)
    is_integer = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"
    if is_integer and column.dtype.itemsize < 8:
        return column.astype("int64")
    if column.dtype.kind in "iufbcmM" or _is_categorical(column):
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind in ("boolean", "integer", "timedelta"):
        return column.infer_objects() if column.notna().all() else column.convert_dtypes()
    if kind in _TIMES:
        return pd.to_datetime(column)
    codes, distinct = distinct_values(str(column.name), column)
    tidied = [v.strip() or None if isinstance(v, str) else v for v in _spelt_once(distinct)]
    return pd.Series(np.array([*tidied, None], dtype=object)[codes], column.index, dtype=object)


def without_stata_missing(column: pd.Series) -> pd.Series:
    """Stata's .a to .z as missing. A categorical with only numbers beside them was numeric."""
    if column.dtype.kind in "iufbcmM":
        return column
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        column = column.mask([type(value).__name__ == "StataMissingValue" for value in column])
    codes, distinct = distinct_values(str(column.name), column)
    marks = [isinstance(v, str) and bool(_STATA_MISSING.fullmatch(v.strip())) for v in distinct]
    if not any(marks):
        return column
    missing = np.array([*marks, False])[codes]
    if all(mark or _number(v) is not None for mark, v in zip(marks, distinct, strict=True)):
        column = column.astype(object)
    return column.mask(missing)


def _parsed(
    name: str, column: pd.Series, in_call: bool, counts: Floats | None
) -> Floats | pd.Categorical:
    if _is_categorical(column):
        return as_labels(column)
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Pass their real part.")
    codes, distinct = distinct_values(name, column)
    dates = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
    if any(isinstance(value, dates) for value in distinct):
        if in_call:
            return as_labels(column)
        raise DataError(
            f"{name!r} holds dates or times. Make a numeric column of it, or write C({name})."
        )
    parsed = [_number(value) for value in distinct]
    strays = [value for value, number in zip(distinct, parsed, strict=True) if number is None]
    if not strays:
        return np.array([*parsed, np.nan], dtype=float)[codes]
    n_stray = count(counts, np.array([*(number is None for number in parsed), False])[codes])
    texts = [str(value).strip() for value in strays]
    has_numbers = any(number is not None and np.isfinite(number) for number in parsed)
    only_formatting = all(_FORMATTED.fullmatch(t) or MISSING_CODES.fullmatch(t) for t in texts)
    if only_formatting or (has_numbers and n_stray <= count(counts, codes >= 0) / 2):
        raise DataError(
            f"{name!r} looks numeric, but holds {listing(sorted(map(repr, strays)), 3)} in "
            f"{rows(n_stray)}. Correct these or set them to missing (na_values=, decimal= "
            f"and thousands= do so on reading). If they are categories, write C({name})."
        )
    return as_labels(column)


def as_labels(column: pd.Series) -> pd.Categorical:
    """Groups, in their natural order. Blank text is missing."""
    column = without_stata_missing(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(column)
        if labels.categories.dtype.kind in "iufbmM":
            return labels
        spelt = _spelt_once(labels.categories.tolist())
        kept = [None if isinstance(label, str) and not label.strip() else label for label in spelt]
        codes, categories = pd.factorize(np.array([*kept, None], dtype=object))
        if len(categories) == len(labels.categories):
            return labels
        return pd.Categorical.from_codes(codes[labels.codes], list(categories), labels.ordered)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        # Identifiers can be as many as the rows, so whole numbers are not read one by one.
        values = column.to_numpy().astype(f"{column.dtype.kind}8")
        column = pd.Series(values + values.dtype.type(0), name=column.name)  # -0.0 is the level 0
        labels = pd.Categorical(column)
        whole = np.clip(labels.categories.to_numpy(float), -(2.0**52), 2.0**52).astype(np.int64)
        if (whole == labels.categories).all():
            return labels.rename_categories(whole)
    codes, distinct = distinct_values(str(column.name), column)
    keys = _label_keys(distinct)
    # Beside a missing value, long whole numbers would pass through floats.
    is_long = any(isinstance(key, int) and abs(key) > 2**53 for key in keys)
    labels = pd.Categorical(pd.Index(keys, dtype=object) if is_long else keys)
    return pd.Categorical.from_codes(np.append(labels.codes, -1)[codes], labels.categories)


def _label_keys(distinct: list[Any]) -> list[Any]:
    """Numbers if every value is one and none would be blurred, and otherwise text."""
    parsed = [_number(value) for value in distinct]
    if None not in parsed and not _are_codes(distinct):
        exact = [exact_number(value) for value in distinct]
        are_whole = all(number is None or number == int(number) for number in exact)
        if are_whole and not any(number in (np.inf, -np.inf) for number in parsed):
            return [None if number is None else int(number) for number in exact]
        floats = {number for number in parsed if number is not None and np.isfinite(number)}
        if len(floats) == len(set(exact) - {None}):
            return parsed
    return [str(value).strip() or None for value in _spelt_once(distinct)]


def composed(text: str) -> str:
    """The one Unicode spelling in which accents are part of their letters."""
    return unicodedata.normalize("NFC", text)


def identity(value: Any) -> Hashable:
    """What two values share if they are one label, whatever their spelling or their type."""
    value = _decoded(value)
    if isinstance(value, str):
        return composed(value.strip())
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    number = exact_number(value)
    return composed(str(value)) if number is None else number


def _spelt_once(distinct: list[Any]) -> list[Any]:
    """Each value, with two Unicode spellings of a text or two types of a date made the same."""
    first: dict[Hashable, Any] = {}
    keys = [
        composed(v) if isinstance(v, str) else identity(v) if isinstance(v, _DATES) else place
        for place, v in enumerate(distinct)
    ]
    for key, value in zip(keys, distinct, strict=True):
        if key not in first or (isinstance(value, str) and value == key):
            first[key] = value
    return [first[key] for key in keys]


def exact_number(value: Any) -> decimal.Decimal | None:
    """The finite number that a cell holds, with all its digits; None if it holds none."""
    if isinstance(value, numbers.Integral | np.bool_):
        return decimal.Decimal(int(value))
    number = _number(value)
    if number is None or not np.isfinite(number):
        return None
    if isinstance(value, str | decimal.Decimal):
        return decimal.Decimal(value.strip() if isinstance(value, str) else value)
    return decimal.Decimal(int(number) if number % 1 == 0 else repr(number))


def codes_of(labels: Values) -> Ints:
    """The codes of some labels."""
    return np.asarray(pd.Categorical(labels).codes, dtype=np.int64)


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or "dictionary<" in str(column.dtype)


def _is_code(value: Any) -> bool:
    """Text such as '007' or a very long identifier, which a float would blur with another."""
    return isinstance(value, str) and bool(re.fullmatch(r"0[0-9]+|[0-9]{16,}", value.strip()))


def distinct_values(name: str, column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the values that occur, or -1 if it is missing, and those values."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise holds_lists(name) from None
    return codes, list(map(_decoded, distinct.tolist()))


def holds_lists(name: str) -> DataError:
    return DataError(f"{name!r} holds lists or records. Make one column for each.")


def _decoded(value: Any) -> Any:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def _number(value: Any) -> float | None:
    """The number that a cell holds, NaN if it is blank, or None if it is something else."""
    if isinstance(value, str):
        text = value.strip()
        return float(text) if _NUMBER.fullmatch(text) else None if text else np.nan
    return float(value) if isinstance(value, numbers.Real | decimal.Decimal | np.bool_) else None
