"""Drifts as people write them: closures, modules, narrow pulses and their own classes."""

import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample
from scipy import stats

from pyro_excursions import ExcursionLength, ExcursionWarning, InputError, SignedExcursion, drifts
from pyro_excursions.global_state import torch_seed
from tests.reference import tensor

ONE = tensor(1.0)
RATES = tensor([0.5, 2.0, 8.0])
both_engines = pytest.mark.parametrize("method", ["importance", "grid"])


def log_likelihood(model, *arguments):
    trace = poutine.trace(model).get_trace(*arguments)
    trace.compute_log_prob()
    return sum(site["log_prob_sum"] for site in trace.nodes.values() if site.get("is_observed"))


@both_engines
def test_derivatives(method):
    def total(a):
        law = ExcursionLength(lambda x, t: -a.exp() * x, 0.5, method=method)
        return law.log_prob(tensor([0.5, 1, 2])).sum()

    functional, law = (
        torch.autograd.functional,
        ExcursionLength(lambda x, t: -x, 0.5, method=method),
    )
    assert functional.hessian(total, 0 * ONE) == pytest.approx(-0.107, abs=0.005)
    assert functional.hvp(total, 0 * ONE, ONE)[1] == pytest.approx(-0.107, abs=0.005)
    assert functional.jacobian(law.log_prob, ONE) == pytest.approx(-0.733, abs=0.005)
    assert functional.jacobian(law.log_survival, ONE) == pytest.approx(-0.584, abs=0.005)


def by_closure(observe):
    for i in pyro.plate("cells", 3):
        observe(i, lambda x, t: -RATES[i] * x)  # noqa: B023


def by_helper(observe):
    def pull(x):
        return -rate * x

    for i, rate in enumerate(RATES):  # noqa: B007
        observe(i, drifts.Constant(0.0) + (lambda x, t: pull(x)))


def by_dictionary(observe):
    held = {}
    for i, held["rate"] in enumerate(RATES):
        observe(i, drifts.Custom(lambda x, now: -held["rate"] * x))


class Leak(drifts.Drift):
    uses = frozenset({"x"})
    rate = 1.0

    def forward(self, x, now):
        return -self.rate * x


def by_attribute(observe):
    leak = Leak()
    for i, leak.rate in enumerate(RATES):
        observe(i, leak)


RATE = None


class Global(drifts.Drift):
    uses = frozenset({"x"})

    def forward(self, x, now):
        return self(x, None)

    def __call__(self, x, t):
        return -self.rate() * x

    @staticmethod
    def rate():
        return RATE


def by_global(observe):
    global RATE
    for i, RATE in enumerate(RATES):  # noqa: B007
        observe(i, [Global(), Global().__call__, partial(lambda own, x, t: own(x, t), Global())][i])


def by_recursion(observe):
    def pull(x, t, depth=2):
        return pull(x, t, depth - 1) if depth else -rate * x

    for i, rate in enumerate(RATES):  # noqa: B007
        observe(i, pull)


def test_scoring_writes_to_nothing_of_the_users():
    global RATE
    scale, held, seen = 1.0, {"shift": 0.0}, []

    def drift(x, t):
        seen[-1]()
        return -RATE * scale * x + held["shift"]

    def look():
        looks.add((RATE, scale, held["shift"]))

    RATE, looks = 1.0, set()
    seen.append(look)
    with poutine.trace():
        law = ExcursionLength(drift, 0.5, method="grid")
    RATE, scale, held["shift"] = 5.0, 2.0, 3.0
    looks.clear()
    assert law.log_prob(ONE) == pytest.approx(-1.04, abs=0.01)
    assert looks == {(5.0, 2.0, 3.0)}


@pytest.mark.parametrize(
    "model", [by_closure, by_helper, by_dictionary, by_attribute, by_global, by_recursion]
)
def test_each_site_keeps_the_values_of_its_turn_in_a_loop(model):
    def observe(i, drift):
        pyro.sample(f"length_{i}", ExcursionLength(drift, 0.5, method="grid"), obs=ONE)

    assert log_likelihood(model, observe) == pytest.approx(-2.94, abs=0.02)


def test_a_value_overwritten_in_place_is_warned_of():
    def model():
        held = torch.zeros(1)
        for i, held[0] in enumerate(RATES):
            pyro.sample(f"length_{i}", ExcursionLength(lambda x, t: -held[0] * x, 0.5), obs=ONE)

    with pytest.warns(ExcursionWarning, match="has changed"):
        log_likelihood(model)


class Cell(PyroModule):
    def __init__(self, method):
        super().__init__()
        self.method, self.rate = method, PyroSample(dist.LogNormal(0.0, 1.0))

    def forward(self):
        with pyro.plate("intervals", 1):
            law = ExcursionLength(lambda x, t: -self.rate * x, 0.5, method=self.method)
            pyro.sample("length", law, obs=ONE[None])


@both_engines
def test_a_function_that_reads_a_pyro_sample(method):
    trace = poutine.trace(poutine.condition(Cell(method), {"rate": 5 * ONE})).get_trace()
    trace.compute_log_prob()
    assert trace.nodes["length"]["log_prob_sum"] == pytest.approx(-0.790, abs=0.01)
    assert trace.nodes["rate"]["log_prob"].shape == ()


class Net(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1, bias=False)
        self.layer.weight = PyroSample(dist.Normal(0.0, 0.3).expand([1, 2]).to_event(2))

    def forward(self, x, t):
        return self.layer(torch.stack([x, t], -1)).squeeze(-1).tanh() - x


@both_engines
@pytest.mark.parametrize("kind", [ExcursionLength, SignedExcursion])
def test_a_bayesian_net_is_drawn_once(kind, method):
    net, value = Net(), ONE if kind is ExcursionLength else tensor([1.0, -1.0])

    def model():
        for name in ("first", "second"):
            with pyro.plate(f"{name}_plate", 1):
                pyro.sample(name, kind(net, 0.5, method=method), obs=value)

    with torch_seed(0):
        trace = poutine.trace(model).get_trace()
    a, b = trace.nodes["layer.weight"]["value"][0]
    expected = kind(lambda x, t: (a * x + b * t).tanh() - x, 0.5, method=method).log_prob(value)
    for name in ("first", "second"):
        assert trace.nodes[name]["fn"].log_prob(value) == pytest.approx(float(expected), abs=1e-4)


def test_dropout_is_switched_off_or_refused():
    with torch_seed(0):
        net = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Dropout(), torch.nn.Linear(8, 1))
        law = ExcursionLength(drifts.Module(net).draw() + drifts.OrnsteinUhlenbeck(), 0.5)
        assert law.log_prob(ONE) == law.log_prob(ONE) and net.training
        with pytest.raises(InputError, match="is random"):
            ExcursionLength(lambda x, t: net(torch.stack([x, t], -1))[..., 0], 0.5)


@pytest.mark.parametrize(
    ("uses", "complaint"),
    [({"x", "t"}, "set of words"), ({"x"}, "add 'time'"), ({"time"}, "add 'x'")],
)
def test_uses_must_be_true(uses, complaint):
    class Forced(drifts.Drift):
        def forward(self, x, now):
            return -x + now.t.sin()

    Forced.uses = frozenset(uses)
    with pytest.raises(InputError, match=complaint):
        ExcursionLength(Forced(), 0.5, start=tensor([0.0, 2.0])).log_prob(ONE)


def pulse(height, begin, end):
    return lambda x, t: -x + height * ((begin < t) & (t < end))


@both_engines
@pytest.mark.parametrize(
    ("drift", "length", "expected"),
    [(pulse(100, 0.61, 0.62), 1.0, -0.773), (pulse(-30, 1, 1.02), 1.01, 1.84)],
)
def test_narrow_pulses(drift, length, expected, method):
    assert ExcursionLength(drift, 0.5, method=method).log_prob(tensor(length)) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(
    "drift",
    [
        pulse(100, 0.61, 0.62),
        lambda x, t: -x + 150 * torch.exp(-(((t - 0.4) / 0.003) ** 2)),
        drifts.OrnsteinUhlenbeck() + drifts.Pulses(200.0, 0.004, [0.5]),
    ],
)
def test_the_simulator_sees_narrow_pulses_too(drift):
    law, ends = ExcursionLength(drift, 0.5), tensor([0.8, 0.95, 1.5])
    with torch_seed(0):
        shares = (law.sample((8000, 1)) < ends).double().mean(0)
    np.testing.assert_allclose(shares, law.cdf(ends), atol=0.018)
    assert (law.cdf(ends) - ExcursionLength(lambda x, t: -x, 0.5).cdf(ends)).abs().max() > 2 * 0.018


def test_one_interval_in_many_meets_the_pulse():
    starts = torch.arange(200).double() * 2 - 74
    values = ExcursionLength(pulse(100, 0.61, 0.62), 0.5, starts, method="grid").log_prob(ONE)
    np.testing.assert_allclose(values, np.where(starts == 0, -0.773, -1.04), atol=0.02)


def test_a_declared_pulse_may_be_too_narrow_to_find():
    def log_prob(width, **options):
        law = ExcursionLength(pulse(0.1 / width, 0.6, 0.6 + width), 0.5, **options)
        return float(law.log_prob(ONE))

    found, declared = log_prob(0.002), log_prob(2e-5, breakpoints=[0.6, 0.6 + 2e-5])
    assert declared == pytest.approx(found, abs=0.01) and abs(found - log_prob(2e-5)) > 0.02


@both_engines
def test_a_narrow_feature_in_the_state(method):
    """The mean time of a passage has a closed form in the potential."""

    def drift(x, t):
        return -x + 50 * ((x > 0.21) & (x < 0.22))

    x = torch.linspace(-7, 0.5, 300_001, dtype=torch.float64)
    density = (-(x**2) + 100 * (x - 0.21).clamp(0, 0.01)).exp()
    expected = 2 * (density.cumsum(0) / density)[x > 0].sum() * (x[1] - x[0]) ** 2
    law, logs = (
        ExcursionLength(drift, 0.5, geometry="passage", method=method),
        np.arange(-4, 3, 0.1),
    )
    mean = 0.1 * np.exp(law.log_prob(np.exp(logs)).numpy() + 2 * logs).sum()
    assert mean == pytest.approx(float(expected), rel=0.01)
    with pytest.warns(ExcursionWarning, match="narrower than the simulator"):
        law.sample()


@both_engines
def test_a_stale_tuning_is_set_aside(method):
    tuning = ExcursionLength(lambda x, t: -x, 0.5, method=method).tune(ONE)
    for drift, delta, expected in (
        (lambda x, t: -30 * x, 0.15, -7.18),
        (pulse(100, 0.61, 0.62), 0.5, -0.773),
    ):
        value = ExcursionLength(drift, delta, tuning=tuning).log_prob(ONE)
        assert value == pytest.approx(expected, abs=0.03)
    law, which = ExcursionLength(lambda x, t: -1.2 * x, 0.55)._law()
    assert tuning.suits(law, ONE[None], which[None])


def test_moments_and_quantiles_of_an_inverse_gaussian():
    speed = tensor([2.0, 40.0]).requires_grad_()
    law, truth = ExcursionLength(drifts.Forward(speed), 0.5), stats.invgauss([0.5, 0.025])
    levels = tensor([1e-3, 0.3, 0.999])[:, None]
    np.testing.assert_allclose(law.mean.detach(), truth.mean(), rtol=0.003)
    np.testing.assert_allclose(law.variance.detach(), truth.var(), rtol=0.01)
    np.testing.assert_allclose(law.icdf(levels).detach(), truth.ppf(levels), rtol=0.005)
    np.testing.assert_allclose(
        torch.autograd.grad(law.mean.sum(), speed)[0], [-1 / 4, -1 / 1600], rtol=0.01
    )
    assert law.icdf(tensor([[0.0], [1.0]])).tolist() == [[0, 0], [math.inf, math.inf]]


def test_moments_that_do_not_exist():
    levy, transient = ExcursionLength(0.0, 0.5), ExcursionLength(0.8, 0.5)
    assert levy.mean == levy.variance == transient.mean == math.inf
    assert levy.icdf(tensor(0.99)) == pytest.approx(stats.levy.ppf(0.99), rel=0.01)
    assert transient.icdf(tensor([0.4, 0.5])).isinf().tolist() == [False, True]
    # Far out this is a Bessel process, whose survival falls as length**-1.5.
    heavy = ExcursionLength(lambda x, t: -x / (0.1 + x**2), 0.5)
    assert heavy.mean.isfinite() and heavy.variance == math.inf


def test_a_quantile_is_differentiable():
    delta, level = tensor(0.5).requires_grad_(), tensor(0.4).requires_grad_()
    length = ExcursionLength(0.0, delta).icdf(level)
    truth = stats.levy.ppf(0.4)
    found = torch.autograd.grad(length, (delta, level))
    np.testing.assert_allclose(found, [4 * truth, 1 / stats.levy.pdf(truth)], rtol=0.01)
