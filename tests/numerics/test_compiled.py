"""A cache of compiled code that is damaged or cannot be written costs only a compilation."""

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from bunchreg.numerics.compiled import compiled


def double(value):
    return 2 * value


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("content", [b"", b"no pickle"])
def test_a_damaged_cache_is_made_again(folder, pattern, content):
    compiled(double)(1)
    (path,) = folder.rglob(pattern)
    path.write_bytes(content)
    mended, cached = compiled(double), compiled(double)
    assert mended(2) == cached(2) == 4
    assert not mended.stats.cache_hits and cached.stats.cache_hits


def test_a_full_disk(monkeypatch):
    def refuse(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert compiled(double)(3) == 6
