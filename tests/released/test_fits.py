"""A fit saved by a release opens whole."""

import json

import numpy as np
import pytest

import pyro_excursions as px
from tests.released.freeze import RELEASES, figures_of

FITS = {
    f"{path.parent.name}/{name}": figures
    for path in sorted(RELEASES.glob("*/figures.json"))
    for name, figures in json.loads(path.read_text())["fits"].items()
}
# A score is computed anew, so it may move by the solvers' error, in nats an interval.
SOLVER_ERROR = 0.01


@pytest.mark.parametrize(("release", "models"), [("10f0607", 11), ("360509b", 15)])
def test_each_built_in_model_of_a_release_is_frozen(release, models):
    assert sum(name.startswith(f"{release}/") for name in FITS) == models


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_opens_with_its_means_and_score(name):
    fit, then = px.load_fit(RELEASES / f"{name}.nc"), FITS[name]
    now = figures_of(fit)
    for parameter, mean in then["means"].items():
        np.testing.assert_allclose(now["means"][parameter], mean, rtol=1e-12)
    assert now["score"] == pytest.approx(then["score"], abs=SOLVER_ERROR)
    assert all(now[key] == then[key] for key in ("scored", "heldout_score", "events"))
    assert set(then["groups"]) <= set(now["groups"])
    assert set(then.get("rows", ())) <= set(now["rows"])
    assert fit.audit is not None and len(fit.summary())


def test_a_fit_keeps_its_earlier_model_when_it_is_named_or_saved_again(tmp_path):
    px.load_fit(RELEASES / "10f0607/stimulus.nc", "stimulus").save(tmp_path / "again.nc")
    score = figures_of(px.load_fit(tmp_path / "again.nc"))["score"]
    assert score == pytest.approx(FITS["10f0607/stimulus"]["score"], abs=SOLVER_ERROR)
