"""Comparing models forward in time."""

import json

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import signal, stats

import pyro_excursions as px
from pyro_excursions.cli import main
from pyro_excursions.fitting.comparing import forward_splits, suitable_models
from pyro_excursions.fitting.paired import serial_standard_error
from pyro_excursions.fitting.yardsticks import yardstick_scores

QUICK = {"sampler": "map", "progress": False}
RNG = np.random.default_rng(0)
LENGTHS = RNG.gamma(3.0, 0.2, 400)
TIMES = np.append(0, LENGTHS.cumsum())
BEATS = px.datasets.heartbeats().trials[0].times[:400]


def test_the_yardsticks_are_scipys_fits():
    table = px.compare(TIMES, [], progress=False).set_index("model")
    laws = {"poisson": stats.expon, "gamma": stats.gamma, "lognormal": stats.lognorm}
    scores = {k: v.logpdf(LENGTHS[280:], *v.fit(LENGTHS[:280], floc=0)) for k, v in laws.items()}
    for name, values in scores.items():
        gap = values - scores[table.index[0]]
        assert table.loc[name, "log_density"] == pytest.approx(values.mean(), abs=1e-4)
        assert table.loc[name, "difference"] == pytest.approx(gap.mean(), abs=1e-4)
        assert 0.999 * stats.sem(gap) <= table.loc[name, "standard_error"] <= 1.5 * stats.sem(gap)


def test_on_a_clock_poisson_is_geometric():
    counts = RNG.geometric(0.3, 300)
    expected = stats.geom.logpmf(counts[200:], 1 / counts[:200].mean()) - np.log(0.5)
    found = yardstick_scores("poisson", counts[:200] / 2, counts[200:] / 2, 0.5)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_error_allows_for_serial_correlation():
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(200, 2000)))
    errors = [serial_standard_error(one) for one in series]
    assert np.mean(errors) == pytest.approx(1 / (1 - 0.8) / 2000**0.5, rel=0.12)


def test_each_block_is_scored_once_by_a_fit_to_all_before_it():
    events = px.Events([px.Trial(TIMES[:201]), px.Trial(TIMES[200:351]), px.Trial(TIMES[350:])])
    blocks = list(forward_splits(events, 0.6, 3))
    np.testing.assert_allclose(np.concatenate([b.intervals for _, b in blocks]), LENGTHS[160:])
    for (train, _), size in zip(blocks, (160, 240, 320), strict=True):
        np.testing.assert_allclose(train.intervals, LENGTHS[:size])


def test_a_models_score_is_its_held_out_score():
    events = px.read_events(BEATS, tick="auto")
    table = px.compare(events, {"mine": "heartbeat"}, **QUICK)
    fit = px.fit(events, "heartbeat", holdout=0.3, checks=False, **QUICK)
    assert table["model"][0] == "mine"
    assert table["log_density"][0] == pytest.approx(fit.heldout_score.mean)
    assert (table["difference"][1:] < -2 * table["standard_error"][1:]).all()


def test_marks_are_scored_for_all_if_for_any():
    events = px.Events([px.Trial(TIMES, list("ab" * 201)[:401])])
    cell = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(1.0, 1.0)), 1.2)
    tables = (
        px.compare(events, models, processes=1, **QUICK).set_index("model")["log_density"]
        for models in ([], px.Population({"a": cell, "b": cell}))
    )
    alone, marked = tables
    assert marked["gamma"] == pytest.approx(alone["gamma"] - np.log(2), abs=0.01)
    assert marked.index[0] == "Population"


def test_the_models_suit_the_data():
    bursts = np.exp(RNG.normal(0, 2, 300)).cumsum()
    assert suitable_models(px.read_events(BEATS)) == ["heartbeat", "rhythm"]
    assert suitable_models(px.read_events(bursts)) == ["history", "aftershocks"]
    assert "stimulus" in suitable_models(px.datasets.grasshopper(stimulus=True))


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (TIMES[:6], {}, "too few events"),
        (TIMES, {"holdout": 1.0}, "between 0 and 1"),
        (TIMES, {"splits": 0}, "splits must be"),
        (TIMES, {"models": ["nonsense"]}, "no model 'nonsense'"),
        (TIMES, {"models": ["ou", "ou"]}, "Two models"),
        (TIMES, {"models": ["stimulus"]}, "stimulus cannot be compared"),
        (TIMES, {"shuffle": True}, "no option 'shuffle'"),
    ],
)
def test_mistakes_are_named(events, options, message):
    with pytest.raises(px.InputError, match=message):
        px.compare(events, progress=False, **options)


def test_the_command_prints_rows_and_draws_them(tmp_path, capsys):
    np.savetxt(file := tmp_path / "beats.txt", BEATS)
    command = ["compare", str(file), "--model", "heartbeat,gamma", "--sampler", "map"]
    assert main([*command, "--splits", "2", "--json", "--plot", str(tmp_path / "p.png")]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert {row["model"] for row in rows} == {"heartbeat", "poisson", "gamma", "lognormal"}
    assert rows[0]["difference"] == rows[0]["standard_error"] == 0
    assert rows[1]["difference"] == pytest.approx(rows[1]["log_density"] - rows[0]["log_density"])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0
    assert "heartbeat predicts best. It beats the best yardstick" in capsys.readouterr().out
    assert main([*command, "--plot", str(tmp_path / "p.png")]) == 1
    assert "exists" in capsys.readouterr().err


def test_named_inputs_on_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clock = np.arange(0, 80, 0.5)
    pd.DataFrame({"time": clock, "x": np.sin(clock), "y": clock}).to_csv("at.csv", index=False)
    np.savetxt("cues.txt", np.arange(1.0, 80, 7))
    np.savetxt("spikes.txt", TIMES[:100])
    inputs = ["--input", "x=at.csv", "--input", "height=at.csv:y", "--input", "cue=cues.txt"]
    assert main(["fit", "spikes.txt", "--out", "out", "--sampler", "map", *inputs]) == 0
    fit = px.load_fit("out")
    signals = fit.events.trials[0].inputs
    assert fit.info["model"]["name"] == "inputs" and signals["cue"].values is None
    np.testing.assert_allclose(
        [signals["x"].values, signals["height"].values], [np.sin(clock), clock]
    )
    capsys.readouterr()
    assert main(["score", "out", "spikes.txt", "--json", *inputs]) == 0
    score = json.loads(capsys.readouterr().out)["log_density"]
    assert score == pytest.approx(fit.score(fit.events).mean)
    assert main(["simulate", "out", "--duration", "9", *inputs[:2]]) == 0
    for wrong, message in (("at.csv", "NAME=FILE"), ("z=at.csv", "z=FILE:COLUMN")):
        assert main(["fit", "spikes.txt", "--out", "other", "--input", wrong]) == 1
        assert message in capsys.readouterr().err


def test_an_unknown_sampler_is_an_error_and_no_reason_to_leave_models_out():
    with pytest.raises(px.InputError, match="sampler"):
        px.compare(np.arange(30.0) ** 1.1, sampler="no", progress=False)
