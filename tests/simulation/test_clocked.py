import numpy as np
import pytest
import torch

from pyro_excursions.errors import InputError
from pyro_excursions.simulation import clocked


def cubic(x):
    return -(x**3) + x.flip(-1)


def test_the_windowed_path_is_the_step_by_step_one():
    path = clocked.field_path(cubic, np.array([2.0, -1.0]), 0.05, 700, np.random.default_rng(1))
    x = torch.tensor([2.0, -1.0], dtype=torch.float64)
    for n, noise in enumerate(np.random.default_rng(1).normal(0, 0.05**0.5, (700, 2))):
        x = x + 0.05 * cubic(x) + torch.as_tensor(noise)
        assert path[n + 1] == pytest.approx(x.numpy(), abs=1e-6)


def test_a_path_that_escapes_is_an_error():
    with pytest.raises(InputError, match="escaped"):
        clocked.field_path(lambda x: x**3, np.ones(1), 0.1, 500, np.random.default_rng(0))
