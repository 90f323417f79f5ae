import numba
from numba.core.caching import IndexDataCacheFile

from torchdec.support.compiling import compiled


def double(x):
    return 2 * x


def test_a_full_disk_or_a_damaged_cache_costs_only_the_compiling(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def full(*arguments):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as disk:
        disk.setattr(IndexDataCacheFile, "_save_data", full)
        assert compiled()(double)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert compiled()(double)(3) == 6
    mended = compiled()(double)
    assert (mended(4), sum(mended.stats.cache_hits.values())) == (8, 1)
