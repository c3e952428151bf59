"""The keywords that every estimator takes, declared and documented once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypedDict, runtime_checkable

import numpy as np

from bunchreg.core.literals import Scheme, Vcov, WeightType


@runtime_checkable
class Frame(Protocol):
    """A pandas, polars or Dask frame, a DuckDB relation, or an Arrow table."""

    @property
    def columns(self) -> Iterable[object]:
        """The columns, or their names."""

    def __getitem__(self, name: str, /) -> "Array": ...


class Stream(Protocol):
    """An Arrow stream, such as DuckDB's `.arrow()` returns."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class Array(Protocol):
    """Anything that NumPy can read as an array, such as a Series."""

    def __array__(self) -> np.ndarray: ...


Vector: TypeAlias = Array | Sequence[float] | Sequence[str]
Numbers: TypeAlias = float | Sequence[float] | Array
Level: TypeAlias = float | str  # one value of a variable
Levels: TypeAlias = Level | Sequence[Level] | Array
Among: TypeAlias = Mapping[str, Level | Sequence[Level]]  # the values that rows may have
Given: TypeAlias = Level | Among  # a value of one variable, or values by name
Data: TypeAlias = Frame | Stream | Mapping[str, Vector] | np.ndarray
Columns: TypeAlias = str | Vector  # one name, a list of names, or an entry for each row
Scope: TypeAlias = Mapping[str, object]  # whatever a formula may mention, by name


class Inference(TypedDict, total=False):
    """The options for errors, weights and names. `DOCUMENTATION` describes each."""

    vcov: Vcov | None
    cluster: Columns | None
    weights: Columns | None
    weight_type: WeightType | None
    reps: int | None
    seed: int | None
    bootstrap: Scheme | None
    n_jobs: int | None
    progress: bool | None
    context: Scope | None
    recognise: bool | None
    grouped: bool | None
    ignore: str | Sequence[str] | None
    checks: bool | None


class Shared(Inference, total=False):
    """Those, and the one that changes what is returned."""

    split: Columns | None


DOCUMENTATION = """vcov : {"analytic", "bootstrap", "jackknife", "none"}, optional
        By default analytic where a formula exists, and otherwise the bootstrap. The jackknife
        leaves out each cluster in turn, and suits few or uneven clusters.
    cluster : str, list of two str, or vector, optional
        Groups for clustered standard errors, one way or two.
    weights : str or vector, optional
        A weight for each row.
    weight_type : {"sampling", "frequency"}, optional
        The scale of sampling weights changes nothing, and frequencies give the estimates and
        errors of the expanded data. Left out, errors treat the weights as sampling weights, and
        rules for bandwidths read small whole numbers as counts.
    reps, seed : int, optional
        Number of bootstrap draws, and their seed (0 by default).
    bootstrap : {"pairs", "exponential", "score"}, optional
        Resample rows or clusters, give them standard exponential weights, or move the estimate
        by its influence function instead of refitting.
    n_jobs : int, optional
        Workers for the draws. By default long runs use every core.
    progress : bool, optional
        Show a progress bar. By default any call of over two seconds does, in a terminal or a
        notebook.
    context : mapping, optional
        Names for the formula, looked up before the caller's own variables.
    recognise : bool, optional
        By default a column that is exactly a power, log, product or bin of the treatment counts as
        a term in it. With False, every column is what the formula says.
    grouped : bool, optional
        Let the frame's own engine reduce the rows to groups with equal regressors, and bring only
        those into memory. It is exact, for least squares, 2SLS, the linear correction, the
        exogeneity tests, the bounds and `describe`.
    ignore : list of str, optional
        Codes of findings that you have considered, such as `["few-clusters"]`. They are not
        emitted, and the summary names them in one line.
    checks : bool, optional
        With False, the automatic statistical checks are skipped, and the summary says so. The
        estimates are the same, and so are refusals and notes on what was dropped or changed.
    split : str, list of str or vector, optional
        Fit each subgroup apart. This, or several outcomes as in `y1 + y2 ~`, returns `Results`."""
