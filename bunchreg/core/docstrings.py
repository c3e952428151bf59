"""Arguments that many methods take, documented once. `help()` and the manual show them in full."""

import inspect
import re
from collections.abc import Iterable

from bunchreg.core.signatures import with_brief_signature

_ENTRY = re.compile(r"^([\w*, ]+) : .*(?:\n    .*)*", re.M)
_SHARED = """\
ax : matplotlib Axes, optional
    Where to draw; by default a new figure.
level : float
    The confidence level.
reps : int, optional
    Bootstrap draws; by default the fit's number, or 500. A check that has a formula for its errors
    uses that unless `reps` is given.
variable : str, optional
    The variable to move; by default the first of interest.
v : float or list, optional
    Local at this value of the control function, in place of averaging over it.
given : value or dict, optional
    Only for the rows whose variable has this value, or that have these values of any regressors
    or instruments, such as `{"city": 1}`.
population : {"selected", "all"}
    Average over the selected rows, or over everyone.
controls : dict, optional
    Values at which to hold controls, in place of averaging over them.
bandwidth : float, optional
    How near to `given` a continuous variable must be.
quantile : float or list, optional
    Quantiles of the outcome, between 0 and 1.
path : str or path
    The file to write. If that fails, any old one is left whole.
data : frame, optional
    New rows, with the columns that the formula uses; by default the fit's own. A row with a
    missing value gets NaN, and a level that the fit never saw is an error.
at : dict, optional
    Variables and the values to set them to, such as `{"cigs": 0}`.
cells : int, optional
    How many cells to build, for a fit that has none; by default ten.
x : value or list
    What the variable is set to.
y : float or list, optional
    Values of the outcome at which to take its distribution function.
method : {"quantile", "distribution"}, optional
    A local quantile is the mean of the rows' quantile regressions by default, or the
    quantile of their mean distribution."""


def completed(docstring: str, arguments: Iterable[str]) -> str:
    """A method's docstring, with an entry for each shared argument that it does not describe."""
    text = inspect.cleandoc(docstring)
    later = re.search(r"\n\n(Returns|Examples)\n-", text)
    head, tail = (text[: later.start()], text[later.start() :]) if later else (text, "")
    summary, _, own = head.partition("\n\nParameters\n----------\n")
    entries = {
        name.strip("* "): entry[0]
        for entry in _ENTRY.finditer(f"{_SHARED}\n{own}")
        for name in entry[1].split(",")
    }
    used = "\n".join(dict.fromkeys(entries[name] for name in arguments if name in entries))
    return f"{summary}\n\nParameters\n----------\n{used}{tail}" if used else text


class Documented:
    """A class whose public methods get those entries, and brief signatures."""

    def __init_subclass__(cls) -> None:
        for name, method in vars(cls).items():
            if not name.startswith("_") and inspect.isfunction(method) and method.__doc__:
                method.__doc__ = completed(method.__doc__, inspect.signature(method).parameters)
                with_brief_signature(method)
