"""How a table of choices differs from its model, and what this field would try next."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pyro_excursions.checks import misfit
from pyro_excursions.checks.advice import advice
from pyro_excursions.checks.choosing import choices, responses
from pyro_excursions.checks.findings import Finding
from pyro_excursions.checks.rescaling import correlations, normal_scores, residuals
from pyro_excursions.checks.statistics import Predictive
from pyro_excursions.fitting import Fit
from pyro_excursions.formulas.design import level_name

# A miss must be beyond this chance, over all its kind's comparisons, and large enough to matter:
# in a probability, as a share of a response time, or as a correlation.
_CHANCE, _SMALL = 0.002, 0.05
_FEWEST_REPLICAS, _FEWEST_RESPONSES = 10, 30


def _misses(observed: np.ndarray, replicated: np.ndarray, small: np.ndarray | float) -> np.ndarray:
    """Each value's distance from its replicas in their sds; 0 where that is slight or chance."""
    table = np.ma.masked_invalid(replicated)
    gaps, counts = abs(observed - table.mean(0)), table.count(0)
    sds = (gaps / np.ma.maximum(table.std(0, ddof=1), 1e-9)).filled(0)
    bar = stats.t.isf(_CHANCE / 2 / observed.size, np.maximum(counts - 1, 1))
    return np.where((sds > bar) & (gaps.filled(0) > small) & (counts >= _FEWEST_REPLICAS), sds, 0)


def _worst(found: Predictive, misses: np.ndarray) -> tuple[str, str, float, float]:
    """Where it is, in words; its response; and the observed value and the model's."""
    at = np.unravel_index(misses.argmax(), misses.shape)
    own, by = found.observed[at], found.observed.attrs["by"]
    where = f"where {by} is {level_name(own['condition'].item())}, " * (len(found.observed) > 1)
    model = float(found.replicated[(slice(None), *at)].mean())
    return where, str(own["response"].item()), float(own), model


def _by_condition(fit: Fit, has: frozenset[str]) -> Iterator[Finding]:
    found = choices(fit)
    shares, times = found["share"], found["quantiles"].observed.sel(quantile=0.5)
    medians = Predictive(times, found["quantiles"].replicated.sel(quantile=0.5))
    by = f", by {shares.observed.attrs['by']}" * (len(shares.observed) > 1)
    misses = _misses(shares.observed.to_numpy(), shares.replicated.to_numpy(), _SMALL)
    if misses.any():
        where, response, own, model = _worst(shares, misses)
        message = (
            f"The model misses the choices: {where}the response is {response!r} in {own:.0%} of "
            f"the rows, and in {model:.0%} of the model's."
        )
        yield Finding("choices", "problem", message, advice("choices", has))
    else:
        yield Finding("choices", "ok", f"The share of each response is the model's{by}.")
    misses = _misses(times.to_numpy(), medians.replicated.to_numpy(), _SMALL * times.to_numpy())
    if misses.any():
        where, response, own, model = _worst(medians, misses)
        message = (
            f"The model misses some response times: {where}the median for the response "
            f"{response!r} is {own:.3g} s, and the model's is {model:.3g} s."
        )
        yield Finding("response_times", "problem", message, advice("response_times", has))
    else:
        yield Finding("response_times", "ok", f"Each response's median time is the model's{by}.")


def _repetition(fit: Fit, has: frozenset[str]) -> Iterator[Finding]:
    signs = responses(fit).signs
    sizes = [trial.scored.size for trial in fit.events.trials]
    session = np.arange(len(sizes)).repeat(sizes)
    if not (follows := np.diff(session) == 0).any():
        return
    own, *others = repeats = (np.diff(signs) == 0)[:, follows].mean(1, keepdims=True)
    if _misses(own, repeats[1:], _SMALL / 2).any():
        message = (
            f"A response repeats the one before in {own.item():.0%} of the rows, and in "
            f"{np.mean(others):.0%} of the model's."
        )
        yield Finding("repetition", "caution", message, advice("repetition", has))


def _pace(fit: Fit, uniform: np.ndarray, has: frozenset[str]) -> Iterator[Finding]:
    """Whether the residuals differ between the sessions, or follow each other within them."""
    scores, counts = normal_scores(uniform), [t.scored.size for t in fit.events.trials]
    session = np.repeat(np.arange(len(counts)), counts)[responses(fit).signs[0] != 0]
    each = [scores[session == one] for one in np.unique(session)]
    if len(scores) < len(each) + _FEWEST_RESPONSES:
        return
    rest = np.concatenate([one - one.mean() for one in each])
    if len(each) > 1 and stats.f_oneway(*each).pvalue < _CHANCE and (scores - rest).std() > 0.1:
        message = "Some subjects are slower, and some quicker, than the model allows."
        yield Finding("subjects", "problem", message, advice("subjects", has))
    [lagged] = correlations(rest, 1)
    if lagged > _SMALL and stats.norm.sf(lagged * len(rest) ** 0.5) < _CHANCE:
        message = f"Slow responses follow slow ones more than the model knows (r = {lagged:.2f})."
        yield Finding("serial_correlation", "caution", message, advice("slow_spells", has))


def choice_findings(fit: Fit, has: frozenset[str]) -> Iterator[Finding]:
    found = residuals(fit)
    yield misfit.overall(found, "fitted", "ks", "response times")
    if fit.heldout is not None:
        yield misfit.overall(
            residuals(fit, fit.heldout), "held-out", "heldout_ks", "response times"
        )
    yield from _by_condition(fit, has)
    yield from _repetition(fit, has)
    yield from _pace(fit, found.values, has)
