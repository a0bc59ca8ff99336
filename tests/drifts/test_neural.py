import numpy as np
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.parts import neural
from pyro_excursions.drifts.past import Now, Past
from tests.reference import tensor


def module():
    layers = torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
    return drifts.Module(torch.nn.Sequential(*layers))


NETS = {
    "mlp": lambda: drifts.MLP(1.0, gain=1.0),
    "positional": lambda: drifts.PositionalMLP(1.0, 1500.0, 4.0, frequencies=8, width=4, gain=1.0),
    "gru": lambda: drifts.GRU(1.0, last=3),
    "module": module,
}


@pytest.fixture(params=NETS)
def drawn(request):
    torch.manual_seed(0)
    return (drifts.OrnsteinUhlenbeck(3.0) + NETS[request.param]()).draw()


def test_the_lattice_follows_the_net_itself():
    torch.manual_seed(0)
    net = drifts.MLP(1.0).draw()
    x, age = tensor([-3.0, 0.2, 9.0]), tensor([0.01, 1.5, 30.0])
    inputs = 2 * torch.stack([(age - 1) / (age + 1), x / (1 + x**2).sqrt()], -1)
    direct = 3 * neural._perceptron(inputs, net._unpacked(), torch.nn.functional.softplus)
    torch.testing.assert_close(
        net.forward(x, Now(age, True, Past.alone(tensor(0.0)))), direct, atol=1e-3, rtol=0
    )


def test_any_weights_are_recurrent():
    torch.manual_seed(0)
    drift = (drifts.OrnsteinUhlenbeck(0.1) + drifts.MLP(1.0, prior_sd=5.0)).draw()
    assert drifts.check_recurrence(drift).recurrent


def test_the_simulator_and_both_engines_agree(drawn):
    process = px.ExcursionProcess(drawn, 0.4)
    events = px.simulate(drawn, 0.4, num_events=150, num_paths=4, seed=0).events
    grid = process.likelihood(events, method="grid", seed=0)
    assert stats.kstest(grid.residuals(process, np.random.default_rng(0)), "uniform").pvalue > 0.001
    few = px.Events([events.trials[0].select(slice(6), end=None)])
    values = [process.likelihood(few, method=m, seed=0)(process) for m in ("grid", "importance")]
    torch.testing.assert_close(*values, atol=0.06, rtol=0)


def test_a_users_module_is_fitted_and_left_unchanged():
    torch.manual_seed(0)
    net = module()
    before = [weight.clone() for weight in net.module.parameters()]
    times = np.random.default_rng(0).gamma(4, 0.25, 100).cumsum()
    model = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(3.0) + net, 0.6)
    fit = px.fit(times, model, sampler="map", method="grid", checks=False, progress=False)
    untrained = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(3.0), 0.6)
    assert (
        fit.score(times).mean
        > untrained.likelihood(fit.events, method="grid", seed=0)(untrained).mean() + 0.1
    )
    assert all(map(torch.equal, before, net.module.parameters()))
