"""The report's plots, and how to read each."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from pyro_excursions import checks, plots
from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.events.choices import are_choices
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import png_of
from pyro_excursions.progress import counted, time_is_up
from pyro_excursions.report.answers import answers

_DPI = 150

Entry = tuple[str, Callable[[Fit], Figure], str]


@dataclass(frozen=True)
class Picture:
    """`png` is in base64, or empty if the plot could not be made. `remarks` then say why."""

    title: str
    caption: str
    png: str
    remarks: list[str]


def _of_the_fit(fit: Fit) -> Iterator[Entry]:
    yield (
        "Intervals",
        plots.density,
        "The histogram should stay mostly within the band of recordings simulated from the fit.",
    )
    yield (
        "Quantiles",
        plots.qq,
        "Points above the band are intervals longer than the model makes; below it, shorter.",
    )
    yield (
        "Time-rescaling test",
        plots.ks,
        "Each interval is judged by its own predicted law. A right model keeps the curve between "
        "the dashed lines; above them, intervals are longer than predicted.",
    )
    yield (
        "Memory left in the residuals",
        plots.autocorrelation,
        "Many points outside the grey band mean that past intervals tell more than the model uses.",
    )
    yield "Recorded and simulated events", plots.raster, "The two should look alike."
    if _follows_time(fit) and len(fit.events.trials) > 1:
        yield (
            "Rate over time",
            plots.psth,
            "The mean rate at the start of the trials, and that of 200 simulated ones. The band "
            "is for as many trials as were recorded.",
        )


def _of_choices(fit: Fit) -> Iterator[Entry]:
    yield (
        "Choices and response times",
        plots.response_times,
        "The histograms should stay mostly within the band of tables simulated from the fit.",
    )
    yield (
        "Quantiles and probabilities",
        plots.quantile_probability,
        "The 10%, 30%, 50%, 70% and 90% quantiles of each response in each condition. The dots "
        "should lie near the crosses, which are the model's 90% intervals.",
    )
    yield "Psychometric curve", plots.psychometric, "The dots should lie mostly within the band."
    yield (
        "Chronometric curves",
        plots.chronometric,
        "Errors that are slower than the model's suggest sv or closing bounds; quicker ones, sz.",
    )
    yield (
        "Each response time against its own law",
        plots.ks,
        "A right model keeps the curve between the dashed lines; above them, responses are slower "
        "than predicted.",
    )
    yield (
        "Memory left in the residuals",
        plots.autocorrelation,
        "Many points above the grey band mean slow and quick spells, which the model lacks.",
    )


def _follows_time(fit: Fit) -> bool:
    return "time" in fit._central.uses


def _of_the_model(fit: Fit) -> Iterator[Entry]:
    if "rate" in (effects := answers(fit).effects) and "group" in effects.dims:
        yield (
            "Effects by group",
            partial(plots.forest, effects=effects),
            "Medians, with 50% and 90% intervals.",
        )
    yield (
        "Priors and posteriors",
        plots.priors,
        "A narrow posterior may still follow the prior of another parameter. The table of "
        "estimates says what decides each.",
    )
    yield (
        "Pairs of parameters",
        plots.pairs,
        "A thin cloud means that the data fix a combination of the two better than either.",
    )
    yield (
        "Regimes",
        partial(plots.regimes, draws=20),
        "Each interval has the colour of the hidden state that most likely made it. Below are the "
        "chances of the states, given the whole recording.",
    )
    if are_choices(fit.events):
        yield (
            "The evidence",
            plots.decision_paths,
            "Where it probably was, given the choice and the time, in a quick and a slow trial of "
            "each response. The non-decision time is shown first.",
        )
        return
    yield (
        "Tuning and trend",
        partial(plots.tuning, draws=50),
        "What a steady value of each input, or the time, adds to the drift or the log-rate, with "
        "90% bands.",
    )
    yield (
        "The fair price",
        partial(plots.fair_price, draws=100),
        "Where it probably was, given the first quotes. The hidden path below is its distance "
        "from the curve that leaves each quote.",
    )
    yield (
        "The hidden path",
        partial(plots.hidden_path, draws=100),
        "Where the diffusion probably was, given the first recorded events.",
    )
    yield (
        "Conditional intensity",
        partial(plots.intensity, draws=20),
        "The rate of events at each moment, given all that came before.",
    )
    yield (
        "The drift",
        partial(plots.drift, draws=50),
        "The push on the path at each state, with 90% bands. Age is the time since the last "
        "event. A drift that follows time or history is shown in the recording's middle interval.",
    )
    yield (
        "Filters",
        partial(plots.filters, draws=50),
        "What one event, or a unit of stimulus, adds to the drift later on, with 90% bands.",
    )
    yield (
        "Coupling",
        plots.coupling,
        "How each cell's events, or each mark's axis, push the others.",
    )
    yield "Simulated paths", plots.paths, "New paths from three posterior draws, with their events."


def _of_the_sampler(fit: Fit) -> Iterator[Entry]:
    if fit.sampler == "nuts":
        yield "Chains", plots.traces, "They should overlap and not wander. Crosses are divergences."
    else:
        yield "Optimisation", plots.traces, "The running mean should have levelled off."


def _picture(fit: Fit, title: str, draw: Callable[[Fit], Figure], caption: str) -> Picture | None:
    if time_is_up() and draw is not plots.traces:
        return None
    with holding_warnings() as remarks:
        try:
            png = base64.b64encode(png_of(draw(fit), _DPI)).decode()
        except checks.NotApplicable:
            return None
        except InputError as error:
            return Picture(title, "This plot could not be made.", "", [str(error)])
    return Picture(title, caption, png, remarks)


def gallery(fit: Fit) -> dict[str, list[Picture]]:
    """The pictures that apply to this fit, by section."""
    sections = {
        "Does the model fit?": _of_choices if are_choices(fit.events) else _of_the_fit,
        "What the model says": _of_the_model,
        "How the sampler ran": _of_the_sampler,
    }
    # A fit that was stopped before its posterior has nothing worth the wait for a picture.
    wanted = [] if fit._stands_in else [(k, one) for k, of in sections.items() for one in of(fit)]
    made: dict[str, list[Picture]] = {}
    for heading, entry in counted(wanted):
        if picture := _picture(fit, *entry):
            made.setdefault(heading, []).append(picture)
    if wanted and time_is_up():
        caption = "The time ran out. px.write_report(px.load_fit(...), ...) draws them all."
        made["Other plots"] = [Picture("Not drawn", caption, "", [])]
    return made
