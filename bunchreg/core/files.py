"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import errno
import os
import re
import secrets
import shutil
import stat
import sys
from pathlib import Path
from typing import TypeAlias

from bunchreg.errors import OptionError

FilePath: TypeAlias = str | os.PathLike[str]

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/[0-9]+(?:/task/[0-9]+)?/fd")
# The folder takes no new file, the file is someone else's, or it is mounted on its own.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV, errno.ENOTSUP)


def as_path(path: FilePath) -> Path:
    """The user's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # unlike Path's, it leaves "~draft.json" alone


def write_whole(path: FilePath, content: bytes) -> None:
    """Write a file, or leave it as it was. Links are followed, and a read-only file is refused."""
    target = as_path(path)
    try:
        old = target.stat()
    except FileNotFoundError:
        _create(target.resolve(), content)
        return
    if stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file in it.")
    descriptor = _descriptor(target)
    if descriptor in ("1", "2"):
        _print(int(descriptor), content)
    elif not stat.S_ISREG(old.st_mode):  # a device or a pipe has no old content to keep
        target.write_bytes(content)
    elif not (old.st_mode & 0o222 and os.access(target, os.W_OK)):  # root passes os.access
        raise PermissionError(f"{target} is read-only. Make it writable, or choose another name.")
    elif descriptor or old.st_nlink > 1 or not old.st_size:
        # A new file would not reach its other names, or the program that has just opened it.
        _overwrite(target, content)
    else:
        try:
            _replace(target.resolve(), content, old)
        except OSError as error:
            if error.errno not in _CANNOT_REPLACE:
                raise
            _overwrite(target, content)


def _descriptor(path: Path) -> str:
    """The number of the open file that a name such as /dev/stdout stands for, or nothing."""
    while not _DESCRIPTORS.fullmatch(str(path.parent.resolve())):
        if not path.is_symlink():
            return ""
        path = path.parent / path.readlink()
    return path.name


def _print(descriptor: int, content: bytes) -> None:
    """Write after what has been printed. Opening a redirected output again would empty it."""
    if printed := sys.stdout if descriptor == 1 else sys.stderr:
        printed.flush()
    with open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)


def _create(target: Path, content: bytes) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    try:
        _replace(target, content, None)
    except PermissionError:
        raise PermissionError(
            f"The folder {target.parent} is read-only. Write {target.name} in another."
        ) from None


def _replace(target: Path, content: bytes, old: os.stat_result | None) -> None:
    """Write beside the target, and take its place only when every byte is on disk."""
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if old is not None:
                new = draft.stat()
                if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                    shutil.chown(draft, old.st_uid, old.st_gid)
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _overwrite(target: Path, content: bytes) -> None:
    """Write in place, and put the old bytes back if that fails. They need no new room."""

    def write(data: bytes) -> None:
        with target.open("r+b") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
            stream.truncate()

    before = target.read_bytes()
    try:
        write(content)
    except BaseException:
        # A limit on size stops this where it stopped the first write, with the damage undone.
        with contextlib.suppress(OSError):
            write(before)
        raise
