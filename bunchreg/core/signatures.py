"""Signatures that are short enough to read in `help()` and in a notebook."""

import inspect
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])


class _Brief(inspect.Parameter):
    """Prints as a name and a default, for Jupyter. It keeps its type for tools that read it."""

    def __str__(self) -> str:
        return str(inspect.Parameter(self.name, self.kind, default=self.default))


class _BriefSignature(inspect.Signature):
    """`help()` prints a signature through `format`, which need not ask a parameter for its text."""

    def format(self, **options: object) -> str:
        parameters = [part.replace(annotation=part.empty) for part in self.parameters.values()]
        return str(inspect.Signature(parameters, return_annotation=self.return_annotation))

    def __str__(self) -> str:
        return self.format()


def brief(signature: inspect.Signature) -> inspect.Signature:
    """The same signature, which prints without spelling out each type alias."""
    parameters = [
        _Brief(part.name, part.kind, default=part.default, annotation=part.annotation)
        for part in signature.parameters.values()
    ]
    return _BriefSignature(parameters, return_annotation=signature.return_annotation)


def with_brief_signature(function: F) -> F:
    """The function itself, with a `brief` signature."""
    vars(function)["__signature__"] = brief(inspect.signature(function))
    return function
