"""What every distribution must do, on every engine and in every geometry."""

import copy
import io
import math
import pickle
from functools import partial
from itertools import product

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from pyro_excursions import ChoiceTime, ExcursionLength, SignedExcursion, drifts
from pyro_excursions.engines import choice
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.global_state import torch_seed
from tests.reference import tensor

LENGTHS = [0.4, 1.0, 2.5]


def leaky(x, t, rate, push):
    return -rate * x + push * torch.exp(-t)


class Kind:
    def __init__(self, geometry, method):
        self.geometry, self.method, self.signed = geometry, method, geometry == "signed"
        # The importance engine's estimates agree only to within their noise.
        self.close = partial(torch.testing.assert_close, rtol=0, atol=0.02)

    def drift(self, rate, push):
        return partial(leaky, rate=rate, push=push)

    def __call__(self, rate=1.0, push=0.5, delta=0.6, **options):
        drift = self.drift(rate, push)
        if self.signed:
            return SignedExcursion(drift, delta, method=self.method, **options)
        return ExcursionLength(drift, delta, method=self.method, geometry=self.geometry, **options)

    def value(self, lengths=LENGTHS, sign=-1.0):
        lengths = lengths if torch.is_tensor(lengths) else tensor(lengths)
        return torch.stack([lengths, 0 * lengths + sign], -1) if self.signed else lengths

    def lengths(self, value):
        return value[..., 0] if self.signed else value


class Integrated(Kind):
    """The same drift in parts, by which the path integration knows it."""

    def drift(self, rate, push):
        return drifts.OrnsteinUhlenbeck(rate) + drifts.History(push, 1.0)


class Choosing(Kind):
    """From off centre, after a delay, between bounds that close. The series has no leak."""

    def __init__(self, geometry, method):
        super().__init__("signed", method)
        self.geometry, self.steady = geometry, geometry == "steady choice"

    def __call__(self, rate=1.0, push=0.5, delta=0.6, **options):
        drift = push - rate if self.steady else self.drift(rate, push)
        bound = drifts.LinearBound(2 * delta, 0.2 * rate)
        return ChoiceTime(drift, bound, 0.5 * delta, delay=0.1, method=self.method, **options)


@pytest.fixture(
    params=[
        *product(("cycle", "reflected", "passage", "signed"), ("importance", "grid")),
        *product(("cycle", "passage"), ["path integration"]),
        ("choice", "grid"),
        ("steady choice", "auto"),
    ],
    ids="-".join,
)
def kind(request, monkeypatch):
    geometry, method = request.param
    if method != "path integration":
        return (Choosing if "choice" in geometry else Kind)(geometry, method)
    # Otherwise so few laws would go to the grid.
    for name, limit in {"_MOST_LAWS": 0, "_MOST_LENGTHS_A_LAW": 1e9, "_SMALL_GRID": 1e9}.items():
        monkeypatch.setattr(choice, name, limit)
    made = Integrated(geometry, "grid")
    assert isinstance(made().tune(made.value()).engine, LeakyEngine)
    return made


def test_shapes(kind):
    law = kind(rate=tensor([1.0, 2.0])[:, None], delta=tensor([0.6, 0.7, 0.8]))
    event = (2,) * kind.signed
    assert (law.batch_shape, law.event_shape) == ((2, 3), event)
    with torch_seed(0):
        drawn = law.sample((4,))
    assert drawn.shape == (4, 2, 3, *event)
    assert law.support.check(drawn).all()
    assert law.mean.shape == law.variance.shape == (2, 3, *event)
    assert law.icdf(tensor([[[0.1]], [[0.7]]])).shape == (2, 2, 3)
    together = law.log_prob(kind.value())
    assert together.shape == law.log_survival(tensor(1.0)).shape == (2, 3)
    kind.close(together[1, 2], kind(rate=2.0, delta=0.8).log_prob(kind.value(2.5)))
    assert kind().log_prob(kind.value([])).shape == (0,)


def test_expand(kind):
    law = kind(rate=tensor([1.0, 1.5, 2.0]))
    wide = law.expand((2, 3))
    assert type(wide) is type(law) and (wide.batch_shape, law.batch_shape) == ((2, 3), (3,))
    kind.close(wide.log_prob(kind.value()), law.log_prob(kind.value()).expand(2, 3))
    assert wide.to_event(1).log_prob(kind.value()).shape == (2,)


def test_plates_masks_and_scales(kind):
    keep = torch.tensor([True, False, True])

    def model():
        with pyro.plate("intervals", 3), poutine.mask(mask=keep), poutine.scale(scale=2.0):
            pyro.sample("lengths", kind(), obs=kind.value())

    each = kind().log_prob(kind.value())
    torch.testing.assert_close(
        poutine.trace(model).get_trace().log_prob_sum(), 2 * each[keep].sum()
    )
    torch.testing.assert_close(kind().mask(keep).log_prob(kind.value()), each * keep)


def test_mixtures(kind):
    weights, rates = tensor([0.3, 0.7]), tensor([1.0, 3.0])
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), kind(rate=rates))
    each = torch.stack([kind(rate=rate).log_prob(kind.value()) for rate in rates], -1)
    kind.close(mixture.log_prob(kind.value()), (each + weights.log()).logsumexp(-1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtypes(kind, dtype):
    rate = torch.tensor(1.0, dtype=dtype, requires_grad=True)
    law = kind(rate=rate, delta=torch.tensor(0.6, dtype=dtype))
    values = law.log_prob(kind.value().to(dtype))
    assert values.dtype == torch.autograd.grad(values.sum(), rate)[0].dtype == dtype
    assert law.sample().dtype == law.mean.dtype == dtype
    kind.close(values.double(), kind().log_prob(kind.value()))


def test_pickling_and_copying(kind):
    law = kind(tuning=kind().tune(kind.value()))
    file = io.BytesIO()
    torch.save(law, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (pickle.loads(pickle.dumps(law)), copy.deepcopy(law), saved):
        assert other.log_prob(kind.value()).equal(law.log_prob(kind.value()))


@pytest.mark.parametrize("name", ["log_prob", "log_survival"])
def test_first_and_second_derivatives(kind, name):
    """In the rate, the push, delta and a length."""
    point, fine = (
        tensor([1.0, 0.5, 0.6, 1.0]),
        (Choosing if "choice" in kind.geometry else Kind)(kind.geometry, "grid"),
    )
    argument = kind.value if name == "log_prob" else torch.as_tensor

    def function(point, law=kind, **options):
        return getattr(law(*point[:3], **options), name)(argument(point[3]))

    def differences(of, step, point):
        steps = step * torch.eye(4, dtype=torch.float64)
        return torch.stack([(of(point + one) - of(point - one)) / (2 * step) for one in steps])

    # The gradient is that of the estimate itself, noise and all.
    own = partial(function, tuning=kind().tune(kind.value(np.linspace(0.8, 1.2, 50))))
    found = torch.autograd.functional.jacobian(own, point)
    torch.testing.assert_close(found, differences(own, 1e-6, point), rtol=1e-3, atol=1e-3)
    exact = partial(function, law=fine, tuning=fine(tolerance=5e-4).tune(kind.value([0.5, 2.0])))
    curvatures = differences(partial(differences, exact, 0.02), 0.02, point)
    loose = 0.05 if kind.method == "grid" else 0.15
    found = torch.autograd.functional.hessian(function, point)
    torch.testing.assert_close(found, curvatures, rtol=loose, atol=loose)


def test_samples_follow_the_density(kind):
    law = kind(delta=tensor(0.6))
    with torch_seed(1):
        drawn = law.sample((4000,))
    lengths = kind.lengths(drawn)
    assert stats.kstest(law.cdf(lengths), "uniform").pvalue > 0.001
    errors = (drawn.mean(0) - law.mean) / (law.variance / len(drawn)).sqrt()
    assert errors.abs().max() < 4
    torch.testing.assert_close(drawn.var(0), law.variance, rtol=0.2, atol=0)


def test_the_density_integrates_to_the_cdf(kind):
    law, ends = kind(), tensor([0.3, 2.0])
    lengths = torch.linspace(*ends, 200, dtype=torch.float64)
    sides = (1.0, -1.0)[: 1 + kind.signed]
    density = sum(law.log_prob(kind.value(lengths, side)).exp() for side in sides)
    assert torch.trapezoid(density, lengths) == pytest.approx(
        float(law.cdf(ends).diff()), abs=0.005
    )
    levels = tensor([0.01, 0.5, 0.99])
    np.testing.assert_allclose(law.cdf(law.icdf(levels)), levels, atol=0.004)


def test_the_closed_form_keeps_the_contract_too():
    def function(point):
        law = ExcursionLength(drifts.Forward(point[0]), point[1], method="auto")
        return law.log_prob(point[2]) + law.log_survival(point[2])

    point, truth = tensor([2.0, 0.5, 0.7]).requires_grad_(), stats.invgauss(0.5)
    assert function(point).item() == pytest.approx(math.log(truth.pdf(0.7) * truth.sf(0.7)))
    assert torch.autograd.gradgradcheck(function, point)
