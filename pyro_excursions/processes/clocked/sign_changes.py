"""Events as the sign changes of one hidden path on a clock."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.drifts.base import add_up
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.law import finite
from pyro_excursions.engines.signs.filter import AxisDrifts, check_memory
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.clocked.base import (
    ClockedProcess,
    Estimator,
    beginning,
    checked_step,
    extended,
    labelled,
    steps_within,
)
from pyro_excursions.processes.clocked.mirrors import has_mirror_modes
from pyro_excursions.processes.clocked.timeline import Timeline
from pyro_excursions.simulation import clocked


class SignChangeProcess(ClockedProcess):
    """The ticks at which `x += drift * step + Normal(0, sqrt(step))` changes sign.

    If the events have a value named "sign", it is the side that the path enters: +1 or -1.

    Args:
        drift: Any drift that does not depend on the leg. Its history is the sign changes.
        step: The time between ticks.
        orient: Whether, without signs, to call the first side of the longest trial positive.
            That keeps a fit on one of two mirror modes. The default does so when the priors of
            `w`, `weights`, `bias` and `centre` are all symmetric about 0.
        estimator: "bridge" replaces the likelihood by the Brownian-bridge baseline.

    Raises:
        InputError: If `step` is not positive, or `estimator` is unknown.

    Example:
        >>> process = px.SignChangeProcess(px.drifts.OrnsteinUhlenbeck(1.0), step=0.05)
        >>> made, path = process.simulate_with_path(10.0)
        >>> sorted(set(made.trials[0].values["sign"].tolist()))
        [-1.0, 1.0]
    """

    def __init__(
        self,
        drift: Any,
        step: float,
        *,
        orient: bool | None = None,
        estimator: Estimator = "excursion",
    ) -> None:
        self.drift, self.step = as_drift(drift), checked_step("step", step)
        super().__init__(
            estimator, has_mirror_modes(self.drift.terms) if orient is None else orient
        )

    def __repr__(self) -> str:
        return f"SignChangeProcess({self.drift!r}, step={self.step:g})"

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.drift = self.drift.draw()
        return drawn

    def _check(self, events: Events) -> None:
        if len(events.mark_names) > 1:
            raise InputError(
                f"These events have {len(events.mark_names)} marks. Give each an axis with "
                "MultivariateProcess, or pass signs as a value named 'sign'."
            )
        if "leg" in self.drift.uses:
            raise InputError("Sign changes have no rising and falling legs for a drift to use.")
        if self.drift.batch_shape.numel() > 1:
            raise InputError("The drift's parameters must be single values, not a batch.")

    def _couples(self, method: str) -> bool:
        if method == "importance":
            raise InputError("Sign changes in one dimension are exact on the grid: use 'auto'.")
        return False

    def _timeline(self, events: Events, *, tuned: bool = False) -> Timeline:
        return Timeline(events, None, self.step, cycles=False)

    def on_lattice(self, timeline: Timeline, position: Tensor) -> AxisDrifts:
        now, ticks, x = timeline.now, timeline.ticks, position[0, ..., None]
        of_state = [term for term in self.drift.terms if "x" in term.uses]
        inputs = [term for term in self.drift.terms if "x" not in term.uses]
        zero = x.new_zeros(())
        at_zero, push = add_up(of_state, zero, now), None
        if at_zero.numel() > 1:
            # A drift that mixes state and time needs a table of steps for each tick.
            check_memory(100.0 * ticks.size * x.numel())
        if inputs:
            push = finite(add_up(inputs, zero, now)).expand(ticks.size)
            at_zero = at_zero + push
        state = finite(add_up(of_state, x, now)) + torch.zeros_like(x)
        at_zero = finite(at_zero).expand(ticks.size)[ticks.bounds[:-1]]
        return AxisDrifts(state.movedim(-1, 0), at_zero[None], push)

    def along(self, timeline: Timeline, x: Tensor) -> Tensor:
        return finite(self.drift.forward(x[..., 0], timeline.now))[..., None]

    @classmethod
    def _continue(
        cls, draws: Sequence[Self], template: Events, which: int, rng: np.random.Generator
    ) -> list[tuple[Trial, xr.DataArray]]:
        trial, step = template.trials[which], draws[0].step
        draws[0]._check(template)
        begin, start = beginning(trial), np.zeros(len(draws))
        if trial.times.size:
            start = np.concatenate([one._last_state(template, which, rng)[0] for one in draws])
        drift = draws[0].drift.stack([one.drift for one in draws])
        steps = steps_within((trial.end or 0.0) - begin, step)
        paths = clocked.history_paths(drift, template.trials, which, begin, start, step, steps, rng)
        results = []
        for path in paths.T[..., None]:
            ticks, _, signs = clocked.sign_changes(path)
            longer = extended(trial, begin + ticks * step, None, signs)
            results.append((longer, labelled(path, begin, step, None)))
        return results

    @torch.no_grad()
    def fingerprint(self, events: Events) -> list[float]:
        timeline = self._timeline(events)
        states = torch.tensor([-0.7, 0.4], dtype=torch.float64)[:, None, None]
        drift = self.along(timeline, states.expand(-1, timeline.ticks.size, 1))
        return [self.step, float(drift.mean()), float(drift.square().mean())]

    def caveats(self, events: Events) -> list[str]:
        if any("sign" in trial.values for trial in events.trials):
            return []
        unknown = (
            "Without signs the events cannot tell the path from its mirror image, so the sign of "
            "an input (w, bias or centre) is not identified."
        )
        if self.orient:
            return [f"{unknown} It is given with the first side of the longest trial as positive."]
        return [f"{unknown} Only the priors fix it; if they allow both signs, set orient=True."]
