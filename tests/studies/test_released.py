"""Folders that the first release began are resumed, and not run again."""

import json
import shutil
import sys
import warnings
from pathlib import Path

import pytest

import pyro_excursions as px
from pyro_excursions.studies.fingerprint import fingerprint
from tests.studies import released_digests
from tests.studies import released_studies as studies

FOLDERS = Path(__file__).parents[1] / "data" / "studies"


@pytest.fixture
def folders(tmp_path):
    return shutil.copytree(FOLDERS, tmp_path / "studies")


@pytest.mark.parametrize("name", ["plain", "recovery", "each"])
def test_the_stored_runs_are_used(name, folders):
    if name == "plain" and sys.version_info[:2] != (3, 11):
        pytest.skip("The first release tied a folder to the version of Python that began it.")
    runs = (json.loads(file.read_text()) for file in (folders / name / "runs").iterdir())
    seconds = {run["outcome"]["seconds"] for run in runs}
    with warnings.catch_warnings():
        if name == "recovery":
            warnings.filterwarnings("ignore", ".* was begun by an earlier release")
        assert set(getattr(studies, name)(folders / name)["seconds"]) == seconds
    # The folder is now in today's format, and opens with no warning.
    assert set(getattr(studies, name)(folders / name)["seconds"]) == seconds


def test_another_study_is_still_refused(folders):
    with pytest.raises(px.InputError, match="changed: job"):
        studies.plain(folders / "plain", lambda seed, size: {"mean": 0.0})
    with pytest.raises(px.InputError, match="changed: fit_options"):
        studies.recovery(folders / "recovery", {"sampler": "svi"})
    with pytest.raises(px.InputError, match="changed: .*design"):
        studies.each(folders / "recovery")


def test_what_cannot_be_compared_is_said(folders, monkeypatch):
    monkeypatch.setattr(studies, "LEAK", px.drifts.OrnsteinUhlenbeck(3.0))
    with pytest.warns(px.ExcursionWarning, match="model or simulate .* cannot be ruled out"):
        studies.recovery(folders / "recovery")


def test_the_librarys_own_objects_keep_their_digests():
    then, things = json.loads((FOLDERS / "digests.json").read_text()), released_digests.things()
    # It returns other data now, so a study of it is rightly another.
    del then["pyro_excursions.events.datasets.place_cells"]
    assert {name: fingerprint(things[name]) for name in then} == then
