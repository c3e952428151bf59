"""How a simulation declares a case that is known to miss its threshold."""

import pytest


def expect_shortfall(request, reason):
    """The running case must fail an assertion. Passing, or any other error, is a failure."""
    request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
