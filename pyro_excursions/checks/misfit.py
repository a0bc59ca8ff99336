"""How the data differ from the model, if they do.

A symptom must be both beyond chance and large enough to matter, so that a long recording does not
show them all. `has` is what the model has already, and so needs no advising.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage, stats

from pyro_excursions.checks.advice import advice
from pyro_excursions.checks.findings import Finding
from pyro_excursions.checks.replicas import clock_of
from pyro_excursions.checks.rescaling import Residuals, correlations, normal_scores
from pyro_excursions.errors import option
from pyro_excursions.events import Events

_CHANCE = 0.002
_SMALL_DISTANCE = 0.03
_BLOCKS, _LEAST_IN_BLOCK, _LAGS = 8, 10, 5


def overall(found: Residuals, what: str, topic: str, lengths: str = "intervals") -> Finding:
    figures = f"KS distance {found.distance:.3f}, 95% band {found.band:.3f}"
    if found.distance <= found.band:
        return Finding(topic, "ok", f"The {what} {lengths} follow the model's law ({figures}).")
    clear = found.p_value < 0.01 and found.distance > _SMALL_DISTANCE
    how = "" if clear else "slightly "
    return Finding(
        topic,
        "problem" if clear else "caution",
        f"The {what} {lengths} depart {how}from the model's law ({figures}).",
        f"See in the plots which {lengths} are misjudged, and compare other models by "
        f"their score with {option('holdout')}.",
    )


def _cv(lengths: np.ndarray) -> float:
    return float(lengths.std() / lengths.mean())


def dispersion(
    found: Residuals | None,
    observed: np.ndarray,
    replicas: Sequence[np.ndarray],
    has: frozenset[str] = frozenset(),
) -> Iterator[Finding]:
    excess, detail = 0.0, ""
    if found is not None:
        middle = abs(found.values - 0.5) < 0.25
        chance = stats.binomtest(int(middle.sum()), len(middle)).pvalue
        if chance < _CHANCE and abs(middle.mean() - 0.5) > 0.05:
            excess = 0.5 - middle.mean()
            detail = f"{middle.mean():.0%} of the intervals lie in the middle half of their law"
    if len(replicas) >= 10:
        logs = np.log([_cv(one) for one in replicas])
        own = np.log(max(_cv(observed), 1e-9))
        bar = stats.t.isf(_CHANCE / 2, len(logs) - 1) * logs.std(ddof=1)
        if abs(gap := own - logs.mean()) > max(bar, 0.1):
            by_cv = f"the intervals' CV is {np.exp(own):.2f}, the model's {np.exp(logs.mean()):.2f}"
            if excess * gap < 0:
                message = f"The model's law has the wrong shape: {detail}, yet {by_cv}."
                yield Finding("shape", "problem", message, advice("shape", has))
                return
            excess, detail = gap, by_cv
    if excess < 0:
        yield Finding(
            "too_regular",
            "problem",
            f"The events are more regular than the model: {detail}.",
            advice("too_regular", has),
        )
    elif excess > 0:
        yield Finding(
            "too_bursty",
            "problem",
            f"The events are burstier than the model: {detail}.",
            advice("too_bursty", has),
        )


def tails(found: Residuals, has: frozenset[str] = frozenset()) -> Iterator[Finding]:
    size = len(found.values)
    levels = np.array([0.01, min(0.1 / size, 1e-3), min(1e-3 / size, 1e-5)])
    sides = (
        ("heavy_tail", 1 - found.values, "longer", "a heavy tail, pauses or missed events"),
        ("short_outliers", found.values, "shorter", "bursts or spurious events"),
    )
    for topic, depths, word, cause in sides:
        counts = (depths[:, None] < levels).sum(0)
        chances = stats.binom.sf(counts - 1, size, levels)
        chances[counts < 2 * size * levels] = 1
        if chances[at := chances.argmin()] < _CHANCE / len(levels):
            yield Finding(
                topic,
                "problem" if counts[at] > max(0.005 * size, 2) else "caution",
                f"{counts[at]} of {size:,} intervals are far {word} than the model allows, where "
                f"{size * levels[at]:.2g} would be expected: {cause}.",
                advice("tails", has),
            )


def modes(
    observed: np.ndarray, replicas: Sequence[np.ndarray], has: frozenset[str] = frozenset()
) -> Iterator[Finding]:
    """Looks for a valley in the density of the log-intervals, which the replicas fill."""
    logs = np.log(observed)
    width = 0.7 * logs.std() * len(logs) ** -0.2
    if not (width > 1e-9 and replicas):
        return
    low, high = np.quantile(logs, [0.01, 0.99])
    edges = np.linspace(low - 3 * width, high + 3 * width, 257)
    bins = width / (edges[1] - edges[0])
    own, *others = (
        ndimage.gaussian_filter1d(np.histogram(np.log(one), edges)[0] * len(logs) / len(one), bins)
        for one in (observed, *replicas)
    )
    model = np.mean(others, 0)
    rim = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
    noise = (2 * np.sqrt(np.pi) * bins) ** -0.5
    valley = (rim - own > 2 * noise * np.sqrt(rim + own)) & (own < 0.8 * rim)
    valley &= (rim > 0.1 * own.max()) & (own < 0.75 * model)
    valley &= model - own > 3 * noise * np.sqrt(model * (1 + 1 / len(others)))
    if valley.any():
        place = np.exp(edges[np.where(valley, own, np.inf).argmin()])
        yield Finding(
            "two_modes",
            "problem",
            f"The intervals have two modes, on either side of about {place:.3g}, which the model "
            "does not reproduce.",
            advice("two_modes", has),
        )


def _block_means(scores: np.ndarray) -> np.ndarray:
    """Each score's mean over its block of neighbours."""
    blocks = np.array_split(scores, min(_BLOCKS, len(scores) // _LEAST_IN_BLOCK))
    return np.concatenate([np.full(len(block), block.mean()) for block in blocks])


def _drifts_slowly(scores: np.ndarray) -> bool:
    """Whether the blocks' means vary more than the correlation within blocks explains."""
    means = _block_means(scores)
    blocks, rest = min(_BLOCKS, len(scores) // _LEAST_IN_BLOCK), scores - means
    inflation = max(1 + 2 * correlations(rest, _LAGS if len(scores) > 400 else 1).sum(), 1)
    ratio = len(scores) * means.var() / (blocks - 1) / max(rest.var() * inflation, 1e-300)
    chance = stats.f.sf(ratio, blocks - 1, len(scores) - blocks)
    return bool(chance < _CHANCE and means.std() > 0.1 * scores.std())


def dependence(
    found: Residuals, events: Events, has: frozenset[str] = frozenset()
) -> Iterator[Finding]:
    scores = normal_scores(found.values)
    if len(scores) < 3 * _LEAST_IN_BLOCK:
        return
    several = sum(trial.intervals.size > 0 for trial in events.trials) > 1
    if several and found.starts is not None:
        # The last intervals of a trial are short by selection.
        order = np.argsort(found.starts)[: max(int(0.85 * len(scores)), 3 * _LEAST_IN_BLOCK)]
        if _drifts_slowly(scores[order]):
            yield Finding(
                "changing_rate",
                "problem",
                "The rate changes in the course of each trial, in a way that the model misses.",
                advice("within_trials", has),
            )
    if _drifts_slowly(scores):
        means = _block_means(scores)
        longest, shortest = (
            f"{(np.flatnonzero(means == edge).mean() + 0.5) / len(means):.0%}"
            for edge in (means.max(), means.min())
        )
        yield Finding(
            "changing_rate",
            "problem",
            "The rate changes over the recording: against the model, events come fastest about "
            f"{shortest} of the way through, and slowest at {longest}.",
            advice("across_trials" if several else "over_time", has),
        )
        scores = scores - means
    found_r = correlations(scores, _LAGS)
    lag = int(abs(found_r).argmax())
    chance = stats.chi2.sf(len(scores) * np.square(found_r).sum(), len(found_r))
    if chance < _CHANCE and abs(found_r[lag]) > 0.05:
        how = "long ones follow long ones" if found_r[lag] > 0 else "short ones follow long ones"
        yield Finding(
            "serial_correlation",
            "problem" if abs(found_r[lag]) > 0.1 else "caution",
            f"The intervals are more correlated than the model knows: {how} "
            f"(r = {found_r[lag]:.2f} at lag {lag + 1}).",
            advice("serial_correlation", has),
        )


def coarse_clock(events: Events) -> Iterator[Finding]:
    tick, lengths = clock_of(events), events.intervals[events.intervals > 0]
    if events.tick is None and tick > 0.25 * min(np.quantile(lengths, 0.05), lengths.std()):
        yield Finding(
            "coarse_clock",
            "caution",
            f"The times are rounded to a clock of step {tick:.4g}, which is coarse for these "
            "intervals, but were fitted as exact.",
            f"Set {option('tick')} to auto, so that the likelihood allows for the rounding.",
        )
