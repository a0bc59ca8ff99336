import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import pyro_excursions as px
from pyro_excursions import checks, plots
from tests.checks.fits import altered, by_nuts, driven, multivariate, wave

SINGLE = ["density", "qq", "ks", "autocorrelation", "drift", "intensity", "hidden_path"]
SINGLE += ["forecast", "raster", "psth"]


@pytest.mark.parametrize("name", SINGLE)
def test_a_plot_draws_on_the_axes_it_is_given(name):
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert getattr(plots, name)(by_nuts(), ax=ax) is figure
    assert ax.has_data()


def test_figures_show_inline_and_keep_users_text_as_text():
    fit = altered(by_nuts(), events=replace(by_nuts().events, unit="$\\frac{$"))
    for figure in (plots.drift(fit), plots.hidden_path(multivariate(), draws=4)):
        assert isinstance(figure, Figure)
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_plots_need_no_pyplot_and_leave_the_settings_alone():
    code = """
import sys, matplotlib, pyro_excursions as px
before = repr(sorted(dict.items(matplotlib.rcParams)))
px.plots.ks(px.ExcursionProcess(px.drifts.Forward(2.0), 1.0), [0, 1, 2.5, 3])._repr_png_()
assert "matplotlib.pyplot" not in sys.modules
assert before == repr(sorted(dict.items(matplotlib.rcParams)))
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_ks_plot_shows_the_check():
    found, lines = checks.residuals(by_nuts()), plots.ks(by_nuts()).axes[0].lines
    assert lines[0].get_ydata()[0] == found.band
    assert np.abs(lines[-1].get_ydata()).max() == pytest.approx(found.distance, abs=0.002)


def test_the_recovered_stimulus_is_drawn_over_the_truth():
    figure = plots.recovered_stimulus(driven(), truth=wave(8), points=50, draws=2, paths=10)
    assert figure.axes[0].lines[0].get_label() == "true signal"


def test_what_does_not_apply_says_so():
    for plot, fit in (
        (plots.coupling, by_nuts()),
        (plots.traces, driven()),
        (plots.drift, multivariate()),
    ):
        with pytest.raises(px.checks.NotApplicable):
            plot(fit)


def test_the_pair_plot_shows_the_draws():
    drawn, posterior = plots.pairs(by_nuts()).axes[0].lines[0], by_nuts().posterior
    np.testing.assert_array_equal(drawn.get_xdata(), posterior["w"].to_numpy().ravel())
    np.testing.assert_array_equal(drawn.get_ydata(), posterior["eta"].to_numpy().ravel())


def test_each_prior_is_drawn_beside_its_posterior():
    ax = plots.priors(by_nuts()).axes[0]
    prior, posterior = (patch.get_data().edges for patch in ax.patches)
    # Nothing is cut off w's prior, Normal(3, 2).
    assert ax.get_xlabel() == "w" and prior[0] < 3 - 2.3 * 2 and prior[-1] > 3 + 2.3 * 2
    ends = np.quantile(by_nuts().posterior["w"], [0, 1])
    assert posterior[[0, -1]] == pytest.approx(ends) and np.ptp(posterior) < np.ptp(prior)
