"""Which model predicts best, and whether it beats something simple."""

import inspect
import time
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, check_count, holding_warnings, warn
from pyro_excursions.events import Events, detect_tick, read_events
from pyro_excursions.events.choices import are_choices
from pyro_excursions.files import printable
from pyro_excursions.fitting.paired import serial_standard_error
from pyro_excursions.fitting.preparation import is_coarse, with_sources
from pyro_excursions.fitting.run import fit
from pyro_excursions.fitting.sampling import checked_options
from pyro_excursions.fitting.yardsticks import YARDSTICKS, yardstick_scores
from pyro_excursions.interrupts import deadline_after
from pyro_excursions.program.program import Model, Program, resolve
from pyro_excursions.progress import Reporter

Split = tuple[Events, Events]

# The spread between the quartiles of the log-intervals, which is 1.57 for a Poisson process.
_STEADY, _FAIRLY_REGULAR, _BURSTY = 0.5, 1.2, 1.4
# A clock that is finer than this share of the median interval changes no score.
_FINE_TICK = 1e-3
_LEAST_TO_FIT, _LEAST_TO_SCORE = 5, 2


def compare(
    events: Any,
    models: Sequence[Model] | Mapping[str, Model] | Model | None = None,
    *,
    stimulus: Any = None,
    inputs: Mapping[str, Any] | None = None,
    holdout: float = 0.3,
    splits: int = 1,
    sampler: str = "svi",
    progress: bool = True,
    max_time: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit models to the earlier intervals, and score how well each predicts the later ones.

    The yardsticks "poisson", "gamma" and "lognormal" always take part. All models score the same
    intervals, so simultaneous events count as one, and on a coarse clock each interval is scored
    by its tick. If a model also predicts marks, the others predict them by their frequencies.

    Args:
        events, stimulus, inputs: As for `fit`.
        models: Any that `fit` takes, in a list or by name. By default, the built-in ones that suit
            the training intervals.
        holdout: The share of the intervals, the last ones of each group, to score.
        splits: Into how many blocks to cut those. Each is scored by fits to all before it.
        sampler: As for `fit`. SVI is quick, and allows for the parameters' uncertainty.
        progress: Whether to show progress on standard error.
        max_time: In seconds, for all the fits. Each may take an equal share of what is left.
        **options: More options of `fit`, such as `seed` and `tolerance`.

    Returns:
        A row for each `model`, the best first. `log_density` is its mean over the scored
        `intervals`, in nats. `difference` is that less the best model's, and `standard_error` is
        the difference's, from the pairs of scores and allowing for serial correlation. `warning`
        is what a fit warned of, if anything. `plots.comparison` draws the table.

    Raises:
        InputError: If there are too few events, or a model that was named cannot be fitted.

    Example:
        >>> table = px.compare(events, ["heartbeat"], sampler="map", progress=False)
        >>> len(table), table["model"].iloc[-1], float(table["difference"].iloc[0])
        (4, 'poisson', 0.0)
    """
    options, deadline = _checked(options | {"sampler": sampler}), deadline_after(max_time)
    events = with_sources(read_events(events), stimulus, inputs)
    events = _prepared(events, options.pop("rounding", "auto"))
    blocks, reporter = list(forward_splits(events, holdout, splits)), Reporter(progress)
    chosen = _named(suitable_models(blocks[0][0]) if models is None else models)
    if models is not None:
        blocks = list(forward_splits(events, holdout, splits, _strata(chosen, events)))
    scores, marked, warnings = dict[str, np.ndarray](), set[str](), dict[str, str]()
    fits_left = len(chosen) * len(blocks)

    def scored(model: Model, train: Events, test: Events) -> np.ndarray:
        nonlocal fits_left
        share = max(deadline - time.perf_counter(), 1e-3) / fits_left
        fits_left -= 1
        return _scores(model, train, test, options | {"max_time": share, "progress": progress})

    for place, (name, model) in enumerate(chosen.items(), 1):
        reporter.say(f"Fitting {printable(name)}, model {place} of {len(chosen)}.")
        try:
            if Program(resolve(model)[0], blocks[0][0]).at_medians().scores_marks:
                marked.add(name)
            with holding_warnings() as held:
                scores[name] = np.concatenate([scored(model, *one) for one in blocks])
        except InputError as error:
            if models is not None:
                raise InputError(f"The model {name} cannot be compared. {error}") from error
            held = [f"It is left out. {error}"]
        if held:
            warnings[name] = " ".join(held)
            warn(f"The model {name}: {warnings[name]}")
    for name in YARDSTICKS:
        scores[name] = np.concatenate(
            [yardstick_scores(name, a.intervals, b.intervals, events.tick) for a, b in blocks]
        )
    if marked:
        by_frequency = np.concatenate([_mark_scores(*block) for block in blocks])
        scores = {k: v if k in marked else v + by_frequency for k, v in scores.items()}
    return _table(scores, warnings)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(options) - (
        set(inspect.signature(fit).parameters) - {"ties", "checks", "checkpoint"}
    ):
        raise InputError(f"compare has no option {min(unknown)!r}.")
    checked_options(options)
    return options


def _prepared(events: Events, rounding: str) -> Events:
    events = replace(events.without_ties(by_mark=False), silent_marks=events.mark_names)
    tick = detect_tick(events) if rounding == "auto" and events.tick is None else None
    if tick and (is_coarse(tick, events) or tick > _FINE_TICK * np.median(events.intervals)):
        events = replace(events, tick=tick)
    return events


def _strata(models: Mapping[str, Model], events: Events) -> list[Hashable]:
    """The groups that any of the models tells apart, since all must score the same intervals."""
    each: list[list[Hashable]] = [[()] * len(events.trials)]
    for model in models.values():
        # Its own fit says why a model cannot be used.
        with suppress(InputError):
            each.append(Program(resolve(model)[0], events).at_medians()._strata(events))
    return [*zip(*each, strict=True)]


def forward_splits(
    events: Events, holdout: float, splits: int, by: Sequence[Hashable] | None = None
) -> Iterator[Split]:
    """For each block of the last intervals: all before it, and the block with its history."""
    check_count("splits", splits)
    if not 0 < holdout < 1:
        raise InputError(f"holdout must be between 0 and 1, not {holdout}.")
    size = events.intervals.size
    first = int(round((1 - holdout) * size, 6))
    if first < _LEAST_TO_FIT or size - first < max(splits, _LEAST_TO_SCORE):
        raise InputError(
            f"There are too few events: a comparison needs {_LEAST_TO_FIT} intervals to fit and "
            f"{max(splits, _LEAST_TO_SCORE)} to score, and these times have {size} in all."
        )

    def cut(whole: Events, count: int) -> Split:
        return whole.split(1 - (count + 0.5) / whole.intervals.size, by)

    edges = np.linspace(first, size, splits + 1).round().astype(int)
    for begin, end in zip(edges, edges[1:], strict=False):
        train, test = cut(events if end == size else cut(events, end)[0], begin)
        # Only some models score the wait for a trial's first event, so none does here.
        yield train, replace(test, trials=[replace(t, given=t.given or 1) for t in test.trials])


def suitable_models(events: Events) -> list[str]:
    """The built-in models that are worth trying on these intervals."""
    if are_choices(events):
        return ["ddm", "angle"]
    lengths, trial = events.intervals, events.trials[0]
    spread = np.ptp(np.quantile(np.log(lengths), [0.25, 0.75]))
    suits = {
        "heartbeat": spread < _STEADY,
        "history": spread >= _STEADY,
        "rhythm": spread < _FAIRLY_REGULAR,
        "aftershocks": spread > _BURSTY or (spread >= _STEADY and lengths.std() > lengths.mean()),
        "stimulus": trial.stimulus is not None,
        "inputs": bool(trial.signals),
    }
    return [name for name, suited in suits.items() if suited]


def _named(models: Any) -> dict[str, Model]:
    """Without the yardsticks, which take part anyway."""
    if isinstance(models, Mapping):
        pairs = [(str(name), model) for name, model in models.items()]
    else:
        several = isinstance(models, Sequence) and not isinstance(models, str | PathLike)
        pairs = [(None, model) for model in (models if several else [models])]  # type: ignore[misc]
    named: dict[str, Model] = {}
    for name, model in pairs:
        if isinstance(model, str) and model in YARDSTICKS:
            continue
        description = resolve(model)[1]
        name = name or description.get("label", description["name"])
        if name in (*named, *YARDSTICKS):
            raise InputError(f"Two models are named {name!r}: list each once, or name them apart.")
        named[name] = model
    return named


def _scores(model: Model, train: Events, test: Events, options: dict[str, Any]) -> np.ndarray:
    fitted = fit(train, model, rounding="ignore", checks=False, **options)
    with Reporter(options["progress"]).stage("Scoring the later intervals"):
        scores = fitted.score(test).pointwise
    if len(scores) != test.intervals.size:
        raise InputError("Its likelihood does not have one term for each interval.")
    return scores


def _mark_scores(train: Events, test: Events) -> np.ndarray:
    """The log of each scored mark's share of the training events, with one more of each."""
    counts = Counter(mark for t in train.trials if t.marks is not None for mark in t.marks)
    marks = [mark for t in test.trials if t.marks is not None for mark in t.marks[t.scored]]
    total = counts.total() + len(test.mark_names)
    return np.log([(counts[mark] + 1) / total for mark in marks])


def _table(scores: Mapping[str, np.ndarray], warnings: Mapping[str, str]) -> pd.DataFrame:
    order = sorted(scores, key=lambda name: -np.nan_to_num(scores[name].mean(), nan=-np.inf))
    best = scores[order[0]]
    return pd.DataFrame(
        {
            "model": name,
            "log_density": scores[name].mean(),
            "difference": (scores[name] - best).mean(),
            "standard_error": serial_standard_error(scores[name] - best),
            "intervals": len(best),
            "warning": warnings.get(name, ""),
        }
        for name in order
    )
