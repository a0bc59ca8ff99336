"""The examples of each page run, in order, in an empty folder."""

import re
from pathlib import Path
from unittest.mock import patch

import pytest
import typer

import pyro_excursions as px
from docs.tools.examples import blocks, commands, run
from pyro_excursions.cli.app import app
from pyro_excursions.drifts import geometry
from pyro_excursions.engines.choice import ENGINES
from pyro_excursions.fitting.sampling import SAMPLERS

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
# These pages fit as a user would, for minutes. Here their samplers are cut short, and even so they
# are left to `make docs-examples`.
GUIDES = {"README", "quickstart", "spikes", "heartbeats", "earthquakes", "trades"}
GUIDES |= {"choices", "coefficients"}
SHORT = {"chains": 1, "warmup": 10, "draws": 12, "steps": 20, "processes": 1, "checks": False}


def has(*languages):
    return [page for page in PAGES if any(block[0] in languages for block in blocks(page))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.guide] * (page.stem in GUIDES))
        for page in has("python", "console")
    ],
)
# Examples are cut short to be quick, so their fits may warn that they are unfinished.
@pytest.mark.filterwarnings("ignore:This fit cannot be trusted", "ignore:Too few draws to tell")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem in GUIDES:
        # Sensitivity needs 100 draws.
        fit, short = px.fit, SHORT | ({"draws": 100} if page.stem == "coefficients" else {})
        monkeypatch.setattr(px, "fit", lambda *given, **options: fit(*given, **options | short))
    # CONTRIBUTING.md registers an engine, a sampler and a geometry.
    monkeypatch.setattr(geometry, "GEOMETRIES", list(geometry.GEOMETRIES))
    with patch.dict(ENGINES), patch.dict(SAMPLERS):
        assert run(page) > 0


@pytest.mark.parametrize("page", has("sh"), ids=lambda page: page.name)
def test_commands_on_a_readers_own_files_are_understood(page):
    known = typer.main.get_command(app).commands
    for text in (text for language, text in blocks(page) if language == "sh"):
        for name, *arguments in commands(text):
            assert known[name].make_context(name, arguments).params


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = px, px.drifts, px.checks, px.plots, px.studies
    assert [
        name for m in modules for name in m.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []
