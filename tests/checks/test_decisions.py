"""What decides a posterior, the evidence, the prior alone, and predictive checks."""

from functools import cache

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_excursions as px
from pyro_excursions import checks, drifts
from pyro_excursions.fitting.densities import log_likelihoods
from pyro_excursions.infer.arviz_bridge import arviz
from tests.checks.fits import altered, by_nuts, driven, quick_fit

LENGTHS = np.random.default_rng(0).wald(1.0, 4.0, 200)
EVENTS = px.Events([px.Trial(np.append(0, LENGTHS.cumsum()))])


def model(events):
    """The data see `bias` and `delta`, the second about as well as its prior does."""
    pyro.sample("unused", dist.Gamma(3.0, 1.0))
    pyro.sample("flat", dist.Uniform(0.0, 1.0))
    delta = pyro.sample("delta", dist.LogNormal(0.0, 0.05))
    rate = pyro.sample("pace", dist.LogNormal(0.0, 1.0))
    return px.ExcursionProcess(drifts.Forward(2 * delta * rate), delta)


@cache
def fitted():
    return px.fit(EVENTS, model, processes=1, progress=False)


def test_each_verdict_is_given_where_it_is_known_to_hold():
    expected = {"unused": "prior", "flat": "prior", "delta": "both", "pace": "data"}
    found = checks.sensitivity(fitted())["decided_by"]
    assert found[[*expected, "rate", "cv"]].tolist() == [*expected.values(), "data", "both"]
    assert fitted().summary(decided_by=True)["decided_by"].to_dict() == expected


def test_arviz_finds_the_same_sensitivity_from_the_stored_log_prior():
    idata, az = fitted().idata, arviz()
    own = stats.gamma(3).logpdf(fitted().posterior["unused"])
    np.testing.assert_allclose(idata["log_prior"]["unused"], own, atol=1e-5)
    theirs = (az.psens if hasattr(az, "psens") else az.psense)(idata)["delta"].item()
    assert checks.sensitivity(fitted()).loc["delta", "prior"] == pytest.approx(theirs, 0.02)


def test_a_thinned_or_missing_log_likelihood_is_completed_from_the_samplers_record():
    fit = by_nuts()
    stored, whole = fit._groups["log_likelihood"], log_likelihoods(fit)
    thinned = altered(fit, groups={"log_likelihood": stored.isel(draw=slice(0, None, 9))})
    assert np.std(log_likelihoods(thinned) - whole) < 0.02 < whole.std()
    wrong = fit._groups["sample_stats"].assign(lp=lambda stats: 0 * stats["lp"])
    assert np.isnan(log_likelihoods(altered(thinned, groups={"sample_stats": wrong}))).any()
    del thinned._groups["log_likelihood"]
    assert np.std(log_likelihoods(thinned) - whole) < 0.02


def test_the_evidence_is_that_of_quadrature_over_a_closed_form():
    logs = np.linspace(-0.4, 0.4, 161)
    delta, pace = np.exp(np.meshgrid(logs, logs))[..., None]
    shape = (2 * delta) ** 2
    heights = stats.invgauss.logpdf(LENGTHS, 1 / pace / shape, scale=shape).sum(-1)
    heights += stats.norm.logpdf(logs, 0, 0.05) + stats.norm.logpdf(logs)[:, None]
    found = checks.evidence(fitted())
    exact = special.logsumexp(heights) + 2 * np.log(logs[1] - logs[0])
    assert abs(found.log_evidence - exact) < min(0.05, 4 * found.standard_error)


def test_the_evidence_of_a_solved_law_is_that_of_quadrature():
    fit, nodes = by_nuts(), np.linspace(-6, 6, 15)
    draws = np.stack([fit.posterior["w"], np.log(fit.posterior["eta"])]).reshape(2, -1)
    factor = np.linalg.cholesky(np.cov(draws))
    w, log_eta = draws.mean(1)[:, None] + factor @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    drift = drifts.OrnsteinUhlenbeck(2.0) + drifts.History(w, np.exp(log_eta))
    law = px.ExcursionLength(drift, 0.5, method="grid", tolerance=1e-3)
    heights = law.log_prob(torch.tensor(fit.events.intervals)[:, None]).sum(0).numpy()
    heights += stats.norm.logpdf(w, 3, 2) + stats.norm.logpdf(log_eta, -0.5, 0.5)
    exact = special.logsumexp(heights) + np.log(np.linalg.det(factor) * (nodes[1] - nodes[0]) ** 2)
    assert checks.evidence(fit).log_evidence == pytest.approx(exact, abs=0.05)


def test_an_evidence_that_cannot_be_trusted_is_refused():
    posterior = fitted().posterior
    apart = altered(fitted(), groups={"posterior": posterior + posterior["chain"]})
    for fit, cause in ((driven(), "exact draws"), (apart, "chains disagree")):
        with pytest.raises(px.InputError, match=cause):
            checks.evidence(fit)
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    improper = px.ExcursionProcess(drifts.Forward(flat), 1.0)
    with pytest.raises(px.InputError, match="improper"):
        checks.evidence(quick_fit(EVENTS, improper, sampler="auto", processes=1, checks=False))
    with pytest.raises(px.InputError, match="improper"):
        quick_fit(EVENTS, improper, sampler="prior")


def test_a_fit_of_the_prior_holds_the_prior_and_can_be_saved_and_simulated(tmp_path):
    px.fit(EVENTS, model, sampler="prior", progress=False).save(tmp_path / "fit.nc")
    fit = px.load_fit(tmp_path / "fit.nc", model)
    assert stats.kstest(np.log(fit.posterior["pace"][0]), "norm").pvalue > 0.001
    assert "prior alone" in checks.verdict(fit).headline
    counts = checks.predictive(fit, len).replicated
    assert counts.sizes == {"draw": 200} and np.log(counts).std() == pytest.approx(1, abs=0.2)
    with pytest.raises(checks.NotApplicable):
        checks.sensitivity(fit)


def test_statistics_pass_under_the_true_model_and_fail_when_the_intervals_are_sorted():
    ordered = px.Events([px.Trial(np.append(0, np.sort(LENGTHS).cumsum()))])
    wrong = altered(fitted(), events=ordered)
    for name in ("fano", "serial_correlation"):
        assert checks.predictive(fitted(), name).p_value.min() > 0.01
        # A window of one interval cannot see their order.
        assert checks.predictive(wrong, name).p_value[1:].max() < 0.01
    bursts = checks.predictive(fitted(), "bursts")
    assert bursts.observed == np.mean(np.median(LENGTHS) / 2 > LENGTHS)
    lagged = checks.predictive(fitted(), "serial_correlation").observed.sel(lag=2)
    assert lagged == pytest.approx(np.corrcoef(LENGTHS[2:], LENGTHS[:-2])[0, 1])
    # A renewal process's Fano factor tends to the square of its CV.
    fano = checks.predictive(fitted(), "fano").replicated.mean("draw")
    assert fano[-1] == pytest.approx(0.25, abs=0.05)
    assert (
        px.plots.predictive(fitted(), "bursts").axes[0].lines[0].get_xdata()[0] == bursts.observed
    )


def test_a_replica_with_no_interval_is_left_out_of_a_statistic_that_needs_one():
    def shortest(events):
        return events.intervals.min()

    brief = altered(fitted(), events=px.Events([px.Trial([0.0, 0.9], end=2 * np.median(LENGTHS))]))
    with pytest.warns(px.ExcursionWarning, match="no value in many replicas"):
        found = checks.predictive(brief, shortest).replicated
    assert 0.3 < found.isnull().mean() < 0.7


def test_a_gap_is_no_silence_to_a_statistic():
    times = EVENTS.trials[0].times
    trial = px.Trial(times[(times < 60) | (times > 120)], gaps=[(60, 120)])
    fit = altered(fitted(), events=px.Events([trial]))
    assert checks.predictive(fit, "fano").observed.max() < 0.6
    assert checks.predictive(fit, len).p_value > 0.1


@pytest.mark.parametrize(
    ("statistic", "message"),
    [("fan", "one of fano"), (str, "numbers"), (lambda events: events.intervals, "as many")],
)
def test_a_statistic_that_cannot_be_compared_is_refused(statistic, message):
    with pytest.raises(px.InputError, match=message):
        checks.predictive(fitted(), statistic)
