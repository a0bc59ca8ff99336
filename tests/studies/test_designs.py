"""Studies of real, tiny fits."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import stats

import pyro_excursions as px
from pyro_excursions import studies
from pyro_excursions.studies.priors import Prior

LEAK = px.drifts.OrnsteinUhlenbeck(2.0)
MODEL = px.ExcursionProcess(LEAK, dist.LogNormal(-0.7, 0.4))
MAP = {"sampler": "map", "method": "grid"}
QUICK = {"fit_options": MAP, "workers": 1, "progress": False}


def simulate(size, seed, delta):
    return px.simulate(LEAK, delta, num_events=size + 1, seed=seed)


def test_recover_finds_each_truth_and_guards_its_folder(tmp_path):
    state, truths = torch.get_rng_state(), {"delta": [0.3, 0.8]}
    table = studies.recover(simulate, MODEL, truths, 200, runs=1, folder=tmp_path, **QUICK).table
    assert torch.equal(state, torch.get_rng_state())
    assert table["truth"].tolist() == [0.3, 0.8] and (table["intervals"] == 200).all()
    assert np.allclose(table["mean"], [0.3, 0.8], rtol=0.15)
    assert table[["covered", "rank", "warnings"]].isna().all(axis=None)
    again = studies.recover(simulate, MODEL, truths, 200, runs=1, folder=tmp_path, **QUICK)
    assert again.table.equals(table)
    with pytest.raises(px.InputError, match="Ranks need"):
        again.calibration()
    other = px.ExcursionProcess(LEAK, dist.LogNormal(0.0, 0.4))
    with pytest.raises(px.InputError, match="changed: model"):
        studies.recover(simulate, other, truths, 200, folder=tmp_path, **QUICK)
    with pytest.raises(px.InputError, match="changed: fit_options"):
        studies.recover(simulate, MODEL, truths, 200, folder=tmp_path, workers=1)


def test_calibrate_simulates_at_the_truth_that_it_scores():
    table = studies.calibrate(MODEL, 200, runs=4, **QUICK).table
    assert table["truth"].nunique() == 4 and (table["intervals"] == 200).all()
    assert np.allclose(table["mean"], table["truth"], rtol=0.15)


def test_calibrate_with_a_simulator_and_nuts():
    options = {"sampler": "nuts", "method": "grid", "chains": 2, "warmup": 10, "draws": 10}
    study = studies.calibrate(
        MODEL, 100, simulate=simulate, runs=1, **QUICK | {"fit_options": options}
    )
    row = study.table.iloc[0]
    assert row["rank_draws"] == 20 and row["q05"] < row["q50"] < row["q95"]
    assert row["mean"] == pytest.approx(row["truth"], rel=0.25)
    assert row[["r_hat", "ess", "divergences"]].notna().all()


def test_the_prior_simulates_under_the_stimulus():
    model = px.ExcursionProcess(LEAK + px.drifts.Pulses(dist.Normal(-4.0, 0.2), eta=0.1), 0.3)
    inputs = np.arange(0.5, 40.0, 0.5)
    prior = Prior(model, None, [px.read_stimulus(inputs)] * 200)
    events = prior.simulate(prior.draw(0)[1], 8, 0)
    times = np.concatenate([trial.times for trial in events.trials])
    assert events.intervals.size == 1600 and times.max() < inputs[-1]
    # Each input pushes the path down, so events gather just after it.
    assert stats.kstest(2 * times % 1, "uniform").pvalue < 0.001


def test_truths_follow_the_prior():
    prior = Prior(MODEL, None, None)
    truths = [prior.draw(seed)[0]["delta"] for seed in range(200)]
    assert stats.kstest(np.log(truths), stats.norm(-0.7, 0.4).cdf).pvalue > 0.001


def test_priors_that_adapt_to_the_data_are_fixed_by_like():
    with pytest.raises(px.InputError, match="like="):
        studies.calibrate("ou", 50, **QUICK)
    times = np.arange(10.0)
    fast, slow = (Prior("ou", like, None).draw(0)[0] for like in (times, 4 * times))
    assert set(fast) == {"theta", "delta", "bias"}
    assert slow["theta"] == pytest.approx(fast["theta"] / 4)


def test_fit_each_saves_fits_and_redoes_only_what_changed(tmp_path):
    short, long = (simulate(40, 0, delta).events for delta in (0.3, 0.8))
    options = QUICK | {"folder": tmp_path / "study", "save": tmp_path / "fits"}
    first = studies.fit_each({"../a": short, "b": short}, MODEL, **options)
    with pytest.warns(px.ExcursionWarning, match="too few events"):
        table = studies.fit_each({"../a": short, "b": long, "c": [1.0, 2.0]}, MODEL, **options)
    assert table["seconds"][0] == first["seconds"][0] and table["mean"][1] > 1.5 * first["mean"][1]
    assert table["failure"].notna().tolist() == [False, False, True]
    assert sorted(file.name for file in (tmp_path / "fits").iterdir()) == ["..%2Fa.nc", "b.nc"]
    assert px.load_fit(table["file"][1], MODEL).summary()["mean"].item() == table["mean"][1]
    # The file now holds the fit of the other recording of that name.
    back = studies.fit_each({"b": short}, MODEL, **options)
    assert px.load_fit(back["file"][0], MODEL).summary()["mean"].item() == first["mean"][1]


def test_scores_of_known_draws():
    draws = np.arange(990.0).reshape(2, 495)
    vector = ("chain", "draw", "v_dim_0"), np.stack([draws, -draws], -1)
    posterior = xr.Dataset({"v": vector, "free": (("chain", "draw"), draws)})
    events = px.read_events(np.arange(8.0))
    fit = px.Fit({"posterior": posterior}, {"sampler": "svi"}, events, None, None)
    table = studies.score_fit(fit, {"v": [245, 5], "unfitted": 1}).set_index("parameter")
    columns = ["truth", "error", "covered", "rank", "rank_draws"]
    assert table.loc["v[0]", columns].tolist() == [245, 249.5, 1, 25, 99]
    assert table.loc["v[1]", columns].tolist() == [5, -499.5, 0, 99, 99]
    assert table.loc["free", columns].isna().all()
    assert np.allclose(table["width"], 0.9 * 989)
    for truth, message in (({"u": 1}, "No true value"), ({"v": [1, 2, 3]}, "shape")):
        with pytest.raises(px.InputError, match=message):
            studies.score_fit(fit, truth)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": [0]}, "sizes must"),
        ({"truths": {"mean": [1]}}, "own column"),
        ({"model": "nonesuch"}, "no model"),
        ({"fit_options": {"seed": 1}}, "sets each fit's seed"),
        ({"fit_options": {"step": 1}}, "no option 'step'"),
        ({"fit_options": {"sampler": "gibbs"}}, "sampler must"),
        ({"sampler": "map"}, "go in fit_options"),
    ],
)
def test_mistakes_are_named_before_any_run(changes, message):
    arguments = {"model": MODEL, "truths": {"delta": 0.5}, "sizes": 50} | changes
    with pytest.raises(px.InputError, match=message):
        studies.recover(simulate, **arguments)
