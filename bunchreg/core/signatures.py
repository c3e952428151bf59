"""Signatures that are short enough to read in `help()` and in a notebook."""

import inspect
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])


class _Brief(inspect.Parameter):
    """Prints as a name and a default. It keeps its type, which the docstring gives in words."""

    def __str__(self) -> str:
        return str(inspect.Parameter(self.name, self.kind, default=self.default))

    def _format(self, **_: bool) -> str:  # what Python 3.14 calls in place of str
        return str(self)


def brief(signature: inspect.Signature) -> inspect.Signature:
    """The same signature, which prints without spelling out each type alias."""
    return signature.replace(
        parameters=[
            _Brief(part.name, part.kind, default=part.default, annotation=part.annotation)
            for part in signature.parameters.values()
        ]
    )


def with_brief_signature(function: F) -> F:
    """The function itself, with a `brief` signature."""
    vars(function)["__signature__"] = brief(inspect.signature(function))
    return function
