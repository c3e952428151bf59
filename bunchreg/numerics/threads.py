"""Keeping BLAS to one thread."""

import functools
from contextlib import AbstractContextManager
from typing import Any


@functools.cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def single_threaded() -> AbstractContextManager[Any]:
    return _pools().limit(limits=1)
