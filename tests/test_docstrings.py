"""The `>>>` examples in the package's docstrings run, and print what they say."""

import doctest
import inspect
from importlib import import_module
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from docs.tools.names import namespaces

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "pyro_excursions").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.fixture(scope="module")
def namespace():
    """What every example may use without making it."""
    events = px.read_events(px.datasets.grasshopper().trials[0].times[:122], unit="s")
    # A short run of px.fit(events, "history", holdout=0.3). Opening it is far quicker than fitting.
    fit = px.load_fit(ROOT / "tests" / "data" / "format1.nc")
    modules = {"px": px, "np": np, "torch": torch, "dist": dist, "pyro": pyro}
    return modules | {"events": events, "fit": fit}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
# Examples are cut short to be quick, so their fits may warn that they are unfinished.
@pytest.mark.filterwarnings("ignore:This fit cannot be trusted")
def test_examples_print_what_they_say(module, namespace, tmp_path, monkeypatch):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, failures = doctest.DocTestRunner(optionflags=flags, verbose=False), []
    # An example sees the namespace and not its module, as a user would.
    for test in doctest.DocTestFinder().find(import_module(module), globs=namespace):
        if test.examples:
            (tmp_path / test.name).mkdir()
            monkeypatch.chdir(tmp_path / test.name)
            runner.run(test, out=failures.append)
    assert not failures, "".join(failures)
    assert runner.tries > 0


def test_every_public_name_has_an_example():
    members = (item for _, _, members in namespaces() for item in members.items())
    assert [name for name, member in members if ">>> " not in (member.__doc__ or "")] == []


@pytest.mark.parametrize("kind", [px.Fit, px.Events, px.ExcursionLength, px.studies.Study])
def test_every_method_of_the_main_classes_has_an_example(kind):
    methods = inspect.getmembers(kind, inspect.isfunction)
    ours = {name: one for name, one in methods if one.__module__.startswith("pyro_excursions")}
    # `expand` is torch's interface, and users do not call it.
    public = [name for name in ours if name[0] != "_" and name != "expand"]
    assert [name for name in public if ">>> " not in (ours[name].__doc__ or "")] == []
