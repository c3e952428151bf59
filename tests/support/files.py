"""Files that tests read from outside the repository."""

from pathlib import Path

import pytest

OUTSIDE = Path(__file__).resolve().parents[3] / "shared" / "data"


def outside(name):
    """A file that may not be redistributed; tests that need it skip without it."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is not available")
    return OUTSIDE / name
