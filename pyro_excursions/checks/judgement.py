"""All the checks that need no choices, in plain words."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyro_excursions.checks import misfit
from pyro_excursions.checks.advice import features_of
from pyro_excursions.checks.choice_misfit import choice_findings
from pyro_excursions.checks.computation import computation
from pyro_excursions.checks.findings import Finding, Verdict
from pyro_excursions.checks.observation import observation
from pyro_excursions.checks.replicas import missing_share, observed_intervals, replicated_intervals
from pyro_excursions.checks.rescaling import Residuals, residuals
from pyro_excursions.checks.subject import NotApplicable, once_per_fit
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.progress import time_is_up

_FEW_INTERVALS = 30
_MOST_MISSING = 0.2


def verdict(fit: Fit) -> Verdict:
    """Whether the posterior was computed well, whether the model suits the data, and what next.

    Args:
        fit: A finished fit.

    Returns:
        The findings of every check. Print it to read them, each with its advice.

    Raises:
        InputError: If `fit` is not a fit, or is of your own model and was loaded without it.

    Example:
        >>> verdict = px.checks.verdict(fit)
        >>> "ks" in [finding.topic for finding in verdict.findings]
        True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"verdict takes a fit, not a {type(fit).__name__}.")
    return _verdict(fit)


@once_per_fit
def _verdict(fit: Fit) -> Verdict:
    if fit.sampler == "prior":
        message = "These are draws from the prior. The events gave only its scales."
        advice = "See what it allows with checks.predictive, and then fit with the sampler auto."
        return Verdict((Finding("prior", "note", message, advice),), ())
    # A point on the way to a posterior says nothing of the model.
    return Verdict(tuple(computation(fit)), () if fit._stands_in else tuple(_suitability(fit)))


def _suitability(fit: Fit) -> Iterator[Finding]:
    observed, process, has = observed_intervals(fit), fit._central, features_of(fit)
    if process.replays_rows:
        yield from choice_findings(fit, has)
        return
    lost = {one.topic: one for one in observation(fit)}
    yield from lost.values()
    found: Residuals | None = None
    with suppress(NotApplicable):
        found = residuals(fit)
    replicas: list[np.ndarray] = []
    try:
        if time_is_up() and "posterior_predictive" not in fit._groups:
            raise InputError("There was no time left.")
        replicas = replicated_intervals(fit)
    except InputError as error:
        yield Finding("predictive", "caution", f"The fitted model could not be simulated. {error}")
    else:
        yield from _cut_off(fit)
    if found is None:
        message = "This process has no rescaled residuals, so only its intervals' spread and modes "
        yield Finding("ks", "note", message + "were compared with the data's.")
    else:
        yield misfit.overall(found, "fitted", "ks")
        if fit.heldout is not None:
            yield misfit.overall(residuals(fit, fit.heldout), "held-out", "heldout_ks")
        # Without the trials' ends, the tails are off for that reason and not for outliers.
        if "no_end" not in lost or lost["no_end"].level != "problem":
            yield from misfit.tails(found, has)
        yield from misfit.dependence(found, fit.events, has)
    yield from misfit.dispersion(found, observed, replicas, has)
    yield from misfit.modes(observed, replicas, has)
    if process.scores_intervals:
        yield from misfit.coarse_clock(fit.events)
        if fit.events.trials[0].stimulus is not None and "time" not in process.uses:
            message = "A stimulus was given, but this model's drift ignores it."
            yield Finding("unused_stimulus", "caution", message, "Use the model stimulus.")
    if len(observed) < _FEW_INTERVALS:
        message = (
            f"With {len(observed)} intervals the checks see little, and the priors weigh much."
        )
        yield Finding("few_events", "caution", message)
    for caveat in process.caveats(fit.events):
        yield Finding("caveat", "caution", caveat)


def _cut_off(fit: Fit) -> Iterator[Finding]:
    # A replica that must stop when the recording did falls short of its count by chance, too.
    by_chance = 1 / np.sqrt(fit.events.intervals.size / len(fit.events.trials))
    if (share := missing_share(fit)) > max(_MOST_MISSING, by_chance):
        yield Finding(
            "cut_off",
            "problem",
            f"Simulations of the fitted model were cut off with {share:.0%} of their events still "
            "to come: it makes too few, or traps its path. The predictive plots lack those.",
            "Tighten the priors that allow a trap.",
        )
