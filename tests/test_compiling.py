import numba

from pyro_excursions.compiling import kernel


def double(value):
    return 2 * value


def test_kernels_are_cached_on_disk():
    assert kernel(double).stats.cache_path


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = kernel(double)
    assert compiled(3) == 6
    assert compiled.stats.cache_path is None
