"""The functions that a formula can call: formulaic's, some of them guarded."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

MAX_BASIS = 100


def _categorical(values: Any, *args: Any, **kwargs: Any) -> Any:
    """`C`, with whole numbers labelled 2 rather than 2.0 and no row left without a level."""
    values = pd.Series(getattr(values, "__wrapped__", values))
    if values.isna().any():
        raise ValueError(f"{values.isna().sum():,} rows fall in no category")
    if values.dtype.kind == "f" and (values % 1 == 0).all() and (values.abs() < 2**53).all():
        values = values.astype("int64")
    if kwargs.get("levels") is not None:
        left_out = values[~values.isin(list(kwargs["levels"]))]
        if len(left_out):
            raise ValueError(f"levels= leaves out {left_out.iloc[0]}")
    return TRANSFORMS["C"](values, *args, **kwargs)


def _bounded(name: str) -> Callable[..., Any]:
    """A basis function that refuses an absurd size before it allocates anything."""

    def basis(values: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        for size in (*args[:1], kwargs.get("df"), kwargs.get("degree")):
            if isinstance(size, int | float) and size > MAX_BASIS:
                raise ValueError(f"{name}() is limited to {MAX_BASIS} columns")
        return TRANSFORMS[name](values, *args, _state=_state, **kwargs)

    return stateful_transform(basis)


def _lag(*args: Any, **kwargs: Any) -> None:
    raise ValueError("rows have no order in a formula, so make the lagged column beforehand")


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _bounded(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    "C": _categorical,
    "lag": _lag,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "exp10": lambda values: np.power(10.0, values),  # formulaic 1.2 computes values ** 10
}
