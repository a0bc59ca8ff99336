import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import grimp

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    package = copytree(
        ROOT / "pyro_excursions",
        tmp_path / "pyro_excursions",
        ignore=ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        copy(ROOT / name, tmp_path)
    expected = {
        path.relative_to(tmp_path).as_posix() for path in package.rglob("*") if path.is_file()
    }
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
    assert "pyro_excursions/py.typed" in expected


def test_no_files_import_one_another_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    graph = grimp.build_graph("pyro_excursions", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("pyro_excursions.errors") < order.index("pyro_excursions.fitting.run")


def test_drifts_add_before_anything_else_is_loaded():
    code = "from pyro_excursions import drifts; drifts.Constant(1.0) + drifts.History(1.0, 1.0) + 2"
    subprocess.run([sys.executable, "-c", code], check=True)
