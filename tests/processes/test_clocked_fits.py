"""Sign changes and multivariate processes, through `fit`."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions.builtin import clocked as defaults
from pyro_excursions.drifts.fields import Coordinatewise, Linear
from pyro_excursions.plots import coupling
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess
from pyro_excursions.processes.clocked.sign_changes import SignChangeProcess

QUIETLY = {"sampler": "svi", "checks": False, "progress": False}


def assert_covers(draws, truth):
    values = draws.values[0]
    assert (np.abs(values.mean(0) - truth) < 3.3 * values.std(0)).all()


def test_without_signs_the_posterior_stays_on_one_mirror_mode():
    def process(theta, w):
        drift = px.drifts.OrnsteinUhlenbeck(theta) + px.drifts.History(w, 2.0)
        return SignChangeProcess(drift, 0.2)

    events, path = process(1.0, 1.5).simulate_with_path(150.0, signs=False)
    fit = px.fit(events, process(dist.LogNormal(0.5, 1.0), dist.Normal(0.0, 2.0)), **QUIETLY)
    assert_covers(fit.posterior["theta"], 1.0)
    assert_covers(fit.posterior["w"], 1.5 * np.sign(path.values[1]))
    assert fit.posterior["w"].std() < 0.4


def test_independent_axes_give_the_posteriors_of_one_axis_each():
    def process(theta):
        field = Coordinatewise(px.drifts.OrnsteinUhlenbeck(theta))
        return MultivariateProcess(field, step=0.1, marks="ab")

    events, _ = process([0.7, 3.0]).simulate_with_path(40.0)
    fit = px.fit(
        events, process(dist.LogNormal(torch.zeros(2), 1.0)), method="importance", **QUIETLY
    )
    trial, logs = events.trials[0], np.linspace(-3, 2.2, 60)
    for mark, draws in zip("ab", np.log(fit.posterior["theta"].values[0].T), strict=True):
        alone = [SignChangeProcess(px.drifts.OrnsteinUhlenbeck(t), 0.1) for t in np.exp(logs)]
        exact = alone[35].likelihood(px.Events([trial.select(trial.marks == mark)]))
        weights = (
            (torch.stack([exact(one).sum() for one in alone]) - torch.tensor(logs**2 / 2))
            .softmax(0)
            .numpy()
        )
        mean = weights @ logs
        sd = np.sqrt(weights @ (logs - mean) ** 2)
        assert draws.mean() == pytest.approx(mean, abs=0.3 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.25)


def test_coupled_cycles_are_recovered():
    matrix = [[-2.0, 0.0], [3.0, -2.0]]
    events, _ = MultivariateProcess(Linear(matrix), delta=0.6).simulate_with_path(200.0)
    field = Linear(dist.Normal(-torch.eye(2), 2.0))
    model = MultivariateProcess(field, delta=dist.LogNormal(0.0, 0.5), resolution=0.08)
    fit = px.fit(events, model, **QUIETLY)
    assert_covers(fit.posterior["matrix"], matrix)
    assert_covers(fit.posterior["delta"], 0.6)
    assert np.quantile(fit.posterior["matrix"][0, :, 1, 0], 0.05) > 0
    assert fit.posterior["delta"].std() < 0.08


@pytest.fixture(scope="module")
def circle():
    truth = MultivariateProcess(Linear([[-1, -1], [5, -1]]), step=0.1, marks=["$a^", "b"])
    events, path = truth.simulate_with_path(50.0, signs=False)
    return px.fit(events, defaults.multivariate, **QUIETLY), np.sign(path.values[1])


def test_an_unsigned_rotation_is_found_as_seen_from_the_first_sides(circle):
    fit, sides = circle
    assert_covers(fit.posterior["matrix"], np.outer(sides, sides) * [[-1, -1], [5, -1]])
    assert np.abs(fit.posterior["matrix"][0, :, 1, 0]).min() > 1
    assert "direction of a rotation" in fit.processes(1)[0].caveats(fit.events)[0]


def test_a_saved_fit_gives_the_same_drifts(circle, tmp_path):
    fit, _ = circle
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path / "fit.nc", defaults.multivariate)
    before, after = (one.processes(3)[2].coupling(one.events) for one in (fit, loaded))
    assert before.equals(after)
    assert loaded.simulate(20.0, seed=0)[0].mark_names == ("$a^", "b")


def test_the_plot_shows_each_coupling_with_its_interval(circle, tmp_path):
    fit, _ = circle
    figure = coupling(fit)
    figure.savefig(tmp_path / "coupling.png")
    ax = figure.axes[0]
    shown, mean = ax.images[0].get_array(), fit.posterior["matrix"].values[0].mean(0)
    assert shown[1, 0] == pytest.approx(mean[1, 0], rel=0.1)
    assert " to " in ax.texts[2].get_text() and ax.texts[2].get_fontweight() == "bold"
    assert "not identified" in ax.get_title()
