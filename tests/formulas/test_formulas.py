"""Designs, against values worked out from the coefficients by hand."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.datasets import flattened, of_vectors
from pyro_excursions.fitting.plan import Options
from pyro_excursions.fitting.search import Searcher
from pyro_excursions.program.program import Program
from tests.checks.fits import altered, at_medians, quick_fit

# Its intervals are inverse Gaussian, with the mean 1 / bias and the shape 1.
BASE = px.ExcursionProcess(drifts.Forward(dist.LogNormal(1.0, 0.5)), 0.5)


def cells(count=20, speed=lambda cell, dose: 3.0):
    rng, trials = np.random.default_rng(0), []
    for cell, dose, phase in product((2, 10, 11, 12), (0.0, 1.0, 3.0), ("early", "late")):
        times = rng.wald(1 / speed(cell, dose), 1.0, count + 1).cumsum()
        covariates = {"cell": cell, "dose": dose, "phase": phase, "animal": "ab"[cell > 10]}
        values = {"size": rng.integers(1, 4, count + 1).astype(float)}
        trials.append(px.Trial(times, values=values, covariates=covariates))
    return px.Events(trials)


def at_random(formula, events, draws=1, base=BASE):
    fit = at_medians(px.Model(base, formulas=formula), events)
    vectors = np.random.default_rng(1).standard_normal((draws, fit._program.size))
    posterior, latent = of_vectors(fit._program, torch.from_numpy(vectors), 1)
    return altered(fit, groups={"posterior": posterior, "latent": latent}, info={"method": "exact"})


def nested(b, t):
    return b[f"1|animal[{t['animal']}]"] + b[f"1|animal:cell[{t['animal']}:{t['cell']}]"]


SUMS = {
    "dose * phase": lambda b, t: (
        b["dose"] * t["dose"]
        + (b["phase[late]"] + b["dose:phase[late]"] * t["dose"]) * (t["phase"] == "late")
    ),
    "0 + phase": lambda b, t: b[f"phase[{t['phase']}]"],
    "C(dose)": lambda b, t: b.get(f"C(dose)[{t['dose']:g}]", 0),
    "log(dose + 1) + size": lambda b, t: (
        b["log(dose + 1)"] * np.log1p(t["dose"]) + b["size"] * t["size"]
    ),
    "(dose|cell)": lambda b, t: (
        b[f"1|cell[{t['cell']}]"] + b[f"dose|cell[{t['cell']}]"] * t["dose"]
    ),
    "(1|cell) + (1|phase)": lambda b, t: b[f"1|cell[{t['cell']}]"] + b[f"1|phase[{t['phase']}]"],
    "(1|animal/cell)": nested,
}


@pytest.mark.parametrize("terms", SUMS)
def test_the_coefficients_mean_what_their_names_say(terms):
    events = cells(5)
    fit = at_random(f"bias ~ {terms}", events)
    b = {k.removeprefix("bias_"): v.item() for k, v in flattened(fit.posterior).items()}
    wanted = []
    for trial in events.trials:
        row = {**trial.covariates, "size": trial.values["size"][:-1]}
        speed = np.exp(b.get("Intercept", 0) + SUMS[terms](b, row))
        wanted += list(stats.invgauss.logpdf(trial.intervals, 1 / speed))
    np.testing.assert_allclose(fit.score(events).pointwise, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("bias ~ print(dose)", "may call only"),
        ("bias ~ np.log(dose)", "may call only"),
        ("bias ~ I(len(dose))", "may call only"),
        ("bias ~ {len(dose)}", "may call only"),
        ("bias ~ C(dose, levels=list(dose))", "may call only"),
        ("bias ~ doze", "has only"),
        ("bias ~ dose phase", "cannot be used"),
        ("bias ~ log(dose)", "finite"),
        ("bias ~ animal + C(cell)", "apart"),
        ("bias", "looks like"),
        ("w ~ dose", "no parameter"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(px.InputError, match=message):
        Program(px.Model(BASE, formulas=formula), cells(5))


def test_an_unseen_cell_is_a_draw_from_the_population():
    events = cells(5)
    fit = at_random("bias ~ phase + (1|cell)", events, 300)
    new = px.Events([replace(events.trials[0], covariates={"cell": 99, "phase": "early"})])
    speeds = [
        float(one.drift.parts[0]["bias"][one.groups.index(new)])
        for one in fit._covering(new).processes(300)
    ]
    draws = flattened(fit.posterior)
    z = (np.log(speeds) - draws["bias_Intercept"]) / draws["bias_1|cell_sigma"]
    assert stats.kstest(z, "norm").pvalue > 0.01
    densities = stats.invgauss.pdf(new.intervals[:, None], 1 / np.array(speeds))
    np.testing.assert_allclose(fit.score(new, draws=300).pointwise, np.log(densities.mean(1)), 1e-5)
    assert fit.simulate(3.0, like=new, seed=0)[0].trials[0].covariates["cell"] == 99
    with pytest.raises(px.InputError, match="middle"):
        fit.score(px.Events([replace(new.trials[0], covariates={"cell": 2, "phase": "middle"})]))


def test_a_holdout_takes_the_end_of_each_group():
    events, quick = cells(10), {"sampler": "map", "checks": False, "holdout": 0.25}
    fit = quick_fit(events, px.Model(BASE, formulas="bias ~ (1|cell)"), **quick)
    assert [trial.intervals.size for trial in fit.heldout.trials] == 4 * [0, 0, 0, 0, 5, 10]
    assert not fit.events.notes
    assert "cell=12" in quick_fit(events, BASE, **quick).events.notes[-1]
    assert events.split(0.25, "cell")[1].intervals.tolist() == fit.heldout.intervals.tolist()


def test_a_comparison_scores_the_end_of_each_group():
    events = cells(10, lambda cell, dose: 2.0 if cell < 12 else 8.0)
    models = [BASE, px.Model(BASE, formulas="bias ~ C(cell)")]
    table = px.compare(events, models, sampler="map", progress=False)
    assert table["model"][0].endswith("with bias ~ C(cell)")


def test_groups_have_names_and_numbers():
    def model(events):
        groups = px.Groups(events, by="phase")
        speed = groups.pooled("w", 1.0, 0.3, log=True)
        return px.ExcursionProcess(drifts.Forward(speed), 0.5, groups=groups)

    fit = at_medians(model, cells(5))
    assert list(fit.summary().index) == ["w[0]", "w[1]"]
    assert list(flattened(fit.posterior, named=True)) == ["w[early]", "w[late]"]


def test_centred_coordinates_change_no_density_and_straighten_the_posterior():
    events = cells(200, lambda cell, dose: 2.0 + cell % 3)
    model = px.Model(BASE, formulas="bias ~ (1|cell) + (1|phase)")
    plain, program = Program(model, events), Program(model, events)
    start = Searcher(program, Options()).start()
    vectors = start.whitening(torch.from_numpy(np.random.default_rng(0).normal(size=(20, 9))))

    def uncentred(vector):
        return plain.vector_of(program.at(vector).latent)

    jacobian = torch.autograd.functional.jacobian(uncentred, vectors[0])
    wanted = plain.at(uncentred(vectors[0])).log_prior + jacobian.slogdet()[1]
    assert float(program.at(vectors[0]).log_prior) == pytest.approx(float(wanted))
    assert torch.allclose(program.vector_of(program.at(vectors[0]).latent), vectors[0])
    drops = [float(start.target(start.whitening.centre) - start.target(one)) for one in vectors]
    # A Gaussian's is 4.2 nats.
    assert np.median(drops) < 8


@pytest.mark.parametrize("terms", ["phase", "phase + (1|cell)", "size"])
def test_curves_and_their_plots_show_every_group(terms):
    kick = drifts.History(dist.Normal(2.0, 1.0), 0.3)
    base = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(3.0) + kick, 0.5)
    fit = at_random(f"w ~ {terms}", cells(5), 3, base)
    kernel = px.checks.filters(fit)["history kernel"]
    drift = px.checks.drift(fit, x=[0.0], ages=[0.0])
    b = {k.removeprefix("w_"): v for k, v in flattened(fit.posterior).items()}
    assert kernel.sizes["group"] == {"phase": 2, "size": 3}.get(terms, 8)
    for group in kernel["group"].to_numpy():
        own = kernel.sel(group=group).isel(lag=0)
        if terms == "size":
            change = b["size"] * own["size"].item()
        else:
            change = b["phase[late]"] * (own["phase"].item() == "late")
            change = change + (b[f"1|cell[{own['cell'].item()}]"] if "cell" in terms else 0)
        np.testing.assert_allclose(own, b["Intercept"] + change)
        np.testing.assert_allclose(drift.sel(group=group)[:, 0].squeeze(), own)
    for plot in (px.plots.filters, px.plots.drift):
        ax = plot(fit).axes[0]
        assert sum(len(line.get_xdata()) > 2 for line in ax.lines) == kernel.sizes["group"]
        assert ("size=3" if terms == "size" else "late") in str(ax.get_legend_handles_labels()[1])
