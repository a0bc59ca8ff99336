"""The Python examples of each page run, in order, in an empty folder."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
# Examples are cut short to be quick, so their fits may warn that they are unfinished.
@pytest.mark.filterwarnings("ignore:This fit cannot be trusted")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert "px" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    import pyro_excursions as px

    text = (ROOT / "docs" / "api.md").read_text()
    modules = px, px.drifts, px.checks, px.plots, px.studies
    assert [
        name for m in modules for name in m.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []
