"""Priors, added parts, printing and saving."""

import json
from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from typer.testing import CliRunner

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin import MODELS
from pyro_excursions.cli.app import app
from pyro_excursions.formulas.table import stand_ins
from pyro_excursions.program.program import Program
from tests.checks.fits import PRIOR, at_medians, quick_fit, recording

QUICK = {"sampler": "map", "checks": False}


def test_a_prior_and_a_fixed_value_reach_the_drift():
    model = px.Model("history", {"eta": dist.LogNormal(-6.5, 0.5), "theta": 900.0})
    program = Program(model, recording())
    drifts_drawn = [program.from_prior().process.drift.terms for _ in range(200)]
    assert {float(leak["theta"]) for leak, _ in drifts_drawn} == {900.0}
    logs = np.log([float(kick["eta"]) for _, kick in drifts_drawn])
    assert abs(logs.mean() + 6.5) < 0.2 and abs(logs.std() - 0.5) < 0.15


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("bid_ask", "signs", "multivariate")]
)
def test_every_interval_model_takes_a_formula(name):
    [trial] = stand_ins()[2 if name in ("ddm", "angle", "weibull", "ornstein") else 1].trials
    events = px.Events([replace(trial, covariates={"dose": dose}) for dose in (0.0, 1.0)])
    rows = list(px.Model(name)._rows())
    parameter = next(row.parameter for row in rows if row.unit in ("1/T", "√T", "T"))
    model = px.Model(name, {f"{parameter}_dose": dist.Normal(0.5, 0.1)}, f"{parameter} ~ dose")
    low, high = np.split(at_medians(model, events).score(events).pointwise, 2)
    assert np.isfinite(low + high).all() and abs(low - high).max() > 1e-3


def test_a_changed_built_in_model_opens_without_code(tmp_path):
    slow = drifts.History(dist.Normal(0.0, 1.0), 3.0, name="slow")
    model = px.Model(px.Model("history", {"theta": 2.0}), {"eta": "LogNormal(-1, 0.5)"}, add=slow)
    fit = quick_fit(recording(), model, **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path / "fit.nc")
    assert "slow_w" in loaded.posterior and "theta" not in loaded.posterior
    assert loaded.score(recording()).mean == pytest.approx(fit.score(recording()).mean)
    with pytest.raises(px.InputError, match="not the model"):
        px.load_fit(tmp_path / "fit.nc", px.Model("history", {"theta": 3.0}, add=slow))


def test_a_change_that_holds_code_must_be_passed_again(tmp_path):
    model = px.Model("history", add=lambda x, t: -0.1 * x**3)
    quick_fit(recording(), model, **QUICK).save(tmp_path / "fit.nc")
    with pytest.raises(px.InputError, match="pass it again"):
        px.load_fit(tmp_path / "fit.nc").processes(1)
    assert "no verdict" in str(px.load_fit(tmp_path / "fit.nc"))
    assert len(px.load_fit(tmp_path / "fit.nc", model).processes(1)[0].drift.terms) == 3


def test_a_prior_reaches_each_cell_of_a_population():
    cell = px.ExcursionProcess(drifts.Forward(dist.LogNormal(0.0, 1.0)), 0.5)
    times = np.random.default_rng(0).exponential(0.5, 60).cumsum()
    events = px.Events([px.Trial(times, np.resize(["a", "b"], 60))])
    model = px.Model(px.Population({"a": cell, "b": cell}), {"bias": dist.LogNormal(1.0, 1e-3)})
    fit = quick_fit(events, model, processes=1, **QUICK)
    np.testing.assert_allclose(fit.posterior["bias"].squeeze(), [np.e, np.e], rtol=0.01)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"priors": {"etta": 1.0}}, "Did you mean 'eta'"),
        ({"priors": {"eta": dist.Normal(0.0, 1.0)}}, "positive"),
        ({"priors": {"theta": -1.0}}, "positive"),
        ({"priors": {"theta": np.nan}}, "finite"),
        ({"priors": {"theta": [1.0, 2.0]}}, "shape"),
        ({"priors": {"theta": torch.distributions.LogNormal(0.0, 1.0)}}, "pyro.distributions"),
        ({"add": drifts.History(dist.Normal(0.0, 1.0), 1.0)}, "name="),
    ],
)
def test_a_bad_change_is_refused(changes, message):
    with pytest.raises(px.InputError, match=message):
        quick_fit(recording(), px.Model("history", **changes), **QUICK)


def test_tables():
    model = px.Model("history", {"eta": dist.LogNormal(-6.5, 0.5)}, "w ~ `<dose>`")
    lines = {line.split()[0]: line.split()[1:] for line in str(model).splitlines()}
    assert lines["eta"] == ["T", "LogNormal(-6.5,", "0.5)"] and lines["w"][-1] == "`<dose>`"
    assert "&lt;dose&gt;" in model._repr_html_() and "<dose>" not in model._repr_html_()
    assert px.Model("history").table(recording()).loc["theta", "unit"] == "1/s"
    for shown in (PRIOR, PRIOR.drift, px.RegimeProcess([PRIOR, PRIOR]), px.Model(PRIOR)):
        assert "1/√T  Normal(3, 2)" in str(shown) and "= 2" in shown._repr_html_()


def test_the_command_line(tmp_path):
    lengths = np.diff(recording().trials[0].times)[:120].reshape(2, -1) * [[1.0], [1.5]]
    rows = (f"{k},{phase},{t}" for k, phase in enumerate("ab") for t in lengths[k].cumsum())
    (tmp_path / "cell.csv").write_text("\n".join(["trial,phase,time", *rows]))
    words = ["fit", tmp_path / "cell.csv", "--out", tmp_path / "out", "--sampler", "map", "--json"]
    words += ["--prior", "eta=LogNormal(-0.5,0.1)", "--prior", "theta=2", "--formula", "w ~ phase"]
    done = CliRunner().invoke(app, [*map(str, words), "--holdout", "0.2"])
    assert done.exit_code == 0, done.output
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["parameters"]
    assert found["w_phase[b]"]["mean"] > 0 and "theta" not in found
    assert "w_phase[b]" in (tmp_path / "out" / "report.html").read_text()
    fit = px.load_fit(tmp_path / "out")
    assert [trial.intervals.size for trial in fit.heldout.trials] == [12, 12]
    assert "w_phase[b]" in str(fit) and px.checks.verdict(fit).headline in fit._repr_html_()
