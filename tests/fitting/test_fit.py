import math
import random
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.audit import run_audit
from pyro_excursions.infer.arviz_bridge import arviz
from tests.reference import tensor

QUIET = {"progress": False, "checks": False, "processes": 1}


def with_kernel(w, eta):
    return drifts.OrnsteinUhlenbeck() + drifts.History(w, eta)


MODEL = px.ExcursionProcess(with_kernel(dist.Normal(0.0, 3.0), dist.LogNormal(0.0, 1.0)), 0.5)
BEATS = px.ExcursionProcess(drifts.Forward(dist.LogNormal(0.5, 0.5)), 1.0)


@pytest.fixture(scope="module")
def times():
    return px.simulate(with_kernel(2.0, 2.0), 0.5, num_events=501, seed=0).times[0]


@pytest.fixture(scope="module")
def exact(times):
    """The posterior's means and sds, by quadrature."""
    w, eta = (
        torch.cartesian_prod(torch.linspace(1.3, 2.9, 17), torch.linspace(1.1, 3.3, 17)).double().T
    )
    law = px.ExcursionLength(with_kernel(w[:, None], eta[:, None]), 0.5, method="grid")
    priors = dist.Normal(0.0, 3.0).log_prob(w) + dist.LogNormal(0.0, 1.0).log_prob(eta)
    weights, values = (
        (law.log_prob(tensor(np.diff(times))).sum(1) + priors).softmax(0),
        torch.stack([w, eta]),
    )
    means = values @ weights
    return means.numpy(), ((values - means[:, None]) ** 2 @ weights).sqrt().numpy()


@pytest.fixture(scope="module")
def nuts(times):
    return px.fit(
        times,
        MODEL,
        method="grid",
        chains=2,
        draws=200,
        target_accept=0.85,
        progress=False,
        processes=1,
    )


def assert_recovers(fit, exact):
    table = fit.summary()
    assert (abs(table["mean"] - 2) < 3 * table["sd"]).all()
    assert (abs(table["mean"] - exact[0]) < 0.3 * exact[1]).all()
    np.testing.assert_allclose(table["sd"], exact[1], rtol=0.2)
    np.testing.assert_allclose(table["sd"], [0.14, 0.21], rtol=0.3)


def test_nuts_recovers_the_kernel(nuts, exact):
    assert_recovers(nuts, exact)
    assert nuts.audit.passed and (nuts.summary()["r_hat"] < 1.05).all()


@pytest.mark.parametrize("method", ["grid", "importance"])
def test_svi_recovers_the_kernel(times, exact, method):
    fit = px.fit(times, MODEL, sampler="svi", method=method, **QUIET)
    assert_recovers(fit, exact)
    assert fit.method == method and fit.info["converged"]


def test_the_likelihood_seed_hardly_moves_the_mode(times, exact):
    modes = [
        px.fit(times, MODEL, sampler="map", method="importance", seed=s, **QUIET).summary()["mean"]
        for s in (0, 1)
    ]
    assert (abs(modes[0] - modes[1]) < 0.25 * exact[1]).all() and (modes[0] != modes[1]).any()


def test_arviz_takes_the_results_as_they_are(nuts, times):
    az = arviz()
    groups = "posterior prior prior_predictive posterior_predictive log_likelihood"
    groups += " sample_stats observed_data"
    assert all(len(getattr(nuts.idata, group).data_vars) for group in groups.split())
    assert list(az.summary(nuts.idata).index) == ["w", "eta"]
    rival = px.fit(times, BEATS, chains=2, draws=200, progress=False, processes=1)
    assert az.compare({"true": nuts.idata, "rival": rival.idata}).index[0] == "true"
    loo = az.loo(nuts.idata)
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd / 500 == pytest.approx(nuts.score(times).mean, abs=0.01)
    assert float(nuts.idata.posterior_predictive["length"].mean()) == pytest.approx(
        np.diff(times).mean(), rel=0.08
    )


def test_a_plain_pyro_model_gives_the_same_fit(times):
    def model(lengths):
        w, eta = (
            pyro.sample("w", dist.Normal(0.0, 3.0)),
            pyro.sample("eta", dist.LogNormal(0.0, 1.0)),
        )
        with pyro.plate("intervals", len(lengths)):
            pyro.sample(
                "obs",
                px.ExcursionLength(lambda x, t: -x + w * torch.exp(-t / eta), 0.5),
                obs=lengths,
            )

    plain, parts = (
        px.fit(times, m, sampler="map", method="grid", holdout=0.2, **QUIET) for m in (model, MODEL)
    )
    np.testing.assert_allclose(plain.summary()["mean"], parts.summary()["mean"], atol=0.02)
    assert plain.heldout_score.mean == pytest.approx(parts.heldout_score.mean, abs=0.005)


def test_a_plain_model_may_give_each_interval_its_own_drift():
    torch.manual_seed(0)
    dose = torch.linspace(0, 1, 150).double()
    lengths = px.ExcursionLength(drifts.Forward(2 + 3 * dose), tensor(1.0)).sample()

    def model(lengths):
        slope = pyro.sample("slope", dist.LogNormal(0.0, 1.0))
        pyro.sample("obs", px.ExcursionLength(drifts.Forward(2 + slope * dose), 1.0), obs=lengths)

    fit = px.fit(np.append(0, lengths.cumsum(0)), model, sampler="map", **QUIET)
    assert fit.posterior["slope"].item() == pytest.approx(3, abs=0.6)
    with pytest.raises(px.InputError, match="parameters of its own"):
        fit.score(np.arange(300.0))


def test_the_grasshopper_score_in_two_units():
    seconds = px.datasets.grasshopper().trials[0].times
    a, b = (
        px.fit(seconds * unit, sampler="map", method="grid", holdout=0.3, **QUIET)
        for unit in (1, 1000)
    )
    assert len(a.heldout_score.pointwise) == 279 and a.heldout_score.mean > 3.78
    assert a.heldout_score.mean - b.heldout_score.mean == pytest.approx(math.log(1000), abs=0.02)
    assert b.posterior["eta"].item() / a.posterior["eta"].item() == pytest.approx(1000, rel=0.05)


def test_no_global_state_changes(times):
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return (
            torch.get_rng_state().tolist(),
            legacy,
            random.getstate(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            list(pyro.get_param_store().keys()),
            torch.distributions.Distribution._validate_args,
        )

    before = state()
    for sampler in ("svi", "nuts"):
        px.fit(times[:50], BEATS, sampler=sampler, chains=1, draws=300, progress=False)
    assert state() == before


def test_auto_says_which_engine_ran_and_why(times):
    def chosen(model, count):
        fit = px.fit(times[:count], model, sampler="map", **QUIET)
        return fit.method, fit.method_reason

    hawkes = drifts.OrnsteinUhlenbeck() + drifts.History(dist.LogNormal(0.0, 0.5), 1.0, last=None)
    assert chosen(BEATS, 50)[0] == "exact"
    mild = px.ExcursionProcess(drifts.Tanh(dist.LogNormal(0.0, 0.3), 3.0), 0.7)
    assert chosen(mild, 100) == (
        "importance",
        "Importance sampling met its tolerance at a reasonable cost.",
    )
    assert chosen(px.ExcursionProcess(hawkes, 0.5), 50)[0] == "grid"
    stiff = px.fit(px.datasets.grasshopper(), sampler="map", **QUIET)
    assert stiff.method == "grid" and "missed its tolerance" in stiff.method_reason


def test_the_audit_catches_an_error_that_tilts_the_posterior(nuts):
    class Tilted:
        observed = nuts.events.intervals

        def pointwise(self, process):
            return sound.pointwise(process) + 4 * process.drift.terms[1]["w"] / 500

    sound, processes = nuts._likelihood(), nuts.processes(100)
    values = np.array([[float(p.drift.terms[1]["w"])] for p in processes])
    audit = run_audit(Tilted(), sound, processes, values)
    assert not audit.passed and audit.shift == pytest.approx(4 * values.std(), rel=0.3)


@pytest.mark.parametrize(("draws", "limit"), [(25, 0.285), (100, 0.5), (10_000, 0.7)])
def test_the_audits_limit_for_paretos_k_is_arvizs(draws, limit, monkeypatch):
    def scoring(function):
        return SimpleNamespace(pointwise=function, observed=[0], method="grid")

    errors = np.linspace(-1, 1, draws)
    cases = scoring(tensor), scoring(lambda _: tensor(0)), errors, np.ones((draws, 1))
    for shape in (limit - 0.01, limit + 0.01):
        monkeypatch.setattr(
            f"{run_audit.__module__}.pareto_smoothed", lambda weights, k=shape: (weights, k)
        )
        assert run_audit(*cases).passed == (shape < limit)


def test_an_unfinished_fit_warns(times):
    with pytest.warns(px.ExcursionWarning, match="raise steps"):
        px.fit(times, BEATS, sampler="svi", steps=20, **QUIET)


def test_ties_and_coarse_clocks_are_handled_and_noted(times):
    fit = px.fit(np.round(times[:200]), BEATS, sampler="map", **QUIET)
    assert fit.events.tick == 1 and fit.events.intervals.min() == 1
    assert "count as one" in " ".join(fit.events.notes) and "clock" in " ".join(fit.events.notes)
    assert (
        px.fit(
            np.round(times[:200]), BEATS, sampler="map", ties="keep", **QUIET
        ).events.intervals.min()
        == 0
    )


@pytest.mark.parametrize(
    ("events", "options", "cause"),
    [
        ([-1.0, 1, 2, 3, 4, 5, 6], {}, "negative"),
        ([1.0, 3, 2, 4, 5, 6, 7], {}, "sorted|order"),
        ([1.0, np.nan, 2, 4, 5, 6, 7], {}, "NaN"),
        ([1.0, 2.0], {}, "too few"),
        ([1.0] * 9, {}, "too few"),
        (None, {"model": "nothing"}, "no model"),
        (None, {"model": "stimulus"}, "needs one"),
        (None, {"sampler": "gibbs"}, "sampler"),
        (None, {"holdout": 1.5}, "holdout"),
        (None, {"chains": 0}, "chains"),
        (None, {"model": px.ExcursionProcess(0.0, 1.0)}, "nothing to fit"),
        (None, {"model": px.ExcursionProcess(lambda x, t: x.log(), dist.HalfNormal(1.0))}, "NaN"),
        (None, {"stimulus": px.Signal(np.arange(900, 920), np.arange(20))}, "does not span"),
        (
            None,
            {"stimulus": px.Signal(np.arange(0, 2e5, 100), np.arange(2000.0))},
            "another time unit",
        ),
    ],
)
def test_errors_name_their_cause(times, events, options, cause):
    with pytest.raises(px.InputError, match=cause):
        px.fit(times[:40] if events is None else events, **options, **QUIET)
