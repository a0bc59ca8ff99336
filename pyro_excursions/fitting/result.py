"""A finished fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_excursions.errors import InputError, check_count, warn
from pyro_excursions.events import Events, read_events
from pyro_excursions.fitting import storage
from pyro_excursions.fitting.approximation_error import ApproximationError
from pyro_excursions.fitting.audit import Audit
from pyro_excursions.fitting.datasets import flattened, respelled, spread_out
from pyro_excursions.fitting.one_step import predictive_groups
from pyro_excursions.fitting.plan import Plan
from pyro_excursions.fitting.predictive import emptied
from pyro_excursions.fitting.preparation import attach_inputs, attach_stimulus
from pyro_excursions.fitting.score import Score
from pyro_excursions.global_state import PYRO_LOCK
from pyro_excursions.infer.arviz_bridge import convergence, inference_data
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.program.program import Model, Program, Run, resolve

_PRIVATE_GROUPS = ("latent", "heldout", "elbo", "chain_state")
_SCORE_ERROR = 0.05
_SCORE_DRAWS = {False: 200, True: 40}


class Fit:
    """A posterior with all that it came from. `fit` and `load_fit` make one.

    Attributes:
        events: The events that were fitted.
        heldout: Those that `holdout` kept back, with their history, or None.
        info: The model's description, the settings, the seed and the package versions.

    Example:
        >>> fit.sampler, list(fit.posterior)
        ('nuts', ['theta', 'delta', 'bias', 'w', 'eta'])
    """

    def __init__(
        self,
        groups: Mapping[str, xr.Dataset],
        info: dict[str, Any],
        events: Events,
        heldout: Events | None,
        program: Program | None,
    ) -> None:
        self._groups, self._program = dict(groups), program
        self.info, self.events, self.heldout = info, events, heldout

    def __repr__(self) -> str:
        return f"Fit({self.info['model']['name']}, {self.sampler}, {self.method}, {self.events})"

    @property
    def sampler(self) -> str:
        """ "nuts", "svi" or "map"."""
        return self.info["sampler"]

    @property
    def method(self) -> str:
        """The engine that ran."""
        return self.info["method"]

    @property
    def method_reason(self) -> str:
        """Why that engine ran."""
        return self.info["method_reason"]

    @property
    def plan(self) -> Plan:
        """Every setting as it was used, with the reason for each choice."""
        if "plan" in self.info:
            return Plan(**self.info["plan"])
        known = {name: value for name, value in self.info["settings"].items() if value is not None}
        known |= {"sampler": self.sampler, "method": self.method}
        reasons = dict.fromkeys(known, "The saved fit gives no reason.")
        return Plan(known, reasons | {"method": self.method_reason})

    @property
    def approximation_error(self) -> ApproximationError | None:
        """For SVI or MAP, how far the exact posterior is; None if that was not measured."""
        found = self.info.get("approximation_error")
        return found and ApproximationError(**found)

    @property
    def audit(self) -> Audit | None:
        """Whether numerical error moved the posterior; None with `checks=False`."""
        return Audit(**self.info["audit"]) if "audit" in self.info else None

    @property
    def heldout_score(self) -> Score | None:
        """The score of the intervals that `holdout` kept back."""
        group = self._groups.get("heldout")
        return None if group is None else Score.of(group["log_density"].to_numpy())

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw, in the events' time unit."""
        return self._groups["posterior"]

    @cached_property
    def idata(self) -> Any:
        """Everything for ArviZ: an InferenceData on 0.x, and a DataTree on 1.x.

        A slash in a site's name becomes a dot. In `posterior_predictive`, each interval is drawn
        given the recorded events before it. That is done when the group is first read.
        """
        groups = self._groups | predictive_groups(self)
        public = (item for item in groups.items() if item[0] not in _PRIVATE_GROUPS)
        return inference_data({name: respelled(group, "/", ".") for name, group in public})

    def summary(self) -> pd.DataFrame:
        """The estimates, in the events' time unit.

        Returns:
            A row for each parameter: `mean`, `sd`, `q05`, `q95`, and for NUTS `r_hat` and bulk
            `ess`.

        Example:
            >>> list(fit.summary().loc["theta"].index)
            ['mean', 'sd', 'q05', 'q95', 'r_hat', 'ess']
        """
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        draws = pd.DataFrame(flattened(self.posterior))
        columns = {"mean": draws.mean(), "sd": draws.std()}
        table = pd.DataFrame(columns | {"q05": draws.quantile(0.05), "q95": draws.quantile(0.95)})
        table["r_hat"] = table["ess"] = np.nan
        if self.sampler == "map":
            table[["q05", "q95"]] = np.nan
        chained = self.sampler == "nuts" or self.posterior.sizes["chain"] > 1
        if chained and self.posterior.sizes["draw"] >= 8:
            for name, values in zip(("r_hat", "ess"), convergence(self.posterior), strict=True):
                table[name] = pd.Series({k: v.item() for k, v in flattened(values).items()})
        return table[["mean", "sd", "q05", "q95", "r_hat", "ess"]]

    @property
    def _size(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @cached_property
    def _latent(self) -> dict[str, torch.Tensor]:
        sites = self._groups["latent"].data_vars.items()
        return {str(name): torch.tensor(v.to_numpy()).flatten(0, 1) for name, v in sites}

    @property
    def _own_program(self) -> Program:
        if self._program is None:
            raise InputError(
                f"This fit used your own model, {self.info['model']['name']}, and loading runs no "
                "code from a file: pass it again with --model (model= in load_fit)."
            )
        return self._program

    @torch.no_grad()
    def _run(self, draw: int) -> Run:
        return self._own_program.replay({name: v[draw] for name, v in self._latent.items()})

    def processes(self, count: int = 100) -> list[Any]:
        """The fitted process, with numbers in place of its priors.

        Args:
            count: How many draws to take, spread over the posterior.

        Returns:
            A process for each draw.

        Raises:
            InputError: If the fit was loaded without its own model.

        Example:
            >>> [bool(process.delta > 0) for process in fit.processes(2)]
            [True, True]
        """
        check_count("The number of draws", count)
        return [self._run(int(draw)).process for draw in spread_out(self._size, count)]

    @cached_property
    def _central(self) -> Any:
        """The process at the draw nearest the posterior's middle."""
        table = torch.cat([v.reshape(self._size, -1) for v in self._latent.values()], 1)
        distance = (table - table.median(0).values) / table.std(0, correction=0).clamp(min=1e-300)
        return self._run(int(distance.square().sum(1).argmin())).process

    def _prepared(self, events: Any, stimulus: Any = None) -> Events:
        """New events, treated as the fitted ones were."""
        events = read_events(events)
        own = {trial.stimulus for trial in self.events.trials}
        if stimulus is not None:
            events = attach_stimulus(events, stimulus)
        elif events.trials[0].stimulus is None and len(own) == 1 and (signal := own.pop()):
            note = "No stimulus was given, so the fitted one is used again."
            events = replace(events.with_stimulus(signal), notes=(*events.notes, note))
        if None not in (events.unit, self.events.unit) and events.unit != self.events.unit:
            raise InputError(
                f"These times are in {events.unit}, and the fit's in {self.events.unit}."
            )
        if self.info["settings"]["ties"] == "merge":
            events = events.without_ties(by_mark=self._central.marked)
        return replace(events, tick=events.tick or self.events.tick)

    def _likelihood(self, events: Events | None = None) -> Likelihood:
        """A likelihood without noise, for checks and scores."""
        method = "grid" if self.method in ("importance", "grid") else "auto"
        with torch.no_grad():
            return self._central.likelihood(
                self.events if events is None else events, method=method, seed=0
            )

    @torch.no_grad()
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
            events: Anything that `read_events` takes, in the fitted events' unit.
            stimulus: Their stimulus. By default their own, or else the fitted one.
            draws: How many posterior draws to use: 200, or fewer if each is costly.
            finer: Whether to use a grid of twice the resolution, to confirm the figure.
            censored: Whether the unfinished stretch before a trial's known `end` counts as one
                more term, by its survival.

        Returns:
            The `mean` log-density of an interval in nats, its `standard_error`, and each
            interval's own as `pointwise`.

        Raises:
            InputError: If there is no complete interval, or the times are in another unit.

        Example:
            >>> fit.score(events, draws=4).pointwise.shape
            (121,)
        """
        likelihood = self._likelihood(self._prepared(events, stimulus))
        if not likelihood.complete.any():
            raise InputError("There are too few events to score: an interval needs two.")
        enough = _SCORE_DRAWS[likelihood.costly] if likelihood.smooth else 10
        processes = self.processes(min(draws or enough, self._size))
        if finer:
            likelihood = likelihood.finer(self._central)
        if likelihood.typical_error(self._central) > _SCORE_ERROR:
            warn(
                "This score cannot be trusted: the grid is too coarse for the drift. Fit with a "
                "lower tolerance."
            )
        with PYRO_LOCK:
            total = reduce(torch.logaddexp, map(likelihood.pointwise, processes))
        return Score.of(total.numpy()[likelihood.complete | censored] - np.log(len(processes)))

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
            duration: Of each trial. By default each is as long as it was.
            draws: How many recordings, each from another posterior draw.
            like: The recording whose trials, inputs and covariates to copy. By default the fitted.
            stimulus, inputs: Others, in place of that recording's.
            seed: Without one, each call differs.

        Returns:
            A recording for each draw.

        Raises:
            InputError: If an input ends before the simulation does, or the rate runs away.

        Example:
            >>> [made.trials[0].end for made in fit.simulate(0.5, draws=2, seed=0)]
            [0.5, 0.5]
        """
        rng = np.random.default_rng(seed)
        template = emptied(self.events if like is None else self._prepared(like), None)
        if stimulus is not None:
            template = attach_stimulus(template, stimulus)
        if inputs is not None:
            template = attach_inputs(template, inputs)
        check_count("draws", draws)
        chosen = (spread_out(self._size, draws) + rng.integers(self._size)) % self._size
        processes = [self._run(int(draw)).process for draw in chosen]
        return processes[0].simulate_each(processes, emptied(template, duration), rng)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `load_fit`, and ArviZ, can open.

        Args:
            path: The file, which appears whole or not at all.
            overwrite: Whether to replace an existing file.

        Raises:
            InputError: If the file exists, or cannot be written.

        Example:
            >>> fit.save("fit.nc")
        """
        storage.write(path, self._groups, self.info, self.events, self.heldout, overwrite)

    def refine(
        self,
        draws: int | None = None,
        *,
        processes: int | None = None,
        checks: bool = True,
        progress: bool = True,
    ) -> "Fit":
        """A new fit by NUTS, which starts from what this one found.

        After NUTS it adds `draws` to each chain, by default as many again, with no warm-up. After
        an interrupted run it adds the missing chains.

        Args:
            draws: For each chain.
            processes, checks, progress: As for `fit`.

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
        from pyro_excursions.fitting.run import refine

        return refine(self, draws, processes, checks, progress)

    def _with(self, groups: Mapping[str, xr.Dataset], **info: Any) -> "Fit":
        """A fit with these groups and entries too."""
        return Fit(
            self._groups | dict(groups), self.info | info, self.events, self.heldout, self._program
        )

    def _noting(self, *notes: str) -> "Fit":
        return self._with({}, notes=[*self.info["notes"], *notes])

    def _fingerprint(self) -> list[float]:
        """Numbers that change if the model does, though its sites keep their names."""
        run = self._run(0)
        derived = [float(value.double().sum()) for value in run.derived.values()]
        return derived + run.process.fingerprint(self.events)


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during NUTS. `fit` holds the chains that had finished, without the checks.

    Args:
        fit: What had finished. Its `refine` adds the missing chains.

    Example:
        >>> try:
        ...     raise px.FitInterrupted(fit)  # As px.fit does.
        ... except px.FitInterrupted as stopped:
        ...     stopped.fit.save("unfinished.nc")
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__("The fit was interrupted; this exception's `fit` has the finished chains.")
        self.fit = fit


def load_fit(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Open a saved fit. No code from the file is run.

    Args:
        path: The file, or the folder that holds its `fit.nc`.
        model: A model of your own must be passed again, for all that needs more than the stored
            draws.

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
    tolerance = info["settings"].get("tolerance")
    program = None if model is None else Program(resolve(model)[0], events, tolerance)
    loaded = Fit(groups, info, events, heldout, program)
    if program is not None:
        now, then = loaded._fingerprint(), info["fingerprint"]
        if len(now) != len(then) or not np.allclose(now, then, 1e-4, 1e-9, equal_nan=True):
            raise InputError(
                "This is not the model that was fitted: the same draws give another drift."
            )
    return loaded
