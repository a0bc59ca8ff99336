"""A fit that is stopped, by a signal, a deadline or a crash, keeps what it has and can go on."""

import os
import shutil
import signal
import time
from contextlib import suppress

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

import pyro_excursions as px
from pyro_excursions import drifts, progress
from pyro_excursions.fitting import by_cell, generated, pipeline, sampling, watch
from pyro_excursions.infer import chains
from pyro_excursions.interrupts import interruptible, poll

TIMES = np.append(0, np.random.default_rng(0).wald(0.5, 4.0, 300).cumsum())
MODEL = px.ExcursionProcess(drifts.Forward(dist.LogNormal(1.0, 1.0)), 1.0)
QUIET = {"processes": 1, "checks": False, "progress": False}
NUTS = {"chains": 2, "draws": 300, **QUIET}


@pytest.fixture(scope="module")
def whole():
    return px.fit(TIMES, MODEL, **NUTS)


@pytest.fixture(autouse=True)
def usual_signals():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) == signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def at_call(monkeypatch, owner, name, count, act):
    """Have `act` run just before the `count`-th call of a function."""
    real, calls = getattr(owner, name), iter(range(1, 10**9))

    def counting(*arguments, **options):
        if next(calls) == count:
            act()
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, counting)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def time_runs_out():
    watch._watch.get().deadline = 0


def assert_agree(fit, whole):
    (found,), (right,) = (one.summary().to_dict("records") for one in (fit, whole))
    assert found["mean"] == pytest.approx(right["mean"], abs=0.3 * right["sd"])
    assert found["sd"] == pytest.approx(right["sd"], rel=0.2)
    assert "unfinished" not in fit.info and not fit.info["notes"]


@pytest.mark.parametrize(("number", "segments"), [(signal.SIGINT, 1), (signal.SIGTERM, 3)])
def test_a_signal_keeps_the_draws_so_far(number, segments, whole, monkeypatch):
    at_call(monkeypatch, chains._Segment, "run", segments + 1, lambda: signal.raise_signal(number))
    with pytest.raises(px.FitInterrupted) as stopped:
        px.fit(TIMES, MODEL, **NUTS)
    [kept] = stopped.value.fit.posterior.values()
    [right] = whole.posterior.values()
    assert kept.size >= 100 and kept.equals(right[: len(kept), : kept.shape[1]])
    assert "interrupted after" in stopped.value.fit.info["notes"][0]
    finished = stopped.value.fit.refine(**QUIET)
    assert finished.posterior.sizes == whole.posterior.sizes
    assert_agree(finished, whole)


def test_an_interrupt_that_a_kernel_mangles_or_a_fallback_swallows_is_not_lost():
    def kernel():
        try:
            ctrl_c()
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    with pytest.raises(KeyboardInterrupt), interruptible():
        kernel()
    with pytest.raises(KeyboardInterrupt), interruptible():
        with suppress(Exception):
            kernel()
        poll()
        pytest.fail("The work went on.")
    with pytest.raises(SystemError), interruptible():
        raise SystemError("of another cause")


@pytest.mark.parametrize(
    ("owner", "name", "when"),
    [
        (pipeline.Searcher, "_settled", "during the search"),
        (sampling, "_learn_shape", "at the mode"),
        (chains._Segment, "run", "during the warm-up"),
    ],
)
def test_out_of_time_before_any_draw(owner, name, when, whole, monkeypatch, tmp_path):
    at_call(monkeypatch, owner, name, 1, time_runs_out)
    with pytest.warns(px.ExcursionWarning, match=f"ran out of time {when}"):
        point = px.fit(TIMES, MODEL, max_time=1e6, **NUTS)
    mean, sd = whole.summary().iloc[0][["mean", "sd"]]
    assert point.sampler == "map" and abs(point.summary()["mean"].item() - mean) < sd
    assert not px.checks.verdict(point).passed and "refine" in str(px.checks.verdict(point))
    point.save(tmp_path / "fit.nc")
    if when == "during the warm-up":
        monkeypatch.setattr(sampling, "_learn_shape", None)
    assert_agree(px.load_fit(tmp_path, MODEL).refine(**QUIET), whole)


def test_max_time_ends_a_run_that_would_take_hours():
    fit = px.fit(TIMES, MODEL, holdout=0.2, max_time=3, **NUTS | {"draws": 10**7, "checks": True})
    assert fit.sampler == "nuts" and fit.audit is None and fit.heldout_score is not None
    assert "ran out of time after" in str(px.checks.verdict(fit))
    for bad in (0, -1, "soon", np.nan):
        with pytest.raises(px.InputError, match="max_time"):
            px.fit(TIMES, MODEL, max_time=bad)


def test_out_of_time_in_svi_and_in_the_checks(monkeypatch):
    at_call(monkeypatch, progress.Reporter, "reach", 50, time_runs_out)
    with pytest.warns(px.ExcursionWarning, match="during SVI"):
        rough = px.fit(TIMES, MODEL, sampler="svi", max_time=1e6, **QUIET)
    assert (rough.sampler, rough.info["steps"]) == ("svi", 50)
    at_call(monkeypatch, generated, "pointwise", 1, time_runs_out)
    done = rough.refine(max_time=1e6, **QUIET | {"checks": True})
    assert done.sampler == "svi" and done.info["converged"] and done.audit.passed
    assert "prior" not in done._groups and "during its checks" in done.info["notes"][0]
    # A refinement that has nothing yet gives back the draws that it began with.
    at_call(monkeypatch, sampling, "_learn_shape", 1, time_runs_out)
    assert done.refine(max_time=1e6, **QUIET).posterior.equals(done.posterior)


def test_compare_shares_its_time_among_the_fits():
    with pytest.warns(px.ExcursionWarning, match="ran out of time"):
        table = px.compare(TIMES, {"a": MODEL, "b": MODEL}, max_time=1e-3, progress=False)
    assert table["warning"].str.contains("ran out of time").sum() == 2
    assert np.isfinite(table["log_density"]).all()


@pytest.mark.parametrize("sampler", ["auto", "svi"])
def test_a_checkpoint_changes_no_draw_and_can_be_refined(sampler, whole, monkeypatch, tmp_path):
    path, crashed = tmp_path / "run.nc", tmp_path / "crashed.nc"

    def save_now():
        watch._watch.get()._due = 0
        poll()
        shutil.copy(path, crashed)

    plain = whole if sampler == "auto" else px.fit(TIMES, MODEL, sampler=sampler, **NUTS)
    at_call(monkeypatch, pipeline.Target, "_run", 150, save_now)
    fit = px.fit(TIMES, MODEL, sampler=sampler, checkpoint=path, **NUTS)
    assert fit.posterior.equals(plain.posterior)
    assert px.load_fit(path).info == fit.info
    earlier = px.load_fit(crashed, MODEL)
    assert "was saved" in earlier.info["notes"][0]
    assert_agree(earlier.refine(checkpoint=crashed, **QUIET), whole)
    with pytest.raises(px.InputError, match="exists"):
        px.fit(TIMES, MODEL, checkpoint=path)


def test_a_killed_workers_segment_is_run_again(whole, tmp_path):
    parent, token, calls = os.getpid(), tmp_path / "token", []

    def mortal(events):
        if os.getpid() != parent:
            calls.append(None)
        if len(calls) > 100:
            with suppress(FileNotFoundError):
                token.unlink()
                os._exit(1)
        return MODEL

    token.touch()
    fit = px.fit(TIMES, mortal, **NUTS | {"processes": 2})
    assert not token.exists()
    np.testing.assert_allclose(fit.posterior["bias"], whole.posterior["bias"])
    assert (fit.posterior["bias"][0] != fit.posterior["bias"][1]).any()


def test_a_population_keeps_its_finished_cells(monkeypatch, tmp_path):
    def cell(events):
        return px.ExcursionProcess(
            drifts.Forward(pyro.sample("speed", dist.LogNormal(0, 1.0))), 1.0
        )

    def model(events):
        return px.Population(cell, events)

    events = px.Events([px.Trial(TIMES[:90], list("abc" * 30))])
    whole = px.fit(events, model, sampler="map", **QUIET)
    at_call(monkeypatch, by_cell, "_fit_cell", 3, ctrl_c)
    with pytest.raises(px.FitInterrupted) as stopped:
        px.fit(events, model, sampler="map", **QUIET)
    stopped.value.fit.save(tmp_path / "fit.nc")
    some = px.load_fit(tmp_path, model)
    assert list(some.summary().index) == ["speed_a", "speed_b"]
    assert px.checks.cell(some, "b").summary().equals(px.checks.cell(whole, "b").summary())
    for use in (some.simulate, lambda: px.checks.cell(some, "c")):
        with pytest.raises(px.InputError, match="refine"):
            use()
    px.write_report(some, tmp_path / "report.html")
    assert "after 2 of 3 cells" in (tmp_path / "report.html").read_text()
    at_call(monkeypatch, by_cell, "_fit_cell", 2, lambda: pytest.fail("A cell was fitted again."))
    assert some.refine(**QUIET).posterior.equals(whole.posterior)


def test_a_log_gets_signs_of_life_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_EVERY", 0.01)
    reporter = progress.Reporter(True)
    with reporter.stage("Waiting", 100):
        reporter.reach(10)
        # As if the next 20 steps took 8 s.
        progress._stage.get().first = time.perf_counter() - 8, 10
        reporter.reach(30)
        time.sleep(0.2)
    opening, *lines = capsys.readouterr().err.splitlines()
    assert opening == "Waiting..." and lines.count("  30%, about 29 s left") > 1
