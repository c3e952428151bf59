import time

import pytest
from support.figures import FOLDER, commit, write_case


@pytest.fixture
def record(request):
    """`record(case, **figures)` keeps a case's figures. Call it first, and then assert."""
    path = FOLDER / f"{request.path.stem.removeprefix('test_')}.json"
    made_by, started = commit(), time.monotonic()

    def write(case, **figures):
        seconds = round(time.monotonic() - started)
        write_case(path, case, {"commit": made_by, "seconds": seconds, "figures": figures})

    return write
