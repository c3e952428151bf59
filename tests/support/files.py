"""Where tests find their files."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT / "tests" / "reference"
OUTSIDE = ROOT.parent / "shared" / "data"


def outside(name):
    """A file that may not be redistributed; tests that need it skip without it."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is not available")
    return OUTSIDE / name
