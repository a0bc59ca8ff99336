"""Sign changes and multivariate processes, short of fitting."""

import pickle
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import kstest

from pyro_excursions import drifts
from pyro_excursions.builtin import clocked as defaults
from pyro_excursions.drifts.fields import Coordinatewise, Linear
from pyro_excursions.errors import ExcursionWarning, InputError
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess
from pyro_excursions.processes.clocked.sign_changes import SignChangeProcess
from pyro_excursions.processes.process import likelihood_of

OU = drifts.OrnsteinUhlenbeck(1.0)
CIRCLE = Linear([[-1, -1], [5, -1]])
PULSES = Signal(np.sort(np.random.default_rng(0).uniform(0, 300, 150)))


def history(w, **options):
    return SignChangeProcess(OU + drifts.History(w, 2.0), 0.05, **options)


def driven(w):
    drift = OU + drifts.Pulses(w, 1.0) + drifts.History(-0.1, 0.5, last=None, name="own")
    return SignChangeProcess(drift, 0.05)


def cycles(delta):
    return MultivariateProcess(Coordinatewise(OU), delta=delta, marks="ab")


@pytest.mark.parametrize(
    ("true", "false"),
    [(history(1.0), history(-2.0)), (driven(2.0), driven(-2.0)), (cycles([0.3, 0.5]), cycles(0.6))],
)
def test_simulated_events_have_uniform_residuals_under_their_own_process_only(true, false):
    events, _ = true.simulate_with_path(300.0, stimulus=PULSES)
    likelihood, rng = true.likelihood(events), np.random.default_rng(0)
    assert kstest(likelihood.residuals(true, rng), "uniform").pvalue > 0.01
    assert kstest(likelihood.residuals(false, rng), "uniform").pvalue < 0.001


def test_independent_axes_multiply():
    thetas = [0.5, 2.0]
    joint = MultivariateProcess(
        Coordinatewise(drifts.OrnsteinUhlenbeck(thetas)), step=0.05, marks="ab"
    )
    events, _ = joint.simulate_with_path(30.0)
    trial, apart = events.trials[0], 0.0
    for mark, theta in zip("ab", thetas, strict=True):
        one = SignChangeProcess(drifts.OrnsteinUhlenbeck(theta), 0.05)
        apart += one.likelihood(Events([trial.select(trial.marks == mark)]))(one).sum()
    assert joint.likelihood(events)(joint).sum().item() == pytest.approx(apart.item(), abs=1e-6)


@pytest.mark.parametrize("start", [0.0, None])
def test_held_out_terms_are_the_last_terms_of_the_whole(start):
    process = history(1.0)
    whole = process.simulate_with_path(40.0)[0].trials[0]
    events = Events([replace(whole, start=start)] * 2)
    test = events.split(0.3)[1]
    likelihood = pickle.loads(pickle.dumps(process.likelihood(test)))
    assert likelihood.observed[likelihood.complete] == pytest.approx(test.intervals)
    terms = likelihood.pointwise(process)
    expected = process.likelihood(events)(process)[-len(terms) :]
    assert terms.numpy() == pytest.approx(expected.numpy(), abs=1e-3)


@pytest.mark.parametrize("process", [history(1.5), MultivariateProcess(CIRCLE, step=0.05)])
def test_hidden_paths_keep_the_signs_and_cover_the_truth(process):
    events, truth = process.simulate_with_path(600.0)
    [paths] = process.hidden_paths(events, 30)
    truth = truth.isel(time=slice(1, None)).values
    assert (np.sign(paths.values) == np.sign(truth)).all()
    errors = (paths.values.mean(0) - truth) ** 2
    assert errors.mean() == pytest.approx(paths.values.var(0, ddof=1).mean() * 31 / 30, rel=0.2)


@pytest.mark.parametrize(
    "process",
    [history(1.0), MultivariateProcess(CIRCLE, step=0.05), MultivariateProcess(CIRCLE, delta=0.5)],
)
def test_a_simulation_continues_a_recording(process):
    old = process.simulate_with_path(10.0)[0].trials[0]
    template = Events([replace(old, end=25.0)])
    results = type(process).simulate_each([process] * 2, template, np.random.default_rng(0))
    first, second = (events.trials[0].times for events in results)
    assert np.array_equal(first[: old.times.size], old.times)
    assert first[-1] > 15 and not np.array_equal(first, second)
    # The likelihood refuses times off the clock, and signs that do not alternate.
    assert process.likelihood(results[0])(process).isfinite().all()


def test_without_signs_a_fit_sees_one_mirror_mode_and_a_score_both():
    events, path = history(1.5).simulate_with_path(50.0, signs=False)
    model, side = history(dist.Normal(0.0, 2.0)), np.sign(path.values[1])
    right, mirror = (
        pyro.condition(model.draw, {"w": torch.tensor(w).double()})() for w in (side, -side)
    )
    likelihood = right.likelihood(events)
    assert likelihood(right).sum() > likelihood(mirror).sum() + 5
    assert torch.allclose(likelihood.pointwise(right), likelihood.pointwise(mirror))
    assert "not identified" in right.caveats(events)[0]
    assert not right.caveats(history(1.5).simulate_with_path(5.0)[0])
    assert not history(dist.HalfNormal(2.0)).orient
    assert not history(dist.Normal(1.0, 1.0)).orient


def test_the_bridge_baseline_has_the_mean_weight_of_a_bridge():
    length, steps = 2.0, 40
    process = SignChangeProcess(OU, length / steps, estimator="bridge")
    events = Events([Trial(np.array([length + process.step]), start=0.0)] * 50)
    t = np.arange(steps) * process.step
    expected = (length - process.step) / 2 - (t * (1 - t / length)).sum() * process.step / 2
    found = process.likelihood(events).finer(process)(process).mean() + np.log(process.step)
    assert found.item() == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("unit", [1.0, 1000 / 3])
def test_default_models_find_the_clock_in_any_unit(unit):
    process = MultivariateProcess(CIRCLE, step=0.05)
    trial = process.simulate_with_path(40.0)[0].trials[0]
    rounded = Events([replace(trial, times=(trial.times * unit).round(2), end=None)])
    found = defaults.multivariate(rounded)
    assert found.step == pytest.approx(0.05 * unit, rel=1e-5)
    one = Events([rounded.trials[0].select(trial.marks == "0")])
    assert defaults.signs(one).step == pytest.approx(0.05 * unit, rel=1e-5)


def test_default_models_tell_cycles_from_sign_changes():
    events, _ = cycles(0.5).simulate_with_path(60.0)
    assert defaults.multivariate(events).step is None
    with pytest.raises(InputError, match="regular clock"):
        defaults.signs(events)


def marked(marks, times=(0.1, 0.2, 0.4), **values):
    return Events([Trial(np.array(times), None if marks is None else list(marks), values)])


@pytest.mark.parametrize(
    ("process", "events", "message"),
    [
        (MultivariateProcess(CIRCLE, step=0.1, marks="ab"), marked("abc"), "Unknown mark 'c'"),
        (MultivariateProcess(CIRCLE, step=0.1, marks="ab"), marked("aaa"), "'b' has no events"),
        (MultivariateProcess(CIRCLE, step=0.1), marked("abc"), "2 axes, but there are 3 marks"),
        (MultivariateProcess(CIRCLE, step=0.1), marked(None), "needs marks"),
        (cycles([0.1, 0.2, 0.3]), marked("aba"), "delta has 3 axes"),
        (
            MultivariateProcess(Coordinatewise(drifts.History(1, 1)), step=0.1),
            marked("aba"),
            "x alone",
        ),
        (history(1.0), marked("aba"), "2 marks"),
        (history(1.0), marked(None, (0.1, 0.2, 0.43)), "event at 0.43"),
        (history(1.0), marked(None, (0.1, 0.2, 0.2)), "share a tick"),
        (history(1.0), marked(None, sign=[1, -1, -1]), "alternate"),
        (SignChangeProcess(drifts.Forward(1.0), 0.1), marked(None), "legs"),
    ],
)
def test_unusable_events_get_a_plain_error(process, events, message):
    with pytest.raises(InputError, match=message):
        process.likelihood(events)


def test_a_tolerance_reaches_the_filter():
    process = SignChangeProcess(drifts.OrnsteinUhlenbeck(8.0), 0.1)
    events, _ = process.simulate_with_path(30.0)
    coarse = likelihood_of(process, events, Numerics(tolerance=1.0))
    with pytest.warns(ExcursionWarning, match="as exact as `tolerance` asks"):
        fine = likelihood_of(process, events, Numerics(tolerance=1e-12))
    assert fine.lattice.spacing < coarse.lattice.spacing
