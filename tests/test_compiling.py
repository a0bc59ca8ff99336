import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numba
import pytest

from pyro_excursions import compiling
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


@pytest.mark.parametrize("name", ["FunctionCache", "_cache_file", "_source_stamp"])
def test_a_renamed_part_of_numbas_cache_costs_only_the_cache(monkeypatch, name):
    class Renamed(numba.core.caching.FunctionCache):
        def __init__(self, function):
            super().__init__(function)
            delattr(self if name == "_cache_file" else self._cache_file, name)

    monkeypatch.setattr(numba.core.caching, "FunctionCache", Renamed)
    if name == "FunctionCache":
        monkeypatch.delattr(numba.core.caching, name)
    compiled = kernel(double)
    assert compiled(3) == 6
    assert compiled.stats.cache_path is None


def test_an_edit_of_another_file_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "pyro_excursions"
    (package / "inner").mkdir(parents=True)
    shutil.copy(compiling.__file__, package)
    shutil.copytree(Path(compiling.__file__).with_name("compat"), package / "compat")
    files = {
        "__init__": "",
        "inner/__init__": "",
        "inner/constants": "FACTOR = 2",
        "step": """
            from pyro_excursions.compiling import inlined
            from pyro_excursions.inner import (
                constants,
            )
            @inlined
            def scale(value): return constants.FACTOR * value
        """,
        "top": """
            from pyro_excursions.compiling import kernel
            from pyro_excursions.step import scale
            @kernel
            def run(value): return scale(value)
        """,
    }
    for name, text in files.items():
        (package / f"{name}.py").write_text(textwrap.dedent(text))

    def value_and_hits():
        code = "from pyro_excursions.top import run; print(run(1), len(run.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert value_and_hits() == ["2", "0"]
    assert value_and_hits() == ["2", "1"]
    (package / "inner" / "constants.py").write_text("FACTOR = 3")
    assert value_and_hits() == ["3", "0"]
