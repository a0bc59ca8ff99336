"""Distributions that are given a recording, alone and in `fit`."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import JitTrace_ELBO, Trace_ELBO

import pyro_excursions as px
from pyro_excursions import ExcursionLength, ExcursionWarning, InputError, SignedExcursion, drifts
from pyro_excursions.global_state import torch_seed
from pyro_excursions.program.cross_check import traced_run
from pyro_excursions.program.program import Program
from tests.reference import tensor

LEAK = drifts.OrnsteinUhlenbeck(2.0)
QUIET = {"sampler": "map", "method": "grid", "checks": False, "progress": False}


def trial(times, marks, **others):
    values, inputs = {"size": np.arange(len(times))}, {"cue": px.Signal([0.4, 1.2, 2.2])}
    return px.Trial(times, list(marks), values, inputs=inputs, **others)


EVENTS = px.Events(
    [
        trial([0.0, 1.0, 1.5, 3.0], "abba", covariates={"dose": 1.0}),
        trial([0.2, 0.5, 1.4, 2.0, 2.7, 3.1], "babaab", covariates={"dose": -2.0}, given=2),
    ]
)
LENGTHS = torch.from_numpy(EVENTS.intervals)
SIGNS = tensor([-1.0, -1.0, 1.0, -1.0, 1.0, 1.0, -1.0])
PAIRS = torch.stack([LENGTHS, SIGNS], -1)


def with_history(w=1.0):
    return LEAK + drifts.History(w, 2.0, last=None)


@pytest.mark.parametrize("method", ["importance", "grid"])
def test_a_kernel_over_all_events(method):
    law = ExcursionLength(with_history(), 0.5, past=[0.0, 1.0, 1.5, 3.0], method=method)
    np.testing.assert_allclose(law.log_prob(LENGTHS[:3]), [-0.729, -0.577, -1.134], atol=0.01)


@pytest.mark.parametrize(
    ("part", "pushes"),
    [
        (drifts.Covariate("dose", 0.5), [0.5] * 3 + [-1.0] * 4),
        (drifts.PreviousIntervals([1.0], 1.0), np.log([1, 1, 0.5, 0.3, 0.9, 0.6, 0.7])),
        (drifts.PreviousSigns([1.0]), [1, -1, -1, 1, -1, 1, 1]),
        (
            drifts.History(1.0, 1e9, scale=drifts.ByMark(["a", "b"], [1.0, 3.0])),
            [1, 3, 3, 1, 3, 1, 1],
        ),
    ],
)
def test_each_law_knows_what_came_before_it(part, pushes):
    law = SignedExcursion(LEAK + part, 0.5, past=EVENTS, marks=("a", "b"), method="grid")
    by_hand = SignedExcursion(LEAK + drifts.Constant(tensor(pushes)), 0.5, method="grid")
    np.testing.assert_allclose(law.log_prob(PAIRS), by_hand.log_prob(PAIRS), atol=0.01)


def test_an_input_is_read_from_the_recording():
    starts = tensor([0.0, 1.0, 1.5, 0.5, 1.4, 2.0, 2.7])
    law = ExcursionLength(LEAK + drifts.Pulses(2.0, 0.3, "cue"), 0.5, past=EVENTS)
    by_hand = ExcursionLength(LEAK + drifts.Pulses(2.0, 0.3, [0.4, 1.2, 2.2]), 0.5, starts)
    np.testing.assert_allclose(law.log_prob(LENGTHS), by_hand.log_prob(LENGTHS), atol=1e-9)


class Steady(drifts.Drift):
    def forward(self, x, now):
        return -x + now.past.start


def test_without_a_recording_a_drift_that_needs_one_says_so():
    for part in (drifts.History(1.0, 2.0, last=None), drifts.PreviousIntervals([1.0], 1.0)):
        with pytest.warns(ExcursionWarning, match="past="):
            ExcursionLength(LEAK + part, 0.5, method="grid").log_prob(LENGTHS)
    by_size = drifts.History(1.0, 2.0, scale=drifts.ByValue("size", 1.0))
    for part in (by_size, drifts.Covariate("dose", 1.0), drifts.Pulses(1.0, 1.0)):
        with pytest.raises(InputError, match="past="):
            ExcursionLength(LEAK + part, 0.5).log_prob(LENGTHS)
    for content in (Steady(), LEAK + drifts.History(1.0, 2.0)):
        assert ExcursionLength(content, 0.5, method="grid").log_prob(LENGTHS).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [({"past": EVENTS, "start": 1.0}, "not both"), ({"past": "a.csv"}, "must be Events")],
)
def test_a_bad_past_is_refused(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        ExcursionLength(LEAK, 0.5, **arguments)
    with pytest.raises(InputError, match="marks="):
        SignedExcursion(LEAK, 0.5, past=EVENTS)


@pytest.mark.parametrize("rows", [[5, 1, 2], [6, 5, 4, 0, 1, 2, 3]])
@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("weights", [tensor(1.0), torch.linspace(-1, 2, 7).double()])
def test_subsampling(rows, inside, weights):
    def law(w):
        return ExcursionLength(with_history(w), 0.5, past=EVENTS, method="grid")

    def model():
        whole = law(weights)
        with (
            pyro.plate("particles", 2, dim=-2),
            pyro.plate("rows", 7, subsample=tensor(rows).long()) as at,
        ):
            own = law(weights[at] if weights.dim() else weights) if inside else whole
            pyro.sample("lengths", own, obs=LENGTHS[at])

    site = poutine.trace(model).get_trace().nodes["lengths"]
    expected = law(weights).log_prob(LENGTHS)[rows].expand(2, -1)
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), expected, atol=0.01)
    assert site["fn"].sample().shape == (2, len(rows))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_compiled_model_follows_its_subsample():
    def model(rows):
        w = pyro.param("w", tensor(1.0))
        law = ExcursionLength(with_history(w), 0.5, past=EVENTS, method="grid")
        with pyro.plate("rows", 7, subsample=rows):
            pyro.sample("lengths", law, obs=LENGTHS[rows])

    compiled, plain = JitTrace_ELBO(max_plate_nesting=1), Trace_ELBO()
    with pyro.get_param_store().scope():
        for rows in torch.tensor([[0, 1], [5, 2]]):
            losses = [
                elbo.differentiable_loss(model, guide, rows).item() for elbo in (compiled, plain)
            ]
            assert losses[0] == pytest.approx(losses[1])


def guide(rows):
    pass


def test_a_tuning_for_a_recording_is_that_of_fit():
    events = px.Events([px.Trial(np.random.default_rng(0).gamma(3.0, 0.4, 60).cumsum())])

    def law(w, **options):
        return ExcursionLength(with_history(w), 0.5, past=events, method="grid", **options)

    tuning, process = law(1.0).tune(events.intervals), px.ExcursionProcess(with_history(), 0.5)
    by_fit = process.likelihood(events, method="grid", seed=0)(process)
    np.testing.assert_allclose(
        law(1.0, tuning=tuning).log_prob(torch.tensor(events.intervals)), by_fit, 1e-12
    )
    near, far = (law(w)._inside(events.intervals)[1] for w in (2.0, 9.0))
    assert tuning.suits(*near) and not tuning.suits(*far)
    for w, rough in ((9.0, False), (tensor(9.0).requires_grad_(), True)):
        own = law(w, tuning=tuning)
        assert (tuning._if_hopeless(own._inside(events.intervals)[1], None) is not None) == rough
    assert law(1.0, tolerance=0.005).tune(events.intervals).engine.tolerance == 0.005


def test_the_intervals_of_a_trial_share_the_solve_of_its_covariate():
    assert (
        ExcursionLength(LEAK + drifts.Covariate("dose", 0.5), 0.5, past=EVENTS)._law()[0].size == 2
    )


def plain(kind=ExcursionLength, subsample_size=None, drift=with_history, **options):
    def model(events):
        w, seen = pyro.sample("w", dist.Normal(0.0, 2.0)), torch.from_numpy(events.intervals)
        own = {"past": events} | options
        if kind is SignedExcursion:
            seen, own = PAIRS, own | {"marks": ("a", "b")}
        law = kind(drift(w), 0.5, **own)
        with pyro.plate("intervals", len(seen), subsample_size=subsample_size) as rows:
            pyro.sample("lengths", law, obs=seen[rows])

    return model


@pytest.mark.parametrize("kind", [ExcursionLength, SignedExcursion])
def test_fit_takes_a_subsampled_model_and_scores_new_events(kind):
    signed = {"geometry": "signed", "marks": ("a", "b")} if kind is SignedExcursion else {}
    process = px.ExcursionProcess(with_history(dist.Normal(0.0, 2.0)), 0.5, **signed)
    own, usual = (px.fit(EVENTS, one, **QUIET) for one in (plain(kind, 3), process))
    assert not own._own_program.random
    np.testing.assert_allclose(own.posterior["w"], usual.posterior["w"], rtol=1e-6)
    new = px.Events([px.Trial([0.0, 0.3, 1.0, 2.5], list("baab"))])
    np.testing.assert_allclose(own.score(new).pointwise, usual.score(new).pointwise, rtol=1e-6)
    assert own.simulate(seed=0)[0].intervals.size


def traced(model):
    program = Program(model, EVENTS)
    with torch_seed(0):
        return traced_run(program, torch.ones(program.size).double())


def test_fit_takes_parameters_for_each_interval():
    model = plain(subsample_size=3, drift=lambda w: with_history(w * torch.arange(7.0)))
    assert traced(model).process.uses >= {"past"}


def test_fit_refuses_a_law_that_it_would_change():
    class Tempered(ExcursionLength):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    with pytest.raises(InputError, match="'lengths' has a log_prob of its own"):
        px.fit(EVENTS, plain(Tempered, method="grid"), **QUIET)
    starts = tensor([0.0, 1.0, 1.5, 0.5, 1.4, 2.0, 2.7])
    with pytest.warns(ExcursionWarning), pytest.raises(InputError, match="'lengths'.*past="):
        traced(plain(past=None, start=starts))
