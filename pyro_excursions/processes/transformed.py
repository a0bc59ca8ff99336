"""Processes whose diffusion is stated in the user's own coordinates."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Sum, as_parameter, draw_parameter
from pyro_excursions.drifts.fields import Field
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import CYCLE, REFLECTED, geometry_named
from pyro_excursions.drifts.parts.transforms import (
    WHOLE_LINE,
    Lamperti,
    LampertiField,
    Product,
    has_priors,
)
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess
from pyro_excursions.processes.excursions import ExcursionProcess

# The error of the map between the scales, in deltas, beyond which a fit says so.
_MAP_TOLERANCE = 1e-3


class DiffusionProcess(ExcursionProcess):
    """Events at the returns of `dX = drift dt + sigma dW` to the curve `reference`.

    Give either `delta` or `level`. Other options are those of `ExcursionProcess`, but `groups`.

    Args:
        drift, sigma, reference, support: As for `drifts.Lamperti`.
        delta: The height to reach at unit noise: the integral of dx / sigma from the reference.
        level: The value of X to reach, where neither sigma nor the reference moves in time.

    Raises:
        InputError: Unless just one of `delta` and `level` is given, or if `level` is not above
            the reference.

    Example:
        >>> process = px.DiffusionProcess(lambda x, t: 7 - x, sigma=4.0, reference=7.0, level=9.0)
        >>> float(process.delta)
        0.5
    """

    drift: Lamperti

    def __init__(
        self,
        drift: Any,
        delta: Any = None,
        *,
        level: Any = None,
        sigma: Any = 1.0,
        reference: Any = 0.0,
        support: tuple[float, float] = WHOLE_LINE,
        **options: Any,
    ) -> None:
        if (delta is None) == (level is None):
            raise InputError("Give either delta, at unit noise, or level, on the scale of X.")
        if level is not None and geometry_named(options.get("geometry", CYCLE)).two_sided:
            raise InputError("A signed process has a level on each side: give delta instead.")
        if options.get("groups") is not None:
            raise InputError("For groups, use ExcursionProcess(drifts.Lamperti(...), groups=...).")
        unit = Lamperti(drift, sigma=sigma, reference=reference, support=support)
        super().__init__(unit, 1.0 if delta is None else delta, **options)
        self.level: Any = None if level is None else as_parameter("level", level)
        if isinstance(self.level, Tensor) and not has_priors(unit):
            self.delta = self._height()

    def _height(self) -> Tensor:
        if self.drift.moves:
            raise InputError("level needs a sigma and a reference that stay still: give delta.")
        height = self.drift.to_unit_scale(self.level)
        if not (height > 0).all():
            raise InputError("level must be above the reference.")
        return height

    def draw(self) -> Self:
        drawn = super().draw()
        if self.level is not None:
            drawn.level = draw_parameter("level", self.level)
            drawn.delta = drawn._height()
        return drawn

    def to_user_scale(self, x: Any, t: Any = 0.0) -> Tensor:
        """X, where the hidden path at unit noise is `x` at time `t`."""
        return self.drift.to_user_scale(x, t)

    @torch.no_grad()
    def caveats(self, events: Events) -> list[str]:
        finer = copy.copy(self.drift)
        finer.cells = (4 * finer.cells[0], 4 * finer.cells[1])
        x = self.to_user_scale(self.delta * torch.linspace(-1, 2, 61, dtype=torch.float64))
        x = x[(x > finer.support[0]) & (x < finer.support[1])]
        error = (finer.to_unit_scale(x) - self.drift.to_unit_scale(x)).abs().max() / self.delta
        rough = "sigma changes too abruptly for the table of its integral: smooth it."
        return super().caveats(events) + [rough] * bool(error > _MAP_TOLERANCE)


class MultivariateDiffusionProcess(MultivariateProcess):
    """A `MultivariateProcess` for `dX = field(X) dt + sigma dW`, with returns to `reference`.

    `delta` and the events belong to the axes at unit noise, which for a matrix are those of
    `inverse(sigma) @ (X - reference)`.

    Args:
        field: The joint drift, on your own scale.
        sigma: A constant matrix, or the diagonal in any form that `drifts.Lamperti` takes, with
            each entry depending on its own axis alone.
        reference, support: As for `drifts.Lamperti`.
        orient, **options: As for `MultivariateProcess`. Give `delta` or `step`.

    Example:
        >>> field = px.drifts.fields.Linear([[-1.0, 0.0], [0.5, -1.0]])
        >>> process = px.MultivariateDiffusionProcess(field, sigma=[2.0, 3.0], step=0.1)
        >>> process.to_user_scale([1.0, 1.0]).tolist()
        [2.0, 3.0]
    """

    field: LampertiField

    def __init__(
        self,
        field: Field,
        *,
        sigma: Any,
        reference: Any = 0.0,
        support: tuple[float, float] = WHOLE_LINE,
        orient: bool = False,
        **options: Any,
    ) -> None:
        unit = LampertiField(field, sigma=sigma, reference=reference, support=support)
        super().__init__(unit, orient=orient, **options)

    def to_user_scale(self, x: Any, t: Any = 0.0) -> Tensor:
        """X, where the hidden path at unit noise is `x`, of shape [..., axes]."""
        return self.field.to_user_scale(x)


class DrawdownProcess(ExcursionProcess):
    """Events when `dZ = drift dt + dW` regains its record after falling `delta` behind it.

    The hidden path is the distance from the record, which is also the `x` that `drift` is given.

    Args:
        drift: The drift of Z. It may depend on that distance, but not on Z itself.
        delta: How far the path must fall behind: a number or a prior.
        record: "maximum" for drawdowns, or "minimum" for rallies.
        **options: `first`, `outliers` and `groups`, as for `ExcursionProcess`.

    Raises:
        InputError: If `delta` is not positive, or `record` is unknown.

    Example:
        >>> process = px.DrawdownProcess(px.drifts.Constant(dist.HalfNormal(2.0)), delta=0.5)
        >>> process.geometry
        'reflected'
    """

    def __init__(self, drift: Any, delta: Any, *, record: str = "maximum", **options: Any) -> None:
        if record not in ("maximum", "minimum"):
            raise InputError(f"record must be maximum or minimum, not {record!r}.")
        first, *others = (
            Product(-1.0, term) if record == "maximum" else term for term in _summands(drift)
        )
        super().__init__(sum(others, first), delta, geometry=REFLECTED, **options)
        self.record = record


def _summands(drift: Any) -> Any:
    drift = as_drift(drift)
    return drift.parts if isinstance(drift, Sum) else [drift]
