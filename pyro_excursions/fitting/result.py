"""A finished fit."""

import html
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

import pyro_excursions
from pyro_excursions.builtin.earthquakes import branching_ratios
from pyro_excursions.errors import InputError, check_count, warn
from pyro_excursions.events import Events, read_events
from pyro_excursions.events.spelling import with_names_of
from pyro_excursions.events.units import in_unit
from pyro_excursions.files import printable
from pyro_excursions.fitting import storage
from pyro_excursions.fitting.datasets import spread_out
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.idata import idata_of
from pyro_excursions.fitting.pilot import saved_centring
from pyro_excursions.fitting.pipeline import Checkpoint, Control, Unfinished
from pyro_excursions.fitting.power_scaling import FEWEST_DRAWS, PowerScaling
from pyro_excursions.fitting.predictive import as_recorded, emptied
from pyro_excursions.fitting.preparation import warn_of_another_unit, with_sources
from pyro_excursions.fitting.refining import refined
from pyro_excursions.fitting.score import Score, score_of
from pyro_excursions.formulas.model import changed_as
from pyro_excursions.interrupts import interruptible
from pyro_excursions.program.program import Model, Program, resolve
from pyro_excursions.simulation.trains import RanAway

_MOST_ROWS = 60


class Fit(Fitted):
    """A posterior with all that it came from. `fit` and `load_fit` make one.

    Attributes:
        events: The events that were fitted.
        heldout: Those that `holdout` kept back, with their history, or None.
        info: The model's description, the settings, the seed and the package versions.

    Example:
        >>> fit.sampler, list(fit.posterior)
        ('nuts', ['theta', 'delta', 'bias', 'w', 'eta'])
    """

    def __str__(self) -> str:
        table = self._shown().rename(index=printable).to_string(float_format="{:.4g}".format)
        return "\n\n".join([repr(self), table, self._verdict()])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS, border=0)
        return f"<p>{html.escape(repr(self))}</p>{table}<pre>{html.escape(self._verdict())}</pre>"

    def _shown(self) -> pd.DataFrame:
        return self.summary().dropna(axis=1, how="all")

    def _verdict(self) -> str:
        try:
            # The checks lie above fitting, and are loaded only now.
            return str(pyro_excursions.checks.verdict(self))
        except InputError as error:
            return f"There is no verdict. {error}"

    @property
    def heldout_score(self) -> Score | None:
        """The score of the intervals that `holdout` kept back."""
        group = self._groups.get("heldout")
        return None if group is None else Score.of(group["log_density"].to_numpy())

    def summary(self, *, decided_by: bool = False) -> pd.DataFrame:
        """The estimates, in the events' time unit.

        Args:
            decided_by: Whether to add that column of `checks.sensitivity`, where it applies. It
                says whether the "data", the "prior" or "both" decide each parameter.

        Returns:
            A row for each parameter: `mean`, `sd`, `q05`, `q95`, and for NUTS `r_hat` and bulk
            `ess`.

        Example:
            >>> list(fit.summary().loc["theta"].index)
            ['mean', 'sd', 'q05', 'q95', 'r_hat', 'ess']
        """
        table = super().summary()
        if decided_by and self._power_scaling is not None:
            table["decided_by"] = self._power_scaling.parameters["decided_by"]
        return table

    @cached_property
    def _power_scaling(self) -> PowerScaling | None:
        sampled = self.sampler != "prior" and self._size >= FEWEST_DRAWS and not self._stands_in
        return PowerScaling(self) if sampled else None

    @cached_property
    def idata(self) -> Any:
        """Everything for ArviZ: an InferenceData on 0.x, and a DataTree on 1.x.

        A slash in a site's name becomes a dot. In `posterior_predictive`, each interval is drawn
        given the recorded events before it. That is done when the group is first read, and a
        thinned `log_likelihood` of several chains is completed then too.
        """
        return idata_of(self)

    def _prepared(self, events: Any, stimulus: Any = None) -> Events:
        """New events, treated as the fitted ones were."""
        events = with_sources(with_names_of(self.events, read_events(events)), stimulus)
        if events.unit and self.events.unit:
            events = in_unit(events, self.events.unit)
        warn_of_another_unit(events, self.events)
        own = {trial.stimulus for trial in self.events.trials}
        if events.trials[0].stimulus is None and len(own) == 1 and (signal := own.pop()):
            note = "No stimulus was given, so the fitted one is used again."
            events = replace(events.with_stimulus(signal), notes=(*events.notes, note))
        if self.info["settings"]["ties"] == "merge":
            events = events.without_ties(by_mark=self._central.marked)
        return replace(events, tick=events.tick or self.events.tick)

    @interruptible()
    def score(
        self,
        events: Any,
        *,
        stimulus: Any = None,
        draws: int | None = None,
        finer: bool = False,
        censored: bool = False,
    ) -> Score:
        """How well the posterior predicts each interval of `events` from all before it.

        Args:
            events: Anything that `read_events` takes. They are converted to the fitted events'
                unit if both have one.
            stimulus: Their stimulus. By default their own, or else the fitted one.
            draws: How many posterior draws to use: 200, or fewer if each is costly.
            finer: Whether to use a grid of twice the resolution, to confirm the figure.
            censored: Whether the unfinished stretch before a trial's known `end` counts as one
                more term, by its survival.

        Returns:
            The `mean` log-density of an interval in nats, its `standard_error`, and each
            interval's own as `pointwise`.

        Raises:
            InputError: If there is no complete interval, or the units cannot be converted.

        Example:
            >>> fit.score(events, draws=4).pointwise.shape
            (121,)
        """
        return score_of(self, self._prepared(events, stimulus), draws, finer, censored)

    @interruptible()
    def simulate(
        self,
        duration: float | None = None,
        *,
        draws: int = 1,
        like: Any = None,
        stimulus: Any = None,
        inputs: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> list[Events]:
        """New recordings from the posterior. Simulated events feed back into the history.

        Args:
            duration: Of each trial. By default each covers the time that it did, with its gaps.
            draws: How many recordings, each from another posterior draw.
            like: The recording whose trials, inputs and covariates to copy. By default the fitted.
            stimulus, inputs: Others, in place of that recording's.
            seed: Without one, each call differs.

        Returns:
            A recording for each draw. One whose rate runs away is cut off there, with a note and
            a warning.

        Raises:
            InputError: If an input ends before the simulation does, or a population runs away.

        Example:
            >>> [made.trials[0].end for made in fit.simulate(0.5, draws=2, seed=0)]
            [0.5, 0.5]
        """
        rng = np.random.default_rng(seed)
        recording = self.events if like is None else self._central.identified(self._prepared(like))
        template = with_sources(emptied(recording, None, self._central), stimulus, inputs)
        check_count("draws", draws)
        chosen = (spread_out(self._size, draws) + rng.integers(self._size)) % self._size
        fit = self if like is None else self._covering(recording)
        processes = [fit._run(int(draw)).process for draw in chosen]
        own = self._central if self._central.replays_rows else None
        try:
            made = processes[0].simulate_each(processes, emptied(template, duration, own), rng)
        except RanAway as stopped:
            made = list(stopped.made)
            for place in stopped.draws:
                made[place] = replace(made[place], notes=(self._ran_away(int(chosen[place])),))
            warn(
                f"{made[stopped.draws[0]].notes[0]} Each recording that was cut off says so in its "
                "notes, and its trial has no end. Shorten the duration, or try other draws."
            )
        return [as_recorded(one) for one in made]

    def _ran_away(self, draw: int) -> str:
        ratio = "is above 1"
        if self.info["model"]["builtin"] and self.info["model"]["name"] == "aftershocks":
            usual, in_burst = branching_ratios(self._run(draw).derived, self.events)
            ratio = f"is {usual:.2g} after typical intervals, and up to {in_burst:.2g} in a burst"
        return (
            "The simulation ran away, and was cut off: the branching ratio, the mean number of "
            f"events that each one brings on, {ratio} in this draw."
        )

    def refine(
        self,
        draws: int | None = None,
        *,
        processes: int | None = None,
        checks: bool = True,
        progress: bool = True,
        max_time: float | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> "Fit":
        """A new fit by NUTS, which starts from what this one found.

        After NUTS it adds `draws` to each chain, by default as many again, with no warm-up. A fit
        that was interrupted or ran out of time, or a checkpoint, goes on as it was asked to.

        Args:
            draws: For each chain.
            checkpoint: As for `fit`, but the file may exist.
            processes, checks, progress, max_time: As for `fit`.

        Returns:
            The new fit. This one is left as it was.

        Raises:
            InputError: If NUTS cannot sample the model, or the fit was loaded without it.

        Example:
            >>> model = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(3.0, 1.0)), 0.1)
            >>> quiet = {"processes": 1, "checks": False, "progress": False}
            >>> px.fit(events, model, sampler="map", chains=1, **quiet).refine(20, **quiet).sampler
            'nuts'
        """
        control = Control(processes, checks, progress, max_time, checkpoint)
        return delivered(lambda: refined(self, draws, control))


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM during a fit. `fit` holds the draws or cells so far, or else the mode.

    Args:
        fit: What there was. Its `refine` goes on from there.

    Example:
        >>> try:
        ...     raise px.FitInterrupted(fit)  # As px.fit does.
        ... except px.FitInterrupted as stopped:
        ...     stopped.fit.save("unfinished.nc")
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__("The fit was interrupted; this exception's `fit` has what there was.")
        self.fit = fit


def delivered(work: Callable[[], Fitted]) -> Fit:
    """What the pipeline makes, whether it ends or is interrupted, as the public class."""
    try:
        return work()._as(Fit)
    except Unfinished as stopped:
        raise FitInterrupted(stopped.fitted._as(Fit)) from None


def load_fit(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Open a saved fit. No code from the file is run.

    Args:
        path: The file, or the folder that holds its `fit.nc`, or else a command's checkpoint.
        model: A model of your own must be passed again, for all that needs more than the stored
            draws. The fit remembers what `Model` changed, unless that held code of yours.

    Returns:
        The fit, as it was saved.

    Raises:
        InputError: If the file is missing, damaged or of a newer format, or `model` is not the
            one that was fitted.

    Example:
        >>> fit.save("fit.nc")
        >>> px.load_fit("fit.nc").summary().equals(fit.summary())
        True
    """
    groups, info, events, heldout = storage.read(path)
    if info["model"]["builtin"] and model in (None, info["model"]["name"]):
        model = storage.builtin_model(info)
    program = (
        None if model is None else Program(resolve(changed_as(model, info["model"]))[0], events)
    )
    loaded = Fit(groups, info, events, heldout, program)
    if program is not None:
        program.centring = saved_centring(groups.get("centring"))
        now, then = loaded._fingerprint(), info["fingerprint"]
        if info["model"]["builtin"] and (own := len(program.at_medians().fingerprint(events))):
            # A built-in model may come to report more than it did.
            now, then = now[-own:], then[-own:]
        if len(now) != len(then) or not np.allclose(now, then, 1e-4, 1e-9, equal_nan=True):
            raise InputError(
                "This is not the model that was fitted: the same draws give another drift."
            )
    return loaded
