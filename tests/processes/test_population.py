"""Cells that hear each other."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.population.cells import by_cell
from pyro_excursions.processes.process import likelihood_of

QUICK = {"sampler": "map", "processes": 1, "checks": False, "progress": False}
TRUTH = np.array([[np.nan, 0, 0], [2.0, np.nan, 0], [0, -2.0, np.nan]])


def modulated(weights, others):
    rate = drifts.Exp(drifts.Coupling(weights, 0.3, others) + drifts.History(-1.0, 0.2))
    return px.ModulatedProcess(drifts.Forward(1.0), 0.5, rate)


def trio(cell=modulated):
    rows = zip("abc", TRUTH, strict=True)
    return px.Population({k: cell(w[~np.isnan(w)], [j for j in "abc" if j != k]) for k, w in rows})


def model(events):
    return px.Population(
        lambda events: modulated(dist.Normal(torch.zeros(2), 2.0), events.others), events
    )


@pytest.fixture(scope="module")
def made():
    return trio().simulate(400.0, seed=0)


@pytest.fixture(scope="module")
def fit(made):
    return px.fit(made, model, holdout=0.2, **QUICK)


def terms(process, events):
    return process.likelihood(events, method="auto", seed=0)(process)


def test_uncoupled_cells_score_as_scipy_does():
    cell, law = px.ExcursionProcess(drifts.Forward(1.0), 0.5), stats.invgauss(1.0)
    trial = px.Trial([0.5, 0.9, 0.9, 2.0], list("abab"), start=0.0, end=2.3)
    found = terms(px.Population({"a": cell, "b": cell, "silent": cell}), px.Events([trial]))
    expected = law.logpdf([0.5, 0.4, 0.9, 1.1]).sum() + law.logsf([1.4, 0.3, 2.3]).sum()
    assert float(found.sum()) == pytest.approx(expected)
    assert float(found[0]) == pytest.approx(law.logpdf(0.5) + 2 * law.logsf(0.5))


def test_the_likelihood_is_the_product_over_the_cells(made):
    process = trio()
    views = by_cell(made, process.names)
    apart = sum(terms(cell, views[name]).sum() for name, cell in process.cells.items())
    whole = terms(process, made)
    assert float(whole.sum()) == pytest.approx(float(apart), abs=0.002 * len(made))
    late = terms(process, made.split(0.3)[1])
    np.testing.assert_allclose(late, whole[-len(late) :], atol=0.05)


def test_simulated_cells_have_uniform_residuals(made):
    assert px.checks.residuals(trio(), made).p_value > 0.01
    deaf = trio(lambda weights, others: modulated(0 * weights, others))
    assert terms(trio(), made).mean() > terms(deaf, made).mean() + 0.1


def test_a_population_keeps_its_tick():
    cell, law = px.ExcursionProcess(drifts.Forward(1.0), 0.5), stats.invgauss(1.0)
    events = px.Events([px.Trial([0.5, 1.0, 1.0, 2.0], list("abab"), start=0.0, end=2.5)], tick=0.5)
    lengths = np.array([0.5, 0.5, 1.0, 1.0])
    ended = np.log((law.cdf(lengths + 0.25) - law.cdf(lengths - 0.25)) / 0.5)
    found = terms(px.Population({"a": cell, "b": cell}), events).sum()
    assert float(found) == pytest.approx(ended.sum() + law.logsf([1.5, 0.5]).sum())


def test_a_tolerance_reaches_the_cells(made):
    cell = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(2.0), 0.5)
    process = px.Population(dict.fromkeys("abc", cell))
    coarse, fine = (likelihood_of(process, made, Numerics("grid", one)) for one in (0.1, 0.001))
    assert fine.work > 4 * coarse.work


@pytest.mark.parametrize("together", [False, True], ids=["one cell", "a population"])
def test_no_event_comes_before_the_pulse_that_causes_it(together):
    pulses, rng = np.arange(1.0, 400, 1.37), np.random.default_rng(0)
    rate = drifts.Exp(drifts.Pulses(4.0, 0.1, "cue"))
    cell = px.ModulatedProcess(drifts.Forward(0.5), 0.25, rate)
    process = px.Population({"a": cell, "b": cell}) if together else cell
    blank = px.Trial([], start=0.0, end=400.0, inputs={"cue": px.Signal(pulses)})
    [made] = process.simulate_each([process], px.Events([blank] * 8), rng)
    times = np.concatenate([trial.times for trial in made.trials])
    leads = (1.0 - times) % 1.37
    just_before, earlier = (leads < 0.025).sum(), ((leads > 0.025) & (leads < 0.275)).sum() / 10
    assert abs(just_before - earlier) < 4 * earlier**0.5
    assert px.checks.residuals(process, made).p_value > 0.001


def test_a_continuation_goes_on_from_each_cells_last_event():
    cell = px.ModulatedProcess(drifts.Forward(40.0), 20.0, drifts.Exp(drifts.Constant(0.0)))
    history = px.Events([px.Trial([0.3, 1.0, 1.3], list("aba"), start=0.0, end=1.6)])
    times = px.checks.forecast(px.Population({"a": cell, "b": cell}), history, count=2, draws=9)
    np.testing.assert_allclose(times.mean("draw"), [2.0, 2.3], atol=0.04)
    assert times["mark"][0].values.tolist() == ["b", "a"]


def test_a_fit_recovers_the_coupling_and_is_saved_whole(fit, tmp_path):
    np.testing.assert_allclose(px.checks.coupling(fit)[0], TRUTH, atol=0.45)
    assert fit.plan.cells == 3
    fit.save(tmp_path / "fit.nc")
    again = px.load_fit(tmp_path / "fit.nc", model)
    assert again.score(again.heldout).mean == pytest.approx(fit.heldout_score.mean)
    assert again.simulate(20.0, seed=0)[0].mark_names == ("a", "b", "c")
    with pytest.raises(px.InputError, match="cannot be refined"):
        fit.refine()


def test_a_cell_is_a_fit_of_its_own(fit):
    own = px.checks.cell(fit, "b")
    np.testing.assert_array_equal(
        own.posterior["coupling_weights"][0, 0], fit.posterior["coupling_weights"][0, 0, 1]
    )
    assert px.checks.residuals(own).p_value > 0.01
    with pytest.raises(px.InputError, match="no cell 'z'"):
        px.checks.cell(fit, "z")


def test_a_study_gives_the_same_fit_and_keeps_its_cells(made, fit, tmp_path):
    options = {"fit_options": {"sampler": "map", "holdout": 0.2}, "folder": tmp_path, "workers": 1}
    for _ in range(2):
        found = px.studies.fit_population(made, model, progress=False, **options)
        assert found.posterior.equals(fit.posterior)
        assert len(list((tmp_path / "runs").iterdir())) == 3


def test_cells_that_share_a_parameter_are_fitted_together(made):
    def shared(events):
        speed = pyro.sample("speed", dist.LogNormal(0.0, 1.0))
        return px.Population(dict.fromkeys("abc", px.ExcursionProcess(drifts.Forward(speed), 0.5)))

    short = replace(made, trials=[made.trials[0].select(slice(200), end=None)])
    fit = px.fit(short, shared, **QUICK)
    assert fit.summary()["mean"]["speed"] == pytest.approx(1 / (3 * short.mean_interval), rel=0.1)


def test_the_built_in_model_finds_a_link_and_reports_it(made, tmp_path):
    trial = made.trials[0]
    pair = px.Events([trial.select((trial.marks != "c") & (trial.times < 150), end=150.0)])
    fit = px.fit(pair, "population", **QUICK | {"checks": True})
    weights = px.checks.coupling(fit)[0]
    assert weights[1, 0] > 1 > 0.5 > abs(weights[0, 1])
    px.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Coupling" in page and "could not be" not in page


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (px.Trial(np.arange(9.0)), "needs each event's cell"),
        (px.Trial(np.arange(9.0), ["a"] * 9), "from 2 to"),
        (px.Trial(np.arange(9.0), list("abc" * 3), inputs={"a": px.Signal([1.5])}), "both named"),
    ],
)
def test_mistakes_are_named(trial, message):
    with pytest.raises(px.InputError, match=message):
        px.fit(px.Events([trial]), "population", **QUICK)
