"""The errors and warnings that bunchreg raises."""

SINGULAR = (
    "The data do not identify this model: a matrix is singular. Use fewer terms, fewer cells or a "
    "wider bandwidth."
)


class BunchregError(ValueError):
    """Base class of every error that bunchreg raises."""


class FormulaError(BunchregError):
    """The formula is malformed, too large, or names something that does not exist."""


class DataError(BunchregError):
    """The data cannot be used as they are."""


class OptionError(BunchregError):
    """An option has a value that it cannot take."""


class UnknownOptionError(OptionError, TypeError):
    """A call does not fit the function. Python itself would raise a TypeError, so this is one."""


class NotSavedError(OptionError, AttributeError):
    """A loaded result was asked for something that needs the data."""


class EstimationError(BunchregError):
    """The data do not identify the model, or a fit did not converge."""


class BunchregWarning(UserWarning):
    """Something to know before trusting a result. The result's summary repeats it.

    Attributes
    ----------
    code : str
        The code of its `Finding`.
    """

    code = ""

    def __format__(self, spec: str) -> str:
        """Python shows a warning this way, with its code. `str` gives the text in `warnings`."""
        return format(f"{self!s} [{self.code}]" if self.code else str(self), spec)


def reason_for(error: Exception) -> str:
    """An error as a sentence, for a message that reports it in place of raising it."""
    if type(error).__name__ == "LinAlgError":  # by name, so that importing bunchreg loads no NumPy
        return SINGULAR
    return str(error) if isinstance(error, BunchregError) else f"It raised {error!r}."
