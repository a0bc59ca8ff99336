"""ChoiceTime against independent solutions, and its two engines against each other."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.global_state import torch_seed
from tests.reference import tensor

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "data" / "choice_laws.csv")
LAWS = {
    "constant": (0.8, 1.0),
    "angle": (0.5, drifts.LinearBound(1.5, 0.5)),
    "weibull": (-1.0, drifts.WeibullBound(1.4, 2.0, 1.6)),
    "leaky": (drifts.OrnsteinUhlenbeck(2.5) + 1.2, 0.9),
    "unstable": (lambda x, t: 0.3 + 1.5 * x, 1.2),
    "conflict": (lambda x, t: 1.5 - 6 * (1 - t / 0.08) * torch.exp(-t / 0.08), 0.6),
    "everything": (lambda x, t: 1 - x + 2 * torch.sin(9 * t), lambda t: 2 * torch.exp(-1.5 * t)),
    "strong": (9.0, 0.75),
}


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize("case", LAWS)
def test_the_reference_laws(case, method):
    rows = REFERENCE[REFERENCE["case"] == case]
    law = px.ChoiceTime(*LAWS[case], rows["start"].iloc[0], delay=0.25, method=method)
    values = tensor(rows[["time", "choice"]].to_numpy()) + tensor([0.25, 0])
    errors = abs(law.log_prob(values).numpy() - rows["log_density"])
    assert errors[rows["log_density"] > -10].max() < 0.01
    assert abs(law.log_survival(values[:, 0]).numpy() - rows["log_survival"]).max() < 0.01


@pytest.mark.parametrize("case", LAWS)
def test_the_simulator_agrees(case):
    rows, count = REFERENCE[REFERENCE["case"] == case], 40_000
    law = px.ChoiceTime(*LAWS[case], tensor(rows["start"].iloc[0]))
    with torch_seed(0):
        times, signs = law.sample((count,)).numpy().T
    chances = np.append(np.exp(rows["log_survival"]), law.choice_probability())
    found = np.append((times > rows["time"].to_numpy()[:, None]).mean(1), (signs > 0).mean())
    assert (abs(found - chances) < 4 * np.sqrt(chances * (1 - chances) / count) + 1e-4).all()


def test_the_series_and_the_grid_agree_in_value_and_gradient():
    rng = np.random.default_rng(0)
    for _ in range(4):
        point = tensor(rng.uniform([-3, 0.6, -0.2, -0.7], [3, 2, 0.5, 0.7])).requires_grad_()
        v, a, slope, share = point
        laws = [
            px.ChoiceTime(v, drifts.LinearBound(a, slope), share * a, method=method)
            for method in ("auto", "grid")
        ]
        times = laws[0].icdf(tensor([0.02, 0.3, 0.7, 0.98])).detach()
        values = torch.stack([times, tensor([1, -1, -1, 1]) * share.detach().sign()], 1)
        for name, argument in (("log_prob", values), ("log_survival", times)):
            exact, solved = (getattr(law, name)(argument) for law in laws)
            torch.testing.assert_close(solved, exact, atol=0.01, rtol=0)
            slopes = (
                torch.autograd.grad(v.sum(), point, retain_graph=True) for v in (solved, exact)
            )
            torch.testing.assert_close(*slopes, atol=0.05, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_nothing_happens_during_the_delay_or_after_the_bounds_meet(method):
    law = px.ChoiceTime(0.5, drifts.LinearBound(1.0, 1.0), delay=0.3, method=method)
    early, usual, late = law.log_prob(tensor([[0.2, 1], [0.8, 1], [1.5, 1]]))
    assert early == -torch.inf and usual > -1 and late < -1000
    assert law.log_survival(tensor(0.2)) == 0 and law.cdf(tensor(1.5)) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_state": 1.0}, "between the bounds"),
        ({"delay": -0.1}, "not be negative"),
        ({"bound": dist.LogNormal(0.0, 1.0)}, "is a prior"),
        ({"bound": drifts.OrnsteinUhlenbeck(1.0)}, "only on the age"),
        ({"method": "importance"}, "method"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(px.InputError, match=message):
        px.ChoiceTime(**{"drift": 0.5, "bound": 1.0} | changes)
