"""Coordinates for group offsets: centred where the data are strong, non-centred where weak.

An offset is `spread * z`, with z standard normal. If the data fix it, z and the spread lie on a
thin curve; if they do not, the offset and the spread make a funnel (Papaspiliopoulos, Roberts and
Skold 2007). Neither happens to z standardised by its posterior given the spread, which a pilot
fit approximates by a Gaussian. This is only a change of variables: a poor pilot biases nothing.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Centring:
    """The pilot's log-density, as far as it concerns each site of offsets, without their prior.

    With u the offsets at `place`, and x the coordinates before them (offsets too as such), it is
    `-u @ precision[place, place] @ u / 2 + u @ (shift[place] - precision[place, before] @ x)`.
    """

    precision: Tensor
    shift: Tensor

    @classmethod
    def of(
        cls, information: Tensor, gradient: Tensor, at: Tensor, spreads: dict[int, Tensor]
    ) -> "Centring":
        """From the curvature and slope `at` a point, of all but the offsets' priors.

        `spreads` has those of each site there, by its first place.
        """
        whole = information.clone()
        shift, priors = gradient + information @ at, torch.zeros_like(at)
        for first, spread in spreads.items():
            priors[first : first + len(spread)] = spread**-2
        whole += priors.diag()
        found = cls(torch.zeros_like(whole), torch.zeros_like(at))
        for first, spread in spreads.items():
            own, end = slice(first, first + len(spread)), first + len(spread)
            # The later coordinates are not known when this site is sampled, and are averaged out.
            later = torch.linalg.solve(whole[end:, end:], whole[end:, own]).T
            found.precision[own, :end] = information[own, :end] - later @ whole[end:, :end]
            found.shift[own] = shift[own] - later @ shift[end:]
        return found

    def conditional(self, before: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """L and m, such that `L.T @ z - m` is about standard normal."""
        first, end = len(before), len(before) + len(spread)
        rows = self.precision[first:end]
        precision = spread[:, None] * rows[:, first:end] * spread + torch.eye(len(spread))
        # A wild proposal gives NaN, and is refused like any other.
        factor = torch.linalg.cholesky_ex(precision)[0]
        pull = spread * (self.shift[first:end] - rows[:, :first] @ before)
        return factor, torch.linalg.solve_triangular(factor, pull[:, None], upper=False)


def spread_of(prior: Any) -> Tensor | None:
    """For each entry of a site of offsets, the spread that multiplies it."""
    spread = getattr(prior, "offset_spread", None)
    if spread is None or spread.shape != prior.shape()[len(prior.shape()) - spread.dim() :]:
        return None
    return spread.expand(prior.shape()).flatten()


@dataclass
class Walk:
    """Converts between a vector's entries and the sites of one run, in their order.

    Attributes:
        centring: Without one, the entries are z; or, if `natural`, the offsets themselves.
        seen: The entries so far, with the offsets themselves in the place of theirs.
    """

    centring: Centring | None
    natural: bool = False
    seen: list[Tensor] = field(default_factory=list)
    spreads: dict[int, Tensor] = field(default_factory=dict)
    log_jacobian: Tensor | None = None

    def _conditional(self, spread: Tensor) -> tuple[Tensor, Tensor]:
        assert self.centring is not None
        return self.centring.conditional(torch.cat([spread[:0], *self.seen]), spread)

    def _note(self, z: Tensor, spread: Tensor | None) -> None:
        if spread is not None:
            self.spreads[sum(map(len, self.seen))] = spread
        self.seen.append(z if spread is None else spread * z)

    def to_site(self, entries: Tensor, prior: Any) -> Tensor:
        if (spread := spread_of(prior)) is not None and self.natural:
            entries = entries / spread
        elif spread is not None and self.centring is not None:
            factor, mean = self._conditional(spread)
            moved = mean + entries[:, None]
            entries = torch.linalg.solve_triangular(factor.mT, moved, upper=True)[:, 0]
            so_far = 0.0 if self.log_jacobian is None else self.log_jacobian
            self.log_jacobian = so_far - factor.diagonal().log().sum()
        self._note(entries, spread)
        return entries

    def from_site(self, z: Tensor, prior: Any) -> Tensor:
        entries = z
        if (spread := spread_of(prior)) is not None and self.centring is not None:
            factor, mean = self._conditional(spread)
            entries = factor.mT @ z - mean[:, 0]
        self._note(z, spread)
        return entries
