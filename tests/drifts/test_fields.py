import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Coordinatewise, Linear, Network, SharedSpline
from pyro_excursions.errors import InputError


def test_fields_add_up():
    field = Linear([[0, 2], [0, 0]], [1, 0]) + Coordinatewise(drifts.OrnsteinUhlenbeck([1, 3]))
    assert field(torch.tensor([1.0, 2.0]).double()).tolist() == [4.0, -6.0]
    assert (field.axes, field.coupled) == (2, True)


@pytest.mark.parametrize(
    ("odd", "slopes", "expected"),
    [
        (False, [1, 2, 3, 4], [-4, -2.5, 0, 1.5, 11]),
        (True, [3, 4], [-11, -5, 0, 1.5, 11]),
    ],
)
def test_a_spline_integrates_its_slopes(odd, slopes, expected):
    draw = pyro.condition(
        SharedSpline(2.0, pieces=4, odd=odd).draw, {"slopes": torch.tensor(slopes).double()}
    )
    assert draw()(torch.tensor([-3, -1.5, 0, 0.5, 3]).double()).tolist() == expected


def test_a_network_is_rebuilt_from_its_sites():
    x = torch.linspace(-1, 1, 6).double().reshape(2, 3)
    trace = pyro.poutine.trace(Network(3, depth=2, name="net").draw).get_trace()
    again = pyro.poutine.replay(Network(3, depth=2, name="net").draw, trace)()
    assert torch.equal(again(x), trace.nodes["_RETURN"]["value"](x))
    assert not torch.equal(again(x), Network(3, depth=2).draw()(x))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Linear(dist.Normal(0.0, 1.0)), "square"),
        (lambda: Linear(torch.eye(2), [1, 2, 3]), "bias"),
        (lambda: Linear(torch.eye(2)) + Network(3), "2 and 3 axes"),
        (lambda: Linear(torch.eye(2)) + drifts.Constant(1.0), "Coordinatewise"),
        (lambda: Network(2)(torch.zeros(2).double()), "prior"),
        (lambda: SharedSpline(1.0, pieces=3), "even"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
