import math

import numpy as np
import pytest
import torch

import pyro_excursions as px
from tests.reference import SIGNED, tensor


def shifted_pull(x, t):
    return 0.4 - x


def pairs(lengths, sign):
    return torch.stack([lengths, torch.full_like(lengths, sign)], -1)


def brownian_series(lengths, delta):
    heights = delta * torch.arange(1, 400, dtype=torch.float64)[:, None]
    cycles = heights * (2 / (math.pi * lengths**3)).sqrt() * torch.exp(-2 * heights**2 / lengths)
    return cycles[::2].sum(0) - cycles[1::2].sum(0)


@pytest.mark.parametrize(("method", "tolerance"), [("grid", 0.01), ("importance", 0.08)])
def test_reference_law(method, tolerance):
    law = px.SignedExcursion(shifted_pull, 0.5, method=method, num_paths=8192)
    found = law.log_prob(tensor(SIGNED[["length", "sign"]].to_numpy().copy()))
    np.testing.assert_allclose(found, SIGNED.log_density, atol=tolerance)


@pytest.mark.parametrize(("method", "tolerance"), [("grid", 0.01), ("importance", 0.08)])
def test_brownian_series(method, tolerance):
    lengths = tensor([0.1, 0.3, 1.0, 3.0, 10.0])
    expected = brownian_series(lengths, 0.5).log()
    law = px.SignedExcursion(0.0, 0.5, method=method, num_paths=8192)
    for sign in (1, -1):
        np.testing.assert_allclose(law.log_prob(pairs(lengths, sign)), expected, atol=tolerance)
    drawdown = px.ExcursionLength(0.0, 0.5, geometry="reflected", method=method, num_paths=8192)
    np.testing.assert_allclose(drawdown.log_prob(lengths), expected + math.log(2), atol=tolerance)


@pytest.mark.parametrize(("method", "tolerance"), [("grid", 0.002), ("importance", 0.02)])
def test_mass_of_each_sign_is_the_scale_functions(method, tolerance):
    x = torch.linspace(0, 0.5, 2001, dtype=torch.float64)
    above, below = (torch.trapezoid(torch.exp(x**2 - side * 0.8 * x), x) for side in (1, -1))
    upper = float(below / (above + below))
    logs = torch.linspace(math.log(0.04), math.log(16), 24, dtype=torch.float64)
    law = px.SignedExcursion(shifted_pull, 0.5, method=method)
    masses = [
        float(torch.trapezoid((law.log_prob(pairs(logs.exp(), sign)) + logs).exp(), logs))
        for sign in (1, -1)
    ]
    assert masses == pytest.approx([upper, 1 - upper], abs=tolerance)
    assert sum(masses) == pytest.approx(1, abs=tolerance)


def test_samples_follow_the_density_on_each_side():
    law = px.SignedExcursion(shifted_pull, tensor(0.5), method="grid")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        lengths, signs = law.sample((40_000,)).unbind(-1)
    ages = torch.linspace(0.02, 6, 1200, dtype=torch.float64)
    for sign in (1, -1):
        expected = torch.cumulative_trapezoid(law.log_prob(pairs(ages, sign)).exp(), ages)
        found = torch.searchsorted(lengths[signs == sign].sort().values, ages[1:].contiguous())
        assert (found / len(lengths) - expected).abs().max() < 0.01


@pytest.mark.parametrize("value", [[1.0, 0.0], [1.0, 2.0], [1.0, 1.0, 1.0]])
def test_a_value_needs_a_sign(value):
    with pytest.raises(px.InputError, match="sign"):
        px.SignedExcursion(0.0, 0.5).log_prob(tensor(value))
