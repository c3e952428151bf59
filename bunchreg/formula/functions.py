"""The functions that a formula can call: formulaic's, some of them guarded."""

import numbers
from collections.abc import Callable, Sized
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

MAX_BASIS = 100
MAX_COLUMNS = 5_000
_SPAN_A_CONSTANT = ("cr", "cs", "cc")


def _categorical(values: Any, *args: Any, **kwargs: Any) -> Any:
    """`C`, with whole numbers labelled 2 rather than 2.0 and no row left without a level."""
    values = pd.Series(getattr(values, "__wrapped__", values))
    if values.isna().any():
        raise ValueError(f"{values.isna().sum():,} rows fall in no category")
    if values.dtype.kind == "f" and (values % 1 == 0).all() and (values.abs() < 2**53).all():
        values = values.astype("int64")
    if kwargs.get("levels") is not None:
        if len(kwargs["levels"]) > MAX_COLUMNS:
            raise ValueError(f"levels= is limited to {MAX_COLUMNS:,}")
        left_out = values[~values.isin(list(kwargs["levels"]))]
        if len(left_out):
            raise ValueError(f"levels= leaves out {left_out.iloc[0]}")
    return TRANSFORMS["C"](values, *args, **kwargs)


def _bounded(name: str) -> Callable[..., Any]:
    """A basis function that refuses an absurd size before it allocates anything."""

    def basis(values: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        sizes = [*args[:3], *(kwargs.get(key) for key in ("df", "degree", "knots", "levels"))]
        for size in (
            len(size) if isinstance(size, Sized) else size
            for size in sizes
            if not isinstance(size, str)
        ):
            if isinstance(size, numbers.Real) and float(size) > MAX_BASIS:
                raise ValueError(f"{name}() is limited to {MAX_BASIS} columns")
        found = TRANSFORMS[name](values, *args, _state=_state, **kwargs)
        if name in _SPAN_A_CONSTANT and kwargs.get("constraints") is None:
            # These columns sum to one, so beside an intercept the last of them is left out.
            return FactorValues(
                found, spans_intercept=True, drop_field=list(found)[-1], encoded=False
            )
        return found

    return stateful_transform(basis)


def _hashed(values: Any, levels: int, *args: Any, **kwargs: Any) -> Any:
    if levels > MAX_COLUMNS:
        raise ValueError(f"hashed() is limited to {MAX_COLUMNS:,} levels")
    return TRANSFORMS["hashed"](values, levels, *args, **kwargs)


def _lag(*args: Any, **kwargs: Any) -> None:
    raise ValueError("write x.shift(1), or x.groupby(id).shift(1) in a panel")


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _bounded(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    "hashed": _hashed,
    "C": _categorical,
    "lag": _lag,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "exp10": lambda values: np.power(10.0, values),  # formulaic 1.2 computes values ** 10
}
