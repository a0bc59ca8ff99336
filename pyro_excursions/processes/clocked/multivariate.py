"""Marked events from one diffusion with an axis for each mark."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Parameter, as_parameter, check_positive, draw_parameter
from pyro_excursions.drifts.fields import Coordinatewise, Field, shape_of
from pyro_excursions.drifts.law import finite
from pyro_excursions.engines.joint.gibbs import along_axes
from pyro_excursions.engines.signs.filter import AxisDrifts
from pyro_excursions.errors import InputError, warn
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
from pyro_excursions.processes.clocked.mirrors import breaks_mirror, has_mirror_modes
from pyro_excursions.processes.clocked.timeline import Timeline, axes_of
from pyro_excursions.simulation import clocked

# The largest share by which the drift may pull the path back within one bin of a cycle model.
_PULL_PER_BIN = 0.05


class MultivariateProcess(ClockedProcess):
    """A diffusion `dZ = field(Z) dt + dW` whose axes each make the events of one mark.

    Give either `delta` or `step`.

    Args:
        field: The joint drift.
        delta: An axis makes an event when it returns to 0 from this height. A number or a prior,
            shared or with one entry for each axis.
        step: An axis makes an event when it changes sign on a clock of this step. If the events
            have a value named "sign", it is the side that the axis enters: +1 or -1.
        marks: The mark of each axis, in order. The default is the events' marks, sorted.
        resolution: With `delta`, the width of the bins in which events are counted. The error
            is proportional to it. The default follows the intervals and the drift.
        orient: Whether, without signs, to call each axis's first side in the longest trial
            positive. That keeps a fit on one mirror mode. The default does so unless a `bias` or
            `centre` already tells the sides apart. Pass False if the couplings' priors do.
        estimator: "bridge" replaces the likelihood by the Brownian-bridge baseline.

    Raises:
        InputError: Unless just one of `delta` and `step` is given.

    Example:
        >>> field = px.drifts.fields.Linear([[-1.0, -1.0], [3.0, -1.0]])
        >>> process = px.MultivariateProcess(field, step=0.1, marks=["a", "b"])
        >>> made, path = process.simulate_with_path(10.0)
        >>> made.mark_names
        ('a', 'b')
    """

    marked = True

    def __init__(
        self,
        field: Field,
        *,
        delta: Parameter | None = None,
        step: float | None = None,
        marks: Sequence[Any] | None = None,
        resolution: float | None = None,
        orient: bool | None = None,
        estimator: Estimator = "excursion",
    ) -> None:
        if not isinstance(field, Field):
            raise InputError("field must be a Field, such as Linear or Coordinatewise(drift).")
        if (delta is None) == (step is None):
            raise InputError("Give either delta, for cycles, or step, for sign changes.")
        if step is not None and resolution is not None:
            raise InputError("resolution is for delta > 0. Sign changes have their step.")
        self.field = field
        self.delta = None if delta is None else as_parameter("delta", delta)
        if self.delta is not None:
            check_positive("delta", self.delta)
        self.step = None if step is None else checked_step("step", step)
        self.resolution = None if resolution is None else checked_step("resolution", resolution)
        self.marks = None if marks is None else tuple(map(str, marks))
        if self.marks is not None and not 0 < len(self.marks) == len(set(self.marks)):
            raise InputError(f"marks must name each axis once, but are {list(self.marks)}.")
        if orient is None:
            terms = [
                term
                for part in field.terms
                for term in (part.drift.terms if isinstance(part, Coordinatewise) else [part])
            ]
            orient = not breaks_mirror(terms) if field.coupled else has_mirror_modes(terms)
        super().__init__(estimator, orient)

    def __repr__(self) -> str:
        clock = "delta" if self.step is None else f"step={self.step:g}"
        return f"MultivariateProcess({self.field!r}, {clock})"

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.field = self.field.draw()
        if self.delta is not None:
            drawn.delta = draw_parameter("delta", self.delta, len(shape_of(self.delta)))
        return drawn

    @property
    def height(self) -> Tensor | None:
        if isinstance(self.delta, Distribution):
            raise InputError("delta is a prior: use a drawn or fitted process.")
        return self.delta

    def drift(self, x: Tensor) -> Tensor:
        """The field at states of shape [..., axes]."""
        return finite(self.field(x))

    def coupling(self, events: Events) -> xr.DataArray:
        """How fast each mark's drift ("to") changes with each axis ("from").

        The slope is a mean over typical states. For a `Linear` field it is the matrix.
        """
        names, spread = self._names(events), self._timeline(events).ticks.spread
        states = np.random.default_rng(0).normal(0, spread, (64, len(names)))
        return xr.DataArray(self._slopes(states), coords={"to": list(names), "from": list(names)})

    @torch.no_grad()
    def _slopes(self, states: np.ndarray) -> np.ndarray:
        width = 1e-4 * states.std()
        x = torch.as_tensor(states)[:, None]
        nudge = width * torch.eye(states.shape[1]).double()
        return ((self.drift(x + nudge) - self.drift(x - nudge)).mean(0).T / (2 * width)).numpy()

    def _names(self, events: Events) -> Sequence[str]:
        axes = self.field.axes
        names = self.marks or events.mark_names
        if not names and axes and not len(events):
            names = tuple(str(axis).zfill(len(str(axes - 1))) for axis in range(axes))
        if not names:
            raise InputError("A multivariate process needs marks to name its axes; there are none.")
        sizes: dict[str, Any] = {"The field": [axes] if axes else []}
        sizes["delta"] = () if self.height is None else self.height.shape
        for part in self.field.terms:
            if isinstance(part, Coordinatewise):
                if part.drift.uses - {"x"}:
                    raise InputError("A coordinatewise drift may depend on x alone.")
                sizes[repr(part)] = part.drift.batch_shape
        for what, shape in sizes.items():
            if len(shape) > 1 or (len(shape) and shape[0] != len(names)):
                raise InputError(
                    f"{what} has {' x '.join(map(str, shape))} axes, but there are {len(names)} "
                    f"marks: {', '.join(names)}."
                )
        return names

    def _check(self, events: Events) -> None:
        names = self._names(events)
        seen = np.concatenate([axes_of(trial, names) for trial in events.trials])
        for axis in np.setdiff1d(np.arange(len(names)), seen):
            raise InputError(
                f"Mark {names[axis]!r} has no events, so nothing tells about its axis. Leave it "
                "out of marks."
            )

    def _couples(self, method: str) -> bool:
        if method == "grid" and self.field.coupled:
            raise InputError("The grid needs axes that do not interact. Use method='auto'.")
        return self.field.coupled or method == "importance"

    def _timeline(self, events: Events, *, tuned: bool = False) -> Timeline:
        names = self._names(events)
        if self.step is not None:
            return Timeline(events, names, self.step, cycles=False)
        timeline = Timeline(events, names, self.resolution or _bin_width(events), cycles=True)
        if self.resolution or not tuned:
            return timeline
        width = timeline.ticks.step
        wanted = _PULL_PER_BIN / self._stiffness(len(names), timeline.ticks.spread)
        if wanted < width / 8:
            warn("The drift is too stiff for the bins of time. Set a smaller resolution.")
        if wanted >= width:
            return timeline
        return Timeline(events, names, max(wanted, width / 8), cycles=True)

    def _stiffness(self, axes: int, spread: float) -> float:
        """The fastest rate at which the drift moves a typical state."""
        slopes = self._slopes(np.random.default_rng(0).normal(0, spread, (64, axes)))
        return max(float(np.abs(np.linalg.eigvals(slopes)).max()), 1e-300)

    def on_lattice(self, timeline: Timeline, position: Tensor) -> AxisDrifts:
        axes, trials = timeline.ticks.axes, len(timeline.placed)
        state = along_axes(self.drift, position.expand(axes, -1, -1))
        return AxisDrifts(state, self.drift(position.new_zeros(axes))[:, None].expand(-1, trials))

    def along(self, timeline: Timeline, x: Tensor) -> Tensor:
        return self.drift(x)

    @classmethod
    def _continue(
        cls, draws: Sequence[Self], template: Events, which: int, rng: np.random.Generator
    ) -> list[tuple[Trial, xr.DataArray]]:
        return [one._continue_one(template, which, rng) for one in draws]

    def _continue_one(
        self, template: Events, which: int, rng: np.random.Generator
    ) -> tuple[Trial, xr.DataArray]:
        trial, names = template.trials[which], self._names(template)
        begin = beginning(trial)
        start = np.zeros(len(names))
        layers = np.zeros(len(names))
        if trial.times.size:
            start, layers = self._last_state(template, which, rng)
        delta = None if self.height is None else self.height.detach().expand(len(names)).numpy()
        if delta is None:
            step = self.step or 0.0
        else:
            lowest = float(delta.min())
            step = min(lowest**2 / 16, _PULL_PER_BIN / 4 / self._stiffness(len(names), lowest))
        steps = steps_within((trial.end or 0.0) - begin, step)
        path = clocked.field_path(self.field, start, step, steps, rng)
        signs = None
        if delta is None:
            when, axis, signs = clocked.sign_changes(path)
        else:
            when, axis = clocked.returns(path, delta.copy(), layers == 1, step, rng)
        longer = extended(trial, begin + when * step, np.array(names)[axis], signs)
        return longer, labelled(path, begin, step, names)

    @torch.no_grad()
    def fingerprint(self, events: Events) -> list[float]:
        states = torch.linspace(-0.7, 1.1, len(self._names(events)), dtype=torch.float64)
        height = 0.0 if self.height is None else float(self.height.sum())
        return [self.step or 0.0, height, *self.drift(states).tolist()]

    def caveats(self, events: Events) -> list[str]:
        if self.step is None or any("sign" in trial.values for trial in events.trials):
            return []
        what = "the sign of a coupling, the direction of a rotation, and " * self.field.coupled
        unknown = (
            "Without signs the events cannot tell an axis from its mirror image, so "
            f"{what}the side that a drift favours cannot be identified."
        )
        if self.orient:
            return [f"{unknown} Each axis's first side in the longest trial is taken as positive."]
        return [f"{unknown} Only the priors decide; if they allow both signs, set orient=True."]


def own_intervals(events: Events) -> list[np.ndarray]:
    """For each mark that has any, the positive gaps between its own events."""
    trials = [trial for trial in events.trials if trial.marks is not None]
    gaps = [
        np.concatenate([np.diff(trial.times[trial.marks == name]) for trial in trials])
        for name in events.mark_names
    ]
    return [one[one > 0] for one in gaps if one.any()]


def _bin_width(events: Events) -> float:
    """A width that resolves the usual and the short intervals of every mark."""
    gaps = own_intervals(events)
    if not gaps:
        raise InputError("No mark has two events to choose bins of time by. Set resolution.")
    return float(min(min(np.median(one) / 24, np.quantile(one, 0.1) / 5) for one in gaps))
