"""A tape against torch's own values and gradients, far from where it was recorded."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import logsigmoid, pad, softplus

from pyro_excursions.adjoint import decided
from pyro_excursions.drifts.decay import accumulated
from pyro_excursions.infer.density import value_and_gradient
from pyro_excursions.tape import operations, record, recording

START = torch.linspace(-1, 1.3, 6, dtype=torch.float64)
TABLE = torch.arange(24, dtype=torch.float64).reshape(2, 2, 6).cos()
MASK, ROWS = START > 0, torch.tensor([4, 0, 4])


def under_no_grad(v):
    with torch.no_grad():
        held = v.exp()
    return held * v


HELD = {
    "arithmetic": lambda v: (2 - v) * v[0] / (1 + v.square()) - 3 / v.exp() + -(v.abs() ** 1.5),
    "broadcast": lambda v: v[:, None] * v[None, :3] / v.exp().view(6, 1) + TABLE[0, 0, :3],
    "addcmul": lambda v: torch.addcmul(v[0], v, v[:2, None], value=-0.5),
    "logs": lambda v: v.exp().log1p().log() + v.expm1() + torch.xlogy(TABLE, (1 + v * v).sqrt()),
    "squashes": lambda v: v.tanh() + v.sigmoid() * softplus(v) + logsigmoid(3 * v),
    "tails": lambda v: torch.special.log_ndtr(8 * v) + torch.logaddexp(v, 30 * v[1]),
    "kinks": lambda v: v.clamp(min=0) + v.clamp(-0.5, 0.2) * v.nan_to_num(1.0),
    "choices": lambda v: torch.where(v > v[2], v * v, 0.0) + v.masked_fill(v <= 0.1, 2),
    "masks": lambda v: torch.where(v >= 0, v, v[0]) * torch.where(v < 0.4, 3 * v, -v),
    "lerp": lambda v: torch.lerp(v[:2], v[2:4], v[4:]),
    "sums": lambda v: (TABLE * v).sum(1).mean(-1) * v.mean() + (TABLE * v).sum((0, 2)),
    "running": lambda v: (TABLE * v).cumsum(2).diff(dim=1) + v.diff()[0],
    "products": lambda v: (TABLE * v[0]) @ v + torch.linalg.vecdot(TABLE, v),
    "picks": lambda v: v[ROWS] * v.take(ROWS + 1) + v.index_select(0, ROWS) * v[MASK],
    "joins": lambda v: torch.cat([v, TABLE[0, 0], torch.stack(v.unbind()[::-1]), v.chunk(2)[1]]),
    "puts": lambda v: pad(v.index_put((ROWS[:2],), v[:2] * 3), (1, 2)),
    "scatters": lambda v: v.masked_scatter(MASK, v * v) * torch.broadcast_tensors(v[1], START)[0],
    "shapes": lambda v: v.reshape(2, 3).unsqueeze(0).expand(2, 2, 3).flatten().repeat(2),
    "casts": lambda v: torch.as_tensor(v[None].squeeze(0).double().contiguous().to(START)) * v,
    "detached": lambda v: v.detach() * v + under_no_grad(v),
    "blind": lambda v: v * len(v) + v.new_zeros(v.shape) + torch.full_like(v, v.dim()),
    "solver": lambda v: accumulated(v, (TABLE[0] * v).sigmoid().reshape(6, 2)),
}
ESCAPES = {
    "float": lambda v: v * math.floor(float(v[0].detach())),
    "branch": lambda v: v * (2 if v[0] > 0 else 3),
    "numpy": lambda v: v * np.sign(v.detach().numpy()).sum(),
    "list": lambda v: v * sum(one > 0 for one in v.tolist()),
    "data": lambda v: v * (v.data > 0),
    "copy": lambda v: v * (torch.tensor([v[0].detach()]) > 0),
    "in place": lambda v: torch.zeros_like(v).add_(v),
    "assigned": lambda v: (lambda own: (own.__setitem__(v > 0, 1.0), own * v)[1])(0 * START),
    "masked": lambda v: v[v > 0],
    "single": lambda v: v.float(),
    "unknown": lambda v: v.erf(),
    "keyword": lambda v: torch.add(v, v, alpha=2),
    "other order": lambda v: START.where(MASK, v) * v,
    "moving bound": lambda v: v.clamp(max=v[3]),
    "filled": lambda v: pad(v, (1, 1), value=2.0),
    "accumulated": lambda v: v.index_put((ROWS,), v[:3], accumulate=True),
    "matrices": lambda v: torch.linalg.vecdot(v[:4].view(2, 2), v[2:].view(2, 2)),
}


def summed(function):
    def total(vector):
        values = function(vector)
        weights = torch.arange(values.numel(), dtype=torch.float64).sin().reshape(values.shape)
        return (values * (2 + weights)).sum()

    return total


@pytest.mark.parametrize("name", HELD)
def test_a_tape_is_the_function_everywhere(name):
    function = summed(HELD[name])
    tape = record(function, START)
    for point in np.random.default_rng(0).normal(size=(5, 6)):
        value, gradient = value_and_gradient(function, torch.from_numpy(point))
        assert tape(point, False)[0] == tape(point, True)[0] == pytest.approx(value, rel=1e-11)
        np.testing.assert_allclose(tape(point, True)[1], gradient, 1e-9, 1e-11)


def test_every_operation_is_tried(monkeypatch):
    seen, add = set(), recording._Recorder._add

    def noting(recorder, function, name, *rest):
        seen.add(name)
        add(recorder, function, name, *rest)

    monkeypatch.setattr(recording._Recorder, "_add", noting)
    for function in HELD.values():
        record(summed(function), START)
    assert not {*operations.ELEMENTWISE, *operations.SUMS, *operations.MOVES} - seen


@pytest.mark.parametrize("name", ESCAPES)
def test_what_a_tape_cannot_follow_has_none(name):
    assert record(summed(ESCAPES[name]), START) is None


def test_a_gradient_of_ones_own_is_not_replaced():
    class Reversed(torch.autograd.Function):
        forward = staticmethod(lambda ctx, v: v * 2)
        backward = staticmethod(lambda ctx, pull: -pull)

    assert record(summed(Reversed.apply), START) is None


def test_a_tape_holds_only_where_its_decisions_do():
    tape = record(summed(lambda v: v * (2 if decided(lambda a: a[0] > 0, v) else 3)), START)
    assert tape(START.numpy() * 2, True) is not None
    assert tape(-START.numpy(), True) is None


def test_an_overflow_is_left_to_torch():
    assert record(summed(torch.exp), START)(np.full(6, 1e3), False) is None


def test_a_buffer_may_be_used_again():
    def function(vector):
        buffer = torch.ones(6, dtype=torch.float64)
        first = vector + buffer
        return (first * (vector + buffer.mul_(3))).sum()

    assert record(function, START)(np.zeros(6), False)[0] == 18
