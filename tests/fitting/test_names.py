"""Any name survives a fit, saving, a simulation and a score."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import pyro_excursions as px
from pyro_excursions.cli import main
from pyro_excursions.errors import holding_warnings
from pyro_excursions.events.spelling import spellings, with_names_of

AWKWARD = ["a%2Fb", "a/b", "a.b", "_x", "x", "trend", "coupling", "=1+1", "'=1+1", "", " ", "NA"]
AWKWARD += ["1.0", "1", "01", "chain", "rate", "input_trend", "a\nb", "e\u0301", "é", "-", "."]
PIECES = [*"/%._ '=+-,;\"\\\t\n#[]$1aé心", "%2F", "\x1b", "\u202e", "nan"]


def names(seed):
    """Eight of the awkward names, which the first three seeds cover, and two made at random."""
    rng = np.random.default_rng(seed)
    made = ("".join(rng.choice(PIECES, rng.integers(1, 5))) for _ in range(2))
    return list(dict.fromkeys([*np.roll(AWKWARD, -8 * seed)[:8].tolist(), *made]))


@pytest.fixture
def at_once(monkeypatch):
    """A search of no steps, since only the names matter."""
    from pyro_excursions.fitting.search import Searcher
    from pyro_excursions.infer.density import Whitening

    def start(self):
        return self.start_at(Whitening(self.origin, 0.1 + 0 * self.origin))

    monkeypatch.setattr(Searcher, "start", start)

    def fit(*arguments, **options):
        with holding_warnings():
            quick = {"sampler": "map", "checks": False, "progress": False, "processes": 1}
            return px.fit(*arguments, **options, **quick)

    return fit


def signal(rng, sampled):
    clock = np.linspace(0, 12, 49)
    return (
        px.Signal(clock, rng.normal(size=49)) if sampled else px.Signal(np.sort(12 * rng.random(6)))
    )


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    again = px.load_fit(folder)
    assert again.summary().equals(fit.summary())
    assert len(again.idata["posterior"].data_vars) == len(fit.posterior.data_vars)
    return again


@pytest.mark.parametrize("seed", range(3))
def test_the_name_of_an_input(seed, at_once, tmp_path):
    rng = np.random.default_rng(seed)
    inputs = {name: signal(rng, place % 3 < 2) for place, name in enumerate(names(seed))}
    fit = reloaded(at_once(np.sort(12 * rng.random(30)), "inputs", inputs=inputs), tmp_path)
    # The model has five variables of its own, and two for each input.
    assert len(fit.posterior.data_vars) == 5 + 2 * len(inputs)
    assert np.isfinite(fit.score(fit.simulate(seed=0)[0]).mean)


@pytest.mark.parametrize("seed", range(2))
def test_the_name_of_a_cell(seed, at_once, tmp_path):
    rng, cells = np.random.default_rng(seed), [*names(seed)[-3:], ["", "'=1+1"][seed], "=1+1"]
    cells = list(dict.fromkeys(cells))
    trial = px.Trial(np.sort(12 * rng.random(48)), np.resize(cells, 48))
    inputs = {} if "coupling" in cells else {"coupling": signal(rng, seed % 2)}
    fit = reloaded(at_once(px.Events([trial]), "population", inputs=inputs), tmp_path)
    assert len(fit.posterior.data_vars) == 7 + 2 * len(inputs)
    options = ["--seed", "0", "--duration", "4", "--out", str(tmp_path / "new.csv")]
    assert main(["simulate", str(tmp_path), *options]) == 0
    [made] = fit.simulate(4.0, seed=0)[0].trials
    written = px.read_events(tmp_path / "new.csv").with_inputs(inputs)
    direct = px.Events([px.Trial(made.times, made.marks, inputs=inputs)])
    assert fit.score(written).mean == pytest.approx(fit.score(direct).mean)


def test_marks_come_back_from_a_csv_file(tmp_path):
    for seed in range(40):
        marks = names(seed) if seed % 2 else ["1.0", "1,5", "1.5", "nan", "2"][seed % 5 :] + ["3"]
        events = px.Events([px.Trial(np.arange(12.0) ** 2, np.resize(marks, 12))])
        cells = pd.Series(events.trials[0].marks).map(spellings(marks))
        frame = pd.DataFrame({"time": events.trials[0].times, "mark": cells})
        frame.to_csv(tmp_path / "a.csv", index=False)
        [read] = with_names_of(events, px.read_events(tmp_path / "a.csv")).trials
        assert read.marks.tolist() == events.trials[0].marks.tolist()


def test_the_name_of_a_site(at_once, tmp_path):
    sites = {f"{name}!": None for seed in range(3) for name in names(seed)}
    sites = [name for name in (*sites, "\x00", "\udc80") if name[0] != "_"]

    def model(events):
        speed = sum(pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in sites) / len(sites)
        return px.ExcursionProcess(px.drifts.Forward(speed), 1.0)

    at_once(np.arange(9.0) ** 1.2, model).save(tmp_path / "fit.nc")
    again = px.load_fit(tmp_path, model)
    assert list(again.posterior) == sites and len(again.idata["posterior"].data_vars) == len(sites)
