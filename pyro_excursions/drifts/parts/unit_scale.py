"""The map `y = integral of dx / sigma(x)`, tabulated, and its inverse."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_excursions.errors import InputError

# The table runs this far each way in the chart's coordinate, which is like a logarithm.
_REACH = 20.0
_SIGMA_RANGE = (1e-100, 1e100)
_MOST_ENTRIES = 3e7


@dataclass(frozen=True)
class Chart:
    """A coordinate u that runs over the whole line as x runs from `lower` to `upper`.

    It is 0 at `anchor`. Without bounds it turns from linear to logarithmic at `width` from there.
    """

    lower: float
    upper: float
    anchor: Tensor
    width: Tensor

    def state(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x, and dx/du."""
        lower, upper, anchor = self.lower, self.upper, self.anchor
        if math.isinf(lower) and math.isinf(upper):
            return anchor + self.width * u.sinh(), self.width * u.cosh()
        if math.isinf(lower) or math.isinf(upper):
            bound, side = (lower, 1) if math.isinf(upper) else (upper, -1)
            gap = (anchor - bound) * (side * u).exp()
            return bound + gap, side * gap
        odds = u + ((anchor - lower) / (upper - anchor)).log()
        gap = (upper - lower) * odds.sigmoid()
        return lower + gap, gap * (-odds).sigmoid()

    def coordinate(self, x: Tensor) -> Tensor:
        lower, upper, anchor = self.lower, self.upper, self.anchor
        if math.isinf(lower) and math.isinf(upper):
            return ((x - anchor) / self.width).asinh()
        ends = ((1, lower), (-1, upper))
        logs = [
            side * ((x - end) / (anchor - end)).log() for side, end in ends if abs(end) < math.inf
        ]
        return sum(logs[1:], logs[0])


def require_inside(x: Tensor, support: tuple[float, float], what: str) -> None:
    if not ((x > support[0]) & (x < support[1])).all():
        raise InputError(f"{what} must be finite, and strictly inside the support {support}.")


def require_positive(sigma: Tensor) -> Tensor:
    if not ((sigma > 0) & sigma.isfinite()).all():
        raise InputError("sigma must be positive and finite at the reference.")
    return sigma


class UnitScale:
    """y(x), which is 0 at `anchor`, by Simpson's rule; and x(y), by cubic interpolation.

    `sigma` may return a batch. It and all arguments have at most `dims` dimensions.
    """

    def __init__(
        self,
        sigma: Callable[[Tensor], Tensor],
        anchor: Tensor,
        support: tuple[float, float],
        dims: int,
        cells: int,
    ) -> None:
        require_inside(anchor, support, "The reference")
        at_anchor = require_positive(sigma(anchor))
        if 4 * cells * at_anchor.numel() > _MOST_ENTRIES:
            raise InputError(
                "A sigma of both the state and the time needs a table for each time, and these "
                "are too many: use method='grid', or SVI with a smaller batch_size."
            )
        self.chart = Chart(*support, anchor, at_anchor / 100)
        self.spacing, self.dims = _REACH / cells, dims
        u = torch.linspace(-_REACH, _REACH, 4 * cells + 1, dtype=torch.float64)
        x, stretch = self.chart.state(u.reshape(-1, *(1,) * dims))
        slopes = stretch / _in_range(sigma, x, anchor, support)
        areas = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) * (self.spacing / 6)
        # Summing outwards keeps the precision near the anchor.
        below = -areas[:cells].flip(0).cumsum(0).flip(0)
        above = areas[cells:].cumsum(0)
        self.nodes = torch.cat([below, torch.zeros_like(areas[:1]), above])
        self.slopes = slopes[::2] * self.spacing

    def _at(self, table: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
        """A table's values at both ends of each cell."""
        cell = cell.reshape((1,) * (self.dims + 1 - cell.dim()) + cell.shape)
        return table.take_along_dim(cell, 0)[0], table.take_along_dim(cell + 1, 0)[0]

    def of(self, x: Tensor) -> Tensor:
        """y at the state `x`."""
        place = (self.chart.coordinate(x) + _REACH) / self.spacing
        cell = place.detach().floor().clamp(0, len(self.nodes) - 2).long()
        (low, high), slopes = self._at(self.nodes, cell), self._at(self.slopes, cell)
        return low + _hermite(place - cell, high - low, *slopes)

    def state(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The state at `y`, and a distance over which sigma changes little there."""
        cell = self._cell(y)
        (low, high), slopes = self._at(self.nodes, cell), self._at(self.slopes, cell)
        width = (high - low).clamp(min=1e-150)
        # Slopes of up to 3 keep the cubic monotone.
        ends = [(width / slope).clamp(max=3) for slope in slopes]
        u = (cell + _hermite((y - low) / width, 1.0, *ends)) * self.spacing - _REACH
        return self.chart.state(u.clamp(-300, 300))

    def short_of_the_ends(self, y: Tensor) -> Tensor:
        """`y` kept off a boundary at a finite distance, where the drift is infinite."""
        return y.clamp(0.99 * self.nodes[0], 0.99 * self.nodes[-1])

    @torch.no_grad()
    def _cell(self, y: Tensor) -> Tensor:
        count = len(self.nodes) - 1
        if self.nodes.numel() == count + 1:
            return torch.bucketize(y.contiguous(), self.nodes.flatten()[1:-1])
        cell = torch.zeros_like(y + self.nodes[0], dtype=torch.long)
        for power in reversed(range(count.bit_length())):
            further = (cell + 2**power).clamp(max=count - 1)
            cell = torch.where(self.nodes.take_along_dim(further[None], 0)[0] <= y, further, cell)
        return cell


def _in_range(
    sigma: Callable[[Tensor], Tensor], x: Tensor, anchor: Tensor, support: tuple[float, float]
) -> Tensor:
    values = sigma(x)
    if not (values >= 0).all():
        raise InputError(
            f"sigma is negative or NaN within the support {support}: give the states that the "
            "path can take, such as support=(0, math.inf)."
        )
    bounded = values.detach().clamp(*_SIGMA_RANGE)
    if (usable := bounded == values).all():
        return values
    # An overflow far away would make the whole gradient NaN.
    return torch.where(usable, sigma(torch.where(usable, x, anchor)), bounded)


def _hermite(share: Tensor, rise: Tensor | float, first: Tensor, last: Tensor) -> Tensor:
    """The cubic from 0 to `rise` with these slopes at shares of 0 and 1; straight beyond."""
    s = share.clamp(0, 1)
    cubic = s * (first + s * (3 * rise - 2 * first - last + s * (first + last - 2 * rise)))
    return cubic + (share - s) * torch.where(share < 0, first, last)
