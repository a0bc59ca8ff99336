"""The table of estimates: rounded to their uncertainty, with units and meanings."""

import math
from dataclasses import dataclass

from pyro_excursions.builtin import choices
from pyro_excursions.checks.quantities import UNITS
from pyro_excursions.events.choices import are_choices
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.formulas.model import Model
from pyro_excursions.report.answers import answers

_LONGEST_OPEN = 4
# The unit, with {} for that of time, and the meaning.
_OF_ANY_MODEL = {
    "delta": ("√{}", "How far the hidden path must go from 0 for the next event to count."),
    "transitions": ("", "The chance of going from one state (first index) to another (second)."),
    "outlier_probability": ("", "The share of intervals put down to missed or spurious events."),
}
_OF_BUILT_IN_MODELS = {
    "theta": ("1/{}", "How fast the path is pulled back to rest. It forgets in about 1/theta."),
    "bias": ("1/√{}", "A steady push. Alone with the pull, it makes the path rest at bias/theta."),
    "w": ("1/√{}", "The upward push just after an event, which delays the path's return."),
    "eta": ("{}", "How long that push lasts: the time scale of recovery after an event."),
    "input_w": ("1/√{}", "The push just after each event of the input train."),
    "input_eta": ("{}", "How long the input's push lasts."),
    "stimulus_weights": ("", "The stimulus filter, from short lags to long. See its plot."),
    "fresh_weights": ("", "A second stimulus filter, which acts just after each event."),
    "adaptation": ("1/√{}", "The push from each earlier event, fading from quickly to slowly."),
    "history_weights": ("1/√{}", "The push from past events, from short lags to long."),
    "interval": ("{}", "The mean interval, when those before it were typical."),
    "cv": ("", "An interval's sd over its mean, given those before it."),
    "previous_weights": ("", "How each earlier log-interval, newest first, moves the next."),
    "memory": ("", "The factor on the shared previous_weights in each state."),
    "last_weights": ("", "Each state's own weights on the last log-intervals, newest first."),
    "level_weight": ("", "How closely each state follows the median of the last intervals."),
    "cv_by_last": ("", "How the last interval, its change and recent changes widen each state."),
    "cv_by_variability": ("", "How the size of the last 1, 4 and 16 changes widens every state."),
    "switching": ("", "What a long last interval adds to the log-odds of each state."),
    "background": ("1/{}", "The rate of the clock without any past event."),
    "c": ("{}", "Omori's c: the lag at which an event's effect begins to fall."),
    "p": ("", "Omori's p: the power at which it falls."),
    "productivity": ("1/{}", "What an event of the mean magnitude adds to the rate at once."),
    "gain": ("", "ETAS's alpha: the rise of the log-productivity for a unit of magnitude."),
    "swarm_shares": (
        "",
        "Events set off by each event whatever its size, over 3 slow time scales.",
    ),
    "escape_theta": ("", "The leak in operational time. The larger, the closer to Poisson."),
    "escape_delta": ("", "The distance from the reset to the threshold, in operational time."),
    "rate": ("1/{}", "The rate of the clock long after an event, with every input at its mean."),
    "recovery": ("", "What the last event adds to the log-rate, fading from quickly to slowly."),
    "trend_weights": ("", "The slow trend of the log-rate, from the start to the end."),
    "coupling_weights": ("", "By cell: what each other cell's last event adds to its log-rate."),
    "coupling_eta": ("{}", "By cell: how long those pushes last."),
    "hold": ("", "The barrier, in nats, that keeps the path near 0 before an excursion."),
    "lean": ("", "About the log-odds that an event is on the upper side."),
    "signs_weights": ("", "About what each earlier sign, newest first, adds to those log-odds."),
    "trend": ("1/√{}", "The path's drift while it is at its record."),
    "level": ("", "The price to which the fair price returns."),
    "sigma": ("price/√{}", "The strength of the fair price's noise."),
    "spread": ("", "The gap between a bid and an ask at one fair price."),
    "jump": ("", "The sd of the fair price's jump at each quote."),
}
_IN_CHOICES = {
    "v": "The drift rate: how fast evidence gathers for the upper bound's response.",
    "a": "The bounds begin at plus and minus this, so it is half of their separation.",
    "z": "Where the evidence starts, from 0 at the lower bound to 1 at the upper.",
    "t": "The non-decision time, for perception and movement.",
    "p_outlier": "The share of lapses: guesses that come at any time.",
    "theta": "The angle at which the bounds close, in radians.",
    "alpha": "The larger it is, the later and the more abruptly the bounds close.",
    "beta": "When the bounds have shrunk by a factor of e.",
    "g": "The leak. Above 0 early evidence fades, and below 0 it grows.",
    "sv": "The sd of the drift rate from trial to trial.",
    "sz": "The full width of the start's spread from trial to trial.",
    "st": "The full width of the non-decision time's spread from trial to trial.",
}
_OF_CHOICES = {
    name: (choices.UNITS.get(name, "").replace("T", "{}"), text)
    for name, text in _IN_CHOICES.items()
}
_OF_EFFECTS = {
    "rate": "Events in a unit of time.",
    "cv": "An interval's sd over its mean: 1 for a Poisson train, and 0 for a metronome.",
    "recovery_time": "How long after an event the hazard reaches half of its late value.",
    "time_constant": "The time in which a term fades to 37%.",
    "half_life": "The time in which a term fades to half.",
    "rate_change": "What happens to the rate if a term is switched off.",
}


@dataclass(frozen=True)
class Estimate:
    """A site or an effect. A row has a name, a middle, an sd, a 90% interval and what decides it.

    A site's also has R-hat and ESS.
    """

    name: str
    unit: str
    meaning: str
    rows: list[tuple[str, ...]]

    @property
    def collapsed(self) -> bool:
        return len(self.rows) > _LONGEST_OPEN


def rounded(value: float, sd: float = math.nan) -> str:
    """`value` to the second digit of `sd`, or to four digits without one."""
    if not math.isfinite(value):
        return "–"
    if not (math.isfinite(sd) and sd > 1e-12 * abs(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -5 <= decimals <= 7:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value) or sd)) + decimals, 1)}e}"


def _row(
    name: str, middle: float, sd: float, low: float, high: float, by: object
) -> tuple[str, ...]:
    span = f"{rounded(low, sd)} to {rounded(high, sd)}" if math.isfinite(low) else "–"
    return name, rounded(middle, sd), rounded(sd, sd), span, by if isinstance(by, str) else "–"


def effects(fit: Fit) -> list[Estimate]:
    own, found = answers(fit), []
    table = own.table.reindex(columns=["median", "sd", "q05", "q95", "decided_by"])
    for name in map(str, own.effects.data_vars):
        rows = [_row(one, *table.loc[one]) for one in flattened(own.effects[[name]])]
        unit = UNITS[name].format(fit.events.unit or "time")
        found.append(Estimate(name, unit, _OF_EFFECTS[name], rows))
    return found


def _of_formulas(fit: Fit) -> dict[str, str]:
    model = fit._program and fit._program.model
    return model._meanings(fit.events) if isinstance(model, Model) else {}


def estimates(fit: Fit) -> list[Estimate]:
    built_in = _OF_CHOICES if are_choices(fit.events) else _OF_BUILT_IN_MODELS
    known = _OF_ANY_MODEL | (built_in if fit.info["model"]["builtin"] else {})
    table, found, by_formula = fit.summary().to_dict("index"), [], _of_formulas(fit)
    for site in map(str, fit.posterior.data_vars):
        rows: list[tuple[str, ...]] = []
        own = fit.posterior[[site]]
        for name, label in zip(flattened(own), flattened(own, named=True), strict=True):
            mean, sd, low, high, r_hat, ess = table[name].values()
            mixing = (f"{r_hat:.3f}", f"{ess:.0f}") if math.isfinite(r_hat + ess) else ("–", "–")
            rows.append(
                _row(label, mean, sd, low, high, answers(fit).decided_by.get(name)) + mixing
            )
        unit, meaning = known.get(site, ("", ""))
        meaning = f"{meaning} {by_formula.get(site, '')}".strip()
        found.append(Estimate(site, unit.format(fit.events.unit or "time"), meaning, rows))
    return sorted(found, key=lambda one: one.collapsed)
