"""Whatever writes a file leaves the old one whole when it fails."""

import contextlib
import errno
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support.entry_points import clean

import bunchreg as br
from bunchreg.report.table import SUFFIXES

resource = pytest.importorskip("resource")

FIT = br.fit("y ~ x", clean())
TABLE = br.etable(FIT, caption="Größe β")
TEXT = (TABLE.to_text() + "\n").encode()
WRITERS = {
    **{f"to_{to}": getattr(TABLE, f"to_{to}") for to in ("latex", "markdown", "html", "text")},
    **{f"table{suffix}": TABLE.save for suffix in SUFFIXES},
    "fit.json": FIT.save,
    "wald.json": FIT.wald_test("x").save,
}


@contextlib.contextmanager
def room_for(size):
    """Python ignores the limit's signal, so a longer write raises an error."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def closed_folder(monkeypatch):
    """No file can be created. A folder's mode would not stop root."""
    real = Path.open

    def refuse(path, mode="r", *args, **kwargs):
        if "x" in mode:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", refuse)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "table.xlsx"])
def test_a_full_disk_leaves_the_old_file(name, tmp_path):
    (path := tmp_path / name).write_text("old" * 200)
    with pytest.raises(OSError, match="too large"), room_for(50):
        WRITERS[name](path)
    assert path.read_text() == "old" * 200 and os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", WRITERS)
def test_a_read_only_file_is_refused(name, tmp_path):
    (path := tmp_path / name).write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=f"{name} is read-only"):
        WRITERS[name](path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("old", ["", "old", "old" * 900])
def test_a_file_in_a_closed_folder(old, tmp_path, closed_folder):
    (path := tmp_path / "t.txt").write_text(old)
    with pytest.raises(OSError, match="too large"), room_for(50):
        TABLE.to_text(path)
    assert path.read_text() == old
    TABLE.to_text(path)
    assert path.read_bytes() == TEXT
    with pytest.raises(PermissionError, match=r"read-only\. Write new\.txt in another"):
        TABLE.to_text(tmp_path / "new.txt")


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_and_permissions_last(link, tmp_path):
    (path := tmp_path / "t.txt").write_text("old")
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 1234)
    before = path.stat()
    link(path, tmp_path / "link")
    TABLE.to_text(tmp_path / "link")
    assert path.read_bytes() == TEXT and path.samefile(tmp_path / "link")
    assert (path.stat().st_mode, path.stat().st_uid) == (before.st_mode, before.st_uid)


def test_a_folder_and_text_that_has_no_encoding(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        TABLE.to_text(tmp_path)
    (path := tmp_path / "t.txt").write_text("old")
    with pytest.raises(UnicodeEncodeError):
        br.etable(FIT, notes="\udcff").to_text(path)
    assert path.read_text() == "old"


def test_a_pipe_and_a_file_that_is_open(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        TABLE.to_text(pipe)
        assert reader.read() == TEXT and stat.S_ISFIFO(pipe.stat().st_mode)
    with tempfile.NamedTemporaryFile(dir=tmp_path) as opened:
        TABLE.to_text(opened.name)
        assert opened.read() == TEXT


@pytest.mark.thorough
def test_standard_output_that_goes_to_a_file(tmp_path):
    code = "from bunchreg.core.files import *; print(1); write_whole('/dev/stdout', b'2'); print(3)"
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "1\n23\n"
