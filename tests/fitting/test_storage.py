import json
import subprocess
import sys
from dataclasses import asdict, replace

import h5py
import numpy as np
import pyro.distributions as dist
import pytest
import xarray as xr

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.infer.arviz_bridge import arviz
from tests.reference import DATA

FORMAT_1 = DATA / "format1.nc"
QUIET = {"progress": False, "checks": False}


def own_model(centre=0.0):
    return px.ExcursionProcess(drifts.OrnsteinUhlenbeck(dist.LogNormal(0.0, 1.0), centre), 0.5)


@pytest.fixture(scope="module")
def events():
    made = px.simulate(drifts.OrnsteinUhlenbeck(), 0.5, 60.0, num_paths=2, seed=0).events
    channels = np.arange(61.0)[:, None] % [3, 4]
    signal = px.Signal(np.arange(61.0), channels, gaps=[(9, 12)], channels=["low", "high"])
    trials = [
        replace(
            trial,
            label=f"</b>é{i}",
            marks=np.resize(["=a", "ü"], trial.times.size),
            values={"a/b": trial.times * 2},
            covariates={"cell": "x", "dose": i},
            stimulus=signal,
            gaps=[(20.0, 21.0 + i)],
        )
        for i, trial in enumerate(made.trials)
    ]
    return px.Events(trials, tick=0.001, unit="s", notes=("A note.",))


@pytest.fixture(scope="module")
def fit(events):
    return px.fit(events, own_model(), sampler="svi", method="grid", holdout=0.3, **QUIET)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_everything_comes_back(fit, saved):
    loaded = px.load_fit(saved.parent, own_model())
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert loaded.info == fit.info and {"torch", "pyro-excursions"} < set(loaded.info["versions"])
    for before, after in ((fit.events, loaded.events), (fit.heldout, loaded.heldout)):
        assert (before.tick, before.unit, before.notes) == (after.tick, after.unit, after.notes)
        assert after.trials[0].stimulus is after.trials[1].stimulus
        for a, b in zip(before.trials, after.trials, strict=True):
            np.testing.assert_equal(asdict(a), asdict(b))
    assert loaded.score(loaded.heldout).mean == pytest.approx(fit.heldout_score.mean)
    assert "theta" in arviz().from_netcdf(saved).posterior


def test_an_own_model_must_be_passed_again_and_be_the_same(saved):
    bare = px.load_fit(saved)
    assert "theta" in bare.summary().index
    with pytest.raises(px.InputError, match="pass it again"):
        bare.simulate(1.0)
    for other in (own_model(centre=0.3), "history"):
        with pytest.raises(px.InputError, match="not the model that was fitted"):
            px.load_fit(saved, other)


def test_no_code_named_in_the_file_is_run(saved, tmp_path):
    script = tmp_path / "model.py"
    script.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with h5py.File(saved, "r+") as file:
        info = json.loads(file.attrs["pyro_excursions_info"])
        info["model"] = {"name": str(script), "builtin": True}
        file.attrs["pyro_excursions_info"] = json.dumps(info)
    with pytest.raises(px.InputError, match="unknown"):
        px.load_fit(saved)
    assert not (tmp_path / "ran").exists()


def test_damaged_foreign_and_newer_files(saved, tmp_path):
    whole, other = saved.read_bytes(), tmp_path / "other.nc"
    for size in (0, 100, len(whole) // 2, len(whole) - 10):
        other.write_bytes(whole[:size])
        with pytest.raises(px.InputError, match="truncated"):
            px.load_fit(other)
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(px.InputError, match="not a fit"):
        px.load_fit(tmp_path / "foreign.nc")
    with h5py.File(saved, "r+") as file:
        file.attrs["pyro_excursions_format"] += 1
    with pytest.raises(px.InputError, match="newer"):
        px.load_fit(saved)


def test_a_result_is_never_overwritten_unasked_or_by_half(fit, saved, monkeypatch):
    before = saved.read_bytes()
    with pytest.raises(px.InputError, match="exists"):
        fit.save(saved)

    def fail(self, _):
        self.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(type(saved), "write_bytes", fail)
    with pytest.raises(px.InputError, match="disk full"):
        fit.save(saved, overwrite=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_format_1_opens_whole():
    """Never rewrite this file: it stands for the fits that users have saved."""
    fit = px.load_fit(FORMAT_1)
    assert (fit.sampler, len(fit.events), fit.posterior.sizes["chain"]) == ("nuts", 85, 2)
    assert fit.audit.passed and px.checks.verdict(fit)
    assert fit.score(fit.heldout).mean == pytest.approx(fit.heldout_score.mean, abs=0.01)
    assert len(fit.simulate(0.5, seed=0)[0]) > 20
    assert list(arviz().summary(fit.idata).index) == ["theta", "delta", "bias", "w", "eta"]


@pytest.mark.filterwarnings("ignore::pyro_excursions.errors.ExcursionWarning")
def test_neural_and_multivariate_fits_work_in_a_new_process(tmp_path):
    field = drifts.fields.Linear([[-1.0, -1.0], [2.0, -1.0]])
    coupled, _ = px.MultivariateProcess(field, step=0.05).simulate_with_path(20.0, seed=0)
    times = np.random.default_rng(0).gamma(4, 0.25, 60).cumsum()
    for model, events in (("neural", times), ("multivariate", coupled)):
        options = {"sampler": "svi", "steps": 20, "draws": 12, "progress": False}
        px.fit(events, model, **options).save(tmp_path / f"{model}.nc")
    script = """
import sys, numpy as np, pyro_excursions as px
for path in sys.argv[1:]:
    fit = px.load_fit(path)
    assert np.isfinite(fit.score(fit.events).mean) and len(fit.simulate(seed=0)[0]) > 10
    assert px.checks.forecast(fit, draws=4).notnull().any()
    assert px.checks.hidden_path(fit, draws=4).size
    px.write_report(fit, path + ".html")
"""
    subprocess.run([sys.executable, "-c", script, *map(str, tmp_path.glob("*.nc"))], check=True)
    assert len(list(tmp_path.glob("*.html"))) == 2
